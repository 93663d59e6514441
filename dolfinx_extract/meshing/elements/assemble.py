"""From the contents of a file to a `SerialMesh`, with its groups."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np

from ...errors import ExtractionError
from ...geometry.tags import FURTHER_PARTS, Remarks
from ..distribute import SHAPES
from ..quarter_points import unfolded, without_quarter_points
from ..serial_mesh import SerialMesh, basis, join, lagrange, spell
from .blocks import Block, Contents, Name, NodeSet, by_block, group_block
from .body import Body
from .node_sets import spanned
from .shapes import FILE_ORDER, TRIPLES, distinct
from .simplices import simplices
from .ties import tie

LARGEST_TAG = 2**31 - 1  # of DOLFINx's MeshTags


@dataclass
class Assembled:
    """A mesh, with what a user should hear of at once, and on using it."""

    cells: SerialMesh
    notes: list[str]
    left_out: list[str]
    remarks: Remarks


def _as_they_are(body: Body) -> SerialMesh:
    """Cells of one kind, with the nodes added that serendipity cells lack."""
    (kind,), order = body.kinds, FILE_ORDER[body.kinds[0].shape]
    element, known = lagrange(kind.shape, body.order), kind.nodes.shape[1]
    x = body.x[kind.nodes[:, [*order, *range(len(order), known)]]]
    if known < element.dim:
        space = basix.create_element(
            basix.ElementFamily.serendipity,
            element.cell_type,
            2,
            basix.LagrangeVariant.legendre,
            basix.DPCVariant.legendre,
        )
        values = basis(space, element.points)
        spread = values[known:] @ np.linalg.inv(values[:known])
        # (element, added node, dim) from (added node, known node) and (element, known node, dim)
        x = np.hstack([x, x[:, :1] + spread @ (x - x[:, :1])])
    return SerialMesh(element, kind.nodes[:, order], x)


def _unique_names(names: Sequence[Name], dim: int) -> dict[str, tuple[int, int]]:
    """Where dimensions share a name, facets keep it, because conditions are put on them."""
    unique: dict[str, tuple[int, int]] = {}
    for name, d, tag in sorted(names, key=lambda group: group[1] != dim - 1):
        if name and d <= dim:
            key = f"{name}_{d}d" if name in unique and unique[name][0] != d else name
            if unique.setdefault(key, (d, tag)) != (d, tag):
                raise ExtractionError(
                    f"the groups {unique[key][1]} and {tag} are both named {name!r}. Merge them, "
                    "or rename one."
                )
    return unique


class _Groups:
    """The groups of a file, to which those of its node sets are added.

    Attributes:
        lower: The blocks below the cells' dimension.
        cells: Pairs of some cells and their tag.
        notes: The warnings.
        remarks: Those for groups that lack some nodes of their sets, by name.
    """

    def __init__(self, contents: Contents, body: Body) -> None:
        self.body, self.names, self.remarks = body, list(contents.names), dict[str, str]()
        self.lower = [own for own in contents.blocks if own.dim < body.dim and len(own.nodes)]
        self.notes = list(contents.notes)
        self.cells = [np.stack([body.cell, body.tag])]
        self._members: dict[tuple[int, int], list[tuple[Block, np.ndarray]]] = {}
        for block in contents.blocks + contents.cell_groups:
            for tag, rows in block.groups:
                self._members.setdefault((block.dim, tag), []).append((block, rows))
        self._named: dict[str, dict[int, int]] = {}
        for name, dim, tag in self.names:
            self._named.setdefault(name, {})[dim] = tag
        self._taken = {*self._members, *((dim, tag) for _, dim, tag in self.names)}
        tags = [tag for _, tag in self._taken] + [own.tag for own in contents.node_sets]
        if (worst := max(tags, key=abs, default=0)) and abs(worst) > LARGEST_TAG:
            raise ExtractionError(
                f"its tag {worst} takes more than 32 bits. Number the groups anew."
            )
        signed = [name for name, _, _ in self.names if re.fullmatch(r"G_\dD_-\d+", name)]
        signed += [
            f"tag {tag}" for dim, tag in self._members if tag < 0 and (dim, -tag) in self._members
        ]
        if signed:
            self.notes.append(
                f"Its {signed[0]} may be part of another group: outside .msh files, Gmsh gives "
                "a group's reversed curves and surfaces its negative tag. If so, name both."
            )
        self._last, self._of_nodes = max(tags, default=0), list[tuple[str, int, dict]]()
        for own in contents.node_sets:
            self._add(own)

    def _namesakes(self, own: NodeSet) -> list[tuple[int, int]]:
        """The groups that the id of a set would be taken for."""
        return [(d, own.tag) for d in range(self.body.dim) if (d, own.tag) in self._members]

    def _repeats(self, own: NodeSet) -> bool:
        """Whether it only lists the nodes of the elements, or the surface, of the same name."""
        body, listed = self.body, []
        for group in self._named.get(own.name, {}).items() if own.name else self._namesakes(own):
            listed += [block.nodes[rows].ravel() for block, rows in self._members.get(group, ())]
        if not listed:
            return False
        theirs, members = np.unique(body.alias[np.concatenate(listed)]), body.alias[own.nodes]
        if not np.isin(theirs, members).all():
            return False
        others = np.setdiff1d(members, theirs)
        cells = np.unique(body.cells_at[others].indices)
        return not any(
            np.isin(body.kinds[i].vertices[cells[which] - body.starts[i]], others).any()
            for i, which in by_block(body.starts, cells)
        )

    def _add(self, own: NodeSet) -> None:
        if self._repeats(own):
            return
        (parts, stray, doubtful), name, tags = spanned(self.body, own.nodes), own.name, {}
        if not parts:
            return
        top = max(parts)
        if name and top in self._named.get(name, {}):
            self.remarks[name] = (
                f"{name!r} means the elements or the surface of that name. The file's node set of "
                f"that name is another, and is '{name}_nodes'."
            )
            name += "_nodes"
        elif not name:
            taken = self._namesakes(own) or (top, own.tag) in self._taken
            name = f"node_set_{own.tag}" * bool(taken or len(parts) > 1 or len(stray))
            if taken and top < self.body.dim:
                self.notes.append(
                    f"Its node set {own.tag} has the id of another group: use {name!r}."
                )
        for dim, rows in parts.items():
            if (dim, tag := own.tag) in self._taken:
                tag = self._last = self._last + 1
            self._taken.add((dim, tag))
            tags[dim] = tag
            if dim == self.body.dim:
                self.cells.append(np.stack([rows, 0 * rows + tag]))
            else:
                self.lower.append(group_block(rows, tag))
        self.names.append((name, top, tags.pop(top)))
        self._of_nodes.append((name, top, tags))
        if doubtful and name:
            self.remarks[name] = (
                f"The node set {name!r} stands for all that its nodes span. That takes in cells or "
                "facets with no node of their own, at its corners or on a side wall, which may not "
                "be meant. Give a surface in its place, or a locator."
            )
        if len(stray):
            self.remarks[name] = (
                f"The node set {name!r} has {len(stray)} mid-side node(s) without the rest of "
                f"their edge or face, one at {spell(self.body.x[stray[0]])}. Those are left out. "
                "A point support or load must be at a vertex."
            )

    def by_name(self) -> dict[str, tuple[int, int]]:
        """The dimension and the tag of each name."""
        top = self.body.dim
        names = _unique_names(self.names, top)
        for name, dim, further in self._of_nodes:
            key = f"{name}_{dim}d"
            # Abaqus/CAE lists the elements beside an edge under its name. The edge is meant.
            if name and names[name][0] == top > dim:
                names[f"{name}_{top}d"], names[name] = names[name], names[key]
            for own in {name, key} if name else ():
                if names.get(own, (-1,))[0] == dim:
                    for d, tag in further.items():
                        names[own + FURTHER_PARTS[0 if d == 0 else 1 if d < top - 1 else 2]] = (
                            d,
                            tag,
                        )
        return names


def _entities(cells: SerialMesh, rows: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells' entities that some elements may consist of, and the row that each is from."""
    row = np.flatnonzero(distinct(rows) > dim)
    if dim < 2 or rows.shape[1] == (3 if cells.is_simplex else 4):
        return rows[row], row
    if not cells.is_simplex:
        return rows[row][:, [0, 1, 2, 2]], row
    triples = rows[row][:, TRIPLES]
    which, real = np.nonzero(distinct(triples) == 3)
    return triples[which, real], row[which]


