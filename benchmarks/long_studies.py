"""The memory of long studies: `long_studies.py kept|dropped|largest`. With no argument, all three.

kept: 400 results of `converge`, each on a mesh of its own, are kept and then used.
dropped: 200 calls whose results are dropped; every third is interrupted.
largest: one plane run that goes on to the default `max_dofs`.
"""

import logging
import resource
import subprocess
import sys
import warnings
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
from _tables import table

import dolfinx_extract as dxe

COMM = MPI.COMM_WORLD


def say(study, found):
    with table("long studies", "study", "found", partial=True) as add:
        add(study, found)


def megabytes():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return COMM.allreduce(pages * resource.getpagesize() / 2**20, MPI.MAX)


def crack(length, **loads):
    plate = dxe.specimens.single_edge_crack(length=length, size=1.5)
    loads = loads or {"traction": {"top": (0, 1), "bottom": (0, -1)}}
    problem = dxe.Elasticity(plate, dxe.Isotropic(1, 0.3), model="plane_strain", **loads)
    return dxe.StressIntensity(problem, plate.tips[0])


def kept():
    lengths = np.linspace(0.5, 1.5, 400)
    results = [dxe.converge(crack(length), rtol=0.05, verbose=False) for length in lengths]
    again = [
        dxe.StressIntensity(own.problem, (length, 0))(own.solution).KI / own.KI - 1
        for length, own in zip(lengths, results, strict=True)
    ]
    found = f"{megabytes():.0f} MB; K is found again to {np.abs(again).max():.0e}"
    say(f"400 kept results, on {COMM.size} rank(s)", found)


class Interrupter(logging.Handler):
    """It acts at the fifth solve, on rank 0; so it is used on one rank only."""

    left = 0

    def emit(self, record):
        self.left -= 1
        if self.left == 0:
            raise KeyboardInterrupt


def dropped():
    logger, used = logging.getLogger("dolfinx_extract"), []
    logger.setLevel(logging.INFO)
    logger.addHandler(interrupter := Interrupter())
    for i, length in enumerate(np.random.default_rng(0).uniform(0.5, 1.5, 200)):
        interrupter.left = 6 * (i % 3 == 0 and COMM.size == 1)
        with suppress(KeyboardInterrupt):
            dxe.converge(crack(length), rtol=1e-6, verbose=False)
        used.append(megabytes())
    most = np.reshape(used, (4, -1)).max(axis=1)
    say(
        "200 dropped results",
        "in each quarter at most " + ", ".join(f"{own:.0f}" for own in most) + " MB",
    )


def largest():
    ripples = {"body_force": lambda x: np.array([0 * x[0], 1e3 * np.sin(50 * x[0] * x[1])])}
    with warnings.catch_warnings(action="ignore", category=dxe.AccuracyWarning):
        found = dxe.converge(crack(1, **ripples, dirichlet={"bottom": (0, 0)}), rtol=1e-9)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    say(
        "one run to `max_dofs`",
        f"a peak of {peak:.1f} GB, at {max(found.history['dofs']):,} unknowns",
    )


STUDIES = {own.__name__: own for own in (kept, dropped, largest)}
if sys.argv[1:]:
    STUDIES[sys.argv[1]]()
else:
    for name in STUDIES:
        subprocess.run([sys.executable, __file__, name], check=True)
