"""A Poisson problem as the temperature of an elastic one."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import solids
from cases import plane_strain
from dolfinx import fem, mesh
from exact import (
    COMM,
    Heat,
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
from test_sections import tagged

import dolfinx_extract as dxe


def coupled(body, temperature, **tags):
    """The temperature's problem, with its own tags; and the exact solid, driven by that."""
    heat = Heat(temperature)
    solid = Solid(Waves(temperature.dim, temperature.dim), "plane_strain", temperature)
    solid.model = solid.model if temperature.dim == 2 else None
    held = dict.fromkeys([7] if tags else [everywhere], temperature)
    loads = {"body_force": solid.body_force, "dirichlet": {everywhere: solid.u}}
    computed = dxe.Poisson(body, conductivity=1.7, source=heat.source, dirichlet=held, **tags)
    material = dxe.Isotropic(solid.E, solid.nu, solid.alpha)
    return solid, dxe.Elasticity(body, material, model=solid.model, temperature=computed, **loads)


@pytest.mark.serial
def test_the_rate_stays_doubled_and_the_bars_hold():
    temperature, point, errors = Waves(2, seed=4, speed=3, size=20), np.array([0.43, 0.55]), []
    for n in 8, 16, 32:
        solid, problem = coupled(square(n), temperature)
        errors.append(abs(dxe.PointValue(problem, point)(problem.solve(2)).value - solid.u(point)))
    assert (abs(rates(errors) - 4) < 0.6).all()
    body = square(6)
    outer = mesh.locate_entities_boundary(body, 1, everywhere)
    tags = mesh.meshtags(body, 1, outer, np.full(len(outer), 7, np.int32))
    solid, problem = coupled(body, temperature, facet_tags=tags)
    points = np.array([point, (1, 0.4)])
    stress, exact = dxe.PointStress(problem, points), np.moveaxis(solid.stress(points.T), -1, 0)
    for found in (
        dxe.estimate(stress, problem.solve(3)),
        dxe.converge(stress, rtol=1e-6, verbose=False),
        dxe.converge(stress, rtol=1e-3, degree=2, verbose=False),
    ):
        assert (abs(found.value - exact) < found.error).all()


@pytest.mark.serial
def test_in_a_solid():
    solid, problem = coupled(mesh.create_unit_cube(COMM, 4, 4, 4, solids.HEX), Waves(3, size=9))
    point = np.array([0.45, 0.5, 0.55])
    found = dxe.estimate(dxe.PointValue(problem, point), problem.solve(2))
    assert (abs(found.value - solid.u(point)) < found.error).all() and found.error.max() < 1e-2


@pytest.mark.serial
def test_an_insulated_crack_in_a_heat_flow():
    """In an infinite plate |KII| = E α ∇T √(π a³)/4 (Sih, 1962); a plate's walls add (a/W)²."""
    found = []
    for width in 200, 400:
        plate = dxe.specimens.centre_crack(width=width, height=width, half_length=1, size=width / 4)
        heat = dxe.Poisson(plate, dirichlet={"top": width / 2, "bottom": -width / 2})
        problem = dxe.Elasticity(plate, solids.UNIT, model="plane_stress", temperature=heat)
        found.append(dxe.converge(dxe.StressIntensity(problem, (1, 0)), rtol=1e-5, verbose=False))
    limit = (4 * found[1].KII - found[0].KII) / 3
    assert abs(abs(limit) - np.sqrt(np.pi) / 4) < found[1].error[1] + found[0].error[1] < 1e-5
    tip = dxe.StressIntensity(problem, (1, 0))
    with warns("KI = .* is negative"):  # it is 0, and the mesh is not graded
        rough = dxe.estimate(tip, problem.solve(2))
    assert abs(rough.KII - found[1].KII) < rough.error[1]
    close(dxe.JIntegral(found[1].problem, (1, 0))(found[1].solution).value, found[1].G, 1e-3)


@pytest.mark.serial
def test_the_t_stress_where_the_temperature_is_singular():
    """The reference is computed, with 11 layers; it is good to 3e-5."""
    body = dxe.specimens.centre_crack(size=0.4)
    body = dxe.grade(body, body.tips, layers=2)
    heat = dxe.Poisson(body, dirichlet={"crack": 0, "top": 1, "left": 0.3})
    tip = dxe.StressIntensity(
        problem := plane_strain(body, solids.UNIT, temperature=heat), (0.5, 0)
    )
    found = dxe.converge(tip, rtol=1e-3, verbose=False)
    assert abs(found.T - 0.10099) < found.T_error < 0.02
    with refused("resolve the temperature"):
        print(tip(problem.solve(2)).T)


def test_it_follows_the_data_of_the_temperature():
    body = square(6)
    level, f = fem.Constant(body, 2.0), fem.Function(fem.functionspace(body, ("P", 1)))
    tags = tagged(body, 1, plane(0, 0))
    heat = dxe.Poisson(body, facet_tags=tags, source=f, dirichlet={7: level})
    problem = plane_strain(body, solids.UNIT, temperature=heat, dirichlet={plane(1, 0): (0, 0)})
    value = dxe.PointValue(problem, (0.5, 0.6))
    first = value(problem.solve(2)).value
    level.value = 3
    close(value(uh := problem.solve(2)).value, 1.5 * first, 1e-10)
    close(assembled(value.forms(uh)), 1.5 * first, 1e-9)
    close(dxe.sensitivity(value, uh, level), first / 2, 1e-7)
    with refused("direction"):
        dxe.sensitivity(value, uh, f)
    with refused("another mesh"):
        plane_strain(square(6), solids.UNIT, temperature=heat)
    with refused("no level"):
        plane_strain(body, solids.UNIT, temperature=dxe.Poisson(body)).solve(1)


def test_points_that_are_held_or_heated_in_the_temperatures_problem():
    body, wall, spot = square(8), {plane(0, 0): 0}, at(0.75, 0.5)
    held = plane_strain(
        body, solids.UNIT, temperature=dxe.Poisson(body, dirichlet=wall | {spot: 1})
    )
    with warns("temperature's problem: The point support"):
        dxe.estimate(dxe.PointValue(held, (0.4, 0.4)), held.solve(2))
    heat = dxe.Poisson(body, dirichlet=wall, point_source={spot: 1})
    with refused("infinite"):
        dxe.PointStress(plane_strain(body, solids.UNIT, temperature=heat), (0.75, 0.5))
