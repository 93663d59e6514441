"""The equations that a moment fit matches, and the walls and interfaces on which some hold."""

import numpy as np
import ufl
from scipy.spatial import cKDTree
from ufl import dot, inner
from ufl.core.expr import Expr

from ...assembly.bases import BoxBasis
from ...assembly.cellmaps import norm
from ...formulation.integrals import Expression
from ...formulation.weak_forms import WeakForm
from ...geometry.boundary import Facets

_FLAT = 1e-3  # radians: a wall that turns less changes no basis that is fitted to it


def equations(form: WeakForm, u: Expr, factor: Expr, w: Expr) -> ufl.Form:
    """What u leaves of the strong form and of the conditions, weighted by w.

    `factor` turns a traction into a displacement.
    """
    stress = form.stress(u)
    on_wall = form.trace(u) - u + factor * form.free(form.traction(u) - dot(stress, form.n))
    return inner(w, form.div(stress) + form.force(u)) * form.dx + inner(w, on_wall) * form.ds


def continuity(form: WeakForm, u: Expr, factor: Expr, w: Expr) -> ufl.Form:
    """One side's part of the jump of u across an interface; `factor` is that side's sign."""
    return factor * inner(w, u) * form.ds


def balance(form: WeakForm, u: Expr, factor: Expr, w: Expr) -> ufl.Form:
    """One side's part of the jump of the traction, with `factor` as for `equations`."""
    return factor * inner(w, dot(form.stress(u), form.n)) * form.ds


class SurfacePatch:
    """A smooth part of the boundary or of an interface, from a point; and polynomials along it.

    Attributes:
        condition: What vanishes on it, with its `factor`.
        facets: This rank's.
        sizes: For each of those, the size that sets its rule.
    """

    def __init__(
        self,
        among: Facets,
        facets: np.ndarray,
        point: np.ndarray,
        normal: np.ndarray,
        ball: tuple[float, int],
        condition: tuple[Expression, float],
    ) -> None:
        """`ball` is the fit's radius and degree. Both sides of an interface give one `normal`."""
        ends, cells = np.full(len(point) - 1, ball[0]), among.cells
        self.facets, (self.condition, self.factor) = among.mine(facets), condition
        self.along = BoxBasis(np.linalg.svd(normal[None])[2][1:], -ends, ends, ball[1])
        self._x = (among.x[facets] - point).reshape(-1, len(point))
        self._normals = among.normals[facets].reshape(-1, len(point))
        self.normal = normal * np.sign(self._normals[norm(self._x).argmin()] @ normal)
        # The two sides of an interface must have the same points, for a jump to cancel.
        self.sizes = among.sizes[among.shared(self.facets)]
        if self.condition is equations:
            self.sizes = cells.balls[1][cells.of_facets(self.facets)]

    def is_across(self, axis: np.ndarray) -> bool:
        """Whether it is flat, with this normal."""
        return bool(norm(self._normals - axis).max() < _FLAT)

    def height(self, axis: np.ndarray, radius: float) -> float:
        """How far the part of the ball that is in front of it extends along `axis`."""
        heights = self._x[norm(self._x) < radius] @ axis
        return max(heights.max(), 0) if len(heights) else radius

    def in_front(self, offsets: np.ndarray) -> np.ndarray:
        """Whether points (n, dim) lie on the body's side."""
        nearest = cKDTree(self._x).query(offsets)[1]
        return ((offsets - self._x[nearest]) * self._normals[nearest]).sum(axis=1) < 0
