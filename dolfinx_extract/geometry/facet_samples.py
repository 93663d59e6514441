"""Positions and normals at samples of a solid's straight-edged facets, made from their vertices."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..assembly.cellmaps import norm

BLOCK = 4000  # facets or vertices that are worked on at one time, which bounds the memory

# Of facets, and of the hats (value or derivative, facet or 1, sample, vertex) at their samples.
type Formula = Callable[[np.ndarray, np.ndarray], np.ndarray]


def blocks(entities: np.ndarray) -> Iterator[np.ndarray]:
    """Some entities, a few thousand at a time; one empty block for none."""
    return (entities[i : i + BLOCK] for i in range(0, max(len(entities), 1), BLOCK))


def positions(ends: np.ndarray, hats: np.ndarray) -> np.ndarray:
    """Points (facet, sample, 3) from vertices (facet, vertex, 3)."""
    return np.asarray(hats[0] @ ends)


def across(ends: np.ndarray, hats: np.ndarray) -> np.ndarray:
    """The unit normals there, on the side from which the vertices run counter-clockwise."""
    normals = np.cross(*hats[1:] @ (ends - ends[:, :1]))
    size = norm(normals)[..., None]
    return np.asarray(normals / np.where(size == 0, np.nan, size))


class FacetSamples:
    """Stands for an array (facet, sample, 3), of which only what is indexed is worked out.

    The index is of facets, and then perhaps of samples. All facets are had only at their centres.
    """

    def __init__(self, formula: Formula, hats: np.ndarray, count: int) -> None:
        self._formula, self._hats, self.shape = formula, hats, (count, hats.shape[1], 3)

    @cached_property
    def _centres(self) -> np.ndarray:
        return self[np.arange(self.shape[0]), -1]

    def __getitem__(self, key: Any) -> np.ndarray:
        facets, samples = key if isinstance(key, tuple) else (key, slice(None))
        if isinstance(facets, slice):
            assert samples == -1
            return self._centres[facets]
        facets = np.flatnonzero(facets) if np.asarray(facets).dtype == bool else facets
        if whole := isinstance(samples, slice):
            hats = self._hats[:, None, samples]
        else:
            facets, samples = np.broadcast_arrays(facets, samples)
            samples = samples.ravel()
        flat = np.ravel(facets).astype(int, copy=False)
        found = np.empty((len(flat), hats.shape[2] if whole else 1, 3))
        for own in blocks(np.arange(len(flat))):
            hats = hats if whole else self._hats[:, samples[own], None]
            found[own] = self._formula(flat[own], hats)
        return found.reshape(*np.shape(facets), *found.shape[1 + (not whole) :])
