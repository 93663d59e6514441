"""What a life needs of a crack's path."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..errors import ExtractionError, warn
from ..fields.kinks import equivalent
from ..geometry.locate import show
from ..growth.path import CrackPath
from .loading import Loading
from .table import Table

_OUT_OF_STEP = 0.04  # of the longest advance: less is the error of the path's own steps


class AlongPath:
    """One tip of a path: the one given, or else the one that grew furthest.

    Attributes:
        zero: The depth at which its length is 0.
        table: Its equivalent K against the depth.
    """

    def __init__(self, path: CrackPath) -> None:
        own = path[int(path.length[:, -1].argmax())] if path.length.ndim > 1 else path
        rows = np.unique(own.length, return_index=True)[1]  # a tip may wait for another
        rows = rows[:-1] if path.reason == "closed" else rows
        if len(rows) < 2:
            raise ExtractionError(
                f"The path has not grown while open, so it has no life. {path._title()}."
            )
        if len(rows) == 2:
            warn(
                "The path has only one step, so its life has no bar, and may be off by a quarter. "
                "Give grow a shorter `step`."
            )
        self.zero, self._whole, self._rows = float(own._before), path._whole, rows
        K = equivalent(own.KI, own.KII)[rows]
        self.table = Table(self.zero + own.length[rows], K, own.error[rows].sum(axis=1))
        shares = equivalent(self._whole.KI.clip(0), self._whole.KII)[..., rows] / K
        self._shares = PchipInterpolator(self.table.depths, np.atleast_2d(shares), axis=1)

    def largest_share(self, a: float) -> float:
        """The largest K of any tip over this one's, while it has a depth."""
        return float(self._shares(a).max())

    def warn_if_out_of_step(
        self, loading: Loading, depths: np.ndarray, residual: Callable[[float], float]
    ) -> None:
        """Warn if the law would have moved the tips otherwise than `grow` did."""
        if self._whole.length.ndim == 1 or len(depths) < 2:
            return
        middles, known = (depths[1:] + depths[:-1]) / 2, self.table.depths
        starts = self._whole._before[:, None]
        grown = np.array([np.interp(middles, known, own[self._rows]) for own in self._whole.length])
        K, added = np.transpose([(self.table(a), residual(a)) for a in middles])
        rate = np.vectorize(loading.rate, otypes=[float])
        with np.errstate(all="ignore"):
            shares = rate(K * self._shares(middles), starts + grown, added)
            shares /= rate(K, middles, added)
            wanted = np.nan_to_num(shares, posinf=0) @ np.diff(depths)
        moved = grown[:, -1] - grown[:, 0]
        if abs(wanted - moved).max() > _OUT_OF_STEP * moved.max():
            warn(
                f"By this law the tips would advance by {show(wanted)}, but on the path they "
                f"advance by {show(moved)}. The life may be wrong by as much. Give grow the "
                "law's m as `exponent`, and a shorter `step`."
            )
