"""The nodes, elements, sets and surfaces of a file's instances and of its assembly."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ....errors import ExtractionError
from ...elements.blocks import Block, Labels, by_block
from ...elements.shapes import are_alone, side_tables
from ..limits import MOST_GROUPS, require_few, require_proportion, require_room
from .cards import Card, key, spelled_out
from .elements import ElementType, Role, element_rows, element_type, in_system, node_rows, placed

FACES = side_tables(
    tetrahedron="123 142 243 341",
    hexahedron="1234 5876 1562 2673 3784 4851",
    prism="123 465 1452 2563 3641",
    pyramid="1234 152 253 354 451",
)
SIDES = 8  # a side is element × SIDES + its number, which is 0 for a shell's own face
KINDS = "ELSET", "SURFACE", "NSET", "NODAL"  # the last is a surface of nodes
_NONE = np.empty(0, np.int64)


@dataclass
class Scope:
    """An instance; or the assembly, which is all of a file that has no parts.

    Attributes:
        placement: Its *INSTANCE card.
        labels: Those of its nodes and its elements, under "NSET" and "ELSET"; each with the row
            in the deck of the first.
        sets: Rows in the deck, or sides, by kind and `key` of the name.
        spelling: The first form of each name, in the file's order.
    """

    name: str
    cards: list[Card] = field(default_factory=list)
    placement: Card | None = None
    labels: dict[str, tuple[Labels, int]] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[np.ndarray]] = field(default_factory=dict)
    spelling: dict[str, str] = field(default_factory=dict)

    @cached_property
    def size(self) -> int:
        """About the bytes of its cards."""
        return sum(len(card.keyword) + len(card.text) for card in self.cards)

    def having(self, *keywords: str) -> list[Card]:
        """Its cards with some keywords."""
        return [card for card in self.cards if card.keyword in keywords]

    def members(self, kind: str, name: str) -> np.ndarray | None:
        """Those of a set, if it has one of that `key`."""
        if (parts := self.sets.get((kind, name))) is None:
            return None
        if len(parts) != 1:
            parts[:] = [np.unique(np.concatenate([_NONE, *parts]))]
        return parts[0]


def scopes(cards: list[Card]) -> list[Scope]:
    """The instances, each with its part's cards before its own; and last the assembly."""
    parts, instances, assembly = dict[str, Scope](), list[Scope](), Scope("")
    inside, opened, size, listed = assembly, list[str](), 0, Scope("", cards).size
    for card in cards:
        name = card.options.get("NAME", "")
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            if inside is not assembly:
                raise ExtractionError(
                    f"its *{opened[-1]} {inside.name!r} has no *END {opened[-1]}."
                )
            opened.append(card.keyword)
        if card.keyword == "PART":
            if parts.setdefault(key(name), inside := Scope(name)) is not inside:
                raise ExtractionError(f"it defines the part {name!r} twice.")
        elif card.keyword == "INSTANCE":
            part = key(card.options.get("PART", next(iter(parts)) if len(parts) == 1 else ""))
            if part not in parts:
                raise ExtractionError(f"its instance {name!r} is of no part that it defines.")
            size += parts[part].size
            require_proportion(size, listed, "instances")
            require_room(size, "its instances")
            instances.append(inside := Scope(name, list(parts[part].cards), card))
            require_few(len(instances), MOST_GROUPS, "instances")
        elif card.keyword in ("ENDPART", "ENDINSTANCE", "ENDASSEMBLY"):
            inside, opened = assembly, opened[:-1]
        else:
            inside.cards.append(card)
    if opened:
        raise ExtractionError(f"it has no *END {opened[-1]}. Is the file complete?")
    found = [*(instances or parts.values()), assembly]
    if len({key(own.name) for own in found[:-1]}) < len(found) - 1:
        raise ExtractionError("two of its instances have the same name.")
    return found


