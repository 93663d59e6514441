"""Borrowing Gmsh: a scratch model that leaves the user's own alone, and its mesh as arrays."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ..meshing.elements.assemble import assemble
from ..meshing.elements.blocks import Block, Contents
from ..meshing.serial_mesh import SerialMesh
from ..optional import optional
from ._gmsh_options import OPTIONS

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


@contextmanager
def scratch_model(options: dict[str, float]) -> Iterator[ModuleType]:
    """The gmsh module, with an empty model current. Models and options are restored afterwards."""
    gmsh = optional("gmsh", "Meshing a specimen")
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    wanted, before = OPTIONS | options, {}
    for name in wanted:
        with suppress(Exception):  # an older Gmsh lacks some, and raises no finer type
            before[name] = gmsh.option.getNumber(name)
    current = gmsh.model.getCurrent()
    box = [
        gmsh.option.getNumber(f"General.{end}{axis}") for end in ("Min", "Max") for axis in "XYZ"
    ]
    diagonal = gmsh.option.getNumber("General.BoundingBoxSize")
    for name in before:
        gmsh.option.setNumber(name, wanted[name])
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
    return assemble(Contents(x, blocks, names, from_gmsh=True)).cells


def rounded(value: float) -> float:
    """Drop the last bits, so that a specimen gets the same cells in any unit of length."""
    return round(value, _DECIMALS)
