"""The README's examples with an empty compiler cache, against a plain solve."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from _tables import table

readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
own_mesh, own_solution = re.findall(r"^```python\n(.*?)^```", readme, re.M | re.S)
plain = own_solution[: own_solution.index("problem = dxe")].replace(", dolfinx_extract as dxe", "")


def cold(script):
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", script],
            cwd=Path(__file__).parents[1] / "demos",
            env=os.environ | {"XDG_CACHE_HOME": cache},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        return time.perf_counter() - start


scripts = {
    "the plain DOLFINx solve of the README's second example": plain,
    "that whole example": own_solution,
    "the README's first example": own_mesh,
}
seconds = [min(cold(script) for _ in range(2)) for script in scripts.values()]
with table("cold start", "script", "seconds", "ratio") as add:
    for name, own in zip(scripts, seconds, strict=True):
        add(name, f"{own:.1f}", f"{own / seconds[0]:.1f}")
