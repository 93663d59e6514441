"""Plane specimens with cracks.

All have the facet group "crack". Where both faces are in the model they are also named
"crack_upper" and "crack_lower".
"""

import math
from typing import TypedDict, Unpack

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import CellType

from ..errors import ExtractionError
from ._checks import angle_between, less, one_of, positive
from ._outline import CELLS_ACROSS, Outline, Point, Side, box

_CELLS_ACROSS_BEAM = 6  # by default: fewer than across a plate, as a beam is long
_CELLS_PER_HOLE_RADIUS = 2  # at a pin hole, so that the cells there bend only gently


class _MeshOptions(TypedDict, total=False):
    part: str
    size: float | None
    cell_type: str | CellType
    order: int
    comm: MPI.Comm


def _plate(
    left: float, right: float, height: float, cracks: list[tuple[float, float]], part: str
) -> Outline:
    """A plate of the given height about y = 0, with cracks on that line between pairs of x."""
    top = height / 2
    tips = [(x, 0.0) for crack in cracks for x in crack if left < x < right]
    if part == "whole":
        mouths = [(x, 0.0) for crack in cracks for x in crack if x in (left, right)]
        outline = box(left, right, -top, top, mouths)
        outline.cracks = [((a, 0.0), (b, 0.0)) for a, b in cracks]
        outline.tips = tips
        return outline
    if part == "quarter":
        left, tips = 0.0, [tip for tip in tips if tip[0] > 0]
    outline = box(left, right, 0.0, top)
    base = [
        Side((x, 0.0), "crack" if any(a <= x < b for a, b in cracks) else "symmetry_y")
        for x in [left, *(tip[0] for tip in tips)]
    ]
    outline.loops[0][:1] = base
    if part == "quarter":
        outline.loops[0][-1] = Side((left, top), "symmetry_x")
    outline.tips = tips
    return outline


