"""K, T, J and Williams' coefficients in plane elasticity."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from cases import (
    CRACKS,
    FIRST,
    RIM,
    SECOND,
    STEEL,
    TENSION,
    fan,
    plane_strain,
    prepared,
    slant_crack,
)
from dolfinx import fem
from exact import Placement, Solid, Waves, Williams, close, plane, refused, square, warns
from handbooks import HANDBOOKS

import dolfinx_extract as dxe
from dolfinx_extract import specimens

TIP = (0.7071, 0.7071)


@pytest.mark.parametrize("case", CRACKS)
def test_reference_cases(case):
    make, tip, exact = CRACKS[case]
    problem = make(layers=7)
    uh = problem.solve(5)
    found = dxe.StressIntensity(problem, tip)(uh)
    close(found.value, exact, 1e-5)
    close(dxe.StressIntensity(problem, tip, "energy_release")(uh).value, exact, 1e-5)
    assert dxe.JIntegral(problem, tip)(uh).value == pytest.approx(found.G, rel=1e-5)
    for name, t, tolerance in (
        ("F", 0, 1e-6),
        ("I", -1.38514, 1e-4),
        ("J", 0.491, 1e-3),
        ("K", 2.725, 1e-3),
    ):
        assert case != name or pytest.approx(t, abs=tolerance) == found.T


def test_classical_methods_are_close_but_poorer():
    problem = slant_crack(layers=5)
    uh, exact = problem.solve(4), np.array(CRACKS["J"][2])
    best = dxe.StressIntensity(problem, TIP)(uh)
    for method in "contour", "extrapolation":
        found = dxe.StressIntensity(problem, TIP, method)(uh)
        assert abs(best.value - exact).max() < abs(found.value - exact).max() < 0.01 * exact[0]
        with refused("gives no T"):
            _ = found.T
        with refused("no error bar"):
            dxe.estimate(dxe.StressIntensity(problem, TIP, method), uh)
    assert dxe.JIntegral(problem, TIP, "contour")(uh).value == pytest.approx(best.G, rel=3e-3)
    assert best.kink_angle == pytest.approx(
        2 * np.arctan((exact[0] - np.hypot(exact[0], 8**0.5 * exact[1])) / (4 * exact[1])), abs=1e-3
    )


def imposed(field, degrees, to, smooth=None, layers=9):
    """A wedge with the field imposed on its rim; `to` puts the bisector's frame in place."""
    body = fan(degrees, lambda x: to(Placement(-degrees / 2)(x)), layers, n=2)

    def u(x):
        return to.turn @ field(to.back(x)) + (smooth.u(x) if smooth else 0)

    if not smooth:
        return plane_strain(body, dirichlet={RIM: u})
    normal = np.radians(degrees / 2 + 90)
    faces = {
        tag: to.turn @ (np.cos(normal), sign * np.sin(normal))
        for tag, sign in ((FIRST, -1), (SECOND, 1))
    }
    return smooth.problem(body, {RIM: u}, faces)


COEFFICIENTS = np.array(
    [(0.9, -0.4), (0.3, 0.7), (-0.6, 0.5), (0.2, -0.3), (0.4, 0.1), (-0.2, 0.25)]
)


def test_six_williams_terms():
    to = Placement(37, 1, (2.5, -1.2))
    problem = imposed(
        Williams([((n + 1) / 2, a - 1j * b) for n, (a, b) in enumerate(COEFFICIENTS)]), 360, to
    )
    uh = problem.solve(8)
    for method in "influence", "energy_release":
        found = dxe.CornerCoefficients(problem, to((0, 0)), 6, method)(uh)
        close(found.value, COEFFICIENTS, 1e-6)
    close(found.exponents, np.arange(1, 7) / 2, 1e-14)
    found = dxe.StressIntensity(problem, to((0, 0)))(uh)
    close(
        [*found.value, found.T],
        [*np.sqrt(2 * np.pi) * COEFFICIENTS[0], 4 * COEFFICIENTS[1, 0]],
        1e-6,
    )


