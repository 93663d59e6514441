"""The README's first example with an empty compiler cache, against its own solve alone."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
own_solution, own_mesh = re.findall(r"^```python\n(.*?)^```", readme, re.M | re.S)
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


scripts = {"plain DOLFINx solve": plain, "first example": own_solution, "second example": own_mesh}
seconds = {name: min(cold(script) for _ in range(2)) for name, script in scripts.items()}
for name, own in seconds.items():
    print(f"{name:20} {own:5.1f} s {own / seconds['plain DOLFINx solve']:5.1f}")
