"""Abaqus and CalculiX input files: nodes, elements, sets and surfaces of one part."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import ExtractionError
from ..blocks import Block, assemble, by_value, rows_of
from ..serial_mesh import SerialMesh
from .sets import NodeSets, side_block
from .text import decode

SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
FACES = {
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 7, 6, 5],
        [0, 4, 5, 1],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 4, 0],
    ],
}
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


class Card(NamedTuple):
    """A keyword line and the data lines under it."""

    keyword: str
    options: dict[str, str]
    lines: list[str]

    def rows(self) -> list[list[str]]:
        return [[word.strip() for word in line.rstrip(", \t").split(",")] for line in self.lines]

    def numbers(self, words: list[str]) -> list[float]:
        """Fortran's exponent D is allowed, and a blank is zero."""
        try:
            return [float(word.upper().replace("D", "E") or 0) for word in words]
        except ValueError:
            raise self.damaged(words) from None

    def damaged(self, words: list[str]) -> ExtractionError:
        return ExtractionError(
            f"the line {', '.join(words)!r} under *{self.keyword} is incomplete or damaged."
        )


def _lines(path: Path, within: tuple[Path, ...] = ()) -> Iterator[str]:
    if path.resolve() in within:
        raise ExtractionError(f"{path.name} includes itself.")
    lines = (line.strip() for line in decode(path.read_bytes()).split("\n"))
    for line in lines:
        if line.startswith("**") or not line.strip(","):
            continue
        if line[0] == "*" and (match := re.search(r",\s*input\s*=\s*([^,]+)", line, re.I)):
            if not re.match(r"\*\s*(include|node|element)\s*,", line, re.I):
                yield line
                continue
            if not re.match(r"\*\s*include", line, re.I):
                yield line
            other = path.parent / match[1].strip().strip('"')
            if not other.is_file():
                raise ExtractionError(f"it includes {str(other)!r}, which does not exist.")
            yield from _lines(other, (*within, path.resolve()))
        else:
            yield line


def _cards(path: Path) -> list[Card]:
    cards: list[Card] = []
    continued = False
    for line in _lines(path):
        if line[0] == "*":
            keyword, _, line = line[1:].partition(",")
            cards.append(Card(keyword.replace(" ", "").upper(), {}, []))
        elif not (continued and ("=" in line or line.upper() == "GENERATE")):
            continued = False
            if cards:
                cards[-1].lines.append(line)
            continue
        continued = line.endswith(",") or not line
        for option in line.split(","):
            key, _, value = option.partition("=")
            cards[-1].options[key.strip().upper()] = value.strip().strip('"')
    return cards


def _element_type(name: str) -> tuple[str, int]:
    """The shape and node count that an element type stands for; 0 nodes for a line."""
    if match := re.match(r"[AD]?C3D(\d+)", name):
        return SOLIDS.get(int(match[1]), "hexahedron"), int(match[1])
    plane = r"(?:CPS|CPEG?|D?CG?AX|[AD]C2D|M3D|R3D|SFM3D|STRI|D?S)([34689])"
    if match := re.match(plane, name):
        return "triangle" if match[1] in "36" else "quadrilateral", int(match[1])
    if re.match(r"T[23]D|B[23]|R2D", name):
        return "interval", 0
    if name in ("MASS", "ROTARYI"):
        return "point", 1
    raise ExtractionError(
        f"it has elements of type {name!r}. Only plane and solid continuum elements make a body: "
        "remove the others."
    )