def test_notch_terms_with_a_complex_pair():
    """At 270° the third and fourth terms are the parts of one with a complex exponent."""
    half, to, lam = 0.75 * np.pi, Placement(-112, 1, (0.5, 3)), 1.4 + 0.6j
    for _ in range(30):
        lam -= (np.sin(2 * lam * half) + lam * np.sin(2 * half)) / (
            2 * half * np.cos(2 * lam * half) + np.sin(2 * half)
        )
    exponents, k = [0.544483736782, 0.908529189846, lam, lam.conjugate()], [0.8, -0.5, 0.6, 0.35]
    field, terms = Williams([]), []
    for z, amount, mode in (
        (exponents[0], k[0], 1),
        (exponents[1], k[1], -1j),
        (lam, (k[2] - 1j * k[3]) / 2, 1),
    ):
        b = -mode * (np.cos(2 * z * half) * np.real(mode**2) + z * np.cos(2 * half))
        ahead = z * ((z + 1) * mode + b) if mode == 1 else -1j * z * ((z - 1) * mode + b)
        terms.append((z, mode * amount / ahead, b * amount / ahead))
    field.terms = [*terms, np.conj(terms[-1])]
    problem = imposed(field, 270, to)
    uh = problem.solve(7)
    found = dxe.CornerCoefficients(problem, to((0, 0)), terms=4)(uh)
    close(found.exponents, exponents, 1e-10)
    close(found.value, k, 1e-6)
    notch = dxe.StressIntensity(problem, to((0, 0)))(uh)
    close(notch.value, np.sqrt(2 * np.pi) * np.array(k[:2]), 1e-6)
    close(notch.exponents, exponents[:2], 1e-10)
    for call in lambda: notch.T, lambda: notch.G, lambda: dxe.JIntegral(problem, to((0, 0))):
        with refused("notch of 270"):
            call()


@pytest.mark.parametrize(
    "edges",
    [
        ((0, 0), None),
        ((0, 0), (0, 0)),
        ("sliding", (0, 0)),
        ("sliding", "sliding"),
        (None, "sliding"),
    ],
)
def test_held_edges_against_the_solution_near_the_corner(edges):
    """u at a small distance from the corner is the sum of the terms found."""
    to = Placement(25, 1, (0.2, 0.1))
    supports = {
        tag: how for tag, how in zip((FIRST, SECOND), edges, strict=True) if how is not None
    }
    problem = plane_strain(fan(130, to, 6, n=2), dirichlet=supports | {RIM: lambda x: bump(to, x)})
    uh = problem.solve(8)
    extractor = dxe.CornerCoefficients(problem, to((0, 0)), terms=8)
    offset = 0.02 * to.turn @ (np.cos(1.3), np.sin(1.3))
    tip, modes = extractor._quantity.tip, [pair.field for pair in extractor._quantity.pairs]
    slopes = tip.wedge.fields(modes, tip.start)(offset[:, None, None], np.array([[1.3]]))[1]
    expected = np.tensordot(extractor(uh).value, tip.law.flux_at(slopes)[..., 0, 0], 1)
    close(dxe.PointStress(problem, to((0, 0)) + offset)(uh).value, expected, 1e-4)


def bump(to, x):
    """A displacement of the rim that fades out toward the wedge's edges."""
    theta = np.arctan2(*to.back(x)[::-1]) % (2 * np.pi)
    return Waves(2, 2)(x) * np.sin(18 / 13 * theta) ** 2


@pytest.mark.parametrize("model", ["plane_strain", "plane_stress"])
def test_body_force_temperature_and_face_loads(model):
    """A Williams field plus a smooth one, which brings every kind of load."""
    smooth = Solid(Waves(2, 2, speed=0.7), model, Waves(2, seed=3))
    to = Placement(37, 1, (0.3, 0.1))
    field = Williams([(0.5, 0.6 - 0.25j), (1, 0.2), (1.5, 0.3j)])
    field.mu, field.kappa = smooth.mu, (smooth.lam + 3 * smooth.mu) / (smooth.lam + smooth.mu)
    problem, tip = imposed(field, 360, to, smooth), to((0, 0))
    uh, exact = problem.solve(6), np.sqrt(2 * np.pi) * np.array([0.6, 0.25])
    t = 0.8 + to.turn[:, 0] @ smooth.stress(tip[:, None])[..., 0] @ to.turn[:, 0]
    for radius in None, 0.3, 0.02:
        for method in "influence", "energy_release":
            found = dxe.StressIntensity(problem, tip, method, radius=radius)(uh)
            close([*found.value, found.T], [*exact, t], 1e-5)
        assert dxe.JIntegral(problem, tip, radius=radius)(uh).value == pytest.approx(
            found.G, rel=1e-5
        )
    assert 4 * dxe.CornerCoefficients(problem, tip, 2)(uh).value[1, 0] == pytest.approx(t, abs=1e-5)


