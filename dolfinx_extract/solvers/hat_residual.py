"""The residual of a function for each vertex's hat, which needs no matrix and no further space."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import ufl
from dolfinx import la
from ufl.core.expr import Expr

from ..assembly.kernels import Jet
from ..assembly.quadrature import Batch, gauss
from ..errors import collectively
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.integrals import SOLUTION, Field, Integral, Term
from ..formulation.load_sizes import eigenstress_loads
from ..formulation.weak_forms import WeakForm
from .dirichlet import SAME_DIRECTION, entity_samplers, held_places, projectors, pseudo_inverse
from .load_vector import load_terms
from .solution import Discrete, linearize
from .stiffness import stiffness_degree

_LEAST_LEFT = 1e-3  # of the strain's energy: a body that expands freely has no stress to go by


def _stiffness(form: WeakForm, v: Expr, uh: Expr) -> ufl.Form:
    return -form.internal(uh, v)


def _least(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the least of each one's values that are not NaN."""
    keys, place = np.unique(keys, return_inverse=True)
    least = np.full((len(keys), *values.shape[1:]), np.nan)
    np.fmin.at(least, place, values)
    return keys, least


class HeldVertices:
    """The Dirichlet conditions at the mesh's own nodes.

    Attributes:
        nodes: This rank's nodes that are held vertices.
        free: For each, the projector on the directions that are not held.
        used: Whether each node is a vertex of one of this rank's cells.
    """

    def __init__(self, bvp: BoundaryValueProblem) -> None:
        self.bvp = bvp
        boundary, conditions, m = bvp.boundary, bvp.conditions, bvp.components
        local = np.asarray(bvp.cells.mesh.geometry.input_global_indices)
        walls = boundary.touching(local)
        walls = walls[conditions.bc_mask[walls] > 0]
        groups = [(boundary.ids[boundary.vertices[walls]], conditions.fixed[walls])]
        for part in conditions.dirichlet:
            groups += [(own, conditions.projector(part, own)) for own in part.entities.values()]
        ids = np.unique(np.concatenate([own.ravel() for own, _ in groups]))
        sums = np.zeros((len(ids), m, m))
        for own, fixed in groups:
            np.add.at(sums, np.searchsorted(ids, own), fixed[:, None])
        free = np.eye(m) - pseudo_inverse(sums) @ sums
        nodes = np.flatnonzero(np.isin(local, ids))
        self.nodes, self.free = nodes, free[np.searchsorted(ids, local[nodes])]
        self.used = np.bincount(bvp.cells.vertices.ravel(), minlength=len(local)) > 0

    def departure(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """How far nodal values lie outside the range of a vertex's Dirichlet data; and where.

        Where the data jumps, a solver may take either side, or their mean.
        """
        cells, conditions, shape = self.bvp.cells, self.bvp.conditions, self.bvp.cells.reference
        nodes, gaps = [np.empty(0, int)], [np.empty((0, self.bvp.components))]
        for part in conditions.dirichlet:
            for dim, owner, local in held_places(part, conditions):
                corners = np.array(shape.topology[dim])
                samplers = entity_samplers(part, cells, dim, list(shape.vertices[corners]))
                with collectively(cells.comm, "The Dirichlet data could not be evaluated"):
                    for index in np.unique(local):
                        own = owner[local == index]
                        at = cells.vertices[own][:, corners[index]]
                        gap = values[at] - np.moveaxis(samplers[index](own), 0, 2)
                        projector = projectors(part, conditions, own, index)
                        unheld = np.where(
                            np.diagonal(projector, 0, 1, 2) > SAME_DIRECTION, 0, np.nan
                        )
                        nodes.append(at.ravel())
                        gaps.append((gap @ projector + unheld[:, None]).reshape(-1, gap.shape[2]))
        at, gap = np.concatenate(nodes), np.vstack(gaps)
        at, least = _least(at, np.stack([gap, -gap], axis=1))
        # The other ranks need only the worst, and the nodes that they have too.
        ranks = la.vector(cells.mesh.geometry.index_map())
        ranks.array[:] = 1
        ranks.scatter_reverse(la.InsertMode.add)
        ranks.scatter_forward()
        sent = ranks.array[at] > 1
        outside = np.nan_to_num(least).max(axis=(1, 2), initial=0) * ~sent
        sent |= (outside == outside.max(initial=0)) & (outside > 0)
        at, ids = at[sent], np.asarray(cells.mesh.geometry.input_global_indices)
        parts = cells.comm.allgather((ids[at], least[sent], cells.x[at]))
        ids, least, x = map(np.concatenate, zip(*parts, strict=True))
        if not len(ids):
            return 0.0, cells.centre
        vertices, least = _least(ids, least)
        outside = np.nan_to_num(least).max(axis=(1, 2), initial=0)
        return float(outside.max()), x[(ids == vertices[outside.argmax()]).argmax()]


class HatResidual:
    """L(v) − a(u_h, v) for the hats v. Making it is collective.

    Attributes:
        forces: (node, component) this rank's share of it; 0 in the directions that are held.
        values: u_h at the vertices of this rank's cells.
        energies: Each cell's ∫ σ : ∇u; but no more than the stress that any eigenstress leaves.
        volumes: The cells' volumes, for a unit thickness.
    """

    def __init__(self, held: HeldVertices, solution: Discrete, rough: bool) -> None:
        """With `rough`, by the lowest rules: they will do on a mesh where the cost matters."""
        self.held = held
        self.bvp = bvp = held.bvp
        cells, shape, m = bvp.cells, bvp.cells.reference, bvp.components
        polynomials = solution.values(np.arange(cells.count))
        linearize(bvp, solution)
        self.energies, self.volumes = np.zeros((2, cells.count))
        self.forces, self.values = np.zeros((2, len(cells.x), m))
        stiffness = self._terms(Field.of(polynomials, solution.shape), solution.order, rough)
        hats = np.zeros((m, *cells.vertices.shape))
        relieved = bool(eigenstress_loads(bvp))
        stresses = np.zeros((m, cells.dim, cells.count * relieved))
        for term in chain(stiffness, load_terms(bvp, solution.order, rough)):
            batch = term.batch
            if relieved and term.gradient is not None:
                stresses[..., batch.cells] += (term.gradient[0] * batch.dx).sum(axis=-1)
            own = batch.moments(1, term.weight, term.gradient)[0] @ shape.lagrange(1)[1].T
            if batch.weights is None:  # samples at points, of which a cell may have several
                np.add.at(np.swapaxes(hats, 0, 1), batch.cells, np.swapaxes(own, 0, 1))
            else:
                hats[:, batch.cells] += own
        if relieved:
            stiffness_means = bvp.law.with_moduli(bvp.last_moduli.means.T).stiffness
            left = (stresses**2).sum(axis=(0, 1)) / (self.volumes * stiffness_means)
            self.energies = np.clip(left, _LEAST_LEFT * self.energies, self.energies)
        nodes, table = cells.vertices.ravel(), shape.modes(solution.degree, shape.vertices)[0]
        for i in range(m):
            self.forces[:, i] = np.bincount(nodes, hats[i].ravel(), len(cells.x))
            self.values[:, i][nodes] = (polynomials.modal[:, i] @ table.T).ravel()
        self.forces[held.nodes] = (held.free @ self.forces[held.nodes, :, None])[..., 0]

    def _terms(self, u: Field, order: int, rough: bool) -> Iterator[Term]:
        """−a(u_h, v) as terms in v. The energies and the volumes are added up on the way."""
        bvp, cells, moduli = self.bvp, self.bvp.cells, self.bvp.moduli()
        rule = stiffness_degree(bvp, order)
        if rough:
            plain = cells.affine and not (
                moduli.degree or moduli.reacts or bvp.revolved or bvp.state
            )
            rule = max(order - 1, 1) if plain else order + 1
        facets = bvp.boundary.local if bvp.coefficients else bvp.boundary.local[:0]
        for batch in chain(
            gauss(cells, np.arange(cells.count), rule),
            gauss(cells, facets, stiffness_degree(bvp, order, on_facets=True), facets=True),
        ):
            value, gradient = u.at(batch)

            def known(batch: Batch, jet: Jet = (value, gradient)) -> Jet:
                return jet

            on_facets, fields = batch.facet is not None, {"uh": Field(u.shape, known)}
            integral = Integral(bvp, _stiffness, fields, on_facets=on_facets, of=())
            self.volumes[batch.cells] += (
                0 if on_facets else (batch.dx * bvp.weight(batch)).sum(axis=1)
            )
            for term in integral.terms_on(batch, (SOLUTION,)):
                if not on_facets:  # a scalar's term in u itself would count an offset, as in kelvin
                    self.energies[batch.cells] -= term.on(value if u.shape else 0, gradient)[:, 0]
                yield term
