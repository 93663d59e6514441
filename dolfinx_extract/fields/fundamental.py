"""The derivatives of a law's fundamental solution, and their images in plane walls."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..assembly.kernels import Evaluator, Jet
from ..assembly.symbols import Symbols
from .laws import Law


def derivative_labels(law: Law, order: int) -> list[tuple[int, ...]]:
    """(component, direction, …) of each derivative of `order`, in the order of a flat array."""
    return list(product(range(law.components), *[range(law.dim)] * order))


def multipoles(law: Law, order: int, x: Expr, length: Expr | float = 1.0) -> list[Expr]:
    """The fields s for which ∫ (L s) · u is each derivative of u at x = 0.

    They are the derivatives of the fundamental solution with respect to the place of its source
    (Miller, eq. 2.1.14).
    """
    field = law.fundamental(x, length)
    for _ in range(order):
        field = -ufl.grad(field)
    if law.shape:
        return [field[:, *label] for label in derivative_labels(law, order)]
    return [field[label[1:]] if order else field for label in derivative_labels(law, order)]


@cache
def _evaluator(kind: type[Law], dim: int, order: int, gradient: bool) -> Evaluator:
    symbols = Symbols(dim)
    fields = multipoles(kind.symbolic(dim, symbols), order, symbols.x, symbols.constant("length"))
    return Evaluator(symbols, ufl.as_tensor(fields), gradient)


@dataclass
class Source:
    """Multipoles at a place.

    Attributes:
        place: (point, dim) the place, measured from each of several points.
        strengths: (field, multipole) what each field is made of.
    """

    place: np.ndarray
    strengths: np.ndarray

    def image(self, rank: int, normal: np.ndarray, depth: np.ndarray, sign: float) -> "Source":
        """`sign` times the mirror image in the plane x · normal = depth (Miller, §3.2).

        With sign = 1 the sum of both has no flux through the plane, or slides on it; with −1 it
        vanishes there, or moves only along the normal. Each multipole has `rank` directions.
        """
        mirror = np.eye(len(normal)) - 2 * np.outer(normal, normal)
        turn = reduce(np.kron, [np.eye(1)] + [mirror] * rank)
        return Source(
            self.place @ mirror + 2 * np.outer(depth, normal), sign * self.strengths @ turn
        )


def superposed(
    law: Law,
    order: int,
    sources: Sequence[Source],
    x: np.ndarray,
    owner: np.ndarray,
    length: np.ndarray,
    sloped: bool = True,
) -> Jet:
    """The fields of some sources at x (dim, cell, point), measured from each cell's `owner`.

    Unless they are `sloped`, their gradients have no directions.
    """
    evaluate, moduli = _evaluator(type(law), law.dim, order, sloped), np.asarray(law.moduli)
    constants, fields = law.source_constants().ravel(), list[list[np.ndarray]]()
    for source in sources:
        offset = x - source.place[owner].T[..., None] if fields else x
        jet = evaluate(moduli=moduli, source=constants, x=offset, length=length[None, owner, None])
        own = [
            part.reshape(len(jet[0]) // law.components, law.components, *part.shape[1:])
            for part in jet
        ]
        if not np.array_equal(source.strengths, np.eye(len(own[0]))):
            own = [np.tensordot(source.strengths, part, 1) for part in own]
        fields.append(own)
    value, gradient = (reduce(np.add, parts) for parts in zip(*fields, strict=True))
    return value, gradient
