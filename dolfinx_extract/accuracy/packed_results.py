"""Pack the meshes of kept results away when MPI runs short of communicators.

A mesh with a solution holds 7 to 14 of them, and MPICH has 2,048. A packed result holds arrays,
each on the rank that had them, and makes its problem and solution again when they are asked for.
"""

import gc
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any
from weakref import ref

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from ..enrichment.basis import Enrichment
from ..enrichment.solution import EnrichedSolution
from ..errors import AccuracyWarning, ExtractionError
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Data
from ..meshing.packed import PackedFunction, PackedMesh, PackedTags
from ..problems.description import Description
from ..problems.problem import Problem
from ..ranks import spare_communicators
from ..results import ON_MESH, Result
from ..singularities.tip import Tip, vertices
from .transfer import SameMesh

_FEW = 20  # results with meshes: so few can't use the communicators up, so none are counted
_RESERVE, _LEAST = 500, 150  # communicators: what a long `converge` may take, and a short one does

_kept: list[ref[Result]] = []
_numbers: defaultdict[int, Iterator[int]] = defaultdict(count)  # by communicator


@dataclass
class _PackedProblem:
    """A problem whose description has `PackedTags` for a mesh, and abstract UFL for data."""

    kind: type[Problem]
    description: Description


class _PackedTerms:
    """What an enriched solution has besides its two Functions."""

    def __init__(self, uh: EnrichedSolution) -> None:
        added = uh._projected.added if uh._projected else None
        self.tips = [(c.tip.x, c.tip.start, c.tip.wedge) for c in added.corners] if added else []
        self.order, self.energy = added.order if added else 0, uh._energy
        self.amounts = uh._projected.amounts if uh._projected else np.zeros(0)

    def enrichment(self, bvp: BoundaryValueProblem) -> Enrichment:
        """The same functions, whatever has become of the material since."""
        tips = []
        for x, start, wedge in self.tips:
            there = []  # a crack's mouth has two corners
            for vertex in np.flatnonzero((vertices(bvp)[1] == x).all(axis=1)).tolist():
                with suppress(ExtractionError):
                    there.append(Tip(bvp, vertex))
            tips.append(max(there, key=lambda own: np.cos(own.start - start)))
            tips[-1].wedge = wedge
        return Enrichment(bvp, tips, self.order)


