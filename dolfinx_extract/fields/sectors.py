"""Sectors of any materials round a point, and the exponents λ of their fields r^λ U(θ).

The state w = (u, φ) of `Stroh` is continuous from one sector to the next (Ting, 1997).
"""

from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag

from ..assembly.quadrature import unit_gauss
from .exponents import EDGES, polished
from .stroh import Stroh

BONDED = "bonded", "bonded"  # the edges of sectors that close round the point
_PIECE = 1.6  # the most by which any ln(cos θ + p sin θ) changes along a piece of the arc
_SAMPLES = 400  # in each sector, to lay out the pieces
# Points of a piece: these, and so many for each unit of |λ| times that change. They give a root
# ten digits at the first `_REACH` times the bound, and tell it from an artefact up to the second.
_POINTS, _REACH = (8, 0.5), (1.5, 2)
_SHIFT = -0.3718  # of the eigenvalue problem, which λ = 0 makes singular; any that is no root
_ZERO_ROOT = 1e-4  # λ = 0 is a multiple root, which round-off scatters by far more than ε
_POLISHING = 4  # steps; two give a simple root all its digits
_SAME, _HALVES = 1e-9, 1e-10  # roots this near are one; or are a multiple of ½
_NULL = 1e-6  # a singular value of the conditions that is zero, at a multiple root


