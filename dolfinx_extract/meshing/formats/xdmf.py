"""XDMF files as DOLFINx and meshio write them, with their tags."""

from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...errors import ExtractionError
from ..blocks import DIMENSIONS, Block, assemble, by_value
from ..optional import optional
from ..serial_mesh import SerialMesh

SHAPES = {
    "polyv": "point",
    "polyl": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
    "pyr": "pyramid",
}
# Codes in a mixed topology. The first two are followed by their node count.
MIXED = {
    1: ("point", 0),
    2: ("interval", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


def read(path: Path) -> SerialMesh:
    """The mesh of an XDMF file. Integer data on its cells and on further grids become tags."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ExtractionError(f"it is truncated, or not XML ({error}).") from error
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    geometries = [item for grid in grids for item in grid.findall("Geometry/DataItem")]
    if not geometries:
        raise ExtractionError("it has no grid with a topology and a geometry.")
    x = _array(path, geometries[0]).astype(float)
    if x.ndim != 2 or x.shape[1] not in (2, 3):
        raise ExtractionError(f"its geometry has the shape {x.shape}, not (nodes, 2 or 3).")
    if any(not np.array_equal(_array(path, item), x) for item in geometries[1:]):
        raise ExtractionError("it holds several meshes. Write each to a file of its own.")

    blocks: list[Block] = []
    owner: dict[tuple[int, int], ElementTree.Element] = {}
    for grid in grids:
        parts = _topology(path, grid.findall("Topology")[0])
        values = _tags(path, grid, sum(len(nodes) for _, nodes, _ in parts))
        for shape, nodes, rows in parts:
            groups = [] if values is None else by_value(values[rows])
            for tag, _ in groups:
                if (first := owner.setdefault((DIMENSIONS[shape], tag), grid)) is not grid:
                    raise ExtractionError(
                        f"the grids {first.get('Name')!r} and {grid.get('Name')!r} both use the "
                        f"tag {tag}. Give them different tags, or write only one of them."
                    )
            blocks.append(Block(shape, nodes, groups))
    return assemble(x, blocks, [])


def _array(path: Path, item: ElementTree.Element) -> np.ndarray:
    text, form = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    kind = item.get("DataType") or item.get("NumberType") or "Float"
    letter = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}[kind]
    if form == "XML":
        values = np.array(text.split(), dtype=float if letter == "f" else np.int64)
    else:
        name, _, key = text.rpartition(":") if form == "HDF" else (text, "", "")
        if not (source := path.parent / name).is_file():
            raise ExtractionError(f"its data file {str(source)!r} is missing. Keep them together.")
        if form == "HDF":
            try:
                with optional("h5py", "Reading XDMF files").File(source, "r") as file:
                    values = file[key][()]
            except (OSError, KeyError) as error:
                raise ExtractionError(
                    f"its data file {str(source)!r} is truncated or still open ({error})."
                ) from error
        else:
            size = 1 if "Char" in kind else item.get("Precision", "4")
            values = np.fromfile(source, dtype=f"{letter}{size}")
    if shape != [-1] and values.size != np.prod(shape):
        raise ExtractionError(f"an array of shape {shape} has {values.size} entries.")
    return values.reshape(shape)


def _topology(path: Path, node: ElementTree.Element) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """(shape, nodes, positions in the grid) for each type of element."""
    kind = node.get("TopologyType") or node.get("Type") or ""
    data = _array(path, node.findall("DataItem")[0]).astype(np.int64)
    if kind.lower() != "mixed":
        for start, shape in SHAPES.items():
            if kind.lower().startswith(start):
                count = int(node.get("NumberOfElements", len(data)))
                return [(shape, data.reshape(count, -1), np.arange(count))] if count else []
        raise ExtractionError(f"it has a topology of the unsupported type {kind!r}.")
    data, position, row = data.ravel(), 0, 0
    found = defaultdict(list)
    while position < len(data):
        if data[position] not in MIXED:
            raise ExtractionError(f"it has elements of the unsupported code {data[position]}.")
        shape, width = MIXED[data[position]]
        if not width:
            position += 1
            width = max(int(data[position]), 1)
        found[shape, width].append((position + 1, row))
        position, row = position + 1 + width, row + 1
    parts = []
    for (shape, width), pairs in found.items():
        starts, rows = np.array(pairs).T
        parts.append((shape, data[starts[:, None] + np.arange(width)], rows))
    return parts


def _tags(path: Path, grid: ElementTree.Element, count: int) -> np.ndarray | None:
    """The one integer attribute of a grid's elements."""
    candidates = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name = attribute.get("Name")
        values = _array(path, attribute.findall("DataItem")[0]).ravel()
        # DOLFINx declares no number type for tags, but names them after their grid.
        whole = values.dtype.kind in "iu" or (name == grid.get("Name") and not (values % 1).any())
        if whole and len(values) == count and name != "gmsh:geometrical":
            candidates[name] = values.astype(np.int64)
    if "gmsh:physical" in candidates:
        return candidates["gmsh:physical"]
    if len(candidates) > 1:
        raise ExtractionError(
            f"any of its cell data {list(candidates)} could be the tags. Write only one of them."
        )
    return next(iter(candidates.values()), None)
