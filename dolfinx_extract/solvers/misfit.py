"""A test, with no solve, of whether a function solves the problem that was described.

The residual L(v) − a(u_h, v) vanishes for every v of degree 1, whatever the degree of u_h. An
extracted value is off by the residual of its dual solution, which is smooth. So a few smooth v are
tried, over the whole body and then in windows that close in on the support: hats on a coarse grid;
u_h itself, which stands for bending; and the boundary's normal, which tells a crack's faces apart.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..assembly.cellmaps import norm
from ..errors import warn
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import crc
from ..formulation.projection import ChangeTracker
from ..geometry.locate import show
from .hat_residual import HatResidual, HeldVertices
from .solution import OFFSET, Discrete

# The relative misfit that is warned of: in the body, in a window, and in a window's tractions.
# Another solver's rules of quadrature leave less, and a value that is off by a per cent has more.
_TOLERANCE, _IN_WINDOW, _IN_TRACTION = 5e-3, 1.5e-2, 2e-2
_SPANS, _GROWTH = 4, 4  # of a window's grid along each axis; and from one window to the next
_LEAST_ENERGY = 1e-2  # of the mean density: a window that carries no load is no measure of misfit
_FEWEST = 8  # boundary vertices in a window, for the errors of single cells to average out


def _extent(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The highest, and minus the lowest, of each column on all ranks: (column, 2)."""
    ends = np.array([[own.max(initial=-np.inf), -own.min(initial=np.inf)] for own in values.T])
    comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return ends


class _Window:
    """A square or a cube, with the residual and the energy in it. Collective."""

    def __init__(self, found: HatResidual, centre: np.ndarray, side: float, least: float) -> None:
        """It holds the whole body if `side` is the body's size. `least` is that one's energy."""
        bvp, cells = found.bvp, found.bvp.cells
        self.found, self.centre, self.side, self.whole = found, centre, side, side >= cells.size
        # About the weight of the measures in it.
        self.girth = max(centre[0], side / _SPANS) if bvp.revolved else 1.0
        self.nodes: np.ndarray | slice = slice(None)
        inside = self.nodes
        if not self.whole:
            within = np.all(
                [abs(x - c) < side / 2 for x, c in zip(cells.x.T, centre, strict=True)], 0
            )
            self.nodes, inside = np.flatnonzero(within), within[cells.vertices].any(axis=1)
            least *= _LEAST_ENERGY * (side / cells.size) ** cells.dim
            least *= self.girth / cells.centre[0] if bvp.revolved else 1
        self.x, self.forces = cells.x[self.nodes], found.forces[self.nodes]
        stiffness = bvp.law.with_moduli(bvp.last_moduli.means[inside].T).stiffness
        energies = found.energies[inside]
        sums = energies.sum(), (energies * stiffness).sum(), found.volumes[inside].sum()
        energy, weighted, self.volume = bvp.comm.allreduce(np.array(sums))
        law = bvp.law.with_moduli(bvp.last_moduli.largest)
        largest, self.reaction = law.stiffness, law.reaction
        # For a solid the modulus is μ, and a(v, v) is about 2μ ∫|∇v|².
        self.modulus = (weighted / energy if energy else largest) * min(bvp.components, 2)
        self.energy = max(energy, least) or 1

    def bump(self, x: np.ndarray) -> np.ndarray:
        """A function of points (n, dim) that is 1 at the centre, and 0 outside."""
        return np.prod(np.maximum(1 - abs(x - self.centre) * 2 / self.side, 0), axis=1)[:, None]

    def of_hats(self) -> tuple[float, np.ndarray]:
        """The energy norm of the correction by the grid's hats, over that of u; and where."""
        dim, span = len(self.centre), self.side / _SPANS
        knots = (
            span * (np.arange(_SPANS + 1) - _SPANS / 2)[slice(None) if self.whole else slice(1, -1)]
        )
        first, rest, *third = (
            np.maximum(1 - abs(x - (c + knots[:, None])) / span, 0)
            for x, c in zip(np.ascontiguousarray(self.x.T), self.centre, strict=True)
        )
        layers = third[0] if third else [1]
        parts = [np.hstack([(first * (r * own)) @ rest.T for own in layers]) for r in self.forces.T]
        sums = self.found.bvp.comm.allreduce(np.array(parts))
        first_index, *others = np.unravel_index((sums**2).sum(axis=0).argmax(), [len(knots)] * dim)
        own = (2 * self.modulus + self.reaction * span**2) * span ** (dim - 2)  # a hat's a(v, v)
        place = self.centre + knots[[first_index, *others[::-1]]]
        return float(np.linalg.norm(sums) / np.sqrt(own * self.girth * self.energy)), place

    def of_solution(self) -> float:
        """The residual's work on u, over its energy. Less a constant, which would magnify noise."""
        comm, values = self.found.bvp.comm, self.found.values[self.nodes]
        held = self.found.held.nodes
        sample = values[held] if self.whole and comm.allreduce(len(held)) else values
        sums = comm.allreduce(np.append(sample.sum(axis=0), len(sample)))
        forces = self.forces if self.whole else self.forces * self.bump(self.x)
        work = np.vdot(forces, values - sums[:-1] / (sums[-1] or 1))
        screening = 1 + self.reaction * (self.side / _SPANS) ** 2 / self.modulus
        return float(abs(comm.allreduce(work)) / (self.energy * screening))

    def of_faces(self, nodes: np.ndarray, areas: np.ndarray) -> float:
        """The mean traction that is missing at the boundary's nodes, over the mean stress."""
        cells = self.found.bvp.cells
        bump, sizes = self.bump(cells.x[nodes]), norm(areas)
        owned = bump[:, 0] * (nodes < cells.mesh.geometry.index_map().size_local)
        normals = bump * areas / np.maximum(sizes, np.finfo(float).tiny)[:, None]
        missing = (self.found.forces[nodes].T @ normals).ravel()
        sums = cells.comm.allreduce(np.r_[np.count_nonzero(owned), sizes @ owned, missing])
        if sums[0] < _FEWEST:
            return 0.0
        stress = np.sqrt(self.modulus * self.energy / self.volume)
        return float(abs(sums[2:]).max() / (stress * self.girth * sums[1]))


