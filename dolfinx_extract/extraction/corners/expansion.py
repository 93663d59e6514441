"""The expansion of a Poisson solution at a corner, for values and gradients near it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...assembly.bases import monomials, powers
from ...assembly.cellmaps import norm
from ...assembly.kernels import Jet
from ...assembly.quadrature import Batch, unit_gauss
from ...errors import ExtractionError, warn
from ...fields.fundamental import Source, Superposed
from ...fields.wedge import Mode, Wedge
from ...formulation.integrals import SOLUTION, Part, Term
from ...geometry.corner_shape import cross
from ...geometry.locate import as_points, show
from ..functional import SolutionDegree
from .dual_integral import DualIntegral
from .finite_part import MAGNIFICATION, patch_cutoff, patches

_WHOLE = 1e-7  # an exponent this close to a whole number is one
_HIGHEST = 6  # the polynomial's degree: higher derivatives of the data keep too few digits
_BEYOND = 4  # degrees of the fit to the data beyond those that are read off it
_ARC_POINTS = 40  # exact to round-off for a product of two terms up to `_HIGHEST`
_ON_FACE, _OUTSIDE = 1e-14, 1e-9  # angles: round-off in θ itself, and in a point that was computed


class ParticularSolution:
    """The polynomial part of the expansion, which the data at the tip brings.

    Its rows are u at the tip, if no edge fixes that; the Taylor coefficients of the data along
    each edge; and those of the source.
    """

    def __init__(self, integral: DualIntegral, first: int) -> None:
        self.integral, self.tip, self.first = integral, integral.tip, first
        self.degree = min(int(integral.highest + _WHOLE), _HIGHEST)
        self.powers = powers(2, self.degree)
        self.size = 1 + 2 * (self.degree + 1) + len(self.powers)

    def _source(self, batch: Batch) -> Jet:
        """The source that extracts u at the tip between two free edges."""
        source = Source(np.zeros((1, 2)), np.array([[2 * np.pi / self.tip.corner.opening]]))
        length = np.array([self.integral.radius])
        return Superposed(self.tip.law, 0, [source], length)(batch.x, 0 * batch.cells)

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        """The integrals of its rows."""
        tip, integral, count = self.tip, self.integral, self.degree + 1
        if tip.wedge.edges == ("free", "free") and not integral.given:
            reciprocity = integral.reciprocity(degrees, self._source)
            yield from integral.integrals(replace(reciprocity, rows=np.array([self.first])))
        elif tip.wedge.edges == ("free", "free"):
            for batch in tip.samples(0):
                yield Term(SOLUTION, batch, self.first, np.ones((1, 1, 1, 1)))
        chi = patch_cutoff(tip, integral.radius * MAGNIFICATION ** (-1 / count), integral.radius, 0)
        for name, load in tip.bvp.loads.items():
            if not load.on_facets and self.degree < 2:
                continue
            for patch in patches(tip, name, chi, self.degree + _BEYOND, degrees.order):
                alpha = powers(2, patch.degree)
                if patch.edge is None:
                    picks, row = np.eye(len(self.powers), len(alpha)), 1 + 2 * count
                else:
                    on_ray = monomials(tip.corner.edges[patch.edge].direction, patch.degree)
                    picks = (alpha.sum(axis=1) == np.arange(count)[:, None]) * on_ray
                    row = 1 + patch.edge * count
                yield from patch.terms(self.first + row, patch.series(picks[:, None]))

    def expansion(
        self, rows: np.ndarray, fields: Sequence[Mode], coefficients: np.ndarray
    ) -> "Expansion":
        """The expansion for the values of the rows."""
        tip, count = self.tip, self.degree + 1
        rows = rows[self.first : self.first + self.size]
        edges, source = rows[1 : 1 + 2 * count].reshape(2, count), rows[1 + 2 * count :]
        slopes, order = _differentiation(self.degree), self.powers.sum(axis=1)
        k, opening = tip.law.stiffness, tip.corner.opening
        fixed = [edges[i, 0] for i in (0, 1) if tip.wedge.edges[i] != "free"] or [rows[0]]
        polynomial = np.where(order == 0, fixed[0], 0.0)
        t, weights = unit_gauss(_ARC_POINTS)
        arc = np.array([tip.corner.ray(theta) for theta in t * opening]).T
        for n in range(1, count):
            matrix = list(-(slopes @ slopes).sum(axis=0).T[order == n - 2])
            wanted = list(source[order == n - 2] / k)
            for i, edge in enumerate(tip.corner.edges):
                values = monomials(edge.direction, self.degree)
                normal = tip.corner.ray((-np.pi / 2, opening + np.pi / 2)[i])
                free = tip.wedge.edges[i] == "free"
                matrix.append(normal @ (slopes @ values) if free else values)
                wanted.append(edges[i, n - 1] / k if free else edges[i, n])
            # A term of the same degree has taken its Fourier component of the polynomial.
            for mode in (mode for mode in fields if abs(mode.exponent - n) < _WHOLE):
                shape = tip.wedge.evaluate([mode], t[None] * opening)[0].ravel()
                matrix.append(monomials(arc, self.degree) @ (shape * weights))
                wanted.append(0.0)
            polynomial[order == n] = np.linalg.lstsq(
                np.array(matrix)[:, order == n], np.array(wanted)
            )[0]
        modes = [mode.times(value) for mode, value in zip(fields, coefficients, strict=True)]
        fan = (fixed[-1] - fixed[0]) / opening
        return Expansion(
            tip.wedge, tip.x, tip.corner.ray(0), tip.clearance, modes, self.degree, polynomial, fan
        )


def _differentiation(degree: int) -> np.ndarray:
    """D with ∂m/∂x_i = D[i] m, for the plane `monomials` m."""
    alpha = powers(2, degree)
    return np.array(
        [
            alpha[:, i, None] * (alpha[:, None] - step == alpha).all(axis=2)
            for i, step in enumerate(np.eye(2))
        ]
    )


@dataclass
class Expansion:
    """u ≈ Σ modes + a polynomial + fan × θ, round `tip`."""

    wedge: Wedge
    tip: np.ndarray
    first_edge: np.ndarray
    clearance: float
    modes: Sequence[Mode]
    degree: int
    polynomial: np.ndarray
    fan: float

    def __call__(self, at: object, gradient: bool) -> np.ndarray | float:
        points = as_points(at, 2, "points")
        x = points.reshape(-1, 2) - self.tip
        r, gap = norm(x), 2 * np.pi - self.wedge.opening
        theta = (np.arctan2(cross(self.first_edge, x), x @ self.first_edge) + gap / 2) % (
            2 * np.pi
        ) - gap / 2
        on_face = (np.minimum(theta, 2 * np.pi - theta) < _ON_FACE) & (gap == 0)
        for wrong, fault in (
            (
                abs(theta - self.wedge.opening / 2) > self.wedge.opening / 2 + _OUTSIDE,
                "is outside the wedge",
            ),
            (
                on_face,
                "is on both faces of the slit; move it slightly toward the one that you mean",
            ),
        ):
            if (wrong & (r > 0)).any():
                raise ExtractionError(
                    f"The point {show(x[wrong & (r > 0)][0] + self.tip)} {fault}."
                )
        if gradient and not r.all():
            raise ExtractionError("The expansion has no gradient at the corner itself.")
        if r.max() > self.clearance:
            warn(f"The expansion holds only within {self.clearance:.4g} of the corner.")
        x = np.where(r[:, None] > 0, x, np.finfo(float).tiny ** 0.25 * self.first_edge).T
        start = float(np.arctan2(self.first_edge[1], self.first_edge[0]))
        values, slopes = self.wedge.fields(self.modes, start)(x[:, None], theta[None])
        table = monomials(x, self.degree)
        if not gradient:
            total = values.sum(axis=0).ravel() + self.polynomial @ table + self.fan * theta
            return total if points.ndim > 1 else float(total[0])
        total = (
            slopes.sum(axis=0)[0, :, 0] + self.polynomial @ _differentiation(self.degree) @ table
        )
        return (total + self.fan * np.array([-x[1], x[0]]) / r**2).T.reshape(points.shape)
