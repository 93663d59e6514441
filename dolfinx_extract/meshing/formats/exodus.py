"""Exodus II files: element blocks, side sets and node sets."""

from pathlib import Path

import numpy as np

from ...errors import ExtractionError
from ..elements.blocks import Block, Contents, NodeSet, by_block, group_block
from ..elements.shapes import FACETS, FILE_ORDER, label_sets, side_tables
from .isolated import call
from .limits import most_bytes

type Variables = dict[str, np.ndarray]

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
FACES = side_tables(
    tetrahedron="124 234 143 132",
    hexahedron="1265 2376 3487 1584 1432 5678",
    prism="1254 2365 1463 132 456",
    pyramid="125 235 345 415 1432",
)
_MESH = "attrib", "coord", "connect", "eb_", "ss_", "ns_", "elem_ss", "side_ss", "node_ns"
_DAMAGED = "it is truncated, or not an Exodus file"


def _integers(variables: Variables, name: str, ndim: int = 1) -> np.ndarray:
    values = variables.get(name, np.empty(0))
    if values.dtype.kind not in "iu" or values.ndim != ndim:
        raise ExtractionError(f"{_DAMAGED} (its array {name} is missing, or of the wrong kind).")
    return values.astype(np.int64)


def _entries(variables: Variables, prefix: str, data: str) -> list[tuple[int, int, str]]:
    """(number in the file, id, name) of each block or set that is not empty."""
    numbers = sorted(int(own) for name in variables if (own := name.removeprefix(data)).isdecimal())
    ids = _integers(variables, f"{prefix}_prop1") if numbers else np.empty(0, int)
    names, entries = variables.get(f"{prefix}_names", np.empty(0)), []
    for i in numbers:
        if not 0 < i <= len(ids):
            raise ExtractionError(f"{_DAMAGED} (its array {data}{i} has no id).")
        name = names[i - 1 : i].tobytes().split(b"\0")[0].decode(errors="replace").strip()
        if variables[f"{data}{i}"].size:
            entries.append((i, int(ids[i - 1]), name))
    return entries


def _triangles_shift(
    variables: Variables, blocks: list[Block], starts: np.ndarray, sets: list[int], skipped: list
) -> int:
    """2 if the triangles' edges are their sides from 3 on, as a shell's are; else 0.

    Where only side 3 is used, it is what puts that on the boundary.
    """
    used = [np.empty((0, 4), int)]
    for i in sets:
        elements, sides = (_integers(variables, f"{own}_ss{i}") for own in ("elem", "side"))
        if sides.shape == elements.shape and 0 < elements.min() <= elements.max() <= starts[-1]:
            for b, own in by_block(starts, elements - 1):
                if skipped[b] is None:
                    vertices = blocks[b].vertices[elements[own] - 1 - starts[b]]
                    used.append(np.column_stack([sides[own], vertices]))
    table = np.vstack(used)
    if not len(table) or (table[:, 0] != 3).any():
        return 2 * int(table[:, 0].max(initial=0) > 3)
    edges = [own.vertices[:, FACETS[own.shape]].reshape(-1, 2) for own in blocks if own.dim == 2]
    label = label_sets(np.vstack([table[:, [1, 2]], table[:, [3, 1]], *edges]).clip(0))
    counts = np.bincount(label[2 * len(table) :], minlength=label.max() + 1)
    as_shell, as_plane = (counts[label[: 2 * len(table)]] == 1).reshape(2, -1).all(axis=1)
    if as_shell == as_plane:
        raise ExtractionError(
            "its triangles have three coordinates and only side 3 is used, which may be their "
            "first edge or their last. Save it with two coordinates."
        )
    return 2 * int(as_shell)


