"""Every demo and every example of the manual runs, and prints what the manual shows."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

from docs import examples, make_gallery

ROOT = Path(__file__).parents[1]
COMM = MPI.COMM_WORLD
DEMOS = sorted(ROOT.glob("demos/*.py"))


def blocks(page):
    return [example["code"] for example in examples.examples(page)]


@pytest.fixture
def folder(shared_path, monkeypatch):
    """An empty working folder, but for the examples' meshes."""
    if COMM.rank == 0:
        examples.copy_meshes(shared_path)
    COMM.Barrier()
    monkeypatch.chdir(shared_path)
    return shared_path


@pytest.mark.parallel
@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.stem)
def test_demo(demo, folder):
    text = demo.read_text(encoding="utf-8")
    assert text.startswith("# %% [markdown]") and "assert " in text
    runpy.run_path(demo, run_name="__main__")


@pytest.mark.parallel
@pytest.mark.parametrize("page", examples.pages(), ids=lambda path: path.stem)
def test_page(page, folder):
    for example, printed in examples.run(page):
        code, shown, check = example.group("code", "output", "check")
        assert shown or "assert " in code + (check or ""), f"Nothing tests this example:\n{code}"
        if shown is not None:
            printed = COMM.bcast(printed)
            cure = f"python docs/examples.py {page.relative_to(ROOT)}"
            assert examples.agree(shown, printed), f"{shown}is now\n{printed}If so, run: {cure}"


@pytest.mark.serial
@pytest.mark.parametrize(
    "printed, same",
    [
        ("KI 34.04 2.0e-02 at 3.50", True),
        ("KI   34.052  9.0e-03 at 3.51", True),
        ("KI 34.24 2.0e-02 at 3.50", False),
        ("KI 34.0 5.0e-01 at 3.50", False),
        ("KI 34.04 2.0e-02 at 3.53", False),
        ("KII 34.04 2.0e-02 at 3.50", False),
        ("", False),
    ],
)
def test_output_may_differ_only_by_noise(printed, same):
    assert examples.agree("KI 34.04 2.0e-02 at 3.50", printed) == same


@pytest.mark.serial
def test_no_output_or_check_is_left_without_its_example():
    for page in examples.pages():
        rest = examples.EXAMPLE.sub("", page.read_text(encoding="utf-8"))
        assert "<!-- check" not in rest and "```text" not in rest, page


@pytest.mark.serial
def test_gallery_has_every_demo_as_it_describes_itself():
    outputs, text = make_gallery.recorded(), make_gallery.PAGE.read_text(encoding="utf-8")
    assert set(outputs) == {demo.stem for demo in DEMOS}
    for name, output in outputs.items():
        assert make_gallery.section(name, output) in text, f"Run docs/make_gallery.py {name}"


@pytest.mark.serial
def test_the_files_that_the_theory_names_exist():
    names = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/theory.md").read_text(encoding="utf-8"))
    assert names and all((ROOT / "dolfinx_extract" / name).exists() for name in names)


@pytest.mark.serial
def test_readme_examples_are_short():
    own_mesh, own_solution = (block.splitlines() for block in blocks(ROOT / "README.md"))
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
    ran = python("-c", blocks(ROOT / "README.md")[1] + where, cwd=site)
    assert ran.returncode == 0, ran.stderr
    assert ran.stdout.splitlines()[-1].startswith(str(site))


@pytest.mark.serial
def test_import_without_dolfinx_says_how_to_get_it():
    ran = python(
        "-c", "import sys; sys.modules['dolfinx'] = None; import dolfinx_extract", cwd=ROOT
    )
    assert "ImportError" in ran.stderr and "[wheels]" in ran.stderr and "conda" in ran.stderr