class Misfit:
    """Tests the solutions of one problem. It keeps what it found in the last."""

    def __init__(self, bvp: BoundaryValueProblem) -> None:
        self.bvp, self._tracker = bvp, ChangeTracker(bvp.comm)
        self._found: dict[bool, HatResidual] = {}

    @cached_property
    def _held(self) -> HeldVertices:
        return HeldVertices(self.bvp)

    @cached_property
    def _faces(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's nodes on the boundary, and the vector area of each."""
        boundary, ids = self.bvp.boundary, self.bvp.cells.mesh.geometry.input_global_indices
        near = boundary.touching(ids)
        x, areas = boundary.vertex_x[corners := boundary.vertices[near]], boundary.sizes[near]
        if x.shape[2] == 3:  # by the diagonals; a triangle is a quadrilateral with two ends alike
            areas = norm(np.cross(x[:, -1] - x[:, 0], x[:, 2] - x[:, 1])) / 2
        vertices, place = np.unique(corners, return_inverse=True)
        sums, normals = np.zeros((len(vertices), x.shape[2])), boundary.normals[near, -1]
        np.add.at(sums, place, (normals * areas[:, None] / x.shape[1])[:, None])
        nodes = np.flatnonzero(np.isin(ids, boundary.ids))
        return nodes, sums[np.searchsorted(boundary.ids[vertices], ids[nodes])]

    def _residual(self, solution: Discrete, rough: bool) -> HatResidual:
        if rough not in self._found:
            self._found[rough] = HatResidual(self._held, solution, rough)
        return self._found[rough]

    def _windows(self, supports: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, float]]:
        """The centres and the sides."""
        cells = self.bvp.cells
        yield cells.centre, cells.size
        for support in supports:
            ends = _extent(cells.comm, cells.x[cells.vertices[support].ravel()])
            side = 2 * ends.sum(axis=1).max()
            while 0 < side < cells.size:
                yield (ends[:, 0] - ends[:, 1]) / 2, side
                side *= _GROWTH

    def _worst(self, found: HatResidual, supports: Sequence[np.ndarray], size: float) -> str | None:
        """A misfit that is past its tolerance, for a u of some size."""
        bvp, cells = self.bvp, self.bvp.cells
        stiffness = bvp.law.with_moduli(bvp.last_moduli.largest).stiffness
        energy = bvp.comm.allreduce(found.energies.sum())
        depth = cells.centre[0] if bvp.revolved else cells.size ** (cells.dim - 2)
        energy += stiffness * (OFFSET * size) ** 2 * depth
        faults = []
        for centre, side in self._windows(supports):
            window = _Window(found, centre, side, energy)
            tolerance = _TOLERANCE if window.whole else _IN_WINDOW
            for misfit, place, most in (
                (*window.of_hats(), tolerance),
                (window.of_solution(), centre, tolerance),
                (0 if window.whole else window.of_faces(*self._faces), centre, _IN_TRACTION),
            ):
                faults += [(misfit, show(place))] * bool(misfit > most)
        return (
            "its residual is {:.1g} of its size, round about {}".format(*max(faults))
            if faults
            else None
        )

    def inspect(self, solution: Discrete, supports: Sequence[np.ndarray]) -> None:
        """Warn if the misfit could move a value that is taken from some cells. Collective."""
        checksum = crc(solution.vector), solution.order, self.bvp.checksum()
        if self._tracker.changed(checksum) or any(leaf.opaque for leaf in self.bvp.leaves()):
            self._found.clear()
            self._tracker.keep(checksum)
        found = self._residual(solution, rough=True)
        ends = _extent(self.bvp.comm, found.values[self._held.used])
        size, (gap, place) = float(abs(ends).max()), self._held.departure(found.values)
        fault: str | None = f"it misses the Dirichlet data by {gap:.2g} at {show(place)}"
        if gap <= _TOLERANCE * (ends.sum(axis=1).max() + OFFSET * size):
            fault = self._worst(found, supports, size)
            fault = fault and self._worst(self._residual(solution, False), supports, size)
        if fault:
            warn(
                f"The solution doesn't fit the problem as it was described: {fault}, so the value "
                "may be off by as much or more. Its solver may not have converged; a load, a term "
                "or a support may be missing, or have changed since; or it may come from a mixed "
                "method. problem.solve() gives one that fits, and check=False skips this test."
            )