def test_face_pressure_is_remote_tension_less_a_uniform_stress():
    body = prepared(specimens.centre_crack(size=0.35), 7)
    problem = plane_strain(body, pressure={"crack": 1})
    found = dxe.StressIntensity(problem, (-0.5, 0))(problem.solve(5))
    close([*found.value, found.T], [*CRACKS["I"][2], -1.38514], 1e-5)


def test_load_that_leaves_t_undefined_still_gives_k():
    body = prepared(specimens.single_edge_crack(size=0.6), 5)
    problem = plane_strain(body, dirichlet={"right": (0, 0)}, traction={"crack": (1, 0), **TENSION})
    uh = problem.solve(5)
    found = [dxe.StressIntensity(problem, (1, 0), radius=radius)(uh) for radius in (0.9, 0.2)]
    close(found[0].value, found[1].value, 1e-4)
    with refused("T is not defined"):
        _ = found[0].T
    assert "T" not in found[0].to_dict()


@pytest.mark.parametrize(
    "to", [Placement(), Placement(90), Placement(0, mirror=True), Placement(37)]
)
def test_half_model_gives_the_whole_bodys_values(to):
    body = to.move(prepared(specimens.centre_crack(size=0.35, part="quarter"), 7))
    supports = (
        dict.fromkeys(("symmetry_x", "symmetry_y"), "sliding")
        if to.degrees
        else {"symmetry_x": (0, None), "symmetry_y": (None, 0)}
    )
    problem = plane_strain(body, dirichlet=supports, pressure={"top": -1})
    uh, tip = problem.solve(5), to((0.5, 0))
    found = dxe.StressIntensity(problem, tip)(uh)
    close([found.KI, found.T], [CRACKS["I"][2][0], -1.38514], 1e-5)
    assert found.KII == 0
    assert dxe.JIntegral(problem, tip)(uh).value == pytest.approx(0.91 * found.KI**2, rel=1e-5)
    close(
        dxe.CornerCoefficients(problem, tip, 2)(uh).value,
        [(found.KI / np.sqrt(2 * np.pi), 0), (found.T / 4, 0)],
        1e-7,
    )
    assert (
        pytest.approx(found.KI, rel=2e-2)
        == dxe.StressIntensity(problem, tip, "extrapolation")(uh).KI
    )


@pytest.mark.parametrize(
    ("to", "stress"),
    [
        (Placement(37), 1),
        (Placement(200, mirror=True), 1),
        (Placement(0, 1e-6), 1e6),
        (Placement(71, 1e6), 1e-3),
        (Placement(0, 1, (300, -500)), 1),
    ],
)
def test_placement_and_units(to, stress):
    def intensities(to, stress):
        body = dxe.grade(
            to.move(specimens.slant_edge_crack(size=0.8)), to([0.5**0.5] * 2), layers=2
        )
        problem = plane_strain(
            body, dxe.Isotropic(210e3 * stress, 0.3), pressure={("top", "bottom"): -stress}
        )
        found = dxe.StressIntensity(problem, to(TIP))(problem.solve(3))
        return np.array(
            [found.KI, -found.KII if to.mirror else found.KII, found.T * to.scale**0.5]
        ) / (stress * to.scale**0.5)

    close(intensities(to, stress), intensities(Placement(), 1), 1e-9)


def test_plane_stress_gives_the_same_k_under_tractions():
    problem = dxe.Elasticity(
        prepared(specimens.slant_edge_crack(size=0.6), 7),
        STEEL,
        model="plane_stress",
        traction=TENSION,
    )
    found = dxe.StressIntensity(problem, TIP)(problem.solve(5))
    close(found.value, CRACKS["J"][2], 1e-5)
    assert pytest.approx(found.KI**2 + found.KII**2) == found.G


def test_closing_load_warns():
    body = prepared(specimens.centre_crack(size=0.5), 4)
    load = fem.Constant(body.mesh, 1.0)
    problem = plane_strain(body, pressure={("top", "bottom"): load})
    with warns("faces overlap"):
        assert (
            pytest.approx(-1.6716, abs=2e-3)
            == dxe.StressIntensity(problem, (0.5, 0))(problem.solve(3)).KI
        )
    along = plane_strain(body, pressure={("left", "right"): 1})
    found = dxe.StressIntensity(along, (0.5, 0))(along.solve(3))
    close([*found.value, found.T], [0, 0, -1], 1e-9)


