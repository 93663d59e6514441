"""Bodies and fields that belong together, each with something that a coarse mesh misses."""

from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np
from scipy.optimize import brentq

from .bodies import FAR, Body, clipped, oval
from .fields import (
    Conductor,
    Forced,
    Frame,
    Harmonic,
    Heated,
    Joined,
    Kolosov,
    Profile,
    Solid,
    Sum,
    pair,
)
from .jets import Jet, mirrored

ROOT = np.sqrt(2 * np.pi)
CROSSOVER = 257.4533976  # degrees: the notch whose second exponent is 1


@dataclass
class Case:
    """A body with a field in it.

    Attributes:
        notes: What makes it hard.
        tip: A corner, if its `coefficients` are known; at a crack, `T` and `G`.
        held: The sides that must be Dirichlet ones, and `free` those that must not.
        axis: Those that lie on the axis of a body of revolution.
        interest: A point near which something happens.
    """

    body: Body
    exact: Sum | Joined
    notes: list
    tip: complex | None = None
    coefficients: np.ndarray | None = None
    T: float | None = None
    held: tuple = ()
    free: tuple = ()
    interest: complex = 0j
    G: float | None = None
    axis: tuple = ()


def between(rng, low, high):
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def number(rng):
    return complex(*rng.normal(size=2))


def direction(rng, most=np.pi):
    return np.exp(1j * rng.uniform(-most, most))


def solid(rng, notes):
    if rng.random() < 0.12:
        gap = between(rng, 1e-5, 1e-2)
        notes.append(f"ν = ½ − {gap:.0e}")
        return Solid(between(rng, 0.1, 1e5), 0.5 - gap, "plane_strain")
    model = str(rng.choice(["plane_strain", "plane_stress"]))
    return Solid(between(rng, 0.1, 1e5), rng.uniform(0, 0.45), model)


def material(rng, notes):
    return solid(rng, notes) if rng.random() < 0.5 else Conductor(between(rng, 0.1, 100))


def wave(rng):
    amount, rate = number(rng), 0.4 * number(rng)
    return lambda z: amount * (z * rate).exp()


def potential(stuff, f, frame, other=None, spares=()):
    """A field of an analytic function, with the stress or the flux of about its slope."""
    if isinstance(stuff, Conductor):
        return Harmonic(lambda z: f(z) * (1 / stuff.k), frame, spares)
    return Kolosov(stuff, f, other or partial(mirrored, f), frame, spares)


def bump(rng, stuff, near, notes, heats=True):
    """A source, a body force or a temperature that is steep, kinked or discontinuous."""
    kind = str(
        rng.choice(["smooth", "peak", "jump", "kink", "disc"], p=[0.3, 0.3, 0.17, 0.17, 0.06])
    )
    centre, along = near + between(rng, 0.05, 0.7) * direction(rng), direction(rng)
    width = {
        "smooth": rng.uniform(0.4, 1),
        "peak": between(rng, 0.02, 0.2),
        "disc": rng.uniform(0.2, 0.5),
    }.get(kind, 1)

    def ramp(s):
        return s * s * (s if kind == "kink" else 0.5) * (s.f > 0)

    if kind in ("smooth", "peak"):
        profile = Profile(lambda s: (s * -(width**-2)).exp() * width**2, centre)
    elif kind == "disc":
        profile = Profile(lambda s: ramp(s * -(width**-2) + 0.5) * width**2, centre)
    else:
        profile = Profile(ramp, centre, along)
    if isinstance(stuff, Conductor):
        notes.append(f"source: {kind} {width:.2g}")
        return Forced(stuff, profile, [rng.normal() / width / stuff.k])
    if kind in ("smooth", "peak") and heats and rng.random() < 0.5:
        notes.append(f"temperature: {kind} {width:.2g}")
        return Heated(stuff, Profile(lambda s: profile.shape(s) * (1 / stuff.E), centre))
    notes.append(f"body force: {kind} {width:.2g}")
    return Forced(stuff, profile, rng.normal(size=2) / width / stuff.stiffness)