class PackedResult:
    """What a result has on a mesh. Packing and unpacking are collective.

    Attributes:
        whole: Whether all of it could be packed.
    """

    def __init__(self, mesh: Mesh, parts: dict[str, Any]) -> None:
        self._mesh, self.whole = PackedMesh(mesh), True
        self._alive = {name: ref(own) for name, own in parts.items()}
        self._values: dict[Expr, PackedFunction | np.ndarray] = {}
        self._problem = self._packed(parts["problem"]) if "problem" in parts else None
        self._terms: _PackedTerms | None = None
        functions = {name: own for name, own in parts.items() if name != "problem"}
        if isinstance(uh := parts.get("solution"), EnrichedSolution):
            self._terms = _PackedTerms(uh)
            functions |= {"solution": uh._plain, "regular": uh._regular}
        self._functions = {name: PackedFunction.of(own) for name, own in functions.items()}

    def _packed(self, problem: Problem) -> _PackedProblem:
        self.whole &= not problem._bvp.cells.has_moved()
        tags = PackedTags(problem._bvp.mesh_data)
        carry = SameMesh(tags, self._stand_in, self._of_kind(Problem, self._packed), problem._bvp)
        return _PackedProblem(type(problem), problem._description.carried(carry))

    @staticmethod
    def _of_kind(kind: type, change: Callable[[Any], Data]) -> Callable[[Data], Data]:
        return lambda given: change(given) if isinstance(given, kind) else given

    def _stand_in(self, terminal: Expr) -> Expr:
        domain = self._mesh.domain
        if isinstance(terminal, ufl.classes.GeometricQuantity):
            return type(terminal)(domain)
        if isinstance(terminal, fem.Constant):
            self._values[own := ufl.Constant(domain, terminal.ufl_shape)] = terminal.value.copy()
        elif isinstance(terminal, fem.Function):
            self.whole &= PackedFunction.takes(terminal)
            own = ufl.Coefficient(ufl.FunctionSpace(domain, terminal.ufl_element()))
            self._values[own] = PackedFunction.of(terminal)
        else:
            return terminal
        return own

    def _unpacked(self, packed: _PackedProblem, mesh: Mesh, cells: np.ndarray) -> Problem:
        def terminal(own: Expr) -> Expr:
            if isinstance(own, ufl.classes.GeometricQuantity):
                return type(own)(mesh.ufl_domain())
            if isinstance(value := self._values.get(own), PackedFunction):
                return value.unpack(mesh, cells)
            return own if value is None else fem.Constant(mesh, value)

        data: MeshData = packed.description.mesh.unpack(mesh, cells)
        inner = self._of_kind(_PackedProblem, lambda own: self._unpacked(own, mesh, cells))
        problem = object.__new__(packed.kind)
        Problem.__init__(problem, packed.description.carried(SameMesh(data, terminal, inner)))
        return problem

    def __call__(self, result: Result) -> dict[str, Any]:
        """The parts again: those that the user still holds, and copies of the others."""
        make_room(comm := self._mesh.comm)
        mesh, cells = self._mesh.unpack()
        found: dict[str, Any] = {name: own() for name, own in self._alive.items()}
        found = {
            name: own
            for name, own in found.items()
            if all(comm.allgather(own is not None and _mesh_of(own) is mesh))
        }
        if self._problem and "problem" not in found:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # given before
                found["problem"] = self._unpacked(self._problem, mesh, cells)
        for name in (name for name in self._alive if name not in found):
            found[name] = self._functions[name].unpack(mesh, cells)
            if name == "solution" and (terms := self._terms):
                regular = self._functions["regular"].unpack(mesh, cells)
                added = terms.enrichment(found["problem"]._bvp)
                found[name] = EnrichedSolution.of_parts(
                    added, found[name], regular, terms.amounts, terms.energy
                )
        keep(result)
        return found


def _mesh_of(part: Problem | fem.Function | EnrichedSolution) -> Mesh:
    return part.mesh if isinstance(part, Problem) else part.function_space.mesh


def keep(result: Result) -> None:
    """Remember a result that has things on a mesh."""
    _kept.append(ref(result))
    result._number = next(_numbers[result._comm.py2f()])


def _pack(result: Result) -> None:
    parts = {name: own for name in ON_MESH if (own := vars(result).get(name)) is not None}
    meshes = {id(_mesh_of(own)): _mesh_of(own) for own in parts.values()}
    plain = len(meshes) == 1 and ("problem" in parts or "solution" not in parts)
    if set(result._comm.allgather((*parts, plain))) != {(*parts, True)}:
        return  # the user has set them
    packed = PackedResult(meshes.popitem()[1], parts)
    if all(result._comm.allgather(packed.whole)):
        result._packed = packed
        for name in parts:
            del vars(result)[name]


def make_room(comm: MPI.Comm) -> None:
    """Pack the results of these ranks, if communicators are running out. Collective."""
    alive = [result for own in _kept if (result := own()) is not None]
    _kept[:] = map(ref, alive)
    ours = {result._number: result for result in alive if result._comm == comm}
    if not comm.allreduce(len(alive) > _FEW and spare_communicators(_RESERVE) < _RESERVE):
        return
    # A result that some rank has dropped could not be unpacked.
    for number in sorted(set.intersection(*map(set, comm.allgather(list(ours))))):
        _pack(ours[number])
    _kept[:] = (ref(result) for result in alive if not result._packed)
    gc.collect()
    if comm.allreduce(spare_communicators(_LEAST) < _LEAST):
        raise ExtractionError(
            "MPI is about to run out of communicators, of which each mesh holds several. Keep "
            "fewer meshes, problems, extractors and solutions. Results may be kept, on all ranks."
        )