@pytest.mark.parametrize("name", HANDBOOKS)
def test_specimens_against_handbook_formulas(name):
    """At some other depths the formulas exceed their stated accuracy; see docs/verification.md."""
    _, accuracy, ratio = HANDBOOKS[name]
    assert ratio(0.3) == pytest.approx(1, abs=accuracy)


def test_deep_crack():
    assert HANDBOOKS["single edge"][2](0.9) == pytest.approx(1, abs=5e-3)
    problem = plane_strain(specimens.single_edge_crack(1, 4, 0.9, size=0.25), traction=TENSION)
    with refused("largest that fits is 0.1"):
        dxe.StressIntensity(problem, (0.9, 0), radius=0.2)


@pytest.mark.parametrize("mouth", [1e-4, 1e-2])
def test_thin_v_is_a_notch_with_a_cracks_quantities(mouth):
    angle = 2 * np.degrees(np.arctan(mouth / 0.5))
    found = []
    for body in (
        specimens.v_notch(1, 2, 0.5, angle, size=0.25),
        specimens.single_edge_crack(1, 2, 0.5, size=0.25),
    ):
        problem = plane_strain(prepared(body, 6), traction=TENSION)
        uh = problem.solve(5)
        result = dxe.StressIntensity(problem, (0.5, 0))(uh)
        found.append((result, dxe.JIntegral(problem, (0.5, 0))(uh).value))
    (notch, j), (crack, _) = found
    assert notch.exponents[1] == pytest.approx(0.5 + np.radians(angle) / (2 * np.pi), abs=1e-4)
    assert notch.exponents[1] > 0.5
    close([notch.KI, notch.G, j], [crack.KI, crack.G, crack.G], 1e-5 + mouth)
    assert pytest.approx(crack.T, abs=1e-4 + 20 * mouth) == notch.T


def opened(path, n=20, layers=5):
    """A unit square with a crack along the grid line y = ½, moved by `path`."""
    body = dxe.open_crack(square(n), lambda x: np.isclose(x[1], 0.5) & path[0](x[0]))
    x = body.mesh.geometry.x
    x[:, 1] += path[1](x[:, 0]) * np.sin(np.pi * x[:, 1])
    return dxe.grade(body, [(t, 0.5 + path[1](t)) for t in path[2]], layers=layers)


@pytest.mark.parametrize(
    "path",
    [
        (lambda t: abs(t - 0.5) > 0.049, lambda t: 0 * t, (0.45, 0.55)),
        (lambda t: t < 0.51, lambda t: 0.08 * np.clip(t / 0.1 - 4, 0, 1), (0.5, 0.4)),
        (lambda t: t < 0.51, lambda t: 0.1 * np.sin(3 * t), (0.5,)),
    ],
    ids=["close tips", "kink", "polygon"],
)
def test_support_fits_awkward_cracks(path):
    problem = plane_strain(opened(path), traction={plane(1, 1): (0, 1), plane(1, 0): (0, -1)})
    uh, tip = problem.solve(5), (path[2][0], 0.5 + path[1](path[2][0]))
    found = dxe.StressIntensity(problem, tip)(uh)
    close(found.value, dxe.StressIntensity(problem, tip, radius=0.04)(uh).value, 1e-4)
    assert dxe.JIntegral(problem, tip)(uh).value == pytest.approx(found.G, rel=2e-4)
    with refused("largest that fits"):
        dxe.StressIntensity(problem, tip, radius=0.52)


def arc_field(x, alpha=0.5):
    """The unit circle cut along |θ| < α, under equal biaxial tension (Muskhelishvili, 1953)."""
    z, s = x[0] + 1j * x[1], np.sin(alpha / 2) ** 2
    c = 1 / (1 + s)

    def root(z):
        """√(z² − 2z cos α + 1), near z at infinity and cut along the arc."""
        turn = np.exp(1j * alpha)
        return (z - turn) * np.sqrt((z - 1 / turn) / (z - turn) / turn) * np.sqrt(turn)

    def phi(z):
        return (c * root(z) + (1 - c) * z) / 2

    slope = (c * (z - np.cos(alpha)) / root(z) + 1 - c) / 2
    image = 1 / z.conj()
    omega = (c * root(image) - (1 - c) * image) / 2
    u = (1.8 * phi(z) - omega - (z - image) * slope.conj()) * 1.3
    return np.array([u.real, u.imag])


