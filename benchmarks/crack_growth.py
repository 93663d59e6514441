"""Cut cracks, the three-hole beam, and a surface crack's life.

    python benchmarks/crack_growth.py [cuts] [beam] [surface]

It also runs under mpirun. With no argument it runs all three.
"""

import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from _tables import table
from petsc4py import PETSc

import dolfinx_extract as dxe

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from beams import PASSES, passes, scattered, three_holes
from cases import plane_strain
from exact import plane

SLANT_K = np.array([1.838502, 0.889864])  # computed


def cuts():
    """The slant crack, cut into random meshes."""
    misses, tip = [], np.full(2, np.sqrt(0.5))
    for seed in range(100, 120):
        body = dxe.cut_crack(scattered(seed), [(0, 0), tip])
        problem = plane_strain(body, traction={plane(1, 2.5): (0, 1), plane(1, -2.5): (0, -1)})
        K = dxe.converge(dxe.StressIntensity(problem, tip), rtol=1e-6, verbose=False)
        misses.append(abs(K.value - SLANT_K).max() / SLANT_K[0])
    PETSc.Sys.Print(f"{len(misses)} random meshes: K is off by at most {max(misses):.1e}")


def beam():
    """Bittencourt's beam."""
    with table("beam", "step", "largest distance from the reference", "seconds") as add:
        for step in 0.4, 0.2, 0.1:
            start = time.perf_counter()
            path = dxe.grow(three_holes(), (-6, 1), step=step, length=10, verbose=False)
            assert path.reason == "boundary"
            add(
                step,
                f"{abs(passes(path) - PASSES).max():.4f}",
                f"{time.perf_counter() - start:.0f}",
            )


def surface():
    """A surface crack in a plate of thickness 10 and half-width 100."""

    def cracked(a, c):
        sizes = {"thickness": 10, "width": 200, "height": 200, "front_size": 0.4 * a, "size": 40}
        problem = dxe.Elasticity(
            dxe.specimens.surface_crack(a, c, part="quarter", **sizes),
            dxe.Isotropic(1, 0.3),
            dirichlet={("symmetry_x", "symmetry_y"): "sliding"},
            traction={"top": (0, 1, 0)},
        )
        return dxe.CrackFront(problem, "front")

    start, law = time.perf_counter(), dxe.fatigue.Paris(5.21e-13, 3)
    life = dxe.fatigue.surface_life(cracked, 1, 5, 8, law=law, stress_range=100)
    PETSc.Sys.Print(f"{life}\nin {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["cuts", "beam", "surface"]:
        {"cuts": cuts, "beam": beam, "surface": surface}[part]()
