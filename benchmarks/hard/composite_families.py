"""Cases in anisotropic, graded and bonded materials."""

from math import prod

import numpy as np

from .bodies import FAR, Body, clipped, oval
from .composites import (
    Crystal,
    Graded,
    Lekhnitskii,
    Ply,
    Restrained,
    Sectored,
    interface_crack,
)
from .families import (
    ROOT,
    Case,
    at_tip,
    between,
    bump,
    direction,
    free_faces,
    material,
    number,
    potential,
    solid,
    wave,
    williams,
)
from .fields import Conductor, Frame, Harmonic, Profile, Solid, Sum, pair
from .jets import Jet


def ply(rng, notes, model=None):
    """One whose fibres are up to 40 times as stiff; sometimes nearly isotropic."""
    E, nu = between(rng, 0.1, 1e5), rng.uniform(0.1, 0.4)
    ratio, shear = between(rng, 1.2, 40), rng.uniform(0.2, 0.7)
    if rng.random() < 0.15:
        ratio, shear = 1 + between(rng, 1e-4, 1e-2), 0.5 / (1 + nu)
    notes.append(f"ply {ratio:.5g}")
    model = model or str(rng.choice(["plane_strain", "plane_stress"]))
    return Ply((ratio * E, E, E), shear * E, (nu, nu, nu), rng.uniform(0, 180), model)


def crystal(rng, notes):
    notes.append(f"crystal {(ratio := between(rng, 0.02, 0.9)):.2g}")
    return Crystal(between(rng, 0.1, 100), ratio, direction(rng))


def smooth(rng, stuff):
    """A field with no load inside the body."""
    h = np.array([number(rng) for _ in stuff.tensor])
    reach, f = abs(stuff.eigensystem(1)[0]).max(initial=1), wave(rng)
    return Lekhnitskii(stuff, lambda z: f(z * (1 / reach)) * reach, h, Frame())


def loaded(rng, stuff, near, notes):
    """A source, a body force or a temperature."""
    if isinstance(stuff, Conductor) or rng.random() < 0.6:
        return bump(rng, stuff, near, notes, heats=False)
    width = between(rng, 0.05, 1)
    notes.append(f"temperature {width:.2g}")
    centre = near + between(rng, 0.05, 0.7) * direction(rng)
    return Restrained(stuff, Profile(lambda s: (s * -(width**-2)).exp() * (1 / stuff.E), centre))


def anisotropic(rng):
    """Cracks on one line (Sih, Paris and Irwin, 1965), or none."""
    notes, polygon = [], oval(rng)
    stuff = ply(rng, notes) if rng.random() < 0.75 else crystal(rng, notes)
    frame, length = Frame(0.2 * direction(rng), direction(rng, 1.3)), rng.uniform(0.4, 0.8)
    kind, gap = str(rng.choice(["inner", "edge", "small", "ligament", "whole"])), 0.0
    if kind in ("small", "ligament"):
        gap = between(rng, 3e-3, 0.1)
    notes.append(kind + f" {gap:.0e}" * bool(gap))
    regular = [smooth(rng, stuff)] if rng.random() < 0.6 or kind == "whole" else []
    if rng.random() < 0.4:
        regular.append(loaded(rng, stuff, frame.origin, notes))
    if kind == "whole":
        return Case(Body(polygon), Sum(stuff, regular), notes)
    if kind == "ligament":
        outward = frame.axis * direction(rng, 1)
        polygon = clipped(polygon, frame.origin + gap * outward, outward)
    ends, rate = (
        [] if kind == "edge" else [-gap if kind == "small" else -length],
        0.1 * rng.normal(),
    )

    def factor(z):
        return prod(((z - a) ** 0.5 for a in ends), start=z * rate + 1)

    K, scalar = np.array([1, 0.7 * rng.normal()]), isinstance(stuff, Conductor)
    h = np.ones(1) if scalar else pair(frame.axis * complex(*K[::-1]))
    singular = Lekhnitskii(stuff, lambda z: factor(z) * z**0.5, h, frame, ("crack",))
    along = Lekhnitskii(stuff, lambda z: z, 0.3j * rng.normal() * h, frame, ("crack",))
    body = Body(polygon, {"crack": (frame.place(min(ends, default=-FAR)), frame.origin)})
    case, size = Case(body, Sum(stuff, [singular, along, *regular]), notes), factor(Jet(0j)).f
    # On the lower face √z is −i √r.
    first = (-1j * singular.amplitudes[0, 0] * size).real
    K = first if scalar else np.conj(complex(*K)) * size * ROOT / 2
    return at_tip(case, frame, K, [along, *regular])