class Deck:
    """What the cards of a file define, in the file's own numbering."""

    def __init__(self) -> None:
        self.nodes: list[list[float]] = []
        self.elements: list[tuple[str, np.ndarray]] = []
        # Names are kept in capitals, as Abaqus ignores case; `spelling` has their first form.
        self.sets: dict[str, dict[str, list]] = {"NSET": {}, "ELSET": {}, "SURFACE": {}}
        self.spelling: dict[str, str] = {}
        self.placement: list[list[float]] = []
        self.instance = ""

    def members(self, kind: str, name: str) -> list:
        self.spelling.setdefault(name.upper(), name)
        return self.sets[kind].setdefault(name.upper(), [])

    def expand(self, kind: str, word: str) -> list[int]:
        """The labels that a number or the name of a set stands for."""
        word = word.strip('"').upper()
        for form in (word, word.removeprefix(self.instance.upper() + ".")):
            if form.isdigit():
                return [int(form)]
            if form in self.sets[kind]:
                return list(self.sets[kind][form])
        raise ExtractionError(f"it uses {word!r} as an {kind} without defining it first.")

    def add_nodes(self, card: Card) -> None:
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise ExtractionError("its nodes are not in Cartesian coordinates. Export them so.")
        start = len(self.nodes)
        for row in card.rows():
            if len(row) < 2 or not row[0].isdigit():
                raise card.damaged(row)
            self.nodes.append([*card.numbers(row), 0.0, 0.0][:4])
        if "NSET" in card.options:
            self.members("NSET", card.options["NSET"]).extend(int(n[0]) for n in self.nodes[start:])

    def add_elements(self, card: Card) -> None:
        shape, count = _element_type(card.options.get("TYPE", "").upper())
        rows: list[list[str]] = []
        for row in card.rows():
            if rows and len(rows[-1]) <= count:
                rows[-1] += row
            else:
                rows.append(row)
        for row in rows:
            if len(row) != (count + 1 if count else len(rows[0])) or not all(map(str.isdigit, row)):
                raise card.damaged(row)
        if rows:
            self.elements.append((shape, np.array(rows, dtype=np.int64)))
        if "ELSET" in card.options:
            self.members("ELSET", card.options["ELSET"]).extend(int(row[0]) for row in rows)

    def add_set(self, card: Card) -> None:
        kind, labels = card.keyword, []
        if kind == "NSET" and "ELSET" in card.options:
            chosen = self.expand("ELSET", card.options["ELSET"])
            for _, rows in self.elements:
                labels += rows[np.isin(rows[:, 0], chosen), 1:].ravel().tolist()
        for row in card.rows():
            if "GENERATE" not in card.options:
                labels += [label for word in row if word for label in self.expand(kind, word)]
            elif len(row) in (2, 3) and all(map(str.isdigit, row)):
                first, last, step = [*map(int, row), 1][:3]
                labels += range(first, last + 1, step or 1)
            else:
                raise card.damaged(row)
        self.members(kind, card.options.get(kind, "")).extend(labels)

    def add_surface(self, card: Card) -> None:
        kind, name = card.options.get("TYPE", "ELEMENT").upper(), card.options.get("NAME", "")
        for row in card.rows():
            if kind == "NODE":
                self.members("NSET", name).extend(self.expand("NSET", row[0]))
            elif kind == "ELEMENT":
                if len(row) != 2 or not (side := re.fullmatch(r"[SE](\d)", row[1].upper())):
                    raise ExtractionError(
                        f"the line {', '.join(row)!r} of the surface {name!r} names no side of its "
                        "elements. Give one, such as S1."
                    )
                labels = self.expand("ELSET", row[0])
                self.members("SURFACE", name).extend((label, int(side[1])) for label in labels)

    def qualify(self, kind: str, name: str) -> None:
        """Make way for a set of the assembly that has the name of one in the part."""
        full = f"{self.instance}.{name}"
        if name.upper() in self.sets[kind] and full.upper() not in self.sets[kind]:
            self.members(kind, full).extend(self.sets[kind].pop(name.upper()))

    def coordinates(self) -> np.ndarray:
        """The nodes, shifted and then turned as the part's instance is."""
        x = np.array(self.nodes).reshape(-1, 4)[:, 1:]
        for line in self.placement:
            if len(line) == 7:
                a, axis = np.array(line[:3]), np.subtract(line[3:6], line[:3])
                turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * line[6], degrees=True)
                x = a + turn.apply(x - a)
            else:
                x = x + np.array([*line, 0.0, 0.0][:3])
        return x


