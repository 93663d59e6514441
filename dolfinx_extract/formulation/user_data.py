"""Recognise each form in which a user may give data, and check it."""

from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from ufl.core.expr import Expr

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import flat
from ..errors import ExtractionError, collectively
from ..geometry.tags import Where, describe, select
from .coefficients import (
    ByRegion,
    Coefficient,
    Data,
    Expression,
    Formula,
    Numbers,
    NumPyFunction,
    Stack,
    values_at,
)

# A function of x is tried near the body's centre, at a number of points that is no shape's size.
_TRIAL = np.linspace(-0.05, 0.06, 7)


def regions(data: MeshData, cells: CellMaps, keys: Sequence[Where], name: str) -> np.ndarray:
    """For each owned cell, the index of the one key that marks it."""
    region, times = np.zeros(cells.count, int), np.zeros(cells.count, int)
    for index, key in enumerate(keys):
        marked = select(data, key, cells.dim)
        marked = marked[marked < cells.count]
        region[marked] = index
        times[marked] += 1
    for wrong, fault in (times == 0, "no value"), (times > 1, "more than one value"):
        if count := cells.comm.allreduce(int(wrong.sum()), MPI.SUM):
            raise ExtractionError(
                f"{name} gives {fault} to {count} cells. Its keys ({describe(tuple(keys))}) must "
                "cover each cell once."
            )
    return region


def as_coefficient(
    given: Data, data: MeshData, cells: CellMaps, size: int | None, name: str
) -> Coefficient:
    """Wrap any accepted form of data, which must have `size` components if that is given."""
    coefficient = _wrap(given, data, cells, size, name)
    coefficient.name = name.split("`")[1] if "`" in name else name
    if size is not None and coefficient.size != size:
        if coefficient.zero and coefficient.size == 1:
            return Numbers(np.zeros(size))
        raise ExtractionError(f"{name} has {coefficient.size} component(s), but needs {size}.")
    return coefficient


def _wrap(given: Data, data: MeshData, cells: CellMaps, size: int | None, name: str) -> Coefficient:
    if isinstance(given, Coefficient):
        return given
    if isinstance(given, Mapping) and given:
        parts = [as_coefficient(value, data, cells, size, name) for value in given.values()]
        return ByRegion(cells, regions(data, cells, list(given), name), parts)
    if isinstance(given, fem.Constant) and not np.iscomplexobj(given.value):
        return Numbers(given)
    if isinstance(given, Expr):
        if ufl.domain.extract_domains(given):
            return Expression(cells, given, name)
        return Numbers([component(()) for component in flat(given)])
    if isinstance(given, tuple | list) and given:
        sizes = [
            len(part) if isinstance(part, tuple | list) and size in (cells.dim**2, 9) else 1
            for part in given
        ]
        parts = [
            as_coefficient(part, data, cells, n, f"A component of {name[0].lower()}{name[1:]}")
            for part, n in zip(given, sizes, strict=True)
        ]
        return Stack(*parts)
    if callable(given):
        return _wrap_function(given, data, cells, size, name)
    values = np.asarray(given)
    if (
        values.dtype.kind not in "iuf"
        or values.ndim > 1 + (size in (cells.dim**2, 9))
        or not np.isfinite(values).all()
    ):
        raise ExtractionError(
            f"{name} must be a finite real number, a sequence, a Constant, a Function, a UFL "
            f"expression or a function of x, not {given!r}."
        )
    return Numbers(values.copy())


def _wrap_function(
    function: Callable[..., Data], data: MeshData, cells: CellMaps, size: int | None, name: str
) -> Coefficient:
    """Try the function on an array first, since that needs no compiling, and then on UFL."""
    x = np.zeros((3, len(_TRIAL)))
    x[: cells.dim] = cells.centre[:, None] + cells.size * _TRIAL
    with collectively(cells.comm, f"{name} could not be evaluated"):
        try:
            return NumPyFunction(cells, function, len(values_at(function, x)))
        except Exception as numpy_error:
            try:
                result = function(ufl.SpatialCoordinate(cells.mesh))
            except Exception as ufl_error:
                raise ExtractionError(
                    f"{name} is a function that fails on a NumPy array x of shape (3, n) "
                    f"({numpy_error!r}) and on a UFL coordinate ({ufl_error!r}). Write it with "
                    "one of the two."
                ) from ufl_error
    return _wrap(result, data, cells, size, name)


def _diagonal_or_matrix(given: Data, data: MeshData, cells: CellMaps, name: str) -> Coefficient:
    dim, sequence = cells.dim, tuple | list
    rows = (
        np.ndim(given) == 2
        if isinstance(given, np.ndarray)
        else isinstance(given, sequence)
        and any(isinstance(row, sequence | np.ndarray) for row in given)
    )
    given = [tuple(row) if isinstance(row, np.ndarray) else row for row in given] if rows else given
    own = as_coefficient(given, data, cells, dim**2 if rows else None, name)
    if own.size not in (1, dim, dim**2):
        raise ExtractionError(
            f"{name} has {own.size} components, but needs 1, {dim} or {dim} × {dim}."
        )
    return own


def _square(own: Coefficient, dim: int) -> Coefficient:
    if own.size == dim**2:
        return own
    matrix = Formula(
        lambda *k: [k[i % len(k)] * (1 if i == j else 0) for i, j in np.ndindex(dim, dim)],
        dim**2,
        own,
    )
    matrix.degree = own.degree
    return matrix


def as_matrix(given: Data, data: MeshData, cells: CellMaps, name: str) -> Coefficient:
    """A square matrix, from one; or from its diagonal, or from a multiple of the identity."""
    return _square(_diagonal_or_matrix(given, data, cells, name), cells.dim)


def as_conductivity(given: Data, data: MeshData, cells: CellMaps) -> Coefficient:
    """A scalar, if it is one in every region; else a matrix."""
    name = "`conductivity`"
    if not (isinstance(given, Mapping) and given):
        own = _diagonal_or_matrix(given, data, cells, name)
        return own if own.size == 1 else _square(own, cells.dim)
    parts = [as_conductivity(own, data, cells) for own in given.values()]
    if any(own.size > 1 for own in parts):
        parts = [_square(own, cells.dim) for own in parts]
    return ByRegion(cells, regions(data, cells, list(given), name), parts)
