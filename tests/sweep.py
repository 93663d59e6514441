"""Quantities with known values on many meshes and degrees, to hold the error bars to account."""

import warnings
from itertools import product

import numpy as np
from cases import CORNERS, CRACKS, cook, cracked_panel, neumann_slit
from exact import QUADRILATERAL, TRIANGLE, Heat, Solid, Waves, plane, square, torsion

import dolfinx_extract as dxe

HEAT = Heat(Waves(2, speed=1.5), k=Waves(2, seed=5, offset=3, size=0.6))
SOLID = Solid(Waves(2, 2), "plane_stress", Waves(2, seed=3))
HELD, LOADED = [plane(0, 0), plane(1, 0)], {plane(0, 1): (1, 0), plane(1, 1): (0, 1)}
POINTS = np.array([(0.43, 0.52), (1, 0.4), (0.93, 0.95)])


def bimaterial(n):
    """Kellogg's kind of corner: where four quadrants of conductivity 1, 5, 1, 5 meet."""
    lam = 4 / np.pi * np.arctan(5**-0.5)

    def u(x):
        theta = np.arctan2(x[1], x[0]) % (2 * np.pi)
        quadrant = np.minimum(theta // (np.pi / 2), 3)
        t, b = lam * (theta - (quadrant + 0.5) * np.pi / 2), 1 / np.tan(lam * np.pi / 4)
        shape = np.where(
            quadrant % 2,
            -b * np.sin(t),
            np.cos(t) * 1 / np.cos(lam * np.pi / 4) * b * np.sin(lam * np.pi / 4),
        )
        return np.hypot(x[0], x[1]) ** lam * shape * np.where(quadrant > 1, -1, 1)

    k = lambda x: np.where(x[0] * x[1] > 0, 5.0, 1.0)  # noqa: E731
    problem = dxe.Poisson(square(n, low=-1.0), conductivity=k, dirichlet={lambda x: x[0] < 2: u})
    return dxe.PointValue(problem, (0.5, 0.4)), u(np.array([0.5, 0.4])), 0


def _corner(case, coarseness, layers):
    make, exact = CORNERS[case]
    return dxe.CornerCoefficients(make(size=0.25 * coarseness, layers=layers), (0, 0)), exact, 5e-8


def _crack(case, coarseness, layers):
    make, tip, exact = CRACKS[case]
    size = {"K": 1.75, "J": 0.5}.get(case, 0.25) * coarseness
    return dxe.StressIntensity(make(size=size, layers=layers), tip), exact, 1e-6 * exact[0]


def _j(coarseness):
    make, tip, exact = CRACKS["J"]
    return dxe.JIntegral(make(size=0.5 * coarseness), tip), 0.91 * np.dot(exact, exact), 3e-6


def _smooth(order, n, cell):
    kind = (dxe.PointValue, dxe.PointGradient)[order]
    return kind(HEAT.problem(square(n, cell), HELD, LOADED), POINTS), HEAT.u.at(POINTS, order), 0


def _stress(n):
    return (
        dxe.PointStress(SOLID.problem(square(n), HELD, LOADED), POINTS),
        np.moveaxis(SOLID.stress(POINTS.T), 2, 0),
        0,
    )


def _torsion(which, n):
    problem = torsion(n, TRIANGLE)
    if which == "flux":
        return dxe.BoundaryFlux(problem, plane(0, 1)), -1, 0
    if which == "value":
        return dxe.PointValue(problem, (0, 0)), 0.294685413126, 1e-12
    return dxe.PointGradient(problem, (1, 0)), (-0.675314483314, 0), 1e-12


def _known_entry(extractor, index, value, doubt):
    exact = np.full(np.shape(extractor._quantity.primary), np.nan)
    exact[index] = value
    return extractor, exact, doubt


def _others(which, coarseness):
    if which == "slit":
        return _known_entry(
            dxe.PointGradient(neumann_slit(size=0.25 * coarseness), (0.5, 0.05)),
            0,
            1.76645618,
            1e-7,
        )
    if which == "panel":
        return _known_entry(
            dxe.PointStress(cracked_panel(size=0.25 * coarseness), (0.25, 0.25)),
            (1, 1),
            0.83902191,
            1e-8,
        )
    return _known_entry(dxe.PointValue(cook(size=8 * coarseness), (48, 52)), 1, 23.96774, 1e-5)


# Each makes an extractor, its true value (NaN where unknown), and the doubt in that value.
MAKERS = [
    *((_corner, *a) for a in product(CORNERS, (1, 2), (0, 3))),
    *((_crack, *a) for a in product(CRACKS, (1, 2), (0, 2))),
    *((_j, c) for c in (1, 2)),
    *((_smooth, *a) for a in product((0, 1), (3, 8), (TRIANGLE, QUADRILATERAL))),
    *((_stress, n) for n in (4, 9)),
    *((_torsion, *a) for a in product(("value", "slope", "flux"), (4, 10))),
    *((_others, *a) for a in product(("slit", "panel", "cook"), (1, 2))),
    *((bimaterial, n) for n in (4, 12)),
]
TRIALS = [
    (maker, degree, enriched)
    for maker in MAKERS
    for degree, enriched in ((1, False), (2, False), (3, False), (2, True))
]


def run(trial):
    """The true error and the bar of each entry whose error the reference can show."""
    (make, *arguments), degree, enriched = trial
    with warnings.catch_warnings(action="ignore", category=dxe.AccuracyWarning):
        extractor, exact, doubt = make(*arguments)
        uh = extractor.problem.solve(degree)
        found = dxe.estimate(extractor, extractor.problem.enrich(uh) if enriched else uh)
    errors, bars = np.ravel(abs(found.value - np.array(exact))), np.ravel(found.error)
    shown = errors > max(10 * doubt, 1e-13)
    return errors[shown], bars[shown]


def summary(results):
    """The share of entries within their bar, the worst error/bar, and the median bar/error."""
    errors, bars = map(np.concatenate, zip(*results, strict=True))
    return np.mean(errors <= bars), (errors / bars).max(), np.median(bars / errors)
