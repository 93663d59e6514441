"""Exodus II files: element blocks, side sets and node sets."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import ExtractionError
from ..blocks import Block, assemble, by_value
from ..optional import optional
from ..serial_mesh import SerialMesh
from .sets import NodeSets, side_block

if TYPE_CHECKING:
    from netCDF4 import Variable

type Variables = Mapping[str, Variable]

SHAPES = {
    "SPH": "point",
    "CIR": "point",
    "BAR": "interval",
    "BEA": "interval",
    "TRU": "interval",
    "EDG": "interval",
    "TRI": "triangle",
    "QUA": "quadrilateral",
    "SHE": "quadrilateral",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
    "WED": "prism",
    "PYR": "pyramid",
}
FACES = {
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [0, 4, 7, 3],
        [0, 3, 2, 1],
        [4, 5, 6, 7],
    ],
}


def read(path: Path) -> SerialMesh:
    """The mesh of an Exodus file. Blocks and sets keep their ids as tags, where those are free."""
    netcdf = optional("netCDF4", "Reading Exodus files")
    try:
        file = netcdf.Dataset(path)
    except OSError as error:
        raise ExtractionError(f"it is truncated, or not an Exodus file ({error}).") from error
    with file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        # The classic netCDF library reads past the end of a cut file without complaint.
        needed = sum(v.size * np.dtype(v.dtype).itemsize for v in file.variables.values())
        if file.data_model.startswith("NETCDF3") and needed > path.stat().st_size:
            raise ExtractionError("it is truncated: it is shorter than the data it announces.")
        return _mesh(file.variables)


def _entries(variables: Variables, prefix: str, data: str) -> list[tuple[int, int, str]]:
    """(number in the file, id, name) of each block or set that is not empty."""
    ids = variables[f"{prefix}_prop1"][:] if f"{prefix}_prop1" in variables else []
    entries = []
    for i, tag in enumerate(ids):
        name = variables[f"{prefix}_names"][i].tobytes() if f"{prefix}_names" in variables else b""
        if f"{data}{i + 1}" in variables:
            entries.append((i + 1, int(tag), name.split(b"\0")[0].decode(errors="replace").strip()))
    return entries


def _mesh(variables: Variables) -> SerialMesh:
    axes = [variables[name][:] for name in ("coordx", "coordy", "coordz") if name in variables]
    if not axes and "coord" not in variables:
        raise ExtractionError("it has no coordinates, so it is not an Exodus mesh.")
    x = np.array(axes or variables["coord"][:], dtype=float).T
    blocks, names, skipped = [], [], []
    for i, tag, name in _entries(variables, "eb", "connect"):
        kind = variables[f"connect{i}"].elem_type.upper()
        if kind[:3] not in SHAPES:
            raise ExtractionError(f"it has elements of the unsupported type {kind!r}.")
        nodes = variables[f"connect{i}"][:].astype(np.int64) - 1
        blocks.append(Block(SHAPES[kind[:3]], nodes, [(tag, np.arange(len(nodes)))]))
        names.append((name, blocks[-1].dim, tag))
        # The first two sides of a shell are its faces.
        skipped.append(2 * ("SHELL" in kind or (kind[:3] == "TRI" and x.shape[1] == 3)))
    node_sets = NodeSets(x, blocks)
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])

    def free(dim: int, tag: int) -> int:
        taken = [t for _, d, t in names if d == dim]
        return tag if tag not in taken else max(*taken, *every_id) + 1

    side_sets = _entries(variables, "ss", "elem_ss")
    point_sets = _entries(variables, "ns", "node_ns")
    every_id = [tag for _, tag, _ in side_sets + point_sets]
    for i, tag, name in side_sets:
        elements, sides = variables[f"elem_ss{i}"][:] - 1, variables[f"side_ss{i}"][:]
        if elements.min() < 0 or elements.max() >= starts[-1]:
            raise ExtractionError(f"the side set {name or tag!r} has elements that don't exist.")
        tag = free(node_sets.dim - 1, tag)
        for b, which in by_value(np.searchsorted(starts, elements, "right") - 1):
            rows = elements[which] - starts[b]
            blocks.append(side_block(blocks[b], rows, sides[which] - skipped[b], FACES, tag))
        names.append((name, node_sets.dim - 1, tag))
    for i, tag, name in point_sets:
        members = variables[f"node_ns{i}"][:] - 1
        if members.min() < 0 or members.max() >= len(x):
            raise ExtractionError(f"the node set {name or tag!r} has nodes that don't exist.")
        block = node_sets.block(members, tag)
        if not (name and any((name, block.dim) == known[:2] for known in names)):
            tag = free(block.dim, tag)
            blocks.append(block._replace(groups=[(tag, block.groups[0][1])]))
            names.append((name, block.dim, tag))
    return assemble(x, blocks, names)
