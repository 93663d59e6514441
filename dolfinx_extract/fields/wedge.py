"""Eigenfunctions of a wedge, and the dual fields that extract their coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..errors import ExtractionError
from .exponents import EDGES, approximate_exponents, polished
from .laws import Hooke, Law, along, outer


@dataclass(frozen=True)
class Mode:
    """The field r^exponent U(θ). Its real part is meant; `weights` say what U is made of."""

    exponent: complex
    weights: np.ndarray
    family: str = ""

    def times(self, factor: complex) -> "Mode":
        """The field times a number."""
        return replace(self, weights=self.weights * factor)


@dataclass(frozen=True)
class Eigenpair:
    """A term of the expansion, and the dual field whose reciprocity integral is its coefficient."""

    field: Mode
    dual: Mode
    conjugate: bool = False

    @property
    def exponent(self) -> complex:
        """λ. Of a complex pair, the second term, which is the imaginary part, has λ̄."""
        return self.field.exponent.conjugate() if self.conjugate else self.field.exponent

    def times(self, factor: float) -> "Eigenpair":
        """The same term, with a coefficient that is `factor` times as large."""
        return replace(self, field=self.field.times(1 / factor), dual=self.dual.times(factor))


def combined(modes: Sequence[Mode], amounts: np.ndarray) -> list[Mode]:
    """Σ amounts × modes, as one mode for each exponent."""
    weights: dict[complex, np.ndarray] = {}
    for mode, amount in zip(modes, amounts, strict=True):
        weights[mode.exponent] = weights.get(mode.exponent, 0) + amount * mode.weights
    return [Mode(*item) for item in weights.items()]


class Wedge(ABC):
    """The wedge 0 < θ < opening, with a law and a kind of condition on each edge."""

    def __init__(self, law: Law, opening: float, edges: tuple[str, str]) -> None:
        self.law, self.opening, self.edges = law, opening, edges

    @abstractmethod
    def terms(self, count: int) -> list[Eigenpair]:
        """The first terms that have a flux, by the real part of their exponent."""

    @abstractmethod
    def _polar(
        self, exponent: np.ndarray, weights: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """U and r^(1−λ) ∂u/(r ∂θ) in polar components, each (component, mode, ...)."""

    def evaluate(
        self, modes: Sequence[Mode], x: np.ndarray, theta: np.ndarray, real: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The modes and their gradients at x, where the wedge's own angle is `theta`.

        They are complex if an exponent is, unless only the `real` part is asked for.
        """
        exponent = np.array([mode.exponent for mode in modes])[:, None, None]
        weights = np.array([mode.weights for mode in modes]).T[:, :, None, None]
        if not exponent.imag.any():
            exponent, weights = exponent.real, weights.real
        r = np.hypot(*x)
        radial = x / r
        around = np.array([-radial[1], radial[0]])
        size = np.exp(exponent * np.log(r))
        value, turning = (part * size for part in self._polar(exponent, weights, theta))
        parts = np.array([(p.real if real else p) for p in (value, exponent * value, turning)])
        if self.law.components > 1:
            parts = parts[:, :1] * radial[:, None] + parts[:, 1:] * around[:, None]
        value, outward, turning = np.swapaxes(parts, 1, 2)
        return value, outer(outward, radial / r) + outer(turning, around / r)

    def pairing(self, fields: Sequence[Mode], duals: Sequence[Mode]) -> np.ndarray:
        """∫ σ(u)e_r · s − σ(s)e_r · u dθ on r = 1, for each (dual s, field u)."""
        highest = max(abs(mode.exponent) for mode in fields)
        t, weights = _gauss(8 * int((highest + 2) * self.opening / 8 + 3))
        theta = (t[None] + 1) * self.opening / 2
        x = np.array([np.cos(theta), np.sin(theta)])
        (u, du), (s, ds) = self.evaluate(fields, x, theta), self.evaluate(duals, x, theta)
        tu, ts = along(self.law.flux(du), x), along(self.law.flux(ds), x)
        products = np.einsum("jmcq,imcq->ijq", tu, s) - np.einsum("imcq,jmcq->ijq", ts, u)
        return products @ weights * self.opening / 2


_gauss = lru_cache(np.polynomial.legendre.leggauss)