def _ends_first(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Abaqus lists a line's middle node second, but some writers list it last."""
    if nodes.shape[1] == 3:
        second, third = np.linalg.norm(x[nodes[:, 1:]] - x[nodes[:, :1]], axis=2).sum(axis=0)
        return nodes[:, [0, 2, 1]] if third > second else nodes
    return nodes


class Deck:
    """What the cards define. Nodes and elements are numbered through all the scopes.

    Attributes:
        x: (node, 3) coordinates.
        blocks: The elements of each *ELEMENT card, in each instance.
        types: Their types.
        starts: The number of each block's first element, and that of all.
        notes: Warnings.
        helpers: The `key`s of the sets that surfaces are made from.
    """

    def __init__(self, cards: list[Card], any_type: bool) -> None:
        self.scopes, self._any_type = scopes(cards), any_type
        self._instances = {key(own.name): own for own in self.scopes[:-1]}
        self.blocks, self.types, self.notes = list[Block](), list[ElementType](), list[str]()
        self.helpers, self._size, self._held = set[str](), {"NSET": 0, "ELSET": 0}, 0
        self._listed: dict[tuple[int, int], np.ndarray] = {}
        self.x = np.vstack([self._read_mesh(scope) for scope in self.scopes])
        self.starts = np.cumsum([0, *(len(block.nodes) for block in self.blocks)])
        for scope in self.scopes:
            for card in scope.having("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"):
                self._read_set(scope, card)
            for card in scope.having("SURFACE"):
                self._read_surface(scope, card)

    def _count(self, scope: Scope, card: Card, kind: str, count: int) -> None:
        self._listed[id(scope), id(card)] = self._size[kind] + np.arange(count)
        self._size[kind] += count

    def _read_mesh(self, scope: Scope) -> np.ndarray:
        """Read a scope's nodes and elements, and return the coordinates."""
        first, system = dict(self._size), Card("SYSTEM", {})
        numbers, points = [_NONE], [np.empty((0, 3))]
        for card in scope.having("NODE", "SYSTEM"):
            if card.keyword == "SYSTEM":
                system = card
                continue
            labels, x = node_rows(card)
            numbers.append(labels)
            points.append(in_system(system, x))
            self._count(scope, card, "NSET", len(labels))
        x, nodes = np.vstack(points), Labels(np.concatenate(numbers), "node")
        numbers = [_NONE]
        for card in scope.having("ELEMENT"):
            kind = element_type(card, self._any_type)
            rows = element_rows(card, kind.nodes, self.notes)
            own = nodes.rows(rows[:, 1:])
            if len(rows):
                own = _ends_first(own, x) if kind.shape == "interval" else own
                self.blocks.append(Block(kind.shape or "point", own + first["NSET"]))
                self.types.append(kind)
            numbers.append(rows[:, 0])
            self._count(scope, card, "ELSET", len(rows))
        elements = Labels(np.concatenate(numbers), "element")
        scope.labels = {"NSET": (nodes, first["NSET"]), "ELSET": (elements, first["ELSET"])}
        return placed(scope.placement, x) if scope.placement else x

    @cached_property
    def role(self) -> Role:
        """That of the body's elements."""
        return max([Role.RIGID, *(kind.role for kind in self.types)])

    def _add(self, scope: Scope, kind: str, name: str, parts: list[np.ndarray]) -> None:
        if (first := scope.spelling.setdefault(key(name), name)).upper() != name.upper():
            self.notes.append(f"{first!r} and {name!r} differ only by blanks, and are read as one.")
        scope.sets.setdefault((kind, key(name)), []).append(
            np.unique(np.concatenate([_NONE, *parts]))
        )

    def _spend(self, rows: np.ndarray) -> np.ndarray:
        self._held += len(rows)
        require_proportion(self._held, sum(self._size.values()), "sets")
        require_room(self._held, "its sets")
        return rows

    def _rows(self, scope: Scope, kind: str, wanted: np.ndarray) -> np.ndarray:
        """Those of labels. One that the assembly lacks may be that of just one instance."""
        labels, first = scope.labels[kind]
        owners = [scope] if scope.name or labels.has(wanted).all() else self._owners(kind, wanted)
        labels, first = (owners or [scope])[0].labels[kind]
        return self._spend(first + labels.rows(wanted))

    def _owners(self, kind: str, wanted: np.ndarray) -> list[Scope]:
        owners = [own for own in self.scopes[:-1] if own.labels[kind][0].has(wanted).all()]
        if len(owners) > 1:
            raise ExtractionError(
                f"its assembly refers to {owners[0].labels[kind][0].what} {wanted[0]}, which "
                "several instances have. Give the INSTANCE."
            )
        return owners

    def named(self, scope: Scope, kind: str, word: str) -> np.ndarray | None:
        """The members of a set or a surface, whose name may start with an instance's and a dot."""
        name = key(word)
        places = [(scope, name)]
        for dot in re.finditer(r"\.", name):
            if owner := self._instances.get(name[: dot.start()].removeprefix("ASSEMBLY.")):
                places.append((owner, name[dot.end() :]))
        if not scope.name and len(self._instances) == 1:
            places.append((self.scopes[0], name))
        for owner, own in places:
            if (found := owner.members(kind, own)) is not None:
                return self._spend(found)
            if kind in owner.labels and re.fullmatch(r"[0-9]{1,15}", own):
                return self._rows(owner, kind, np.array([int(own)]))
        return None

    def expand(self, scope: Scope, kind: str, word: str) -> np.ndarray:
        """The same, which must exist."""
        if (found := self.named(scope, kind, word)) is None:
            raise ExtractionError(f"it uses {word[:80]!r} as an {kind} without defining it first.")
        return found

    def _read_set(self, scope: Scope, card: Card) -> None:
        if card.keyword == "SURFACE":
            scope.spelling.setdefault(key(name := card.options.get("NAME", "")), name)
            return
        kind, source = "NSET" if card.keyword[0] == "N" else "ELSET", scope
        if card.keyword != kind:
            if kind in card.options:
                self._add(scope, kind, card.options[kind], [self._listed[id(scope), id(card)]])
            return
        if name := card.options.get("INSTANCE", ""):
            if key(name) not in self._instances:
                raise ExtractionError(f"a set is of the instance {name!r}, which it doesn't have.")
            source = self._instances[key(name)]
        if "GENERATE" in card.options:
            parts = [self._generated(source, card, row) for row in card.rows()]
        elif re.fullmatch(r"[0-9,\s]*", card.text):
            words = card.text.replace(",", " ").split()
            plain = max(map(len, words), default=0) < 16
            parts = [
                self._rows(source, kind, np.array(words if plain else card.labels(words), np.int64))
            ]
        else:
            words = [word for row in card.rows() for word in row if word]
            parts = [self.expand(source, kind, word) for word in dict.fromkeys(words)]
        if kind == "NSET" and "ELSET" in card.options:
            chosen = self.expand(source, "ELSET", card.options["ELSET"])
            parts += [self.blocks[i].nodes[rows].ravel() for i, rows in self.places(chosen)]
        self._add(scope, kind, card.options.get(kind, ""), parts)

    def _generated(self, scope: Scope, card: Card, row: list[str]) -> np.ndarray:
        if len(row) not in (2, 3):
            raise card.damaged(row)
        (first, last, step), kind = [*card.labels(row), 1][:3], card.keyword
        if not scope.name and not scope.labels[kind][0].has(np.array([first]))[0]:
            scope = [*self._owners(kind, np.array([first])), scope][0]
        labels, start = scope.labels[kind]
        return self._spend(start + labels.between(first, last, step or 1))

    def places(self, elements: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Each block that has some of these elements, and their rows in it."""
        return [(i, elements[own] - self.starts[i]) for i, own in by_block(self.starts, elements)]

    @cached_property
    def _free_sides(self) -> np.ndarray:
        """The sides of the body's elements that no other has, sorted."""
        body = [i for i, kind in enumerate(self.types) if kind.role == self.role]
        sides = [self.blocks[i].nodes[:, FACES[self.blocks[i].shape]] for i in body]
        places = zip(body, map(np.nonzero, are_alone(sides) if body else []), strict=True)
        return np.concatenate(
            [_NONE, *((self.starts[i] + e) * SIDES + s + 1 for i, (e, s) in places)]
        )

    def _sides(self, scope: Scope, card: Card) -> list[np.ndarray]:
        """Those that the lines of a surface of elements give."""
        by_side: dict[str, list[str]] = {}
        for row in card.rows():
            side = key(row[1]) if len(row) > 1 else ""
            if not re.fullmatch(r"[SE][1-6]|S[PN]|SPOS|SNEG|END[12]|EDGE|INTERIOR|", side):
                raise card.damaged(row)
            by_side.setdefault(side, []).append(row[0])
        parts = [] if card.text else [self._spend(self._free_sides)]
        for side, words in by_side.items():
            labels = [word for word in words if word.isdigit()]
            names = dict.fromkeys(word for word in words if not word.isdigit())
            self.helpers.update(map(key, names))
            found = [self.expand(scope, "ELSET", word) for word in names]
            found.append(self._rows(scope, "ELSET", np.array(card.labels(labels), np.int64)))
            elements = np.concatenate(found)
            if side == "INTERIOR":
                for i, rows in self.places(elements):
                    numbers = 1 + np.arange(len(FACES.get(self.blocks[i].shape, ())))
                    every = (self.starts[i] + rows)[:, None] * SIDES + numbers
                    parts.append(np.setdiff1d(every, self._free_sides))
            elif side:
                number = int(side[1]) if side[1].isdigit() else 0
                for i, rows in self.places(elements):
                    # CalculiX counts a shell's two faces before its edges; Abaqus calls those E1, …
                    faces = 2 * (side[0] == "S" and self.types[i].role == Role.SHELL)
                    parts.append((self.starts[i] + rows) * SIDES + max(number - faces, 0))
            else:
                parts.append(self._free_sides[np.isin(self._free_sides // SIDES, elements)])
        return parts

    def surface(self, scope: Scope, word: str) -> tuple[str, np.ndarray] | None:
        """The kind and the members of a surface; None if it is rigid, or not defined."""
        found = [(kind, self.named(scope, kind, word)) for kind in ("SURFACE", "NODAL")]
        return next(((kind, own) for kind, own in found if own is not None), None)

    def _read_surface(self, scope: Scope, card: Card) -> None:
        name, options = card.options.get("NAME", ""), card.options
        kind = spelled_out(options.get("TYPE", "ELEMENT"), ["ELEMENT", "NODE"])
        if "COMBINE" in options:
            how = spelled_out(options["COMBINE"] or "U", ["UNION", "INTERSECTION", "DIFFERENCE"])
            words = [word for row in card.rows() for word in row if word]
            found = [own for word in words if (own := self.surface(scope, word))]
            if len(found) < len(words) or len({kind for kind, _ in found}) != 1:
                raise ExtractionError(
                    f"the surface {name!r} must combine surfaces that stand before it, all of "
                    "elements or all of nodes."
                )
            parts = [own for _, own in found]
            if how != "UNION":
                if how not in ("INTERSECTION", "DIFFERENCE") or len(parts) != 2:
                    raise card.damaged([how, *words])
                parts = [parts[0][np.isin(parts[0], parts[1], invert=how == "DIFFERENCE")]]
            self._add(scope, found[0][0], name, parts)
        elif "CROP" in options or kind not in ("ELEMENT", "NODE"):
            if "CROP" in options or kind.startswith("CUT"):
                self.notes.append(f"The cropped or cutting surface {name!r} is not read.")
        elif kind == "NODE":
            self._add(scope, "NODAL", name, [self.expand(scope, "NSET", r[0]) for r in card.rows()])
        else:
            self._add(scope, "SURFACE", name, self._sides(scope, card))
