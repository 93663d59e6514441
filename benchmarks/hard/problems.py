"""A case as a problem for the library, with an extractor and the true values of its entries."""

from functools import partial
from itertools import pairwise

import numpy as np
from dolfinx import mesh as meshing
from scipy.integrate import quad_vec

import dolfinx_extract as dxe

from . import composite_families, families, revolved_families
from .bodies import crossing
from .fields import Conductor, Joined, pair
from .revolved import AXISYMMETRIC, Revolved

# The first seeds of the anisotropic, graded and bonded materials, and of bodies of revolution.
COMPOSITES, REVOLVED = 1_000_000, 2_000_000
OFF_FACE = 1e-13  # a step that takes a point to one side of a crack, past round-off


def of_x(function):
    """A function of z as one of DOLFINx's x."""
    return lambda x: np.squeeze(function(x[0] + 1j * x[1]))


def traction(exact, normal, z):
    return (exact.flux(z) * pair(normal)[:, None]).sum(axis=1)


def face_load(case, sign, z):
    """The load on the upper faces, or for a negative sign on the lower."""
    scalar, ends = isinstance(case.exact.material, Conductor), case.body.cracks
    spans = [(z - a) / (b - a) for a, b in ends.values()]
    gaps = [
        abs(t - np.clip(t.real, 0, 1)) * abs(b - a)
        for t, (a, b) in zip(spans, ends.values(), strict=True)
    ]
    load, nearest = np.zeros((2 - scalar, len(z))), np.argmin(gaps, axis=0)
    for i, (name, (a, b)) in enumerate(ends.items()):
        on, inward, own = nearest == i, sign * 1j * (b - a) / abs(b - a), case.exact.loading(name)
        if own.fields:
            load[:, on] = traction(own, -inward, z[on] + OFF_FACE * inward)
        for field in getattr(case.exact, "fields", ()):
            if hasattr(field, "traction"):
                load[:, on] -= sign * field.traction(z[on])
    return load


