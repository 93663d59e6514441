"""Exact fields. Points and directions are complex numbers.

A field gives `at(z)`: u (component, n) and ∇u (component, direction, n).
"""

from dataclasses import dataclass

import numpy as np

import dolfinx_extract as dxe

from .jets import Jet


@dataclass(frozen=True)
class Frame:
    """An origin and the direction of the first axis."""

    origin: complex = 0j
    axis: complex = 1 + 0j

    def local(self, z):
        return (z - self.origin) * np.conj(self.axis)

    def place(self, z):
        return self.origin + z * self.axis


def pair(z):
    """A complex number as a vector."""
    return np.array([np.real(z), np.imag(z)])


def matrix(along, against):
    """The gradient of a plane vector w, from ∂w/∂z and ∂w/∂z̄."""
    return np.stack([pair(along + against), pair(1j * (along - against))], axis=1)


@dataclass(frozen=True)
class Solid:
    """A plane elastic material."""

    E: float
    nu: float
    model: str

    @property
    def mu(self):
        return self.E / (2 + 2 * self.nu)

    @property
    def kappa(self):
        return 3 - 4 * self.nu if self.model != "plane_stress" else (3 - self.nu) / (1 + self.nu)

    @property
    def lam(self):
        return self.mu * (3 - self.kappa) / (self.kappa - 1)

    @property
    def stiffness(self):
        return self.lam + 2 * self.mu

    @property
    def thermal(self):
        """The thermal stress for a unit of expansion."""
        return np.eye(2) * self.E / (1 - self.nu * (2 if self.model != "plane_stress" else 1))

    def given(self):
        return dxe.Isotropic(self.E, self.nu, 1)

    def release(self, axis):
        """M in G = K · M K."""
        return np.eye(2) * (self.kappa + 1) / (8 * self.mu)

    def flux(self, gradient):
        shear = self.mu * (gradient + gradient.swapaxes(0, 1))
        return shear + self.lam * np.trace(gradient) * np.eye(2)[..., None]


@dataclass(frozen=True)
class Conductor:
    """A conductivity."""

    k: float

    @property
    def stiffness(self):
        return self.k

    def given(self):
        return self.k

    def flux(self, gradient):
        return self.k * gradient


class Field:
    """What the fields share.

    Attributes:
        spares: The names of the lines on which it has no flux.
        forces: Whether it takes a source or a body force; and `heats`, a temperature.
    """

    spares = ()
    forces = heats = False

    def force(self, z):
        return 0.0

    def temperature(self, z):
        return 0.0


class Harmonic(Field):
    """u = Re f."""

    def __init__(self, f, frame, spares=()):
        self.f, self.frame, self.spares = f, frame, spares

    def _jet(self, z):
        return self.f(Jet(self.frame.local(z), np.conj(self.frame.axis) + 0 * z, 0 * z))

    def at(self, z):
        own = self._jet(z)
        return own.f.real[None], pair(np.conj(own.df))[None]

    def hessian(self, z):
        return matrix(0, np.conj(self._jet(z).ddf))


class Kolosov(Field):
    """2μ (u + iv) = κ φ − (z − z̄) φ̄′ − χ̄, where χ = z φ′ + ψ (Muskhelishvili, 1953)."""

    def __init__(self, solid, phi, chi, frame, spares=()):
        self.solid, self.phi, self.chi, self.frame, self.spares = solid, phi, chi, frame, spares

    def at(self, z):
        z, axis, kappa = self.frame.local(z), self.frame.axis, self.solid.kappa
        phi, chi = self.phi(Jet(z, 1 + 0 * z)), self.chi(Jet(z, 1 + 0 * z))
        w = kappa * phi.f - 2j * z.imag * np.conj(phi.df) - np.conj(chi.f)
        along = kappa * phi.df - np.conj(phi.df)
        against = np.conj(phi.df) - 2j * z.imag * np.conj(phi.ddf) - np.conj(chi.df)
        return pair(w * axis) / (2 * self.solid.mu), matrix(along, against * axis**2) / (
            2 * self.solid.mu
        )


