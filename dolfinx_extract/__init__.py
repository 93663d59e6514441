"""Accurate numbers from DOLFINx solutions, by Babuška–Miller extraction."""

from . import _stack  # noqa: F401
from .errors import AccuracyWarning, ExtractionError

__all__ = [
    "AccuracyWarning",
    "ExtractionError",
]
