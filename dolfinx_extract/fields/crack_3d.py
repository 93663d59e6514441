"""The terms r^½ and r^3/2 at a crack's front, in the plane across it (Williams, 1957).

With z = x1 + i x2, φ = A z^λ and ψ = (Ā − λA) z^λ, they are

    2μ (v1 + i v2) = κ φ − z φ̄′ − ψ̄,      μ v3 = 2 B Im z^λ,

where A = (KI − i KII)/√(2π) and B = KIII/√(2π) for λ = ½. Each entry of ∇v is then a constant mix
of the real and imaginary parts of z^(λ−1) and z̄ z^(λ−2).
"""

import numpy as np

from .laws import Hooke


def gradient_mixes(law: Hooke) -> np.ndarray:
    """The constants (term, mode, component, direction, function) of ∇v in terms of `Shapes`.

    The first term is scaled so that its interaction integral with u, for each unit of length, is K:
    by E′/2 in modes I and II, and by μ in mode III. It is the derivative along x1 of the second,
    whose integral is therefore K δ for a front that lies δ ahead of where it is taken to be.
    """
    first, second = np.array([1, 1j, 0, 0]), np.array([0, 0, 1, 1j])
    mixes = np.zeros((2, 3, 3, 3, 2, 4))
    for term, (power, size) in enumerate([(0.5, 1), (1.5, 2 / 3)]):
        own, slope = mixes[term, :, :, :, term], power * size / np.sqrt(2 * np.pi)
        for mode, a in enumerate(np.array([1, -1j]) * 2 * slope / (1 + law.kolosov)):
            by_z = law.kolosov * a * first - np.conj(a * first)
            by_conjugate = -np.conj((power - 1) * a * second + (np.conj(a) - power * a) * first)
            for axis, part in enumerate([by_z + by_conjugate, 1j * (by_z - by_conjugate)]):
                own[mode, :2, axis] = part.real, part.imag
        own[2, 2, :2] = 2 * slope * first.imag, 2 * slope * first.real
    return mixes.reshape(2, 3, 3, 3, 8)


def _parts(*functions: np.ndarray) -> np.ndarray:
    return np.array([part for f in functions for part in (f.real, f.imag)])


class Shapes:
    """The eight functions that make up ∇v, at points z whose angles are within π of `branch`.

    Attributes:
        values: (function, ...).
    """

    def __init__(self, z: np.ndarray, branch: np.ndarray) -> None:
        half = np.exp(-0.5j * branch)
        self._root = root = half / np.sqrt(z * half**2)  # z^−½
        self._over, self._mixed = root * root, z.conj() * root
        self.values = _parts(root, self._mixed * self._over, root * z, self._mixed)

    def along(self, step: np.ndarray | complex) -> np.ndarray:
        """Their derivatives along a change of z."""
        root, relative = self._root, step * self._over
        slope = np.conj(step) * root - self._mixed * relative / 2
        second = (slope - self._mixed * relative) * self._over
        return _parts(-root * relative / 2, second, root * step / 2, slope)
