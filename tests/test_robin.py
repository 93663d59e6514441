"""The Robin condition, which is one more term of a(u, v), with every extractor."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from cases import FIRST, RIM, SECOND, fan
from dolfinx import fem, mesh
from exact import COMM, Heat, Placement, Waves, assembled, close, plane, rates, square

import dolfinx_extract as dxe

H = Waves(2, seed=4, size=0.3, offset=3.0)


def cooled(n, heat):
    """u is given on x = 0; x = 1 and y = 1 are cooled, with an h that varies."""

    def ambient(normal):
        return lambda x: heat.u(x) + heat.flux(normal)(x) / H(x)

    return dxe.Poisson(
        square(n),
        source=heat.source,
        conductivity=heat.conductivity,
        dirichlet={plane(0, 0): heat.u},
        neumann={plane(1, 0): heat.flux((0, -1))},
        robin={plane(0, 1): (H, ambient((1, 0))), plane(1, 1): (H, ambient((0, 1)))},
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_points_and_fluxes_keep_the_doubled_rate(degree):
    heat, points, errors = Heat(Waves(2)), [(0.47, 0.52), (1, 0.45), (0.5, 0.98)], []
    t, w = np.polynomial.legendre.leggauss(20)
    sides = {0: (-1, 0), 1: (1, 0)}
    fluxes = [heat.flux(n)(np.array([0 * t + x, (t + 1) / 2])) @ w / 2 for x, n in sides.items()]
    for n in 8, 16, 32:
        problem = cooled(n, heat)
        uh = problem.solve(degree)
        slopes = dxe.PointGradient(problem, points)(uh).value - heat.u.at(points, 1)
        found = [dxe.BoundaryFlux(problem, plane(0, x))(uh).value for x in sides]
        errors.append([*abs(slopes).max(axis=1), *abs(np.subtract(found, fluxes))])
    assert (rates(errors) > 2 * degree - 0.3).all() and (rates(errors) < 2 * degree + 0.7).all()


def test_the_fluxes_balance_the_source_and_no_dirichlet_part_is_needed():
    sides = [plane(axis, x) for axis in (0, 1) for x in (0, 1)]
    robin = {side: (H, Waves(2, seed=k)) for k, side in enumerate(sides[:3])}
    problem = dxe.Poisson(square(5), source=2.5, robin=robin, neumann={sides[0]: 0.3})
    uh = problem.solve(2)
    assert sum(dxe.BoundaryFlux(problem, side)(uh).value for side in sides) == pytest.approx(
        -2.5, rel=1e-11
    )


def test_nafems_t4():
    """The references are computed; the benchmark's own target is 18.25."""
    body = mesh.create_rectangle(COMM, [[0, 0], [0.6, 1]], [3, 5])
    robin = {(plane(0, 0.6), plane(1, 1)): (750, 0)}
    problem = dxe.Poisson(body, conductivity=52, dirichlet={plane(1, 0): 100}, robin=robin)
    for extractor, exact in (
        (dxe.PointValue(problem, (0.6, 0.2)), 18.25375653713),
        (dxe.BoundaryFlux(problem, plane(1, 0)), 10287.94916415),
    ):
        found = dxe.converge(extractor, rtol=1e-6, verbose=False)
        assert abs(found.value - exact) < found.error < 1e-6 * exact


def on_edge(uh, body, tag, r):
    """u at the vertex of an edge that is about r from the origin, and its true distance."""
    body.mesh.topology.create_connectivity(0, 2)
    V = uh.function_space
    vertices = mesh.compute_incident_entities(body.mesh.topology, body.facet_tags.find(tag), 1, 0)
    dofs = fem.locate_dofs_topological(V, 0, vertices)
    radii = np.linalg.norm(V.tabulate_dof_coordinates()[dofs], axis=1)
    found = np.vstack(COMM.allgather(np.column_stack([uh.x.array[dofs], radii])))
    return min(found, key=lambda own: abs(np.log(own[1] / r + 1e-9)))


