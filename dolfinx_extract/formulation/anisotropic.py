"""Anisotropic materials as users give them, and their moduli."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..errors import ExtractionError
from ..fields.anisotropy import UPPER, VOIGT
from ..fields.hooke import Hooke
from .coefficients import Coefficient, Data, Formula, Numbers, highest_degree
from .materials import Isotropic

type Matrix = list[list[Data]]
type Wrap = Callable[[Data, str], Coefficient]  # makes one scalar of data, which has this name

_IN_PLANE, _ACROSS = (0, 1, 2, 5), (3, 4)  # in Voigt's order
_ROUND_OFF = 1e-12  # of the largest eigenvalue of C
_TYPED = 1e-6  # a lack of symmetry, or a coupling, that is only from the digits given


@dataclass(frozen=True)
class Orthotropic:
    """A linear solid with three planes of symmetry. Each number may be any scalar data.

    Args:
        E: (E1, E2, E3). In plane stress (E1, E2) is enough.
        G: (G12, G13, G23). In the plane G12 is enough.
        nu: (ν12, ν13, ν23), with ν12 = −ε2/ε1 under σ1. In plane stress ν12 is enough.
        alpha: The coefficient of thermal expansion, or one for each axis.
        angle: That of axis 1, in degrees counter-clockwise from x about z; or a rotation matrix,
            whose columns are the axes.
    """

    E: Sequence[Data]
    G: Data
    nu: Data
    alpha: Data = 0
    angle: Data = 0

    def __post_init__(self) -> None:
        _require_if_numbers(self)

    def _entries(self) -> dict[str, list[Data]]:
        counts = {"E": (2, 3), "G": (1, 3), "nu": (1, 3), "alpha": (1, 2, 3), "angle": (1, 4, 9)}
        found = {name: _listed(getattr(self, name), name, own) for name, own in counts.items()}
        if len(turn := found["angle"]) == 4:
            found["angle"] = [*turn[:2], 0, *turn[2:], 0, 0, 0, 1]
        if len(found["angle"]) > 1 and all(isinstance(own, Real) for own in found["angle"]):
            matrix = np.reshape(found["angle"], (3, 3))
            if abs(matrix @ matrix.T - np.eye(3)).max() > _TYPED:
                raise ExtractionError(
                    "`angle` is a matrix, but no rotation: its columns must be unit vectors at "
                    "right angles, to six digits."
                )
        return found

    @staticmethod
    def _solid(
        E: list[Data], G: list[Data], nu: list[Data], alpha: list[Data], angle: list[Data]
    ) -> tuple[Matrix, list[Data]]:
        """C and α. What plane stress leaves out is filled in with what does no harm."""
        E, G, nu, alpha = [*E, E[1]][:3], (G * 3)[:3], [*nu, 0, 0][:3], (alpha * 3)[:3]
        S = [
            [1 / E[i] if i == j else -nu[i + j - 1] / E[min(i, j)] for j in range(3)]
            for i in range(3)
        ]
        minors = [
            [
                S[i - 2][j - 2] * S[i - 1][j - 1] - S[i - 2][j - 1] * S[i - 1][j - 2]
                for j in range(3)
            ]
            for i in range(3)
        ]
        C: Matrix = [[0] * 6 for _ in range(6)]
        for i in range(3):
            C[i][:3] = [own / _dot(S[0], minors[0]) for own in minors[i]]
            C[5 - i][5 - i] = G[i]
        if len(angle) == 1:
            functions = ufl if isinstance(angle[0], Expr) else np
            c, s = (f(angle[0] * (np.pi / 180)) for f in (functions.cos, functions.sin))
            angle = [c, -s, 0, s, c, 0, 0, 0, 1]
        R = [angle[:3], angle[3:6], angle[6:]]
        # Bond's (1943) matrix turns a stress.
        bond = [
            [R[i][k] * R[j][m] + (R[i][m] * R[j][k] if k != m else 0) for k, m in VOIGT]
            for i, j in VOIGT
        ]
        half = [[_dot(row, column) for column in C] for row in bond]
        strain = [_dot(row, alpha) * (1 + (i > 2)) for i, row in enumerate(bond)]
        return [[_dot(a, b) for b in bond] for a in half], strain


@dataclass(frozen=True)
class Anisotropic:
    """Any linear solid. Each number may be any scalar data.

    Args:
        C: The 6 × 6 stiffness, in the order 11, 22, 33, 23, 13, 12, with engineering shear strains.
        alpha: The coefficient of thermal expansion; or one for each axis; or the six thermal
            strains in that order, or their 3 × 3 tensor.
    """

    C: Data
    alpha: Data = 0

    def __post_init__(self) -> None:
        _require_if_numbers(self)

    def _entries(self) -> dict[str, list[Data]]:
        return {
            "C": _listed(self.C, "C", (36,)),
            "alpha": _listed(self.alpha, "alpha", (1, 3, 6, 9)),
        }

    @staticmethod
    def _solid(C: list[Data], alpha: list[Data]) -> tuple[Matrix, list[Data]]:
        if len(alpha) == 9:
            alpha = [alpha[3 * i + j] + (alpha[3 * j + i] if i != j else 0) for i, j in VOIGT]
        strain = alpha if len(alpha) == 6 else [*(alpha * 3)[:3], 0, 0, 0]
        return [C[6 * i : 6 * i + 6] for i in range(6)], strain


type Solid = Isotropic | Orthotropic | Anisotropic
SOLIDS = Isotropic, Orthotropic, Anisotropic


def _isotropic(E: list[Data], nu: list[Data], alpha: list[Data]) -> tuple[Matrix, list[Data]]:
    lam, mu = Hooke.lame(E[0], nu[0], plane_stress=False)
    C = [
        [lam * int(max(i, j) < 3) + mu * int(i == j) * (1 + (i < 3)) for j in range(6)]
        for i in range(6)
    ]
    return C, [*alpha * 3, 0, 0, 0]


def _dot(a: Sequence[Data], b: Sequence[Data]) -> Data:
    return sum(x * y for x, y in zip(a, b, strict=False))


def _flat(given: Data) -> list[Data]:
    if isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim):
        return [entry for part in given for entry in _flat(part)]
    if isinstance(given, Expr | fem.Constant) and given.ufl_shape:
        return [given[index] for index in np.ndindex(given.ufl_shape)]
    return [given]


def _listed(given: Data, name: str, counts: tuple[int, ...]) -> list[Data]:
    if len(entries := _flat(given)) not in counts:
        raise ExtractionError(
            f"`{name}` has {len(entries)} value(s), but needs {' or '.join(map(str, counts))}."
        )
    return entries


def _faults(C: Matrix, strain: list[Data]) -> list[np.ndarray]:
    """Relative to its size: the least eigenvalue, the lack of symmetry, and the coupling to z."""
    alpha = abs(np.array(np.broadcast_arrays(*strain), float))
    sheared = alpha[_ACROSS,].max(axis=0) / np.maximum(alpha.max(axis=0), np.finfo(float).tiny)
    entries = np.broadcast_arrays(*(own for row in C for own in row))
    matrix = np.nan_to_num(np.stack(entries, axis=-1), posinf=0, neginf=0).reshape(
        *entries[0].shape, 6, 6
    )
    matrix = matrix / np.maximum(abs(matrix).max((-2, -1), keepdims=True), np.finfo(float).tiny)
    return [
        np.linalg.eigvalsh(matrix)[..., 0],
        abs(matrix - np.swapaxes(matrix, -1, -2)).max(axis=(-2, -1)),
        np.maximum(abs(matrix[..., _IN_PLANE, :][..., _ACROSS]).max(axis=(-2, -1)), sheared),
    ]


def require_stable(lowest: np.ndarray, highest: np.ndarray, plane: bool = False) -> None:
    """Refuse a range of `_faults` that no solid has; or, if `plane`, no plane model."""
    if highest[1] > _TYPED:
        raise ExtractionError("The stiffness C must be a symmetric matrix.")
    if not lowest[0] > _ROUND_OFF:
        raise ExtractionError(
            "The stiffness is not positive definite, so the material would be unstable. See that "
            "every modulus is positive, and that ν12 is −ε2/ε1 under σ1: it must be below √(E1/E2)."
        )
    if plane and highest[2] > _TYPED:
        raise ExtractionError(
            "The material couples the plane's strains or the temperature to the shears 13 and 23, "
            "so a plane model doesn't hold. The plane must be one of its symmetry; or model the "
            "solid."
        )


def _require_if_numbers(material: Orthotropic | Anisotropic) -> None:
    entries = material._entries()
    if all(isinstance(own, Real) for each in entries.values() for own in each):
        with np.errstate(all="ignore"):
            numbers = [list(map(np.float64, each)) for each in entries.values()]
            faults = np.array(_faults(*material._solid(*numbers)))
        require_stable(faults, faults)


def _require_complete(entries: Mapping[str, list[Data]], model: str | None) -> None:
    needed = {"plane_stress": [], None: ["E", "G", "nu"]}.get(model, ["E", "nu"])
    upright = entries["angle"][8:] or [1]
    if tilted := not (isinstance(upright[0], Real) and abs(float(upright[0])) > 1 - _TYPED):
        needed = ["E", "G", "nu"]
    short = [name for name in needed if len(entries[name]) < 3]
    if short := short + ["alpha"] * (len(entries["alpha"]) == 2 and bool(needed)):
        body = "plane strain" if model == "plane_strain" else "a solid"
        body = "a material whose axis 3 may be turned off z" if tilted else body
        raise ExtractionError(
            f"In {body} the third direction counts, so "
            f"Orthotropic needs three values of `{'` and `'.join(short)}`."
        )


def _formula(
    function: Callable[..., list[Data]], size: int, parts: list[Coefficient]
) -> Coefficient:
    """A `Formula` whose results all have its arguments' shape; or its numbers, if those are."""
    if all(isinstance(own, Numbers) and not own.live for own in parts):
        return Numbers(function(*(own.values()[0] for own in parts if isinstance(own, Numbers))))
    return Formula(lambda *rows: [own + 0 * rows[0] for own in function(*rows)], size, *parts)


