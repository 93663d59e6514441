"""Meshes that stand for a curve: the warning, and `geometry="smooth"`."""

from mpi4py import MPI  # noqa: F401

import gmsh
import numpy as np
import pytest
from cases import plane_strain
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData, model_to_mesh
from exact import COMM, everywhere, plane, refused, warns

import dolfinx_extract as dxe
from dolfinx_extract.meshing.curves import pieces


def meshed(draw, size, order, dim=2):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        draw(gmsh.model, gmsh.model.occ)
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)])
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        return model_to_mesh(gmsh.model, COMM, 0, gdim=dim)
    finally:
        gmsh.finalize()


def ring(cell, sides, angle=np.pi / 2, layers=2):
    """Part of a ring with the radii 1, 1.5 and 2; in a solid, 1 high."""
    kind = mesh.CellType[cell]
    create = mesh.create_unit_square if mesh.cell_dim(kind) == 2 else mesh.create_unit_cube
    body = create(COMM, 2, sides, *[layers] * (mesh.cell_dim(kind) - 2), kind)
    x = body.geometry.x
    x[:, 0], x[:, 1] = (1 + x[:, 0]) * [np.cos(angle * x[:, 1]), np.sin(angle * x[:, 1])]
    return body


def smooth_flux(problem, on, rtol=1e-3):
    return dxe.converge(dxe.BoundaryFlux(problem, on), rtol=rtol, geometry="smooth", verbose=False)


def lining(x):
    return np.hypot(*x[:2]) < 1.5 + 1e-9


@pytest.mark.serial
def test_kt_from_twelve_quadratic_cells_round_a_hole():
    def draw(model, occ):
        occ.cut([(2, occ.addRectangle(-1, -4, 0, 2, 8))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])
        occ.synchronize()
        (hole,) = (tag for _, tag in model.getEntities(1) if model.getType(1, tag) != "Line")
        model.mesh.setTransfiniteCurve(hole, 13)

    problem = plane_strain(meshed(draw, 0.7, 2), pressure={(plane(1, 4), plane(1, -4)): -1})
    found = dxe.converge(
        dxe.PointStress(problem, (0.5, 0)), rtol=1e-5, geometry="smooth", verbose=False
    )
    assert abs(found.value[1, 1] - 4.3476) < 1e-5 * 4.3476 > found.error[1, 1]


@pytest.mark.serial
def test_an_arc_crack_from_straight_cells():
    """Under unit biaxial tension, by Sih, Paris and Erdogan (1962). The walls add 10⁻⁶."""
    half, width = np.pi / 4, 1000

    def draw(model, occ):
        arc = occ.addCircle(0, 0, 0, 1, angle1=-half, angle2=half)
        plate = occ.addRectangle(-width, -width, 0, 2 * width, 2 * width)
        _, (_, [(_, crack)]) = occ.fragment([(2, plate)], [(1, arc)])
        occ.synchronize()
        model.addPhysicalGroup(1, [crack], name="crack")
        model.mesh.setSizeCallback(
            lambda *at: 0.25 + 0.9 * max(np.hypot(at[2] - 1, at[3]) - 0.8, 0)
        )

    body = dxe.open_crack(meshed(draw, width, 1), "crack")
    problem = plane_strain(body, pressure={lambda x: abs(x).max(axis=0) > width - 1e-6: -1})
    tip = dxe.StressIntensity(problem, (np.cos(half), np.sin(half)))
    exact = np.sqrt(np.pi * np.sin(half)) / (1 + np.sin(half / 2) ** 2) * np.exp(0.5j * half)
    with warns("stand for a curve.*differ by about 0.07"):
        dxe.converge(tip, rtol=1e-2, verbose=False)
    found = dxe.converge(tip, rtol=1e-4, geometry="smooth", verbose=False)
    assert (abs(found.value - [exact.real, exact.imag]) < found.error + 2e-6).all()


