"""Exact fields in anisotropic, graded and bonded materials. They share no code with the library."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

import dolfinx_extract as dxe

from .fields import Conductor, Field, Frame, Harmonic, Joined, Kolosov, Solid, Sum, pair
from .jets import Jet, mirrored


def axes(direction):
    """A direction, and that turned by a right angle, as rows."""
    return np.array([pair(direction), pair(1j * direction)])


class Tensorial:
    """A material with a `tensor` (component, 2, component, 2)."""

    def flux(self, gradient):
        return np.einsum("ijkl,kl...->ij...", self.tensor, gradient)

    def eigensystem(self, axis):
        """The roots p, and their A and B of Stroh (1958), along an axis; but u keeps its own."""
        C = np.einsum("bj,dl,ijkl->ibkd", axes(axis), axes(axis), self.tensor)
        Q, R, T, m = C[:, 0, :, 0], C[:, 0, :, 1], C[:, 1, :, 1], len(C)
        companion = np.vstack([np.eye(m, 2 * m, m), -np.linalg.solve(T, np.hstack([Q, R + R.T]))])
        roots, vectors = np.linalg.eig(companion)
        roots, A = roots[roots.imag > 0], vectors[:m, roots.imag > 0]
        return roots, A, R.T @ A + T @ A * roots


@dataclass(frozen=True)
class Ply(Tensorial):
    """An orthotropic material, whose first axis is at an angle in degrees."""

    moduli: tuple
    G: float
    ratios: tuple
    angle: float
    model: str = "plane_stress"
    alpha: tuple = (0.3, 1.0, 0.7)

    def given(self):
        return dxe.Orthotropic(self.moduli, self.G, self.ratios, self.alpha, self.angle)

    @property
    def E(self):
        return self.moduli[0]

    @property
    def stiffness(self):
        return self.E

    @property
    def _normal(self):
        """The stiffness between the normal stresses and strains, along the material's axes."""
        (E1, E2, _), (n12, n13, n23) = self.moduli, self.ratios
        S = -np.array([[0, n12 / E1, n13 / E1], [0, 0, n23 / E2], [0, 0, 0]])
        count = 2 + (self.model == "plane_strain")
        return np.linalg.inv((S + S.T + np.diag(1 / np.array(self.moduli)))[:count, :count])

    @property
    def _dyads(self):
        a, b = axes(np.exp(1j * np.radians(self.angle)))
        return np.array([np.outer(a, a), np.outer(b, b)]), np.outer(a, b) + np.outer(b, a)

    @property
    def tensor(self):
        normal, shear = self._dyads
        own = np.einsum("ab,aij,bkl->ijkl", self._normal[:2, :2], normal, normal)
        return own + self.G * np.multiply.outer(shear, shear)

    @property
    def thermal(self):
        return np.tensordot((self._normal @ self.alpha[: len(self._normal)])[:2], self._dyads[0], 1)

    def release(self, axis):
        """M in G = K · M K (Barnett and Asaro, 1972)."""
        _, A, B = self.eigensystem(axis)
        return axes(axis)[::-1] @ (1j * A @ np.linalg.inv(B)).real @ axes(axis)[::-1].T / 2


@dataclass(frozen=True)
class Crystal(Tensorial, Conductor):
    """A conductivity k along a direction, and a `ratio` of that across it."""

    ratio: float
    direction: complex

    def given(self):
        return self.k * axes(self.direction).T @ np.diag([1, self.ratio]) @ axes(self.direction)

    @property
    def tensor(self):
        return self.given()[None, :, None]


class Lekhnitskii(Field):
    """u = Re A diag(f(x + p y)) B⁻¹ h, whose flux through y = 0 is Re f′ h (Lekhnitskii, 1963)."""

    def __init__(self, material, f, h, frame, spares=()):
        self.roots, A, B = material.eigensystem(frame.axis)
        self.amplitudes, self.f, self.frame = A * np.linalg.solve(B, h), f, frame
        self.slopes = np.column_stack([np.ones(len(h)), self.roots]) @ axes(frame.axis)
        self.spares = spares

    def _jet(self, z):
        z = self.frame.local(z)
        z = z.real + np.outer(self.roots, z.imag)
        return self.f(Jet(z, 1 + 0 * z, 0 * z))

    def at(self, z):
        own = self._jet(z)
        gradient = np.einsum("ik,kj,kn->ijn", self.amplitudes, self.slopes, own.df)
        return (self.amplitudes @ own.f).real, gradient.real

    def hessian(self, z):
        (amplitude,), (slope,) = self.amplitudes[0], self.slopes
        return np.multiply.outer(amplitude * np.outer(slope, slope), self._jet(z).ddf[0]).real


class Restrained(Field):
    """A temperature, with the body force that keeps u zero."""

    heats = forces = True

    def __init__(self, material, profile):
        self.material, self.profile = material, profile

    def at(self, z):
        return np.zeros((2, len(z))), np.zeros((2, 2, len(z)))

    def temperature(self, z):
        return self.profile(z)[0]

    def force(self, z):
        return self.material.thermal @ self.profile(z)[1]


