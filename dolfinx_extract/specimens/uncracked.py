"""Plane specimens without cracks: notches, holes and smooth bodies."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import CellType

from ..meshing.distribute import distribute
from ..meshing.serial_mesh import SerialMesh, corners, lagrange, vertex_weights
from ._checks import angle_between, cell_size, geometry_order, less, one_of, positive
from ._outline import CELLS_ACROSS, Outline, Side, box

_LIGAMENT = 4  # times √(radius × gap): about the length over which a thin ligament stays thin
_COOK_SIZE = 4.0  # by default: four cells across the narrow end
_CELLS_ACROSS_WALL = 4  # of a cylinder, by default: its solution is smooth
_WIDEST_CELL = 45  # degrees of a ring in one cell, so that its map stays close to the arcs
_SIZE_SLACK = 1e-9  # relative: a side of exactly n cells must not get n + 1 for its round-off


def l_shape(
    width: float = 2.0,
    *,
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A square about the origin without its quarter x > 0, y < 0.

    The edges at the re-entrant corner are "notch_upper" (along +x) and "notch_lower" (along -y),
    and together "notch". The others are "left", "right", "bottom" and "top", together "outer".
    """
    positive(width=width)
    w = width / 2
    outline = box(-w, w, -w, w)
    outline.loops[0][1:2] = [
        Side((0.0, -w), "notch notch_lower"),
        Side((0.0, 0.0), "notch notch_upper"),
        Side((w, 0.0), "right outer"),
    ]
    del outline.points["bottom_right"]
    outline.tips = [(0.0, 0.0)]
    return outline.mesh(size, width / CELLS_ACROSS, cell_type, order, comm)


