"""Packages that only some functions need."""

import importlib
from types import ModuleType

from .errors import ExtractionError


def optional(module: str, purpose: str) -> ModuleType:
    """Import a package of the `mesh` extra, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ExtractionError(
            f"{purpose} needs the Python package {module}: pip install {module}"
        ) from error
    except OSError as error:
        raise ExtractionError(
            f"{purpose} needs {module}, which lacks a system library ({error}). For Gmsh on Debian "
            "or Ubuntu: apt-get install libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1"
        ) from error
