"""The derivatives of a law's fundamental solution, and their images in plane walls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import product

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..assembly.kernels import Jet
from ..assembly.separated import Separated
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
def _separated(kind: type[Law], dim: int, order: int, gradient: bool) -> Separated:
    symbols = Symbols(dim)
    fields = multipoles(kind.symbolic(dim, symbols), order, symbols.x, symbols.constant("length"))
    return Separated(symbols, ufl.as_tensor(fields), ("moduli", "source"), gradient)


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


class Superposed:
    """The fields of some sources, round each of several points; one source is at the point.

    Attributes:
        factors: (field, component, value or derivative, function): how they mix the `functions`.
    """

    def __init__(
        self,
        law: Law,
        order: int,
        sources: Sequence[Source],
        length: np.ndarray,
        sloped: bool = True,
    ) -> None:
        """Each point has a `length`. Unless they are `sloped`, gradients have no directions."""
        self._formula = _separated(type(law), law.dim, order, sloped)
        self._constants = {
            "moduli": np.asarray(law.moduli),
            "source": law.source_constants().ravel(),
        }
        # The image of a point on a wall lies on it. Added up first, what cancels does so exactly.
        here = [own for own in sources if not own.place.any()]
        sources = [replace(here[0], strengths=np.sum([own.strengths for own in here], axis=0))] + [
            own for own in sources if own.place.any()
        ]
        self._sources, self._length = sources, length
        each = self._formula.factors(self._constants)
        each = each.reshape(-1, law.components, *each.shape[1:])
        self.factors = np.concatenate([np.tensordot(s.strengths, each, 1) for s in sources], -1)

    def functions(self, x: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """(function, cell, point) at x (dim, cell, point), measured from each cell's `owner`."""
        given = self._constants | {"length": self._length[None, owner, None]}
        images = (x - source.place[owner].T[..., None] for source in self._sources[1:])
        each = [self._formula.functions(given | {"x": own}) for own in (x, *images)]
        return np.concatenate(each) if len(each) > 1 else each[0]

    def __call__(self, x: np.ndarray, owner: np.ndarray) -> Jet:
        """Their values and gradients there."""
        jet = np.tensordot(self.factors, self.functions(x, owner), 1)
        return jet[:, :, 0], jet[:, :, 1:]
