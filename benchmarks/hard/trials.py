"""Runs of `estimate` and `converge` on the hard problems, and the limits that they must keep."""

import time
import warnings
from dataclasses import dataclass, field

import numpy as np

import dolfinx_extract as dxe

from .problems import Hard

KINDS = "estimate", 1e-3, 1e-6
DOUBT = 1e-11  # of the largest entry: the round-off in the exact values themselves
SECONDS = 30


@dataclass
class Trial:
    """One run.

    Attributes:
        errors: The true error of each entry that has a bar, less the doubt in its true value.
        said: The warnings, or the refusal.
        reached: Whether the bar is within the tolerance.
    """

    seed: int
    kind: str | float
    notes: list
    errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    bars: np.ndarray = field(default_factory=lambda: np.zeros(0))
    said: list = field(default_factory=list)
    reached: bool = False
    seconds: float = 0.0

    @property
    def miss(self):
        """The largest error over its bar."""
        return float((self.errors / np.maximum(self.bars, 1e-300)).max(initial=0))

    def __str__(self):
        figures = f"error/bar {self.miss:.2g}, {self.seconds:.1f} s"
        return "; ".join([f"{self.seed} {self.kind}: {figures}", ", ".join(self.notes), *self.said])


def compared(found, true):
    """The errors and the bars of a result's entries."""
    errors, bars = [], []
    for name, exact in true.items():
        value, bar = (
            getattr(found, name),
            getattr(found, "error" if name == "value" else f"{name}_error"),
        )
        scale = max(np.abs(exact).max(), np.abs(true["value"]).max() * (name != "G"))
        errors += np.ravel(np.maximum(abs(value - np.array(exact)) - DOUBT * scale, 0)).tolist()
        bars += np.ravel(bar).tolist()
    return np.array(errors), np.array(bars)


def run(seed, kind, comm, verbose=False):
    """One run on the problem of a seed."""
    trial = Trial(seed, kind, [])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            hard = Hard(seed, comm)
            trial.notes, start = hard.notes, time.process_time()
            if kind == "estimate":
                degree, enriched = int(hard.rng.integers(1, 5)), hard.rng.random() < 0.25
                trial.notes.append(f"degree {degree}" + ", enriched" * enriched)
                uh = hard.problem.solve(degree)
                found = dxe.estimate(hard.extractor, hard.problem.enrich(uh) if enriched else uh)
            else:
                found = dxe.converge(hard.extractor, rtol=kind, verbose=verbose)
                trial.reached = bool(np.max(found.error) <= kind * np.abs(found.value).max())
            trial.seconds = time.process_time() - start
            trial.errors, trial.bars = compared(found, hard.true)
        except dxe.ExtractionError as error:
            trial.said.append(f"Refused: {error}")
    trial.said += dict.fromkeys(str(own.message) for own in caught)
    return trial


def figures(trials):
    """What the limits are set on."""
    silent = [own.miss for own in trials if not own.said]
    ratios = np.concatenate(
        [own.bars[own.errors > 0] / own.errors[own.errors > 0] for own in trials]
    )
    tight = [own for own in trials if own.kind == KINDS[-1]]
    return {
        "runs": len(trials),
        "within the bar, or warned of": 1 - np.sum(np.array(silent) > 1) / len(trials),
        "largest error/bar with no warning": max(silent),
        "warned of or refused": 1 - len(silent) / len(trials),
        "median bar/error": float(np.median(ratios)),
        "reach 1e-6": float(np.mean([own.reached for own in tight])),
        f"within {SECONDS} s": float(
            np.mean([own.reached and own.seconds < SECONDS for own in tight])
        ),
    }


def require_limits(found):
    """The limits, but for that on time, which depends on the machine."""
    assert found["within the bar, or warned of"] >= 0.995
    assert found["largest error/bar with no warning"] <= 2
    assert found["warned of or refused"] <= 0.05
    assert found["median bar/error"] < 4
    assert found["reach 1e-6"] >= 0.95
