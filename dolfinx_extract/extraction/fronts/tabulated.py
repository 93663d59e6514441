"""The auxiliary fields of a front in an anisotropic material, or on an interface.

They have no formula in the arc length, since the roots of `Stroh` merge and cross as the front
turns. So their variation with θ and with s is a spline.
"""

from functools import cache

import numpy as np
import ufl
from scipy.interpolate import NdBSpline, make_interp_spline

from ...assembly.kernels import Evaluator, Jet
from ...assembly.symbols import Symbols
from ...fields.crack_fields import CrackFields
from ...singularities.front_material import FrontMaterial

_BEYOND = 1.0  # radians past the faces and the ligament, which a curved crack's cells may reach
_STEP = 0.025  # in θ: with the degree below, it leaves nine digits of an isotropic field
_DEGREES = 5, 3  # of the splines, in θ and in s


@cache
def _in_space(straight: bool, gradient: bool) -> Evaluator:
    symbols = Symbols(3)
    frame = (symbols.constant if straight else symbols.field)("frame", (3, 3))
    plane = ufl.variable(frame.T * symbols.field("plane", (3, 2)))
    return Evaluator(symbols, plane * ufl.as_tensor([frame[0, :], frame[1, :]]), gradient)


class TabulatedFields:
    """The fields of `AuxiliaryFields` for some modes, times a `factor`; K is that at `length`."""

    def __init__(
        self, material: FrontMaterial, modes: list[int], with_t: bool, factor: float, length: float
    ) -> None:
        self.material, self.modes, self.with_t, self.length = material, modes, with_t, length
        self.curve, (places, fields) = material.front.curve, material.fields
        self._powers = np.r_[np.repeat([-0.5, 0.5], len(modes)), [-1] * with_t]
        step = _STEP / max(stroh.stretch for own in fields for stroh in own.strohs)
        self._splines = []
        for side, sign in enumerate((1, -1)):
            theta = np.sort(sign * np.arange(-_BEYOND, np.pi + _BEYOND, step))
            table = factor * np.stack([self._table(own, side, theta) for own in fields], axis=1)
            spline = make_interp_spline(
                theta, table if len(places) > 1 else table[:, 0], _DEGREES[0]
            )
            if len(places) == 1:
                self._splines.append(NdBSpline((spline.t,), spline.c, _DEGREES[0]))
                continue
            along = make_interp_spline(places, np.swapaxes(spline.c, 0, 1), _DEGREES[1])
            coefficients = np.ascontiguousarray(np.swapaxes(along.c, 0, 1))
            self._splines.append(NdBSpline((spline.t, along.t), coefficients, _DEGREES))

    def _table(self, fields: CrackFields, side: int, theta: np.ndarray) -> np.ndarray:
        """(angle, factor, field, entry of the plane gradient)."""
        K = np.linalg.inv(fields.release)[self.modes] / 2
        terms = [np.einsum("mk,tfkij->tfmij", K, fields.terms(side, theta, n)) for n in (0, 1)]
        table = np.concatenate(terms, axis=2)
        if not self.material.interface:
            table = table[:, :1] + table[:, 1:2]
        if self.with_t:
            table = np.concatenate([table, fields.line_force(theta)[:, None, None]], axis=2)
        return table.reshape(*table.shape[:3], 6)

    def _looked_up(self, side: np.ndarray, at: np.ndarray, axis: int | None) -> np.ndarray:
        """(factor, field, entry, cell, point) the tables at (θ, s), or a derivative."""
        count = len(self._splines[0].t)
        found = np.zeros((*at.shape[:2], *self._splines[0].c.shape[count:]))
        for i, spline in enumerate(self._splines):
            if (side == i).any():
                found[side == i] = spline(
                    at[side == i, :, :count], nu=1 * (np.arange(count) == axis)
                )
        return np.moveaxis(found, (0, 1), (-2, -1))

    def __call__(
        self, z: Jet, s: Jet, frame: np.ndarray | Jet, branch: np.ndarray, gradient: bool
    ) -> Jet:
        """H and its gradient, from z and s with theirs; `branch` is θ in each cell."""
        (x, y), (dx, dy), side = z[0], z[1], 1 * (branch < 0)
        square, turn = x**2 + y**2, branch[:, None]
        theta = turn + np.angle((x + 1j * y) * np.exp(-1j * turn))
        at = np.stack([theta, s[0] % self.curve.length if self.curve.closed else s[0]], axis=-1)
        # The tables' factors, and r times their derivatives, but for the power of r.
        factors, slopes = np.ones((1, *x.shape)), np.zeros((1, *x.shape))
        if self.material.interface:
            frequency = self.material.fields[1][0].frequency
            c, n = (f(frequency * np.log(square / self.length**2) / 2) for f in (np.cos, np.sin))
            factors, slopes = np.array([factors[0], c, n]), frequency * np.array([0 * c, -n, c])
        powers = self._powers[:, None, None, None]
        radial = square ** (powers / 2)

        def mixed(table: np.ndarray, factors: np.ndarray = factors) -> np.ndarray:
            return np.asarray(radial * (table * factors[:, None, None]).sum(axis=0))

        plane = mixed(table := self._looked_up(side, at, None))
        slope = np.zeros(0)
        if gradient:
            slope = (powers * plane + mixed(table, slopes))[:, :, None] * (
                (x * dx + y * dy) / square
            )
            slope += mixed(self._looked_up(side, at, 0))[:, :, None] * ((x * dy - y * dx) / square)
            if len(self._splines[0].t) > 1:
                slope += mixed(self._looked_up(side, at, 1))[:, :, None] * s[1]
        return _in_space(self.curve.straight, gradient)(frame=frame, plane=(plane, slope))
