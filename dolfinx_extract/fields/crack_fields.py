"""The fields across the front of a crack in any solid, or between two (Suo, 1990).

All is in the front's frame, and K is (KI, KII, KIII). On x1 the traction of the leading field is
R(r) K/√(2πr), where R(1) = I, and R turns with ln r only at an interface (Wu, 1990).
"""

import numpy as np
from scipy.linalg import eigh

from .stroh import Stroh

_ORDER = [1, 0, 2]  # the components of the traction that make K
_PLANE = np.array([0, 2, 6, 8])  # the entries 11, 13, 31 and 33 of a flat tensor


class CrackFields:
    """Those of the tensors (3, 3, 3, 3) of the sides x2 > 0 and x2 < 0.

    Attributes:
        release: M in G = K · M K.
        frequency: |ε|, in r^iε.
        epsilon: With the sign for which σ22 + iσ12 turns as r^iε.
        force: f; and
        stretch: g, with T = f · ∂u/∂x1 + g · ∂u/∂x3 between free faces, in one material.
        logarithm: The direction in which a net load on the faces makes that infinite.
    """

    def __init__(self, upper: np.ndarray, lower: np.ndarray) -> None:
        self.strohs = [Stroh(own[:, :2, :, :2]) for own in (upper, lower)]
        self._compliances = [np.linalg.inv(own.impedance) for own in self.strohs]
        H = self._compliances[0] + self._compliances[1].conj()
        values, self._tractions = eigh(H, H.conj())
        self._epsilons = -np.log(values) / (2 * np.pi)
        self.frequency, (sliding, opening, _) = self._epsilons[0], self._tractions[:, 0]
        self.epsilon = float(-self.frequency * np.sign((sliding * opening.conj()).imag))
        self.release = np.linalg.inv(np.linalg.inv(H).real)[_ORDER][:, _ORDER] / 4
        compliance = np.linalg.pinv(upper.reshape(9, 9), hermitian=True)[_PLANE][:, _PLANE]
        along, sheared, _, across = np.linalg.pinv(compliance, hermitian=True)[0]
        self.force, self.stretch = np.array([[along, 0, sheared], [sheared, 0, across]])
        direction = self._compliances[0].real @ self.force
        self.logarithm = direction / np.linalg.norm(direction)

    def _gradient(
        self, side: int, theta: np.ndarray, power: complex, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        """(angle, component, direction) ∇u at r = 1, for σ e₂ = a z^power + b z̄^power."""
        own, compliance = self.strohs[side], self._compliances[side]
        logs, total = own.logarithms(theta), np.zeros((len(theta), 3, 2), complex)
        for f, amount in (np.asarray, a), (np.conj, b):
            amplitudes = f(-1j * own.parts[:, :3] @ compliance) @ amount
            slopes = np.column_stack([np.ones(len(own.roots)), f(own.roots)])
            total += np.einsum("tk,ki,kj->tij", np.exp(power * f(logs)), amplitudes, slopes)
        return total

    def terms(self, side: int, theta: np.ndarray, order: int) -> np.ndarray:
        """∇u/r^(order − ½) of the leading field for each unit K; or, for order 1, of its ∫ dx1.

        Its axes are (angle, factor, K, component, direction), for the factors 1, cos(|ε| ln r) and
        sin(|ε| ln r).
        """
        each = []
        for lam, traction, amounts in zip(
            0.5 + 1j * self._epsilons,
            self._tractions.T,
            np.linalg.inv(self._tractions),
            strict=True,
        ):
            a, b = (traction / (1 - np.exp(sign * 2j * np.pi * lam)) for sign in (1, -1))
            own = self._gradient(side, theta, lam - 1 + order, *((b, a) if side else (a, b)))
            each.append(own[:, None] * amounts[_ORDER, None, None] / lam**order)
        parts = each[1].real, (each[0] + each[2]).real, (each[2] - each[0]).imag
        return np.stack(parts, axis=1) / np.sqrt(2 * np.pi)

    def line_force(self, theta: np.ndarray) -> np.ndarray:
        """(angle, component, direction) r ∇u for the `force` on the front, in one material."""
        a = self.force / (4j * np.pi)
        return self._gradient(0, theta, -1, a, -a).real
