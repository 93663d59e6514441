"""The problems, as a(u, v) = L(v) for every v that vanishes where u is data.

Everything else follows from these forms: the matrix and the load vector, the identities that
extract, and the strong form that moment fits match. Each is built twice: with symbols, to be
evaluated on batches of points, and with a problem's own Functions and Constants, for `forms`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from typing import Self

import numpy as np
import ufl
from ufl import grad, inner
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..assembly.symbols import RADIUS, Shape, function_space, integrand
from ..fields.conduction import Fourier
from ..fields.hooke import Elastic
from ..fields.laws import Law


class WeakForm[Kind: Law](ABC):
    """a and L for a law and some data, with what follows from them.

    Attributes:
        frozen: The law at a singular place, for which the singular fields are exact.
        radius: r, in a body of revolution; else None.
        weight: That of the measures: r over the frozen law's radius, so that the forms are for a
            unit length of that circle. In any other body it is 1.
    """

    def __init__(
        self, law: Kind, frozen: Kind, data: Mapping[str, Expr], dx: ufl.Measure, ds: ufl.Measure
    ) -> None:
        self.law, self.frozen, self._data, self.dx, self.ds = law, frozen, data, dx, ds
        self.n, self.dP = ufl.FacetNormal(dx.ufl_domain()), ufl.dP(dx.ufl_domain())
        self.radius = data.get(RADIUS)
        self.weight = 1 if self.radius is None else self.radius / frozen.radius

    def data(self, name: str, shape: Shape = ()) -> Expr:
        """A coefficient; zero if the problem has none of that name."""
        return self._data.get(name, ufl.zero(*shape))

    @abstractmethod
    def a(self, u: Expr, v: Expr) -> ufl.Form:
        """The bilinear form."""

    @abstractmethod
    def L(self, v: Expr) -> ufl.Form:
        """The load."""

    def internal(self, u: Expr, v: Expr) -> ufl.Form:
        """The work of the internal forces, which in a linear problem is a."""
        return self.a(u, v)

    def a0(self, u: Expr, v: Expr) -> ufl.Form:
        """The principal part of a, with the frozen law and weight."""
        return inner(self.frozen.flux(grad(u)), grad(v)) * self.dx

    def principal(self) -> "WeakForm[Kind]":
        """The problem whose bilinear form is a₀, with the same Dirichlet parts and no data."""
        free = {name: own for name, own in self._data.items() if name == "free"}
        return _Principal(self.frozen, self.frozen, free, self.dx, self.ds)

    def plane(self) -> Self:
        """The problem of a body of revolution's section, as if that were plane."""
        data = {name: own for name, own in self._data.items() if name != RADIUS}
        return type(self)(self.law, self.frozen, data, self.dx, self.ds)

    def free(self, v: Expr) -> Expr:
        """The components of v on the boundary that no Dirichlet condition holds."""
        return self.data("free", 2 * v.ufl_shape) * v

    def trace(self, u: Expr) -> Expr:
        """u on the boundary, with the Dirichlet data for the components that it holds."""
        return self.data("dirichlet", u.ufl_shape) + self.free(u)

    # By parts, and but for the weight,
    # L(v) − a(u, v) = ∫ (div stress + force) · v dx + ∫ (traction − stress n) · v ds.

    def div(self, flux: Expr) -> Expr:
        """div(weight × flux)/weight."""
        return ufl.div(flux) if self.radius is None else ufl.div(flux) + flux[..., 0] / self.radius

    def stress(self, u: Expr) -> Expr:
        """The whole flux, which is the factor of ∇v in a(u, v) − L(v)."""
        return -self._factor(lambda form, v: form.L(v) - form.a(u, v), of_gradient=True)

    def eigenstress(self) -> Expr:
        """The factor of ∇v in L(v), which the loads take off the law's flux."""
        return self._factor(lambda form, v: form.L(v), of_gradient=True)

    def force(self, u: Expr) -> Expr:
        """The factor of v over the cells in L(v) − a(u, v)."""
        return self._factor(lambda form, v: form.L(v) - form.a(u, v))

    def traction(self, u: Expr) -> Expr:
        """The factor of v on the boundary: the flux there, in the components that are free."""
        return self._factor(lambda form, v: form.L(v) - form.a(u, v), on_facets=True)

    def reaction(self, u: Expr) -> Expr:
        """The flux that the Dirichlet conditions supply, read from u itself."""
        rest = ufl.dot(self.stress(u), self.n) - self.traction(u)
        return rest - self.free(rest)

    def _factor(
        self,
        form: Callable[[Self, Expr], ufl.Form],
        of_gradient: bool = False,
        on_facets: bool = False,
    ) -> Expr:
        v, unweighted = (
            ufl.TestFunction(function_space(self.dx.ufl_domain(), self.law.shape)),
            copy(self),
        )
        unweighted.weight = 1
        density = integrand(expand_derivatives(form(unweighted, v)), on_facets)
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
        r = self.weight
        return (inner(sigma, grad(v)) + c * u * v) * r * self.dx + h * u * v * r * self.ds

    def L(self, v: Expr) -> ufl.Form:
        f, g, q, r = self.data("body"), self.data("traction"), self.data("point"), self.weight
        return f * v * r * self.dx + g * v * r * self.ds + q * v * self.dP


