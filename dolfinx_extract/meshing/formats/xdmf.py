"""XDMF files as DOLFINx and meshio write them, with their tags."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import ExtractionError
from ..elements.blocks import Block, Contents, by_value
from ..elements.shapes import DIMENSIONS
from .isolated import call
from .limits import DEEPEST, most_bytes, require_few, require_room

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
_LETTERS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}
_INCLUDE = "{*}include"
_LONGEST = 255  # characters in the name of a data file


def parse(path: Path) -> Element:
    """The root of a file."""
    try:
        return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ExtractionError(f"it is truncated, or not XML ({error}).") from error


def _count(node: Element, name: str, default: str) -> list[int]:
    """The whole numbers of an attribute."""
    words = node.get(name, default).split()
    if not all(re.fullmatch("[0-9]{1,18}", word) for word in words):
        raise ExtractionError(f"the {name} of a {node.tag} is damaged: {node.get(name)!r}.")
    return [int(word) for word in words]


def _grids(
    parent: Element, in_time: bool = False, depth: int = 0
) -> Iterator[tuple[Element, bool]]:
    """The plain grids, and whether each is a step in time. Of those, only the first counts."""
    require_few(depth, DEEPEST, "levels of grids")
    temporal = parent.get("CollectionType", "").lower() == "temporal"
    steps = parent.findall("Grid")
    # Some writers put the mesh and its tags into one collection, as steps with other names.
    firsts = {own.get("Name", "").rstrip("0123456789"): own for own in reversed(steps)}
    for grid in steps:
        if temporal and firsts[grid.get("Name", "").rstrip("0123456789")] is not grid:
            continue
        if grid.find("Grid") is not None:
            yield from _grids(grid, in_time or temporal, depth + 1)
        else:
            yield grid, in_time or temporal


class _File:
    """The arrays of a file, which may lie in other files."""

    def __init__(self, path: Path) -> None:
        self.path, self.root = path, parse(path)
        self.grids = [own for domain in self.root.findall("Domain") for own in _grids(domain)]
        self._read: dict[tuple[str, ...], np.ndarray] = {}
        self._meshes = {
            own.get("Name", ""): own
            for own in reversed(list(self.root.iter("Grid")))
            if own.find("Topology") is not None or own.find("Grid/Topology") is not None
        }

    def topology(self, grid: Element) -> Element | None:
        """A grid's own, or that which it includes."""
        if (own := grid.find("Topology")) is not None:
            return own
        for link in grid.findall(_INCLUDE):
            if "Topology" in (pointer := link.get("xpointer", "")) and not link.get("href"):
                name = re.search("""Name=['"]([^'"]*)""", pointer)
                source = self._meshes.get(name[1]) if name else self.grids[0][0]
                return None if source is None else source.find(".//Topology")
        return None

    def array(self, parent: Element) -> np.ndarray:
        """That of an element's DataItem."""
        if (
            len(items := parent.findall("DataItem")) != 1
            or len(items[0])
            or items[0].get("Reference")
        ):
            raise ExtractionError(
                f"a {parent.tag} has no plain DataItem of its own. Save it with DOLFINx or meshio."
            )
        key = (items[0].text or "").strip(), *map(str, sorted(items[0].attrib.items()))
        if key not in self._read:
            self._read[key] = self._values(items[0], key[0])
        return self._read[key]

    def _values(self, item: Element, text: str) -> np.ndarray:
        form, shape = item.get("Format", "XML"), _count(item, "Dimensions", "")
        kind = item.get("DataType") or item.get("NumberType") or "Float"
        if kind not in _LETTERS or form not in ("XML", "HDF", "Binary") or len(shape) > DEEPEST:
            raise ExtractionError(f"it has an array of the unsupported kind {form} {kind}.")
        values: object
        if form == "XML":
            try:
                values = np.fromstring(text, sep=" ")
            except ValueError as error:
                raise ExtractionError("an array is damaged: it holds more than numbers.") from error
            values = values if kind == "Float" else _whole(values)
        else:
            name, _, key = text.rpartition(":") if form == "HDF" else (text, "", "")
            if len(name) > _LONGEST or "\0" in name or not (self.path.parent / name).is_file():
                source = str(self.path.parent / name)[:_LONGEST]
                raise ExtractionError(f"its data file {source!r} is missing. Keep them together.")
            values = self._stored(item, self.path.parent / name, key, kind, shape)
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiu":
            raise ExtractionError(f"the array {text[:_LONGEST]!r} doesn't hold numbers.")
        if shape and (values.size != math.prod(shape) or max(shape) > max(values.size, DEEPEST)):
            raise ExtractionError(f"an array of shape {shape} has {values.size} entries.")
        return values.reshape(shape) if shape else values

    def _stored(self, item: Element, source: Path, key: str, kind: str, shape: list[int]) -> object:
        if item.get("Format") == "HDF":
            fault = f"its data file {str(source)!r} is truncated or still open"
            return call("hdf", "h5py", source, key, most_bytes(), fault=fault)
        size = "1" if "Char" in kind else item.get("Precision", "4")
        if size not in ("4", "8") + ("1", "2") * (kind != "Float"):
            raise ExtractionError(f"it has an array of the unsupported precision {size!r}.")
        dtype = np.dtype(f"{'>' if item.get('Endian') == 'Big' else '<'}{_LETTERS[kind]}{size}")
        start = sum(_count(item, "Seek", "0"))
        count = max(source.stat().st_size - start, 0) // dtype.itemsize
        count = min(count, math.prod(shape)) if shape else count
        require_room(count * dtype.itemsize, "an array")
        return np.fromfile(source, dtype, count, offset=start if count else 0)