def _mark_lower(
    cells: SerialMesh, body: Body, blocks: list[Block], from_gmsh: bool, left_out: list[str]
) -> None:
    """Tag the entities of blocks of one shape."""
    dim, parts = blocks[0].dim, []
    for i, block in enumerate(blocks):
        ends = body.alias[block.vertices]
        groups = [(tag, own, 1) for tag, own in block.groups]
        for tag, own, real in groups + [(0, np.arange(len(ends)), 0)] * bool(block.label):
            parts.append(np.column_stack([ends[own], np.full((len(own), 3), (tag, real, i))]))
    if not parts:
        return
    table = np.vstack(parts)
    rows, (tags, real, source) = table[:, :-3], table[:, -3:].T
    entities, row = _entities(cells, rows, dim)
    found = cells.find(dim, entities)
    kept = found.where(real[row[found.value]] > 0)
    cells.mark(dim, kept.cell, kept.local, tags[row[kept.value]])
    # A face of four vertices is two triangles; one of three is found twice among its triples.
    hits, tried = (
        np.bincount(own, minlength=len(rows)) for own in (row[np.unique(found.value)], row)
    )
    lost = np.flatnonzero(hits < np.minimum(tried, 2))
    labels = [blocks[i].label for i in np.unique(source[lost])]
    left_out += filter(None, labels)
    # Points off the mesh are common and harmless: centres of arcs, reference nodes.
    if dim > 0 and not all(labels):
        first = next(i for i in lost if not blocks[source[i]].label)
        name = next((n for n, group in cells.names.items() if group == (dim, tags[first])), None)
        raise ExtractionError(
            f"the group {name or int(tags[first])!r} has an element near "
            f"{spell(body.x[rows[first]].mean(axis=0))} that is not a side or edge of any cell. "
            + (
                "Embed its curve or surface in the body before meshing (in Gmsh, mesh.embed or "
                "occ.fragment), and put the whole body in physical groups."
                if from_gmsh
                else "Mesh it together with the body, or remove it."
            )
        )


