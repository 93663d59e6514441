"""`sensitivity`, against central differences of solving again, and against exact derivatives."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData
from exact import COMM, Waves, close, everywhere, plane, refused, square, warns

import dolfinx_extract as dxe
from dolfinx_extract.solvers.ksp import Solver

TIP = (0.375, 0.5)


def slit(n=8):
    """A skewed square, slit from its left side, whose sides are named."""
    body = square(n)
    sides = [plane(0, 0), plane(0, 1), plane(1, 0), plane(1, 1)]
    facets = [mesh.locate_entities_boundary(body, 1, side) for side in sides]
    order = np.argsort(np.concatenate(facets))
    values = np.repeat([LEFT, RIGHT, BOTTOM, TOP], list(map(len, facets))).astype(np.int32)
    tags = mesh.meshtags(body, 1, np.concatenate(facets)[order], values[order])
    data = dxe.open_crack(
        MeshData(body, None, tags, None, None, {}),
        lambda x: np.isclose(x[1], 0.5) & (x[0] < TIP[0] + 1e-9),
    )
    x = data.mesh.geometry.x
    x[:, 0] += 0.13 * (x[:, 1] - 0.5) + 0.05 * (x[:, 0] - TIP[0]) * x[:, 1]
    return data


LEFT, RIGHT, BOTTOM, TOP = 11, 12, 13, 14


def function(body, element, values):
    made = fem.Function(fem.functionspace(body.mesh, element))
    made.interpolate(values)
    made.x.scatter_forward()
    return made


def patch(x):
    """A region that the supports reach, away from the tip and the point."""
    return 1.0 * ((x[0] > 0.55) & (x[0] < 0.8) & (x[1] > 0.55) & (x[1] < 0.8))


def outward(x):
    """A motion of the right side and the top, which leaves the slit as it is."""
    right, top = np.maximum(x[0] - 0.6, 0) ** 2, np.maximum(x[1] - 0.7, 0) ** 2
    return np.array([right * (1 + x[1]), top * np.cos(x[0]) + 0.3 * right])


class Study:
    """A Poisson and an elastic problem, with every kind of parameter in them."""

    def __init__(self):
        self.body = body = slit()
        x = ufl.SpatialCoordinate(body.mesh)
        self.load, self.held, self.k, self.nu = (
            fem.Constant(body.mesh, v) for v in (1.3, 0.2, 1.7, 0.3)
        )
        self.E = function(body, ("DG", 0), lambda x: 2.0 + 0 * x[0])
        self.source = function(body, ("Lagrange", 1), Waves(2, seed=5))
        self.wavy = ufl.sin(self.load * x[0] + x[1])

    def poisson(self):
        return dxe.Poisson(
            self.body,
            source=self.wavy + self.source,
            conductivity=self.k * self.E,
            dirichlet={("crack_upper", BOTTOM): self.held * self.wavy},
            neumann={RIGHT: Waves(2, seed=2), "crack_lower": self.load},
        )

    def elasticity(self):
        return dxe.Elasticity(
            self.body,
            dxe.Isotropic(self.k * self.E, self.nu, 0.1),
            model="plane_strain",
            dirichlet={BOTTOM: (self.held * self.wavy, 0), TOP: (0.1, 0.9)},
            traction={RIGHT: (0.3, self.load)},
            pressure={"crack": self.load},
            body_force=(self.source, self.wavy),
            temperature=Waves(2, seed=3),
        )

    def extractor(self, name):
        return {
            "gradient": lambda: dxe.PointGradient(self.poisson(), (0.52, 0.27)),
            "wall": lambda: dxe.PointGradient(self.poisson(), (0.5, 0.03)),
            "k_1": lambda: dxe.CornerCoefficients(self.poisson(), TIP, terms=1),
            "flux": lambda: dxe.BoundaryFlux(self.poisson(), BOTTOM),
            "stress": lambda: dxe.PointStress(self.elasticity(), (0.52, 0.27)),
            "K": lambda: dxe.StressIntensity(self.elasticity(), TIP),
            "J": lambda: dxe.JIntegral(self.elasticity(), TIP),
            "reaction": lambda: dxe.Reaction(self.elasticity(), BOTTOM),
        }[name]()

    def central(self, name, values, rate, step=1e-4):
        """By describing and solving the problem anew."""
        found, kept = [], values.copy()
        for h in step, -step:
            values[...] = kept + h * rate
            extractor = self.extractor(name)
            found.append(np.array(extractor(extractor.problem.solve(2)).value))
        values[...] = kept
        return (found[0] - found[1]) / (2 * step)


POISSON, ELASTIC = ["gradient", "wall", "k_1", "flux"], ["stress", "K", "J", "reaction"]


@pytest.mark.serial
@pytest.mark.parametrize("name", POISSON + ELASTIC)
def test_against_central_differences(name):
    study = Study()
    extractor, body = study.extractor(name), study.body.mesh
    uh, bump = extractor.problem.solve(2), function(study.body, ("DG", 0), patch)
    before = extractor(uh).value
    changes = [(own, None, own.value, 1) for own in (study.load, study.held, study.k)]
    changes += [(study.nu, None, study.nu.value, 1)] * (name in ELASTIC)
    changes += [(study.E, bump, study.E.x.array, bump.x.array)]
    changes += [(body, outward, body.geometry.x[:, :2], outward(body.geometry.x.T).T)]
    found = [dxe.sensitivity(extractor, uh, to, direction) for to, direction, *_ in changes]
    assert np.array_equal(extractor(uh).value, before)
    for own, (*_, values, rate) in zip(found, changes, strict=True):
        assert np.shape(own) == np.shape(before)
        close(own, study.central(name, values, rate), 1e-6)


def dotted(gradients, direction):
    owned = (
        direction.function_space.dofmap.index_map.size_local * direction.function_space.dofmap.bs
    )
    each = gradients if isinstance(gradients, list) else [gradients]
    return np.array([COMM.allreduce(g.x.array[:owned] @ direction.x.array[:owned]) for g in each])


@pytest.mark.parametrize("name", ["gradient", "k_1", "flux", "stress", "K", "reaction"])
def test_whole_gradients(name):
    study = Study()
    extractor = study.extractor(name)
    uh = extractor.problem.solve(2)
    for to, element, values in (
        (study.source, ("Lagrange", 1), Waves(2, seed=7, speed=3)),
        (study.E, ("DG", 0), lambda x: 0.7 + patch(x)),
    ):
        direction = function(study.body, element, values)
        found = dotted(dxe.sensitivity(extractor, uh, to), direction)
        close(found, study.central(name, to.x.array, direction.x.array).ravel(), 1e-6)


@pytest.mark.parametrize("name", ["wall", "J"])
def test_gradient_in_a_load_where_the_material_has_none(name):
    study = Study()
    extractor = study.extractor(name)
    uh = extractor.problem.solve(2)
    direction = function(study.body, ("Lagrange", 1), Waves(2, seed=7, speed=3))
    found = dotted(dxe.sensitivity(extractor, uh, study.source), direction)
    close(found, study.central(name, study.source.x.array, direction.x.array).ravel(), 1e-6)
    with pytest.raises(dxe.ExtractionError, match="direction"):
        dxe.sensitivity(extractor, uh, study.E)


@pytest.mark.serial
@pytest.mark.parametrize("slope", [0, 0.8])
def test_gradient_in_a_smooth_conductivity_converges_through_the_point(slope):
    """−((1 + px + εx²) u′)′ = 0 with a unit flux: du/dx = 1/k, whose derivative is −x²/k²."""
    errors, at = [], 0.43
    for n in 8, 16:
        body = square(n)
        k = fem.Function(fem.functionspace(body, ("Lagrange", 2)))
        direction = k.copy()
        k.interpolate(lambda x: 1 + slope * x[0])
        direction.interpolate(lambda x: x[0] ** 2)
        problem = dxe.Poisson(
            body, conductivity=k, dirichlet={plane(0, 0): 0}, neumann={plane(0, 1): 1}
        )
        extractor, uh = dxe.PointGradient(problem, (at, 0.52)), problem.solve(3)
        exact = [-(at**2) / (1 + slope * at) ** 2, 0]
        errors.append(abs(dotted(dxe.sensitivity(extractor, uh, k), direction) - exact).max())
    close(dxe.sensitivity(extractor, uh, k, lambda x: x[0] ** 2), exact, 1e-6)
    assert errors[1] < 2e-6 and errors[1] < max(errors[0] / 7, 1e-8)


def test_scaling_the_body_gives_half_of_k_and_bending_the_crack_is_warned_of():
    body = dxe.grade(plate := dxe.specimens.slant_edge_crack(size=0.6), plate.tips, layers=5)
    loads = {"top": (0, 1), "bottom": (0, -1)}
    problem = dxe.Elasticity(body, dxe.Isotropic(1, 0.3), model="plane_strain", traction=loads)
    extractor, uh = dxe.StressIntensity(problem, plate.tips[0]), problem.solve(3)
    scaled = dxe.sensitivity(extractor, uh, body, lambda x: x[:2] - [[0.3], [0.2]])
    close(scaled, extractor(uh).value / 2, 1e-7)
    with pytest.warns(dxe.AccuracyWarning) as caught:
        dxe.sensitivity(extractor, uh, body, lambda x: (0 * x[0], x[0] ** 2))
    assert any("bends" in str(own.message) for own in caught)


def test_constants_of_any_size_and_shape(monkeypatch):
    """A load that is now zero among loads of 10⁸, and a ν close to ½."""
    body = square(6)
    pull, nu = fem.Constant(body, (0.0, 0.0)), fem.Constant(body, 0.499)

    def reaction(traction):
        steel = dxe.Isotropic(2e11, nu)
        loads = {"dirichlet": {plane(0, 0): (0, 0)}, "traction": {plane(0, 1): traction}}
        problem = dxe.Elasticity(body, steel, model="plane_strain", body_force=(1e8, 3e8), **loads)
        return dxe.Reaction(problem, plane(0, 0))

    extractor, solves = reaction(pull), []
    uh = extractor.problem.solve(2)
    assert abs(dxe.sensitivity(extractor, uh, nu)).max() < 1e-5 * 3e8 / (0.5 - nu.value)
    nu.value = 0.3
    uh, solve = extractor.problem.solve(2), Solver.solve
    close(dxe.sensitivity(extractor, uh, pull), -np.eye(2), 1e-7)
    monkeypatch.setattr(Solver, "solve", lambda *given: (solves.append(1), solve(*given)))
    close(dxe.sensitivity(extractor, uh, pull, (2, -1)), [-2, 1], 1e-7)
    assert len(solves) == 3  # the check, and the tangent at each of two steps


def test_a_floating_body_and_a_constant_in_a_numpy_function():
    body = square(8)
    shift = fem.Constant(body, 0.4)
    problem = dxe.Poisson(body, source=lambda x: np.cos(2 * np.pi * x[0] + shift.value))
    extractor, uh = dxe.PointValue(problem, (0.3, 0.4)), problem.solve(3)
    found, values = dxe.sensitivity(extractor, uh, shift), []
    for shift.value in 0.4001, 0.3999:
        values.append(extractor(problem.solve(3)).value)
    assert found == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-6)


def test_a_material_that_comes_to_vary_at_the_tip():
    study = Study()
    extractor, rate = study.extractor("k_1"), function(study.body, ("DG", 0), lambda x: x[0])
    found = dxe.sensitivity(extractor, extractor.problem.solve(2), study.E, rate)
    assert found == pytest.approx(study.central("k_1", study.E.x.array, rate.x.array), rel=1e-5)


@pytest.mark.ranks
def test_refusals():
    study = Study()
    extractor, body = study.extractor("k_1"), study.body.mesh
    uh = extractor.problem.solve(2)
    kept = study.E.x.array.copy()
    for arguments, message in (
        ((uh, 1.7), "Constant in place of the number"),
        ((uh, fem.Constant(body, 1.0)), "doesn't depend"),
        ((uh, study.E.copy()), "not among"),
        ((uh, square(2), outward), "another mesh"),
        ((uh, body), "needs a `direction`"),
        ((uh, study.k, (1, 2)), "shape"),
        ((extractor.problem.enrich(uh), study.k), "enriched"),
        ((fem.Function(uh.function_space), study.k), "doesn't solve"),
    ):
        with pytest.raises(dxe.ExtractionError, match=message):
            dxe.sensitivity(extractor, *arguments)
    assert np.array_equal(study.E.x.array, kept)
    inert = dxe.Poisson(study.body, reaction=(c := fem.Constant(body, 0.0)), dirichlet={BOTTOM: 1})
    with pytest.raises(dxe.ExtractionError, match="small step"):
        dxe.sensitivity(dxe.PointValue(inert, (0.7, 0.5)), inert.solve(2), c)
    held = dxe.Poisson(body, dirichlet={everywhere: study.source})
    with pytest.raises(dxe.ExtractionError, match="Dirichlet data"):
        dxe.sensitivity(dxe.PointValue(held, (0.7, 0.5)), held.solve(2), study.source)


def test_a_constant_that_is_zero_but_for_round_off():
    c = fem.Constant(body := square(4), 1e-16)
    problem = dxe.Poisson(body, source=1 + c, dirichlet={plane(0, 0): 0})
    close(dxe.sensitivity(dxe.PointValue(problem, (0.5, 0.5)), problem.solve(2), c), 0.375, 1e-7)


def test_a_whole_gradient_with_a_use_that_ufl_cant_see_is_refused():
    W = fem.Function(fem.functionspace(body := square(4), ("P", 1, (2,))))
    W.x.array[:] = 1
    for source in W.sub(1), lambda x: 0 * x[0] + W.x.array[0]:
        held, flux = {plane(0, 0): 0}, {plane(0, 1): W[0]}
        problem = dxe.Poisson(body, source=source, dirichlet=held, neumann=flux)
        value, uh = dxe.PointValue(problem, (0.5, 0.5)), problem.solve(2)
        close(dxe.sensitivity(value, uh, W, (1, 1)), 0.875, 1e-7)
        with refused("give a `direction`"):
            dxe.sensitivity(value, uh, W)


def test_a_whole_gradient_holds_for_a_load_that_comes_to_jump():
    """An initial σxx beyond x = ¾ only moves the free end of this bar, and leaves no stress."""
    body = square(12)
    s = fem.Function(fem.functionspace(body, ("DG", 0)))
    given = {"model": "plane_stress", "dirichlet": {plane(0, 0): (0, 0)}}
    problem = dxe.Elasticity(body, dxe.Isotropic(1, 0), initial_stress=[[s, 0], [0, 0]], **given)
    gradient = dxe.sensitivity(dxe.PointStress(problem, (0.62, 0.03)), problem.solve(2), s)[0]
    s.interpolate(lambda x: 1.0 * (x[0] > 0.75))
    assert abs(dotted(gradient, s)) < 1e-9
    cracked = slit()
    T = fem.Function(fem.functionspace(cracked.mesh, ("DG", 0)))
    warm = dxe.Elasticity(cracked, dxe.Isotropic(1, 0.3, 1), model="plane_strain", temperature=T)
    with refused("may not jump"):
        dxe.sensitivity(dxe.JIntegral(warm, TIP), warm.solve(1), T)


def test_a_jump_that_would_pass_through_the_cells_is_warned_of():
    c = fem.Constant(body := square(12), 0.7)
    step = ufl.conditional(ufl.SpatialCoordinate(body)[0] > c, 1.0, 0.0)
    problem = dxe.Poisson(body, source=step, dirichlet={plane(0, 0): 0})
    value, uh = dxe.PointValue(problem, (0.3, 0.45)), problem.solve(2)
    with warns("has a jump"):
        dxe.sensitivity(value, uh, c)
    c.value = 0.75
    with warns("where the mesh moves"):
        dxe.sensitivity(value, problem.solve(2), body, lambda x: (x[0] * (1 - x[0]), 0 * x[0]))


@pytest.mark.serial
@pytest.mark.parametrize("size", [1, 1000])
def test_a_jump_that_a_constant_moves_is_told_from_one_that_it_scales(size):
    """With u(0) = 0 and a source f(x), u beyond the source is ∫ x f dx."""
    a = fem.Constant(body := square(12), 0.0)
    body.geometry.x[:] *= size

    def derivative(source):
        problem = dxe.Poisson(
            body,
            source=lambda x: source(x[0] / size, 0.7 + a.value / size),
            dirichlet={plane(0, 0): 0},
        )
        at = 0.99 * size, 0.5 * size
        return dxe.sensitivity(dxe.PointValue(problem, at), problem.solve(3), a) / size

    for moving in (
        lambda x, c: (x < c) / c,
        lambda x, c: (x < c + 0.05) / c,
        lambda x, c: c + np.tanh(1e3 * (x - c)),
    ):
        with warns("has a jump"):
            derivative(moving)
    with refused("has a jump"):
        derivative(lambda x, c: 1.0 * (x < c))
    close(derivative(lambda x, c: (x < 0.5) * c**2), 1.4 / 8, 1e-7)
    close(derivative(lambda x, c: np.exp(-(((x - c + 0.2) / 0.1) ** 2))), 0.1 * np.pi**0.5, 1e-5)


def test_a_whole_gradient_of_a_flux_beside_another_support_with_data():
    """u = x + y whatever the uniform k, so the flux through x = 0 is −k."""
    k = fem.Function(fem.functionspace(body := square(8), ("DG", 0)))
    k.x.array[:] = 1
    problem = dxe.Poisson(body, conductivity=k, dirichlet={everywhere: lambda x: x[0] + x[1]})
    gradient = dxe.sensitivity(dxe.BoundaryFlux(problem, plane(0, 0)), problem.solve(2), k)
    close(dotted(gradient, k), -1, 1e-7)


@pytest.mark.serial
def test_a_small_feature_of_large_data():
    a = fem.Constant(body := square(12), 0.3)
    x, wall = ufl.SpatialCoordinate(body)[0], plane(0, 0)
    peak = dxe.Poisson(body, source=1e5 + ufl.exp(-(((x - a) / 0.1) ** 2)), dirichlet={wall: 0})
    level = dxe.Poisson(body, dirichlet={wall: 293.15 + 0.01 * ufl.sin(a)})
    fading = dxe.Poisson(body, source=1 - ufl.exp(-40 * a), dirichlet={wall: 0})
    for problem, true in (
        (peak, 0.1 * np.pi**0.5),
        (level, 0.01 * np.cos(0.3)),
        (fading, 19.2 * np.exp(-12)),
    ):
        close(dxe.sensitivity(dxe.PointValue(problem, (0.8, 0.5)), problem.solve(3), a), true, 1e-4)


def test_a_constant_whose_components_have_other_units():
    w = fem.Constant(body := square(12), (1e10, 0.3))
    source = w[0] * ufl.exp(-(((ufl.SpatialCoordinate(body)[0] - w[1]) / 0.1) ** 2))
    problem = dxe.Poisson(body, source=source, dirichlet={plane(0, 0): 0})
    value, uh, area = dxe.PointValue(problem, (0.8, 0.5)), problem.solve(3), 0.1 * np.pi**0.5
    close(dxe.sensitivity(value, uh, w) / [0.3, 1e10], [area, area], 1e-4)
    close(dxe.sensitivity(value, uh, w, (1, 1)), 1e10 * area, 1e-4)


@pytest.mark.serial
def test_a_temperatures_conductivity_that_comes_to_vary_at_its_corners():
    body = slit()
    k = function(body, ("Lagrange", 1), lambda x: 2 + 0 * x[0])
    direction = function(body, ("Lagrange", 1), lambda x: 1 + np.sin(2 * x[0] + x[1]))

    def reaction():
        heat = dxe.Poisson(body, conductivity=k, source=Waves(2), dirichlet={BOTTOM: 0, TOP: 1})
        held, steel = {(BOTTOM, TOP): (0, 0)}, dxe.Isotropic(100, 0.3, 0.01)
        plate = dxe.Elasticity(body, steel, model="plane_stress", dirichlet=held, temperature=heat)
        return dxe.Reaction(plate, TOP), plate.solve(2)

    found, values = dxe.sensitivity(*reaction(), k, direction), []
    for step in 1e-3, -1e-3:
        k.x.array[:] = 2 + step * direction.x.array
        extractor, uh = reaction()
        values.append(extractor(uh).value)
    close(found, np.subtract(*values) / 2e-3, 1e-5)


def test_jumps_are_noticed_in_a_temperatures_problem_and_in_a_whole_gradient():
    a = fem.Constant(body := square(8), 0.3)
    wall, w = plane(0, 0), fem.Function(fem.functionspace(body, ("Lagrange", 1)))
    heat = dxe.Poisson(body, source=lambda x: (x[0] < a.value) / a.value, dirichlet={wall: 0})
    bar = dxe.Elasticity(body, dxe.Isotropic(1, 0, 1), model="plane_stress", temperature=heat)
    with warns("has a jump"):
        dxe.sensitivity(dxe.PointValue(bar, (0.6, 0.5)), bar.solve(2), a)
    w.interpolate(lambda x: x[0] - 0.3)
    front = dxe.Poisson(body, source=ufl.tanh(w / 0.002), dirichlet={wall: 0})
    with warns("too steep"):
        dxe.sensitivity(dxe.PointValue(front, (0.6, 0.5)), front.solve(2), w)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_fronts_default_stations_move_with_it():
    """Scaling a body under a fixed traction scales K by the root, on any mesh."""
    body = dxe.specimens.through_crack("edge", part="quarter", size=0.7, front_size=0.25, order=1)
    held = {("symmetry_y", "symmetry_z"): "sliding", "right": (0, 0, 0)}
    problem = dxe.Elasticity(
        body, dxe.Isotropic(2, 0.3), dirichlet=held, traction={"top": (0, 1, 0)}
    )
    front, uh = dxe.CrackFront(problem, "front"), problem.solve(2)
    close(dxe.sensitivity(front, uh, body, lambda x: x), front(uh).value / 2, 1e-6)


def test_a_whole_gradient_notices_a_numpy_function_of_differences():
    w = fem.Function(fem.functionspace(body := square(4), ("P", 1)))
    flux = {plane(0, 1): lambda x: np.ptp(w.x.array) + 0 * x[0]}
    problem = dxe.Poisson(body, source=w + 1, dirichlet={plane(0, 0): 0}, neumann=flux)
    with refused("a NumPy function"):
        dxe.sensitivity(dxe.PointValue(problem, (0.5, 0.5)), problem.solve(2), w)


def test_round_off_in_a_slender_beam_is_overcome():
    """The deflection goes like 1/E."""
    beam = mesh.create_rectangle(COMM, [[0, 0], [1, 0.01]], [400, 4])
    E = fem.Constant(beam, 2e11)
    loads = {"dirichlet": {plane(0, 0): (0, 0)}, "traction": {plane(0, 1): (0, -1e4)}}
    problem = dxe.Elasticity(beam, dxe.Isotropic(E, 0.3), model="plane_stress", **loads)
    tip, uh = dxe.PointValue(problem, (0.8, 0.005)), problem.solve(2)
    close(dxe.sensitivity(tip, uh, E), -tip(uh).value / 2e11, 1e-4)


def test_data_that_is_zero_beside_a_uniform_solution_or_but_for_round_off():
    c = fem.Constant(body := square(6), 0.0)
    warm = dxe.Poisson(body, source=c, conductivity=45, dirichlet={plane(0, 0): 300})
    close(dxe.sensitivity(dxe.BoundaryFlux(warm, plane(0, 0)), warm.solve(2), c), -1, 1e-6)
    c.value = np.pi / 2
    cold = dxe.Poisson(body, source=1e6 * ufl.cos(c), dirichlet={plane(0, 0): 0})
    close(dxe.sensitivity(dxe.BoundaryFlux(cold, plane(0, 0)), cold.solve(2), c), 1e6, 1e-6)


def test_a_penalty_that_leaves_few_digits_is_warned_of():
    h = fem.Constant(body := square(8), 3e11)
    problem = dxe.Poisson(body, dirichlet={plane(0, 0): 293}, robin={plane(0, 1): (h, 350)})
    with warns("uncertain by"):
        dxe.sensitivity(dxe.BoundaryFlux(problem, plane(0, 1)), problem.solve(2), h)


@pytest.mark.parametrize("rest", [0, 1])
def test_a_kink_in_the_parameter_is_warned_of(rest):
    t = fem.Constant(body := square(4), 0.0)
    problem = dxe.Poisson(body, source=rest + ufl.max_value(t, 0), dirichlet={plane(0, 0): 0})
    with warns("no derivative"):
        dxe.sensitivity(dxe.PointValue(problem, (0.5, 0.5)), problem.solve(2), t)


def test_poissons_ratio_near_one_half():
    """In plane strain, a bar under a unit tension stretches by (1 − ν²)/E."""
    nu = fem.Constant(body := square(4), 0.4999)
    held, pull = {(plane(0, 0), plane(1, 0)): "sliding"}, {plane(0, 1): (1, 0)}
    bar = dxe.Elasticity(
        body, dxe.Isotropic(1, nu), model="plane_strain", dirichlet=held, traction=pull
    )
    found = dxe.sensitivity(dxe.PointGradient(bar, (0.5, 0.5)), bar.solve(3), nu)
    close(found[0, 0], -2 * 0.4999, 1e-4)
