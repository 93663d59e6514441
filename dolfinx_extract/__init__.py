"""Accurate numbers from DOLFINx solutions, by Babuška–Miller extraction."""

from . import _stack, specimens  # noqa: F401
from .errors import AccuracyWarning, ExtractionError
from .meshing.cracks import open_crack
from .meshing.grading import grade
from .meshing.reading import read_mesh

__all__ = [
    "AccuracyWarning",
    "ExtractionError",
    "grade",
    "open_crack",
    "read_mesh",
    "specimens",
]
