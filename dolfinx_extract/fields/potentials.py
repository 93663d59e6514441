"""Harmonic functions and complex potentials, in real UFL. A complex number is a pair (Re, Im)."""

from ufl import as_vector, atan2, cos, dot, exp, ln, pi, sin, sqrt, variable
from ufl.core.expr import Expr


def green(x: Expr, length: Expr | float = 1.0) -> Expr:
    """G with −ΔG = δ: −ln(r/length)/2π in the plane, and 1/4πr in space."""
    r = sqrt(dot(x, x))
    return -ln(r / length) / (2 * pi) if len(x) == 2 else 1 / (4 * pi * r)


def polar_angle(x: Expr, branch: Expr | float) -> Expr:
    """The angle of the plane vector x that is within π of `branch`."""
    c, s = cos(branch), sin(branch)
    return variable(branch + atan2(c * x[1] - s * x[0], c * x[0] + s * x[1]))


def times(a: Expr, b: Expr) -> Expr:
    """The complex product."""
    return as_vector([a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]])


def conjugate(a: Expr) -> Expr:
    """The complex conjugate."""
    return as_vector([a[0], -a[1]])


def power(z: Expr, theta: Expr, exponent: Expr) -> Expr:
    """z^exponent = exp(exponent (ln r + iθ)), where θ is the angle of z."""
    size, phase = times(exponent, as_vector([ln(dot(z, z)) / 2, theta]))
    return variable(exp(size) * as_vector([cos(phase), sin(phase)]))


def kolosov(kappa: Expr, z: Expr, theta: Expr, exponent: Expr, A: Expr, B: Expr) -> Expr:
    """2μ (u1 + i u2) = κ φ − z φ̄′ − ψ̄ for φ = A z^λ and ψ = B z^λ (Muskhelishvili, 1953)."""
    lower = power(z, theta, exponent - as_vector([1, 0]))
    phi, psi = times(A, times(lower, z)), times(B, times(lower, z))
    slope = times(times(exponent, A), lower)
    return kappa * phi - times(z, conjugate(slope)) - conjugate(psi)
