"""The derivative of an extracted value with respect to the data, or to the shape."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from ..assembly.cellmaps import norm
from ..enrichment.solution import EnrichedSolution
from ..errors import ExtractionError, collectively, warn
from ..extraction.extractor import Extractor, require_extractor
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Data
from ..formulation.projection import require_finite, sampled
from ..formulation.user_data import as_coefficient
from ..geometry.corner_shape import cross
from ..problems.computed_field import with_computed
from .directional import Change, derivative
from .gradient import gradients
from .moving_jumps import unresolved_change, warn_if_in_condition, warn_if_mesh_passes

_BENDING = 1e-9  # of a motion's own size: the part across an edge that is not linear along it


def sensitivity(
    extractor: Extractor,
    uh: fem.Function,
    to: fem.Constant | fem.Function | Mesh | MeshData,
    direction: Data = None,
) -> float | np.ndarray | fem.Function | list[fem.Function]:
    """The total derivative of `extractor(uh).value`, through the solution. Collective.

    With the residual R(u, v) = a(u, v) − L(v), and the adjoint solution a(v, ψ) = ∂Q/∂u [v], it is
    ∂Q/∂p − ∂R(u, ψ)/∂p. The problem is not solved again for a changed p. A whole gradient takes one
    adjoint solve for each entry, and a direction takes two solves for all the entries.

    Args:
        extractor: Any extractor.
        uh: A solution of its problem, from any solver, not enriched. It is checked.
        to: A Constant or a Function in the loads, the Dirichlet data or the material; or the mesh.
        direction: How `to` changes. For a Function or the mesh, any kind of data. The mesh's nodes
            move with that velocity, and carry Functions, corners and fronts along; points and
            functions of x stay where they are.

    Returns:
        A float, or an array of the value's shape; a Constant with no direction adds its own shape.
        For a Function with no direction, the gradient: a Function whose values are the derivatives
        with respect to those of `to`. If the value is an array, a list of them, as for `forms`.
    """
    require_extractor(extractor)
    bvp = extractor._quantity.bvp
    extractor._quantity.require_integral("sensitivity")
    bvp.require_linear("`sensitivity`", "Take the difference of two solves.")
    if isinstance(uh, EnrichedSolution):
        raise ExtractionError(
            "The sensitivity of an enriched solution is not supported. Pass the plain one, from a "
            "mesh that is graded toward the corners."
        )
    to = to.mesh if isinstance(to, MeshData) else to
    _require_own(bvp, to)
    extractor.problem.check(uh)
    if isinstance(to, Mesh):
        found = derivative(extractor, uh, _motion(extractor, direction))
    elif isinstance(to, fem.Function) and direction is None:
        shift = _of(bvp, to, np.ones(len(to.x.array)))
        if doubt := unresolved_change(bvp, shift.applied, shift.units):
            warn(doubt)
        else:
            warn_if_in_condition(bvp, to)
        each = []
        for member in extractor._quantity.members:
            each += gradients(
                Extractor(extractor.problem, member),
                uh,
                to,
                lambda own, rate: derivative(own, uh, _of(bvp, to, rate)),
            )
        return each if extractor._quantity.primary.ndim else each[0]
    elif isinstance(to, fem.Function):
        found = derivative(extractor, uh, _of(bvp, to, _interpolated(bvp, to, direction)))
    else:
        shape = to.value.shape
        rates = np.eye(to.value.size) if direction is None else [_same_shape(direction, shape)]
        parts = np.stack([derivative(extractor, uh, _of(bvp, to, rate)) for rate in rates], axis=-1)
        found = parts.reshape(parts.shape[:-1] + (shape if direction is None else ()))
    return found if found.ndim else float(found)


def _require_own(bvp: BoundaryValueProblem, to: object) -> None:
    if not isinstance(to, fem.Constant | fem.Function | Mesh):
        raise ExtractionError(
            f"`to` must be a fem.Constant, a fem.Function or the mesh, not {type(to).__name__}. "
            "Describe the problem with a Constant in place of the number."
        )
    mesh = to.function_space.mesh if isinstance(to, fem.Function) else to
    if isinstance(mesh, Mesh) and mesh._cpp_object is not bvp.cells.mesh._cpp_object:
        raise ExtractionError(
            "`to` belongs to another mesh than the problem. Pass the problem's own."
        )


def _same_shape(direction: Data, shape: tuple[int, ...]) -> np.ndarray:
    try:
        rate = np.array(getattr(direction, "value", direction), float)
    except (TypeError, ValueError):
        rate = np.array(np.nan)
    if rate.shape != shape or not np.isfinite(rate).all():
        raise ExtractionError(
            f"`direction` must be numbers of the Constant's shape {shape}, not {direction!r}."
        )
    return rate


def _sampled(
    bvp: BoundaryValueProblem, direction: Data, size: int, points: np.ndarray
) -> np.ndarray:
    """A direction at reference points of each owned cell, (cell, point, component)."""
    cells, every = bvp.cells, np.arange(bvp.cells.count)
    sampler = as_coefficient(direction, bvp.mesh_data, cells, size, "`direction`").sampler(points)
    with collectively(bvp.comm, "`direction` could not be evaluated"):
        values = sampled(sampler, every, np.eye(len(points)), size)
        require_finite(values, cells, every, "`direction`")
    return np.swapaxes(values, 1, 2)


def _interpolated(bvp: BoundaryValueProblem, to: fem.Function, direction: Data) -> np.ndarray:
    """A direction as values of the Function `to`."""
    V = to.function_space
    if isinstance(direction, fem.Function) and direction.function_space == V:
        direction.x.scatter_forward()
        with collectively(bvp.comm, "`direction` could not be read"):
            if not np.isfinite(direction.x.array).all():
                raise ExtractionError("`direction` holds NaN or infinity.")
        return direction.x.array.copy()
    values = _sampled(bvp, direction, V.value_size, V.element.interpolation_points)
    rate, every = fem.Function(V), np.arange(len(values), dtype=np.int32)
    rate.interpolate(lambda x: values.reshape(-1, V.value_size).T, every)
    rate.x.scatter_forward()
    return rate.x.array.copy()


def _shifting(values: np.ndarray, rate: np.ndarray) -> Callable[[float], Iterator[None]]:
    def shifted(step: float) -> Iterator[None]:
        kept = values.copy()
        values[...] = kept + step * rate.reshape(values.shape)
        try:
            yield
        finally:
            values[...] = kept

    return shifted


def _of(bvp: BoundaryValueProblem, to: fem.Constant | fem.Function, rate: np.ndarray) -> Change:
    """The change of a Constant or a Function."""
    values = to.value if isinstance(to, fem.Constant) else to.x.array
    moving = rate.reshape(values.shape) != 0
    sizes = np.array([abs(own).max(initial=0) for own in (values[moving], rate)])
    bvp.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    # A value may be zero but for round-off, and is then no measure of a step.
    units = sorted({sizes[0] or 1, max(sizes[0], 1)}) if sizes[1] else []
    steps, across = [u / sizes[1] for u in units], sizes[1] and bvp.cells.size / sizes[1]
    if isinstance(to, fem.Constant):  # each of its components may have a unit of its own
        own = abs(values[moving] / rate.reshape(values.shape)[moving])
        steps = sorted({*steps, *own[own > 0]})
    return Change(contextmanager(_shifting(values, rate)), steps, to, across)


def _motion(extractor: Extractor, direction: Data) -> Change:
    """The motion of the mesh's nodes."""
    bvp = extractor._quantity.bvp
    cells, geometry = bvp.cells, bvp.cells.mesh.geometry
    if direction is None:
        raise ExtractionError("The mesh needs a `direction`: the velocity of its nodes, as data.")
    values = _sampled(bvp, direction, cells.dim, cells.element.points)
    sums = la.vector(geometry.index_map(), 1 + cells.dim)
    totals = sums.array.reshape(-1, 1 + cells.dim)
    np.add.at(totals, cells.nodes, np.insert(values, 0, 1, axis=2))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    velocity = totals[:, 1:] / totals[:, :1]
    own = velocity[cells.nodes]
    strains = norm(own - own[:, :1]).max(axis=1) / (2 * cells.balls[1])
    strain = bvp.comm.allreduce(
        max(strains.max(initial=0), norm(velocity).max(initial=0) / cells.size), MPI.MAX
    )
    _warn_of_bending(extractor, direction, strain)
    for each in with_computed(bvp):
        warn_if_mesh_passes(each, norm(velocity) > _BENDING * strain * cells.size)
    shifted = _shifting(geometry.x[:, : cells.dim], velocity)
    return Change(contextmanager(shifted), [1 / strain] if strain else [])