class Profile:
    """g(s), where s is the distance along a direction, or half the squared one from a centre."""

    def __init__(self, shape, centre, direction=None):
        self.shape, self.centre, self.direction = shape, centre, direction

    def __call__(self, z):
        """The value, the gradient and the Hessian."""
        z, radial = z - self.centre, self.direction is None
        s = abs(z) ** 2 / 2 if radial else (z * np.conj(self.direction)).real
        slope, g = pair(z if radial else self.direction + 0 * z), self.shape(Jet(s, 1))
        return (
            g.f,
            g.df * slope,
            g.ddf * slope * slope[:, None] + radial * g.df * np.eye(2)[..., None],
        )


class Forced(Field):
    """u = amounts × g, with the source or the body force that this takes."""

    forces = True

    def __init__(self, material, profile, amounts):
        self.material, self.profile, self.amounts = material, profile, np.array(amounts)

    def at(self, z):
        value, slope, _ = self.profile(z)
        return np.multiply.outer(self.amounts, value), np.multiply.outer(self.amounts, slope)

    def hessian(self, z):
        return self.amounts[0] * self.profile(z)[2]

    def force(self, z):
        second = np.multiply.outer(self.amounts, self.profile(z)[2])
        return -sum(self.material.flux(second[:, :, j])[:, j] for j in (0, 1))


class Heated(Field):
    """u = ∇g, with the temperature that this takes (Goodier, 1937)."""

    heats = True

    def __init__(self, solid, profile):
        self.solid, self.profile = solid, profile

    def at(self, z):
        return self.profile(z)[1:]

    def temperature(self, z):
        return self.solid.stiffness * np.trace(self.profile(z)[2]) / self.solid.thermal[0, 0]


class Sum:
    """Several fields in one material."""

    def __init__(self, material, fields):
        self.material, self.fields = material, list(fields)

    def u(self, z):
        return sum(own.at(z)[0] for own in self.fields)

    def gradient(self, z):
        return sum(own.at(z)[1] for own in self.fields)

    def hessian(self, z):
        return sum(own.hessian(z) for own in self.fields)

    def force(self, z):
        return sum(own.force(z) for own in self.fields)

    def temperature(self, z):
        return sum(own.temperature(z) for own in self.fields)

    def flux(self, z):
        flux = self.material.flux(self.gradient(z))
        if self.heats:
            flux = flux - np.multiply.outer(self.material.thermal, self.temperature(z))
        return flux

    @property
    def forces(self):
        return any(own.forces for own in self.fields)

    @property
    def heats(self):
        return any(own.heats for own in self.fields)

    def given(self):
        return self.material.given()

    def holds(self, kind):
        return any(isinstance(own, kind) for own in self.fields)

    def loading(self, line):
        """Those of the fields that have a flux on a line."""
        return Sum(self.material, (own for own in self.fields if line not in own.spares))


class Joined:
    """Two sums, for the materials below and above the first axis of a frame."""

    forces = heats = False

    def __init__(self, below, above, frame):
        self.parts, self.frame, self.material = [below, above], frame, below.material

    def region(self, z):
        return 1 * (self.frame.local(z).imag >= 0)

    def given(self):
        return {i: own.given() for i, own in enumerate(self.parts)}

    def _either(self, name, z):
        region = self.region(z)
        each = [getattr(own, name)(z[region == i]) for i, own in enumerate(self.parts)]
        values = np.empty((*each[0].shape[:-1], len(z)))
        for i, own in enumerate(each):
            values[..., region == i] = own
        return values

    def u(self, z):
        return self._either("u", z)

    def gradient(self, z):
        return self._either("gradient", z)

    def hessian(self, z):
        return self._either("hessian", z)

    def flux(self, z):
        return self._either("flux", z)

    def holds(self, kind):
        return False

    def loading(self, line):
        return self.parts[0].loading(line)