def test_an_ellipse_is_exact_and_another_curve_has_its_doubt_in_the_bar():
    """The flux of a unit source is the area."""

    def ellipse(model, occ):
        occ.addDisk(0.3, 0.1, 0, 1.2, 0.9)
        occ.synchronize()

    problem = dxe.Poisson(meshed(ellipse, 0.3, 1), source=1, dirichlet={everywhere: 0})
    flux = dxe.BoundaryFlux(problem, everywhere)
    with warns("stand for a curve"):
        dxe.estimate(flux, problem.solve(2))
    found = dxe.converge(flux, rtol=1e-8, geometry="smooth", verbose=False)
    assert found.value == pytest.approx(-np.pi * 1.2 * 0.9, rel=1e-8)

    wavy = mesh.create_unit_square(COMM, 9, 2)
    wavy.geometry.x[:, 1] *= 1 + 0.2 * np.sin(3 * wavy.geometry.x[:, 0])
    flux = dxe.BoundaryFlux(dxe.Poisson(wavy, source=1, dirichlet={plane(1, 0): 0}), plane(1, 0))
    with warns("don't fix its curves"):
        found = dxe.converge(flux, rtol=1e-8, geometry="smooth", verbose=False)
    assert abs(found.value + 1 + 0.2 * (1 - np.cos(3)) / 3) < found.error < 1e-4
    with refused("`geometry` must be"):
        dxe.converge(flux, geometry="curved")


@pytest.mark.parametrize(
    ("cell", "how"),
    [
        ("triangle", "function"),
        ("tetrahedron", "regions"),
        ("tetrahedron", "source"),
        ("hexahedron", "function"),
    ],
)
def test_the_curve_between_two_materials_or_loads_is_smoothed_too(cell, how):
    """Its facets would cost 10⁻³ or more."""
    k = fem.Function(fem.functionspace(body := ring(cell, 6), ("DG", 0)))
    k.interpolate(lambda x: np.where(np.hypot(*x[:2]) < 1.5, 1.0, 8.0))
    bore, wall = (lambda x, r=r: np.isclose(np.hypot(*x[:2]), r) for r in (1, 2))
    casing = lambda x: np.hypot(*x[:2]) > 1.5 - 1e-9  # noqa: E731
    if how == "source":
        problem = dxe.Poisson(body, source={lining: 1, casing: 0}, dirichlet={wall: 0})
        exact = -np.pi / 4 * (1.5**2 - 1)
    else:
        k = k if how == "function" else {lining: 1, casing: 8}
        problem = dxe.Poisson(body, conductivity=k, dirichlet={bore: 0, wall: 1})
        exact = np.pi / 2 / (np.log(1.5) + np.log(2 / 1.5) / 8)
    assert smooth_flux(problem, wall, 1e-4).value == pytest.approx(exact, rel=2e-5)


@pytest.mark.parametrize(("cell", "by_region"), [("tetrahedron", False), ("hexahedron", True)])
def test_the_rim_of_a_load_on_a_flat_face_is_smoothed_and_the_bar_counts_the_rest(cell, by_region):
    body, pad = ring(cell, 6), lambda x: np.isclose(x[2], 1) & lining(x)
    load = fem.Function(fem.functionspace(body, ("DG", 0)))
    load.interpolate(lining)
    loads = {plane(2, 1): load} if by_region else {pad: 1}
    found = smooth_flux(dxe.Poisson(body, neumann=loads, dirichlet={plane(2, 0): 0}), plane(2, 0))
    assert abs(found.value + np.pi / 4 * (1.5**2 - 1)) < found.error < 1e-4


def test_the_surface_of_a_region_that_is_held_is_smoothed():
    body, wall = ring("tetrahedron", 6), lambda x: np.isclose(np.hypot(*x[:2]), 2)
    held = mesh.meshtags(body, 3, mesh.locate_entities(body, 3, lining), 7)
    data = MeshData(body, held, None, None, None, {})
    found = smooth_flux(dxe.Poisson(data, dirichlet={7: 0, wall: 1}), wall, 1e-4)
    assert found.value == pytest.approx(np.pi / 2 / np.log(2 / 1.5), rel=2e-5)


@pytest.mark.parametrize(("cell", "sides"), [("quadrilateral", 2), ("hexahedron", 4)])
def test_an_octagon_is_left_with_a_warning(cell, sides):
    problem = dxe.Poisson(
        ring(cell, sides, sides * np.pi / 4), source=1, dirichlet={plane(1, 0): 0}
    )
    with warns("look like a curve, but were left"):
        found = smooth_flux(problem, plane(1, 0))
    assert found.value == pytest.approx(-1.5 * sides * np.sin(np.pi / 4))


