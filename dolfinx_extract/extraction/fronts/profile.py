"""K and T along one front, each by the smoothest spline that its moments allow.

Cells disturb the moments, and a finer spline lets more of that through. So a spline is kept unless
a finer one differs from it by more than its own noise (Lepski, 1991).
"""

import numpy as np

from ...assembly.cellmaps import norm
from ...singularities.front_loads import opening_load, unevenness
from .basis import FrontBasis
from .splines import interpolating, splines

_PROBES = 3  # for each node: the places at which the splines are compared
# The noise in K is about K δ h/ℓ², for edges h and a function for each length ℓ; and that in T,
# K √δ h/ℓ². These multiples of it are above what constant K and T showed on a dozen meshes.
_NOISE = np.array([2, 2, 2, 2])
_SHOWN = 12  # times the next splines' mean step, scaled by that law, bounds the peaks of the noise
_MANY = 12, 36  # functions: between these, such agreement comes to count for nothing
_BORNE_OUT, _LAST = 3, 2  # times its step to the next; the last has none, so times its noise
_AT_ENDS = 2  # times its median: the gain at a wall is far larger, but the noise there is not
_USELESS = 0.25  # of the largest K: a spline with so much noise is no evidence of anything
# Of K, times the square of an edge's turn: a curved edge's parameter isn't quite its arc length,
# which leaves a wave of half this size in the spline that has every moment.
_OF_TURN = 0.15
_ROUND_OFF = 1e-9  # of the largest K: a smaller difference between two splines means nothing
_REACH = 3  # of its spacings: so far a spline is used round the places that want it
# A face load cos ks gives K = √(2/k) times as much. Summed over the waves that a spline of spacing
# ℓ lacks, k > π/ℓ, a load's jump leaves up to about 0.5 √ℓ of itself in K, and a kink 0.11 ℓ√ℓ.
# T holds the load itself, and so lacks twice as much over √ℓ.
_OF_JUMP, _OF_KINK, _IN_T = 0.5, 0.11, 2
_OF_WAVE = 0.55  # √(2/π) for the shortest wave alone, less the margin that a doubt is given
_DENSE = 2001  # places among which K's maximum is sought: its error is their spacing squared


