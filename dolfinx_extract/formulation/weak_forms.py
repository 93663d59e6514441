"""The problems, as a(u, v) = L(v) for every v that vanishes where u is data.

Everything else follows from these forms: the matrix and the load vector, the identities that
extract, and the strong form that moment fits match. Each is built twice: with symbols, to be
evaluated on batches of points, and with a problem's own Functions and Constants, for `forms`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np
import ufl
from ufl import grad, inner
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..assembly.symbols import Shape, function_space, integrand
from ..fields.conduction import Fourier
from ..fields.hooke import Elastic
from ..fields.laws import Law


class WeakForm[Kind: Law](ABC):
    """a and L for a law and some data, with what follows from them.

    Attributes:
        frozen: The law at a singular place, for which the singular fields are exact.
    """

    def __init__(
        self, law: Kind, frozen: Kind, data: Mapping[str, Expr], dx: ufl.Measure, ds: ufl.Measure
    ) -> None:
        self.law, self.frozen, self._data, self.dx, self.ds = law, frozen, data, dx, ds
        self.n, self.dP = ufl.FacetNormal(dx.ufl_domain()), ufl.dP(dx.ufl_domain())

    def data(self, name: str, shape: Shape = ()) -> Expr:
        """A coefficient; zero if the problem has none of that name."""
        return self._data.get(name, ufl.zero(*shape))

    @abstractmethod
    def a(self, u: Expr, v: Expr) -> ufl.Form:
        """The bilinear form."""

    @abstractmethod
    def L(self, v: Expr) -> ufl.Form:
        """The load."""

    def a0(self, u: Expr, v: Expr) -> ufl.Form:
        """The principal part of a, with the frozen law."""
        return inner(self.frozen.flux(grad(u)), grad(v)) * self.dx

    def principal(self) -> "WeakForm[Kind]":
        """The problem whose bilinear form is a₀, with the same Dirichlet parts and no data."""
        free = {name: own for name, own in self._data.items() if name == "free"}
        return _Principal(self.frozen, self.frozen, free, self.dx, self.ds)

    def free(self, v: Expr) -> Expr:
        """The components of v on the boundary that no Dirichlet condition holds."""
        return self.data("free", 2 * v.ufl_shape) * v

    def trace(self, u: Expr) -> Expr:
        """u on the boundary, with the Dirichlet data for the components that it holds."""
        return self.data("dirichlet", u.ufl_shape) + self.free(u)

    # By parts, L(v) − a(u, v) = ∫ (div stress + force) · v dx + ∫ (traction − stress n) · v ds.

    def stress(self, u: Expr) -> Expr:
        """The whole flux, which is the factor of ∇v in a(u, v) − L(v)."""
        return -self._factor(lambda v: self.L(v) - self.a(u, v), of_gradient=True)

    def eigenstress(self) -> Expr:
        """The factor of ∇v in L(v), which the loads take off the law's flux."""
        return self._factor(self.L, of_gradient=True)

    def force(self, u: Expr) -> Expr:
        """The factor of v over the cells in L(v) − a(u, v)."""
        return self._factor(lambda v: self.L(v) - self.a(u, v))

    def traction(self, u: Expr) -> Expr:
        """The factor of v on the boundary: the flux there, in the components that are free."""
        return self._factor(lambda v: self.L(v) - self.a(u, v), on_facets=True)

    def reaction(self, u: Expr) -> Expr:
        """The flux that the Dirichlet conditions supply, read from u itself."""
        rest = ufl.dot(self.stress(u), self.n) - self.traction(u)
        return rest - self.free(rest)

    def _factor(
        self, form: Callable[[Expr], ufl.Form], of_gradient: bool = False, on_facets: bool = False
    ) -> Expr:
        v = ufl.TestFunction(function_space(self.dx.ufl_domain(), self.law.shape))
        density = integrand(expand_derivatives(form(v)), on_facets)
        own, other = (grad(v), v) if of_gradient else (v, grad(v))
        factors = np.empty(own.ufl_shape, object)
        for index in np.ndindex(own.ufl_shape):
            unit = np.zeros(own.ufl_shape)
            unit[index] = 1
            chosen = ufl.as_tensor(unit.tolist()) if index else 1
            factors[index] = ufl.replace(density, {own: chosen, other: ufl.zero(*other.ufl_shape)})
        return ufl.as_tensor(factors.tolist()) if own.ufl_shape else factors.item()


class _Principal[Kind: Law](WeakForm[Kind]):
    def a(self, u: Expr, v: Expr) -> ufl.Form:
        return self.a0(u, v)

    def L(self, v: Expr) -> ufl.Form:
        return ufl.zero() * self.dx


class PoissonForm(WeakForm[Fourier]):
    """−div(k ∇u) + c u = f, with k ∇u · n + h u = g where u is not data."""

    def a(self, u: Expr, v: Expr) -> ufl.Form:
        sigma, c, h = self.law.flux(grad(u)), self.law.reaction, self.data("transfer")
        return (inner(sigma, grad(v)) + c * u * v) * self.dx + h * u * v * self.ds

    def L(self, v: Expr) -> ufl.Form:
        f, g, q = self.data("body"), self.data("traction"), self.data("point")
        return f * v * self.dx + g * v * self.ds + q * v * self.dP


class ElasticityForm(WeakForm[Elastic]):
    """−div σ = b for σ = C ε(u) − θ I + σ₀, with σn + k u = t where u is not data."""

    def a(self, u: Expr, v: Expr) -> ufl.Form:
        k = self.data("transfer", 2 * v.ufl_shape)
        return inner(self.law.flux(grad(u)), grad(v)) * self.dx + inner(k * u, v) * self.ds

    def L(self, v: Expr) -> ufl.Form:
        b, t, F = (self.data(name, v.ufl_shape) for name in ("body", "traction", "point"))
        initial = self.data("initial", 2 * v.ufl_shape)
        eigenstress = self.law.eigenstress(self.data("thermal", self.law.thermal_shape)) - initial
        in_body = inner(b, v) + inner(eigenstress, grad(v))
        return in_body * self.dx + inner(t, v) * self.ds + inner(F, v) * self.dP
