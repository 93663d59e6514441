"""Growth laws: da/dN for a range ΔK, a stress ratio R, and the crack's depth a."""

import math
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from ..errors import ExtractionError
from ..specimens._checks import positive
from .table import as_column

_ROUND_OFF = 1e-9  # relative: a ΔK that is this far outside a table is on its end


def _not_negative(**values: float) -> None:
    positive(**{name: value for name, value in values.items() if value != 0})


@dataclass(frozen=True)
class Paris:
    """da/dN = C ΔK^m (Paris and Erdogan, 1963), at any R."""

    C: float
    m: float

    def __post_init__(self) -> None:
        positive(C=self.C, m=self.m)

    def __call__(self, delta_K: float, R: float = 0) -> float:
        return float(self.C * delta_K**self.m)


@dataclass(frozen=True)
class Walker:
    """da/dN = C [ΔK/(1 − R)^(1 − γ)]^m (Walker, 1970)."""

    C: float
    m: float
    gamma: float

    def __post_init__(self) -> None:
        positive(C=self.C, m=self.m)
        _not_negative(gamma=self.gamma)

    def __call__(self, delta_K: float, R: float = 0) -> float:
        return float(self.C * (delta_K / (1 - R) ** (1 - self.gamma)) ** self.m)


@dataclass(frozen=True)
class Forman:
    """da/dN = C ΔK^n/((1 − R) Kc − ΔK) (Forman, Kearney and Engle, 1967). At Kc the part breaks."""

    C: float
    n: float
    Kc: float

    def __post_init__(self) -> None:
        positive(C=self.C, n=self.n, Kc=self.Kc)

    def __call__(self, delta_K: float, R: float = 0) -> float:
        left = (1 - R) * self.Kc - delta_K
        return float(self.C * delta_K**self.n / left) if left > 0 else math.inf


@dataclass(frozen=True)
class Nasgro:
    """da/dN = C [(1 − f) ΔK/(1 − R)]^n (1 − ΔKth/ΔK)^p/(1 − Kmax/Kc)^q (Forman and Mettu, 1992).

    f is Newman's (1984) closure function, and

        ΔKth = ΔK0 √(a/(a + a0)) [(1 − f)/((1 − A0)(1 − R))]^−(1 + Cth R).

    Args:
        C: The coefficient.
        n: The exponent.
        p: That of the threshold's term.
        q: That of the toughness's.
        Kc: The toughness, at which the part breaks.
        dK0: ΔK0, the threshold at R = 0. It is not the ΔK1 of newer databases, which is for R → 1.
        Cth: The threshold's dependence on R.
        alpha: The constraint, from 1 in plane stress to 3 in plane strain.
        S: The largest stress over the flow stress.
        a0: The length of a small crack, in the units of the depth.
    """

    C: float
    n: float
    p: float
    q: float
    Kc: float
    dK0: float
    Cth: float
    alpha: float
    S: float
    a0: float

    def __post_init__(self) -> None:
        positive(C=self.C, n=self.n, Kc=self.Kc)
        _not_negative(p=self.p, q=self.q, dK0=self.dK0, a0=self.a0)
        if not (1 <= self.alpha <= 3 and 0 <= self.S < 1 and math.isfinite(self.Cth)):
            raise ExtractionError(
                f"Nasgro needs 1 ≤ alpha ≤ 3, 0 ≤ S < 1 and a finite Cth: {self}."
            )

    def closure(self, R: float) -> float:
        """f, the K at which the crack opens over the largest."""
        alpha, S = self.alpha, self.S
        A0 = (0.825 - 0.34 * alpha + 0.05 * alpha**2) * math.cos(math.pi * S / 2) ** (1 / alpha)
        A1 = (0.415 - 0.071 * alpha) * S
        A3 = 2 * A0 + A1 - 1
        if R < 0:
            return float(A0 + A1 * max(R, -2))
        return float(max(R, A0 + A1 * R + (1 - A0 - A1 - A3) * R**2 + A3 * R**3))

    def __call__(self, delta_K: float, R: float = 0, a: float = math.inf) -> float:
        effective, left = (1 - self.closure(R)) / (1 - R), 1 - delta_K / (1 - R) / self.Kc
        threshold = self.dK0 / math.sqrt(1 + self.a0 / a)
        threshold *= (effective / (1 - self.closure(0))) ** -(1 + self.Cth * R)
        if left <= 0 or delta_K <= threshold:
            return math.inf if left <= 0 else 0.0
        ends = (1 - threshold / delta_K) ** self.p / left**self.q
        return float(self.C * (effective * delta_K) ** self.n * ends)


class Tabulated:
    """da/dN on straight lines between measured points, in log–log; at any R.

    Args:
        delta_K: The ranges, increasing. A ΔK beyond them is refused: end the life before that with
            `threshold` and `toughness`.
        rate: da/dN at each.
    """

    def __init__(self, delta_K: npt.ArrayLike, rate: npt.ArrayLike) -> None:
        x, y = as_column(delta_K, "values of ΔK"), as_column(rate, "rates")
        if not (len(x) == len(y) > 1 and (np.diff(x, prepend=0) > 0).all() and y.min() > 0):
            raise ExtractionError(
                "Tabulated needs two or more positive values of ΔK, increasing, and a positive "
                "rate for each."
            )
        self.delta_K, self.rate = x, y

    def __call__(self, delta_K: float, R: float = 0) -> float:
        low, high = self.delta_K[[0, -1]]
        if not low * (1 - _ROUND_OFF) <= delta_K <= high * (1 + _ROUND_OFF):
            raise ExtractionError(
                f"ΔK is {delta_K:.6g}, but the law's table covers {low:g} to {high:g}. Add rows, "
                "or give a `threshold` or a `toughness` within them."
            )
        return math.exp(np.interp(math.log(delta_K), np.log(self.delta_K), np.log(self.rate)))
