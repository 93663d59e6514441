"""Laws that are not linear: a stored energy W(H) of H = ∇u, and its derivatives, on arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..assembly.algebra import Input, Polynomial
from ..assembly.kernels import Kernel, stacked
from ..assembly.symbols import Symbols
from ..errors import ExtractionError

_EYE = np.eye(3)[..., None]
_SMALL = 1e-3  # below this strain W(F) has lost more digits than the rule for ∫ P dH leaves
_STEPS, _SETTLED = 60, 1e-14  # of Newton's method for a number: the most, and its last relative one
_ZERO = 1e-9  # of the stiffness: what round-off leaves of a stress or an energy
_SIZES, _ASKEW = np.geomspace(0.01, 0.5, 40), 1e-5  # of trial strains; and a normal's noise in W
_TRIAL = np.array([[3, 1, 0], [-2, -1, 0], [0, 0, 2]]) / 100  # a plane H with no symmetry


class Answer(NamedTuple):
    """W, the stress P = ∂W/∂H and, if asked for, the tangent ∂P/∂H; with a last axis of points."""

    energy: np.ndarray
    stress: np.ndarray
    tangent: np.ndarray | None


class Response(ABC):
    """A law in space.

    Attributes:
        finite: Whether it is for large rotations: they leave its energy as it is.
    """

    finite = False

    @abstractmethod
    def __call__(self, H: np.ndarray, tangent: bool) -> Answer:
        """For H (3, 3, point). Where H is outside the law's range, the values are not finite."""

    @abstractmethod
    def checksum(self) -> Hashable:
        """Changes when its Constants do. Values that it can't have are refused."""

    def at_rest(self) -> np.ndarray:
        """The tangent (3, 3, 3, 3) with no strain."""
        return np.asarray(self(0 * _EYE, True).tangent)[..., 0]

    def has_mirror(self, normal: np.ndarray) -> bool:
        """Whether it is its own image in a plane: at small and large strains, in each direction."""
        mirror = np.eye(3) - 2 * np.outer(normal, normal)
        H = np.random.default_rng(0).normal(size=(3, 3, len(_SIZES))) * _SIZES
        H[2, :2] = H[:2, 2] = 0 if normal[2] == 0 else H[:2, 2]
        with np.errstate(all="ignore"):
            W, image = (
                self(own, False).energy
                for own in (H, np.einsum("ij,jkn,kl->iln", mirror, H, mirror))
            )
            return not (abs(W - image) > _ASKEW * abs(W)).any()

    def thinned(self, H: np.ndarray) -> tuple[Answer, np.ndarray]:
        """In plane stress: its answer for the H33 that makes P33 vanish, and that H33."""
        H, low = H.copy(), np.full(H.shape[2], -1.0 if self.finite else -np.inf)
        rest, high = self.at_rest(), np.full(len(low), np.inf)
        H[2, 2] = -np.tensordot(rest[2, 2, :2, :2], H[:2, :2]) / rest[2, 2, 2, 2]
        H[2, 2] = np.expm1(H[2, 2].clip(-1, 1)) if self.finite else H[2, 2]
        size, todo = abs(H).max(axis=(0, 1)) + self.finite, np.arange(len(low))
        for _ in range(_STEPS):
            _, P, A = self(H[..., todo], True)
            assert A is not None
            now, stress, step = H[2, 2, todo], P[2, 2], P[2, 2] / abs(A[2, 2, 2, 2])
            low[todo], high[todo] = np.where(stress > 0, [low[todo], now], [now, high[todo]])
            # A step that comes near an earlier trial may cycle, so the bracket is halved instead.
            halved = abs(step) > (high - low)[todo] / 2
            H[2, 2, todo] = np.where(halved, (low + high)[todo] / 2, now - step)
            if not len(todo := todo[abs(step) > _SETTLED * size[todo]]):
                break
        H[2, 2, todo] = np.nan
        W, P, A = self(H, True)
        assert A is not None
        A = A - A[:, :, 2, 2, None, None] * A[2, 2] / A[2, 2, 2, 2]
        return Answer(W, P, A), H[2, 2]


