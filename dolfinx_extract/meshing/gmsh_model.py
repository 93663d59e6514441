"""Borrowing Gmsh: a scratch model that leaves the user's session alone, and its mesh as arrays."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import ExtractionError
from .blocks import Block, assemble
from .cells import Cells

SHAPES = {
    "Point": "point",
    "Line": "interval",
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
    "Hexahedron": "hexahedron",
    "Prism": "prism",
    "Pyramid": "pyramid",
}

# Options that shape a mesh are pinned, so that those of the user's session don't reach ours.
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


def optional(module: str, purpose: str) -> Any:
    """Import a package of the `mesh` extra, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ExtractionError(
            f"{purpose} needs the Python package {module}: pip install {module}"
        ) from error
    except OSError as error:
        raise ExtractionError(
            f"{purpose} needs {module}, which lacks a system library ({error}). For Gmsh on Debian "
            "or Ubuntu: apt-get install libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1"
        ) from error


@contextmanager
def scratch_model(purpose: str, options: dict[str, float] | None = None) -> Iterator[Any]:
    """The gmsh module, with an empty model current. Models and options are restored afterwards."""
    gmsh = optional("gmsh", purpose)
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    wanted = OPTIONS | (options or {})
    before = {name: gmsh.option.getNumber(name) for name in wanted}
    current = gmsh.model.getCurrent()
    for name, value in wanted.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("dolfinx_extract scratch")
    try:
        yield gmsh
    finally:
        if borrowed:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()


def model_cells(model: Any) -> Cells:
    """The mesh of the current Gmsh model, with its physical groups."""
    numbers, x, _ = model.mesh.getNodes()
    order = np.argsort(numbers)
    numbers, x = numbers[order], x.reshape(-1, 3)[order]
    blocks = []
    for dim, entity in model.getEntities():
        tags = [abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dim, entity)]
        for kind, _, flat in zip(*model.mesh.getElements(dim, entity), strict=True):
            name, _, degree, count, reference, _ = model.mesh.getElementProperties(kind)
            shape = SHAPES.get(name.split()[0])
            if shape is None:
                raise ExtractionError(f"it has elements of the unsupported type {name!r}.")
            reference = np.reshape(reference, (count, -1))
            if shape in ("interval", "quadrilateral", "hexahedron"):
                reference = (reference + 1) / 2
            nodes = np.searchsorted(numbers, flat).reshape(-1, count)
            groups = [(tag, np.arange(len(nodes))) for tag in tags]
            blocks.append(Block(shape, degree, reference, nodes, groups))

    names: dict[str, tuple[int, int]] = {}
    # If groups of several dimensions share a name, facets keep it: conditions are put on them.
    facet = model.getDimension() - 1
    for dim, tag in sorted(model.getPhysicalGroups(), key=lambda group: group[0] != facet):
        if name := model.getPhysicalName(dim, tag):
            names[name if name not in names else f"{name}_{dim}d"] = (dim, abs(tag))
    return assemble(x, blocks, names)