class Hard:
    """The problem of a seed.

    Attributes:
        extractor: What is asked for.
        true: The true value of each attribute of the result that has a bar.
        notes: What makes it hard.
    """

    def __init__(self, seed, comm):
        self.rng = rng = np.random.default_rng(seed)
        kinds = families, composite_families, revolved_families
        self.case = case = families.draw(
            rng, kinds[(seed >= COMPOSITES) + (seed >= REVOLVED)].FAMILIES
        )
        self.revolved = isinstance(case.exact, Revolved)
        self.scalar, self.notes = isinstance(case.exact.material, Conductor), case.notes
        quadrilaterals = bool(rng.random() < 0.08)
        self.notes += ["quadrilaterals"] * quadrilaterals
        mesh = case.body.mesh(comm, rng.uniform(0.4, 1), quadrilaterals)
        cut = [
            n
            for n, ends in case.body.sides.items()
            if any(crossing(*ends, *c) is not None for c in case.body.cracks.values())
        ]
        may = [n for n in case.body.sides if n not in (*cut, *case.free, *case.held, *case.axis)]
        self.held = [*case.held, *(n for n in may if rng.random() < 0.35)] or may[:1]
        self.problem = self._problem(mesh)
        choice = rng.random()
        if case.tip is not None and choice < 0.75:
            self.extractor, self.true = self._at_tip()
        elif choice > 0.9 or ("cut" in case.body.lines and choice > 0.3) or choice < 0.1:
            self.extractor, self.true = self._resultant()
        else:
            self.extractor, self.true = self._at_point()
        self.notes.append(type(self.extractor).__name__)

    def _problem(self, mesh):
        case, exact, loads = self.case, self.case.exact, {}
        for name, (a, b) in case.body.sides.items():
            own = exact if (joined := isinstance(exact, Joined)) else exact.loading(name)
            # On a junction's free edge the field's traction is only round-off, and singular.
            if name not in (*self.held, *case.axis, *case.free * joined) and getattr(
                own, "fields", True
            ):
                loads[name] = of_x(partial(traction, own, -1j * (b - a) / abs(b - a)))
        if any(exact.loading(name).fields for name in case.body.cracks) or exact.holds(
            families.FaceLoad
        ):
            loads |= {
                f"crack_{n}": of_x(partial(face_load, case, s))
                for n, s in (("upper", 1), ("lower", -1))
            }
        held = {n: (0 if n in case.held else of_x(exact.u)) for n in self.held}
        force = of_x(exact.force) if exact.forces else 0
        if isinstance(exact, Joined):
            cells = np.arange(mesh.mesh.topology.index_map(2).size_local, dtype=np.int32)
            regions = exact.region(meshing.compute_midpoints(mesh.mesh, 2, cells) @ [1, 1j, 0])
            tags = meshing.meshtags(mesh.mesh, 2, cells, regions.astype(np.int32))
            mesh = mesh._replace(cell_tags=tags)
        if self.scalar:
            given = {
                "conductivity": exact.given(),
                "model": AXISYMMETRIC if self.revolved else None,
            }
            return dxe.Poisson(mesh, **given, source=force, dirichlet=held, neumann=loads)
        return dxe.Elasticity(
            mesh,
            exact.given(),
            model=exact.material.model,
            body_force=force,
            temperature=of_x(exact.temperature) if exact.heats else None,
            dirichlet=held,
            traction=loads,
        )

    def _at_tip(self):
        case, choice = self.case, self.rng.random()
        at, K = pair(case.tip), case.coefficients
        if self.scalar:
            return dxe.CornerCoefficients(self.problem, at, len(K)), {"value": K}
        if (G := case.G) is None:
            return dxe.StressIntensity(self.problem, at), {"value": K}
        if choice < 0.2:
            return dxe.JIntegral(self.problem, at), {"value": G}
        if case.T is None:
            return dxe.StressIntensity(self.problem, at), {"value": K, "G": G}
        if choice < 0.3:
            return dxe.CornerCoefficients(self.problem, at, 1), {"value": K[None] / families.ROOT}
        return dxe.StressIntensity(self.problem, at), {"value": K, "T": case.T, "G": G}

    def _at_point(self):
        rng, body, exact = self.rng, self.case.body, self.case.exact
        while True:
            z = self.case.interest + families.between(rng, 0.03, 1.5) * families.direction(rng)
            if rng.random() < 0.15:
                a, b = list(body.sides.values())[rng.integers(len(body.sides))]
                z = a + (b - a) * rng.uniform(0.1, 0.9)
                self.notes.append("on a wall")
                break
            if self.case.axis and rng.random() < 0.2 and body.contains(z := 1e-9 + 1j * z.imag):
                z = 1j * z.imag
                self.notes.append("on the axis")
                break
            if body.contains(z) and body.distances(z).min() > 1e-3:
                break
        kind, make = [
            (dxe.PointValue, exact.u),
            (dxe.PointGradient, exact.gradient),
            (dxe.PointHessian, exact.hessian) if self.scalar else (dxe.PointStress, exact.flux),
        ][rng.choice(3, p=[0.25, 0.3, 0.45])]
        true = {"value": np.squeeze(make(np.array([z])))}
        if self.revolved and kind is dxe.PointStress:
            true["out_of_plane"] = exact.hoop_stress(np.array([z]))[0]
        return kind(self.problem, pair(z)), true

    def _resultant(self):
        body, name = self.case.body, self.held[self.rng.integers(len(self.held))]
        a, b = body.sides[name]
        if section := "cut" in body.lines:
            ends = [crossing(*side, *body.lines["cut"]) for side in body.sides.values()]
            a, b = (z for z in ends if z is not None)
        normal = -1j * (b - a) / abs(b - a)

        def density(t):
            # The parameter crowds toward the ends, where the flux may be singular.
            z, rate = (
                (a + (b - a) * t**4 / 2, 2 * t**3) if t > 0 else (b - (b - a) * t**4 / 2, -2 * t**3)
            )
            force = traction(self.case.exact, normal, np.array([z]))[:, 0]
            rate *= 2 * np.pi * z.real if self.revolved else 1
            return np.append(force, z.real * force[-1] - z.imag * force[0]) * rate * abs(b - a)

        if name in self.case.held:
            return self._at_point()
        # The flux jumps where an interface meets the side.
        met = [crossing(a, b, *line) for line in body.lines.values()] * (not section)
        shares = np.array([abs((z - a) / (b - a)) for z in met if z is not None])
        jumps = np.where(shares < 0.5, (2 * shares) ** 0.25, -((2 - 2 * shares) ** 0.25))
        ends = np.union1d(np.linspace(-1, 1, 41), jumps)
        parts = [quad_vec(density, *own, epsrel=1e-13, limit=10)[0] for own in pairwise(ends)]
        *force, moment = np.sum(parts, axis=0)
        if section:
            kind = dxe.SectionFlux if self.scalar else dxe.SectionForce
            extractor = kind(self.problem, "cut", pair(normal))
        else:
            extractor = (dxe.BoundaryFlux if self.scalar else dxe.Reaction)(self.problem, name)
        return extractor, {"value": force[0]} if self.scalar else {
            "value": np.array(force),
            "moment": moment,
        }
