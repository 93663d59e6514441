"""K along a front as a cubic spline, found from its moments against the same splines."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from ...assembly.quadrature import unit_gauss
from ...errors import ExtractionError
from ...geometry.boundary import angle_between
from ...geometry.front_curve import dot
from ...singularities.front_domain import FrontDomain

_FEWEST_EDGES = 2  # in a span; with fewer, the mesh can't tell the splines apart
_FEWEST_CLOSED = 3  # spans of a closed front: with fewer, a cubic spline outruns the three laps
_USUAL_CLOSED = 4  # the fewest by default, so that K may vary twice round a front, as on an ellipse
# Each edge asks for a share of a span. More spans follow K better, but average out less.
_SPANS = 0.7  # times √edges, on a straight front
_SPANS_CUT_OUT = 0.3  # the same on a body cut from a larger one
_TURN_PER_SPAN = np.radians(40)  # K varies with the front's direction, so turning asks for spans
_END_GRADING, _END_OFFSET = 1.2, 2  # edge i from a free end asks for 1.2/(i + 2): geometric spans
_EDGES_PER_SPAN = 3.5  # caps the shares, so that a span averages over several cells
_EDGES_PER_END_SPAN = 2.5  # the cap near a free end, where K varies fastest; over `_FEWEST_EDGES`
_GAUSS_POINTS = 4  # on an edge: exact for a product of two cubics
_WAVY_PART = 3  # the last 1/3 of the functions stand for what the splines leave out


def _breaks(domain: FrontDomain, spans: int | None) -> np.ndarray:
    """The ends of the spans, closer where the mesh is fine, the front turns, or it ends freely.

    Each cell at the front disturbs K in its own way, and a span averages that out. So a finer mesh
    gets both more spans and more edges in each.
    """
    front, curve = domain.front, domain.front.curve
    count, tangents = len(curve.s) - 1, curve(curve.s)[0][:, 2]
    # A plane of symmetry stands for as much front again, which is to get the same spans.
    copies = (
        1 + ("mirror" in front.ends) + 2 * (front.ends == ["mirror"] * 2 and not curve.straight)
    )
    turns = angle_between(tangents[1:], tangents[:-1])
    # A body that is cut from a larger one has no boundary layer at the cut, only more disturbance.
    shares = np.hypot(
        (_SPANS_CUT_OUT if domain.cut_out else _SPANS) / np.sqrt(count * copies),
        turns / _TURN_PER_SPAN,
    )
    shares = np.minimum(shares, 1 / _EDGES_PER_SPAN)
    for end, edges in zip(front.ends, (np.arange(count), np.arange(count)[::-1]), strict=False):
        if end == "surface" and not domain.cut_out:  # K goes to 0 or ∞ there, as a power
            shares = np.hypot(shares, _END_GRADING / (edges + _END_OFFSET))
    shares = np.minimum(shares, 1 / _EDGES_PER_END_SPAN)
    if spans is None:
        spans = max(round(shares.sum()), _USUAL_CLOSED if curve.closed else 1)
    elif spans > max(count // _FEWEST_EDGES, 1) or (curve.closed and spans < _FEWEST_CLOSED):
        raise ExtractionError(
            f"spans={spans} doesn't suit {front.name}, which has {count} edges. Give between "
            f"{_FEWEST_CLOSED if curve.closed else 1} and {max(count // _FEWEST_EDGES, 1)}, or "
            "refine the mesh."
        )
    total = np.r_[0, shares.cumsum()]
    return np.interp(np.linspace(0, total[-1], spans + 1), total, curve.s)


class FrontSplines:
    """Cubic B-splines along one front.

    Attributes:
        breaks: The ends of their spans.
        count: Their number. A closed front has three laps of them, so that the splines of any cell
            are consecutive.
        fold: (distinct spline, spline) the matrix that adds up the laps.
    """

    def __init__(self, domain: FrontDomain, spans: int | None) -> None:
        self.domain, self.front, self.breaks = (
            domain,
            (front := domain.front),
            _breaks(domain, spans),
        )
        breaks, length = self.breaks, front.curve.length
        if front.curve.closed:
            breaks = np.r_[breaks[:-1] - length, breaks[:-1], breaks + length]
        self._knots = np.pad(breaks, 3, "edge")
        self.count = len(self._knots) - 4
        distinct = len(self.breaks) - 1 if front.curve.closed else self.count
        self.fold = np.eye(distinct)[:, np.arange(self.count) % distinct]

    def local(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first of the four splines that are not 0 at each s, and their values (..., 4)."""
        flat = np.clip(s.ravel(), self._knots[0], self._knots[-1])
        if not len(flat):
            return np.zeros(s.shape, int), np.zeros((*s.shape, 4))
        matrix = BSpline.design_matrix(flat, self._knots, 3)
        return matrix.indices[::4].reshape(s.shape), matrix.data.reshape(*s.shape, 4)

    def __call__(self, s: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The distinct splines, (point, spline)."""
        return BSpline(self._knots, self.fold.T, 3)(s, derivative)

    def _meeting(self, derivatives: list[int]) -> np.ndarray:
        """The mixes of splines for which one derivative vanishes at each end."""
        if not derivatives:
            return np.eye(len(self.fold))
        rows = np.array(
            [self(s, k) for s, k in zip(self.breaks[[0, -1]], derivatives, strict=True)]
        )
        return linalg.null_space(rows / abs(rows).max(axis=1, keepdims=True))

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss points on each edge in turn, and their weights as a column."""
        s, (t, weights) = self.front.curve.s, unit_gauss(_GAUSS_POINTS)
        lengths = np.diff(s)[:, None]
        return (s[:-1, None] + lengths * t).ravel(), (lengths * weights).reshape(-1, 1)

    def _wall_response(self) -> np.ndarray:
        """What clamped ends add to `_response` at the Gauss points, as a factor.

        A wall turns K δ into its odd extension, and |k|/2 makes 1/(πs) of a step.
        """
        s, length, clamped = self._rule[0], self.front.curve.length, self.domain.clamped
        if not clamped.any():
            return np.zeros((len(s), 1))
        period = length if clamped.all() else 2 * length
        return -1 / (period * np.sin(np.pi / period * (s if clamped[0] else length - s)))[:, None]

    def _fit(self, odd: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The functions that make up one mode's K, and how their amounts are found.

        The weights w are the splines times the cut-off q at the vertices, and linear between. They
        vanish at an end of the front, unless that is on a plane of symmetry. There K is even, or
        `odd` as KIII is; at other ends its second derivative is taken to vanish.

        Returns:
            Orthonormal mixes of the splines, smoothest first; the matrix from the moments to their
            amounts; and that of `_wall_response` among them.
        """
        alive, mirrors = self.domain.alive, [end == "mirror" for end in self.front.ends]
        tests = self._meeting([int(mirror and not odd) for mirror in mirrors])
        trials = self._meeting([int(not odd) if mirror else 2 for mirror in mirrors])
        points, ds = self._rule
        values, slopes = self(points) @ trials, self(points, 1) @ trials
        smoothest = linalg.eigh(slopes.T @ (ds * slopes), values.T @ (ds * values))[1]
        usable = np.count_nonzero(alive[1:-1]) + sum(mirrors) * (not odd) + (not mirrors)
        trials, values = trials @ smoothest[:, :usable], values @ smoothest[:, :usable]
        nodal = (alive[:, None] * self(self.front.curve.s) @ tests)[:, None]
        t = unit_gauss(_GAUSS_POINTS)[0]
        linear = nodal[:-1] * (1 - t[:, None]) + nodal[1:] * t[:, None]
        moments = (ds * linear.reshape(len(ds), -1)).T
        inverse = np.linalg.pinv(moments @ values)
        walls = inverse @ moments @ (self._wall_response() * values)
        return trials, inverse @ tests.T @ self.fold, walls

    def _response(self, trials: Sequence[np.ndarray], skew: np.ndarray) -> np.ndarray:
        """The matrix from K δ to the change in K, for a shift δ(s) of the front.

        For an opening, or a sliding vector, that varies like cos ks it is (κ/8 − |k|/2) K δ, with κ
        the front's curvature. That follows from the weight functions of a half-plane crack (Rice,
        1985) and of a circular one. With ν, |k| takes the factor 1 + `skew` of each mode (Gao and
        Rice, 1986). Left out is the part that depends on the rest of the body.
        """
        points, ds = self._rule
        curve, ends = self.front.curve, np.cumsum([0, *(each.shape[1] for each in trials)])
        curvature = dot(curve(points, 1)[0][:, 0], curve(points)[0][:, 2])[:, None]
        values, slopes = np.zeros((2, 3, len(points), ends[-1]))
        for mode, each in enumerate(trials):
            own = mode, slice(None), slice(ends[mode], ends[mode + 1])
            values[own], slopes[own] = self(points) @ each, self(points, 1) @ each
        plain = skew @ np.sqrt((ds * slopes**2).sum(axis=1))
        slopes[1:] += curvature * np.array([-values[2], values[1]])  # x1 and x3 turn
        root = np.sqrt(ds)
        _, waves, shapes = np.linalg.svd(np.vstack(list(root * slopes)), full_matrices=False)
        # (function, function) from (mode, point, function) twice
        bending = (np.swapaxes(values, 1, 2) @ (ds * curvature * values)).sum(axis=0)
        return bending / 8 - (shapes.T @ (waves[:, None] * shapes) + np.diag(plain)) / 2

    def recovery(self, at: np.ndarray) -> np.ndarray:
        """The matrix from the moments of K and of K δ to K at some stations, and to its doubt.

        Cells can't open as a crack does, so they make it act as if its front were set back by some
        δ(s), about a fifth of their size at degree 2. What that does to K is taken off. The doubt
        is the part of K in the most wavy third of the functions.

        Args:
            at: The stations' arc lengths.

        Returns:
            An array (K or doubt, station, mode, spline, K or K δ, mode).
        """
        nu = self.domain.law.poisson_ratio
        skew = 2 * nu / (2 - nu) * np.array([0, -1, 1])
        trials, fits, walls = zip(*(self._fit(mode == 2) for mode in range(3)), strict=True)
        fit, sample = linalg.block_diag(*fits), linalg.block_diag(*(self(at) @ t for t in trials))
        wavy = []
        for count in (each.shape[1] for each in trials):
            smooth = max(count - max(count // _WAVY_PART, 1), 1)
            smooth += self.front.curve.closed and smooth % 2 == 0  # a sine stays with its cosine
            wavy.append(np.arange(count) >= smooth)
        both = np.array([sample, sample * np.concatenate(wavy)])[:, None]
        response = self._response(trials, skew) + linalg.block_diag(
            *map(np.multiply, walls, 1 + skew)
        )
        # (K or doubt, K or K δ, mode × station, mode × spline), summed over the functions
        matrix = both @ np.array([fit, -response @ fit])
        # Both products are split, and the axes put in the order that the docstring gives.
        return matrix.reshape(2, 2, 3, len(at), 3, self.count).transpose(0, 3, 2, 5, 1, 4)
