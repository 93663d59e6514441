"""Groups that stand in another file than their mesh."""

import numpy as np
from scipy.spatial import cKDTree

from ...errors import ExtractionError
from ..serial_mesh import spell
from .blocks import Block, Contents
from .shapes import label_sets

_SAME = 1e-6  # of the body's size: the same node, if one file has only single precision


def _rows(x: np.ndarray, theirs: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The mesh's node for each `used` one of the other file: by number, or else by place."""
    if not len(theirs):
        return used
    x, theirs = (np.pad(own, ((0, 0), (0, 3 - own.shape[1]))) for own in (x, theirs))
    if ((used < 0) | (used >= len(theirs))).any() or not np.isfinite(
        [*x.sum(1), *theirs.sum(1)]
    ).all():
        raise ExtractionError("its nodes, or the mesh's, are missing or not finite.")
    near = _SAME * np.ptp(x, axis=0).max()
    if x.shape == theirs.shape and (abs(x - theirs) <= near).all():
        return used
    gaps, rows = cKDTree(x).query(theirs[used], 2)
    # In a graded mesh several nodes are near, but the right one is far nearer.
    for bad, fault in (
        (gaps[:, 0] > near, "no node"),
        (gaps[:, 1] <= 2 * gaps[:, 0], "several nodes"),
    ):
        if bad.any():
            raise ExtractionError(
                f"the mesh has {fault} at {spell(theirs[used[bad][0]])}, and the two files number "
                "their nodes differently. Write both from the same list of nodes."
            )
    return np.asarray(rows[:, 0])


def _members(blocks: list[Block]) -> dict[tuple[str, int], np.ndarray]:
    found: dict[tuple[str, int], list[np.ndarray]] = {}
    for block in blocks:
        for tag, rows in block.groups:
            found.setdefault((block.shape, tag), []).append(block.vertices[rows])
    return {group: np.vstack(own) for group, own in found.items()}


def add_tags(contents: Contents, other: Contents) -> None:
    """Give a mesh the groups of another file."""
    blocks = [own._replace(nodes=own.vertices) for own in other.blocks if own.groups]
    if not (blocks or other.node_sets):
        raise ExtractionError(
            "it has no tags: no groups, and no data of an integer type on its cells."
        )
    every = [own.nodes.ravel() for own in blocks] + [own.nodes for own in other.node_sets]
    used = np.unique(np.concatenate(every))
    rows = _rows(contents.x, other.x, used)
    blocks = [own._replace(nodes=rows[np.searchsorted(used, own.nodes)]) for own in blocks]
    known = _members(contents.blocks + contents.cell_groups)
    for (shape, tag), own in _members(blocks).items():
        label = label_sets(np.vstack([own, known.get((shape, tag), own)]))
        if len(np.setxor1d(label[: len(own)], label[len(own) :])):
            raise ExtractionError(
                f"its tag {tag} is already that of other {shape}s. Give them different tags."
            )
    dim = contents.dim
    if any(own.dim > dim for own in blocks):
        raise ExtractionError(f"it has solid cells, but the mesh is {dim}D. Swap the two files.")
    contents.cell_groups += [own for own in blocks if own.dim == dim]
    contents.blocks += [own for own in blocks if own.dim < dim]
    contents.node_sets += [
        own._replace(nodes=rows[np.searchsorted(used, own.nodes)]) for own in other.node_sets
    ]
    contents.names += other.names
    contents.notes += other.notes
