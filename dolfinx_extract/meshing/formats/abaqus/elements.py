"""The types of elements, and the data lines of nodes and of elements."""

import re
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ....errors import ExtractionError
from .cards import Card, key, spelled_out


class Role(IntEnum):
    """What elements are. Those of the highest role in a file, from RIGID on, make the body."""

    OTHER, BEAM, TRUSS, RIGID, PLANE_FLUID, FLUID, SHELL, PLANE, SOLID = range(9)


class ElementType(NamedTuple):
    """A type's name; its role; and its shape and number of nodes, if those are of use."""

    name: str
    role: Role
    shape: str = ""
    nodes: int = 0


_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
_PLANES = {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral")
_LINES = dict.fromkeys((2, 3), "interval")
_TYPES = (
    (r"(?:(?:DC?|EM)?C3D|Q3D|SC|CSS)(\d{1,2})", Role.SOLID, _SOLIDS),
    (r"(?:[AEF]C3D|F3D)(\d{1,2})", Role.FLUID, _SOLIDS),
    (r"(?:CPS|CPEG?|CG?AX|DCC?(?:2D|AX))(\d)", Role.PLANE, _PLANES),
    (r"M3D(9)$", Role.PLANE, _PLANES),  # Gmsh has no other name for a plane cell of nine nodes
    (r"AC(?:2D|AX)(\d)", Role.PLANE_FLUID, _PLANES),
    (r"(?:M3D|STRI|D?S)(\d)", Role.SHELL, _PLANES),
    (r"(?:R3D|SFM3D)(\d)", Role.RIGID, _PLANES),
    (r"T[23]D(\d)", Role.TRUSS, _LINES),
    (r"(?:R2D|RB[23]D|RAX|DC1D)(\d)", Role.BEAM, _LINES),
)
_BEAM = r"(?:B|PIPE|ELBOW)[23]([123])"
_OTHER = (
    r"SPRING|DASHPOT|CONN[23]D|DCOUP|MASS|ROTARYI|HEATCAP|D?GAP|JOINT|IT[ST]|FRAME|D?SAX|MG?AX|"
    r"SFM|ASI|DRAG|F[23]D|FAX|FLINK|PD3D|PC3D|D$"
)
_FULL_LINE = 8  # entries: a line of fewer that ends in a comma is not continued


def element_type(card: Card, any_type: bool) -> ElementType:
    """That of an *ELEMENT card. With `any_type`, a name tells only the shape."""
    name = key(card.options.get("TYPE", ""))
    for pattern, role, shapes in _TYPES:
        if (match := re.match(pattern, name)) and int(match[1]) in shapes:
            if any_type:
                role = Role.PLANE if shapes is _PLANES else role
            return ElementType(name, role, shapes[int(match[1])], int(match[1]))
    if match := re.match(_BEAM, name):
        return ElementType(
            name, Role.TRUSS if any_type else Role.BEAM, "interval", 2 + (match[1] == "2")
        )
    if re.match(_OTHER, name):
        return ElementType(name, Role.OTHER)
    raise ExtractionError(
        f"it has elements of type {name!r}. Only plane and solid continuum elements make a body; "
        "cohesive, gasket, infinite and user elements can be neither read nor left out. Remove "
        "them, or replace them."
    )


def element_rows(card: Card, count: int, notes: list[str]) -> np.ndarray:
    """(element, 1 + count) labels of elements and their nodes. Further ones on a line are noted."""
    for joined in False, True:
        table = card.table(np.int64, joined) if count else None
        if table is not None and table.shape[1] == 1 + count and card.are_labels(table):
            return table
    rows, row, continued = [], list[str](), False
    surplus = (
        f"its {card.options.get('TYPE')} elements list more nodes than that type has. From Gmsh, "
        "save cells of higher order as .msh, or set Mesh.SecondOrderIncomplete = 1."
    )
    for line in card.lines():
        words = [word.strip() for word in line.rstrip(", \t").split(",")]
        if not count and continued:
            words = []
        continued = line.endswith(",") and line.count(",") >= _FULL_LINE
        if row and len(row + words) > 1 + count:
            raise card.damaged(row)
        if len(row := row + words) > count:
            if count and any(own.strip("0") for own in row[1 + count :]):
                if continued:
                    raise ExtractionError(surplus)
                notes[:] = dict.fromkeys([*notes, f"Some nodes are left out: {surplus}"])
            rows.append(card.labels(row[: 1 + count]))
            row = []
    if row:
        raise card.damaged(row)
    return np.array(rows, np.int64).reshape(-1, 1 + count)


def node_rows(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the Cartesian coordinates of a *NODE card."""
    table = card.table(float)
    if table is None or not card.are_labels(table[:, 0]):
        rows = [
            [*card.labels(row[:1]), *card.numbers(row[1:4]), 0, 0, 0][:4] for row in card.rows()
        ]
        table = np.array(rows, float).reshape(-1, 4)
    x = np.pad(table[:, 1:4], ((0, 0), (0, max(4 - table.shape[1], 0))))
    system = spelled_out(
        card.options.get("SYSTEM", "R"), ["RECTANGULAR", "CYLINDRICAL", "SPHERICAL"]
    )
    r, theta, z = x[:, 0], np.radians(x[:, 1]), x[:, 2]
    if system == "SPHERICAL":
        r, z = r * np.cos(np.radians(z)), r * np.sin(np.radians(z))
    elif system not in ("CYLINDRICAL", "RECTANGULAR"):
        raise ExtractionError(f"its nodes are in the system {system!r}, which is not R, C or S.")
    if system != "RECTANGULAR":
        x = np.column_stack([r * np.cos(theta), r * np.sin(theta), z])
    return table[:, 0].astype(np.int64), x


def _unit(card: Card, vector: np.ndarray) -> np.ndarray:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise card.damaged([word for row in card.rows() for word in row])
    return np.asarray(vector / length)


def in_system(card: Card, x: np.ndarray) -> np.ndarray:
    """Global coordinates from those of a *SYSTEM: an origin a, b on its x-axis, c in its plane."""
    first, second = ([*map(card.numbers, card.rows()), [], []])[:2]
    a, b, c = np.reshape([*first, *[0] * 6][:6] + [*second, 0, 0, 0][:3], (3, 3))
    if len(first) <= 3:
        return np.asarray(x + a)
    normal = _unit(card, np.cross(b - a, c - a)) if second else np.array([0, 0, 1.0])
    along = _unit(card, b - a - (b - a) @ normal * normal)
    return np.asarray(a + x @ np.array([along, np.cross(normal, along), normal]))


def placed(card: Card, x: np.ndarray) -> np.ndarray:
    """Coordinates as an *INSTANCE shifts and then turns them."""
    for row in card.rows():
        if len(line := card.numbers(row)) <= 3:
            x = x + np.array([*line, 0.0, 0.0][:3])
        elif angle := [*line, 0, 0, 0][6]:
            a, axis = np.array(line[:3]), _unit(card, np.subtract(line[3:6], line[:3]))
            x = a + Rotation.from_rotvec(axis * angle, degrees=True).apply(x - a)
    return x
