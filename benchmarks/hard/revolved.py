"""Exact fields in bodies of revolution. A point is r + i z."""

import numpy as np

from .fields import Conductor, Field, Sum

AXISYMMETRIC = "axisymmetric"
_OFF_AXIS = 1e-100  # stands for r = 0 in u_r/r


def off_axis(z):
    return np.maximum(z.real, _OFF_AXIS) + 1j * z.imag


class Ring:
    """Re Σ c_k ∂^k F/∂z^k for the harmonic F = w ln(R + w) − R, from k = −1 on.

    Here w = z − height − i a and R² = r² + w², so F is branched round the ring r = a. Its cut is
    the disc within the ring or, if it is `outer`, the plane beyond. `sheet` = −1 takes the other R.
    """

    def __init__(self, ring, amounts, outer=False, sheet=1):
        self.ring, self.amounts, self.outer, self.sheet = ring, amounts, outer, sheet

    def __call__(self, z):
        """The first derivatives along z; and those of ∂/∂r over r. The lowest may be absent."""
        r, w = z.real, z.imag - self.ring.imag - 1j * self.ring.real
        square = (z - self.ring) * np.conj(z + np.conj(self.ring)) + 0j
        square = square.real - 2j * self.ring.real * (z.imag - self.ring.imag)
        R = self.sheet * (-1j * np.sqrt(-square) if self.outer else np.sqrt(square))
        cancels = abs(R + w) < abs(R - w)
        S = np.where(cancels, r**2 / np.where(cancels, R - w, 1), R + w)
        L = np.log(1j * S)  # its own cut lies where no family has a body
        P = [0 * R, w * L - R, L, 1 / R, -w / R**3, (3 * w**2 - R**2) / R**5]
        P.append(w * (9 * R**2 - 15 * w**2) / R**7)
        Q = [r**2 / (4 * S**2) - L / 2, -1 / S, 1 / (R * S), -1 / R**3, 3 * w / R**5]
        Q.append((3 * R**2 - 15 * w**2) / R**7)
        return [
            [sum((c * own[k + 1 + n]).real for k, c in self.amounts.items()) for n in range(count)]
            for own, count in ((P, 4), (Q, 3))
        ]


class Potential(Field):
    """u = φ, for a `Ring`."""

    def __init__(self, ring, spares=()):
        self.ring, self.spares = ring, spares

    def at(self, z):
        P, Q = self.ring(z)
        return P[0][None], np.array([[z.real * Q[0], P[1]]])

    def hessian(self, z):
        P, Q = self.ring(z)
        return np.array([[-P[2] - Q[0], z.real * Q[1]], [z.real * Q[1], P[2]]])


class Papkovich(Field):
    """2μ u = (α φ_r + z φ_rz, z φ_zz − β φ_z), with z from the ring (Green and Zerna, 1954).

    (α, β) is (1 − 2ν, 2 − 2ν), and that plane has no shear; or the reverse, and it has no σzz.
    """

    def __init__(self, solid, ring, sliding=False, spares=()):
        self.solid, self.ring, self.sliding, self.spares = solid, ring, sliding, spares

    def at(self, z):
        (P, Q), r, h = self.ring(z), z.real, z.imag - self.ring.ring.imag
        alpha, beta = np.roll([1, 2], self.sliding) - 2 * self.solid.nu
        u = r * (alpha * Q[0] + h * Q[1]), h * P[2] - beta * P[1]
        gradient = [
            [-alpha * (P[2] + Q[0]) - h * (P[3] + Q[1]), r * ((alpha + 1) * Q[1] + h * Q[2])],
            [r * (h * Q[2] - beta * Q[1]), (1 - beta) * P[2] + h * P[3]],
        ]
        return np.array(u) / (2 * self.solid.mu), np.array(gradient) / (2 * self.solid.mu)


class Sheared(Papkovich):
    """The sliding field of an outer crack, whose faces carry the shear c/r."""

    def traction(self, z):
        """On the lower face."""
        return np.outer([self.ring.amounts[0].real, 0], 1 / z.real)


class Penny(Field):
    """A free penny-shaped crack under σzz = 1 and σrr = σθθ = ½ + ν, so T is 0 (Sneddon, 1946)."""

    spares = ("crack",)

    def __init__(self, solid, tip):
        ring = Ring(tip, {-1: 2j / np.pi, 0: -2 * tip.real / np.pi})
        self.field, self.height = Papkovich(solid, ring), tip.imag

    def at(self, z):
        above = z.imag - self.height
        lifted = np.maximum(self.height + abs(above), np.nextafter(self.height + _OFF_AXIS, np.inf))
        u, gradient = self.field.at(z.real + 1j * lifted)
        signs = np.array([np.ones(len(z)), np.where(above < 0, -1, 1)])
        return u * signs, gradient * signs * signs[:, None]


class Lame(Field):
    """u = (a r + b/r, c z); or for a potential, a z + b ln r."""

    def __init__(self, material, a, b, c=0.0):
        self.scalar, self.amounts = isinstance(material, Conductor), (a, b, c)

    def at(self, z):
        (a, b, c), r, zero = self.amounts, z.real, 0 * z.real
        if self.scalar:
            return (a * z.imag + b * np.log(r))[None], np.array([[b / r, a + zero]])
        return np.array([a * r + b / r, c * z.imag]), np.array(
            [[a - b / r**2, zero], [zero, c + zero]]
        )

    def hessian(self, z):
        return np.multiply.outer(np.diag([-self.amounts[1], 0]), z.real**-2)


class Revolved(Sum):
    """Several fields. Those that take a force or a temperature are given as for plane strain."""

    def _scalar(self):
        return isinstance(self.material, Conductor)

    def u(self, z):
        return super().u(off_axis(z))

    def gradient(self, z):
        return super().gradient(off_axis(z))

    def hessian(self, z):
        return super().hessian(off_axis(z))

    def _strain(self, z):
        return self.u(z)[0] / off_axis(z).real

    def temperature(self, z):
        solid, heated = self.material, Revolved(self.material, (f for f in self.fields if f.heats))
        hoop = heated._strain(z) * solid.stiffness / solid.thermal[0, 0] if heated.fields else 0
        return super().temperature(z) + hoop

    def flux(self, z):
        hoop = 0 if self._scalar() else self.material.lam * self._strain(z) * np.eye(2)[..., None]
        return super().flux(z) + hoop

    def hoop_stress(self, z):
        change = self._strain(z) - self.gradient(z)[0, 0]
        return self.flux(z)[0, 0] + 2 * self.material.mu * change

    def force(self, z):
        own, r = Revolved(self.material, (f for f in self.fields if f.forces)), off_axis(z).real
        outward = own.flux(z)[:, 0]
        if not self._scalar():
            slope = own.gradient(z)[0] - np.outer([1, 0], own._strain(z))
            outward = outward + self.material.lam * slope - np.outer([1, 0], own.hoop_stress(z))
        return super().force(z) - outward / r

    def loading(self, line):
        return Revolved(self.material, super().loading(line).fields)