def v_notch(
    width: float = 2.0,
    height: float = 4.0,
    depth: float = 1.0,
    angle: float = 90.0,
    *,
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """The plate (0, width) × (-height/2, height/2) with a notch from the left to (depth, 0).

    The flanks are `angle` degrees apart, which leaves 360 - angle of material at the tip. They
    are "notch_upper" and "notch_lower", and together "notch". The sides are "left", "right",
    "bottom" and "top", and together "outer".
    """
    positive(width=width, height=height, depth=depth)
    mouth = depth * math.tan(angle_between(angle, 0, 180) / 2)
    less("depth", depth, "the width", width)
    less("The notch's mouth", 2 * mouth, "the height", height)
    outline = box(0.0, width, -height / 2, height / 2)
    outline.loops[0] += [
        Side((0.0, mouth), "notch notch_upper"),
        Side((depth, 0.0), "notch notch_lower"),
        Side((0.0, -mouth), "left outer"),
    ]
    outline.tips = [(depth, 0.0)]
    return outline.mesh(size, min(width, height) / CELLS_ACROSS, cell_type, order, comm)


def strip_with_hole(
    width: float = 2.0,
    height: float = 8.0,
    diameter: float = 1.0,
    *,
    part: str = "whole",
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 2,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A strip along y with a round hole at the origin (Szabó 1984, §3.2).

    The boundaries are "hole", "left", "right", "bottom" and "top". The point "hole_edge" is
    (diameter/2, 0), where tension along y gives the highest stress. `part="quarter"` keeps x > 0,
    y > 0, cut along "symmetry_x" and "symmetry_y". Cells at the hole are smaller than `size` by
    diameter/width, and smaller still in a thin ligament.
    """
    positive(width=width, height=height, diameter=diameter)
    less("diameter", diameter, "the width and the height", min(width, height))
    r, w, h, centre = diameter / 2, width / 2, height / 2, (0.0, 0.0)
    rim = [(r, 0.0), (0.0, r), (-r, 0.0), (0.0, -r)]
    if one_of("part", part, "whole", "quarter") == "whole":
        outline = box(-w, w, -h, h)
        outline.loops.append([Side(p, "hole", centre) for p in rim])
    else:
        outline = box(0.0, w, 0.0, h)
        loop = outline.loops[0]
        loop[0] = Side(rim[0], "symmetry_y")
        loop[3:] = [Side((0.0, h), "symmetry_x"), Side(rim[1], "hole", centre)]
        del outline.points["bottom_left"]
    outline.points["hole_edge"] = rim[0]
    least = min(width, height)
    size = cell_size(size, least / CELLS_ACROSS, width * height)
    gaps = [w - r, h - r] * 2
    outline.fine = [
        (p, size / least * min(diameter, _LIGAMENT * math.sqrt(r * gap)))
        for p, gap in zip(rim, gaps, strict=True)
    ]
    return outline.mesh(size, size, cell_type, order, comm)


def cook_membrane(
    *,
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """Cook's tapered panel, with corners (0, 0), (48, 44), (48, 60), (0, 44) (Sidhu 1995, §5.2.2).

    The sides are "left", "right", "bottom" and "top". The corners are named points, as are
    "bottom_middle" (24, 22), "right_middle" (48, 52) and "top_middle" (24, 52).
    """
    stops = [
        ("bottom_left", (0.0, 0.0), "bottom"),
        ("bottom_middle", (24.0, 22.0), "bottom"),
        ("bottom_right", (48.0, 44.0), "right"),
        ("right_middle", (48.0, 52.0), "right"),
        ("top_right", (48.0, 60.0), "top"),
        ("top_middle", (24.0, 52.0), "top"),
        ("top_left", (0.0, 44.0), "left"),
    ]
    loop = [Side(p, f"{side} outer") for _, p, side in stops]
    outline = Outline([loop], points={name: p for name, p, _ in stops})
    return outline.mesh(size, _COOK_SIZE, cell_type, order, comm)


def thick_cylinder(
    inner: float = 1.0,
    outer: float = 2.0,
    angle: float = 45.0,
    *,
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 2,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A sector of a ring about the origin, from +x through `angle` degrees (Szabó 1984, §3.1).

    The arcs are "inner" and "outer", and the straight sides "start" (on +x) and "end". At 360°
    the ring is closed. The cells form a polar grid, and none spans more than 45°; so
    `size=2, cell_type="quadrilateral", order=10` gives the paper's single cell.
    """
    positive(inner=inner, outer=outer)
    less("inner", inner, "outer", outer)
    closed = angle == 360
    sweep = 2 * math.pi if closed else angle_between(angle, 0, 360)
    shape = one_of("cell_type", cell_type, "triangle", "quadrilateral")
    element = lagrange(shape, geometry_order(order))
    area = sweep * (outer**2 - inner**2) / 2
    h = cell_size(size, (outer - inner) / _CELLS_ACROSS_WALL, area) * (1 + _SIZE_SLACK)
    across = math.ceil((outer - inner) / h)
    around = max(math.ceil(sweep * (inner + outer) / 2 / h), math.ceil(angle / _WIDEST_CELL))

    def make() -> SerialMesh:
        square = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
        pattern = square[None] if shape == "quadrilateral" else square[[[0, 1, 3], [0, 3, 2]]]
        starts = np.indices((across, around)).reshape(2, -1).T
        grid = (starts[:, None, None] + pattern).reshape(-1, *pattern.shape[1:])
        i, j = grid[..., 0], grid[..., 1]
        # (cell, node, r or θ) from (node, vertex) and (cell, vertex, r or θ)
        polar = vertex_weights(shape, element.points) @ grid
        r = inner + (outer - inner) * polar[..., 0] / across
        theta = sweep * polar[..., 1] / around
        x = np.stack([r * np.cos(theta), r * np.sin(theta)], axis=2)
        cells = SerialMesh(element, (j % around if closed else j) * (across + 1) + i, x)
        sides = {"inner": i == 0, "outer": i == across}
        if not closed:
            sides |= {"start": j == 0, "end": j == around}
        for name, on in sides.items():
            cell, local = np.nonzero(on[:, corners(shape, 1)].all(axis=2))
            cells.mark(1, cell, local, cells.new_group(name, 1))
        cells.mark(2, np.arange(len(x)), 0, cells.new_group("body", 2))
        cells.require_sound("Use a smaller size.")
        return cells

    return distribute(comm, make, "Cannot mesh the specimen")