def comb(places, z):
    """A function whose jump across the real axis is a spline between the places, and 0 beyond."""
    power, first = len(places) - 2, (z - places[0]).log()
    weights = [1 / prod(a - b for b in places if b != a) for a in places]
    terms = (
        w * prod([z - a] * power) * ((z - a).log() - first)
        for w, a in zip(weights[1:], places[1:], strict=True)
    )
    return sum(terms) * (places[-1] - places[0]) ** 2


def knots(rng, start, width, notes):
    """The places of a `comb` whose slope jumps, or is kinked."""
    count = rng.integers(3, 5)
    notes.append(f"patch: {'jump' if count == 3 else 'kink'} {abs(width):.1g}")
    return np.sort(start + width * np.linspace(0, 1, count) ** rng.uniform(0.8, 1.25))


def slivers(rng, body, notes):
    """Sometimes, a node very close to a side."""
    if rng.random() < 0.15:
        (a, b), gap = (
            list(body.sides.values())[rng.integers(len(body.sides))],
            between(rng, 1e-4, 1e-2),
        )
        node = a + (b - a) * (rng.uniform(0.2, 0.8) + 1j * gap / abs(b - a))
        if body.contains(node):
            body.nodes.append(node)
            notes.append(f"sliver {gap:.0e}")


def at_tip(case, frame, K, regular):
    """The case with what the fields give at a crack's tip; K is KI − i KII, or k_1."""
    case.tip = case.interest = frame.origin
    if isinstance(case.exact.material, Conductor):
        case.coefficients = np.array([K])
        return case
    stuff, e, K = case.exact.material, pair(frame.axis), pair(np.conj(K))
    stress = Sum(stuff, regular).flux(np.array([frame.origin]))[..., 0]
    case.coefficients, case.T, case.G = K, float(e @ stress @ e), K @ stuff.release(frame.axis) @ K
    return case


def collinear(rng):
    """Cracks on one line (Westergaard, 1939): φ = R √Π(z − tips) has free faces for any R."""
    notes, polygon = [], oval(rng)
    stuff = solid(rng, notes) if rng.random() < 0.8 else Conductor(between(rng, 0.1, 100))
    frame, length = Frame(0.2 * direction(rng), direction(rng, 1.3)), rng.uniform(0.4, 0.8)
    kind = str(rng.choice(["inner", "edge", "close tips", "small", "ligament"]))
    gap = between(rng, 1e-3, 0.1)
    notes.append(kind + f" {gap:.0e}" * (kind not in ("inner", "edge")))
    length = gap if kind == "small" else length
    ends = [0.0] + [-length] * (kind != "edge") + [gap, gap + 0.5] * (kind == "close tips")
    cracks = {"crack": (frame.place(-FAR if kind == "edge" else -length), frame.origin)}
    if kind == "close tips":
        cracks["other"] = frame.place(ends[2]), frame.place(ends[3])
    if kind == "ligament":
        outward = frame.axis * direction(rng, 1)
        polygon = clipped(polygon, frame.origin + gap * outward, outward)

    def root(z, ends=ends):
        return prod(((z - a) ** 0.5 for a in ends), start=Jet(1.0))

    scalar = isinstance(stuff, Conductor)
    amount, rate, lines = (
        (1 if scalar else 1 + 0.7j * rng.normal()),
        0.3 * rng.normal(),
        tuple(cracks),
    )
    amount *= -1 if kind == "close tips" else 1

    def factor(z):
        return amount * (z * rate).exp()

    # With an imaginary factor a potential has no flux through the faces.
    fields = [
        potential(stuff, lambda z: factor(z) * root(z) * (1j if scalar else 1), frame, spares=lines)
    ]
    at_origin = factor(Jet(0j)).f
    uniform = rng.normal()
    regular = [potential(stuff, lambda z: z * uniform, frame, lambda z: z * -uniform, lines)]
    if rng.random() < 0.5:
        regular.append(potential(stuff, wave(rng), Frame(), wave(rng)))
    if rng.random() < 0.35:
        regular.append(bump(rng, stuff, frame.origin, notes))
    if rng.random() < 0.3 and not scalar:
        width = length * between(rng, 3e-3, 0.3)
        places = knots(rng, -length * between(rng, 1e-3, 0.5), -width, notes)
        strength = number(rng) * 0.05 / np.sqrt(width)
        fields.append(
            FaceLoad(
                stuff, lambda z: comb(places, z) * root(z) * strength, frame, places, lines[1:]
            )
        )
        at_origin += comb(places, Jet(0j)).f * strength
    K = at_origin * root(Jet(0j), ends[1:]).f
    case = Case(Body(polygon, cracks), Sum(stuff, fields + regular), notes)
    # For a potential θ starts on the lower face, where Re(i √z) = √r.
    return at_tip(case, frame, K.real / stuff.k if scalar else ROOT * K, regular)


