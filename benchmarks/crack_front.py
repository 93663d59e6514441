"""The accuracy of `CrackFront` as the cells at the front shrink and the degree rises.

    python benchmarks/crack_front.py [fixed] [surface] [tolerance] [ranks]

Errors are in per cent, at the worst station; for `tolerance`, shares of the largest value. Run
`ranks` under `mpirun`.
"""

import gc
import sys
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from _tables import table

import dolfinx_extract as dxe
from dolfinx_extract import specimens

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import solids

COMM = MPI.COMM_WORLD


def show(*things):
    if COMM.rank == 0:
        print(*things, flush=True)


def solved(title, problem, degree, on="front"):
    uh = problem.solve(degree)
    count = 3 * uh.function_space.dofmap.index_map.size_global
    return (title, degree, f"{count:,}"), dxe.CrackFront(problem, on)(uh)


def percent(found, exact):
    return ", ".join(f"{100 * own:.2f}" for own in np.ravel(abs(found / exact - 1).max(axis=0)))


def penny(add):
    """The whole body round a circular crack, in tension and under a twist of the faces."""
    for size, order, degree in (0.1, 2, 2), (0.1, 1, 2), (0.05, 2, 2), (0.1, 2, 3):
        body = specimens.penny_crack(front_size=size, order=order)
        loads = solids.on_faces(solids.twist) | {"top": (0, 1, 0), "bottom": (0, -1, 0)}
        problem = dxe.Elasticity(body, solids.UNIT, traction=loads)
        title, result = solved(f"penny, cells {size} of order {order}: KI, KIII", problem, degree)
        add(*title, percent(result.value[:, ::2], solids.PENNY * np.array([1, -2 / 3])))


def mixed(add):
    """The exact field of all three modes, prescribed on the outside of a turned box."""
    field = solids.Mixed()
    for cell, degree in (solids.HEX, 2), (solids.TET, 2), (solids.TET, 3):
        problem = field.problem(field.place(solids.slit_box(6, 4, cell, 3)))
        title, result = solved(
            f"exact mixed field, {cell.name}: KI, KII, KIII", problem, degree, field.front
        )
        add(*title, percent(result.value, field.K))


def plane(add):
    """Extruded plane specimens with sliding faces, against their computed plane values."""
    cases = [
        ("double_edge", "eighth", "xyz", "top", 1.670550),
        ("edge", "quarter", "yz", "left_upper", 7.20142),
    ]
    for kind, part, axes, pulled, exact in cases:
        for size, degree in (0.02, 2), (0.02, 3), (0.005, 2), (0.005, 3):
            body = specimens.through_crack(kind, part=part, front_size=size, size=0.25)
            held = solids.sliding(axes) | {"z_max": "sliding"}
            problem = dxe.Elasticity(
                body, solids.UNIT, dirichlet=held, traction={pulled: (0, 1, 0)}
            )
            title, result = solved(
                f"{kind.replace('_', ' ')} crack, cells {size}: KI", problem, degree
            )
            add(*title, percent(result.KI, exact))


def fixed():
    """One solve each."""
    with table("fronts", "case", "degree", "unknowns", "error, %") as add:
        penny(add), mixed(add), plane(add)


def surface():
    """F at the deepest point of a semicircular crack, against Raju and Newman (1979)."""
    with table("surface crack", "cells at the front", "degree", "a/t = 0.2", "a/t = 0.8") as add:
        for size, degree in (0.1, 2), (0.05, 2), (0.05, 3), (0.025, 3):
            add(size, degree, *(f"{deepest(ratio, size, degree):.4f}" for ratio in (0.2, 0.8)))
        add("Raju and Newman (1979)", "", 1.049, 1.112)


def deepest(ratio, size, degree):
    body = specimens.surface_crack(
        thickness=1 / ratio, part="quarter", front_size=size, size=1.25, growth=0.4
    )
    problem = dxe.Elasticity(
        body, solids.UNIT, dirichlet=solids.sliding("xy"), traction={"top": (0, 1, 0)}
    )
    result = solved("", problem, degree)[1]
    return result.KI[result.points[:, 2].argmax()] / solids.PENNY


