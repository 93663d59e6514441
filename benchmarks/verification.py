"""The tables of plane cases in docs/verification.md."""

import sys
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from _tables import table

import dolfinx_extract as dxe
from dolfinx_extract import specimens

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import cases
import exact
import handbooks
import test_enrichment
import test_stresses
import test_wedge


def compared(line, case, quantity, source, reference, ours, digits=8):
    listed = (
        ", ".join(f"{v:.{digits}g}" for v in np.ravel(values)) for values in (reference, ours)
    )
    gap = np.max(abs(np.subtract(ours, reference))) / np.max(np.abs(reference))
    line(case, quantity, source, *listed, f"{gap:.0e}")


def reference_cases(line):
    compare = partial(compared, line)
    for case, (make, k) in cases.CORNERS.items():
        problem = make(layers=15)
        uh = problem.solve(6)
        found = dxe.CornerCoefficients(problem, (0, 0))(uh).value
        compare(
            case, "k_1, k_2, k_3", {"A": "series", "B": "computed", "D": "exact"}[case], k, found
        )
    compare(
        "D",
        "∂u/∂x(0.5, 0.05)",
        "exact",
        1.76645618,
        dxe.PointGradient(problem, (0.5, 0.05))(uh).value[0],
    )
    problem = exact.torsion(16)
    uh = problem.solve(3)
    compare("C", "u(0, 0)", "series", 0.294685413126, dxe.PointValue(problem, (0, 0))(uh).value, 12)
    compare(
        "C",
        "∂u/∂x(1, 0)",
        "series",
        -0.675314483314,
        dxe.PointGradient(problem, (1, 0))(uh).value[0],
        12,
    )
    body = specimens.thick_cylinder(size=2, cell_type="quadrilateral", order=10)
    problem = cases.plane_strain(
        body, dirichlet={("start", "end"): "sliding"}, pressure={"inner": 1}
    )
    compare(
        "E",
        "energy",
        "Szabó",
        0.7487462491,
        problem.energy(problem.solve(8, family="serendipity")),
        10,
    )
    for case, (make, tip, k) in cases.CRACKS.items():
        problem = make(layers=8)
        uh = problem.solve(6)
        found, modes = dxe.StressIntensity(problem, tip)(uh), 1 + bool(k[1])
        source = "exact" if case == "F" else "computed"
        compare(case, ", ".join(["KI", "KII"][:modes]), source, k[:modes], found.value[:modes], 7)
        if case == "F":
            compare(
                "F",
                "σyy(0.25, 0.25)",
                "exact",
                0.83902191,
                dxe.PointStress(problem, (0.25, 0.25))(uh).value[1, 1],
            )
        if case == "I":
            compare("I", "T", "computed", -1.38514, found.T, 7)
        if case == "J":
            compare("J", "J", "our (KI² + KII²)/E′", found.G, dxe.JIntegral(problem, tip)(uh).value)
    problem = cases.plane_strain(
        specimens.strip_with_hole(size=0.15, order=4), traction=cases.TENSION
    )
    compare(
        "G",
        "Kt",
        "series",
        4.3476,
        dxe.PointStress(problem, (0.5, 0))(problem.solve(4)).value[1, 1],
        7,
    )
    problem = cases.cook(size=6, layers=5)
    uh = problem.solve(6)
    compare(
        "M", "v(48, 52)", "computed", 23.96774, dxe.PointValue(problem, (48, 52))(uh).value[1], 7
    )
    principal = dxe.PointStress(problem, [(24, 22), (24, 52)])(uh).principal
    compare(
        "M",
        "largest σ(24, 22), smallest σ(24, 52)",
        "computed",
        [0.236870, -0.203521],
        np.diag(principal),
        7,
    )
    compare("N", "deflection, stress", "exact", [0.355333333, 60], test_stresses.cantilever())
    for degrees, edges, roots in test_wedge.KNOWN:
        found = test_wedge.exponents(degrees, edges, len(roots))
        compare(
            "O",
            f"λ, {degrees}°, {'–'.join(edges)}",
            "computed",
            roots[:1],
            np.real_if_close(found[:1]),
            12,
        )