class Graded(Sum):
    """The same u in a material whose stiffness is multiplied by exp(rate · x)."""

    forces = True

    def __init__(self, material, fields, rate):
        super().__init__(material, fields)
        self.rate = rate

    def factor(self, z):
        return np.exp((z * np.conj(self.rate)).real)

    def flux(self, z):
        return self.factor(z) * super().flux(z)

    def force(self, z):
        return self.factor(z) * super().force(z) - np.einsum(
            "ijn,j->in", self.flux(z), pair(self.rate)
        )

    def loading(self, line):
        return Graded(self.material, super().loading(line).fields, self.rate)

    def given(self):
        own = self.material

        def scaled(x):
            return self.factor(x[0] + 1j * x[1])

        if isinstance(own, Conductor):
            return lambda x: own.k * scaled(x)
        return dxe.Isotropic(lambda x: own.E * scaled(x), own.nu)


def interface_crack(above, below, K, frame, rate=0.0, uniform=0.0):
    """The fields of Rice (1988) for a crack on x < 0, with f = exp(rate z); then ε, and G."""
    c = [(own.kappa + 1) / own.mu for own in (above, below)]
    a, b = above.kappa / above.mu + 1 / below.mu, below.kappa / below.mu + 1 / above.mu
    epsilon = np.log(a / b) / (2 * np.pi)
    lam, size = 0.5 - 1j * epsilon, 2 * np.sqrt(2 * np.pi) * np.cosh(np.pi * epsilon)

    def singular(factor, z):
        return z**lam * (z * rate).exp() * (factor * np.conj(K) / (size * lam))

    def side(solid, sign, share):
        phi, factor = singular, np.exp(sign * np.pi * epsilon)
        g = uniform * 2 * share / sum(c)
        return Kolosov(
            solid,
            lambda z: phi(1 / factor, z) + z * g,
            lambda z: mirrored(partial(phi, factor), z) - z * g,
            frame,
            ("crack",),
        )

    sums = Sum(below, [side(below, -1, c[0])]), Sum(above, [side(above, 1, c[1])])
    return Joined(*sums, frame), epsilon, abs(K) ** 2 * sum(c) * np.pi / (2 * size**2)


def powers(material, lam, weights, frame):
    """The field r^λ U(θ) of one material, for a real λ: a complex weight for each component."""
    if isinstance(material, Tensorial):
        return Lekhnitskii(material, lambda z: z**lam, weights * material.stiffness, frame)
    if isinstance(material, Solid):
        A, B = weights * material.mu
        return Kolosov(material, lambda z: z**lam * A, lambda z: z**lam * B, frame)
    return Harmonic(lambda z: z**lam * weights[0], frame)


class Sectored(Joined):
    """A term of some materials between rising angles from a frame's axis.

    They close round its origin, or their two edges are free. `exponent` is the least real one, or
    None if there is none below 2.
    """

    def __init__(self, materials, angles, frame):
        self.frame, self.angles, self.material = frame, np.array(angles), materials[0]
        self.materials, self.m = materials, 2 - isinstance(materials[0], Conductor)
        grid = np.linspace(0.0503, 1.97, 97)
        signs = np.sign([np.linalg.det(self._conditions(lam)) for lam in grid])
        roots = [
            brentq(lambda lam: np.linalg.det(self._conditions(lam)), *grid[i : i + 2], xtol=1e-15)
            for i in np.flatnonzero(np.diff(signs))
        ]
        self.exponent = next((lam for lam in roots if abs(lam - 1) > 1e-6), None)
        if self.exponent:
            weights = np.linalg.svd(self._conditions(self.exponent))[2][-1].copy().view(complex)
            self.parts = [
                Sum(materials[i], [self._field(i, self.exponent, own)])
                for i, own in enumerate(weights.reshape(-1, self.m))
            ]

    def _field(self, i, lam, weights):
        axis = self.frame.axis * np.exp(1j * self.angles[i : i + 2].mean())
        return powers(self.materials[i], lam, weights, Frame(self.frame.origin, axis))

    def _states(self, i, end, lam):
        """u and the flux through a sector's first or last ray, for each weight of all."""
        ray, size = np.exp(1j * self.angles[i + end]), 2 * self.m
        states = np.zeros((size, len(self.materials), size))
        for j, unit in enumerate(np.eye(size)):
            u, gradient = self._field(i, lam, unit.view(complex)).at(self.frame.place(ray[None]))
            flux = self.materials[i].flux(gradient)[..., 0] @ pair(1j * ray * self.frame.axis)
            states[:, i, j] = *u[:, 0], *flux / self.material.stiffness
        return states.reshape(size, -1)

    def _conditions(self, lam):
        last = len(self.materials) - 1
        rows = [self._states(i, 1, lam) - self._states(i + 1, 0, lam) for i in range(last)]
        start, end = self._states(0, 0, lam), self._states(last, 1, lam)
        closed = self.angles[-1] == 2 * np.pi
        return np.vstack(rows + ([start - end] if closed else [start[self.m :], end[self.m :]]))

    def region(self, z):
        half = self.angles[-1] / 2
        theta = np.angle(self.frame.local(z) * np.exp(-1j * half)) + half
        return np.searchsorted(self.angles[1:-1], theta)