def converged(add, title, extractor, exact, **options):
    Path("/proc/self/clear_refs").write_text("5")  # the peak of memory starts afresh
    start = time.process_time()
    result = dxe.converge(extractor, verbose=False, **options)
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    counts = ~getattr(result, "at_surface", np.zeros(3, bool))
    error, size = abs(result.value - exact(result))[counts].max(), abs(result.value[counts]).max()
    add(
        title,
        f"{options['rtol']:.0e}",
        f"{result.history['dofs'][-1]:,}",
        result.history["degree"][-1],
        "unknown" if np.isnan(error) else f"{error / size:.1e}",
        f"{result.error[counts].max() / size:.1e}",
        f"{time.process_time() - start:.0f}",
        f"{int(kilobytes) / 1e6:.1f}",
    )
    result.solution = result.problem = None
    gc.collect()  # the steps take gigabytes
    return result


def tolerance():
    """`converge`, from cells at the front of 0.4 of the crack's radius or length."""
    header = "case", "`rtol`", "unknowns", "degree", "error", "bar", "seconds", "peak GB"
    with table("solids converged", *header) as add:
        to_tolerance(partial(converged, add))


def to_tolerance(converged):
    far, opening = {"width": 200, "front_size": 0.4, "growth": 0.6, "size": 60}, np.eye(3)[0]

    def front(body, material=solids.UNIT, **conditions):
        return dxe.CrackFront(dxe.Elasticity(body, material, **conditions), "front")

    pressed = {"dirichlet": solids.sliding("xyz"), "pressure": {"crack": 1}}
    own = front(specimens.elliptical_crack(part="eighth", **far), **pressed)
    converged(
        "eighth of a 2 : 1 ellipse",
        own,
        lambda r: np.outer(solids.ellipse_factor(r.points, 2, 1), opening),
        rtol=1e-3,
    )
    own = front(specimens.penny_crack(part="eighth", **far), **pressed)
    converged("eighth of a penny", own, lambda r: solids.PENNY * opening, rtol=1e-4)
    wavy = solids.Wavy(1.3, 1.0, K=(0, 0, 0))
    for cell in solids.HEX, solids.TET:
        own = dxe.CrackFront(wavy.problem(wavy.place(solids.slit_box(2, 3, cell, 1))), wavy.front)
        converged(f"wavy front, {cell.name}", own, lambda r: wavy.factors(r.points), rtol=1e-4)
    pulls = {"top": (0, 1, 0), "bottom": (0, -1, 0)}
    own = front(specimens.through_crack(front_size=0.4), dxe.Isotropic(1, 0), traction=pulls)
    converged("through edge crack, ν = 0", own, lambda r: 7.54184 / np.sqrt(2) * opening, rtol=1e-3)
    body = specimens.surface_crack(part="quarter", front_size=0.4)
    own = front(body, dirichlet=solids.sliding("xy"), traction={"top": (0, 1, 0)})
    result = converged("surface crack", own, lambda r: np.nan, rtol=1e-3)
    deepest = result.points[:, 2].argmax()
    show("F and its bar:", np.array([result.KI, result.error[:, 0]])[:, deepest] / solids.PENNY)
    own, hoop = dxe.PointStress(solids.cavity(0.5), (0.6, 0.8, 0)), np.array([-0.8, 0.6, 0])
    exact = np.diag([0, 0, 45 / 22]) + 3 / 22 * np.outer(hoop, hoop)
    converged("stress at a spherical cavity", own, lambda r: exact, rtol=1e-3, geometry="smooth")
    pull = np.array([0.6, 0.8, 0])
    faces = {"crack_upper": pull, "crack_lower": -pull}
    own = front(specimens.penny_crack(**far), dirichlet={"outer": (0, 0, 0)}, traction=faces)
    converged(
        "whole inclined penny",
        own,
        lambda r: 0.6 * solids.sheared_penny(r) + 0.8 * solids.PENNY * opening,
        rtol=1e-3,
    )


def ranks():
    """All ranks together against each alone, with the iterative solver."""
    values = []
    for comm in COMM, MPI.COMM_SELF:
        body = specimens.surface_crack(front_size=0.07, comm=comm)
        pull = np.array([0.3, 1, 0.2])
        problem = dxe.Elasticity(body, solids.UNIT, dirichlet={"bottom": 0}, traction={"top": pull})
        title, result = solved(f"{COMM.size} ranks against one", problem, 2)
        values.append(result.value)
    show(*title, f"relative difference {solids.relative(*values):.1e}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (fixed, surface, tolerance, ranks)}
    for name in sys.argv[1:] or list(studies)[:-1]:
        studies[name]()
