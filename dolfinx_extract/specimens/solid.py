"""Solid specimens: blocks of tetrahedra with a crack in the plane y = 0, graded toward its front.

Cells have the size min(size, front_size + growth × distance from the front). The facet groups are
"left" and "right" (x), "bottom" and "top" (y), "z_min" and "z_max", all those as "outer", and
"crack" with its faces "crack_upper" and "crack_lower". The edge group "front" is the crack's
front. A part keeps the positive side of each plane that it is cut on, and names those planes
"symmetry_x", "symmetry_y" and "symmetry_z".
"""

from typing import TypedDict, Unpack

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData

from ._block import CrackedBlock
from ._checks import less, one_of, positive

_RADII = 5  # of curvature: the default cells at an ellipse's sharp ends are then half a radius


class _MeshOptions(TypedDict, total=False):
    part: str
    size: float | None
    front_size: float | None
    growth: float
    order: int
    comm: MPI.Comm


def _sharpest(a: float, b: float) -> float:
    """The smaller semi-axis of an ellipse, or five times its least radius of curvature."""
    return min(a, b) * min(1, _RADII * min(a, b) / max(a, b))


def elliptical_crack(
    a: float = 2.0,
    b: float = 1.0,
    width: float | None = None,
    *,
    part: str = "whole",
    size: float | None = None,
    front_size: float | None = None,
    growth: float = 0.5,
    order: int = 2,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A cube about the origin with a crack inside, of semi-axes a along x and b along z.

    The cube's side `width` is 20 times the larger semi-axis by default. The part "half" is cut on
    y = 0, "quarter" on x = 0 as well, and "eighth" on z = 0 too.
    """
    positive(a=a, b=b)
    width = 20 * max(a, b) if width is None else width
    positive(width=width)
    less("The crack's semi-axis", max(a, b), "half the width", width / 2)
    feature = min(_sharpest(a, b), 2 * (width / 2 - max(a, b)))
    block = CrackedBlock([(-width / 2, width / 2)] * 3, "yxz", feature, ellipse=(a, b))
    return block.mesh(part, size, front_size, growth, order, comm)


def penny_crack(
    radius: float = 1.0, width: float | None = None, **mesh: Unpack[_MeshOptions]
) -> MeshData:
    """`elliptical_crack` with a circular front."""
    positive(radius=radius)
    return elliptical_crack(radius, radius, width, **mesh)


def surface_crack(
    depth: float = 1.0,
    half_length: float = 1.0,
    thickness: float = 5.0,
    width: float = 10.0,
    height: float = 10.0,
    *,
    part: str = "whole",
    size: float | None = None,
    front_size: float | None = None,
    growth: float = 0.5,
    order: int = 2,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A plate with a semi-elliptical crack in its face z = 0 (Sidhu 1995, §5.5.3).

    The plate fills 0 < z < thickness, and is centred on the origin in x and y. The crack's
    deepest point is (0, 0, depth). The part "half" is cut on y = 0, and "quarter" on x = 0 too.
    """
    positive(depth=depth, half_length=half_length, thickness=thickness, width=width, height=height)
    less("depth", depth, "the thickness", thickness)
    less("half_length", half_length, "half the width", width / 2)
    ligament = min(thickness - depth, width / 2 - half_length)
    block = CrackedBlock(
        [(-width / 2, width / 2), (-height / 2, height / 2), (0.0, thickness)],
        "yx",
        min(_sharpest(depth, half_length), 2 * ligament),
        ellipse=(half_length, depth),
    )
    return block.mesh(part, size, front_size, growth, order, comm)


def through_crack(
    kind: str = "edge",
    width: float = 2.0,
    height: float = 2.0,
    length: float | None = None,
    thickness: float = 1.0,
    *,
    part: str = "whole",
    size: float | None = None,
    front_size: float | None = None,
    growth: float = 0.5,
    order: int = 2,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A cracked plate extruded over -thickness/2 < z < thickness/2.

    `kind` picks the plane specimen, whose position and defaults it has:

    - "edge": `compact_tension`, with "left_upper" and "left_lower". The part "half" is cut on
      y = 0, and "quarter" on z = 0 too.
    - "double_edge": `double_edge_crack`. The parts "half", "quarter" and "eighth" are cut on
      y = 0, x = 0 and z = 0 in turn.
    - "centre": `centre_crack`, with `length` its half-length. Parts as for "double_edge".
    """
    positive(width=width, height=height, thickness=thickness)
    edge = one_of("kind", kind, "edge", "double_edge", "centre") == "edge"
    w = width if edge else width / 2
    length = w / 2 if length is None else length
    positive(length=length)
    less("length", length, "the width" if edge else "half the width", w)
    strips = {
        "edge": [(0.0, length)],
        "double_edge": [(-w, length - w), (w - length, w)],
        "centre": [(-length, length)],
    }
    block = CrackedBlock(
        [(0.0 if edge else -w, w), (-height / 2, height / 2), (-thickness / 2, thickness / 2)],
        "yz" if edge else "yxz",
        min(length, w - length, height / 2),
        strips=strips[kind],
    )
    return block.mesh(part, size, front_size, growth, order, comm)
