"""The terms of a wedge that is anisotropic, or of several materials, or closed all round."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..errors import ExtractionError
from .laws import Law, is_own_image, turned
from .notch import Notch
from .sector_fields import SectorFields
from .sectors import BONDED, Sectors, rotation
from .wedge import Eigenpair, Mode, Wedge

_ZERO = 1e-7  # of the largest reading of a field: what round-off leaves of one that is zero
_FIRST = 1.001  # equal readings are settled for the first, whatever the round-off
_WIDER = 1.5  # the factor by which a bound on λ grows, until there are enough terms
_SAME = 1e-13  # tensors that differ by less, relatively, are one material
_FAMILIES = 3 * ["symmetric", "antisymmetric", "mixed"]  # by the place of a field's reading


def _pivots(readings: np.ndarray, tier: int) -> list[int]:
    """As many readings (reading, field) as there are fields, that tell them apart.

    They are the largest of the first `tier` readings that has any.
    """
    left, chosen, floor = readings.copy(), list[int](), _ZERO * abs(readings).max()
    for _ in range(readings.shape[1]):
        sizes = np.linalg.norm(left, axis=1) / _FIRST ** np.arange(len(left))
        first = int((sizes > floor).argmax()) // tier * tier
        chosen.append(best := first + int(sizes[first : first + tier].argmax()))
        left -= np.outer(left @ left[best].conj(), left[best]) / np.vdot(left[best], left[best])
    return sorted(chosen)


class SectorWedge(Notch):
    """A wedge of `Sectors`. If it is closed, x1 is the bisector of the first.

    Its terms are scaled as those of an isotropic wedge are. `law` serves only for its kind.
    """

    round_off = 1e-12

    def __init__(self, law: Law, sectors: Sectors) -> None:
        super().__init__(law, float(sectors.angles[-1]), sectors.edges)
        self.sectors, self.stretch, self.m = sectors, sectors.stretch, sectors.m
        if self.edges == BONDED:
            self.axis = sectors.middles[0]
        self._bound, self._pairs = 0.0, list[Eigenpair]()

    @property
    def is_one_material(self) -> bool:
        """Whether it is, and for a half model, whether its image is the same."""
        tensor, *others = self.sectors.tensors
        whole = self.full_opening == self.opening
        return not others and (whole or self.m != 2 or is_own_image(tensor, self.frame[1]))

    @property
    def is_crack(self) -> bool:
        return self.m > 1 and super().is_crack and self.is_one_material

    @property
    def is_interface_crack(self) -> bool:
        """Whether it is a crack with free faces along the interface of two materials."""
        angles = self.sectors.angles.tolist()
        return self.edges == ("free", "free") and angles == [0, np.pi, 2 * np.pi]

    def fields(self, modes: Sequence[Mode], start: float = 0.0) -> SectorFields:
        return SectorFields(self.sectors, modes, start)

    def flux(self, gradient: np.ndarray, theta: np.ndarray) -> np.ndarray:
        tensors = self.sectors.tensors[self.sectors.at(theta)]
        return np.einsum("cqijkl,...klcq->...ijcq", tensors, gradient)

    def arc(self, exponent: float) -> tuple[np.ndarray, np.ndarray]:
        _, theta, weights = zip(*self.sectors.rules(exponent, 2), strict=True)
        return np.concatenate(theta)[None], np.concatenate(weights)

    def _readings(self, modes: Sequence[Mode]) -> np.ndarray:
        """(reading, mode) on x1 at r = 1: σ22, σ12, σ32; σ11, u2, σ31; and u1, 0, u3.

        For a scalar they are u, and the flux over λ, on the first edge. All are in the units of u.
        """
        angle = self.axis * (self.m > 1)
        theta, frame = np.array([[angle]]), rotation(angle, self.m)
        value, gradient = self.evaluate(modes, theta)
        stress = self.flux(gradient, theta)[..., 0, 0] / self.sectors.moduli[self.sectors.at(angle)]
        u, (along, across) = frame @ value[..., 0, 0].T, (frame @ stress @ rotation(angle).T).T
        if self.m == 1:
            return np.array([u[0], across[0] / modes[0].exponent])
        u, along, across = (np.pad(own, ((0, 3 - self.m), (0, 0))) for own in (u, along, across))
        return np.array([*across[[1, 0, 2]], along[0], u[1], along[2], u[0], 0 * u[0], u[2]])

    def _normalised(self, exponent: complex, weights: np.ndarray) -> list[Mode]:
        """The fields of one exponent, each with one reading of its own."""
        readings = self._readings([Mode(exponent, own) for own in weights])
        chosen = _pivots(readings, 3)
        if self.m == 1 and len(chosen) == 1 and not exponent.imag:  # cos(λθ − phase)
            first = readings[int(abs(readings[0, 0]) < _ZERO * abs(readings[1, 0])), 0]
            return [Mode(exponent, weights[0] / np.copysign(np.linalg.norm(readings), first.real))]
        sizes = np.ones(9)
        if self.m > 1:
            sizes[:6] /= self.sectors.moduli[self.sectors.at(self.axis)]
        if self.is_crack:  # those of Williams' fields, with A = 1 or −i
            sizes[:4] *= np.array([2, 2, 2, 4]) * exponent.real
            sizes[4] = -4 * self._compliance()
        weights = sizes[chosen, None] * np.linalg.solve(readings[chosen].T, weights)
        return [Mode(exponent, own, _FAMILIES[i]) for own, i in zip(weights, chosen, strict=True)]

    def _compliance(self) -> float:
        """ε11 under a unit σ11, which is 1/E′."""
        matrix = self.sectors.tensors[0].reshape(2 * self.m, -1)
        return float(np.linalg.pinv(matrix, hermitian=True)[0, 0])

    def _below(self, bound: float) -> list[Eigenpair]:
        """The terms up to some Re λ, with the rigid rotation."""
        if bound > self._bound:
            if self.is_crack:
                each = self.m if self.opening == self.full_opening else self._of_half()
                roots = [(complex(n / 2), each) for n in range(1, int(2 * bound) + 1)]
            else:
                roots = self.sectors.exponents(bound)
            self._bound, self._pairs = bound, []
            for root, count in roots:
                fields = self._normalised(root, self.sectors.null_vectors(root, count))
                duals = [Mode(-root, own) for own in self.sectors.null_vectors(-root, len(fields))]
                self._pairs += (self.paired(fields, duals) * count)[: count * (1 + bool(root.imag))]
        return [pair for pair in self._pairs if pair.exponent.real < bound]

    def _of_half(self) -> int:
        """The fields of each exponent of a half model's crack."""
        return 1 if "symmetric" in self.families else self.m - 1

    def _first(self, count: int, family: str | None) -> list[Eigenpair]:
        bound = max(self._bound, (count / self.m + 0.6) * np.pi / self.opening)
        while True:
            pairs = self._below(bound)
            own = (
                [p for p in pairs if p.field.family == family] if family else self._stressed(pairs)
            )
            if len(own) >= count:
                return own[:count]
            bound *= _WIDER

    def _stressed(self, pairs: list[Eigenpair]) -> list[Eigenpair]:
        turn = next((pair for pair in pairs if self.is_rotation(pair.field)), None)
        return [pair for pair in pairs if pair is not turn]

    def is_rotation(self, mode: Mode) -> bool:
        if self.m == 1 or abs(mode.exponent - 1) > _ZERO:
            return False
        gradient = self.evaluate([mode], self.sectors.middles[None])[1][0]
        strain = np.vstack([gradient[:2] + gradient[:2].swapaxes(0, 1), gradient[2:]])
        return bool(abs(strain).max() < _ZERO**0.5 * abs(gradient).max())

    def terms(self, count: int) -> list[Eigenpair]:
        return self._first(count, None)

    def modes_below(self, exponent: float) -> list[Mode]:
        return [pair.field for pair in self._stressed(self._below(exponent))]

    def family(self, family: str, count: int) -> list[Eigenpair]:
        return self._first(count, family)

    def whole(self) -> "SectorWedge":
        tensor, kind = self.sectors.tensors[0], min(self.faces)
        angle = self.axis - self.full_opening / 2
        own, frame = rotation(angle, self.m), rotation(angle)
        tensor = np.einsum("ai,bj,ck,dl,ijkl->abcd", own, frame, own, frame, tensor)
        return sector_wedge(self.law, tensor[None], [0, self.full_opening], (kind, kind))

    def coefficient_scale(self, dual: Mode) -> float:
        sizes = abs(dual.weights).reshape(len(self.sectors.moduli), -1).max(axis=1)
        return float(abs(dual.exponent) * (sizes * self.sectors.moduli).max())

    def condition(self, pair: Eigenpair) -> float:
        """The `pairing` without its signs."""
        (u, s), (of_u, of_s), _, weights = self.on_arc([pair.field, pair.dual])
        return float((abs(of_u * s) + abs(of_s * u)).sum(axis=0) @ weights)

    def _compliances(self) -> np.ndarray:
        """H = M₁⁻¹ + M̄₂⁻¹ of the two sides of a crack (Suo, 1990), in the order of K."""
        upper, lower = (np.linalg.inv(self.sectors.strohs[i].impedance) for i in (-1, 0))
        frame = rotation(self.axis, self.m)[[1, 0, 2][: self.m]]
        return np.asarray(frame @ (upper + lower.conj()) @ frame.T)

    def release_matrix(self) -> np.ndarray:
        """(Re H⁻¹)⁻¹/4 (Wu, 1990)."""
        return np.linalg.inv(np.linalg.inv(self._compliances()).real) / 4

    @property
    def epsilon(self) -> float:
        """ε of an interface crack, whose σ22 + iσ12 turns as r^iε."""
        field = max(self.terms(self.m), key=lambda own: own.exponent.imag).field
        opening, sliding = self._readings([field])[:2, 0]
        return float(field.exponent.imag * -np.sign((sliding * opening.conj()).imag)) + 0.0

    def intensities(self, length: float) -> list[Eigenpair]:
        """At an interface, K is √(2πr) (σ22, σ12) of the two first terms at r = `length`."""
        if not self.is_interface_crack:
            self._require_two_modes()
            return super().intensities(length)
        pairs = self.terms(2)
        stresses = np.array([self.stress_ahead(pair.field)[1:] for pair in pairs]).T
        lam = pairs[0].field.exponent
        mix = np.sqrt(2 * np.pi) * (stresses * length ** (1j * lam.imag)).real
        fields = np.linalg.inv(mix).T @ [pair.field.weights for pair in pairs]
        duals = mix @ [pair.dual.weights for pair in pairs]
        return [Eigenpair(Mode(lam, u), Mode(-lam, s)) for u, s in zip(fields, duals, strict=True)]

    def _require_two_modes(self) -> None:
        pairs = (self if self.opening == self.full_opening else self.whole()).terms(2)
        if len({pair.field.family for pair in pairs}) < 2 or any(p.exponent.imag for p in pairs):
            raise ExtractionError(
                "In this anisotropic notch the two first terms are not one that opens and one that "
                "slides, so there is no KI and KII. Use CornerCoefficients."
            )