def _warn_of_bending(extractor: Extractor, direction: Data, strain: float) -> None:
    """A slight bend passes for straight, so a small step may not show what it does."""
    quantity = extractor._quantity
    boundary, cells = quantity.bvp.boundary, quantity.bvp.cells
    quantity.refresh()
    if not (edges := quantity.straight_edges()):
        return
    shape, (owner, side) = cells.reference, np.divmod(boundary.local, len(cells.reference.normals))
    points = np.vstack([shape.on_facet(f, boundary.points) for f in range(len(shape.normals))])
    values = _sampled(quantity.bvp, direction, 2, points).reshape(
        cells.count, -1, *boundary.x.shape[1:]
    )
    velocity = boundary.share(values[owner, side])
    for facets in edges:
        x, own = boundary.x[facets], velocity[facets]
        x, own = (
            a.reshape(-1, 2) if cells.order > 1 else a[:, :2].reshape(-1, 2) for a in (x, own)
        )
        along = (x - x[0]) @ (tangent := (x[1] - x[0]) / norm(x[1] - x[0]))
        across = cross(tangent, own)
        bend = abs(across - np.polynomial.Polynomial.fit(along, across, 1)(along)).max()
        if bend > _BENDING * strain * np.ptp(along):
            warn(
                "The motion bends an edge of the corner within the extractor's support, so the "
                "derivative may be inaccurate. Keep the edges straight there, or give a `radius` "
                "within which they stay so."
            )
            return
