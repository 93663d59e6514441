"""What the Dirichlet conditions mean for the unknowns of one space."""

from collections.abc import Container, Iterator

import numpy as np
from dolfinx import la

from ..assembly.cellmaps import CellMaps, norm
from ..assembly.spaces import Space
from ..errors import ExtractionError, collectively
from ..fields.laws import Law
from ..formulation.boundary_conditions import BoundaryConditions, Part
from ..formulation.coefficients import Sampler
from ..formulation.materials import Moduli
from ..formulation.projection import facet_samplers, from_inside, require_finite
from ..geometry.entities import places

SAME_DIRECTION = 1e-9  # of a node's largest eigenvalue: below, its fixed directions are just one
_ROUND_OFF = 1e-13  # an entry of a projector or an interpolation matrix that stands for 0
_UNRESTRAINED = 1e-14  # of the best held rigid motion: one that is held less is free, to round-off
_DISPUTED = 1e-10  # variance over mean square of a node's values: between round-off and a conflict
_OPENS = 1e-6  # of the Dirichlet data: a radial part on the axis that is more than noise in x
# Ties between pins are broken by position, then by component: each far above round-off.
_ASKEW = np.array([1, 0.618, 0.347])  # in no plane of symmetry of a regular mesh; don't round it
_PLACE_BIAS, _COMPONENT_BIAS = 1e-2, 1e-4  # too small to make a poor pin win


