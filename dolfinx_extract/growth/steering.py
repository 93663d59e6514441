"""The next chord of a tip's path, to second order, from K at the ends of those before.

Turned by its kink angle, the last chord has the direction (Cotterell and Rice, 1980)

    g(l) + β Σ Δ_j √(l − l_j),   β = 4 √(2/π) T/KI,

where the path turns by Δ_j at the length l_j, and g is smooth. The next chord has that direction at
its own middle. g is carried on to there by the rule of Adams and Bashforth. The sum is taken with
the new turn in it: else a T below 0, which straightens the true path, would make this one zigzag.
"""

import numpy as np

from ..fields.kinks import kink_angle

_KINKED = np.radians(3)  # a larger first turn makes the path go like s^3/2, so steps start short
_FIRST, _GROWTH = 1 / 8, 1.7  # that first one, as a share of the step; and from each to the next
_MOST_TURN = np.radians(12)  # from one chord to the next
_STRAIGHT = 1e-5  # radians: a smaller turn is the error of KII, and would only make a corner
_MIDDLE = 0.5**0.5 - 0.0609  # the new turn's weight, less ζ(−½, ½), by which chords exceed a curve
_STIFF = -3, 0.8  # the range of β √chord: beyond it the formula is too rough, or has no solution


class Steering:
    """One tip.

    Attributes:
        corners: The polyline that it has added.
        length: Its length.
        before: The depth of the crack that it started from.
    """

    def __init__(self, tip: np.ndarray, heading: float, before: float, criterion: str) -> None:
        self.corners, self.length, self.before = [tip], 0.0, before
        self._heading, self._criterion, self._chord, self._beta = heading, criterion, 0.0, 0.0
        self._kinked = False
        self._turns: dict[float, float] = {}  # by length, but for a first kink
        self._seen: dict[float, float] = {}  # the directions that K gave, by length

    @property
    def tip(self) -> np.ndarray:
        """Where it is."""
        return self.corners[-1]

    def observe(self, KI: float, KII: float, T: float) -> None:
        """Take in what was found at the tip. T is σ11 less the σ22 on the faces."""
        kink = kink_angle(KI, KII, self._criterion)
        self._seen[self.length] = self._heading + kink
        self._kinked = not self.length and abs(kink) > _KINKED
        self._beta = 4 * np.sqrt(2 / np.pi) * T / KI if KI > 0 and not self._kinked else 0.0

    def _memory(self, length: float) -> float:
        return sum(turn * max(length - at, 0) ** 0.5 for at, turn in self._turns.items())

    def _turn(self, chord: float) -> float:
        """From the last chord to the next, if that has this length."""
        beta = np.clip(self._beta * chord**0.5, *_STIFF) / chord**0.5
        lengths = list(self._seen)[-2:]
        g = [self._seen[own] - beta * self._memory(own) for own in lengths]
        slope = (g[1] - g[0]) / self._chord if lengths[0] else 0  # g is not smooth at the start
        aim = g[-1] + slope * chord / 2 + beta * self._memory(self.length + chord / 2)
        return float((aim - self._heading) / (1 - _MIDDLE * beta * chord**0.5))

    def longest(self, step: float) -> float:
        """The longest chord to take. It is in proportion to `step`, but at sharp turns."""
        stiff = max(self._beta / own for own in _STIFF)
        most = step * max(_FIRST, 1 / max(step * stiff**2, 1))
        if not self.length:
            return step * _FIRST if self._kinked else most
        bend = abs(self._turn(self._chord)) / self._chord * (len(self._seen) > 2)
        chord = min(most, step / np.sqrt(1 + bend * (self.before + self.length)))
        return float(min(chord, _GROWTH * self._chord, _MOST_TURN / (bend or np.finfo(float).tiny)))

    def direction(self, chord: float) -> np.ndarray:
        """That of the next chord, if it has this length."""
        heading = self._heading + (turn if abs(turn := self._turn(chord)) > _STRAIGHT else 0)
        return np.array([np.cos(heading), np.sin(heading)])

    def advance(self, chord: float) -> None:
        """Add a chord."""
        way = self.direction(chord)
        turn = float(np.angle(complex(*way) * np.exp(-1j * self._heading)))
        tip = self.tip + chord * way
        if self.length and abs(turn) < _STRAIGHT / 2:
            self.corners.pop()
        self.corners.append(tip)
        self._turns[self.length] = 0 if self._kinked else turn
        self._heading, self.length, self._chord = self._heading + turn, self.length + chord, chord
