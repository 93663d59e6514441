"""The mean rate of growth under a law and some cycles of load."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress

from ..errors import ExtractionError
from ..specimens._checks import positive
from .laws import Forman, Nasgro

type Law = Callable[..., float]
type Blocks = Sequence[Sequence[float]]


def _arity(law: object) -> int:
    """How many of ΔK, R and a a law takes."""
    given: list[inspect.Parameter] = []
    if callable(law) and not isinstance(law, type):
        with suppress(TypeError, ValueError):
            given = list(inspect.signature(law).parameters.values())
    for place, own in enumerate(given):
        if place != {"R": 1, "a": 2}.get(own.name, place) or (
            own.name in ("R", "a") and own.kind == own.KEYWORD_ONLY
        ):
            raise ExtractionError(
                f"The law's argument `{own.name}` would not get its value. Wrap the law in a "
                "function of (ΔK, R) or (ΔK, R, a), in that order."
            )
    given = [own for own in given if own.kind < own.KEYWORD_ONLY]
    if not given or any(own.default is own.empty for own in given[3:]):
        raise ExtractionError(
            "`law` must be one such as Paris(C, m), or a function of ΔK, of (ΔK, R) or of "
            f"(ΔK, R, a), not {law!r}."
        )
    for own, name in zip(given, (given[0].name, "R", "a"), strict=False):
        if own.kind == own.VAR_POSITIONAL or not (own.default is own.empty or own.name == name):
            raise ExtractionError(
                f"The law's argument `{own.name}` may be meant for R or a, or be a constant. Wrap "
                "the law in a function of just (ΔK), (ΔK, R) or (ΔK, R, a)."
            )
    return min(len(given), 3)


class Loading:
    """The arguments of `life` that set the rate.

    Attributes:
        steps: (cycles, stress range, stress ratio) for each step of a block.
        cycles: Those of a block; 1 at a constant amplitude.
    """

    def __init__(
        self,
        law: Law,
        stress_range: float,
        stress_ratio: float,
        blocks: Blocks | None,
        threshold: float,
        toughness: float | None,
    ) -> None:
        self._law, self._arity = law, _arity(law)
        if blocks is not None and (stress_range != 1 or stress_ratio != 0):
            raise ExtractionError("With `blocks`, leave out `stress_range` and `stress_ratio`.")
        try:
            given = [(1, stress_range, stress_ratio)] if blocks is None else blocks
            self.steps = [(count, size, ratio) for count, size, ratio in given]
        except (TypeError, ValueError):
            self.steps = []
        if not self.steps:
            raise ExtractionError("`blocks` must list rows (cycles, stress_range, stress_ratio).")
        for count, size, ratio in self.steps:
            positive(cycles=count, stress_range=size)
            if not -math.inf < ratio < 1:
                raise ExtractionError(f"stress_ratio must be less than 1, not {ratio!r}.")
        if threshold != 0:
            positive(threshold=threshold)
        if toughness is not None:
            positive(toughness=toughness)
        self._threshold, self._toughness = threshold, toughness or math.inf
        if (most := self._toughness * (1 - min(ratio for *_, ratio in self.steps))) <= threshold:
            raise ExtractionError(
                f"threshold ({threshold:g}) must be less than toughness × (1 − stress_ratio), "
                f"which is {most:g}."
            )
        if isinstance(law, Forman | Nasgro):  # it breaks the part under the threshold too
            self._toughness = min(self._toughness, law.Kc)
        self.cycles = sum(count for count, *_ in self.steps)
        self.largest_range = max(size for _, size, _ in self.steps)

    @property
    def largest_peak(self) -> float:
        """The largest stress of any cycle."""
        return max(self._peaks(1, 0))

    def _peaks(self, K: float, residual: float) -> list[float]:
        return [size * K / (1 - ratio) + residual for _, size, ratio in self.steps]

    def breaks(self, K: float, residual: float = 0) -> bool:
        """Whether a cycle reaches the toughness, for a K of a unit stress."""
        return max(self._peaks(K, residual)) >= self._toughness

    def rate(self, K: float, a: float, residual: float = 0) -> float:
        """da/dN for a K of a unit stress; 0 if the crack stops, and infinite if the part breaks."""
        total, peaks = 0.0, self._peaks(K, residual)
        if max(peaks) >= self._toughness:
            return math.inf
        for (count, size, _), peak in zip(self.steps, peaks, strict=True):
            if size * K > self._threshold and peak > 0:
                given = (size * K, 1 - size * K / peak, a)[: self._arity]
                if not (own := float(self._law(*given))) >= 0:
                    raise ExtractionError(
                        f"The law gives the rate {own} for ΔK = {given[0]:.6g}. It must give 0 "
                        "below its threshold, and infinity where the part breaks."
                    )
                total += count * own
        return total / self.cycles