class FaceLoad(Kolosov):
    """A field that loads a crack's faces only between some places."""

    def __init__(self, stuff, phi, frame, places, spares):
        super().__init__(stuff, phi, partial(mirrored, phi), frame, (*spares, "crack"))
        self.places = places

    def traction(self, z):
        """On the lower face: σyy − iσxy is the sum of φ′ from above and from below."""
        x, load = self.frame.local(z).real, np.zeros(len(z), complex)
        on = (x > self.places[0]) & (x < self.places[-1])
        load[on] = sum(self.phi(Jet(x[on] + side * 1e-300j, 1)).df for side in (1, -1))
        return pair(1j * load * self.frame.axis)


def williams(stuff, terms, tip, logarithm, frame, spares):
    """The fields of φ = A ζ^λ and ψ = B ζ^λ at a tip, with ln ζ given, in another frame."""
    z0, turn = frame.local(tip.origin), tip.axis * np.conj(frame.axis)

    def phi(z):
        log = logarithm((z - z0) * np.conj(turn))
        return sum(A * turn * (log * lam).exp() for lam, A, _ in terms)

    def chi(z):
        log = logarithm((z - z0) * np.conj(turn))
        return sum(
            (z - np.conj(z0)) * A * lam * (log * (lam - 1)).exp()
            + B * np.conj(turn) * (log * lam).exp()
            for lam, A, B in terms
        )

    return Kolosov(stuff, phi, chi, frame, spares)


def free_faces(lam, A, half):
    """(λ, A, B), with the B that frees the faces at ±half."""
    return lam, A, -(np.conj(A) * np.exp(-2j * lam * half) + lam * A * np.exp(-2j * half))


def kinked(rng):
    """An edge crack whose end is turned. The tip's field loads the faces behind the kink."""
    notes = []
    stuff, length = solid(rng, notes), between(rng, 2e-3, 0.5)
    angle = np.radians(between(rng, 0.5, 70)) * rng.choice([-1, 1])
    notes.append(f"kink of {np.degrees(angle):.1f}°, {length:.0e} long")
    tip = Frame(0.3 * direction(rng), np.exp(0.5j * angle) * direction(rng, 0.7))
    knee, back = tip.place(-length), np.exp(-1j * angle)
    cracks = {"crack": (knee, tip.origin), "trunk": (knee - FAR * tip.axis * back, knee)}

    def logarithm(z):
        return (z * (z + length) ** -1).log() + ((z + length) * np.conj(back)).log() - 1j * angle

    A = 1 + 0.7j * rng.normal()
    singular = williams(stuff, [free_faces(0.5, A, np.pi)], tip, logarithm, tip, ("crack",))
    regular = [potential(stuff, wave(rng), Frame(), wave(rng))]
    case = Case(Body(oval(rng), cracks), Sum(stuff, [singular, *regular]), notes)
    return at_tip(case, tip, ROOT * A, regular)