@pytest.mark.parametrize("degrees", [270, 220, 360])
def test_corner_between_cooled_edges(degrees):
    """Close to the tip, u differs between the edges by 2 k_1 r^λ, and by little else."""
    to = Placement(25, 1, (0, 0))
    robin = {(FIRST, SECOND): (2.5, 0.4)}
    body = fan(degrees, to, layers=12, n=2)
    problem = dxe.Poisson(body, conductivity=1.3, dirichlet={RIM: Waves(2)}, robin=robin)
    uh, extractor = problem.solve(6), dxe.CornerCoefficients(problem, (0, 0), terms=1)
    (first, r), (second, _) = (on_edge(uh, body, tag, 1e-7) for tag in (FIRST, SECOND))
    close(extractor(uh).value, (first - second) / 2 / r ** (180 / degrees), 1e-5)
    with pytest.raises(dxe.ExtractionError, match="k_2 is not supported"):
        dxe.CornerCoefficients(problem, (0, 0), terms=2)


@pytest.mark.serial
def test_energy_enrichment_forms_and_sensitivity():
    body = dxe.specimens.slit_square(size=0.3)
    x, h = ufl.SpatialCoordinate(body.mesh), fem.Constant(body.mesh, 1.5)
    robin = {"crack_lower": (h * (2 + x[0]), ufl.cos(x[0])), "outer": (h, x[1])}
    problem = dxe.Poisson(body, source=1, dirichlet={"crack_upper": 0}, robin=robin)
    uh = problem.solve(2)
    ds = {
        name: ufl.ds(body.physical_groups[name].tag, subdomain_data=body.facet_tags)
        for name in robin
    }
    stored = ufl.grad(uh) ** 2 * ufl.dx + sum(robin[name][0] * uh**2 * ds[name] for name in robin)
    close(problem.energy(uh), assembled([stored])[0] / 2, 1e-12)
    corner = dxe.CornerCoefficients(problem, (0, 0), terms=2)
    flux, enriched = dxe.BoundaryFlux(problem, "outer"), problem.enrich(uh)
    best = dxe.converge(corner, rtol=1e-3, verbose=False)
    for own in uh, enriched:
        found = dxe.estimate(corner, own)
        assert (abs(found.value - best.value) < found.error).all()
    exact = dxe.converge(flux, rtol=1e-4, verbose=False).value
    assert abs(flux(enriched).value - exact) < abs(flux(uh).value - exact) / 50
    for extractor in corner, flux, dxe.PointValue(problem, (-1, 0.2)):
        close(assembled(extractor.forms(uh)), np.ravel(extractor(uh).value), 1e-8)
        found, values = dxe.sensitivity(extractor, uh, h), []
        for h.value in 1.5001, 1.4999:
            values.append(extractor(problem.solve(2)).value)
        h.value = 1.5
        close(found, (values[0] - values[1]) / 2e-4, 1e-6)


def test_in_a_solid():
    heat, box = Heat(Waves(3)), mesh.create_unit_cube(COMM, 4, 4, 4, mesh.CellType.hexahedron)

    def ambient(axis, side):
        return lambda x: heat.u(x) + heat.flux((2 * side - 1) * np.eye(3)[axis])(x) / 2

    robin = {plane(*face): (2, ambient(*face)) for face in np.ndindex(3, 2)}
    problem = dxe.Poisson(box, source=heat.source, conductivity=heat.conductivity, robin=robin)
    points = [(0.5, 0.45, 0.55), (1, 0.5, 0.45)]
    found = dxe.estimate(dxe.PointGradient(problem, points), problem.solve(2))
    assert (
        abs(found.value - heat.u.at(points, 1)) < found.error
    ).all() and found.error.max() < 2e-3


@pytest.mark.ranks
def test_refusals():
    side = plane(0, 0)
    for conditions, message in (
        ({"robin": {side: 3.0}}, r"pair \(h, ambient\)"),
        ({"robin": {side: (-1, 0)}}, "must not be negative"),
        ({"robin": {side: (1, 0)}, "dirichlet": {side: 0}}, "conflicting"),
    ):
        with pytest.raises(dxe.ExtractionError, match=message):
            dxe.Poisson(square(3), **conditions)
