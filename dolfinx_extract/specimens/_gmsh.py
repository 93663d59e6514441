"""Borrowing Gmsh: a scratch model that leaves the user's own alone, and its mesh as arrays."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ..meshing.blocks import Block, assemble
from ..meshing.optional import optional
from ..meshing.serial_mesh import SerialMesh

if TYPE_CHECKING:
    from gmsh import model as gmsh_model

type Model = type[gmsh_model]

SIZE_SLACK = 1e-6  # relative: a side of exactly n cells must not get n + 1 for its round-off
_DECIMALS = 12  # of a length near 1: above round-off, and far below Gmsh's own tolerance

SHAPES = {
    "Point": "point",
    "Line": "interval",
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
}

# Options that shape a mesh are pinned, so that the user's own don't reach ours.
OPTIONS = {
    "General.Terminal": 0,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Geometry.Tolerance": 1e-8,
    "Geometry.ToleranceBoolean": 0,
    "Geometry.ScalingFactor": 1,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.HighOrderOptimize": 0,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 1,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MinimumCirclePoints": 7,
    "Mesh.MinimumCurvePoints": 3,
    "Mesh.Optimize": 1,
    "Mesh.OptimizeNetgen": 0,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombinationAlgorithm": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.ScalingFactor": 1,
    "Mesh.SecondOrderIncomplete": 0,
    "Mesh.SecondOrderLinear": 0,
    "Mesh.Smoothing": 1,
    "Mesh.SubdivisionAlgorithm": 0,
}


@contextmanager
def scratch_model(options: dict[str, float]) -> Iterator[ModuleType]:
    """The gmsh module, with an empty model current. Models and options are restored afterwards."""
    gmsh = optional("gmsh", "Meshing a specimen")
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    wanted = OPTIONS | options
    before = {name: gmsh.option.getNumber(name) for name in wanted}
    current = gmsh.model.getCurrent()
    box = [
        gmsh.option.getNumber(f"General.{end}{axis}") for end in ("Min", "Max") for axis in "XYZ"
    ]
    diagonal = gmsh.option.getNumber("General.BoundingBoxSize")
    for name, value in wanted.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("dolfinx_extract scratch")
    try:
        yield gmsh
    finally:
        if borrowed:
            gmsh.model.remove()
            _restore_extent(gmsh, box, diagonal)
            gmsh.model.setCurrent(current)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()


def _restore_extent(gmsh: ModuleType, box: list[float], diagonal: float) -> None:
    """Gmsh takes its default cell size and its tolerances from the last model that it saw.

    That size cannot be set, so it is shown a model of two points that has the former one.
    """
    for ends in box, [0.0] * 3 + [diagonal / math.sqrt(3)] * 3:
        gmsh.model.add("dolfinx_extract scratch")
        gmsh.model.geo.addPoint(*ends[:3])
        gmsh.model.geo.addPoint(*ends[3:])
        gmsh.model.geo.synchronize()
        gmsh.model.remove()
        if gmsh.option.getNumber("General.BoundingBoxSize") == diagonal:
            break


def model_cells(model: Model) -> SerialMesh:
    """The mesh of the current Gmsh model, with its physical groups."""
    numbers, x, _ = model.mesh.getNodes()
    order = np.argsort(numbers)
    numbers, x = numbers[order], x.reshape(-1, 3)[order]
    blocks = []
    for dim, entity in model.getEntities():
        tags = [int(tag) for tag in model.getPhysicalGroupsForEntity(dim, entity)]
        for kind, _, flat in zip(*model.mesh.getElements(dim, entity), strict=True):
            name, _, _, count, _, _ = model.mesh.getElementProperties(kind)
            nodes = np.searchsorted(numbers, flat).reshape(-1, count)
            groups = [(tag, np.arange(len(nodes))) for tag in tags]
            blocks.append(Block(SHAPES[name.split()[0]], nodes, groups))
    names = [(model.getPhysicalName(*group), *group) for group in model.getPhysicalGroups()]
    return assemble(x, blocks, names)


def rounded(value: float) -> float:
    """Drop the last bits, so that a specimen gets the same cells in any unit of length."""
    return round(value, _DECIMALS)
