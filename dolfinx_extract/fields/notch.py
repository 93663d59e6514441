"""What the elastic wedges have in common: the terms that make K and T at a crack or a notch."""

from abc import abstractmethod

import numpy as np

from .wedge import Eigenpair, Mode, Wedge


class Notch(Wedge):
    """An elastic wedge."""

    @property
    def is_crack(self) -> bool:
        """Whether this is the tip of a crack with free faces in one material, whole or halved."""
        return self.faces == {"free"} and self.full_opening == 2 * np.pi

    @abstractmethod
    def family(self, family: str, count: int) -> list[Eigenpair]:
        """The first `count` terms of one family or more, the rigid rotation among them."""

    @abstractmethod
    def is_rotation(self, mode: Mode) -> bool:
        """Whether the mode is the rigid rotation."""

    @abstractmethod
    def whole(self) -> "Notch":
        """The wedge of which a half model has half."""

    @abstractmethod
    def release_matrix(self) -> np.ndarray:
        """M in G = K · M K, for a crack."""

    @property
    def frame(self) -> np.ndarray:
        """x1 and x2, as rows."""
        c, s = np.cos(self.axis), np.sin(self.axis)
        return np.array([[c, s], [-s, c]])

    def stress_ahead(self, mode: Mode) -> np.ndarray:
        """σ11, σ22 and σ12 on x1 at r = 1."""
        theta = np.array([[self.axis]])
        stress = self.flux(self.evaluate([mode], theta)[1], theta)[0, :2, :2, 0, 0]
        return (self.frame @ stress @ self.frame.T)[[0, 1, 0], [0, 1, 1]]

    def of_family(self, family: str, count: int) -> list[Eigenpair]:
        """The first terms of a family. In a half model the other family's duals are zero."""
        if family in self.families:
            return self.family(family, count)[:count]
        pairs = self.whole().family(family, count)[:count]
        return [Eigenpair(pair.field, pair.dual.times(0)) for pair in pairs]

    def intensities(self, length: float) -> list[Eigenpair]:
        """The terms whose coefficients are KI and KII."""
        sliding = (p for p in self.of_family("antisymmetric", 2) if not self.is_rotation(p.field))
        pairs = *self.of_family("symmetric", 1), next(sliding)
        return [pair.times(np.sqrt(2 * np.pi)) for pair in pairs]

    def t_stress(self) -> Eigenpair:
        """The term whose coefficient is T, but for what `of_uniform_stress` adds."""
        pair = self.of_family("symmetric", 2)[1]
        own = self if "symmetric" in self.families else self.whole()
        return pair.times(own.stress_ahead(pair.field)[0].real)

    def of_uniform_stress(self, dual: Mode) -> tuple[np.ndarray, np.ndarray]:
        """For a crack's dual s of exponent −1: what it picks out of a uniform flux; and ∮ s ⊗ e_r.

        Both are symmetric, and along x1 and x2. The first is ∮ s ⊗ e_r − C⁻¹ ∮ σ(s)e_r ⊗ e_r.
        """
        (s,), (traction,), radial, weights = self.on_arc([dual])
        units = np.eye(4).reshape(4, 2, 2, 1, 1)
        stiffness = self.flux(units, np.array([[self.axis]])).reshape(4, 4)
        taken, moment = (own * weights @ radial.T for own in (s, traction))
        strain = (np.linalg.pinv(stiffness, hermitian=True) @ moment.ravel()).reshape(2, 2)
        both = self.frame @ np.array([taken - strain, taken]) @ self.frame.T
        both = (both + np.swapaxes(both, 1, 2)) / 2
        picked, taken = both if len(self.families) > 1 else both * np.eye(2)
        return picked, taken
