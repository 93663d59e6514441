"""At points all over bodies with singular corners, extraction is never much worse than reading."""

import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from cases import FIRST, RIM, SECOND, cracked_panel, fan, neumann_slit, plane_strain, prepared
from exact import SIDES, Placement, Williams, direct, polar

import dolfinx_extract as dxe
from dolfinx_extract import specimens


def half_panel():
    return cracked_panel(size=0.25, layers=5), Williams([(0.5, (2 * np.pi) ** -0.5)])


def mixed_crack():
    field = Williams([(0.5, 0.6 - 0.4j), (1, 0.2)])
    body = Placement(shift=(-1, 0)).move(
        prepared(specimens.single_edge_crack(2, 2, 1, size=0.3), 5)
    )
    return plane_strain(
        body, traction={side: field.traction(n) for side, n in SIDES.items()}
    ), field


def quarter_hole():
    """Kirsch's field: φ = (z − 1/2z)/4 and ψ = (z − 1/4z − 1/16z³)/2, for a hole of radius ½."""
    field = Williams([])
    field.terms = [(1, 0.25, 0.5), (-1, -0.125, -0.125), (-3, 0, -1 / 32)]
    body = specimens.strip_with_hole(3, 3, 1, part="quarter", size=0.3, order=4)
    supports = {"symmetry_x": (0, None), "symmetry_y": (None, 0)}
    loads = {side: field.traction(SIDES[side]) for side in ("right", "top")}
    return plane_strain(body, dirichlet=supports, traction=loads), field


def wedge(degrees, held):
    lam = np.pi / np.radians(degrees) / (1 if held == (FIRST, SECOND) else 2)

    def u(x):
        r, theta = polar(x, np.radians(degrees - 360) / 2)
        return r**lam * np.sin(lam * theta)

    return dxe.Poisson(fan(degrees, Placement(), 7, n=4), dirichlet={held: 0, RIM: u}), u


def slit():
    def u(x):
        r, theta = polar(x)
        return r**0.5 * np.cos(theta / 2) + r**1.5 * np.cos(1.5 * theta)

    return neumann_slit(size=0.25, layers=5), u


BODIES = {
    "half panel": half_panel,
    "mixed crack": mixed_crack,
    "quarter hole": quarter_hole,
    "slit": slit,
    "re-entrant": lambda: wedge(270, (FIRST, SECOND)),
    "change of condition": lambda: wedge(180, (FIRST,)),
    "obtuse": lambda: wedge(120, (FIRST,)),
}


def scattered(problem, count, seed):
    """Points at all depths below random places of the boundary, and away from the origin."""
    boundary, rng = problem._bvp.boundary, np.random.default_rng(seed)
    facets = rng.choice(len(boundary.x), 4 * count, p=boundary.sizes / boundary.sizes.sum())
    depths = rng.choice([2e-3, 0.02, 0.1, 0.25], (len(facets), 1))
    points = boundary.x[facets, 3] - depths * boundary.normals[facets, 3]
    gaps = boundary.nearest(points)[0][:, 0]
    return points[(gaps > 0.7 * depths[:, 0]) & (np.hypot(*points.T) > 0.05)][:count]


def errors(name, degree, count, seed):
    """At each point, the errors in the extracted and in the directly read gradient."""
    problem, u = BODIES[name]()
    uh, points = problem.solve(degree), scattered(problem, count, seed)
    with warnings.catch_warnings(action="ignore", category=dxe.AccuracyWarning):
        ours = dxe.PointGradient(problem, points)(uh).value
    steps = [(u((points + h).T) - u((points - h).T)) / 2e-6 for h in 1e-6 * np.eye(2)]
    exact = np.moveaxis(np.moveaxis(steps, 0, -2), -1, 0)
    gaps = [found - exact for found in (ours, direct(uh, points))]
    if exact.ndim == 3:  # the rigid rotation of a floating body is its own
        gaps = [gap + gap.swapaxes(1, 2) for gap in gaps]
    return [abs(gap).reshape(len(points), -1).max(axis=1) for gap in gaps]


@pytest.mark.parametrize("name", BODIES)
def test_no_point_is_left_behind(name):
    ours, plain = errors(name, 4, 24, seed=0)
    assert ours.max() <= 1.5 * plain.max()
    assert np.median(ours) < np.median(plain)
