"""Gmsh's MSH files, versions 2.2 and 4.1, text or binary. Gmsh itself is not needed."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import ExtractionError
from ..elements.blocks import Block, Contents, Labels, by_value
from .text import decode

# The number of nodes of each element type.
NODE_COUNTS = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49, 48: 64, 49: 81},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
    "prism": {6: 6, 18: 15, 13: 18},
    "pyramid": {7: 5, 19: 13, 14: 14},
}
_EXACT = 2**53  # the integers that a float holds
TYPES = {kind: (shape, n) for shape, kinds in NODE_COUNTS.items() for kind, n in kinds.items()}


class Entity(NamedTuple):
    """A point, curve, surface or volume: its physical tags, and the partitions that it is in."""

    tags: list[int]
    partitions: list[int]


class Section:
    """The numbers between $Name and $EndName, to be taken in order."""

    def __init__(self, name: str, content: bytes, binary: bool) -> None:
        self.name, self.content, self.binary, self.position = name, content, binary, 0
        if not binary:
            try:
                self.numbers = np.fromstring(content.strip(), sep=" ")
            except ValueError as error:
                raise ExtractionError(
                    f"its ${name} section is damaged: it holds more than plain numbers."
                ) from error

    def raw(self, dtype: np.dtype, count: int) -> np.ndarray:
        """The next `count` records of a binary section."""
        start = self._advance(count * dtype.itemsize, len(self.content))
        return np.frombuffer(self.content, dtype, count, start)

    def take(self, code: str, count: int) -> np.ndarray:
        """The next `count` numbers, which a binary file holds with the NumPy type `code`."""
        if self.binary:
            values = self.raw(np.dtype("<" + code), int(count))
        else:
            values = self.numbers[self._advance(int(count), len(self.numbers)) : self.position]
        return values.astype(float) if code == "f8" else self.whole(values)

    def whole(self, values: np.ndarray) -> np.ndarray:
        """Numbers that must be integers."""
        if values.dtype.kind == "f":
            self.require(bool(((abs(values) < _EXACT) & (np.floor(values) == values)).all()))
        return values.astype(np.int64)

    def one(self, code: str) -> int:
        return int(self.take(code, 1)[0])

    def heading(self) -> int:
        """The count that opens a section of version 2. It is text in binary files too."""
        if not self.binary:
            return self.one("i4")
        match = re.match(rb" *(\d{1,18})\s*?\n", self.content)
        self.require(match is not None)
        assert match
        self.position = match.end()
        return int(match[1])

    def left(self) -> int:
        """How many 4-byte integers, or numbers of text, have not been taken."""
        if self.binary:
            return (len(self.content) - self.position) // 4
        return len(self.numbers) - self.position

    def require(self, condition: bool) -> None:
        if not condition:
            raise ExtractionError(
                f"its ${self.name} section does not hold what its counts announce. The file is "
                "damaged: save it again."
            )

    def _advance(self, step: int, end: int) -> int:
        self.require(0 <= step <= end - self.position)
        self.position += step
        return self.position - step


def read(path: Path) -> Contents:
    """The mesh of an MSH file, with its physical groups."""
    content = path.read_bytes()
    binary = bool(re.match(rb"\s*\$MeshFormat\s+\S+\s+1\s", content))
    if not binary:
        content = decode(content).encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+[01]\s+(\d+)[ \t\r]*\n", content)
    if header is None:
        raise ExtractionError("it has no $MeshFormat section, so it is not a Gmsh mesh.")
    version = header[1].decode(errors="replace")
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise ExtractionError(f"it is of MSH version {version}. Save it as version 4.1 or 2.2.")
    if binary and (header[2] != b"8" or not content.startswith(b"\1\0\0\0", header.end())):
        raise ExtractionError("its binary numbers are not 64-bit little-endian. Save it as text.")

    def text_of(name: str, needed: bool = False) -> bytes | None:
        start = re.search(rb"\$%s[ \t\r]*\n" % name.encode(), content)
        if start is None and not needed:
            return None
        stop = content.find(b"$End" + name.encode(), start.end()) if start else -1
        if start is None or stop < 0:
            raise ExtractionError(
                f"its ${name} section is missing or has no end. The file is truncated, or was "
                "saved before meshing."
            )
        if re.compile(rb"\$%s[ \t\r]*\n" % name.encode()).search(content, stop):
            raise ExtractionError(f"it has several ${name} sections. Save it again with Gmsh.")
        return content[start.end() : stop]

    heads = "ParametricNodes" if text_of("ParametricNodes") else "Nodes", "Elements"
    nodes, elements = (Section(n, text_of(n, True) or b"", binary) for n in heads)
    if version == "4.1":
        groups: dict[tuple[int, int], Entity] = {}
        for name in ("Entities", "PartitionedEntities"):
            if (entities := text_of(name)) is not None:
                groups |= _entity_groups(Section(name, entities, binary))
        numbers, x = _nodes_4(nodes)
        blocks = _elements_4(elements, groups)
    else:
        numbers, x = (_nodes_2 if nodes.name == "Nodes" else _parametric_nodes_2)(nodes)
        blocks = _elements_2(elements)
    nodes.require(nodes.left() == 0)
    elements.require(elements.left() == 0)
    labels, names = Labels(numbers, "node"), _names(decode(text_of("PhysicalNames") or b""))
    blocks = [block._replace(nodes=labels.rows(block.nodes)) for block in blocks]
    contents = Contents(x, blocks, names, from_gmsh=True, repeats=True)
    if names and version != "4.1" and not any(block.groups for block in blocks):
        contents.notes.append(
            f"Its groups, such as {names[0][0]!r}, have names but no elements. Gmsh writes that "
            "for version 2.2 with Mesh.SaveAll = 1: save it as version 4.1, or without that."
        )
    return contents


def _names(text: str) -> list[tuple[str, int, int]]:
    names = []
    for line in text.strip().splitlines()[1:]:
        if match := re.fullmatch(r'\s*([0-3])\s+-?([0-9]{1,18})\s+"(.*)"\s*', line):
            names.append((match[3].strip(), int(match[1]), int(match[2])))
        elif line.strip():
            raise ExtractionError(f'the physical name {line!r} is not of the form 1 5 "name".')
    return names


def _element_type(kind: int) -> tuple[str, int]:
    if kind not in TYPES:
        raise ExtractionError(
            f"it has elements of Gmsh type {kind}. Save complete elements "
            "(Mesh.SecondOrderIncomplete = 0) of order 4 or less."
        )
    return TYPES[kind]


def _entity_groups(section: Section) -> dict[tuple[int, int], Entity]:
    """What is known of each (dimension, entity)."""
    partitioned = section.name == "PartitionedEntities"
    if partitioned:
        section.one("u8")
        section.take("i4", 2 * section.one("u8"))
    groups = {}
    for dim, count in enumerate(section.take("u8", 4)):
        for _ in range(count):
            entity, parent_dim, parts = section.one("i4"), dim, []
            if partitioned:
                parent_dim = section.take("i4", 2)[0]
                parts = section.take("i4", section.one("u8")).tolist()
            section.take("f8", 6 if dim else 3)
            # A negative tag only reverses the entity. Seams between partitions are in no group.
            tags = np.abs(section.take("i4", section.one("u8"))).tolist()
            groups[dim, entity] = Entity(tags if parent_dim == dim else [], parts)
            if dim:
                section.take("i4", section.one("u8"))
    return groups


def _nodes_4(section: Section) -> tuple[np.ndarray, np.ndarray]:
    numbers, x = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(section.take("u8", 4)[0]):
        dim, _, parametric = section.take("i4", 3)
        section.require(0 <= dim <= 3 and parametric in (0, 1))
        count, width = section.one("u8"), 3 + int(dim * parametric)
        numbers.append(section.take("u8", count))
        x.append(section.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(numbers), np.concatenate(x)


def _elements_4(section: Section, groups: dict[tuple[int, int], Entity]) -> list[Block]:
    blocks, seen = [], set[int]()
    for _ in range(section.take("u8", 4)[0]):
        dim, entity, kind = section.take("i4", 3).tolist()
        shape, width = _element_type(kind)
        count = section.one("u8")
        nodes = section.take("u8", count * (width + 1)).reshape(count, width + 1)[:, 1:]
        tags, parts = groups.get((dim, entity), ([], []))
        seen.update(parts if len(parts) == 1 else ())
        blocks.append(Block(shape, nodes, [(tag, np.arange(count)) for tag in tags]))
    if len(seen) == 1 and any(set(own.partitions) - seen for own in groups.values()):
        raise ExtractionError(
            "it holds only one partition of its mesh. Save that with "
            "Mesh.PartitionSplitMeshFiles = 0."
        )
    return blocks


def _nodes_2(section: Section) -> tuple[np.ndarray, np.ndarray]:
    count = section.heading()
    if section.binary:
        records = section.raw(np.dtype([("number", "<i4"), ("x", "<f8", 3)]), count)
        return records["number"].astype(np.int64), records["x"]
    rows = section.take("f8", 4 * count).reshape(count, 4)
    return section.whole(rows[:, 0]), rows[:, 1:]


def _parametric_nodes_2(section: Section) -> tuple[np.ndarray, np.ndarray]:
    """Each node also has its entity, and its place on that if it is a curve or a surface."""
    numbers, x = [], []
    for _ in range(section.heading()):
        numbers.append(section.one("i4"))
        x.append(section.take("f8", 3))
        dim = section.take("i4", 2)[0]
        section.take("f8", dim if dim in (1, 2) else 0)
    return np.array(numbers, np.int64), np.reshape(x, (-1, 3))


def _elements_2(section: Section) -> list[Block]:
    remaining = section.heading()
    data = section.take("i4", section.left())
    view, position = data.data, 0
    # Where the tags of each element begin, by its type and number of tags.
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    while remaining > 0:
        section.require(position + 3 < len(data))
        if section.binary:
            kind, count, tags = view[position : position + 3]
            first = position + 4
        else:
            (kind, tags), count = view[position + 1 : position + 3], 1
            first = position + 3
        step = 1 + tags + _element_type(kind)[1]
        position = first - 1 + count * step
        section.require(count > 0 and tags >= 0 and position <= len(data))
        starts[kind, tags].extend(range(first, position, step))
        remaining -= count
    section.require(position == len(data))
    blocks = []
    for (kind, tags), offsets in starts.items():
        shape, width = TYPES[kind]
        at = np.array(offsets, dtype=np.int64)
        groups = [group for group in by_value(np.abs(data[at])) if tags and group[0]]
        blocks.append(Block(shape, data[at[:, None] + tags + np.arange(width)], groups))
    return blocks
