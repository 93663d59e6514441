"""Pictures of results and of supports, drawn with Matplotlib. They need no display.

Every function is collective. Rank 0 draws, writes `path` if one is given (its suffix sets the
format) and gets the `matplotlib.figure.Figure`, which a notebook shows; the other ranks get None.
"""

from .figures import convergence, front, growth, path, support

__all__ = ["convergence", "front", "growth", "path", "support"]
