"""What a constitutive law supplies: the flux σ(∇u), and the singular fields that go with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..assembly.kernels import Evaluator
from ..assembly.symbols import Shape, Symbols

if TYPE_CHECKING:
    from .wedge import Wedge

_ASKEW = 1e-7  # of the tensor: a smaller lack of symmetry is from the noise in a facet's normal

type Modulus = Any  # a number, an array of numbers or a UFL expression: the formulas take each


class Law(ABC):
    """A law with its moduli. The flux is linear in them.

    Attributes:
        names: Those of the moduli.
        isotropic: Whether it is so for any moduli.
        by_cell: For a law that is frozen in each sector round a junction: the moduli (cell,
            modulus) in some cells. `moduli` are then the first sector's.
        radius: In a body of revolution, that of the place at which it is frozen.
        source: In UFL, the `source_constants`.
    """

    names: tuple[str, ...]
    isotropic = True
    by_cell: Callable[[np.ndarray], np.ndarray] | None = None
    radius: Modulus = 1.0
    source: Expr

    def __init__(self, dim: int, moduli: Sequence[Modulus] | np.ndarray | Expr = ()) -> None:
        self.dim, self.moduli = dim, moduli

    def with_moduli(self, moduli: Sequence[Modulus] | np.ndarray | Expr) -> Self:
        """The same kind of law with other moduli."""
        return type(self)(self.dim, moduli)

    @classmethod
    def symbolic(cls, dim: int, symbols: Symbols) -> Self:
        """The law whose moduli are the constant "moduli"."""
        return cls(dim, symbols.constant("moduli", (len(cls.names),)))

    @property
    @abstractmethod
    def shape(self) -> Shape:
        """The UFL shape of u."""

    @property
    def components(self) -> int:
        """The number of components of u."""
        return self.shape[0] if self.shape else 1

    @property
    def reaction(self) -> Modulus:
        """The coefficient of u itself in the equation."""
        return 0.0

    @property
    @abstractmethod
    def stiffness(self) -> Modulus:
        """The modulus that sets the size of the flux: k, or μ."""

    @abstractmethod
    def greatest_stiffness(self, length: float) -> Modulus:
        """The most flux that a unit of gradient can bring, if u varies over a `length`."""

    @abstractmethod
    def flux(self, gradient: Expr) -> Expr:
        """σ(∇u)."""

    def energy(self, gradient: Expr) -> Expr:
        """W = σ(∇u) : ∇u/2."""
        return ufl.inner(self.flux(gradient), gradient) / 2

    @property
    def has_fundamental(self) -> bool:
        """Whether `fundamental` is known."""
        return True

    def source_constants(self) -> np.ndarray:
        """The numbers that `fundamental` needs besides the moduli, for moduli that are numbers."""
        return np.zeros(0)

    @abstractmethod
    def fundamental(self, x: Expr, length: Expr | float = 1.0) -> Expr:
        """The response to a unit source at x = 0. In the plane it holds ln(r/`length`)."""

    def wedge(self, opening: float, edges: tuple[str, str]) -> "Wedge":
        """The plane wedge of an `isotropic` material, for moduli that are numbers."""
        raise TypeError("The wedge of an anisotropic law depends on its direction.")

    @property
    def stretch(self) -> float:
        """The most by which its singular fields are steeper, in some direction, than isotropic."""
        return 1.0

    def in_cells(self, cells: np.ndarray) -> np.ndarray:
        """The moduli as numbers: one set, or one for each of some cells."""
        return self.by_cell(cells) if self.by_cell else np.asarray(self.moduli, float)

    @abstractmethod
    def rigid_modes(self, x: np.ndarray) -> np.ndarray:
        """The fields without flux, (mode, component, ...), at the points x (dim, ...)."""

    def tensor(self) -> np.ndarray:
        """C in σ_ij = C_ijkl ∂u_k/∂x_l, for moduli that are numbers."""
        return _unit_tensors(type(self), self.dim) @ np.asarray(self.moduli, float)

    def has_mirror(self, normal: np.ndarray) -> bool:
        """Whether it is its own image in a plane, for moduli that are numbers."""
        return self.isotropic or is_own_image(self.tensor(), normal)

    def flux_at(self, gradient: np.ndarray) -> np.ndarray:
        """`flux` of an array of gradients, for moduli that are numbers."""
        # (..., i, j, cell, point) from (i, j, k, l) and (..., k, l, cell, point)
        return np.einsum("ijkl,...klcq->...ijcq", self.tensor(), gradient)


@cache
def _unit_tensors(kind: type[Law], dim: int) -> np.ndarray:
    """∂σ/∂∇u for a unit value of each modulus, (i, j, k, l, modulus)."""
    symbols = Symbols(dim)
    law = kind.symbolic(dim, symbols)
    gradient = ufl.variable(ufl.grad(symbols.field("u", law.shape)))
    tensor = Evaluator(symbols, ufl.diff(law.flux(gradient), gradient), gradient=False)
    values = tensor(moduli=np.eye(len(kind.names))[:, None])[0]
    return values.reshape(*(law.components, dim) * 2, -1)


def turned(tensor: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """C along the rows of a `frame`."""
    own = frame if len(tensor) > 1 else np.eye(1)
    return np.einsum("ai,bj,ck,dl,ijkl->abcd", own, frame, own, frame, tensor, optimize=True)


def is_own_image(tensor: np.ndarray, normal: np.ndarray) -> bool:
    """Whether C is its own image in a plane."""
    image = turned(tensor, np.eye(len(normal)) - 2 * np.outer(normal, normal))
    return bool(abs(image - tensor).max() < _ASKEW * tensor.max())


def along(tensor: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """tensor · vector, over the direction axis of both arrays."""
    return (tensor * vector).sum(axis=-3)