class ScalarWedge(Wedge):
    """r^λ F(λθ), with F = sin if the edge θ = 0 is fixed and cos if it is free.

    The dual of a term is r^−λ F(λθ)/(kλω) (Babuška and Miller, 1982, §2.2).
    """

    def terms(self, count: int) -> list[Eigenpair]:
        shift = 0 if self.edges[0] == self.edges[1] else 0.5
        cos, sin = (1.0, 0.0) if self.edges[0] == "free" else (0.0, 1.0)
        return [
            Eigenpair(
                Mode(complex(lam), np.array([cos, sin])),
                Mode(
                    complex(-lam), np.array([cos, -sin]) / (self.law.moduli[0] * lam * self.opening)
                ),
            )
            for lam in (np.arange(1, count + 1) - shift) * (np.pi / self.opening)
        ]

    def _polar(
        self, exponent: np.ndarray, weights: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        cos, sin = np.cos(exponent * theta), np.sin(exponent * theta)
        a, b = weights
        return (a * cos + b * sin)[None], (exponent * (b * cos - a * sin))[None]


class ElasticWedge(Wedge):
    """Williams' (1952) fields, from the potentials φ = A z^λ and ψ = B z^λ.

    With θ measured from x1 and the weights (a, b, a′, b′) of A = a − ia′ and B = b − ib′,
    2μ u_r = r^λ [(κ − λ) C(a, λ − 1) − C(b, λ + 1)] and
    2μ u_θ = r^λ [(κ + λ) S(a, λ − 1) + S(b, λ + 1)], where C(a, n) = a cos nθ + a′ sin nθ and
    S(a, n) = a sin nθ − a′ cos nθ.

    Attributes:
        axis: The angle from the first edge to x1, which is the bisector, or the line of symmetry
            of a half model.
        full_opening: The opening of the whole body's wedge: twice `opening` in a half model.
        faces: The kinds of the edges that are not lines of symmetry.
        families: Which of "symmetric", "antisymmetric" and "mixed" fields there are.
    """

    law: Hooke

    def __init__(self, law: Hooke, opening: float, edges: tuple[str, str]) -> None:
        super().__init__(law, opening, edges)
        mirrors = [i for i in (0, 1) if edges[i] in _MIRRORS]
        self.axis, self.full_opening, self.faces = opening / 2, opening, set(edges)
        if edges[0] == edges[1]:
            self.families = ["symmetric", "antisymmetric"]
        elif mirrors:
            self.axis, self.full_opening = mirrors[0] * opening, 2 * opening
            self.faces, self.families = {edges[1 - mirrors[0]]}, [_MIRRORS[edges[mirrors[0]]]]
        else:
            self.families = ["mixed"]

    def _polar(
        self, exponent: np.ndarray, weights: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        kappa, lam = self.law.kolosov, exponent
        ca, sa, cb, sb = _waves(lam, weights / (2 * self.law.moduli[1]), theta - self.axis)
        radial, around = (kappa - lam) * ca - cb, (kappa + lam) * sa + sb
        turning = [lam * ((lam - kappa - 2) * sa + sb), lam * ((lam + kappa - 2) * ca + cb)]
        return np.array([radial, around]), np.array(turning)

    def _conditions(self, family: str, lam: complex) -> np.ndarray:
        """The edge conditions, as a matrix on the weights that the family uses."""
        kappa, rows = self.law.kolosov, []
        places = [(self.full_opening / 2, min(self.faces))]
        if family == "mixed":
            places = [(-self.axis, self.edges[0]), (self.axis, self.edges[1])]
        for theta, edge in places:
            ca, sa, cb, sb = _waves(np.array(lam), np.eye(4)[:, _USES[family]], np.array(theta))
            rows.append((kappa - lam) * ca - cb if EDGES[edge][0] else (lam - 1) * sa + sb)
            rows.append((kappa + lam) * sa + sb if EDGES[edge][1] else (lam + 1) * ca + cb)
        return np.array(rows)

    def _exponents(self, family: str, count: int) -> list[tuple[complex, int]]:
        """Distinct exponents with Im λ ≥ 0, and their multiplicities."""
        if self.is_crack:
            return [(complex(n / 2), 1) for n in range(1, count + 1)]
        opening, edges = self.opening, self.edges
        if family != "mixed":
            mirror = next(edge for edge, kind in _MIRRORS.items() if kind == family)
            opening, edges = self.full_opening / 2, (mirror, min(self.faces))
        roots = approximate_exponents(self.law, opening, edges, count)[: count + 1]
        found: list[tuple[complex, int]] = []
        for root in (polished(lambda lam: self._conditions(family, lam), z) for z in roots):
            if found and abs(root - found[-1][0]) < 1e-9:
                found[-1] = root, found[-1][1] + 1
            elif root.imag >= 0:
                found.append((root, 1))
        return found

    def _modes(self, family: str, lam: complex, count: int) -> list[Mode]:
        matrix = self._conditions(family, lam)
        weights = np.zeros((count, 4), complex)
        weights[:, _USES[family]] = np.linalg.svd(matrix if lam.imag else matrix.real)[2][
            -count:
        ].conj()
        return [Mode(lam, row, family) for row in weights]

    @property
    def is_crack(self) -> bool:
        """Whether this is the tip of a crack with free faces, whole or halved."""
        return self.faces == {"free"} and self.full_opening == 2 * np.pi

    def stress_ahead(self, mode: Mode) -> np.ndarray:
        """σ11, σ22 and σ12 on x1 at r = 1."""
        gradient = self.evaluate([mode], np.array([[[1.0]], [[0.0]]]), np.array([[self.axis]]))[1]
        return self.law.flux(gradient)[0, [0, 1, 0], [0, 1, 1], 0, 0]

    def is_rotation(self, mode: Mode) -> bool:
        """Whether the mode is the rigid rotation."""
        return abs(mode.exponent - 1) < 1e-9 and abs(mode.weights[[0, 1, 3]]).max() < 1e-7 * abs(
            mode.weights[2]
        )

    def _normalised(self, mode: Mode) -> Mode:
        """Williams' A = 1 or −i at a crack; elsewhere the largest traction on x1 is r^(λ−1)."""
        if self.is_crack or self.is_rotation(mode):
            return mode.times(
                1 / mode.weights[_USES[mode.family][0 if mode.family != "mixed" else 2]]
            )
        along_axis, *traction = stress = self.stress_ahead(mode)
        if abs(stress).max() < 1e-9 * abs(mode.exponent):  # no stress on x1 at all
            return mode.times(1 / mode.weights[abs(mode.weights).argmax()])
        largest = traction[int(abs(traction[1]) > 1.001 * abs(traction[0]))]
        return mode.times(1 / (largest if abs(largest) > 1e-9 * abs(along_axis) else along_axis))

    def family(self, family: str, count: int) -> list[Eigenpair]:
        """The first `count` terms of one family or more, the rigid rotation among them."""
        return _family(tuple(self.law.moduli), self.opening, self.edges, family, count)

    def _solve_family(self, family: str, count: int) -> list[Eigenpair]:
        pairs: list[Eigenpair] = []
        for lam, multiplicity in self._exponents(family, count):
            if len(pairs) >= count:
                break
            fields = [self._normalised(mode) for mode in self._modes(family, lam, multiplicity)]
            duals = self._modes(family, -lam, multiplicity)
            inverse = np.linalg.pinv(self.pairing(fields, duals))
            for field, mix in zip(fields, inverse, strict=True):
                dual = Mode(-lam, mix @ np.array([mode.weights for mode in duals]), family)
                if lam.imag:  # u holds Re(c U) = (c U + c̄ Ū)/2, and the dual picks c/2
                    pairs.append(Eigenpair(field, dual.times(2)))
                    pairs.append(Eigenpair(field.times(-1j), dual.times(2j), conjugate=True))
                else:
                    pairs.append(Eigenpair(field, dual))
        return pairs

    def terms(self, count: int) -> list[Eigenpair]:
        each = count // len(self.families) + 3  # the families' exponents interleave
        pairs = [pair for family in self.families for pair in self.family(family, each)]
        pairs = [pair for pair in pairs if not self.is_rotation(pair.field)]
        return sorted(pairs, key=lambda pair: round(pair.exponent.real, 9))[:count]

    def require_simple(self, pairs: Sequence[Eigenpair]) -> None:
        """Refuse terms at an exponent where two roots merge, which brings a logarithm."""
        for pair in pairs:
            size = abs(pair.field.weights).max() * abs(pair.dual.weights).max()
            if not 0 < size * abs(pair.exponent) < 1e5 * self.law.moduli[1]:
                raise ExtractionError(
                    f"At this opening ({np.degrees(self.opening):.6g}°) two exponents meet at "
                    f"{pair.exponent.real:.6g}, so their terms merge into a logarithmic one and "
                    "have no coefficients. Ask for fewer terms, or change the angle slightly."
                )


_MIRRORS = {"sliding": "symmetric", "guided": "antisymmetric"}
_USES = {"symmetric": [0, 1], "antisymmetric": [2, 3], "mixed": [0, 1, 2, 3]}


@lru_cache(256)
def _family(
    moduli: tuple[float, ...], opening: float, edges: tuple[str, str], family: str, count: int
) -> list[Eigenpair]:
    """Kept, since the same wedges come up at each degree and on each mesh."""
    return ElasticWedge(Hooke(2, moduli), opening, edges)._solve_family(family, count)


def _cos_sin(lam: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """cos λθ and sin λθ, by real functions: NumPy's complex ones are ten times slower."""
    cos, sin = np.cos(lam.real * theta), np.sin(lam.real * theta)
    if not np.iscomplexobj(lam):
        return cos, sin
    cosh, sinh = np.cosh(lam.imag * theta), np.sinh(lam.imag * theta)
    return cos * cosh - 1j * (sin * sinh), sin * cosh + 1j * (cos * sinh)


def _waves(lam: np.ndarray, weights: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    """C(a, λ − 1), S(a, λ − 1), C(b, λ + 1) and S(b, λ + 1)."""
    (cos, sin), c, s = _cos_sin(lam, theta), np.cos(theta), np.sin(theta)
    low = cos * c + sin * s, sin * c - cos * s
    high = cos * c - sin * s, sin * c + cos * s
    a, b, a_, b_ = weights
    return (
        a * low[0] + a_ * low[1],
        a * low[1] - a_ * low[0],
        b * high[0] + b_ * high[1],
        b * high[1] - b_ * high[0],
    )


def make_wedge(law: Law, opening: float, edges: tuple[str, str]) -> Wedge:
    """The wedge for a law whose moduli are numbers."""
    if isinstance(law, Hooke):
        return ElasticWedge(law, opening, edges)
    return ScalarWedge(law, opening, edges)
