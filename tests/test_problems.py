"""Describing, solving and checking problems."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import slit_disc
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from exact import (
    COMM,
    Heat,
    Placement,
    Waves,
    assembled,
    close,
    everywhere,
    plane,
    refused,
    square,
    torsion,
    warns,
)

import dolfinx_extract as dxe
from dolfinx_extract import specimens

AT = (0.4, 0.55)


def value(problem, degree=2, **options):
    return dxe.PointValue(problem, AT)(problem.solve(degree, **options)).value


def interpolated(body, function, element=("Lagrange", 2)):
    result = fem.Function(fem.functionspace(body, element))
    result.interpolate(function)
    return result


def test_every_form_of_data_means_the_same():
    body = square(6)
    x, one = ufl.SpatialCoordinate(body), fem.Constant(body, 1.0)
    forms = [
        lambda x: 1 + x[0] * x[1],
        1 + x[0] * x[1],
        lambda x: ufl.exp(ufl.ln(one + x[0] * x[1])),
        lambda x: one + x[0] * x[1],
        lambda x: np.exp(np.log(1 + x[0] * x[1])),
        interpolated(body, lambda x: 1 + x[0] * x[1]),
        1 + interpolated(body, lambda x: x[0] * x[1], ("DG", 2)),
    ]
    found = [
        value(
            dxe.Poisson(
                body, source=f, conductivity=f, dirichlet={plane(0, 0): f}, neumann={plane(1, 1): f}
            )
        )
        for f in forms
    ]
    close(found, [found[0]] * len(forms), 1e-8)
    numbers = [
        value(dxe.Poisson(body, source=f, dirichlet={plane(0, 0): f}))
        for f in (2, np.float32(2), 2 * one, lambda x: 2, [2])
    ]
    close(numbers, [2 + 2 * (0.4 - 0.08)] * 5, 1e-10)


def test_data_may_use_the_facet_normal():
    body = specimens.thick_cylinder(angle=70, size=0.15, order=3)
    x = ufl.SpatialCoordinate(body.mesh)
    u = ufl.sin(x[0]) * ufl.exp(x[1])
    flux = ufl.dot(ufl.grad(u), ufl.FacetNormal(body.mesh))
    problem = dxe.Poisson(body, dirichlet={"start": u}, neumann={("inner", "outer", "end"): flux})
    assert dxe.PointValue(problem, (1.2, 0.8))(problem.solve(4)).value == pytest.approx(
        np.sin(1.2) * np.exp(0.8), abs=1e-8
    )


def test_every_form_of_where_means_the_same():
    body = specimens.cook_membrane(size=12)
    left, top = (body.physical_groups[name].tag for name in ("left", "top"))
    upper = lambda x: np.isclose(x[1], 44 + x[0] / 3)  # noqa: E731
    energies = []
    for given, where in (
        ((body,), ("left", "top")),
        ((body,), (left, plane(0, 0), upper)),
        ((body.mesh,), lambda x: plane(0, 0)(x) | upper(x)),
        ((body.mesh, body.facet_tags), (np.int32(left), top)),
    ):
        problem = dxe.Poisson(
            given[0], facet_tags=given[1] if given[1:] else None, source=1, dirichlet={where: 0}
        )
        energies.append(problem.energy(problem.solve(2)))
    close(energies, [energies[0]] * 4, 1e-12)


def test_changed_constants_and_functions_are_followed():
    body = square(8)
    f, g, k = (fem.Constant(body, 0.0) for _ in range(3))
    k.value, h, state = 1, interpolated(body, lambda x: 0 * x[0]), {"scale": 0.0}
    problem = dxe.Poisson(
        body,
        source=f + h,
        conductivity=k,
        dirichlet={plane(0, 0): g},
        neumann={plane(0, 1): lambda x: state["scale"] + 0 * x[0]},
    )
    extractors = (
        dxe.PointValue(problem, [AT, (1, 0.5), (0, 0.5)]),
        dxe.BoundaryFlux(problem, plane(0, 0)),
    )
    x = np.array([0.4, 1, 0])
    for f.value, g.value, k.value, extra, state["scale"] in (
        (1, 0, 1, 0, 0),
        (3, 2, 1, 0, 0),
        (3, 2, 4, 0, 0),
        (3, 2, 4, 2, 0),
        (3, 2, 4, 2, 5),
    ):
        h.x.array[:] = extra
        uh, load = problem.solve(2), f.value + extra
        close(
            extractors[0](uh).value,
            g.value + (load * (x - x**2 / 2) + state["scale"] * x) / k.value,
            1e-10,
        )
        assert extractors[1](uh).value == pytest.approx(-load - state["scale"], rel=1e-10)
    k.value = -1
    with refused("conductivity must be positive, but is -1"):
        extractors[0](uh)


def test_pure_neumann_solution_has_zero_mean():
    heat = Heat(Waves(2))
    normals = {plane(a, (s + 1) / 2): np.eye(2)[a] * s for a in (0, 1) for s in (-1, 1)}
    problem = heat.problem(square(10), neumann=normals)
    uh = problem.solve(3)
    assert abs(assembled([uh * ufl.dx])[0]) < 1e-12
    close(dxe.PointGradient(problem, [AT])(uh).value, heat.u.at([AT], 1), 1e-7)


def test_unbalanced_loads_are_refused():
    with refused("don't balance: their resultant is 1,"):
        dxe.Poisson(square(4), source=1).solve(1)
    with warns("don't balance"):
        dxe.Poisson(square(4), source=1, neumann={plane(0, 0): -1.001}).solve(1)
    steel = dxe.Isotropic(1, 0.3)
    couple = {plane(1, 1): (1, 0), plane(1, 0): (-1, 0)}
    for options in (
        {"traction": couple},
        {"body_force": (1, 0), "dirichlet": {plane(1, 0): (None, 0)}},
    ):
        with refused("too few supports"):
            dxe.Elasticity(square(4), steel, model="plane_stress", **options).solve(1)


def test_energy():
    problem = slit_disc(layers=14)
    assert 2 * problem.energy(problem.solve(6)) == pytest.approx(4.52707394, abs=2e-7)


def own_solution(body, source=1.0, reaction=0.0, held=everywhere):
    V = fem.functionspace(body, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(body)
    dofs = fem.locate_dofs_topological(V, 1, mesh.locate_entities_boundary(body, 1, held))
    return LinearProblem(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) + fem.Constant(body, reaction) * u * v) * ufl.dx,
        fem.Constant(body, source) * ufl.exp(x[0]) * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, dofs, V)],
        petsc_options_prefix="own_",
        petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-12},
    ).solve()


def test_check_tells_another_problems_solution():
    body = square(12)
    problem = dxe.Poisson(body, source=lambda x: np.exp(x[0]), dirichlet={everywhere: 0})
    assert problem.check(own_solution(body)).residual < 1e-7
    extractor = dxe.PointValue(problem, AT)
    for wrong in own_solution(body, source=1.02), own_solution(body, reaction=1.0):
        for call in problem.check, problem.enrich, lambda uh: dxe.estimate(extractor, uh):
            with refused(r"relative residual 0\.0\d+, largest near"):
                call(wrong)
    with refused(r"largest near \(0\.9.*Dirichlet"):
        problem.check(own_solution(body, held=plane(0, 0)))
    unheld = dxe.Poisson(body, source=lambda x: np.exp(x[0]), dirichlet={plane(0, 0): 0})
    with refused("support may be missing"):
        unheld.check(own_solution(body))


def test_what_is_no_solution_is_refused():
    problem = torsion(4)
    body, extractor = problem.mesh, dxe.PointValue(problem, (0, 0))
    broken = problem.solve(1)
    broken.x.array[: 1 if COMM.rank == 0 else 0] = np.nan
    pair = basix.ufl.mixed_element([broken.ufl_element()] * 2)
    for uh, pattern in (
        (torsion(4).solve(1), "another mesh"),
        (fem.Function(fem.functionspace(body, ("Lagrange", 1, (2,)))), r"shape \(2,\)"),
        (fem.Function(fem.functionspace(body, ("DG", 1))), "continuous"),
        (fem.Function(fem.functionspace(body, pair)).sub(0), "Collapse"),
        (fem.Function(broken.function_space, dtype=np.complex128), "complex128"),
        (broken, "NaN"),
        (broken.x.array, "fem.Function"),
    ):
        with refused(pattern):
            extractor(uh)
    uh = problem.solve(1)
    body.geometry.x[:, 0] *= 2
    with refused("mesh was moved"):
        extractor(uh)


@pytest.mark.ranks
def test_stale_ghosts_are_updated():
    problem = torsion(8)
    uh, extractor = problem.solve(2), dxe.PointGradient(problem, (0.1, 0.2))
    exact = extractor(uh).value
    uh.x.array[uh.function_space.dofmap.index_map.size_local :] = np.nan
    close(extractor(uh).value, exact, 1e-14)


@pytest.mark.ranks
def test_bad_descriptions_are_refused():
    body, other = specimens.cook_membrane(size=12), square(2)
    for options, pattern in (
        ({"dirichlet": {"base": 0}}, "'base'.*names.*'bottom'"),
        ({"neumann": {("left", 99): 0}}, r"99.*tags that exist are \[1, "),
        ({"dirichlet": {plane(0, -1): 0}}, "No facet is marked by a locator"),
        ({"dirichlet": {lambda x: x[0]: 0}}, "one bool"),
        ({"dirichlet": {"left": 0, "outer": 1}}, "conflicting.*'left'.*'outer'"),
        ({"dirichlet": {"left": 0}, "neumann": {"outer": 1}}, "conflicting"),
        ({"dirichlet": ["left"]}, "must be a dict"),
        ({"source": (1, 2)}, "2 component"),
        ({"source": 1j}, "finite real number"),
        ({"source": lambda x: x.nothing}, "fails on a NumPy array"),
        ({"source": ufl.SpatialCoordinate(other)[0]}, "another mesh"),
        ({"conductivity": 0}, "must be positive"),
        ({"conductivity": {7: 1}}, "No cell is marked by 7"),
        ({"conductivity": {lambda x: x[0] < 30: 1}}, "no value to"),
        ({"reaction": -1}, "not be negative"),
        ({"facet_tags": body.cell_tags}, "dimension 1"),
    ):
        with refused(pattern):
            dxe.Poisson(body, **options)
    with refused("NaN or infinite in the cell near"):
        dxe.Poisson(body, source=lambda x: np.sqrt(40 - x[0]), dirichlet={"left": 0}).solve(1)
    with refused("read_mesh"):
        dxe.Poisson("plate.msh")
    with refused("degree"):
        dxe.Poisson(body).solve(0)


def test_unopened_crack_is_refused():
    body = square(4)
    line = mesh.locate_entities(body, 1, lambda x: np.isclose(x[1], 0.5) & (x[0] < 0.6))
    with refused("open_crack"):
        dxe.Poisson(body, facet_tags=mesh.meshtags(body, 1, line, 1), neumann={1: 0})


def test_solver_options():
    problem = torsion(12)
    exact = value(problem)
    assert value(
        problem, petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}
    ) == pytest.approx(exact, rel=1e-9)
    with refused("solver failed.*DIVERGED"):
        problem.solve(2, petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3})
    with refused("solver failed.*residual"):
        problem.solve(2, petsc_options={"ksp_type": "preonly", "pc_type": "jacobi"})
    assert value(problem) == pytest.approx(exact, rel=1e-12)


def test_serendipity_space():
    heat = Heat(Waves(2))
    body = specimens.cook_membrane(size=4, cell_type="quadrilateral")
    Placement(0, 1 / 48).move(body)
    problem = heat.problem(body, ["left", "top", "bottom"], {"right": (1, 0)})
    uh, at = problem.solve(5, family="serendipity"), [(0.4, 0.75)]
    assert uh.ufl_element().basix_element.dim == 23
    close(dxe.PointGradient(problem, at)(uh).value, heat.u.at(at, 1), 1e-8)


def test_bad_materials_are_refused():
    body, steel = square(2), dxe.Isotropic(1, 0.3)
    for make, pattern in (
        (lambda: dxe.Isotropic(1, 0.5), "nu must be.*is 0.5"),
        (lambda: dxe.Isotropic(-2, 0.3), "E must be.*is -2"),
        (
            lambda: dxe.Elasticity(
                body, dxe.Isotropic(1, fem.Constant(body, 0.6)), model="plane_strain"
            ),
            "is 0.6",
        ),
        (lambda: dxe.Elasticity(body, steel), "plane_strain"),
        (
            lambda: dxe.Elasticity(
                mesh.create_unit_cube(COMM, 1, 1, 1), steel, model="plane_stress"
            ),
            "Leave it out",
        ),
        (lambda: dxe.Elasticity(body, np.eye(3), model="plane_stress"), "Anisotropic"),
        (lambda: dxe.Elasticity(body, steel, model="plane_stress", temperature=1), "alpha is 0"),
        (
            lambda: dxe.Elasticity(body, steel, model="plane_stress", traction={everywhere: 1}),
            "needs 2",
        ),
        (lambda: dxe.PointStress(dxe.Poisson(body), AT), "Elasticity problem"),
    ):
        with refused(pattern):
            make()


def test_sliding_on_an_inclined_edge():
    """Lamé's thick cylinder, whose energy Szabó (1984, §3.1) gives."""
    body = specimens.thick_cylinder(size=0.25, order=4)
    supports = {"start": (None, 0), "end": "sliding"}
    problem = dxe.Elasticity(
        body, dxe.Isotropic(1, 0.3), model="plane_strain", dirichlet=supports, pressure={"inner": 1}
    )
    uh = problem.solve(5)
    assert problem.energy(uh) == pytest.approx(0.7487462491, abs=1e-8)
    normal = np.array([-1, 1]) / np.sqrt(2)
    close(dxe.Reaction(problem, "end")(uh).value, normal, 1e-8)
    stress = dxe.PointStress(problem, 1.5 * abs(normal))(uh).value
    assert normal @ stress @ normal == pytest.approx((1 + 4 / 1.5**2) / 3, rel=1e-7)
    with refused("can't slide"):
        dxe.Elasticity(
            body, dxe.Isotropic(1, 0.3), model="plane_strain", dirichlet={"inner": "sliding"}
        )
