"""K and T along a front as splines, found from their moments against the same splines."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from ...errors import ExtractionError
from ...geometry.boundary import angle_between
from ...geometry.front_curve import dot
from ...singularities.front_domain import FrontDomain
from .basis import FrontBasis

_FEWEST_EDGES = 2  # in a span that a user asks for; with fewer, the cells' unevenness shows
_FEWEST_CLOSED = 3  # spans of a closed front that a user may ask for
_USUAL_CLOSED = 4  # the fewest by default, so that K may vary twice round a front, as on an ellipse
# Each edge asks for a share of a span. More spans follow K better, but average out less.
_SPANS = 0.7  # times √edges, on a straight front
_SPANS_CUT_OUT = 0.3  # the same on a body cut from a larger one
_TURN_PER_SPAN = np.radians(40)  # K varies with the front's direction, so turning asks for spans
_END_GRADING, _END_OFFSET = 1.2, 2  # edge i from a free end asks for 1.2/(i + 2): geometric spans
_EDGES_PER_SPAN = 3.5  # caps the shares, so that a span averages over several cells
_EDGES_PER_END_SPAN = 2.5  # the cap near a free end, where K varies fastest; over `_FEWEST_EDGES`
# The logarithm is from so many of its last edges past a free end, and takes over from the arc
# length within this share of the front.
_POLE, _STRETCH = 1, 0.2
_GROWTH = 1.45  # of the spans, from each spline to the next; no whole ratio, so their knots differ
_LEAST_GROWTH = 1.17  # to the last: two splines that are nearly one would agree on their noise
_NODES_PER_SPAN = 1.4  # at least, or the moments couldn't tell the functions apart
_MOST_SPANS = 100  # bounds the cost of the dense algebra, which goes as their cube
_RESOLVED = 0.25  # of an edge: about how far from the front the cells' errors lie, which blurs δ
_CUBIC, _QUINTIC = 3, 5  # the degrees of the first spline, and of the rest


def _shares(domain: FrontDomain) -> np.ndarray:
    """Each edge's share of a span: more where the front turns, or ends freely.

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
    return np.asarray(np.minimum(shares, 1 / _EDGES_PER_END_SPAN))


