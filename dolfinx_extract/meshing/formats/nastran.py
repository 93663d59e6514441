"""What meshio's reader of Nastran files would fail on, or pass over without a word."""

import re
from typing import Any

import numpy as np

from ...errors import ExtractionError
from ..elements.blocks import Contents, Labels
from .text import decode

_FIELD = 8  # characters
_SHELLS = {"CTRIA3": 3, "CTRIAR": 3, "CQUAD4": 4, "CQUADR": 4}  # further fields follow their nodes
_BODY = {2: r"CTRIA[36R]|CQUAD[489R]", 3: r"CTETRA|CPENTA|CPYRAM?|CHEXA"}
_OTHERS = (  # elements, rigid ones, constraints and contact
    r"(?m)^(C(?!ORD|SET|END)[A-Z]\w+|GENEL|DMIG|RB[AE]\w*|RROD|RSPLINE|RTRPLT|MPC|"
    r"BCT\w+|BGSET|BCON\w+|TIE)\b"
)
_REFUSED = {
    r"(?m)^\s*INCLUDE\b": "it has an INCLUDE, which is not followed. Save it as one file.",
    r"(?m)^BEGIN\b": "it has superelements or modules. Save it as one part.",
    r"(?m)^\s*=": "it repeats cards with '='. Save it with each card written out.",
    r"(?m)^C(PLST[NS]\d|[QT]PSTN|QUAD|QUADX\d?|TRIAX\d?|TRAX\d)\b": (
        "it has plane or axisymmetric elements that meshio doesn't read. Save them as CTRIA and "
        "CQUAD4 or CQUAD8 cards."
    ),
    r"(?m)^C\w+\*": "its elements are in large fields. Save them in small or free ones.",
}


def plain(content: bytes) -> bytes:
    """The bulk data alone: in capitals, with no tabs, no blank continuations and no idle fields."""
    text = re.sub(r"(?m)\$.*", "", decode(content).upper().expandtabs(_FIELD))
    text = re.sub(r"(?<=[0-9.])D(?=[+-]?[0-9])", "E", text)
    text, end, _ = re.split(r"(?m)^\s*BEGIN\s+BULK.*", text, maxsplit=1)[-1].partition("ENDDATA")
    for pattern, cause in _REFUSED.items():
        if re.search(pattern, text):
            raise ExtractionError(cause)
    if not end:
        raise ExtractionError("it is truncated: it has no ENDDATA.")
    if not all(_fields(text, "|".join(_BODY.values()), 2)):
        raise ExtractionError("some of its elements have no property id. Write the ids out.")
    for card, nodes in _SHELLS.items():  # a shell's offset, after its angle, is a real number
        if any(own.isdecimal() and int(own) for own in _fields(text, card, nodes + 4)):
            raise ExtractionError(
                f"its {card} cards list further nodes. From Gmsh, save it as .msh."
            )
    lines, shell = ["BEGIN BULK"], 0
    for line in filter(str.strip, text.split("\n")):
        if not line[:_FIELD].strip() or line[0] in "+,":
            # A shell's further line holds its thicknesses, and stays as a comment.
            line = ("$" if shell else "+") + line[line[0] != "," :]
        elif shell := _SHELLS.get(line.lstrip()[:6], 0):
            count, line = 3 + shell, line.lstrip()
            line = ",".join(line.split(",")[:count]) if "," in line else line[: _FIELD * count]
        elif line.startswith("GRID,"):
            fields = (line + "," * max(5 - line.count(","), 0)).split(",")
            line = ",".join(
                [*fields[:3], *(own.strip() or "0." for own in fields[3:6]), *fields[6:]]
            )
        elif line.startswith("GRID ") and "," not in line:  # a blank coordinate is 0
            fields = re.findall("." * _FIELD, line.ljust(10 * _FIELD))
            fields[3:6] = [own if own.strip() else "0.".ljust(_FIELD) for own in fields[3:6]]
            line = "".join(fields).rstrip()
        lines.append(line.lstrip())
    return "\n".join([*lines, "ENDDATA\n"]).encode()


def _fields(text: str, card: str, field: int) -> list[str]:
    """One field of the first line of each card of some kinds."""
    lines = re.findall(rf"(?m)^(?:{card})[ ,].*", text)
    return [
        (
            [*own.split(","), *[""] * field][field]
            if "," in own
            else own[_FIELD * field :][:_FIELD]
        ).strip()
        for own in lines
    ]


def check(text: str, mesh: dict[str, Any], contents: Contents) -> None:
    """Refuse, or note, what the `plain` text has and meshio's mesh lacks."""
    dim = max(contents.dim, 2)
    Labels(np.asarray(mesh["points_id"], np.int64), "GRID")
    local = np.any(mesh["point_data"].get("nastran:ref", 0)) or re.search(r"(?m)^GRDSET", text)
    if local and re.search(r"(?m)^CORD[12]", text):
        raise ExtractionError("its GRIDs are in local systems. Save them in the basic system.")
    if len(_fields(text, _BODY[dim], 2)) != sum(
        len(own.nodes) for own in contents.blocks if own.dim == dim
    ):
        raise ExtractionError("meshio reads only some of its elements. Convert it with Gmsh.")
    if "nastran:ref" not in mesh["cell_data"]:
        contents.notes.append("Some of its elements have no property id, so tags are missing.")
    if dim == 2 and len(thicknesses := set(_fields(text, "PSHELL", 3))) > 1:
        contents.notes.append(
            f"Its shells have the thicknesses {', '.join(sorted(thicknesses))}, but the body has "
            "one. To make up for that, scale each region's material."
        )
    # Only plain PSHELLs show their thickness. A MID2 of −1 makes one plane strain.
    models = {own == "-1" for own in _fields(text, "PSHELL", 4)}
    others = re.search(r"(?m)^(PSHELL\*|PCOMP|PL?PLANE)", text) or len(models) > 1
    if dim == 2 and others and len(set(_fields(text, _BODY[2], 2))) > 1:
        contents.notes.append(
            "Its properties may differ in thickness, or between plane stress and plane strain, but "
            "a problem has one of each. To make up for that, scale each region's material."
        )
    if dim == 2 and re.search(r"(?m)^\$.*\.", text):
        contents.notes.append("Its shells have thicknesses at their corners, but the body has one.")
    # Mesh generators write their groups of edges and faces as elements with no property.
    stiff = {"CBAR": "PBAR", "CBEAM": "PBEAM", "CROD": "PROD"}
    for card in dict.fromkeys(re.findall(_OTHERS, text)):
        own = "PSHELL|PCOMP" if re.fullmatch(_BODY[2], card) else stiff.get(card, card)
        if not re.fullmatch(_BODY[dim], card) and re.search(rf"(?m)^({own})", text):
            contents.left_out.append(f"the {card} cards")
    contents.blocks = [own._replace(label=f"the {own.shape} elements") for own in contents.blocks]