def read(path: Path) -> Contents:
    """The mesh of an Exodus file. Blocks and sets keep their ids as tags, where those are free."""
    found = call("netcdf", "netCDF4", path, _MESH, most_bytes(), fault=_DAMAGED)
    variables = {name: values for name, (values, _) in found.items()}
    axes = [variables[name] for name in ("coordx", "coordy", "coordz") if name in variables]
    if not axes and "coord" not in variables:
        raise ExtractionError("it has no coordinates, so it is not an Exodus mesh.")
    axes = axes or list(np.atleast_2d(variables["coord"]))
    if not 1 < len(axes) < 4 or any(
        a.shape != (axes[0].size,) or a.dtype.kind != "f" for a in axes
    ):
        raise ExtractionError(f"{_DAMAGED} (its coordinates are of the wrong shape or kind).")
    contents, skipped = Contents(np.array(axes, float).T, []), list[int | None]()
    blocks, x, shells, thicknesses = contents.blocks, contents.x, list[str](), set[float]()
    for i, tag, name in _entries(variables, "eb", "connect"):
        kind, nodes = found[f"connect{i}"][1].upper(), _integers(variables, f"connect{i}", 2) - 1
        if kind[:3] not in SHAPES or nodes.shape[1] < len(FILE_ORDER[SHAPES[kind[:3]]]):
            raise ExtractionError(f"it has elements of the unsupported type {kind!r}.")
        label = f"the {kind} elements of block {name or tag}"
        blocks.append(Block(SHAPES[kind[:3]], nodes, [(tag, np.arange(len(nodes)))], label))
        contents.names.append((name, blocks[-1].dim, tag))
        if blocks[-1].dim == 2:
            shells += [kind] * ("SHELL" in kind)
            if (
                own := variables.get(f"attrib{i}", np.empty(0))
            ).ndim == 2 and own.dtype.kind == "f":
                thicknesses.update(np.unique(own[:, :1]).tolist())
        # The first two sides of a shell are its faces. A triangle in space may be numbered so.
        skipped.append(
            2 if "SHELL" in kind else None if kind[:3] == "TRI" and x.shape[1] == 3 else 0
        )
    dim, starts = contents.dim, np.cumsum([0, *(len(block.nodes) for block in blocks)])
    contents.left_out += [block.label for block in blocks if block.dim < dim]
    if dim == 2 and shells:
        contents.notes.append(f"Its shell elements ({shells[0]}) are read as a plane body.")
    if dim == 2 and len(thicknesses) > 1:
        contents.notes.append(
            "Its elements' first attributes differ. If those are thicknesses, scale each region's "
            "material, since the body has one."
        )

    side_sets, node_sets = (
        _entries(variables, "ss", "elem_ss"),
        _entries(variables, "ns", "node_ns"),
    )
    if None in skipped and dim == 2:
        shift = _triangles_shift(variables, blocks, starts, [i for i, _, _ in side_sets], skipped)
        skipped = [shift if own is None else own for own in skipped]
    taken = {tag for _, d, tag in contents.names if d == dim - 1}
    last = max([*taken, *(tag for _, tag, _ in side_sets + node_sets)], default=0)
    for i, tag, name in side_sets:
        elements, sides = (_integers(variables, f"{own}_ss{i}") for own in ("elem", "side"))
        if elements.min() < 1 or elements.max() > starts[-1] or sides.shape != elements.shape:
            raise ExtractionError(f"the side set {name or tag!r} has elements that don't exist.")
        if tag in taken:
            tag = last = last + 1
        taken.add(tag)
        for b, own in by_block(starts, elements - 1):
            rows = elements[own] - 1 - starts[b]
            if blocks[b].dim == dim > 1:
                if skipped[b] and sides[own].min() <= 2:
                    raise ExtractionError(
                        f"the side set {name or tag!r} has a face of a shell, whose edges are its "
                        "sides from 3 on."
                    )
                facets = blocks[b].sides(rows, sides[own] - (skipped[b] or 0), FACES)
                blocks.append(group_block(facets, tag))
        contents.names.append((name, dim - 1, tag))
    for i, tag, name in node_sets:
        contents.node_sets.append(NodeSet(name, tag, _integers(variables, f"node_ns{i}") - 1))
    return contents
