"""The program that calls other libraries' readers. It must import nothing from this package."""

import contextlib
import gc
import io
import os
import pickle
import signal
import sys
import warnings
from typing import Any

_SECONDS, _PER_BYTE = (
    5,
    5e-6,
)  # of the processor, for a file: ten times what the slowest reader takes
_PADDING = 2**16  # bytes: more than netCDF reads ahead of a header
_HEADER = 2**26  # bytes: more than any header and its free space


def _require_room(size: int, most: int) -> None:
    if size > most:
        raise MemoryError(f"it announces {size / 1e9:.3g} GB of data, too much for this machine")


def hdf(path: str, key: str, most: int) -> Any:
    """An array of an HDF5 file."""
    import h5py

    with h5py.File(path, "r") as file:
        _require_room(file[key].nbytes, most)
        return file[key][()]


def netcdf(path: str, prefixes: tuple[str, ...], most: int) -> dict[str, tuple[Any, str]]:
    """The variables whose names start so, each with its type of element."""
    import netCDF4
    import numpy as np

    def variables(**source: Any) -> dict[str, tuple[Any, str]]:
        with netCDF4.Dataset(path, **source) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            own = {name: v for name, v in file.variables.items() if name.startswith(prefixes)}
            size = sum(int(v.size) * np.dtype(v.dtype).itemsize for v in own.values())
            _require_room(size, most)
            if file.data_model.startswith("NETCDF3") and size > os.path.getsize(path):
                raise EOFError("it is shorter than the data that it announces")
            return {name: (v[:], str(getattr(v, "elem_type", ""))) for name, v in own.items()}

    found = variables()
    size = sum(values.nbytes for values, _ in found.values())
    with open(path, "rb") as file:
        # The classic format has no end mark, and zeros are read past its end. Other bytes show it.
        if file.read(3) == b"CDF" and os.path.getsize(path) < size + _HEADER:
            again = variables(memory=b"CDF" + file.read() + b"\xff" * _PADDING)
            if any(again[name][0].tobytes() != found[name][0].tobytes() for name in found):
                raise EOFError("it is shorter than the data that it announces")
    return found


def foreign(path: str, kind: str) -> dict[str, Any]:
    """What meshio finds, as plain arrays, and what it prints."""
    from meshio._helpers import reader_map
    from meshio._mesh import topological_dimension
    from meshio.med import _med

    # Its tables lack these quadratic cells, though its readers can take them.
    topological_dimension.update(wedge15=3, pyramid13=3)
    _med.med_to_meshio_type.update(QU9="quad9", H27="hexahedron27", P18="wedge18")
    # And it fails on a family that is in no group.
    families = vars(_med).setdefault("_all_families", _med._read_families)
    _med._read_families = lambda own: families({k: v for k, v in own.items() if "GRO" in v})
    # meshio.read itself would end the process on a faulty file.
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        mesh = reader_map[kind](path)
    kept = "points points_id cell_data point_data cell_sets point_sets cell_tags point_tags"
    found = {name: getattr(mesh, name, {}) for name in kept.split()}
    return found | {"cells": [(c.type, c.data) for c in mesh.cells], "said": printed.getvalue()}


def main() -> None:
    """Answer requests."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    warnings.simplefilter("ignore")
    sys.path[:] = pickle.load(sys.stdin.buffer)
    while True:  # until the input ends, with an EOFError
        name, module, path, *arguments = pickle.load(sys.stdin.buffer)
        try:
            __import__(module)
            signal.setitimer(signal.ITIMER_PROF, _SECONDS + _PER_BYTE * os.path.getsize(path))
            reply = True, globals()[name](path, *arguments)
        except BaseException as error:
            reply = False, str(error) or type(error).__name__
        gc.collect()  # closes what a reader has left open, since the file may be written anew
        signal.setitimer(signal.ITIMER_PROF, 0)
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
        del reply


if __name__ == "__main__":
    main()
