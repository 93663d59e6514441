"""The welded T-joint."""

import math

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import CellType

from ..errors import ExtractionError
from ._checks import cell_size, less, one_of, positive
from ._outline import Outline, Side

_CELLS_ACROSS = 4  # the plate, by default: far from the toes it only stretches and bends


def _fillet(wall: float, leg: float, profile: str, radius: float) -> list[Side]:
    """The right-hand weld, from its toe on the base plate up to the attachment at x = wall."""
    if profile == "concave":
        return [Side((wall + leg, 0.0), "weld toe_arc", (wall + leg, leg)), Side((wall, leg), "")]
    if radius == 0:
        return [Side((wall + leg, 0.0), "weld"), Side((wall, leg), "")]
    run = radius * math.tan(math.pi / 8)
    less("toe_radius", radius, "what the leg has room for", radius * leg / (math.sqrt(2) * run))
    step = run / math.sqrt(2)
    return [
        Side((wall + leg + run, 0.0), "weld toe_arc", (wall + leg + run, radius)),
        Side((wall + leg - step, step), "weld"),
        Side((wall + step, leg - step), "weld", (wall + radius, leg + run)),
        Side((wall, leg + run), ""),
    ]


def t_plate(
    thickness: float = 78.0,
    attachment: float | None = None,
    leg: float | None = None,
    span: float | None = None,
    *,
    profile: str = "straight",
    toe_radius: float | None = None,
    crack_depth: float = 0.0,
    part: str = "whole",
    size: float | None = None,
    cell_type: str | CellType = "triangle",
    order: int = 2,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """A base plate with an attachment on it, joined by two fillet welds (Sidhu 1995, §5.4).

    The base plate fills -thickness < y < 0, and the attachment stands on it about x = 0. The
    point `.points["toe"]` is where the right-hand weld leaves the plate's surface; the stress
    peaks on the rounding next to it, "toe_arc". Both welds are named "weld".

    For tension, pull on the ends "left" and "right". For three-point bending, load "load", the
    top of the attachment, against the pads "support_left" and "support_right" under the plate.
    The pads are thickness/10 long, about the points "pin_left" and "pin_right". An upward load
    P puts the toe in tension, with the bending moment (P/2)(span/2 - x_toe).

    Args:
        thickness: Of the base plate.
        attachment: The attachment's thickness. By default that of the plate.
        leg: The weld's leg length. By default half the attachment's thickness.
        span: Between the pins. By default 10 times the plate's thickness. The plate runs on
            past each by half its thickness.
        profile: "straight" for a face at 45°, or "concave" for a quarter circle of radius `leg`.
        toe_radius: Rounds both toes of a straight weld. By default thickness/156, which is 0.5
            at the default thickness. At 0 the toe is a sharp notch, and is listed in `.tips`.
        crack_depth: Of a crack that runs straight down from the right-hand toe.
        part: "half" keeps x > 0, cut along "symmetry_x". It stands for a joint with both toes
            cracked, if there is a crack.
        size: Of the cells far from the toes; thickness/4 by default. Those at a toe follow it.
        cell_type: "triangle" or "quadrilateral".
        order: The degree of the geometry.
        comm: The ranks to spread the mesh over.
    """
    positive(thickness=thickness)
    attachment = thickness if attachment is None else attachment
    span = 10 * thickness if span is None else span
    positive(attachment=attachment, span=span)
    leg = attachment / 2 if leg is None else leg
    positive(leg=leg)
    if one_of("profile", profile, "straight", "concave") == "concave":
        if toe_radius is not None:
            raise ExtractionError("A concave weld's radius is its leg: leave out toe_radius.")
        radius = leg
    else:
        radius = thickness / 156 if toe_radius is None else toe_radius
    for name, value in ("toe_radius", radius), ("crack_depth", crack_depth):
        if value != 0:
            positive(**{name: value})
    less("crack_depth", crack_depth, "the thickness", thickness)
    wall, pad, end = attachment / 2, thickness / 10, (span + thickness) / 2
    weld = _fillet(wall, leg, profile, radius)
    toe, top = weld[0].start, weld[-1].start[1] + 2 * attachment
    less("The toe's distance from the middle", toe[0], "that of the support", (span - pad) / 2)

    right = [
        Side((0.0, -thickness), "bottom"),
        Side(((span - pad) / 2, -thickness), "bottom support_right"),
        Side((span / 2, -thickness), "bottom support_right"),
        Side(((span + pad) / 2, -thickness), "bottom"),
        Side((end, -thickness), "right"),
        Side((end, 0.0), "top"),
        *weld[:-1],
        Side(weld[-1].start, "attachment"),
        Side((wall, top), "load"),
        Side((0.0, top), "symmetry_x"),
    ]
    outline = Outline([right], points={"toe": toe, "pin_right": (span / 2, -thickness)})
    size = cell_size(size, thickness / _CELLS_ACROSS, 2 * end * (thickness + top))
    rounded = [side for side in weld if side.centre is not None]
    outline.fine = [(side.start, size / thickness * radius) for side in rounded]
    outline.fine += [(weld[-1].start, size / thickness * radius)] if radius else []
    outline.fine.append(((span / 2, -thickness), pad))
    if one_of("part", part, "whole", "half") == "whole":
        outline.loops = [right[:-1] + _mirrored(right)]
        outline.points["pin_left"] = (-span / 2, -thickness)
        outline.fine += [((-x, y), h) for (x, y), h in outline.fine]
    if crack_depth:
        tip = (toe[0], -crack_depth)
        outline.cracks, outline.tips = [(toe, tip)], [tip]
    elif radius == 0:
        outline.tips = [toe]
    return outline.mesh(size, size, cell_type, order, comm)


def _mirrored(sides: list[Side]) -> list[Side]:
    """The way back along the mirror image in x = 0 of an open chain of sides."""
    image = []
    for (_, names, centre), ((x, y), _, _) in zip(sides[-2::-1], sides[:0:-1], strict=True):
        names = names.replace("right", "left").replace("toe_arc", "")
        image.append(Side((0.0 - x, y), names, centre and (-centre[0], centre[1])))
    return image
