"""K between the rows of a table."""

import math
from collections.abc import Callable

import numpy as np
import numpy.typing as npt
from scipy.interpolate import PchipInterpolator, make_interp_spline

from ..errors import ExtractionError

_LINE_MARGIN = 3  # on the cubic's distance from the chord: a safety factor, as both may be off
_SPLINE_MARGIN = 2  # the same on the distance between the splines of degree 3 and 5


def as_column(values: npt.ArrayLike, name: str) -> np.ndarray:
    """A flat array of finite numbers."""
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ExtractionError(f"The {name} must be numbers: {error}.") from error
    if column.ndim != 1 or not len(column) or not np.isfinite(column).all():
        raise ExtractionError(f"The {name} must be a flat list of finite numbers, not {values!r}.")
    return column


def as_depths(values: npt.ArrayLike) -> np.ndarray:
    """An array of positive numbers that increase."""
    depths = as_column(values, "depths")
    if (np.diff(depths, prepend=0) <= 0).any():
        raise ExtractionError(f"The depths must be positive and increase, but are {depths}.")
    return depths


def opening(K: npt.ArrayLike, a: float) -> float:
    """K as a number, if it opens the crack."""
    K = np.asarray(K)
    if K.size != 1 or K.dtype.kind not in "fiu" or not 0 < K.item() < math.inf:
        raise ExtractionError(
            f"K is {K} at the depth {a:.6g}, but a life needs one positive, finite number. "
            "Give KI for the load that opens the crack, at depths where it does."
        )
    return float(K.item())


class Table:
    """K between the rows of a table: a monotone cubic (Fritsch and Butland, 1984) in log–log."""

    def __init__(
        self, depths: npt.ArrayLike, values: npt.ArrayLike, errors: npt.ArrayLike | None = None
    ) -> None:
        self.depths, values = as_depths(depths), as_column(values, "values of K")
        errors = 0 * values if errors is None else as_column(errors, "error bars of K")
        if not len(self.depths) == len(values) == len(errors) > 1:
            raise ExtractionError(
                f"A table needs two or more rows, each whole, but this has {len(self.depths)} "
                f"depths, {len(values)} values and {len(errors)} error bars."
            )
        for a, value, error in zip(self.depths, values, errors, strict=True):
            if not 0 <= error < opening(value, a):
                raise ExtractionError(
                    f"K is {value:.6g} with an error bar of {error:.2g} at the depth {a:.6g}. The "
                    "bar must be at least 0, and less than K."
                )
        self._x, y, self._bars = np.log(self.depths), np.log(values), errors / values
        self._cubic = PchipInterpolator(self._x, y)
        degrees = (1, 3, 5) if len(y) > 5 else (1,)  # through few rows, curves agree by accident
        self._splines = [make_interp_spline(self._x, y, degree) for degree in degrees]

    def __call__(self, a: float) -> float:
        return math.exp(self._cubic(math.log(a)))

    def shifted(self, sign: int) -> Callable[[float], float]:
        """K moved up or down by its error bar, and by the doubt between the rows."""

        def K(a: float) -> float:
            x = math.log(a)
            cubic, line, *smooth = (float(curve(x)) for curve in (self._cubic, *self._splines))
            doubt = _LINE_MARGIN * abs(cubic - line)
            if smooth:  # the sharper measure, except where uneven rows make the splines swing
                swing = _SPLINE_MARGIN * abs(smooth[1] - smooth[0])
                doubt = min(doubt, abs(cubic - smooth[1]) + swing)
            return math.exp(cubic + sign * doubt) * (1 + sign * np.interp(x, self._x, self._bars))

        return K