@pytest.mark.parametrize(
    ("order", "layers", "tolerance"), [(1, 0, 5e-3), (3, 0, 2e-4), (3, 5, 2e-5)]
)
def test_arc_crack(order, layers, tolerance):
    """KI + iKII = √(π sin α) exp(iα/2)/(1 + sin²(α/2)) (Sih, Paris and Erdogan, 1962)."""
    body = specimens.centre_crack(1.8, 0.8, 0.5, size=0.1 if order > 1 else 0.02, order=order)
    x = body.mesh.geometry.x
    x[:, :2] = (1 - x[:, 1:2]) * np.column_stack([np.cos(x[:, 0]), np.sin(x[:, 0])])
    tips = [(np.cos(0.5), sign * np.sin(0.5)) for sign in (1, -1)]
    problem = plane_strain(dxe.grade(body, tips, layers=layers), dirichlet={"outer": arc_field})
    uh = problem.solve(order + 1)
    uh = problem.enrich(uh)
    found = dxe.StressIntensity(problem, tips[0])(uh)
    exact = (
        np.sqrt(np.pi * np.sin(0.5))
        / (1 + np.sin(0.25) ** 2)
        * np.array([np.cos(0.25), np.sin(0.25)])
    )
    # A polygon's last side is turned from the tangent, which mixes the modes.
    close(np.hypot(*found.value), np.hypot(*exact), tolerance)
    close(abs(found.value), exact, tolerance if order > 1 else 1e-2)
    assert dxe.JIntegral(problem, tips[0])(uh).value == pytest.approx(found.G, rel=2 * tolerance)


def test_unsupported_corners_are_refused():
    body = specimens.single_edge_crack(size=0.6)
    above = lambda x: np.where(x[1] > 0, 1.0, 2.0)  # noqa: E731
    for options, at, pattern in (
        ({"material": dxe.Isotropic(above, 0.3)}, (1, 0), "jumps inside a cell"),
        ({"dirichlet": {"crack_upper": (0, 0)}}, (1, 0), "clamped.*CornerCoefficients"),
        ({}, (2.5, 2.5), "not a crack"),
        (
            {"dirichlet": {lambda x: np.hypot(x[0] - 1, x[1]) < 1e-9: (0, 0)}},
            (1, 0),
            "point support",
        ),
    ):
        with refused(pattern):
            dxe.StressIntensity(plane_strain(body, **options), at)
    with refused("neither normal nor tangential"):
        dxe.CornerCoefficients(
            plane_strain(specimens.slant_edge_crack(size=0.6), dirichlet={"crack": (0, None)}), TIP
        )


def test_materials_by_tag_keep_the_support_on_one_side():
    body = prepared(dxe.open_crack(square(10), lambda x: np.isclose(x[1], 0.5) & (x[0] < 0.41)), 6)
    left, right = (lambda x: x[0] < 0.6001), (lambda x: x[0] > 0.5999)
    problem = plane_strain(
        body,
        {left: STEEL, right: dxe.Isotropic(9, 0.2)},
        traction={plane(1, 1): (0, 1), plane(1, 0): (0, -1)},
    )
    uh = problem.solve(4)
    found = dxe.StressIntensity(problem, (0.4, 0.5))(uh)
    close(found.value, dxe.StressIntensity(problem, (0.4, 0.5), radius=0.02)(uh).value, 1e-4)
    with refused("largest that fits is 0.2"):
        dxe.StressIntensity(problem, (0.4, 0.5), radius=0.3)


def test_temperature_from_a_solution_that_is_singular_itself():
    """Heat flows round an insulated crack, which slides its faces."""
    body = prepared(specimens.centre_crack(size=0.35), 6)
    temperature = dxe.Poisson(body, dirichlet={"top": 1, "bottom": -1}).solve(4)
    problem = plane_strain(body, dxe.Isotropic(1, 0.3, 1), temperature=temperature)
    uh = problem.solve(5)
    wide, narrow = (dxe.StressIntensity(problem, (0.5, 0), radius=r)(uh) for r in (0.45, 0.1))
    close(wide.value, [0, narrow.KII], 1e-5)
    assert dxe.JIntegral(problem, (0.5, 0))(uh).value == pytest.approx(wide.G, rel=1e-5)
