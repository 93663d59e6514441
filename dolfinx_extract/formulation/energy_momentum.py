"""Eshelby's energy-momentum tensor, and the integrals that it gives at a crack."""

from collections.abc import Callable

import ufl
from ufl import Identity, diff, div, dot, grad, inner, variable
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .identity import residual
from .weak_forms import ElasticityForm, WeakForm

_HELD = 10**9  # the count of a Constant that is replaced at once: past those of any problem


def energy_momentum(W: Callable[[Expr], Expr], gradient: Expr) -> Expr:
    """P = W I − ∇uᵀ ∂W/∂∇u, for an energy density W(∇u) (Eshelby, 1951)."""
    F = variable(gradient)
    return W(F) * Identity(F.ufl_shape[1]) - F.T * diff(W(F), F)


def j_integral(
    form: ElasticityForm, u: Expr, ahead: Expr, flat: Expr, held: Expr, q: Expr
) -> ufl.Form:
    """Rice's (1968) J, in the domain form of Shih, Moran and Nakamura (1986).

    For the advance θ = q `ahead`, with the force b, the traction t, and ∇W taken at a fixed ∇u,

        J = −∫ P : ∇θ + θ · ∇W + b · (∇u θ) dx + ∫ W θ · n − t · (∇u θ) ds.

    W n counts only as far as n departs from the normal `flat` of the straight face, which makes J
    that of a crack in a thin notch. `held` is 1 on the edges whose Dirichlet data is not zero.
    """
    W, F, theta, n = form.stored_energy, form.gradient(u), q * ahead, form.n
    fixed = ufl.Constant(form.dx.ufl_domain(), F.ufl_shape, count=_HELD)
    explicit = ufl.replace(expand_derivatives(dot(grad(W(fixed)), theta)), {fixed: F})
    b, t, moved = (
        form.data("body", u.ufl_shape),
        form.acting(u) + held * form.reaction(u),
        grad(u) * theta,
    )
    inside = inner(energy_momentum(W, F), form.gradient(theta)) + explicit + inner(b, moved)
    on_faces = W(F) * dot(theta, n - flat) - inner(t, moved)
    return on_faces * form.weight * form.ds - inside * form.weight * form.dx


def interaction(
    form: WeakForm, u: Expr, ahead: Expr, H: Expr, w: Expr, curved: bool = True
) -> ufl.Form:
    """∫ K w ds along a front, by the interaction integral (Gosz and Moran, 2002).

    Let P′ be the derivative of P(∇u), for the frozen law, along the auxiliary gradient H. For the
    advance θ = w `ahead`, the integral is −∫ P′ : ∇θ + θ · div P′ dx + ∫ θ · P′n ds. In div P′ the
    second derivatives of u leave h · div σ₀(u) with h = H θ, which the weak form supplies. The
    rest comes from H, which on a curved front is neither a gradient nor in equilibrium; if it is
    both, the front is not `curved`.
    """
    law, theta, n = form.frozen, w * ahead, form.n
    h, fixed = H * theta, ufl.Constant(form.dx.ufl_domain(), H.ufl_shape, count=_HELD)

    def P(gradient: Expr) -> Expr:
        F, (i, j, k, m) = variable(gradient), ufl.indices(4)
        return ufl.as_tensor(diff(energy_momentum(law.energy, F), F)[i, j, k, m] * H[k, m], (i, j))

    inside = inner(P(grad(u)), grad(theta))
    if curved:
        inside += ufl.replace(expand_derivatives(dot(theta, div(P(fixed)))), {fixed: grad(u)})
    on_faces = dot(theta, P(grad(u)) * n) + inner(law.flux(grad(u)) * n, h)
    on_faces -= inner(form.reaction(u), h)
    return residual(form, u, h) - form.a0(u, h) - inside * form.dx + on_faces * form.ds
