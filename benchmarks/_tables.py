"""The measured tables of the manual. A benchmark prints its own; with WRITE=1 it rewrites them too.

Each stands in docs/verification.md or docs/performance.md, under the line `<!-- table: NAME -->`.
"""

import os
import re
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

PAGES = [Path(__file__).parents[1] / f"docs/{name}.md" for name in ("verification", "performance")]


def _row(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def rewritten(text, name, lines, partial):
    """A page with new lines for a table. If they are `partial`, its other rows stay."""

    def new(found):
        key = lambda line: line.split(" | ")[0]  # noqa: E731
        rows = {key(line): line for line in found[2].splitlines()[2:] + lines[2:]}
        return found[1] + "\n".join([*lines[:2], *rows.values()] if partial else lines) + "\n"

    return re.sub(rf"(<!-- table: {name} -->\n\n)((?:\|.*\n)*)", new, text)


@contextmanager
def table(name, *header, partial=False):
    """Gives a function that adds a row. Only rank 0 prints and writes."""
    lines, root = [], MPI.COMM_WORLD.rank == 0

    def add(*cells):
        lines.append(_row(cells))
        if root:
            print(lines[-1], flush=True)

    add(*header)
    add(*["---"] * len(header))
    yield add
    if root and os.environ.get("WRITE"):
        (page,) = (own for own in PAGES if f"<!-- table: {name} -->" in own.read_text("utf-8"))
        page.write_text(rewritten(page.read_text("utf-8"), name, lines, partial), "utf-8")