def assemble(contents: Contents) -> Assembled:
    """Make the elements of highest dimension the cells, and the groups of all blocks tags."""
    body = Body(contents)
    contents.notes += tie(body, contents.ties)
    groups, left_out = _Groups(contents, body), list(contents.left_out)
    cell, tag = np.hstack(groups.cells)
    if body.collapsed or len(body.kinds) > 1 or body.kinds[0].shape not in SHAPES:
        cells, parent = simplices(body)
        row, cell = join(cell, parent)
        tag = tag[row]
    else:
        cells = _as_they_are(body)
        cells = without_quarter_points(cells) if body.dim == 3 else cells
    cells = unfolded(cells)
    cells.names = groups.by_name()
    # Every name can be looked up in the tags of its dimension, even if it marks nothing.
    for dim in {dim for dim, _ in cells.names.values()}:
        cells.mark(dim, np.empty(0), 0, 0)
    if len(cell):
        cells.mark(body.dim, cell, 0, tag)
    for shape in dict.fromkeys(block.shape for block in groups.lower):
        own = [block for block in groups.lower if block.shape == shape]
        _mark_lower(cells, body, own, contents.from_gmsh, left_out)
    remarks = Remarks(contents.axisymmetric, groups.remarks)
    return Assembled(cells, groups.notes + body.pinch_warning(), left_out, remarks)