def held_places(
    part: Part, conditions: BoundaryConditions
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each dimension of entity that a condition holds: (dim, cells, index in the cell)."""
    cells = conditions.boundary.cells
    if len(part.facets):
        yield (
            cells.dim - 1,
            *np.divmod(conditions.boundary.mine(part.facets), len(cells.reference.normals)),
        )
    for dim, entities in part.entities.items():
        owner, local, _ = places(cells, dim, entities)
        yield dim, owner, local


def projectors(
    part: Part, conditions: BoundaryConditions, owner: np.ndarray, local: np.ndarray
) -> np.ndarray:
    """The projector on the directions that a condition fixes, at each of some `held_places`."""
    if part.held is not None:
        return conditions.projector(part, owner)
    facets = owner * len(conditions.boundary.cells.reference.normals) + local
    return conditions.projector(part, conditions.boundary.shared(facets))


def summed_projectors(
    part: Part, conditions: BoundaryConditions, space: Space, dims: Container[int] = range(4)
) -> np.ndarray:
    """For each node, the sum of a condition's `projectors` over this rank's places of some dims."""
    sums = np.zeros((space.nodes, space.components, space.components))
    for dim, owner, local in held_places(part, conditions):
        if dim in dims:
            closure = np.array(space.element.entity_closure_dofs[dim])
            own = projectors(part, conditions, owner, local)[:, None]
            np.add.at(sums, space.dofs[owner[:, None], closure[local]], own)
    return sums


def hoop_held(conditions: BoundaryConditions) -> np.ndarray | float:
    """The projector on the rigid modes of a section that would strain a body of revolution."""
    return np.diag([1.0, 0, 1]) if conditions.revolved and conditions.components > 1 else 0.0


def pseudo_inverse(sums: np.ndarray) -> np.ndarray:
    """Those of some sums of projectors. Times its sum, each is the projector on all they fix."""
    inverse, some = np.zeros(sums.shape), abs(sums).max(axis=(-2, -1)) > SAME_DIRECTION
    inverse[some] = np.linalg.pinv(sums[some], rcond=SAME_DIRECTION, hermitian=True)
    return inverse


def entity_samplers(
    part: Part, cells: CellMaps, dim: int, points: list[np.ndarray]
) -> list[Sampler]:
    """A condition's data at some points of each of the reference cell's entities of a dimension."""
    if dim == cells.dim - 1:
        return facet_samplers(part.coefficient, cells, points)
    return [from_inside(part.coefficient, cells, at, None) for at in points]


class DirichletConstraints:
    """The directions that are fixed at each node, and the rigid motions that remain.

    Attributes:
        frames: For the nodes in `turned`, orthonormal columns along which the unknowns are taken.
        turned: Nodes whose fixed direction is not an axis.
        fixed: (node, component) whether an unknown, in its node's frame, is prescribed.
        x: (dim, node) the coefficients of (x − centre) / size.
        rigid: (mode, node, component) the rigid motions, about the body's centre.
        floating: (mode, node, component) those that no condition prevents.
        mixes: The matrix that makes `floating` of `rigid`.
        pins: (node, component) further unknowns to hold, so that these are prevented too.
    """

    def __init__(
        self,
        conditions: BoundaryConditions,
        space: Space,
        law: Law,
        moduli: Moduli,
        turns: bool = True,
    ) -> None:
        """The terms of a in u itself may hold the body, where no condition does.

        Unless it `turns`, the loads are taken to keep it from that.
        """
        self.conditions, self.space, self.cells = conditions, space, conditions.boundary.cells
        m = space.components
        sums = np.zeros((space.nodes, m, m))
        for part in conditions.dirichlet:
            sums += summed_projectors(part, conditions, space)
        sums = space.summed(sums)
        self._nodes = np.flatnonzero(sums.any(axis=(1, 2)))
        self._inverse = pseudo_inverse(sums[self._nodes])
        projector = self._inverse @ sums[self._nodes]
        self.fixed = np.zeros((space.nodes, m), bool)
        self.fixed[self._nodes] = np.einsum("nii->ni", projector) > 0.5
        off_axes = abs(projector - self.fixed[self._nodes, None] * np.eye(m)).max(axis=(1, 2))
        askew = off_axes > _ROUND_OFF
        self.turned = self._nodes[askew]
        weights, self.frames = np.linalg.eigh(projector[askew])
        self.fixed[self.turned] = weights > 0.5

        one, *x = _affine_parts(self.cells, space)
        self.x = np.array(x)
        at_centre = law.rigid_modes(np.zeros((self.cells.dim, 1)))
        self.rigid = np.swapaxes(law.rigid_modes(self.x) + at_centre * (one - 1), 1, 2)
        own = self._nodes < space.owned
        # (mode, node, i) from (node, i, j) and (mode, node, j)
        held = np.einsum("nij,anj->ani", projector[own], self.rigid[:, self._nodes[own]])
        # (mode, mode) from (mode, node, i) twice
        gram = self.cells.comm.allreduce(np.einsum("ani,bni->ab", held, held))
        sprung, boundary = np.flatnonzero(moduli.on_facets), conditions.boundary
        motions = law.rigid_modes(
            np.moveaxis(boundary.x[sprung] - self.cells.centre, 2, 0) / self.cells.size
        )
        springs = moduli.springs[sprung] / moduli.on_facets[sprung, None, None]
        # (mode, mode) from (mode, i, facet, sample), (facet, i, j) and (mode, j, facet, sample)
        gram = gram + hoop_held(conditions) + np.diag(np.arange(len(gram)) >= m) * (not turns)
        stiffness, mixes = np.linalg.eigh(
            gram + np.einsum("aifs,fij,bjfs->ab", motions, springs, motions)
        )
        free = (stiffness <= _UNRESTRAINED * stiffness.max()) & (not moduli.reacts)
        self.mixes = mixes[:, free].T
        # (floating mode, node, i) from (floating mode, mode) and (mode, node, i)
        self.floating = np.tensordot(self.mixes, self.rigid, 1)
        self.pins = self._pins()

    def in_frames(self, values: np.ndarray) -> np.ndarray:
        """Vectors (..., node, component), along the nodes' frames."""
        values = values.copy()
        # (..., node, axis) from (node, i, axis) and (..., node, i)
        values[..., self.turned, :] = np.einsum(
            "nij,...ni->...nj", self.frames, values[..., self.turned, :]
        )
        return values

    def free(self, values: np.ndarray) -> np.ndarray:
        """Vectors (node, component), less their components that are prescribed."""
        values = self.in_frames(values) * ~self.fixed
        values[self.turned] = (self.frames @ values[self.turned, :, None])[..., 0]
        return values

    def _pins(self) -> np.ndarray:
        """Hold one unknown for each floating mode, each where the modes left move the most."""
        comm, owned = self.cells.comm, self.space.owned
        pins = np.zeros(self.fixed.shape, bool)
        if not len(self.floating):
            return pins
        rows = np.moveaxis(self.in_frames(self.floating), 0, -1)[:owned]
        # A slight bias by position breaks ties in the same way on any partition.
        place = _ASKEW[: len(self.x)] @ self.x[:, :owned]
        bias = 1 + _PLACE_BIAS * place[:, None] + _COMPONENT_BIAS * np.arange(pins.shape[1])
        for _ in self.floating:
            score = norm(rows) * bias
            best = np.unravel_index(score.argmax(), score.shape) if owned else None
            offers = comm.allgather((score[best], rows[best]) if best else (-1.0, None))
            winner = int(np.argmax([offer[0] for offer in offers]))
            if winner == comm.rank:
                pins[best] = True
            taken = offers[winner][1] / norm(offers[winner][1])
            rows = rows - (rows @ taken)[..., None] * taken
        return pins

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """The interpolated Dirichlet data (node, component), and the nodes where it disagrees.

        Such nodes take the mean.
        """
        space, m = self.space, self.space.components
        sums = np.zeros((space.nodes, m + 1))
        for part in self.conditions.dirichlet:
            if not part.coefficient.zero:
                for dim, owner, local in held_places(part, self.conditions):
                    self._add_values(sums, part, dim, owner, local)
        sums = space.summed(sums)[self._nodes]
        values, disputed = np.zeros((space.nodes, m)), np.zeros(space.nodes, bool)
        # (node, i) from (node, i, j) and (node, j)
        values[self._nodes] = np.einsum("nij,nj->ni", self._inverse, sums[:, :m])
        scatter = sums[:, m] - (values[self._nodes] * sums[:, :m]).sum(axis=1)
        disputed[self._nodes] = scatter > _DISPUTED * sums[:, m]
        if len(self.conditions.axis) and m > 1:
            self._require_closed_axis(values)
        return values, disputed

    def _require_closed_axis(self, values: np.ndarray) -> None:
        """Refuse data that would open a hole where a held surface meets the axis."""
        on_axis = summed_projectors(self.conditions.dirichlet[0], self.conditions, self.space)
        ends = abs(values[on_axis[:, 0, 0] > 0, 0]).max(initial=0), abs(values).max(initial=0)
        radial, largest = np.max(self.cells.comm.allgather(ends), axis=0)
        if radial > _OPENS * largest:
            raise ExtractionError(
                "The Dirichlet data contradicts the axis: its radial component must be 0 where "
                "x = 0. Mend the data; or leave that component free."
            )

    def _add_values(
        self, sums: np.ndarray, part: Part, dim: int, owner: np.ndarray, local: np.ndarray
    ) -> None:
        """Add the interpolant on each entity to its nodes' sums, with its square."""
        space, cells, element = self.space, self.cells, self.space.element
        closures = element.entity_closure_dofs[dim]
        matrix = element.interpolation_matrix
        used = [np.flatnonzero(abs(matrix[dofs]).max(axis=0) > _ROUND_OFF) for dofs in closures]
        points = [element.points[columns] for columns in used]
        samplers = entity_samplers(part, cells, dim, points)
        with collectively(cells.comm, "The Dirichlet data could not be evaluated"):
            for index in np.unique(local):
                own, dofs = owner[local == index], closures[index]
                # (cell, point, component) from (component, cell, point)
                samples = samplers[index](own).transpose(1, 2, 0)
                require_finite(samples, cells, own, "The Dirichlet data")
                values = np.zeros((len(own), element.dim, space.components))
                values[:, dofs] = matrix[np.ix_(dofs, used[index])] @ samples
                values = space.transform("Tt_inv_apply", values, own)[:, dofs]
                squares = (values**2).sum(axis=2, keepdims=True)
                np.add.at(sums, space.dofs[own][:, dofs], np.concatenate([values, squares], axis=2))


def _affine_parts(cells: CellMaps, space: Space) -> np.ndarray:
    """The coefficients (1 + dim, node) of 1 and of (x − centre) / size, in a scalar space."""
    element, every = space.element, np.arange(cells.count)
    table = element.interpolation_matrix @ cells.element.tabulate(0, element.points)[0, :, :, 0]
    nodes = np.insert((cells.x - cells.centre) / cells.size, 0, 1, axis=1)[cells.nodes]
    parts = la.vector(space.V.dofmap.index_map, 1 + cells.dim)
    values = parts.array.reshape(-1, 1 + cells.dim)
    values[space.dofs[: cells.count]] = space.transform("Tt_inv_apply", table @ nodes, every)
    parts.scatter_forward()
    return values.T.copy()
