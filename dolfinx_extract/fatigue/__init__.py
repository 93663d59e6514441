"""Fatigue crack growth: K against depth, growth laws, and the life that they give."""

from .laws import Forman, Nasgro, Paris, Tabulated, Walker
from .life import Life, life, paris_life
from .surface import surface_life
from .sweep import Sweep, sweep

__all__ = [
    "Forman",
    "Life",
    "Nasgro",
    "Paris",
    "Sweep",
    "Tabulated",
    "Walker",
    "life",
    "paris_life",
    "surface_life",
    "sweep",
]