class PowerLaw(Response):
    """E ε = (1 + ν) s + (1 − 2ν) σm I + 3/2 α (q/σ0)^(n − 1) s (Ramberg and Osgood, 1943).

    s is the deviator of the stress, σm its mean, and q von Mises' stress.
    """

    def __init__(self, constants: Sequence[float | fem.Constant]) -> None:
        self._constants = constants

    def checksum(self) -> tuple[float, ...]:
        E, nu, sigma0, alpha, n = values = tuple(map(float, self._constants))
        if not (
            np.isfinite(values).all() and min(E, sigma0, nu + 1, 0.5 - nu) > 0 <= min(alpha, n - 1)
        ):
            raise ExtractionError(
                "RambergOsgood needs E > 0, −1 < nu < 0.5, sigma0 > 0, alpha ≥ 0 and n ≥ 1, not "
                f"{E=:g}, {nu=:g}, {sigma0=:g}, {alpha=:g} and {n=:g}."
            )
        return values

    def __call__(self, H: np.ndarray, tangent: bool) -> Answer:
        E, nu, sigma0, alpha, n = self.checksum()
        bulk, elastic, volume = E / (3 - 6 * nu), (2 + 2 * nu) / 3, np.trace(H)
        deviator = (H + H.swapaxes(0, 1)) / 2 - volume * _EYE / 3
        size = np.sqrt((deviator**2).sum(axis=(0, 1)))
        # t = q/σ0 solves elastic t + α tⁿ = strain. That is convex, so Newton's method from above.
        strain = np.sqrt(2 / 3) * size * E / sigma0
        t = np.minimum(strain / elastic, (strain / alpha) ** (1 / n) if alpha else np.inf)
        for _ in range(_STEPS):
            plastic = alpha * t ** (n - 1)
            step = ((elastic + plastic) * t - strain) / (elastic + n * plastic)
            if not (abs(step) > _SETTLED * t).any():
                break
            t = t - step
        W = bulk * volume**2 / 2 + (sigma0 * t) ** 2 / E * (elastic / 2 + plastic * n / (n + 1))
        secant, slope = (2 * E / (3 * (elastic + own * plastic)) for own in (1, n))
        P = bulk * volume * _EYE + secant * deviator
        if not tangent:
            return Answer(W, P, None)
        along, both = deviator / np.where(size > 0, size, 1), _EYE[:, :, None, None] * _EYE
        identity = (both.swapaxes(1, 2) + both.transpose(0, 2, 3, 1, 4)) / 2
        A = (bulk - secant / 3) * both + secant * identity
        return Answer(W, P, A + (slope - secant) * along[:, :, None, None] * along)


