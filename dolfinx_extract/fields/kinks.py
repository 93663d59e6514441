"""The direction in which a crack goes on, from K at its tip."""

import numpy as np
import numpy.typing as npt
from numpy.polynomial import Polynomial
from scipy.optimize import brentq

CRITERIA = "hoop_stress", "local_symmetry"
_PI = np.pi
# KII at the end of a short kink of π m is F21 KI + F22 KII (Amestoy and Leblond, 1992).
_F21 = Polynomial(
    [
        0,
        _PI / 2,
        0,
        -4 * _PI / 3 - _PI**3 / 48,
        0,
        -2 * _PI / 3 + 13 * _PI**3 / 30 - 59 * _PI**5 / 3840,
        0,
        -6.176023,
        0,
        4.44112,
        0,
        -1.5340,
    ]
)
_F22 = Polynomial(
    [
        1,
        0,
        -4 - 3 * _PI**2 / 8,
        0,
        8 / 3 + 29 * _PI**2 / 18 - 5 * _PI**4 / 128,
        0,
        -32 / 15 - 4 * _PI**2 / 9 - 1159 * _PI**4 / 7200 + 119 * _PI**6 / 15360,
        0,
        10.58254,
        0,
        -4.78511,
    ]
)


def hoop_angle(KI: npt.ArrayLike, KII: npt.ArrayLike) -> np.ndarray:
    """That of the largest hoop stress (Erdogan and Sih, 1963)."""
    KI, KII = np.asarray(KI), np.asarray(KII)
    return np.asarray(-2 * np.arctan2(2 * KII, KI + np.hypot(KI, 8**0.5 * KII)))


def kink_angle(KI: float, KII: float, criterion: str) -> float:
    """`hoop_angle`; or by local symmetry, that of a kink with no KII."""
    if criterion == "hoop_stress" or not KII:
        return float(hoop_angle(KI, KII))
    return float(_PI * brentq(lambda m: _F21(m) * KI + _F22(m) * KII, 0, -np.sign(KII) / 2))


def equivalent(KI: np.ndarray, KII: np.ndarray) -> np.ndarray:
    """The largest hoop stress, times √(2πr): the KI that drives a crack which turns."""
    half = hoop_angle(KI, KII) / 2
    return np.asarray(np.cos(half) ** 2 * (KI * np.cos(half) - 3 * KII * np.sin(half)))