class FrontSpline:
    """One spline for each of KI, KII, KIII and T.

    On a plane of symmetry KIII is odd, and the others are even. At other ends a cubic is taken to
    have no second derivative.

    Attributes:
        breaks: The ends of its spans.
        size: The number of functions that make up KI.
        matrix: (quantity, B-spline, moment, node) from the moments of KI, KII, KIII, of those
            times δ, and of T, to the coefficients.
    """

    def __init__(
        self,
        basis: FrontBasis,
        shares: np.ndarray,
        spans: int,
        degree: int,
        before: "FrontSpline | None" = None,
    ) -> None:
        self.basis, self.domain, self.front = basis, basis.domain, basis.domain.front
        curve, total, self._degree = self.front.curve, np.r_[0, shares.cumsum()], degree
        # At a wall there are more functions than spans, so as many knots are left out.
        first, last = [
            degree // 2 * (own != "mirror" and degree > _CUBIC) for own in self.front.ends
        ] or [
            0,
            0,
        ]
        self._even = np.interp(np.linspace(0, total[-1], first + spans + last + 1), total, curve.s)
        self.breaks = self._even[np.r_[0, first + 1 : first + spans, -1]]
        # At a free end K goes as a power, which is smooth in the logarithm of the distance.
        self._poles = []
        for end, i, sign in zip(self.front.ends, (0, -1), (-1, 1), strict=False):
            if end == "surface" and degree > _CUBIC and not self.domain.cut_out:
                self._poles.append(curve.s[i] + sign * _POLE * np.diff(curve.s)[i])
                if self.front.ends[-1 - i] == "mirror":
                    self._poles.append(2 * curve.s[-1 - i] - self._poles[-1])
        self._knots = np.pad(self._stretched(self.breaks)[0], degree, "edge")
        self._fold = np.eye(spans + degree)
        if curve.closed:
            laps, place = np.divmod(np.arange(-degree, spans + degree + 1), spans)
            self._knots = self.breaks[place] + laps * curve.length
            self._fold = np.eye(spans)[np.arange(spans + degree) % spans]
        # Bubbles bring more noise than hats, so they serve only where those are too few.
        edges = np.diff(curve.s)
        self._bubbles = (self.spacing(curve.s[1:] - edges / 2) < _NODES_PER_SPAN * edges)[:, None]
        even, odd = self._fit(odd=False), self._fit(odd=True)
        trials, fits, walls = zip(even, even, odd, strict=True)
        nu, nodes = self.domain.material.poisson_ratio, len(basis.nodes)
        skew = 2 * nu / (2 - nu) * np.array([0, -1, 1])
        response = self._response(trials, skew)
        response += linalg.block_diag(*map(np.multiply, walls, 1 + skew))
        fit, mixes = linalg.block_diag(*fits), linalg.block_diag(*trials)
        # Edges that lie ahead of the curve by their sag are a shift too, where it isn't measured.
        sag = curve.sag(basis.rule[0])[0, :, None] * curve.on_mesh
        shifts = [
            own @ basis.moments(sag * self(basis.rule[0]) @ mix)
            for own, mix in zip(fits, trials, strict=True)
        ]
        direct = fit - response @ linalg.block_diag(*shifts) @ fit
        self.size, self.matrix = len(fits[0]), np.zeros((4, self._fold.shape[1], 7, nodes))
        self.matrix[:3, :, :6] = (mixes @ np.hstack([direct, -response @ fit])).reshape(
            3, -1, 6, nodes
        )
        self.matrix[3, :, 6] = trials[0] @ fits[0]
        self._shifted: FrontSpline = self
        # K δ is mostly noise on so fine a scale, and its effect at a free end is not known.
        if before and (self._bubbles.any() or self._poles):
            self._shifted = coarse = before._shifted
            for mode, (mix, own) in enumerate(zip(trials, fits, strict=True)):
                carried = mix @ own @ basis.moments(coarse(basis.rule[0]))
                self.matrix[mode, :, 3:6] = np.tensordot(carried, coarse.matrix[mode, :, 3:6], 1)

    def __call__(self, s: np.ndarray | float, derivative: int = 0) -> np.ndarray:
        """The distinct B-splines, (point, B-spline). Of higher derivatives only zeros are true."""
        place, slope = self._stretched(np.asarray(s))
        values = BSpline(self._knots, self._fold, self._degree)(place, derivative)
        return np.asarray(values * slope[..., None] ** derivative)

    def misfit(self, values: np.ndarray) -> np.ndarray:
        """What it leaves of an even function, given on the basis's `rule`."""
        coefficients = self.matrix[3, :, 6] @ self.basis.moments(values[:, None])[:, 0]
        return np.asarray(values - self(self.basis.rule[0]) @ coefficients)

    def _stretched(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variable of the splines, and its slope."""
        gaps, scale = s[..., None] - np.array(self._poles), _STRETCH * self.front.curve.length
        place = s + scale * (np.sign(gaps) * np.log(abs(gaps / scale))).sum(axis=-1)
        return place, 1 + scale * (1 / abs(gaps)).sum(axis=-1)

    def spacing(self, s: np.ndarray) -> np.ndarray:
        """The length that it has a function for, about some places."""
        return np.interp(s, (self._even[1:] + self._even[:-1]) / 2, np.diff(self._even))

    def _wall_response(self) -> np.ndarray:
        """What clamped ends add to `_response` at the Gauss points, as a factor.

        A wall turns K δ into its odd extension, and |k|/2 makes 1/(πs) of a step.
        """
        s, length, clamped = self.basis.rule[0], self.front.curve.length, self.domain.clamped
        if not clamped.any():
            return np.zeros((len(s), 1))
        period = length if clamped.all() else 2 * length
        return -1 / (period * np.sin(np.pi / period * (s if clamped[0] else length - s)))[:, None]

    def _fit(self, odd: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The functions that make up one quantity, and how their amounts are found.

        They are their own weights, but for a factor that falls to 0 over the last span at a wall.

        Returns:
            Orthonormal mixes of the B-splines, smoothest first; the matrix from the moments to
            their amounts; and that of `_wall_response` among them.
        """
        basis, ends, window = self.basis, [], np.ones((len(self.basis.nodes), 1))
        for kind, i in zip(self.front.ends, (0, -1), strict=False):
            place, span = self.breaks[i], np.diff(self._even)[i]
            if kind == "mirror":
                ends += [self(place, k) for k in range(1 - odd, self._degree, 2)]
            else:
                ends += [self(place, 2)] * (self._degree == _CUBIC)
                window[:, 0] *= 1 - np.maximum(1 - abs(basis.nodes - place) / span, 0) ** 2
        trials = np.eye(self._fold.shape[1])
        if ends:
            trials = linalg.null_space([own / abs(own).max() for own in ends])
        points, ds = basis.rule
        values, slopes = self(points) @ trials, self(points, 1) @ trials
        smoothest = linalg.eigh((ds * slopes.T) @ slopes, (ds * values.T) @ values)[1]
        usable = np.count_nonzero(window) - odd * self.front.ends.count("mirror")
        trials, values = trials @ smoothest[:, :usable], values @ smoothest[:, :usable]
        tests = basis.amounts(window * self(basis.nodes) @ trials, self._bubbles).T
        fit = np.linalg.pinv(tests @ basis.moments(values)) @ tests
        return trials, fit, fit @ basis.moments(self._wall_response() * values)

    def _response(self, trials: Sequence[np.ndarray], skew: np.ndarray) -> np.ndarray:
        """The matrix from K δ to the change in K, for a shift δ(s) of the front.

        Cells can't open as a crack does, so they make it act as if its front were set back by some
        δ(s), about a fifth of their size at degree 2. What that does to K is taken off.

        For an opening, or a sliding vector, that varies like cos ks it is (κ/8 − |k|/2) K δ, with κ
        the front's curvature. That follows from the weight functions of a half-plane crack (Rice,
        1985) and of a circular one. With ν, |k| takes the factor 1 + `skew` of each mode (Gao and
        Rice, 1986). Left out is the part that depends on the rest of the body.
        """
        points, ds = self.basis.rule[0], self.basis.rule[1][:, None]
        curve, ends = self.front.curve, np.cumsum([0, *(each.shape[1] for each in trials)])
        curvature = dot(curve(points, 1)[0][:, 0], curve(points)[0][:, 2])[:, None]
        values, slopes = np.zeros((2, 3, len(points), ends[-1]))
        for mode, each in enumerate(trials):
            own = mode, slice(None), slice(ends[mode], ends[mode + 1])
            values[own], slopes[own] = self(points) @ each, self(points, 1) @ each
        blur = (_RESOLVED * np.diff(curve.s).repeat(len(ds) // (len(curve.s) - 1))[:, None]) ** 2
        plain = skew @ (
            np.sqrt((ds * slopes**2).sum(axis=1)) / (1 + (blur * ds * slopes**2).sum(axis=1))
        )
        slopes[1:] += curvature * np.array([-values[2], values[1]])  # x1 and x3 turn
        _, waves, shapes = np.linalg.svd(np.linalg.qr(np.vstack(list(np.sqrt(ds) * slopes)), "r"))
        waves /= 1 + (blur * ds * (slopes @ shapes.T) ** 2).sum(axis=(0, 1))
        # (function, function) from (mode, point, function) twice
        bending = (np.swapaxes(values, 1, 2) @ (ds * curvature * values)).sum(axis=0)
        return bending / 8 - (shapes.T @ (waves[:, None] * shapes) + np.diag(plain)) / 2


def splines(basis: FrontBasis, spans: int | None) -> Iterator[FrontSpline]:
    """A cubic, of `spans` spans if those are given, and then ever finer quintics."""
    front, shares = basis.domain.front, _shares(basis.domain)
    closed, most = front.curve.closed, max(len(shares) // _FEWEST_EDGES, 1)
    walls = len(front.ends) - front.ends.count("mirror")
    if spans is None:
        # Between two walls one span is a straight line. Where those are cuts, K bends at them too.
        least = max(walls, 1) + (walls == 2 and basis.domain.cut_out)
        spans = max(round(shares.sum()), _USUAL_CLOSED if closed else min(least, most))
    elif spans > most or (closed and spans < _FEWEST_CLOSED):
        raise ExtractionError(
            f"spans={spans} doesn't suit {front.name}, which has {len(shares)} edges. Give between "
            f"{_FEWEST_CLOSED if closed else 1} and {most}, or refine the mesh."
        )
    yield (last := FrontSpline(basis, shares, spans, _CUBIC))
    shares, finest = shares * spans / shares.sum(), basis.degree / _NODES_PER_SPAN
    most = min(int(finest * len(shares)), max(_MOST_SPANS, spans + 1))
    left_out = walls * (_QUINTIC // 2)
    most = max(most, spans + 1)  # the first always has one to be compared with
    if walls:
        spans = max(spans, left_out + 1)
        yield (last := FrontSpline(basis, shares, spans - left_out, _QUINTIC, last))
    while spans < most:
        shares = np.minimum(_GROWTH * shares, max(finest, most / len(shares)))
        count = round(shares.sum())
        count = most if count * _LEAST_GROWTH > most else count
        # Between two walls, a symmetric K gains nothing from one function more.
        if count > spans + (walls > 1) or count == most:
            spans = count
            yield (last := FrontSpline(basis, shares, spans - left_out, _QUINTIC, last))


def interpolating(basis: FrontBasis, finest: FrontSpline) -> list[FrontSpline]:
    """The spline that has every moment, on a front of few edges. It only checks the others."""
    front, edges = basis.domain.front, len(basis.domain.front.curve.s) - 1
    # At a wall it would be too ill-conditioned to show anything.
    if basis.degree == 1 or set(front.ends) - {"mirror"} or 2 * edges < len(finest.breaks):
        return []
    return [FrontSpline(basis, np.ones(edges), 2 * edges, _QUINTIC, finest)]