@lru_cache(64)
def _kept(
    kind: type[Law], tensors: bytes, m: int, angles: tuple[float, ...], edges: tuple[str, str]
) -> SectorWedge:
    """Kept, since the same wedges come up at each degree and on each mesh."""
    sectors = Sectors(np.frombuffer(tensors).reshape(-1, m, 2, m, 2), np.array(angles), edges)
    return SectorWedge(kind(2), sectors)


def sector_wedge(
    law: Law, tensors: np.ndarray, angles: Sequence[float], edges: tuple[str, str]
) -> SectorWedge:
    """The wedge of some tensors along its first edge, between rising angles from 0."""
    return _kept(type(law), tensors.tobytes(), tensors.shape[1], tuple(angles), edges)


def wedge_of(
    laws: Sequence[Law], angles: np.ndarray, edges: tuple[str, str], frame: np.ndarray
) -> Wedge:
    """The wedge of some laws between angles.

    The rows of `frame` are along its first edge, across that, and in a solid along its axis.
    """
    tensors = np.array(
        [law.tensor() if law.isotropic else turned(law.tensor(), frame) for law in laws]
    )
    tensors = tensors[:, :, :2, :, :2]
    new = abs(np.diff(tensors, axis=0)).max(axis=(1, 2, 3, 4)) > _SAME * tensors.max()
    if laws[0].isotropic and laws[0].dim == 2 and not new.any() and edges != BONDED:
        return laws[0].wedge(float(angles[-1]), edges)
    kept = angles[np.r_[True, new, True]].tolist()
    return sector_wedge(laws[0], tensors[np.r_[True, new]], kept, edges)
