"""Time to K within 10⁻⁶ on the shear plate, from no mesh, against two hand-tuned peers.

The plate is (0, 7) × (0, 16) with a crack from (0, 8) to (3.5, 8), clamped below and sheared on
top. All contenders run warm on one thread, in turn, and the best of several rounds counts.
"""

import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import _plain_plate
import numpy as np
from _tables import table
from dolfinx import mesh

import dolfinx_extract as dxe

COMPUTED, TIP = np.array([34.042541, 4.536940]), (3.5, 8)
stages = defaultdict(list)


@contextmanager
def stage(name):
    start = time.perf_counter()
    yield
    stages[name].append(time.perf_counter() - start)


def grid():
    """4 × 8 squares, the grid that the NGSolve peer starts from."""
    body = mesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [7, 16]], [4, 8], mesh.CellType.quadrilateral
    )
    return dxe.open_crack(body, lambda x: (x[1] == 8) & (x[0] < 3.6))


def described(body):
    loads = {"dirichlet": {lambda x: x[1] == 0: (0, 0)}, "traction": {lambda x: x[1] == 16: (1, 0)}}
    return dxe.Elasticity(body, dxe.Isotropic(1, 0.25), model="plane_strain", **loads)


def by_hand():
    with stage("mesh"):
        body = grid()
    with stage("describe"):
        problem = described(body)
    with stage("solve"):
        uh = problem.solve(degree=4)
    with stage("enrich"):
        enriched = problem.enrich(uh, at=TIP)
    with stage("extract"):
        return dxe.StressIntensity(problem, TIP)(enriched).value


def automatic(make):
    return dxe.converge(dxe.StressIntensity(described(make()), TIP), rtol=1e-6, verbose=False).value


def timed(run):
    start = time.perf_counter()
    found = run()
    return time.perf_counter() - start, *found


# NGSolve and Gmsh each bring their own OpenCASCADE, so they can't share a process.
command = [sys.executable, Path(__file__).with_name("_ngsolve_plate.py")]
with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:

    def ngsolve():
        print(file=peer.stdin, flush=True)
        return [float(word) for word in peer.stdout.readline().split()]

    contenders = {
        "NGSolve by hand: layers, degree 6, static condensation": ngsolve,
        "this library by hand: 4 × 8 squares, degree 4, the tip enriched": lambda: timed(by_hand),
        "`converge` from those squares": lambda: timed(lambda: automatic(grid)),
        "`converge` from the default specimen": lambda: timed(
            lambda: automatic(dxe.specimens.shear_plate)
        ),
        "plain DOLFINx with a Gmsh size field, degree 4": lambda: timed(_plain_plate.intensities),
    }
    rounds = np.array([[run() for run in contenders.values()] for _ in range(8)])

seconds = rounds[1:, :, 0].min(axis=0)
errors = abs(rounds[-1, :, 1:] - COMPUTED).max(axis=1) / COMPUTED[0]
with table("six digits", "code", "seconds", "against NGSolve", "error/KI") as add:
    for name, own, error in zip(contenders, seconds, errors, strict=True):
        add(name, f"{own:.3f}", f"{own / seconds[0]:.2f}", f"{error:.0e}")
total = sum(map(min, stages.values()))
print("by hand:", ", ".join(f"{name} {min(own) / total:.0%}" for name, own in stages.items()))
assert errors.max() < 1e-6
