"""What an extractor returns: values, error bars, and ways to print and store them."""

import csv
import json
from collections.abc import Callable, Sequence
from html import escape
from itertools import product
from math import floor, log10
from os import PathLike
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from .errors import collectively

if TYPE_CHECKING:
    from dolfinx import fem

    from .accuracy.tables import Table
    from .enrichment.solution import EnrichedSolution
    from .problems.problem import Problem

type Entry = tuple[str, float, float | None]

ON_MESH = "problem", "solution", "cell_errors"  # the attributes of a result that hold a mesh
_DIGITS = 8  # of a value without a bar: enough to compare, and short of the solver's noise
_ALL_DIGITS = 15  # those that a double always holds
_BAR_SLACK = 1e-9  # a bar of exactly two digits must not be rounded up for its round-off
_LEAST_FIXED = 1e-4  # smaller values get an exponent, as with the format "g"


def supported(value: float, error: float | None) -> tuple[str, str]:
    """A value to the last digit that its error bar warrants, and the bar, rounded up."""
    if error is None:
        return f"{value + 0:.{_DIGITS}g}", ""
    if not 0 < error < np.inf:
        return f"{value + 0:.{_ALL_DIGITS}g}", f"{error:g}"
    place = floor(log10(error))
    shown = round(value, -place) + 0.0
    bar = np.ceil(error / 10.0 ** (place - 1) - _BAR_SLACK) * 10.0 ** (place - 1)
    if (place <= 0 and abs(shown) >= _LEAST_FIXED) or not shown:
        return f"{shown:.{max(-place, 0)}f}" if shown else "0", f"{bar:.1e}"
    decimals = min(max(floor(log10(abs(shown))) - place, 0), _ALL_DIGITS)
    return f"{shown:.{decimals}e}", f"{bar:.1e}"


def plain(value: object) -> Any:
    """Arrays and NumPy numbers as JSON can hold them; a complex number as [real, imaginary]."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return [value.real, value.imag] if isinstance(value, complex) else value


class Tabular:
    """Something that prints as a table, renders in a notebook and goes to JSON and CSV."""

    _comm: MPI.Comm = MPI.COMM_SELF

    def _title(self) -> str:
        raise NotImplementedError

    def _table(self, exact: bool) -> list[list[str]]:
        """A header and rows of text; with `exact`, numbers keep all their digits."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The contents as plain Python values, ready for `json.dump`."""
        raise NotImplementedError

    def __str__(self) -> str:
        table = self._table(exact=False)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return "\n  ".join([self._title(), *lines])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        header, *rows = self._table(exact=False)
        lines = [
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in [("th", header), *(("td", row) for row in rows)]
        ]
        return f"<table><caption>{escape(self._title())}</caption>{''.join(lines)}</table>"

    def to_json(self, path: str | PathLike[str]) -> None:
        """Write `to_dict` to a file. Collective; rank 0 writes."""
        with collectively(self._comm, f"Could not write {path}"):
            if self._comm.rank == 0:
                with open(path, "w", encoding="utf-8") as file:
                    json.dump(self.to_dict(), file, indent=2)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the table, with all digits, to a file. Collective; rank 0 writes."""
        with collectively(self._comm, f"Could not write {path}"):
            if self._comm.rank == 0:
                with open(path, "w", encoding="utf-8", newline="") as file:
                    csv.writer(file).writerows(self._table(exact=True))


def _scalar_or_array(values: np.ndarray) -> Any:
    # Not typed as a union: the caller knows which it asked for, and should not have to check.
    return float(values) if values.ndim == 0 else values


class Result(Tabular):
    """The numbers that an extractor found.

    Attributes:
        value: A float or an array.
        error: A bound on the error of each entry, from `estimate` or `converge`; else None.
        cell_errors: From `estimate`, a degree-0 function with each cell's share of the error.
        history: From `converge`, a table of its steps.
        solution: From `converge`, the solution that gave the value.
        problem: From `converge`, the problem on that solution's mesh.
    """

    _number = 0  # tells it from the others of its ranks
    _packed: "Callable[[Result], dict[str, Any]] | None" = None  # gives those `ON_MESH` back

    def __init__(
        self, title: str, labels: Sequence[str], value: np.ndarray, error: np.ndarray | None
    ) -> None:
        self._heading, self._labels = title, labels
        self.value = _scalar_or_array(value)
        self.error = None if error is None else _scalar_or_array(error)
        self.cell_errors: fem.Function | None = None
        self.history: Table | None = None
        self.solution: fem.Function | EnrichedSolution | None = None
        self.problem: Problem | None = None

    if not TYPE_CHECKING:  # it would hide misspelt attributes from type checkers

        def __getattr__(self, name: str) -> object:
            if name in ON_MESH and self._packed:
                vars(self).update(self._packed(self) | vars(self))
                self._packed = None
            return object.__getattribute__(self, name)

    def _title(self) -> str:
        return self._heading

    def _further(self) -> list[Entry]:
        """Rows of the table after those of `value`."""
        return []

    def _details(self) -> dict[str, Any]:
        """Further keys of `to_dict`."""
        return {}

    def _table(self, exact: bool) -> list[list[str]]:
        values = np.ravel(self.value).tolist()
        errors = [None] * len(values) if self.error is None else np.ravel(self.error).tolist()
        table = [["quantity", "value", "error"]]
        for label, value, error in [
            *zip(self._labels, values, errors, strict=True),
            *self._further(),
        ]:
            full = repr(float(value)), "" if error is None else repr(float(error))
            table.append([label, *(full if exact else supported(value, error))])
        return [row[:2] for row in table] if self.error is None and not exact else table

    def to_dict(self) -> dict[str, Any]:
        """The contents as plain Python values, ready for `json.dump`."""
        contents = {
            "format": 1,
            "quantity": self._heading,
            "value": self.value,
            "error": self.error,
        }
        history = {} if self.history is None else {"history": self.history.to_dict()}
        return dict(plain(contents | self._details() | history))


def subscripts(pattern: str, dim: int, count: int) -> list[str]:
    """`pattern` filled with each choice of `count` axes, in the order of a flat array."""
    return [pattern.format(*axes) for axes in product("xyz"[:dim], repeat=count)]