def debonded(rng):
    """A crack along an interface."""
    notes, polygon, contrast = [], oval(rng), between(rng, 1e-3, 1e3)
    if rng.random() < 0.15:
        contrast = 1 + between(rng, 1e-6, 1e-1)
    above, tip = solid(rng, notes), Frame(0.2 * direction(rng), direction(rng, 1.3))
    below = Solid(above.E * contrast, rng.uniform(0, 0.45), above.model)
    notes.append(f"contrast {contrast:.7g}")
    if rng.random() < 0.25:
        gap, outward = between(rng, 3e-3, 0.1), tip.axis * direction(rng, 1)
        polygon = clipped(polygon, tip.origin + gap * outward, outward)
        notes.append(f"ligament {gap:.0e}")
    K, uniform = 1 + 0.3j * rng.normal(), 0.2 * rng.normal()
    exact, _, G = interface_crack(above, below, K, tip, 0.3 * number(rng), uniform)
    behind, ahead = (tip.place(-FAR), tip.origin), (tip.origin, tip.place(FAR))
    body = Body(polygon, {"crack": behind}, {"interface": ahead})
    return Case(body, exact, notes, tip.origin, pair(K), interest=tip.origin, G=G)


def junction(rng):
    """Two to four sectors, closed round a point or with two free edges."""
    notes, tip, closed = [], Frame(0.2 * direction(rng), direction(rng)), rng.random() < 0.5
    first, count = material(rng, []), int(rng.integers(2, 5))

    def another():
        factor = between(rng, 0.03, 30)
        if isinstance(first, Conductor):
            own = crystal(rng, notes) if rng.random() < 0.3 else first
            return Crystal(factor, own.ratio, own.direction) if own != first else Conductor(factor)
        if rng.random() < 0.3:
            own = ply(rng, notes, first.model)
            moduli = np.array([*own.moduli, own.G]) * factor / own.moduli[1]
            return Ply(tuple(moduli[:3]), moduli[3], own.ratios, own.angle, own.model)
        return Solid(factor, rng.uniform(0, 0.45), first.model)

    opening = 2 * np.pi if closed else np.radians(rng.choice([180, rng.uniform(150, 350)]))
    angles = np.r_[0, rng.uniform(0.3, 1, count).cumsum()]
    angles = opening * (angles / angles[-1])
    exact = Sectored([another() for _ in range(count)], angles, tip)
    if not exact.exponent:
        return junction(rng)
    notes.append(f"{count} sectors in {np.degrees(opening):.0f}°, λ = {exact.exponent:.3f}")
    rays = angles[1 - closed : -1]
    lines = {f"ray{i}": (tip.origin, tip.place(FAR * np.exp(1j * a))) for i, a in enumerate(rays)}
    rim = rng.uniform(1.3, 2.4, 6) * np.exp(1j * np.linspace(0, opening, 6))
    body = Body(oval(rng) if closed else tip.place(np.array([0, *rim])), lines=lines)
    return Case(body, exact, notes, free=("side0", "side6") * (not closed), interest=tip.origin)


def graded(rng):
    """A crack in a material whose stiffness changes by up to e³ over the body."""
    notes, tip = [], Frame(0.2 * direction(rng), direction(rng, 1.3))
    stuff, rate = material(rng, notes), between(rng, 0.05, 0.8) * direction(rng)
    notes.append(f"rate {abs(rate):.2g}")
    regular = [potential(stuff, wave(rng), Frame(), wave(rng))]
    if isinstance(stuff, Conductor):
        K = rng.normal() / stuff.k
        singular = Harmonic(lambda z: z**0.5 * (1j * K), tip, ("crack",))
    else:
        K = ROOT * (A := 1 + 0.7j * rng.normal())
        singular = williams(stuff, [free_faces(0.5, A, np.pi)], tip, Jet.log, tip, ("crack",))
    body = Body(oval(rng), {"crack": (tip.place(-FAR), tip.origin)})
    case = at_tip(Case(body, Graded(stuff, [singular, *regular], rate), notes), tip, K, regular)
    if case.T is not None:
        factor = case.exact.factor(tip.origin)
        case.coefficients, case.T, case.G = (
            factor * v for v in (case.coefficients, case.T, case.G)
        )
    return case


FAMILIES = {anisotropic: 0.36, debonded: 0.22, junction: 0.3, graded: 0.12}
