"""Every demo, and every Python block of the README and the manual, runs and asserts a number."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

ROOT = Path(__file__).parents[1]
COMM = MPI.COMM_WORLD


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture
def folder(shared_path, monkeypatch):
    """An empty working folder, but for the demos' meshes."""
    if COMM.rank == 0:
        for file in ROOT.glob("demos/*.msh"):
            shutil.copy(file, shared_path)
    COMM.Barrier()
    monkeypatch.chdir(shared_path)
    return shared_path


@pytest.mark.parallel
@pytest.mark.parametrize("demo", sorted(ROOT.glob("demos/*.py")), ids=lambda path: path.stem)
def test_demo(demo, folder):
    text = demo.read_text(encoding="utf-8")
    assert text.startswith("# %% [markdown]") and "assert " in text
    runpy.run_path(demo, run_name="__main__")


PAGES = [
    page for page in (*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))) if blocks(page)
]


@pytest.mark.parallel
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page, folder):
    names = {}
    for block in blocks(page):
        assert "assert " in block, block
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.serial
def test_readme_examples_are_short():
    own_solution, own_mesh = (block.splitlines() for block in blocks(ROOT / "README.md"))
    assert len(own_solution) <= 20 and len(own_mesh) <= 15


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


@pytest.mark.serial
def test_installed_wheel_runs_the_readme(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "dolfinx_extract", source / "dolfinx_extract")
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    built = python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    assert built.returncode == 0, built.stderr
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site, "zip")
    where = "import dolfinx_extract; print(dolfinx_extract.__file__)"
    ran = python("-c", blocks(ROOT / "README.md")[0] + where, cwd=site)
    assert ran.returncode == 0, ran.stderr
    assert ran.stdout.splitlines()[-1].startswith(str(site))


@pytest.mark.serial
def test_import_without_dolfinx_says_how_to_get_it():
    ran = python(
        "-c", "import sys; sys.modules['dolfinx'] = None; import dolfinx_extract", cwd=ROOT
    )
    assert "ImportError" in ran.stderr and "[wheels]" in ran.stderr and "conda" in ran.stderr