def slit_disc(
    radius: float = 1.0,
    *,
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 2,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A disc about the origin, slit along +x (Babuška and Miller 1982, §5.2).

    The rim is named "circle", and also "outer".
    """
    positive(radius=radius)
    centre, r = (0.0, 0.0), radius
    rim = [Side(p, "circle outer", centre) for p in ((r, 0.0), (0.0, r), (-r, 0.0), (0.0, -r))]
    outline = Outline([rim], cracks=[(centre, (r, 0.0))], tips=[centre])
    return outline.mesh(size, 2 * radius / CELLS_ACROSS, cell_type, order, comm)


def slit_square(
    width: float = 2.0,
    *,
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A square about the origin, slit along +x (Babuška and Miller 1982, §5.3).

    The sides are "left", "right", "bottom" and "top", and together "outer".
    """
    positive(width=width)
    outline = _plate(-width / 2, width / 2, width, [(0.0, width / 2)], "whole")
    return outline.mesh(size, width / CELLS_ACROSS, cell_type, order, comm)


def cracked_panel(
    width: float = 2.0,
    height: float = 1.0,
    *,
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """The upper half of a panel with its crack tip at the origin (Szabó 1984, §4.2).

    It fills (-width/2, width/2) × (0, height). The base is "crack" for x < 0 and "symmetry_y"
    for x > 0. The other sides are "left", "right" and "top", and together "outer".
    """
    positive(width=width, height=height)
    outline = _plate(-width / 2, width / 2, 2 * height, [(-width / 2, 0.0)], "half")
    return outline.mesh(size, min(width, 2 * height) / CELLS_ACROSS, cell_type, order, comm)


def single_edge_crack(
    width: float = 2.5,
    height: float = 5.0,
    length: float = 1.0,
    angle: float = 0.0,
    *,
    part: str = "whole",
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """The plate (0, width) × (-height/2, height/2) with a crack from the origin.

    The crack runs `angle` degrees counter-clockwise from +x. The sides are "left", "right",
    "bottom" and "top". `part="half"` keeps y > 0, with the ligament named "symmetry_y".
    """
    positive(width=width, height=height, length=length)
    turn = angle_between(angle, -90, 90)
    tip = (length * math.cos(turn), length * math.sin(turn))
    less("The crack's reach along x", tip[0], "the width", width)
    less("The crack's reach along y", abs(tip[1]), "half the height", height / 2)
    part = one_of("part", part, "whole", "half")
    if angle == 0:
        outline = _plate(0.0, width, height, [(0.0, length)], part)
    else:
        outline = _slanted(box(0.0, width, -height / 2, height / 2, [(0.0, 0.0)]), part)
        outline.cracks, outline.tips = [((0.0, 0.0), tip)], [tip]
    return outline.mesh(size, min(width, height) / CELLS_ACROSS, cell_type, order, comm)


def _slanted(outline: Outline, part: str) -> Outline:
    if part != "whole":
        raise ExtractionError("A slant crack has no line of symmetry: use part='whole'.")
    return outline


def slant_edge_crack(
    width: float = 2.5,
    height: float = 5.0,
    length: float = 1.0,
    angle: float = 45.0,
    **mesh: Unpack[_MeshOptions],
) -> MeshData:
    """`single_edge_crack` with the crack at 45° (Sidhu 1995, §5.3.2)."""
    return single_edge_crack(width, height, length, angle, **mesh)


def shear_plate(
    width: float = 7.0,
    height: float = 16.0,
    length: float = 3.5,
    *,
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """The plate (0, width) × (0, height), cracked from the middle of its left side.

    The sides are "left", "right", "bottom" and "top".
    """
    positive(width=width, height=height, length=length)
    less("length", length, "the width", width)
    mouth, tip = (0.0, height / 2), (length, height / 2)
    outline = box(0.0, width, 0.0, height, [mouth])
    outline.cracks, outline.tips = [(mouth, tip)], [tip]
    return outline.mesh(size, min(width, height) / CELLS_ACROSS, cell_type, order, comm)


def double_edge_crack(
    width: float = 2.0,
    height: float = 2.0,
    length: float = 0.5,
    *,
    part: str = "whole",
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A plate about the origin with a crack of `length` from each side, along y = 0 (Sedmak).

    The sides are "left", "right", "bottom" and "top". `part="half"` keeps y > 0, with the
    ligament named "symmetry_y"; `part="quarter"` keeps x > 0 of that, cut along "symmetry_x".
    """
    positive(width=width, height=height, length=length)
    less("length", length, "half the width", width / 2)
    w, part = width / 2, one_of("part", part, "whole", "half", "quarter")
    outline = _plate(-w, w, height, [(-w, length - w), (w - length, w)], part)
    return outline.mesh(size, min(width, height) / CELLS_ACROSS, cell_type, order, comm)


def centre_crack(
    width: float = 2.0,
    height: float = 2.0,
    half_length: float = 0.5,
    angle: float = 0.0,
    *,
    part: str = "whole",
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A plate about the origin with a crack through its centre, `angle` degrees from +x.

    Names and parts are those of `double_edge_crack`. The tips are listed from left to right.
    """
    positive(width=width, height=height, half_length=half_length)
    turn = angle_between(angle, -90, 90)
    x, y = half_length * math.cos(turn), half_length * math.sin(turn)
    less("The crack's reach along x", x, "half the width", width / 2)
    less("The crack's reach along y", abs(y), "half the height", height / 2)
    part = one_of("part", part, "whole", "half", "quarter")
    if angle == 0:
        outline = _plate(-width / 2, width / 2, height, [(-x, x)], part)
    else:
        outline = _slanted(box(-width / 2, width / 2, -height / 2, height / 2), part)
        outline.cracks, outline.tips = [((-x, -y), (x, y))], [(-x, -y), (x, y)]
    return outline.mesh(size, min(width, height) / CELLS_ACROSS, cell_type, order, comm)


def compact_tension(
    width: float = 2.0,
    height: float = 2.0,
    length: float = 1.0,
    *,
    part: str = "whole",
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A compact specimen without pin holes, loaded on its cracked side (Sidhu 1995, §5.5.2).

    It is `single_edge_crack` with the halves of "left" also named "left_upper" and "left_lower".
    """
    positive(width=width, height=height, length=length)
    less("length", length, "the width", width)
    outline = _plate(0.0, width, height, [(0.0, length)], one_of("part", part, "whole", "half"))
    for i, (start, names, _) in enumerate(outline.loops[0]):
        if "left" in names.split():
            half = "left_upper" if start[1] > 0 else "left_lower"
            outline.loops[0][i] = Side(start, f"{names} {half}")
    return outline.mesh(size, min(width, height) / CELLS_ACROSS, cell_type, order, comm)


def standard_compact(
    width: float = 1.0,
    length: float = 0.5,
    *,
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 2,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """The compact specimen of fracture testing, with its pin holes "pin_upper" and "pin_lower".

    `width` (W) and `length` are measured from the load line x = 0. The body is (−W/4, W) ×
    (−0.6 W, 0.6 W), and the holes, of diameter W/4, lie at y = ±0.275 W.
    """
    positive(width=width, length=length)
    less("length", length, "the width", width)
    outline = _plate(-width / 4, width, 1.2 * width, [(-width / 4, length)], "whole")
    r = width / 8
    for name, y in ("pin_upper", 0.275 * width), ("pin_lower", -0.275 * width):
        rim = (r, y), (0.0, y + r), (-r, y), (0.0, y - r)
        outline.loops.append([Side(point, name, (0.0, y)) for point in rim])
        outline.fine += [(point, r / _CELLS_PER_HOLE_RADIUS) for point in rim]
    return outline.mesh(size, width / CELLS_ACROSS, cell_type, order, comm)


def three_point_bend(
    width: float = 1.0,
    span: float = 4.0,
    length: float = 0.5,
    *,
    overhang: float | None = None,
    pad: float | None = None,
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A beam along x, of depth `width`, cracked from the origin to (0, length).

    It runs on past each pin by `overhang` (width/4). Besides "left", "right", "bottom" and
    "top" it has the patches "load", "support_left" and "support_right", each of length `pad`
    (width/10). Their midpoints are named "load_point", "pin_left" and "pin_right".
    """
    positive(width=width, span=span, length=length)
    overhang = width / 4 if overhang is None else overhang
    pad = width / 10 if pad is None else pad
    positive(overhang=overhang, pad=pad)
    less("length", length, "the width", width)
    less("pad", pad, "the span and twice the overhang", min(span, 2 * overhang))
    end = span / 2 + overhang
    middles: dict[str, tuple[str, Point]] = {
        "support_left": ("pin_left", (-span / 2, 0.0)),
        "support_right": ("pin_right", (span / 2, 0.0)),
        "load": ("load_point", (0.0, width)),
    }
    stops = [(x + d, y) for _, (x, y) in middles.values() for d in (-pad / 2, 0, pad / 2)]
    outline = box(-end, end, 0.0, width, [(0.0, 0.0), *stops])
    loop = outline.loops[0]
    for patch, (name, middle) in middles.items():
        outline.points[name] = middle
        i = [side.start for side in loop].index(middle)
        loop[i - 1 : i + 1] = [Side(s.start, f"{s.names} {patch}") for s in loop[i - 1 : i + 1]]
    outline.cracks, outline.tips = [((0.0, 0.0), (0.0, length))], [(0.0, length)]
    outline.fine = [(middle, pad) for _, middle in middles.values()]
    return outline.mesh(size, width / _CELLS_ACROSS_BEAM, cell_type, order, comm)
