"""A body that is not linear, as the linear problem that is tangent to it at a displacement.

Its energy is taken to second order about that, with W, the stress P and the tangent A at the
gradient H as data. So every form has its true value and its true first derivative there.
"""

import ufl
from ufl import Identity, cofac, inner
from ufl.core.expr import Expr

from ..assembly.symbols import Shape
from .weak_forms import ElasticityForm

ONE = "one"  # the load, of size 1, that holds the terms of the state which are not in a(u, v)


def state_shapes(dim: int) -> dict[str, Shape]:
    """The data that comes from the state. "stretch" is that of the thickness, in plane stress."""
    square = dim, dim
    return {"energy": (), "stretch": (), "strain": square, "stress": square, "tangent": 2 * square}


class TangentForm(ElasticityForm):
    """∫ P(∇u) : ∇v = L(v), over the undeformed body."""

    def flux(self, gradient: Expr) -> Expr:
        i, j, k, m = ufl.indices(4)
        return ufl.as_tensor(self.data("tangent")[i, j, k, m] * gradient[k, m], (i, j))

    def prestress(self) -> Expr:
        return self.data(ONE) * (self.flux(self.data("strain")) - self.data("stress"))

    def stored_energy(self, gradient: Expr) -> Expr:
        change = gradient - self.data("strain")
        return self.data("energy") + inner(self.data("stress") + self.flux(change) / 2, change)

    def internal(self, u: Expr, v: Expr) -> ufl.Form:
        """For u the state itself."""
        inside = inner(self.data("stress"), self.gradient(v)) * self.weight * self.dx
        return inside + self.springs(u, v)

    def pushing(self, gradient: Expr, v: Expr) -> ufl.Form:
        """The work of a pressure on the deformed surface, whose area is cof(F) n by Nanson."""
        turn, axes = cofac(Identity(gradient.ufl_shape[0]) + gradient), range(len(v))
        area = ufl.as_vector([sum(turn[i, j] * self.n[j] for j in axes) for i in axes])
        return (
            -self.data("pressure")
            * self.data("stretch")
            * inner(area, self.free(v))
            * self.weight
            * self.ds
        )

    def acting(self, u: Expr) -> Expr:
        return ufl.replace(self.traction(u), {self.data("strain"): self.gradient(u)})

    def L(self, v: Expr) -> ufl.Form:
        return super().L(v) + self.pushing(self.data("strain"), v)