class FrontProfile:
    """Chooses among the splines of a front. Its quantities are KI, KII, KIII and T.

    Attributes:
        inner: The least and the greatest arc length that is not at a surface.
    """

    def __init__(self, basis: FrontBasis, spans: int | None, inner: tuple[float, float]) -> None:
        self.basis, self.curve, self.inner = basis, basis.domain.front.curve, inner
        self._splines, self._fixed = list(splines(basis, spans)), spans is not None
        self._usable = len(self._splines)
        self._splines += interpolating(basis, self._splines[-1])
        nodes = np.r_[basis.nodes, [self.curve.length] * self.curve.closed]
        places = np.arange(_PROBES * (len(nodes) - 1) + 1) / _PROBES
        self._probes = np.union1d(np.interp(places, range(len(nodes)), nodes).clip(*inner), inner)
        self._masses = basis.moments(np.ones((len(basis.rule[0]), 1)))[:, 0]
        # (spline, probe) by how much each multiplies a noise that differs from node to node
        edges = np.interp(
            self._probes, self.curve.s[1:] - np.diff(self.curve.s) / 2, np.diff(self.curve.s)
        )
        gains = [
            norm(own(self._probes) @ own.matrix[0, :, 0] * self._masses) for own in self._splines
        ]
        self._gains = np.minimum(gains, _AT_ENDS * np.median(gains, axis=1, keepdims=True))
        self._gains *= edges / np.array([own.spacing(self._probes) for own in self._splines]) ** 2

    def _about(
        self, values: np.ndarray, s: np.ndarray, reach: np.ndarray, inward: bool = False
    ) -> np.ndarray:
        """The largest of values (..., probe) within some reach of each s.

        With `inward`, not between s and a wall in that reach, where every spline is far worse.
        """
        gaps = abs(self._probes - s[:, None])
        gaps = np.minimum(gaps, self.curve.length - gaps) if self.curve.closed else gaps
        near = gaps <= reach[:, None]
        for end, wall in zip(self.basis.domain.front.ends, (0, self.curve.length), strict=False):
            if inward and end != "mirror":
                near &= abs(self._probes - wall) >= np.minimum(abs(s - wall), reach)[:, None]
        near |= gaps == gaps.min(axis=1, keepdims=True)
        return np.stack([values[..., own].max(axis=-1) for own in near], axis=-1)

    def follow(self, moments: np.ndarray, shift: float | None = None) -> None:
        """Choose the splines for some moments (7, node). They hold K δ, unless δ is given.

        Collective.
        """
        first, probes, domain = self._splines[0], self._probes, self.basis.domain
        of_k, points = shift is None, self.basis.rule[0]  # the loads say nothing of a G's splines
        self._uneven = unevenness(domain.bvp, domain.front) if of_k else []
        self._load = opening_load(domain.bvp, domain.front, points) if of_k else 0 * points
        self._coefficients = [np.tensordot(own.matrix, moments, 2) for own in self._splines]
        self._values = self._at(probes)
        K = abs(self._values[0, :3]).max()
        shifts = norm(first(probes) @ first.matrix[0, :, 0] @ moments[3:6].T)
        shifts = shifts if shift is None else abs(self._values[0, 0]) * shift
        shifts = self._about(shifts, probes, first.spacing(probes))
        sizes = _NOISE[:, None] * np.array([shifts] * 3 + [np.sqrt(K * shifts)])
        self._noise = sizes * self._gains[:, None]
        # On an even mesh it is far less, as the next two splines show by how well they agree.
        steps = np.mean(np.diff(self._values, axis=0) ** 2, axis=2)
        ratios = np.sqrt(
            steps / (np.mean(self._noise[1:] ** 2, axis=2) + np.finfo(float).tiny ** 0.5)
        )
        ratios = np.maximum(ratios, np.vstack([ratios[1:], ratios[-1:]]))
        for i, own in enumerate(self._splines[: self._usable - 1]):
            least = np.interp(own.size, _MANY, (0, 1))
            self._noise[i] *= np.clip(_SHOWN * ratios[i], least, 1)[:, None]
        self._noise[:, :3] += _ROUND_OFF * K
        turn = norm(np.diff(self.curve(self.curve.s)[0][:, 2], axis=0)).max()
        self._noise[self._usable :, :3] += _OF_TURN * turn**2 * K
        self._noise[:, 3] += _ROUND_OFF * (
            abs(self._values[0, 3]).max() + K / self.curve.length**0.5
        )
        # Noise grows from each spline to the next, so one that is no noise is borne out by that.
        usable, bar = self._usable, self._noise.copy()
        for i, own in enumerate(self._splines[1:usable]):
            step = abs(self._values[i + 1] - self._values[i])
            bar[i] = np.maximum(bar[i], _BORNE_OUT * self._about(step, probes, own.spacing(probes)))
        bar[usable - 1] *= _LAST
        # (spline, finer spline, quantity, probe)
        values, bar = self._values[:usable], bar[:usable]
        differ = (abs(values[:, None] - values) > bar) & (self._noise[:usable, :1] < _USELESS * K)
        finer = np.triu(np.ones((usable, usable), bool), 1)[..., None, None]
        self._wanted = (differ & finer).any(axis=1).argmin(axis=0) * (not self._fixed)

    def _at(self, s: np.ndarray) -> np.ndarray:
        """(spline, quantity, place) the values of all the splines."""
        pairs = zip(self._splines, self._coefficients, strict=True)
        return np.array([coefficients @ own(s).T for own, coefficients in pairs])

    def _chosen(self, s: np.ndarray) -> np.ndarray:
        """(quantity, place) the spline that is used: the finest that is wanted nearby."""
        chosen, most = np.zeros((4, len(s)), int), self._splines[0].spacing(s)
        for i in np.unique(self._wanted[self._wanted > 0]):
            reach = np.minimum(_REACH * self._splines[i].spacing(s), most)
            chosen[self._about(self._wanted == i, s, reach)] = i
        return chosen

    def weights(self, s: np.ndarray, amounts: np.ndarray | None = None) -> np.ndarray:
        """(place, quantity, 7, node) those of the moments in the values, or in a sum of them."""
        chosen = self._chosen(s)
        amounts = np.eye(len(s)) if amounts is None else amounts[None]
        total = np.zeros((len(amounts), *self._splines[0].matrix[:, 0].shape))
        for i in np.unique(chosen):
            own = self._splines[i]
            mixes = (amounts * (chosen == i)[:, None]) @ own(s)
            # (place, quantity, 7, node) from (quantity, place, B-spline) and the matrix
            total += np.einsum("qpb,qbmn->pqmn", mixes, own.matrix, optimize=True)
        return total

    def doubts(self, s: np.ndarray) -> np.ndarray:
        """(place, quantity) what the splines in use may lack.

        That is the distance to the next finer one, within one of its spans; for the finest, to the
        one before. Any still finer counts as far as it stands out of its noise. The mesh's noise
        may hide all that, so the doubt is at least what the loads on the front leave beyond it.
        """
        chosen, count, found = self._chosen(s), self._usable, np.zeros((4, len(s)))
        values = self._at(s)
        for i in np.unique(chosen):
            other = i + 1 if i + 1 < count else max(i - 1, 0)
            gaps = abs(self._values - self._values[i])
            worst = np.maximum(gaps[other], (gaps - self._noise)[i:].max(axis=0))
            own = self._about(worst, s, self._splines[max(i, other)].spacing(s), inward=True)
            span, points = self._splines[i].spacing(s), self.basis.rule[0]
            left = np.interp(self._probes, points, abs(self._splines[i].misfit(self._load)))
            lacking = self._about(left, s, span, inward=True)
            own[0] = np.maximum(own[0], _OF_WAVE * np.sqrt(span) * lacking)
            for place, (jump, kink) in self._uneven:
                span = self._splines[i].spacing(np.array(place))
                cusp = (_OF_JUMP * jump + _OF_KINK * kink * span) / (
                    1 + (2 * (s - place) / span) ** 2
                )
                units = np.r_[[np.sqrt(span)] * 3, _IN_T] * self._values[0].any(axis=1)
                own = np.maximum(own, np.outer(units, cusp))
            outside = abs(values[:count] - values[i]).max(axis=0) * (s != s.clip(*self.inner))
            found += (chosen == i) * np.maximum(own, outside)
        return found.T

    def peaks(self) -> np.ndarray:
        """The arc length at which each K is largest in size, but for at a surface."""
        s = np.linspace(*self.inner, _DENSE)
        nearest = np.interp(s, self._probes, range(len(self._probes))).round().astype(int)
        chosen = self._chosen(self._probes)[None, :3, nearest]
        return s[abs(np.take_along_axis(self._at(s)[:, :3], chosen, 0)[0]).argmax(axis=1)]