def notch_exponent(half, sign):
    """The first root of sin 2λα ± λ sin 2α, other than the rotation's (Williams, 1952)."""

    def equation(lam):
        if sign > 0:
            return np.sin(2 * lam * half) + lam * np.sin(2 * half)
        gap = (lam - 1) * half  # divided by λ − 1, without cancelling
        return 2 * half * np.cos(2 * half + gap) * np.sinc(gap / np.pi) - np.sin(2 * half)

    grid = np.linspace(0.45, 2.1, 331)
    first = np.flatnonzero(np.diff(np.sign(equation(grid))))[0]
    return brentq(equation, *grid[first : first + 2], xtol=1e-15)


def wedge(rng):
    """A corner of any opening, with its eigenfunctions."""
    notes = []
    stuff, tip = material(rng, notes), Frame(0.2 * direction(rng), direction(rng))
    scalar = isinstance(stuff, Conductor)
    degrees, edges = rng.uniform(70 if scalar else 200, 357), rng.random(2) < 0.5 * scalar
    if rng.random() < 0.35:
        special = rng.choice([180, 270]) if scalar else CROSSOVER
        degrees = special + rng.choice([-1, 1]) * between(rng, 0.1 if special == 180 else 1e-5, 3)
    notes.append(f"wedge of {degrees:.8g}°")
    half, count = np.radians(degrees) / 2, int(degrees / 70) + 2
    rim = rng.uniform(1.3, 2.4, count) * np.exp(1j * np.linspace(-half, half, count))
    body, names = Body(tip.place(np.array([0, *rim]))), ("side0", f"side{count}")
    held, free = (
        [n for n, e in zip(names, edges, strict=True) if e == own] for own in (True, False)
    )
    if scalar:
        notes.append(f"{len(held)} held")
        lams = (np.arange(1, 4) - 0.5 * (edges[0] != edges[1])) * np.pi / (2 * half)
        amounts = rng.normal(size=3)
        factors = amounts * np.exp(1j * lams * half) * (-1j if edges[0] else 1)
        fields = [
            Harmonic(
                lambda z: sum(c * z**lam for c, lam in zip(factors, lams, strict=True)), tip, names
            )
        ]
        return Case(
            body, Sum(stuff, fields), notes, tip.origin, amounts, None, held, free, tip.origin
        )
    terms, K = [], np.array([1 + rng.random(), rng.normal()])
    for sign, unit, size in zip((1, -1), (1, -1j), K, strict=True):
        lam, A, B = free_faces(notch_exponent(half, sign), unit, half)
        ahead = lam * (np.conj(A) + lam * A + B)  # σ22 + i σ12 at r = 1
        scale = size / ROOT / (ahead.real if sign > 0 else ahead.imag)
        terms.append((lam, A * scale, B * scale))
    # Near the crossover the second term is mostly a large rotation, which is taken off.
    spin = terms[1][1] * (abs(terms[1][0] - 1) < 0.05)
    fields = [williams(stuff, [*terms, (1.0, -spin, 0)], tip, Jet.log, tip, names)]
    return Case(body, Sum(stuff, fields), notes, tip.origin, K, None, held, free, tip.origin)


def manufactured(rng):
    """A polygon with dents, and loads that are steep, kinked or discontinuous."""
    notes, polygon = [], oval(rng)
    stuff, near = material(rng, notes), 0.6 * rng.random() * direction(rng)
    fields, free = [potential(stuff, wave(rng), Frame(), wave(rng))], ()
    kind = str(rng.choice(["plain", "pole", "patch", "dents"]))
    a, b = polygon[:2]
    wall = Frame(a + (b - a) * rng.uniform(0.25, 0.6), (b - a) / abs(b - a))
    if kind == "dents":
        polygon[::2] *= rng.uniform(0.55, 0.8, len(polygon[::2]))
        notes.append(kind)
    elif kind == "pole":
        gap, amount = between(rng, 3e-3, 0.3), number(rng)
        notes.append(f"pole {gap:.0e}")

        def pole(z):
            return (z * -1j + gap).log() * amount * gap**0.5

        fields.append(potential(stuff, pole, wall, pole))
    elif kind == "patch":
        width = between(rng, 5e-3, 0.3)
        places, amount, free = (
            knots(rng, 0, width, notes),
            number(rng) * 0.05 / np.sqrt(width),
            ("side0",),
        )
        fields.append(wall_load(stuff, places, amount, wall))
    if kind in ("pole", "patch"):
        near = wall.place(0.1j) if rng.random() < 0.5 else near
    if kind == "plain" or rng.random() < 0.3:
        fields.append(bump(rng, stuff, near, notes))
    lines = (
        {"cut": (-FAR * (e := direction(rng, 1.3)), FAR * e)}
        if kind == "plain" and rng.random() < 0.5
        else {}
    )
    return Case(Body(polygon, lines=lines), Sum(stuff, fields), notes, free=free, interest=near)


