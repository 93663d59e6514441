"""The limit of a sequence whose error falls as a power of the number of unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ..errors import ExtractionError, warn

_LEAST_RATE = 1e-6  # stands for β = 0, where the equation for β is 0/0
_BRACKET = 50  # e-folds beyond the ratio's own, so that the root is surely below the upper end
_RATE_TOLERANCE = 1e-14  # β to round-off, as the tail is sensitive to a small one
_ROUND_OFF = 8  # times ε of the largest value: what a few operations on it may leave
_SETTLED = 100  # times that noise: the ratio of two steps that are smaller means nothing


@dataclass(frozen=True)
class Extrapolation:
    """The result of `extrapolate`.

    Attributes:
        limit: The estimated limit.
        rate: β. It is infinite if the sequence has converged, and 0 if its steps don't shrink.
        error: The estimated distance from the last value to the true limit.
    """

    limit: float
    rate: float
    error: float


def power_tail(sizes: Sequence[float], ratio: float) -> tuple[float, float]:
    """β, and what remains after the last step as a multiple of that step, for errors C N^−β.

    Args:
        sizes: Three values of N.
        ratio: The second step over the first.
    """
    first, second = np.diff(np.log(np.array(sizes, float)))
    if ratio <= 0:
        return np.inf, 0.0

    def mismatch(beta: float) -> float:
        shrink = np.log(np.expm1(-beta * second) / np.expm1(-beta * first))
        return float(shrink - beta * first - np.log(ratio))

    if mismatch(_LEAST_RATE) <= 0:
        return 0.0, np.inf
    highest = (abs(np.log(ratio)) + _BRACKET) / first
    beta = brentq(mismatch, _LEAST_RATE, highest, xtol=_RATE_TOLERANCE)
    return beta, float(np.exp(-beta * second) / -np.expm1(-beta * second))


def extrapolate(dofs: Sequence[float], values: Sequence[float]) -> Extrapolation:
    """Fit U − U_N = C N^−β to the last three values (Szabó, 1984, eqs. 13 and 14).

    The values may rise or fall. If they turn, no power fits: the limit is then the last value,
    and the error the larger step. If their steps don't shrink, the error is infinite, with an
    `AccuracyWarning`.

    Args:
        dofs: The numbers of unknowns N, increasing.
        values: The values at those.
    """
    sizes, series = np.asarray(dofs, float), np.asarray(values, float)
    if sizes.ndim != 1 or sizes.shape != series.shape or len(sizes) < 3:
        raise ExtractionError(
            f"extrapolate needs two sequences of one length, 3 or more, not of the shapes "
            f"{sizes.shape} and {series.shape}."
        )
    if not (np.isfinite([sizes, series]).all() and sizes[0] > 0 and (np.diff(sizes) > 0).all()):
        raise ExtractionError("extrapolate needs finite values, and positive `dofs` that increase.")
    first, second = np.diff(series[-3:]).tolist()
    last = float(series[-1])
    noise = float(_ROUND_OFF * np.finfo(float).eps * abs(series[-3:]).max())
    if abs(second) <= noise or abs(first) + abs(second) <= _SETTLED * noise:
        return Extrapolation(last, np.inf, max(abs(second), noise))
    rate, tail = power_tail(sizes[-3:].tolist(), abs(second) / max(abs(first), noise))
    if first * second <= 0:
        return Extrapolation(last, rate, max(abs(first), abs(second)))
    if rate == 0:
        warn("The last three values show no sign of converging, so they have no estimated limit.")
        return Extrapolation(last, 0.0, np.inf)
    return Extrapolation(last + tail * second, rate, abs(tail * second))