class StoredEnergy(Response):
    """A user's W(F), in UFL, for F = I + H."""

    def __init__(self, energy: Callable[[Expr], Expr], plane: bool) -> None:
        """In a `plane` model, H has no entries 13, 23, 31 and 32."""
        self._energy, self._plane, self._kernel = energy, plane, cache(self._differentiated)
        self._constants: list[fem.Constant] = []
        self._seen: Hashable = None
        self._kernel(False, False)
        self.checksum()

    def _differentiated(self, plane: bool, tangent: bool) -> Kernel[tuple[int, ...]]:
        symbols = Symbols(3)
        F = symbols.constant("F", (3, 3))
        if plane:
            F = ufl.as_matrix(
                [[F[i, j] * int((i < 2) == (j < 2)) for j in range(3)] for i in range(3)]
            )
        try:
            W = ufl.as_ufl(self._energy(F))
            for own in traverse_unique_terminals(W):
                if isinstance(own, fem.Constant):
                    self._constants += [own] * (not any(own is c for c in self._constants))
                    symbols.names[own] = f"constant {own.count()}"
                elif ufl.domain.extract_domains(own) and symbols.names.get(own) != "F":
                    raise ValueError("it varies in space; give a dict of materials by region")
            (p,) = symbols.polynomials(W)
        except Exception as error:
            raise ExtractionError(
                "`energy` must give a scalar UFL expression of the 3 × 3 F, numbers and Constants, "
                f"but fails: {error!r}."
            ) from error
        outputs: dict[tuple[int, ...], Polynomial] = {(): p}
        algebra = symbols.algebra
        for first, slope in algebra.partials(p, "F").items():
            outputs[(first.component,)] = slope
            for second in range(first.component, 9 * tangent):
                outputs[first.component, second] = algebra.partial(slope, Input("F", second))
        return Kernel(symbols, outputs)

    def _evaluated(self, H: np.ndarray, plane: bool, tangent: bool) -> Answer:
        inputs = {f"constant {own.count()}": np.ravel(own.value) for own in self._constants}
        found = self._kernel(plane, tangent)(inputs | {"F": (H + _EYE).reshape(9, 1, -1)})
        found |= {key[::-1]: own for key, own in found.items()}
        W, P, *A = (
            stacked(found, rank * (9,), (1, H.shape[2])).reshape(*rank * (3, 3), H.shape[2])
            for rank in range(2 + tangent)
        )
        return Answer(W, P, A[0] if A else None)

    def __call__(self, H: np.ndarray, tangent: bool) -> Answer:
        W, P, A = self._evaluated(H, self._plane, tangent)
        if A is not None and (small := abs(H).max(axis=(0, 1)) < _SMALL).any():
            # The trapezoidal rule from H = 0, with its correction at the ends.
            change = np.einsum("ijn,ijkln,kln->n", H, A - self._rest.tangent, H)
            W = np.where(small, self._rest.energy + (P * H).sum(axis=(0, 1)) / 2 - change / 12, W)
        return Answer(W - self._rest.energy, P + 0 * W, A)  # past a locking strain only W is NaN

    def checksum(self) -> Hashable:
        if (values := tuple(own.value.tobytes() for own in self._constants)) != self._seen:
            with np.errstate(all="ignore"):
                self._inspect()
            self._seen = values
        return values

    def _inspect(self) -> None:
        """Refuse an energy that no solid at rest has, and see if it is `finite`."""
        self._rest = _, P, A = self._evaluated(0 * _EYE, self._plane, True)
        assert A is not None
        if not np.isfinite(A).all():
            raise ExtractionError(
                "`energy` has no finite second derivative at F = I, as with the square roots in "
                "principal stretches. Write it with invariants."
            )
        noise, pairs = _ZERO * abs(A).max(), [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
        if abs(P).max() > noise:
            raise ExtractionError(
                "`energy` has a stress at F = I. An incompressible law has that without its "
                "pressure: write it for a compressible solid, as in μ (I1 − 3)/2 − μ ln J + "
                "λ ln²J/2."
            )
        i, j = np.transpose(pairs[: 4 if self._plane else 6])
        if np.linalg.eigvalsh(A[i, j][:, i, j, 0])[0] <= noise:
            raise ExtractionError(
                "`energy` doesn't resist every small strain, so the solid would be unstable. See "
                "that it has a term in the change of volume, and positive moduli."
            )
        turned = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]) @ (_TRIAL + np.eye(3)) - np.eye(3)
        W, P, _ = self._evaluated(np.stack([_TRIAL, turned], axis=2), False, False)
        self.finite = bool(abs(W[1] - W[0]) <= noise)
        if not self.finite and abs(A - A.swapaxes(0, 1)).max() > noise:
            raise ExtractionError(
                "`energy` changes when the body is turned. Write it with F.T * F and det(F)."
            )
        if self._plane and max(abs(P[2, :2, 0]).max(), abs(P[:2, 2, 0]).max()) > noise:
            raise ExtractionError(
                "`energy` couples the plane's strains to the shears 13 and 23, so a plane model "
                "doesn't hold. Model the solid."
            )
