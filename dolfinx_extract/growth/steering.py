"""The next chord of a tip's path, to second order, from K at the ends of those before.

A chord of a smooth path leaves its tip with a KII, and turned by the kink angle for that, it is the
path's tangent (Cotterell and Rice, 1980). The next chord is the tangent, carried on for half its
length with the curvature that the last two tangents show: the rule of Adams and Bashforth.
"""

import numpy as np

from ..fields.kinks import kink_angle

_KINKED = np.radians(3)  # a larger first turn makes the path go like s^3/2, so steps start short
_FIRST, _GROWTH = 1 / 8, 1.7  # that first one, as a share of the step; and from each to the next
_MOST_TURN = np.radians(12)  # from one chord to the next
_STRAIGHT = 1e-5  # radians: a smaller turn is the error of KII, and would only make a corner
# The chords' slopes are a sawtooth of height κh about the path's. T turns that into this times
# T κ h^3/2 in KII: √(2/π) × 2|ζ(−½)|.
_SAWTOOTH = 0.3317


class Steering:
    """One tip.

    Attributes:
        corners: The polyline that it has added.
        length: Its length.
        before: About the length of the crack that it started from.
    """

    def __init__(self, tip: np.ndarray, heading: float, before: float, criterion: str) -> None:
        self.corners, self.length, self.before = [tip], 0.0, before
        self._heading = self._tangent = heading
        self._criterion, self._curvature, self._chord, self._steps = criterion, 0.0, 0.0, 0
        self._moved = True

    @property
    def tip(self) -> np.ndarray:
        """Where it is."""
        return self.corners[-1]

    def observe(self, KI: float, KII: float, T: float) -> None:
        """Take in what was found at the tip."""
        KII -= _SAWTOOTH * T * self._curvature * self._chord**1.5
        tangent = self._heading + kink_angle(KI, KII, self._criterion)
        if self._moved and self._steps > 1:  # the first tangents differ by what the kink left
            self._curvature = (tangent - self._tangent) / self._chord
        self._tangent, self._moved = tangent, False

    def longest(self, step: float) -> float:
        """The longest chord to take. It is in proportion to `step`, but at sharp turns."""
        turn, bend = abs(self._tangent - self._heading), abs(self._curvature)
        if not self._steps:
            return step * (_FIRST if turn > _KINKED else 1)
        chord = step / np.sqrt(1 + bend * (self.before + self.length))
        return float(min(chord, _GROWTH * self._chord, _MOST_TURN / (bend or np.finfo(float).tiny)))

    def direction(self, chord: float) -> np.ndarray:
        """That of the next chord, if it has this length."""
        heading = self._tangent + self._curvature * chord / 2
        heading = heading if abs(heading - self._heading) > _STRAIGHT else self._heading
        return np.array([np.cos(heading), np.sin(heading)])

    def advance(self, chord: float) -> None:
        """Add a chord."""
        way = self.direction(chord)
        turn = float(np.angle(complex(*way) * np.exp(-1j * self._heading)))
        tip = self.tip + chord * way
        if self._steps and abs(turn) < _STRAIGHT / 2:
            self.corners.pop()
        self.corners.append(tip)
        self._heading, self.length, self._chord = self._heading + turn, self.length + chord, chord
        self._steps, self._moved = self._steps + 1, True