def _whole(values: np.ndarray) -> np.ndarray:
    if (
        values.dtype.kind == "f"
        and not ((abs(values) < 2**53) & (np.floor(values) == values)).all()
    ):
        raise ExtractionError("an array of nodes or of tags holds more than whole numbers.")
    return values.astype(np.int64)


def read(path: Path) -> Contents:
    """The mesh of an XDMF file. Integer data on its cells and on further grids become tags.

    A file of tags alone may have no nodes.
    """
    file = _File(path)
    geometries = [file.array(own) for grid, _ in file.grids for own in grid.findall("Geometry")]
    x = geometries[0].astype(float) if geometries else np.empty((0, 3))
    if x.ndim != 2 or x.shape[1] not in (2, 3):
        raise ExtractionError(f"its geometry has the shape {x.shape}, not (nodes, 2 or 3).")
    if any(not np.array_equal(own, x, equal_nan=True) for own in geometries[1:]):
        raise ExtractionError("it holds several meshes. Write each to a file of its own.")

    blocks: list[Block] = []
    owner: dict[tuple[int, int], Element] = {}
    for grid, in_time in file.grids:
        if (topology := file.topology(grid)) is None:
            continue
        own = topology is grid.find("Topology")
        values = _tags(file, grid, topology, own or not in_time)
        for shape, nodes, rows in _topology(file, topology) if own or values is not None else ():
            groups = [] if values is None else by_value(values[rows])
            for tag, _ in groups:
                if (first := owner.setdefault((DIMENSIONS[shape], tag), grid)) is not grid:
                    raise ExtractionError(
                        f"the grids {first.get('Name')!r} and {grid.get('Name')!r} both use the "
                        f"tag {tag}. Give them different tags, or write only one of them."
                    )
            blocks.append(Block(shape, nodes, groups))
    if not blocks:
        raise ExtractionError("it has no grid with a topology and a geometry.")
    return Contents(x, blocks, repeats=True)


def _topology(file: _File, node: Element) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """(shape, nodes, positions in the grid) for each type of element."""
    kind = node.get("TopologyType") or node.get("Type") or ""
    data, base = _whole(file.array(node)), sum(_count(node, "BaseOffset", "0"))
    if kind.lower() != "mixed":
        for start, shape in SHAPES.items():
            if kind.lower().startswith(start):
                count = math.prod(
                    _count(node, "NumberOfElements", node.get("Dimensions", str(len(data))))
                )
                if data.size % (count or data.size + 1) or data.size < count:
                    raise ExtractionError(f"a topology of {count} elements has {data.size} nodes.")
                return [(shape, data.reshape(count, -1) - base, np.arange(count))] if count else []
        raise ExtractionError(f"it has a topology of the unsupported type {kind!r}.")
    data = np.append(data, 0)
    view, position, row = data.data, 0, 0
    found = defaultdict(list)
    while position < len(data) - 1:
        if view[position] not in MIXED:
            raise ExtractionError(f"it has elements of the unsupported code {view[position]}.")
        shape, width = MIXED[view[position]]
        if not width:
            position += 1
            width = max(view[position], 1)
        found[shape, width].append((position + 1, row))
        position, row = position + 1 + width, row + 1
    if position != len(data) - 1:
        raise ExtractionError("its mixed topology is truncated.")
    parts = []
    for (shape, width), pairs in found.items():
        starts, rows = np.array(pairs).T
        parts.append((shape, data[starts[:, None] + np.arange(width)] - base, rows))
    return parts


def _tags(file: _File, grid: Element, topology: Element, untyped: bool) -> np.ndarray | None:
    """The one integer attribute of a grid's elements.

    DOLFINx declares no number type for tags, but names them after their grid. It does so for a
    Function in a series too, which is not `untyped` tags.
    """
    candidates = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name, values = attribute.get("Name"), file.array(attribute).ravel()
        named = untyped and name == grid.get("Name") and bool((np.floor(values) == values).all())
        if (values.dtype.kind in "iu" or named) and name != "gmsh:geometrical":
            candidates[name] = _whole(values)
    count = sum(len(rows) for *_, rows in _topology(file, topology)) if candidates else 0
    candidates = {name: values for name, values in candidates.items() if len(values) == count}
    if "gmsh:physical" in candidates:
        return candidates["gmsh:physical"]
    if len(candidates) > 1:
        raise ExtractionError(
            f"any of its cell data {list(candidates)} could be the tags. Write only one of them."
        )
    return next(iter(candidates.values()), None)
