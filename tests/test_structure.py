"""What docs/architecture.md says of the source."""

import ast
import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial
ROOT = Path(__file__).parents[1]
SOURCE, PAGE = ROOT / "dolfinx_extract", (ROOT / "docs/architecture.md").read_text(encoding="utf-8")


def test_packages_import_only_those_above_them():
    table = PAGE[PAGE.index("| package |") : PAGE.index("What `dolfinx_extract.__all__`")]
    order = [
        name for row in table.splitlines() for name in re.findall(r"`(\w+)`", row.split(" | ")[0])
    ]
    assert set(order) >= {path.parent.name for path in SOURCE.glob("*/__init__.py")}
    for path in SOURCE.rglob("*.py"):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                other = node.module.split(".")[0]
                if parts[0] in order and other in order:
                    assert order.index(other) <= order.index(parts[0]), (path, other)


def test_the_files_that_it_names_exist():
    names = re.findall(r"`(\w+/[\w/]+\.py)`", PAGE)
    assert len(names) > 8 and all((SOURCE / name).exists() for name in names)