def rates(line):
    u, plane = exact.Waves(2, speed=2), exact.plane
    held, loaded = [plane(0, 0), plane(1, 0)], {plane(0, 1): (1, 0), plane(1, 1): (0, 1)}
    plain, inside = exact.Heat(u), [(0.43, 0.52), (0.5, 0.5), (0.62, 0.375)]
    varying = exact.Heat(u, k=exact.Waves(2, seed=5, offset=3, size=0.6))
    for name, heat, order, points in (
        ("value, inside", plain, 0, inside),
        ("gradient, inside", plain, 1, inside),
        ("Hessian, inside", plain, 2, inside),
        ("gradient, on a Dirichlet wall", plain, 1, [(0, 0.43), (0.55, 0)]),
        ("gradient, on a Neumann wall", plain, 1, [(1, 0.43), (0.55, 1)]),
        ("gradient, 0.001 from a wall", plain, 1, [(1e-3, 0.43), (0.55, 0.999)]),
        ("gradient, variable conductivity", varying, 1, inside[:1]),
        ("gradient, reaction term", exact.Heat(u, c=7.0), 1, inside[:1]),
    ):
        kind = (dxe.PointValue, dxe.PointGradient, dxe.PointHessian)[order]
        problems = [heat.problem(exact.square(n), held, loaded) for n in (8, 16, 32)]
        errors = [
            [
                abs(kind(own, points)(own.solve(p)).value - u.at(points, order)).max()
                for p in (1, 2, 3)
            ]
            for own in problems
        ]
        line(name, *(f"{rate:.2f}" for rate in exact.rates(errors)))
    errors = [[test_enrichment.k1_error(n, p) for p in (1, 2)] for n in (8, 16, 32)]
    line("k_1 of case B, enriched", *(f"{rate:.2f}" for rate in exact.rates(errors)), "")


def random_points(line):
    points = np.random.default_rng(1).uniform(-1, 1, (500, 2))
    problem, true = exact.torsion(32), exact.torsion_gradient(points)
    uh = problem.solve(2)
    extracted = dxe.PointGradient(problem, points)(uh).value
    for name, found in ("extracted", extracted), ("read directly", exact.direct(uh, points)):
        errors = np.linalg.norm(found - true, axis=1)
        line(name, f"{np.median(errors):.1e}", f"{errors.max():.1e}")


def formulas(line):
    for name, (source, accuracy, ratio) in handbooks.HANDBOOKS.items():
        depths = 0.2, 0.3, 0.5, 0.7
        gaps = ", ".join(f"{100 * (ratio(a) - 1):+.2f}" for a in depths)
        line(name, source, f"{100 * accuracy:g} %", ", ".join(map(str, depths)), f"{gaps} %")


def converging(line):
    jobs = [(c, dxe.CornerCoefficients(m(), (0, 0)), k) for c, (m, k) in cases.CORNERS.items()]
    jobs += [(c, dxe.StressIntensity(m(), tip), k) for c, (m, tip, k) in cases.CRACKS.items()]
    jobs.append(("M", dxe.PointValue(cases.cook(), (48, 52)), [np.nan, 23.96774]))
    for case, extractor, true in jobs:
        found, size = dxe.converge(extractor, rtol=1e-6, verbose=False), np.nanmax(np.abs(true))
        gaps = (f"{np.nanmax(gap) / size:.0e}" for gap in (found.error, abs(found.value - true)))
        line(case, found.history["cells"][0], max(found.history["dofs"]), *gaps)


def against_the_paper(line):
    for case, dofs, paper in ("A", 447, 1.5), ("B", 348, 3.7):
        make, k = cases.CORNERS[case]
        extractor = dxe.CornerCoefficients(make(size=0.7), (0, 0), terms=1)
        with warnings.catch_warnings(action="ignore", category=dxe.AccuracyWarning):
            found = dxe.converge(extractor, degree=1, enrich=False, max_dofs=dofs, verbose=False)
        ours = f"{100 * abs(found.value[0] / k[0] - 1):.2f} % with {found.history['dofs'][-1]}"
        line(case, f"{paper} % with {dofs} unknowns", ours)


HEADERS = {
    reference_cases: ("case", "quantity", "source", "reference", "ours", "relative difference"),
    rates: ("quantity", "p = 1", "p = 2", "p = 3"),
    random_points: ("error in ∇u", "median", "worst"),
    formulas: ("specimen", "formula", "its stated accuracy", "a/W", "ours against it"),
    converging: (
        "case",
        "cells at the first step",
        "unknowns",
        "relative bar",
        "relative difference",
    ),
    against_the_paper: ("case", "the paper's k_1", "ours"),
}
for part, header in HEADERS.items():
    with table(part.__name__, *header) as line:
        part(line)
