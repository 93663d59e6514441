"""`python -m dolfinx_extract SCRIPT [ARGUMENT...]`: run a script; end all ranks if one fails."""

import runpy
import sys
from pathlib import Path

from .ranks import abort, abort_on_error

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    del sys.argv[0]
    sys.path[0] = str(Path(sys.argv[0]).resolve().parent)
    abort_on_error()
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as stop:
        if stop.code and not isinstance(stop.code, int):
            print(stop.code, file=sys.stderr)
        if stop.code:
            abort(status := stop.code if isinstance(stop.code, int) else 1)
            sys.exit(status)