def wall_load(stuff, places, amount, wall):
    """The field of a patch of load on a half plane. Round-off may not take a point out of that."""

    def f(z):
        sign = np.where(np.imag(z.f).sum() < -1e-9 * np.size(z.f), -1, 1)
        return comb(
            places, Jet(z.f.real + 1j * sign * np.maximum(sign * z.f.imag, 1e-300), z.df, z.ddf)
        )

    if isinstance(stuff, Conductor):
        return potential(stuff, lambda z: f(z) * (1j * amount.real), wall)
    return potential(stuff, lambda z: f(z) * amount, wall, lambda z: f(z) * -np.conj(amount))


def interface(rng):
    """A crack near another material, by images (Suo, 1989)."""
    notes, gap, contrast = [], between(rng, 1e-3, 0.3), between(rng, 0.02, 50)
    notes.append(f"interface {gap:.0e}, contrast {contrast:.2g}")
    stuff, tip = material(rng, notes), Frame(0.2 * direction(rng), direction(rng, 1.3))
    normal = tip.axis * direction(rng, 1.2)
    frame = Frame(tip.origin + gap * normal, -1j * normal)
    if isinstance(stuff, Conductor):
        other, K = Conductor(stuff.k * contrast), rng.normal()
        share, turn = (1 - contrast) / (1 + contrast), frame.axis * np.conj(tip.axis)

        def f(z):
            return ((z + 1j * gap) * turn) ** 0.5 * (1j * K)

        singular = Harmonic(f, frame, ("crack",))
        image = Harmonic(lambda z: mirrored(f, z) * share, frame)
        beyond = Harmonic(lambda z: f(z) * (1 + share), frame)
    else:
        other, A = (
            Solid(stuff.E * contrast, rng.uniform(0, 0.45), stuff.model),
            1 + 0.7j * rng.normal(),
        )
        singular = williams(stuff, [free_faces(0.5, A, np.pi)], tip, Jet.log, frame, ("crack",))
        ratio, K = other.mu / stuff.mu, ROOT * A
        d = (ratio * stuff.kappa - other.kappa) / (ratio + other.kappa)
        c = (ratio - 1) / (ratio * stuff.kappa + 1)
        phi, chi = singular.phi, singular.chi
        image = Kolosov(
            stuff, lambda z: mirrored(chi, z) * c, lambda z: mirrored(phi, z) * d, frame
        )
        beyond = Kolosov(other, lambda z: phi(z) * (1 + d), lambda z: chi(z) * (1 + c), frame)
    body = Body(
        oval(rng),
        {"crack": (tip.place(-FAR), tip.origin)},
        {"interface": (frame.place(-FAR), frame.place(FAR))},
    )
    exact = Joined(Sum(stuff, [singular, image]), Sum(other, [beyond]), frame)
    return at_tip(Case(body, exact, notes), tip, K, [image])


FAMILIES = {collinear: 0.36, kinked: 0.12, wedge: 0.16, manufactured: 0.24, interface: 0.12}


def draw(rng, shares):
    """A case of any of some families."""
    family = list(shares)[rng.choice(len(shares), p=list(shares.values()))]
    case = family(rng)
    case.notes.insert(0, family.__name__)
    slivers(rng, case.body, case.notes)
    return case