def test_what_the_nodes_of_a_solid_leave_in_doubt_is_warned_of_or_refused():
    base, body = plane(2, 0), mesh.create_unit_cube(COMM, 2, 2, 2)
    body.geometry.x[(body.geometry.x[:, :2] == 0.5).all(axis=1), 0] += 0.05
    pad = {lambda x: (x[2] == 1) & (x[0] < 0.6): 1}
    with warns("look like a curve, but were left"):  # three nodes lie on a circle by force
        smooth_flux(dxe.Poisson(body, neumann=pad, dirichlet={base: 0}), base)
    body = mesh.create_unit_cube(COMM, 4, 2, 2)
    x = body.geometry.x
    x[:, 1] *= np.interp(x[:, 0], np.linspace(0, 1, 5), [1, 1.06, 1.07, 1.06, 1])
    with refused("don't fix one sphere"):  # five lines lie on an elliptic cylinder by force
        smooth_flux(dxe.Poisson(body, source=1, dirichlet={base: 0}), base)
    slope = fem.Function(fem.functionspace(body := ring("hexahedron", 6), ("Lagrange", 1)))
    slope.interpolate(lambda x: x[0])
    with warns("known only on the mesh's own shape"):
        smooth_flux(dxe.Poisson(body, source=slope, dirichlet={base: 0}), base)
    body = ring("hexahedron", 6)
    body.geometry.x[body.geometry.x[:, 2] == 1, :2] *= 0.95  # a taper, not a barrel
    with refused("don't fix one sphere"):
        smooth_flux(dxe.Poisson(body, source=1, dirichlet={base: 0}), base)


@pytest.mark.serial
def test_thin_layers_keep_the_side_of_a_crack_that_lies_outside_its_front():
    """A tube with a ring crack from outside. The reference is from the body of revolution."""
    body = ring("tetrahedron", 4, layers=5)
    body.geometry.x[:, 2] = 6 * body.geometry.x[:, 2] ** 1.7
    held = {(plane(0, 0), plane(1, 0), lambda x: (x[2] == 0) & lining(x)): "sliding"}
    problem = dxe.Elasticity(
        body, dxe.Isotropic(1, 0.3), dirichlet=held, pressure={plane(2, 6): -1}
    )
    front = dxe.CrackFront(problem, lambda x: (x[2] == 0) & np.isclose(np.hypot(*x[:2]), 1.5))
    found = dxe.converge(front, rtol=1e-3, geometry="smooth", verbose=False)
    assert (abs(found.KI - 1.396844 * np.sqrt(2)) < found.error[:, 0]).all()


@pytest.mark.serial
def test_the_bar_of_t_counts_the_bend_of_a_front():
    """A deep ring crack in a bar, whose K is large beside its T. The reference is computed."""

    def draw(model, occ):
        bar = occ.addCylinder(0, 0, 0, 0, 0, 4, 2, angle=np.pi / 2)
        ligament = occ.intersect(
            [(2, occ.addDisk(0, 0, 0, 0.25, 0.25))], [(3, bar)], -1, True, False
        )
        occ.fragment([(3, bar)], ligament[0])
        occ.synchronize()
        model.mesh.setSizeCallback(
            lambda *at: 0.1 + 0.7 * np.hypot(np.hypot(*at[2:4]) - 0.25, at[4])
        )

    def beyond(x):
        return np.where(np.isclose(x[2], 0), np.hypot(*x[:2]) - 0.25, 1)

    held = {(plane(0, 0), plane(1, 0), lambda x: beyond(x) < 1e-6): "sliding"}
    loads = {"dirichlet": held, "pressure": {plane(2, 4): -1}}
    problem = dxe.Elasticity(meshed(draw, 4, 2, dim=3), dxe.Isotropic(1, 0.3), **loads)
    front = dxe.CrackFront(problem, lambda x: abs(beyond(x)) < 1e-6, stations=7)
    found = dxe.converge(front, rtol=1e-2, verbose=False)
    assert 0.3 < (abs(found.T + 13.158) / found.T_error).max() < 1


@pytest.mark.serial
def test_a_fillet_between_lines_and_a_slight_kink_are_told_apart():
    fillet = np.r_[-2, -1, 1j - 1j * np.exp(1j * np.linspace(0, 0.8, 3))]
    found = pieces(np.r_[fillet, fillet[-1] + np.exp(0.8j) * np.arange(1, 3)], 1, 1e-9, 5)
    assert [len(own.t) for own in found] == [3, 3, 3]
    assert abs(found[1].curve(np.linspace(*found[1].t[[0, -1]])) - 1j) == pytest.approx(1)
    side = pieces(
        np.array([-1.3 - 0.1j, -1, 1, 1.3 - 0.1j]), 1, 1e-9, 5
    )  # on a circle, by symmetry
    assert side[1].curve(np.array([0.5])) == pytest.approx(0)
    kinked = pieces(np.array([0, 1, 2, 3 + 0.1j]), 1, 1e-9, 5)
    assert kinked[1].curve(np.array([0.5])) == pytest.approx(2.5 + 0.05j)
