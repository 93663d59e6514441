"""Cut-off functions that follow the mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from ..assembly.cellmaps import CellMaps, norm
from ..assembly.dg_field import DGField
from ..assembly.kernels import Evaluator, Jet
from ..assembly.quadrature import Batch
from ..assembly.symbols import Shape, Symbols

# A plateau over the cells at the centre needs this many times their extent, or q falls too steeply.
PLATEAU_ROOM = 1.21
_FLATNESS = 4  # beyond the field's exponent, so that ∇q s is smooth enough for a cone rule
_SHRINK, _TRIES = 0.8, 60  # the radii that are tried for a budget span six decades
ROUND_OFF = 1e-9  # relative: keeps a vertex that lies on a circle to one side of it


def ramp(distance: np.ndarray, inner: np.ndarray | float, outer: np.ndarray | float) -> np.ndarray:
    """1 up to `inner`, falling linearly to 0 at `outer`."""
    return np.clip((outer - distance) / (outer - inner), 0, 1)


def _flattened(t: Expr, flatness: int) -> Expr:
    return t if flatness == 1 else 1 - (1 - t) ** flatness


@cache
def _evaluator(dim: int, flatness: int) -> Evaluator:
    symbols = Symbols(dim)
    return Evaluator(symbols, _flattened(symbols.field("t"), flatness))


@cache
def _product(dim: int, shape: Shape) -> Evaluator:
    symbols = Symbols(dim)
    return Evaluator(symbols, symbols.field("q") * symbols.field("s", shape))


def cut_off(q: Jet, s: Jet) -> Jet:
    """q s and its gradient."""
    size, dim = s[1].shape[-4:-2]
    return _product(dim, (size,))(q=q, s=s)


@dataclass
class Cutoff:
    """q = 1 − (1 − t)^flatness for a continuous Lagrange function t; or one q for each of many.

    Its kinks lie on the cells' boundaries, so they cost neither the quadrature nor the rate of
    convergence anything. With `flatness` > 1 it serves where no whole cell has t = 1.

    Attributes:
        cells: This rank's cells in which q is not 0, sorted by owner and then by number.
        values: (cell, node) t at their nodes.
        owners: Which of the functions each belongs to.
        order: The degree of t.
        radius: For one that is round, the distance beyond which t is 0 at the nodes.
        given: Makes the user's own expression, if t is its interpolant.
    """

    geometry: CellMaps
    cells: np.ndarray
    values: np.ndarray
    owners: np.ndarray
    order: int = 1
    flatness: int = 1
    radius: float = np.inf
    given: Callable[[Expr], Expr] | None = None

    @property
    def degree(self) -> int:
        """The polynomial degree that a rule must allow for."""
        return self.order * self.flatness

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries' keys and values, with a last one for all cells outside the support."""
        keys = np.append(self.owners * self.geometry.count + self.cells, np.iinfo(int).max)
        return keys, np.vstack([self.values, np.zeros(self.values.shape[1])])

    def nodal(self, cells: np.ndarray, owner: np.ndarray | int = 0) -> np.ndarray:
        """t at the nodes of any cells."""
        (keys, values), wanted = self._table, owner * self.geometry.count + cells
        places = np.searchsorted(keys, wanted)
        return values.take(np.where(keys[places] == wanted, places, -1), axis=0)

    def varies(self, cells: np.ndarray | None = None) -> np.ndarray:
        """Whether q is not constant in each of its own cells, or of others."""
        values = self.values if cells is None else self.nodal(cells)
        return (values != values[:, :1]).any(axis=1)

    def __call__(self, batch: Batch, owner: np.ndarray | int = 0) -> Jet:
        """q and its gradient, each with an axis for its one component."""
        t = batch.lagrange(self.order, self.nodal(batch.cells, owner)[None])
        return t if self.flatness == 1 else _evaluator(self.geometry.dim, self.flatness)(t=t)

    def ufl(self, owner: int = 0) -> Expr:
        """q in UFL."""
        own = self.owners == owner
        t = DGField.interpolant(self.geometry, self.cells[own], self.order, self.values[own, None])
        q = _flattened(t.function(self.geometry, "cutoff", ()), self.flatness)
        return self.given(q) if self.given else q


def radial(
    geometry: CellMaps,
    centres: np.ndarray,
    inner: np.ndarray,
    outer: np.ndarray,
    depth: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Cutoff:
    """For each of some centres, the t of degree 1 that is `ramp` at the vertices.

    `depth`, of offsets (cell, vertex, dim) and their owners, is negative behind a wall: in parts
    of the body that are near the centre, but not joined to it within the ball. There t is 0.
    """
    owners, cells = geometry.near(centres, outer)
    offsets = geometry.x.take(geometry.vertices[cells], axis=0) - centres[owners, None]
    t = ramp(norm(offsets), inner[owners, None], outer[owners, None])
    if depth:
        own, middle = depth(offsets, owners), depth(offsets.mean(axis=1, keepdims=True), owners)
        t *= (own >= 0) & ((middle >= 0) | ((t > 0) & (own > 0)).any(axis=1, keepdims=True))
    keep = t.any(axis=1)
    return Cutoff(geometry, cells[keep], t[keep], owners[keep], radius=float(outer.max()))


def round_vertex(
    geometry: CellMaps,
    centre: np.ndarray,
    reach: float,
    outer: float,
    exponent: float,
    share: float,
    depth: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Cutoff:
    """The cut-off round a vertex whose cells extend to `reach`, for fields r^−`exponent`.

    It is 1 out to `share` of its radius, and on the vertex's own cells if there is room.
    """
    roomy = outer > PLATEAU_ROOM * reach
    inner = max(share * outer, reach * (1 + ROUND_OFF)) if roomy else 0.0
    cutoff = radial(geometry, centre[None], np.array([inner]), np.array([outer]), depth)
    cutoff.flatness = 1 if roomy else int(exponent) + _FLATNESS
    return cutoff


def affordable(geometry: CellMaps, centre: np.ndarray, radius: float, budget: int) -> float:
    """The largest of a falling series of radii that holds no more than `budget` cells."""
    if geometry.mesh.topology.index_map(geometry.dim).size_global <= budget:
        return radius
    radii = radius * _SHRINK ** np.arange(_TRIES)[::-1]
    counts = geometry.count_within(centre, radii)
    geometry.comm.Allreduce(MPI.IN_PLACE, counts, MPI.SUM)
    return float(radii[max(int(np.searchsorted(counts, budget, "right")) - 1, 0)])
