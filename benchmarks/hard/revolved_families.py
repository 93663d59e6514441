"""Bodies of revolution and their fields: ring cracks, pennies, narrow bores, and the axis."""

from dataclasses import replace

import numpy as np

from .bodies import FAR, Body, clipped, oval
from .families import Case, between, bump, direction, number, solid
from .fields import Conductor, Forced, Heated, Profile
from .revolved import AXISYMMETRIC, Lame, Papkovich, Penny, Potential, Revolved, Ring, Sheared

_STEP = 2e-3  # of a ring's radius: the even part of a field is extrapolated to the tip from here


def material(rng, notes, scalar):
    if rng.random() < scalar:
        return Conductor(between(rng, 0.1, 100))
    return replace(solid(rng, notes), model=AXISYMMETRIC)


def section(rng, notes, solid_share):
    """A polygon and its least radius. It has the axis, or a bore, for one side."""
    bore = 0.0 if rng.random() < solid_share else between(rng, 0.01, 30)
    notes.append(f"bore {bore:.2g}" if bore else "solid")
    polygon = clipped(oval(rng), -0.7, -1) + 0.7
    return np.where(polygon.real < 1e-9, 0, polygon.real) + bore + 1j * polygon.imag, bore


def regular(rng, stuff, bore, near, notes):
    """Fields that are smooth at any tip."""
    scale, ring = 1 / stuff.stiffness, Ring(bore + 0.5 - 4j, {2: 4 * number(rng)})
    fields = [Lame(stuff, rng.normal() * scale, 0, rng.normal() * scale)]
    if bore and rng.random() < 0.6:
        fields.append(
            Lame(stuff, 0, rng.normal() * scale * bore ** (2 - isinstance(stuff, Conductor)))
        )
    if rng.random() < 0.6:
        scalar = isinstance(stuff, Conductor)
        fields.append(Potential(ring) if scalar else Papkovich(stuff, ring, rng.random() < 0.5))
    if rng.random() < 0.35 and bore > 0.1:
        fields.append(bump(rng, stuff, near, notes))
    elif rng.random() < 0.3 and not bore:
        width = between(rng, 0.1, 1)
        peak = Profile(lambda s: (s * -(width**-2)).exp() * (scale * width**2), 0.5j * rng.normal())
        heats = not isinstance(stuff, Conductor) and rng.random() < 0.5
        notes.append(f"{'temperature' if heats else 'load'} on the axis {width:.2g}")
        axial = [0, 1 / width][isinstance(stuff, Conductor) :]
        fields.append(Heated(stuff, peak) if heats else Forced(stuff, peak, axial))
    return fields


def on_axis(body):
    return tuple(name for name, (a, b) in body.sides.items() if a.real == b.real == 0)


def ring_crack(rng):
    """A flat crack from the outer wall or from a bore, in both modes (Neuber, 1937)."""
    notes = []
    stuff, (polygon, bore) = material(rng, notes, 0.25), section(rng, notes, 0.35)
    outer = not bore or rng.random() < 0.5
    gap = between(rng, 0.01, 1.2) if rng.random() < 0.4 else rng.uniform(0.4, 1.3)
    notes.append(f"{'ligament' if outer else 'depth'} {gap:.2g}")
    tip, root = bore + gap + 0.3j * rng.uniform(-1, 1), np.sqrt((bore + gap) / np.pi)
    body = Body(polygon, {"crack": (tip + (FAR if outer else -FAR), tip)[:: -1 if outer else 1]})
    K, unit = np.array([1, 0.7 * rng.normal()]), -1j if outer else 1

    def singular(sheet):
        if isinstance(stuff, Conductor):
            # On the first face u is √(2ρ/a) times the amount, and a term in ln r is left besides.
            amount = np.sqrt(tip.real / 2) * unit
            return [Potential(Ring(tip, {1: amount}, outer, sheet), ("crack",))]
        amounts = -K * root * unit * np.array([1, 1j])
        opening, sliding = (Ring(tip, {0: c}, outer, sheet) for c in amounts)
        return [
            Papkovich(stuff, opening, False, ("crack",)),
            (Sheared if outer else Papkovich)(stuff, sliding, True, ("crack",)),
        ]

    smooth = regular(rng, stuff, bore, tip, notes)
    case = Case(body, Revolved(stuff, singular(1) + smooth), notes, tip, interest=tip)
    case.axis = on_axis(body)
    if isinstance(stuff, Conductor):
        case.coefficients = np.array([1.0 if outer else -1.0])
        return case
    # The two sheets differ in the sign of the half powers.
    ahead = tip + _STEP * tip.real * (1 + 1j) * np.array([-2, -1, 1, 2])
    even = Revolved(stuff, singular(1) + singular(-1)).flux(ahead)[0, 0] @ [-1, 4, 4, -1] / 12
    case.T = even + Revolved(stuff, smooth).flux(np.array([tip]))[0, 0, 0]
    case.coefficients, case.G = K, K @ stuff.release(1) @ K
    return case


def penny(rng):
    """A crack through the axis."""
    notes = []
    stuff, (polygon, _) = material(rng, notes, 0), section(rng, notes, 1)
    tip = between(rng, 0.01, 1.4) + 0.3j * rng.uniform(-1, 1)
    notes.append(f"radius {tip.real:.2g}")
    body, smooth = Body(polygon, {"crack": (tip - FAR, tip)}), regular(rng, stuff, 0, tip, notes)
    K = np.array([2 * np.sqrt(tip.real / np.pi), 0])
    T = Revolved(stuff, smooth).flux(np.array([tip]))[0, 0, 0]
    exact = Revolved(stuff, [Penny(stuff, tip), *smooth])
    case = Case(body, exact, notes, tip, K, T, interest=tip, G=K @ stuff.release(1) @ K)
    case.axis = on_axis(body)
    return case


def uncracked(rng):
    """A bar or a tube, with steep loads."""
    notes = []
    stuff, (polygon, bore) = material(rng, notes, 0.5), section(rng, notes, 0.55)
    near, slope = bore + between(rng, 0.01, 1) + 0.3j * rng.normal(), direction(rng, 1.2)
    lines = (
        {"cut": (bore + 0.6 - FAR * slope, bore + 0.6 + FAR * slope)} if rng.random() < 0.2 else {}
    )
    body = Body(polygon, lines=lines)
    ring = Ring(bore + rng.random() - 3.1j, {2: number(rng)})
    scalar = isinstance(stuff, Conductor)
    fields = [Potential(ring) if scalar else Papkovich(stuff, ring)]
    fields += regular(rng, stuff, bore, near, notes)
    case = Case(body, Revolved(stuff, fields), notes, interest=near)
    case.axis = on_axis(body)
    return case


FAMILIES = {ring_crack: 0.45, penny: 0.15, uncracked: 0.4}