class ElasticityForm(WeakForm[Elastic]):
    """−div σ = b for σ = C ε(u) − θ I + σ₀, with σn + k u = t where u is not data.

    In a body of revolution the tensors are 3 × 3, along r, z and the hoop.
    """

    @property
    def solid(self) -> Elastic:
        """The law for those tensors."""
        return self.law if self.radius is None else self.law.in_space()

    def gradient(self, v: Expr) -> Expr:
        """∇v, with the hoop strain v_r/r."""
        if self.radius is None:
            return grad(v)
        (rr, rz), (zr, zz) = grad(v)[0, :], grad(v)[1, :]
        return ufl.as_matrix([[rr, rz, 0], [zr, zz, 0], [0, 0, v[0] / self.radius]])

    def flux(self, gradient: Expr) -> Expr:
        """The stress that a `gradient` brings."""
        return self.solid.flux(gradient)

    def prestress(self) -> Expr:
        """θ I − σ₀, which the loads take off the stress."""
        axes, initial = range(self.solid.dim), self.data("initial", (3, 3))
        initial = [
            [initial[i, j] if max(i, j) < len(initial[0, :]) else 0 for j in axes] for i in axes
        ]
        thermal = self.solid.eigenstress(self.data("thermal", self.law.thermal_shape))
        return thermal - ufl.as_matrix(initial)

    def stored_energy(self, gradient: Expr) -> Expr:
        """W, whose derivative is the stress."""
        return self.solid.energy(gradient) - inner(self.prestress(), gradient)

    def a(self, u: Expr, v: Expr) -> ufl.Form:
        sigma, r = self.flux(self.gradient(u)), self.weight
        return inner(sigma, self.gradient(v)) * r * self.dx + self.springs(u, v)

    def acting(self, u: Expr) -> Expr:
        """`traction`, with the way in which any load follows u."""
        return self.traction(u)

    def springs(self, u: Expr, v: Expr) -> ufl.Form:
        """The part of a on the boundary."""
        return inner(self.data("transfer", 2 * v.ufl_shape) * u, v) * self.weight * self.ds

    def L(self, v: Expr) -> ufl.Form:
        b, t, F = (self.data(name, v.ufl_shape) for name in ("body", "traction", "point"))
        in_body, r = inner(b, v) + inner(self.prestress(), self.gradient(v)), self.weight
        return in_body * r * self.dx + inner(t, v) * r * self.ds + inner(F, v) * self.dP
