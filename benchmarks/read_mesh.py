"""Time and memory of `read_mesh`, for two sizes of each format, and for its own on four ranks."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import h5py  # noqa: F401  (imports are not counted)
import meshio
import numpy as np
from _tables import table

import dolfinx_extract as dxe

SIDES = 224, 708  # squares along each side, for 10⁵ and 10⁶ triangles
FILES = {
    "a.inp": "Abaqus",
    "mixed.inp": "Abaqus, half of it quadrilaterals",
    "a.msh": "Gmsh 4.1, text",
    "a.exo": "Exodus",
    "a.xdmf": "XDMF from meshio",
    "own.xdmf": "from `write_mesh`",
}


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def write(folder, n):
    x = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    ids = np.arange(len(x)).reshape(n + 1, -1)
    squares = np.stack([ids[:-1, :-1], ids[1:, :-1], ids[1:, 1:], ids[:-1, 1:]], axis=2).reshape(
        -1, 4
    )
    cells, x = squares[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), np.pad(x, ((0, 0), (0, 1)))
    sets = {"left": ids[0], "right": ids[-1]}
    for name, own in {
        "a.inp": {"triangle": cells},
        "a.exo": {"triangle": cells},
        "mixed.inp": {"triangle": cells[: n * n], "quad": squares[n * n // 2 :]},
    }.items():
        meshio.Mesh(x, own, point_sets=sets).write(folder / name)
    tags = dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], (np.ones(len(cells), int),))
    mesh = meshio.Mesh(x, {"triangle": cells}, cell_data={k: list(v) for k, v in tags.items()})
    mesh.write(folder / "a.xdmf")
    mesh.write(folder / "a.msh", "gmsh", binary=False)
    dxe.write_mesh(folder / "own.xdmf", dxe.read_mesh(folder / "a.exo"))


def run(*arguments, ranks=1):
    launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    command = [*launcher, sys.executable, __file__, *map(str, arguments)]
    found = subprocess.run(command, check=True, capture_output=True, text=True)
    return np.array(found.stdout.split(), float)


if sys.argv[1:2] == ["write"]:
    write(Path(sys.argv[2]), int(sys.argv[3]))
elif sys.argv[1:]:
    before, start = peak(), time.process_time()
    dxe.read_mesh(sys.argv[1])
    figures = np.max(MPI.COMM_WORLD.allgather([time.process_time() - start, peak() - before]), 0)
    if MPI.COMM_WORLD.rank == 0:
        print(*figures)
else:
    with tempfile.TemporaryDirectory() as name:
        folders = [Path(name) / str(n) for n in SIDES]
        for folder, n in zip(folders, SIDES, strict=True):
            folder.mkdir()
            run("write", folder, n)
        header = "file", "seconds", "MB", "growth of time", "of memory"
        with table("read mesh", *header) as add:
            for file, title in FILES.items():
                small, large = (run(folder / file) for folder in folders)
                add(title, f"{large[0]:.1f}", f"{large[1]:.0f}", *(large / small).round(1))
            seconds, memory = run(folders[1] / "own.xdmf", ranks=4)
            add("the same on four ranks, each", f"{seconds:.1f}", f"{memory:.0f}", "", "")
