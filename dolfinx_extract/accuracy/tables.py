"""Tables of steps, from `p_extension` and `converge`."""

from collections.abc import Iterator
from typing import Any, overload

from mpi4py import MPI

import numpy as np

from ..results import Tabular, plain

type Row = dict[str, Any]  # each column has a type of its own

# Digits shown: energies differ only in their late digits, and estimates have few that count.
_DIGITS = {"energy": 10, "rate": 4, "energy_error": 2, "error": 2}
_OTHER_DIGITS = 8


class Table(Tabular):
    """A sequence of rows, each a dict. A column is `table["name"]`, or `table.name`."""

    def __init__(self, title: str, rows: list[Row], comm: MPI.Comm) -> None:
        self._heading, self._rows, self._comm = title, rows, comm

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    @overload
    def __getitem__(self, key: int) -> Row: ...
    @overload
    def __getitem__(self, key: slice) -> list[Row]: ...
    @overload
    def __getitem__(self, key: str) -> list[Any]: ...
    def __getitem__(self, key: int | slice | str) -> Row | list[Any]:
        return [row[key] for row in self._rows] if isinstance(key, str) else self._rows[key]

    def __getattr__(self, name: str) -> list[Any]:
        if name.startswith("_") or name not in self._rows[0]:
            raise AttributeError(name)
        return list(self[name])

    def _title(self) -> str:
        return self._heading

    def _table(self, exact: bool) -> list[list[str]]:
        def cells(name: str, value: object) -> list[tuple[str, str]]:
            if isinstance(value, list):
                return [
                    cell for i, item in enumerate(value) for cell in cells(f"{name}[{i}]", item)
                ]
            if not isinstance(value, float):
                return [(name, "" if value is None else str(value))]
            digits = _DIGITS.get(name.split("[")[0], _OTHER_DIGITS)
            return [(name, repr(value) if exact else f"{value:.{digits}g}")]

        def listed(value: object) -> object:
            return (
                [listed(item) for item in value]
                if isinstance(value, list)
                else np.asarray(value).tolist()
            )

        rows = [
            [cell for name, value in row.items() for cell in cells(name, listed(value))]
            for row in self
        ]
        return [[name for name, _ in rows[0]], *([text for _, text in row] for row in rows)]

    def to_dict(self) -> dict[str, Any]:
        """The rows as plain Python values, ready for `json.dump`."""
        return {"format": 1, "title": self._heading, "rows": plain(self._rows)}
