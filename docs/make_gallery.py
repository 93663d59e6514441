"""Run the demos, and write their descriptions and their output to docs/gallery.md.

python docs/make_gallery.py             # all of them, which takes some minutes
python docs/make_gallery.py hole lug    # only these; the others keep their output
"""

import re
import shutil
import subprocess
import sys
import tempfile
from itertools import takewhile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/gallery.md"
GROUPS = {
    "Cracks in plane bodies": ["six_digits", "own_solver", "cracked_ply", "ductile_plate"],
    "Pipes and solids": ["cracked_pipe", "surface_crack", "compact_through_thickness"],
    "Stresses at holes and joints": ["hole", "cook_membrane", "bonded_joint"],
    "Fatigue": ["lug", "weld"],
    "Poisson's equation": ["slit_square", "slit_disc", "neumann_slit", "torsion"],
    "Methods compared": [
        "sedmak_plate",
        "thick_cylinder",
        "cracked_panel",
        "short_cantilever",
        "by_hand",
    ],
}
PICTURES = {  # the file that a demo draws, and its description
    "lug": ("lug_path.png", "The path of a crack from the bore of a lug, and K along it"),
    "weld": ("weld_growth.png", "The growth of the crack at the weld's toe"),
}
INTRODUCTION = """\
# Gallery of demos

Each demo is a script in `demos/` that jupytext also opens as a notebook. Run one with
`python demos/hole.py`, or with `mpirun -n 2 python demos/hole.py`. Below each description is what
the demo prints on one rank. `python docs/make_gallery.py` writes this page."""


def recorded():
    """The output of each demo, as the page has it now."""
    text = PAGE.read_text(encoding="utf-8") if PAGE.exists() else ""
    return dict(re.findall(r"^`demos/(\w+)\.py` prints:\n\n```text\n(.*?)\n```", text, re.M | re.S))


def printed(name):
    with tempfile.TemporaryDirectory() as folder:
        command = sys.executable, ROOT / f"demos/{name}.py"
        output = subprocess.check_output(command, cwd=folder, encoding="utf-8")
        if name in PICTURES:
            shutil.copy(Path(folder, PICTURES[name][0]), ROOT / "docs/images")
    return "\n".join(line.rstrip() for line in output.strip("\n").splitlines())


def section(name, output):
    """The demo's first cell without its command line, and then its output."""
    lines = (ROOT / f"demos/{name}.py").read_text(encoding="utf-8").splitlines()[1:]
    cell = [line[2:] for line in takewhile(bool, lines) if "mpirun" not in line]
    parts = "##" + "\n".join(cell).strip(), f"`demos/{name}.py` prints:", f"```text\n{output}\n```"
    picture = ["![{1}](images/{0})".format(*PICTURES[name])] if name in PICTURES else []
    return "\n\n".join([*parts, *picture])


def main(chosen):
    outputs, parts = recorded(), [INTRODUCTION]
    for title, names in GROUPS.items():
        parts.append(f"## {title}")
        for name in names:
            if not chosen or name in chosen or name not in outputs:
                print(name, flush=True)
                outputs[name] = printed(name)
            parts.append(section(name, outputs[name]))
    PAGE.write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