def _parse(cards: list[Card]) -> Deck:
    for keyword in ("PART", "INSTANCE"):
        if (count := sum(card.keyword == keyword for card in cards)) > 1:
            raise ExtractionError(
                f"it has {count} *{keyword} blocks. Merge them into one, or write the file "
                "without parts and assemblies."
            )
    deck, in_assembly = Deck(), False
    in_part: set[tuple[str, str]] = set()
    for card in cards:
        kind = card.keyword
        if kind in GENERATORS and (card.lines or kind != "SYSTEM"):
            raise ExtractionError(f"it uses *{kind}. Write it with all nodes and elements listed.")
        if kind == "INSTANCE":
            deck.instance = card.options.get("NAME", "")
            deck.placement = [card.numbers(row) for row in card.rows()]
        elif kind == "ENDINSTANCE":
            in_assembly = True
            in_part = {(k, name) for k, sets in deck.sets.items() for name in sets}
        elif kind in deck.sets:
            # The assembly numbers its own nodes, reference points, from 1 again.
            own = in_assembly and kind != "SURFACE" and "INSTANCE" not in card.options
            if own and card.lines and card.rows()[0][0].isdigit():
                continue
            name = card.options.get("NAME" if kind == "SURFACE" else kind, "")
            if (kind, name.upper()) in in_part:
                deck.qualify(kind, name)
            (deck.add_surface if kind == "SURFACE" else deck.add_set)(card)
        elif kind == "NODE" and not in_assembly:
            deck.add_nodes(card)
        elif kind == "ELEMENT" and not in_assembly:
            deck.add_elements(card)
    return deck


def _ends_first(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Abaqus lists a line's middle node second, but some writers list it last."""
    if nodes.shape[1] == 3:
        second, third = np.linalg.norm(x[nodes[:, 1:]] - x[nodes[:, :1]], axis=2).sum(axis=0)
        return nodes[:, [0, 2, 1]] if third > second else nodes
    return nodes


def read(path: Path) -> SerialMesh:
    """The mesh of an input file. Each set or surface becomes a named group with a new tag."""
    deck = _parse(_cards(path))
    if not deck.nodes or not deck.elements:
        raise ExtractionError("it has no *NODE or no *ELEMENT data. Is the file complete?")
    x, numbers = deck.coordinates(), np.array([int(node[0]) for node in deck.nodes])
    blocks, groups = [], []
    for shape, rows in deck.elements:
        nodes = rows_of(numbers, rows[:, 1:], "node")
        groups.append(list[tuple[int, np.ndarray]]())
        blocks.append(Block(shape, _ends_first(nodes, x) if shape == "interval" else nodes))
    labels = np.concatenate([rows[:, 0] for _, rows in deck.elements])
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])

    def places(wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each block that has some of these elements, their rows in it, and which they are."""
        found = rows_of(labels, wanted, "element")
        for i, which in by_value(np.searchsorted(starts, found, "right") - 1):
            yield i, found[which] - starts[i], which

    node_sets, extra, names = NodeSets(x, blocks), [], set()
    # Names that start with an underscore are the preprocessor's own.
    public = [name for name in deck.spelling if name and not name.startswith("_")]
    for tag, name in enumerate(public, 1):
        dims, covered = set(), [np.empty(0, dtype=np.int64)]
        for i, rows, _ in places(np.array(deck.sets["ELSET"].get(name, []), dtype=np.int64)):
            groups[i].append((tag, rows))
            dims.add(blocks[i].dim)
            covered.append(blocks[i].nodes[rows].ravel())
        sides = np.array(deck.sets["SURFACE"].get(name, []), dtype=np.int64).reshape(-1, 2)
        for i, rows, which in places(sides[:, 0]):
            extra.append(side_block(blocks[i], rows, sides[which, 1], FACES, tag))
            dims.add(extra[-1].dim)
        members = rows_of(numbers, np.array(deck.sets["NSET"].get(name, []), dtype=int), "node")
        # A node set says nothing new beside the elements or the surface of the same name.
        if len(members) and len(np.setxor1d(members, np.hstack(covered))):
            block = node_sets.block(members, tag)
            if len(block.nodes) and block.dim not in dims:
                extra.append(block)
                dims.add(block.dim)
        names |= {(deck.spelling[name], dim, tag) for dim in dims}
    blocks = [block._replace(groups=own) for block, own in zip(blocks, groups, strict=True)]
    return assemble(x, blocks + extra, sorted(names, key=lambda name: (name[2], -name[1])))
