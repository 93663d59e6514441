"""Green's and Betti's reciprocity: the identity behind the linear extractors.

Let s solve the equation of the frozen form a₀ except at one place, where it is singular in just
the way that picks the quantity Q out of u. Let the cut-off q be 1 there, and q s vanish where u is
data. Testing the problem with q s gives `identity` (Babuška and Miller, 1982; Miller, §2.1).

Where a = a₀ its terms in u cancel unless q varies. Whatever else the problem has, such as a
reaction term, another material or a hoop strain, is a − a₀. Put u_h for u, and the error is
a(u − u_h, ψ − ψ_h), where ψ is the true Green's function less q s (Miller, §2.2).
"""

import ufl
from ufl import dot, grad, inner, perp
from ufl.core.expr import Expr

from .weak_forms import WeakForm


def identity(form: WeakForm, u: Expr, q: Expr, s: Expr) -> ufl.Form:
    """Q(u) = a₀(q u, s) − a(u, q s) + L(q s) − ∫ q σ₀(s)n · u ds."""
    a, a0, L, ds = form.a, form.a0, form.L, form.ds
    traction = dot(form.frozen.flux(grad(s)), form.n)
    return a0(q * u, s) - a(u, q * s) + L(q * s) - q * inner(traction, form.trace(u)) * ds


def energy_release(form: WeakForm, u: Expr, x: Expr, q: Expr, s: Expr, scaled: Expr) -> ufl.Form:
    """The identity with ∇u in place of u: eq. 3.3 of Babuška and Miller (1982).

    For s = r^−λ V(θ) at x from the tip, and `scaled` = s/λ, the flux σ₀(s) is the curl of the
    stream function σ₀(s/λ) x^⊥. By parts, that turns the term u · σ₀(s)∇q into one in ∇u.
    """
    stream, turned = dot(form.frozen.flux(grad(scaled)), perp(x)), perp(grad(q))
    in_u = inner(u, dot(form.frozen.flux(grad(s)), grad(q)))
    by_parts = inner(stream, form.trace(u)) * dot(turned, form.n) * form.ds
    by_parts -= inner(stream, dot(grad(u), turned)) * form.dx
    return identity(form, u, q, s) - in_u * form.dx + by_parts


def residual(form: WeakForm, u: Expr, psi: Expr) -> ufl.Form:
    """a(u, ψ) − L(ψ): the work of the reactions on ψ, if u is exact (Miller, eq. 2.5.3)."""
    return form.a(u, psi) - form.L(psi)


def cut_off_residual(form: WeakForm, u: Expr, q: Expr, b: Expr) -> ufl.Form:
    """`residual` for ψ = q b. Added to the identity, it puts s − b for s (Miller, eq. 2.1.11)."""
    return residual(form, u, q * b)


def natural_work(form: WeakForm, u: Expr, v: Expr) -> ufl.Form:
    """∫ v · σn ds, with the flux that the natural conditions give."""
    return inner(v, form.traction(u)) * form.weight * form.ds
