"""Williams' (1952) eigenfunctions of an isotropic elastic wedge."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from ufl.core.expr import Expr

from .exponents import EDGES, approximate_exponents, polished
from .isotropic_wedge import IsotropicWedge
from .laws import along
from .notch import Notch
from .potentials import kolosov
from .wedge import MIRRORS, Eigenpair, Mode

if TYPE_CHECKING:
    from .hooke import Hooke

_USES = {"symmetric": [0, 1], "antisymmetric": [2, 3], "mixed": [0, 1, 2, 3]}  # of the weights
_ZERO = 1e-9  # a difference of exponents, or a relative stress, that is round-off
_ROTATION = 1e-7  # the relative size of the other weights in a rigid rotation, as computed
_SHEAR_FIRST = 1.001  # equal tractions are settled for σ22, whatever the round-off
_CROSSOVER = 4.493409457909064  # tan ω = ω: the opening at which a free notch's λ2 is 1
# Closer to it than this, round-off in λ2 − 1 costs over four digits. The openings to interpolate
# from are multiples of that distance; and the two roots are then the only ones this near to 1.
_NEAR_CROSSOVER, _AT_ONE = np.radians(0.7), 0.1
_BESIDE = np.array([-4.5, -3.5, -2.5, -1.5, 1.5, 2.5, 3.5, 4.5])


class ElasticWedge(IsotropicWedge, Notch):
    """The fields of the potentials φ = A z^λ and ψ = B z^λ, with z measured from x1.

    A mode's weights are (a, b, a′, b′), where A = a − ia′ and B = b − ib′.
    """

    law: "Hooke"
    potentials = 2

    @staticmethod
    def field(  # type: ignore[override]
        law: "Hooke", x: Expr, theta: Expr, exponent: Expr, amplitudes: Sequence[Expr]
    ) -> Expr:
        return kolosov(law.kolosov, x, theta, exponent, *amplitudes) / (2 * law.stiffness)

    def _amplitudes(self, exponent: np.ndarray, weights: np.ndarray, start: float) -> np.ndarray:
        turn = np.exp(1j * (start + self.axis) * (np.array([1, -1]) - exponent[:, None]))
        return (weights[:, :2] - 1j * weights[:, 2:]) * turn

    def coefficient_scale(self, dual: Mode) -> float:
        return float(abs(dual.weights).max() * abs(dual.exponent))

    @property
    def _simplest(self) -> "ElasticWedge":
        """A wedge of the same exponents and weights. With free faces, ν would only cost digits."""
        law = self.law.with_moduli([0, self.law.stiffness]) if self.faces == {"free"} else self.law
        return ElasticWedge(law, self.opening, self.edges)

    def _conditions(self, family: str, exponents: np.ndarray) -> np.ndarray:
        """For each exponent, the edge conditions as a matrix on the weights of a family."""
        places = [(self.axis + self.full_opening / 2, min(self.faces))]
        if family == "mixed":
            places = [(0, self.edges[0]), (self.opening, self.edges[1])]
        units, theta = np.eye(4)[_USES[family]], np.array([[theta for theta, _ in places]])
        u, gradient = self.evaluate([Mode(lam, w) for lam in exponents for w in units], theta)
        frames = np.array([[np.cos(theta), np.sin(theta)], [-np.sin(theta), np.cos(theta)]])
        # Both are scaled to be of the order of the weights.
        traction = along(self.law.flux_at(gradient), frames[1])
        traction = traction / np.repeat(exponents, len(units))[:, None, None, None]
        fixed = np.array([EDGES[edge] for _, edge in places]).T[:, None]
        held = np.where(
            fixed, *(along(a[:, None], frames) for a in (u * self.law.stiffness, traction))
        )
        return np.swapaxes(held.reshape(len(exponents), len(units), -1), 1, 2)

    def _exponents(self, family: str, count: int) -> list[tuple[complex, int]]:
        """Distinct exponents with Im λ ≥ 0, and their multiplicities."""
        if self.is_crack:
            return [(complex(n / 2), 1) for n in range(1, count + 1)]
        opening, edges = self.opening, self.edges
        if family != "mixed":
            mirror = next(edge for edge, kind in MIRRORS.items() if kind == family)
            opening, edges = self.full_opening / 2, (mirror, min(self.faces))
        roots = approximate_exponents(self.law, opening, edges, count)[: count + 1]
        found: list[tuple[complex, int]] = []
        for root in polished(lambda lam: self._conditions(family, lam), roots):
            if found and abs(root - found[-1][0]) < _ZERO:
                found[-1] = root, found[-1][1] + 1
            elif root.imag >= 0:
                found.append((root, 1))
        return found

    def _modes(self, family: str, lam: complex, count: int) -> list[Mode]:
        matrix = self._simplest._conditions(family, np.array([lam]))[0]
        weights = np.zeros((count, 4), complex)
        weights[:, _USES[family]] = np.linalg.svd(matrix if lam.imag else matrix.real)[2][
            -count:
        ].conj()
        return [Mode(lam, row, family) for row in weights]

    def whole(self) -> "ElasticWedge":
        return ElasticWedge(self.law, self.full_opening, (min(self.faces), min(self.faces)))

    def release_matrix(self) -> np.ndarray:
        return self.law.energy_release_matrix()[:2, :2]

    def is_rotation(self, mode: Mode) -> bool:
        others, turn = abs(mode.weights[[0, 1, 3]]).max(), abs(mode.weights[2])
        return abs(mode.exponent - 1) < _ZERO and others < _ROTATION * turn

    def _normalised(self, mode: Mode) -> Mode:
        """Williams' A = 1 or −i at a crack; elsewhere the largest traction on x1 is r^(λ−1)."""
        if self.is_crack or self.is_rotation(mode):
            return mode.times(
                1 / mode.weights[_USES[mode.family][0 if mode.family != "mixed" else 2]]
            )
        along_axis, *traction = stress = self.stress_ahead(mode)
        if abs(stress).max() < _ZERO * abs(mode.exponent):  # no stress on x1 at all
            return mode.times(1 / mode.weights[abs(mode.weights).argmax()])
        largest = traction[int(abs(traction[1]) > _SHEAR_FIRST * abs(traction[0]))]
        return mode.times(1 / (largest if abs(largest) > _ZERO * abs(along_axis) else along_axis))

    def family(self, family: str, count: int) -> list[Eigenpair]:
        return _family(
            type(self.law), tuple(self.law.moduli), self.opening, self.edges, family, count
        )

    def _at_crossover(self) -> list[Eigenpair]:
        """The rotation, and the sliding term whose exponent passes through 1 at this opening.

        There the two roots can't be told apart, and the term's stress is 0/0 (Sternberg and Koiter,
        1958). But λ, its dual and its field times λ − 1 are smooth in the opening, so they are
        interpolated from openings to either side.
        """
        openings, samples = _CROSSOVER + _NEAR_CROSSOVER * _BESIDE, []
        for opening in openings:
            wedge = ElasticWedge(self.law, opening, ("free", "free"))
            pair = max(wedge.family("antisymmetric", 2)[:2], key=lambda own: abs(own.exponent - 1))
            samples.append(
                [pair.exponent, *pair.field.weights * (pair.exponent - 1), *pair.dual.weights]
            )
        lam, *weights = BarycentricInterpolator(openings, samples, rng=0)(self.full_opening)
        gap = np.copysign(max(abs(lam - 1), 2 * _ZERO), lam.real - 1)
        field = Mode(complex(1 + gap), np.array(weights[:4]) / gap, "antisymmetric")
        dual = Mode(
            complex(-lam.real),
            np.array(weights[4:]) * self.full_opening / self.opening,
            field.family,
        )
        rotation = Mode(1 + 0j, np.array([0, 0, 1 + 0j, 0]), field.family)
        return [Eigenpair(rotation, Mode(-1 + 0j, np.zeros(4))), Eigenpair(field, dual)]

    def _solve_family(self, family: str, count: int) -> list[Eigenpair]:
        pairs: list[Eigenpair] = []
        exponents = self._simplest._exponents(family, count)
        crossing = abs(self.full_opening - _CROSSOVER) < _NEAR_CROSSOVER
        if crossing and family == "antisymmetric" and self.faces == {"free"}:
            pairs = self._at_crossover()
            exponents = [own for own in exponents if abs(own[0] - 1) > _AT_ONE]
        for lam, multiplicity in exponents:
            if len(pairs) >= count:
                break
            fields = [self._normalised(mode) for mode in self._modes(family, lam, multiplicity)]
            pairs += self.paired(fields, self._modes(family, -lam, multiplicity))
        return pairs

    def terms(self, count: int) -> list[Eigenpair]:
        each = count // len(self.families) + 3  # the families' exponents interleave
        pairs = [pair for family in self.families for pair in self.family(family, each)]
        pairs = [pair for pair in pairs if not self.is_rotation(pair.field)]
        return sorted(pairs, key=lambda pair: round(pair.exponent.real, 9))[:count]

    def condition(self, pair: Eigenpair) -> float:
        size = abs(pair.field.weights).max() * abs(pair.dual.weights).max() * abs(pair.exponent)
        crossing = pair.field.family == "antisymmetric" and self.faces == {"free"}
        return float(
            size / self.law.stiffness * (min(abs(pair.exponent - 1), 1) if crossing else 1)
        )


@lru_cache(256)
def _family(
    law: type["Hooke"],
    moduli: tuple[float, ...],
    opening: float,
    edges: tuple[str, str],
    family: str,
    count: int,
) -> list[Eigenpair]:
    """Kept, since the same wedges come up at each degree and on each mesh."""
    return ElasticWedge(law(2, moduli), opening, edges)._solve_family(family, count)
