"""K against the depth of a crack, by a solve for each."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..accuracy.converge import converge
from ..errors import ExtractionError, warn
from ..extraction.corners.stress_intensity import Intensity, StressIntensity
from ..results import Result, Tabular, plain, supported
from .table import as_depths

_MIXED = 0.3  # the KII/KI at which √(KI² + KII²) is 4 % above KI


class Sweep(Tabular):
    """The result of `sweep`, which `life` takes as its K.

    Attributes:
        depths: The crack depths.
        value: (KI, KII) at each.
        error: Their error bars.
    """

    def __init__(
        self, depths: np.ndarray, value: np.ndarray, error: np.ndarray, comm: MPI.Comm
    ) -> None:
        self.depths, self.value, self.error, self._comm = depths, value, error, comm

    @property
    def KI(self) -> np.ndarray:
        """KI at each depth."""
        return self.value[:, 0]

    @property
    def KII(self) -> np.ndarray:
        """KII at each depth."""
        return self.value[:, 1]

    def _title(self) -> str:
        return "Stress intensity against crack depth"

    def _table(self, exact: bool) -> list[list[str]]:
        table = [["depth", "KI", "KI error", "KII", "KII error"]]
        pairs = np.stack([self.value, self.error], axis=-1).tolist()
        for depth, modes in zip(self.depths.tolist(), pairs, strict=True):
            cells = [
                text for pair in modes for text in (map(repr, pair) if exact else supported(*pair))
            ]
            table.append([repr(depth) if exact else f"{depth:.6g}", *cells])
        return table

    def to_dict(self) -> dict[str, Any]:
        """The contents as plain Python values, ready for `json.dump`."""
        contents = {name: getattr(self, name) for name in ("depths", "value", "error")}
        return dict(plain({"format": 1, "quantity": self._title(), **contents}))


def sweep(
    cracked: Callable[[float], StressIntensity | Intensity],
    depths: Sequence[float] | np.ndarray,
    *,
    rtol: float = 1e-3,
    **options: Any,
) -> Sweep:
    """Converge K at each of several crack depths. Collective.

    Args:
        cracked: For a depth, returns the `StressIntensity` extractor of the body with that crack,
            under a unit stress; or its result from `estimate` or `converge`, to be used as it is.
        depths: The depths, increasing. Equal ratios, as from `numpy.geomspace`, serve best.
        rtol: The tolerance for K. The life's relative error is about m times K's.
        **options: Further arguments of `converge`.

    Warns:
        AccuracyWarning: If |KII| is over 0.3 KI, as such a crack would not keep to its path.
    """
    depths, rows = as_depths(depths), []
    options.setdefault("verbose", False)
    for a in depths.tolist():
        found: Result | StressIntensity = cracked(a)
        if isinstance(found, StressIntensity):
            found = converge(found, rtol=rtol, **options)
        if not isinstance(found, Intensity) or found.error is None:
            raise ExtractionError(
                "The function must return a StressIntensity extractor, or its result with an error "
                f"bar from `estimate` or `converge`; but for the depth {a:g} it gave {found!r}."
            )
        if found._no_g:
            raise ExtractionError(
                f"At the depth {a:g} the tip is a notch, where K has other units than in the Paris "
                "law. See that `at` is the tip of the crack."
            )
        rows.append((found.value, found.error))
        comm = found._comm
    value, error = np.swapaxes(rows, 0, 1)
    if (mixed := abs(value[:, 1]) > _MIXED * abs(value[:, 0])).any():
        warn(
            f"KII is over {_MIXED} KI at the depths {depths[mixed]}, so the crack would turn, and "
            "a life from KI alone may be too long. Lay the crack along its `kink_angle`."
        )
    return Sweep(depths, value, error, comm)
