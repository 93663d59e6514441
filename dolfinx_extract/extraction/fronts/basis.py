"""The weights whose moments are taken along a front: hats, and bubbles on its edges."""

from functools import cached_property

import numpy as np

from ...assembly.quadrature import unit_gauss
from ...singularities.front_domain import FrontDomain

_FEW_EDGES = 64  # a front of more is followed well enough by one moment an edge, at half the cost
_GAUSS_POINTS = 6  # on an edge: exact for a product of two quintics


class FrontBasis:
    """A hat function of the arc length for each vertex, and at degree 2 a bubble between each two.

    Attributes:
        degree: 1 or 2.
        nodes: The arc length at which each distinct function is largest.
        count: Their number. A closed front has three laps of them, so that the functions of any
            cell are consecutive.
        distinct: For each of those, the function of the first lap that it repeats.
    """

    def __init__(self, domain: FrontDomain) -> None:
        self.domain, curve = domain, domain.front.curve
        self._s, edges = curve.s, len(curve.s) - 1
        self.degree = 2 if edges <= _FEW_EDGES else 1
        places = np.arange(self.degree * edges + (not curve.closed)) / self.degree
        self.nodes = np.interp(places, np.arange(edges + 1), curve.s)
        if curve.closed:
            self._s = np.r_[curve.s[:-1] - curve.length, curve.s[:-1], curve.s + curve.length]
        self.count = self.degree * (len(self._s) - 1) + 1
        self.distinct = np.arange(self.count) % len(self.nodes)

    def place(self, s: np.ndarray) -> np.ndarray:
        """Arc lengths, in edges from the start of the first lap."""
        return np.interp(s, self._s, np.arange(len(self._s)))

    def local(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first of the functions of the edge at each s, and their values (..., function)."""
        place = self.place(s)
        edge = np.minimum(place.astype(int), len(self._s) - 2)
        t = place - edge
        shapes = [1 - t, t]
        if self.degree == 2:
            shapes = [1 - t, 4 * t * (1 - t), t]
        return self.degree * edge, np.stack(shapes, axis=-1)

    def amounts(self, values: np.ndarray, bubbles: np.ndarray) -> np.ndarray:
        """Those of the functions that interpolate values (node, f), with `bubbles` (edge, 1)."""
        amounts = values.copy()
        if self.degree == 2:
            ends = values[::2] + np.roll(values[::2], -1, axis=0)
            amounts[1::2] = (values[1::2] - ends[: len(values) // 2] / 2) * bubbles
        return amounts

    def folded(self, values: np.ndarray) -> np.ndarray:
        """Values (function, ...) with the laps added up."""
        total = np.zeros((len(self.nodes), *values.shape[1:]))
        np.add.at(total, self.distinct, values)
        return total

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss points on each edge in turn, and their weights."""
        s, (t, weights) = self.domain.front.curve.s, unit_gauss(_GAUSS_POINTS)
        lengths = np.diff(s)[:, None]
        return (s[:-1, None] + lengths * t).ravel(), (lengths * weights).ravel()

    def moments(self, values: np.ndarray) -> np.ndarray:
        """∫ f w ds for each distinct w, from the values (point, f) on the `rule`.

        w is a function times the cut-off at its node, which vanishes on a wall.
        """
        points, ds = self.rule
        first, shapes = self.local(points)
        total = np.zeros((self.count, values.shape[1]))
        for i, own in enumerate(shapes.T):
            np.add.at(total, first + i, (own * ds)[:, None] * values)
        alive = np.interp(self.nodes, self.domain.front.curve.s, self.domain.alive)
        return self.folded(total) * alive[:, None]