def rotation(angle: float, size: int = 2) -> np.ndarray:
    """The axes that are turned about the third by an angle, as rows. A scalar has no axes."""
    frame = np.eye(size)
    if size > 1:
        frame[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return frame


class Sectors:
    """Tensors (sector, component, 2, component, 2) between rising angles from 0.

    A field's weights are (a, a′) for each sector in turn. Its u is Re Σ z^λ W_p (a − ia′), where
    z = x + p y along the sector's own bisector.

    Attributes:
        strohs: Each sector's, along that bisector; but u keeps its axes.
        middles: The angles of the bisectors.
    """

    def __init__(self, tensors: np.ndarray, angles: np.ndarray, edges: tuple[str, str]) -> None:
        self.tensors, self.angles, self.edges = tensors, angles, edges
        self.m, self.middles = tensors.shape[1], (angles[1:] + angles[:-1]) / 2
        self.strohs = [
            Stroh(np.einsum("bj,dl,ijkl->ibkd", rotation(angle), rotation(angle), own))
            for own, angle in zip(tensors, self.middles, strict=True)
        ]
        self.moduli = np.array([np.trace(own.impedance).real / self.m for own in self.strohs])
        self.stretch = max(own.stretch for own in self.strohs)
        self._pieces = [self._laid_out(i) for i in range(len(tensors))]

    def at(self, theta: np.ndarray | float) -> np.ndarray:
        """The sector of each angle; at an interface, the later."""
        return np.asarray(np.searchsorted(self.angles[1:-1], theta, "right"))

    def _laid_out(self, sector: int) -> tuple[np.ndarray, float]:
        """The ends of a sector's pieces, and the change along each."""
        theta = np.linspace(self.angles[sector], self.angles[sector + 1], _SAMPLES)
        steps = abs(np.diff(self.strohs[sector].logarithms(theta - self.middles[sector]), axis=0))
        total = np.r_[0, steps.max(axis=1).cumsum()]
        count = int(total[-1] / _PIECE) + 1
        return np.interp(np.linspace(0, total[-1], count + 1), total, theta), total[-1] / count

    def rules(self, exponent: float, factor: int = 1) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each piece its sector, and Gauss points and weights for fields up to some |λ|."""
        found = []
        for sector, (ends, change) in enumerate(self._pieces):
            t, weights = unit_gauss(factor * int(_POINTS[0] + _POINTS[1] * exponent * change))
            found += [(sector, a + (b - a) * t, (b - a) * weights) for a, b in pairwise(ends)]
        return found

    def _held(self, end: int) -> np.ndarray:
        """The m parts of the state that vanish on the first edge (0), or on the last (−1)."""
        radial, tangential = EDGES[self.edges[end]]
        fixed, frame = (
            np.array([radial, tangential, radial][: self.m]),
            rotation(self.angles[end], self.m),
        )
        return np.hstack([fixed[:, None] * frame, ~fixed[:, None] * frame / self.moduli[end]])

    def _states(self, sector: int, end: int, exponents: np.ndarray) -> np.ndarray:
        """(exponent, state, weight) the states at a sector's first (0) or last (1) angle."""
        own, count = self.strohs[sector], len(self.strohs)
        (logs,) = own.logarithms(self.angles[[sector + end]] - self.middles[sector])
        first, second = (
            np.tensordot(np.exp(np.outer(exponents, f(logs))), f(own.parts), 1)
            for f in (np.asarray, np.conj)
        )
        states = np.zeros((len(exponents), 2 * self.m, count, 2 * self.m), complex)
        states[:, :, sector] = np.concatenate([first + second, 1j * (second - first)], axis=2) / 2
        return states.reshape(*states.shape[:2], -1)

    def conditions(self, exponents: np.ndarray) -> np.ndarray:
        """For each exponent, those of the interfaces and the edges, as a matrix on the weights."""
        count, rows = len(self.strohs), []
        for i in range(0 if self.edges == BONDED else 1, count):
            jump = self._states(i, 0, exponents) - self._states((i - 1) % count, 1, exponents)
            rows.append(jump / np.repeat([1, self.moduli[[i - 1, i]].max()], self.m)[:, None])
        if self.edges != BONDED:
            rows.append(self._held(0) @ self._states(0, 0, exponents))
            rows.append(self._held(-1) @ self._states(count - 1, 1, exponents))
        return np.concatenate(rows, axis=1)

    def _collocated(self, bound: float) -> np.ndarray:
        """Every root that is resolved for a bound on |λ|, with Re λ > 0, to several digits.

        Gauss collocation of dw/dθ = λ N(θ) w is an eigenvalue problem, which shows each root with
        its multiplicity. No search from starting values can promise that.
        """
        rules, size = self.rules(_REACH[0] * bound), 2 * self.m
        units = np.repeat([1, np.exp(np.log(self.moduli).mean())], self.m)
        N = np.concatenate([self.strohs[i].turning(t - self.middles[i]) for i, t, _ in rules])
        N, weights = N * units / units[:, None], np.concatenate([own[2] for own in rules])
        piece = np.concatenate([np.full(len(own[1]), i) for i, own in enumerate(rules)])
        partly = block_diag(*(_integration(len(own[2])) * own[2].sum() for own in rules))
        sums = np.vstack([weights, partly + (piece[:, None] > piece) * weights])
        # The unknowns are w(0), and w at the points. The first equations are those of the edges.
        first, last = np.eye(size), -np.eye(size)
        if self.edges != BONDED:
            first, last = np.zeros((2, size, size))
            first[: self.m], last[self.m :] = self._held(0) * units, self._held(-1) * units
        A = np.eye(size * len(sums))
        A[:, :size] = np.vstack([first + last, *[-np.eye(size)] * len(N)])
        B = np.pad(np.einsum("ij,jab->iajb", sums, N).reshape(len(A), -1), ((0, 0), (size, 0)))
        B[:size] = -last @ B[:size]
        inverses = np.linalg.eigvals(np.linalg.solve(A - _SHIFT * B, B))
        roots = _SHIFT + 1 / inverses[abs(inverses) * (_REACH[1] * bound - _SHIFT) > 1]
        return roots[roots.real > _ZERO_ROOT].astype(complex)

    def exponents(self, bound: float) -> list[tuple[complex, int]]:
        """The distinct ones with 0 < Re λ < bound and Im λ ≥ 0, with their multiplicities."""
        least = np.pi / sum(change * (len(ends) - 1) for ends, change in self._pieces)
        roots = self._collocated(reach := max(bound, least))
        # With anisotropy, a chain of roots may run steeply away from the real axis.
        steepest = min((abs(roots) / roots.real).max(initial=1), 1 + self.stretch)
        if steepest * bound > _REACH[0] * reach:
            roots = self._collocated(steepest * bound / _REACH[0])
        roots = np.array(polished(self.conditions, roots[roots.real < bound], _POLISHING), complex)
        halves = np.round(2 * roots.real) / 2
        roots = np.where(abs(roots - halves) < _HALVES, halves, roots)
        found: dict[complex, int] = {}
        for root in sorted(roots[roots.imag >= 0].tolist(), key=lambda own: own.real):
            same = next((own for own in found if abs(own - root) < _SAME), root)
            found[same] = found.get(same, 0) + 1
        return list(found.items())

    def null_vectors(self, exponent: complex, count: int) -> np.ndarray:
        """The weights of the fields of a root. Where it brings a logarithm, they are fewer."""
        (matrix,) = self.conditions(np.array([exponent]))
        _, values, vectors = np.linalg.svd(matrix if exponent.imag else matrix.real)
        count = max(int((values[-count:] < _NULL * max(values[0], 1)).sum()), 1)
        return vectors[-count:].conj()


def _integration(count: int) -> np.ndarray:
    """The matrix from values at the Gauss points of (0, 1) to the integrals up to those."""
    t = 2 * unit_gauss(count)[0] - 1
    integrals = legendre.legval(t, legendre.legint(np.eye(count), lbnd=-1)).T / 2
    return np.asarray(integrals @ np.linalg.inv(legendre.legvander(t, count - 1)))