def coefficients(material: Solid, wrap: Wrap, model: str | None) -> list[Coefficient]:
    """The moduli of `AnisotropicHooke`; the thermal stress of a unit rise; and the `_faults`."""
    solid: Callable[..., tuple[Matrix, list[Data]]]
    if isinstance(material, Isotropic):
        solid, entries = _isotropic, {name: [own] for name, own in vars(material).items()}
    else:
        solid, entries = material._solid, material._entries()
    if isinstance(material, Orthotropic):
        _require_complete(entries, model)
    wrapped = {name: [wrap(own, name) for own in each] for name, each in entries.items()}
    parts = [own for each in wrapped.values() for own in each]

    def found(
        pick: Callable[[Matrix, list[Data]], list[Data]], thin: bool, *rows: Data
    ) -> list[Data]:
        given = iter(rows)
        C, strain = solid(*([next(given) for _ in each] for each in entries.values()))
        if thin:  # σ33 = 0
            C = [[own - row[2] * C[2][j] / C[2][2] for j, own in enumerate(row)] for row in C]
        return pick(C, strain)

    thin = model == "plane_stress"
    moduli = partial(found, lambda C, _: [C[i][j] for i, j in UPPER], thin)
    thermal = partial(found, lambda C, strain: [_dot(row, strain) for row in C], thin)
    faults = partial(found, _faults, False)
    expands = not all(own.zero for own in wrapped["alpha"])
    return [
        _formula(moduli, len(UPPER), parts),
        _formula(thermal, len(VOIGT), parts) if expands else Numbers(np.zeros(len(VOIGT))),
        _formula(faults, 3, parts),
    ]


def conduction(k: Coefficient, c: Coefficient, dim: int) -> tuple[Coefficient, Coefficient]:
    """The moduli of `AnisotropicConduction`; and k's least eigenvalue, c, and k's skewness."""

    def moduli(*rows: Data) -> list[Data]:
        return [*(rows[dim * i + j] if j < dim else 0 * rows[0] for i, j in VOIGT), rows[-1]]

    def limits(*rows: np.ndarray) -> list[np.ndarray]:
        matrix = np.stack(rows[:-1], axis=-1).reshape(*rows[0].shape, dim, dim)
        values = np.linalg.eigvalsh(np.nan_to_num(matrix))
        skew = abs(matrix - np.swapaxes(matrix, -1, -2)).max(axis=(-2, -1))
        return [values[..., 0], rows[-1], 1.0 * (skew > _TYPED * abs(values[..., -1]))]

    found = Formula(moduli, len(VOIGT) + 1, k, c)
    found.degree = highest_degree([k, c])
    return found, Formula(limits, 3, k, c)
