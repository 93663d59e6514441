"""Cuts and supports inside the body, and what a `where` marks."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import solids
from cases import TENSION, plane_strain
from dolfinx import mesh
from exact import (
    COMM,
    QUADRILATERAL,
    TRIANGLE,
    Heat,
    Placement,
    Solid,
    Waves,
    assembled,
    close,
    everywhere,
    plane,
    rates,
    refused,
    square,
    warns,
)
from test_point_loads import at

import dolfinx_extract as dxe

T, W = np.polynomial.legendre.leggauss(20)


def tagged(body, dim, locator, value=7):
    entities = mesh.locate_entities(body, dim, locator)
    return mesh.meshtags(body, dim, entities, np.full(len(entities), value, np.int32))


@pytest.mark.ranks
@pytest.mark.parametrize("cell", [TRIANGLE, QUADRILATERAL, solids.TET, solids.HEX])
def test_a_section_balances_the_loads_beyond_it(cell):
    dim = mesh.cell_dim(cell)
    body = square(6, cell) if dim == 2 else mesh.create_unit_cube(COMM, 3, 3, 3, cell)
    cut, axis, F = plane(0, 1 / 3), np.eye(dim)[0], np.array([0.3, -1, 0.2][:dim])
    loads = {
        "body_force": lambda x: F[:, None] * x[0],
        "traction": {plane(1, 1): F},
        "force": {at(*[2 / 3] * dim): -F[::-1]},
        "temperature": Waves(dim),
    }
    problem = dxe.Elasticity(
        body,
        dxe.Isotropic(2, 0.3, 0.1),
        model="plane_stress" if dim == 2 else None,
        dirichlet={plane(0, 0): [0.1] * dim},
        **loads,
    )
    uh = problem.solve(2)
    amounts = np.array([4 / 9 * F, 2 / 3 * F, -F[::-1]])
    places = np.array([[13 / 18, 0.5, 0.5], [2 / 3, 1, 0.5], [2 / 3] * 3]) - [0.2, 0.1, 0]
    moment = np.cross(places, np.pad(amounts, ((0, 0), (0, 3 - dim)))).sum(axis=0)
    for sign in 1, -1:
        found = dxe.SectionForce(problem, cut, sign * axis, (0.2, 0.1, 0)[:dim])(uh)
        close(found.value, sign * amounts.sum(axis=0), 1e-10)
        close(found.moment, sign * (moment if dim == 3 else moment[2]), 1e-10)
    heat = dxe.Poisson(
        body,
        facet_tags=tagged(body, dim - 1, cut),
        source=lambda x: x[0],
        dirichlet={plane(0, 0): Waves(dim)},
        robin={plane(0, 1): (2, 1)},
    )
    flux, uh = dxe.SectionFlux(heat, 7, axis + 0.4), heat.solve(2)
    close(flux(uh).value, 4 / 9 + dxe.BoundaryFlux(heat, plane(0, 1))(uh).value, 1e-10)
    close(assembled(flux.forms(uh)), flux(uh).value, 1e-10)


def test_rates_of_whole_and_partial_cuts():
    heat, solid, errors = Heat(Waves(2)), Solid(Waves(2, 2), "plane_strain", Waves(2, seed=2)), []
    ends, sides = (plane(0, 0), plane(0, 1)), {plane(1, 0): (0, -1), plane(1, 1): (0, 1)}
    line = [np.array([0 * T + 0.25, (T + 1) / 2 * top]) for top in (1, 0.5)]
    fluxes = [heat.flux((1, 0))(x) @ W / 2 * x[1].mean() * 2 for x in line]
    force = solid.traction((1, 0))(line[0]) @ W / 2
    for n in 8, 16, 32:
        body, cut, row = square(n), plane(0, 0.25), []
        for problem in heat.problem(body, ends, sides), heat.problem(body, [everywhere]):
            row.append(dxe.SectionFlux(problem, cut, (1, 0))(problem.solve(2)).value - fluxes[0])
        half = dxe.SectionFlux(problem, lambda x: plane(0, 0.25)(x) & (x[1] < 0.501), (1, 0))
        row.append(half(problem.solve(2)).value - fluxes[1])
        if n == 8:
            found = dxe.converge(half, rtol=1e-7, verbose=False)
            assert abs(found.value - fluxes[1]) < found.error
        problem = solid.problem(body, ends, sides)
        found = dxe.SectionForce(problem, cut, (1, 0))(problem.solve(2))
        errors.append([*row, abs(found.value - force).max()])
    found = rates(errors)
    assert (abs(found[[0, 3]] - 4) < 0.5).all() and (found[[1, 2]] > 2.6).all()


def test_a_ring_and_a_ligament():
    ring = lambda x: np.isclose(np.maximum(abs(x[0]), abs(x[1])), 0.5)  # noqa: E731
    heat = dxe.Poisson(square(8, low=-1.0), source=Waves(2, offset=2), dirichlet={everywhere: 0})
    inside = Waves(2, offset=2)(np.reshape(np.meshgrid(T / 2, T / 2), (2, -1))) @ np.kron(W, W) / 4
    close(dxe.SectionFlux(heat, ring, lambda x: x[:2])(heat.solve(2)).value, -inside, 1e-9)
    with refused("picks no side"):
        dxe.SectionFlux(heat, ring, (1, 0))
    crack = lambda x: np.isclose(x[1], 0) & (x[0] < 1e-9)  # noqa: E731
    pulls = {plane(1, 1): TENSION["top"], plane(1, -1): TENSION["bottom"]}
    solid = plane_strain(dxe.open_crack(square(8, low=-1.0), crack), traction=pulls)
    with warns("facets of the boundary, which are left out"):
        ligament = dxe.SectionForce(solid, plane(1, 0), (0, 1))
    close(ligament(solid.enrich(solid.solve(2))).value, [0, 2], 1e-6)


def test_cuts_that_are_none_are_refused():
    problem = dxe.Poisson(square(4), dirichlet={plane(0, 0): 0}, point_source={at(0.75, 0.5): 1})
    for where, cause in (
        (plane(0, 0), "BoundaryFlux"),
        (plane(0, 0.3), "No facet inside"),
        (lambda x: np.isclose(x[0] + x[1], 0.75), "on no such facet"),
        (lambda x: x[0] > 0.3, "whole cells"),
        (plane(0, 0.75), "either side"),
    ):
        with refused(cause):
            dxe.SectionFlux(problem, where, (1, 0))
    with refused("SectionFlux"):
        dxe.BoundaryFlux(problem, plane(0, 0.5))
    with warns("left out"):
        dxe.BoundaryFlux(problem, lambda x: plane(0, 0)(x) | plane(0, 0.5)(x))
    body = square(4)
    x = body.geometry.x
    x[:, 0] += 0.05 * np.isclose(x[:, 0], 0.5) * (x[:, 1] > 0.6)
    with warns("locator goes on"):
        dxe.SectionFlux(dxe.Poisson(body), plane(0, 0.5), (1, 0))


@pytest.mark.ranks
@pytest.mark.parametrize("dim", [2, 3])
def test_a_line_a_surface_or_a_region_inside_is_held_whole(dim):
    body = square(8) if dim == 2 else mesh.create_unit_cube(COMM, 8, 4, 4, solids.HEX)
    line, slab = plane(0, 0.25), lambda x: abs(x[0] - 0.375) < 0.13
    tags = {"facet_tags": tagged(body, dim - 1, line), "cell_tags": tagged(body, dim, slab, 9)}
    for where, start, total in (line, 0.25, -2), (7, 0.25, -2), (9, 0.5, -2):
        problem = dxe.Poisson(body, source=2, dirichlet={where: 1}, **tags)
        uh, point = problem.solve(2), [1, 0.5, 0.5][:dim]
        found = dxe.PointValue(problem, point)(uh)
        close(found.value, 1 + (1 - start) ** 2, 1e-7)
        close(dxe.BoundaryFlux(problem, where)(uh).value, total, 1e-10)
    with warns("Only the boundary is held"):
        dxe.Poisson(body, dirichlet={slab: 1})
    with warns("Only the boundary is held"):
        dxe.Poisson(body, dirichlet={lambda x: line(x) | plane(0, 1)(x): 1})
    with refused("derivatives jump"):
        dxe.PointGradient(dxe.Poisson(body, dirichlet={line: 1}), [0.25, 0.3, 0.4][:dim])


def test_the_flux_into_a_held_line_that_meets_a_held_wall():
    """u is smooth, but for a kink along the line, which takes a flux of 2 (1 + y)."""
    heat, line = Heat(Waves(2)), plane(0, 0.5)

    def u(x):
        return heat.u(x) - abs(x[0] - 0.5) * (1 + x[1]) / 1.7

    problem = dxe.Poisson(
        square(8), conductivity=1.7, source=heat.source, dirichlet={everywhere: u, line: u}
    )
    found = dxe.converge(dxe.BoundaryFlux(problem, line), rtol=1e-7, verbose=False)
    assert abs(found.value - 3) < found.error


def test_pins_count_where_they_are_marked():
    beam, under = mesh.create_rectangle(COMM, [[0, 0], [6, 1]], [24, 4]), plane(1, 0)
    for left, inside in (at(1, 0), True), (at(0, 0), False):
        held = {left: (0, 0), at(5, 0): (None, 0)}
        problem = plane_strain(beam, dirichlet=held, traction={plane(1, 1): (0, -2)})
        uh = problem.solve(2)
        close(dxe.Reaction(problem, (under, left))(uh).value, [0, 12], 1e-9)
        assert abs(dxe.Reaction(problem, everywhere)(uh).value).max() < 1e-9
        if inside:
            close(dxe.converge(dxe.Reaction(problem, under), verbose=False).value, [0, 12], 1e-8)
            continue
        with warns("on its rim"):
            close(dxe.Reaction(problem, under)(uh).value, [0, 7.2], 1e-9)
    # The beam is statically determinate, so its stresses don't depend on how the pins give.
    assert dxe.converge(dxe.PointStress(problem, (3, 0.2)), verbose=False).error.max() < 1e-2
    with warns("point support"):
        dxe.estimate(dxe.PointValue(problem, (3, 0.5)), uh)


def test_a_loaded_line_support_is_named():
    box, edge = mesh.create_unit_cube(COMM, 3, 3, 3), lambda x: plane(0, 1)(x) & plane(2, 0)(x)
    held = {plane(0, 0): (0, 0, 0), edge: (None, None, 0)}
    problem = dxe.Elasticity(box, solids.UNIT, dirichlet=held, body_force=(0, 0, -1))
    with warns("line support"):
        found = dxe.converge(dxe.Reaction(problem, edge), verbose=False)
    assert len(found.history) == 1
    close(found.value + dxe.Reaction(problem, plane(0, 0))(found.solution).value, [0, 0, 1], 1e-8)


def test_a_locator_that_ends_on_a_crack_leaves_the_other_face_alone():
    body = dxe.open_crack(square(8, low=-1.0), lambda x: np.isclose(x[1], 0) & (x[0] < 1e-9))
    lower, upper = (lambda x, s=s: plane(0, -1)(x) & (s * x[1] > -1e-9) for s in (-1, 1))
    problem = plane_strain(body, dirichlet={lower: (0, 0)}, traction={upper: (0.2, 1)})
    arm = dxe.SectionForce(problem, lambda x: plane(0, -0.5)(x) & (x[1] > -1e-9), (-1, 0))
    close(arm(problem.solve(2)).value, [0.2, 1], 1e-10)


def test_a_pin_on_an_inclined_wall_takes_its_own_direction():
    body, to = square(4), Placement(30)
    tags, corner = tagged(body, 1, plane(1, 0)), at(*to((0.5, 0)))
    held = {7: "sliding", corner: (0, None)}
    problem = plane_strain(to.move(body), facet_tags=tags, dirichlet=held, body_force=(0, -1))
    close(dxe.Reaction(problem, corner)(problem.solve(2)).value, [3**-0.5, 0], 1e-10)
