"""Quadrics through some points, from a family such as the planes, or the circular cylinders."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

ROUNDED = 2e-7  # of a surface's extent: what a mesh file's digits may leave of a node's place
_RINGS = 4  # so few may lie on a doubly curved quadric by accident
_DISTINCT = 100  # times the tolerance: a second quadric must fit worse, or the first means nothing


class Quadrics(NamedTuple):
    """The surfaces y · Q y = 0, for y = ((x − centre)/scale, 1). Each array has one for each."""

    forms: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    def at(self, which: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """About how far points (surface, point, dim) are off some of them, and the normals."""
        scales = self.scales[which, None, None]
        y = _homogeneous((x - self.centres[which, None]) / scales)
        half = y @ self.forms[which]
        slopes = np.linalg.norm(half[..., :3], axis=2, keepdims=True)
        return (half * y).sum(axis=2, keepdims=True) * scales / (2 * slopes), half[..., :3] / slopes

    def is_forced(self, x: np.ndarray) -> bool:
        """Whether the first is no cone or cylinder, and its points (point, dim) are in few rings.

        Three rings round an axis always lie on a quadric, and so do four that are symmetric.
        """
        form, y = self.forms[0], (x - self.centres[0]) / self.scales[0]
        heights = np.sort(y @ np.linalg.eigh(form[:3, :3])[1], axis=0)
        rings = 1 + (np.diff(heights, axis=0) > _DISTINCT * ROUNDED).sum(axis=0).min()
        return bool(rings <= _RINGS and abs(np.linalg.eigvalsh(form)).min() > _DISTINCT * ROUNDED)


def _homogeneous(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x, np.ones((*x.shape[:-1], 1))], axis=-1)


def families(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bases (form, 4, 4) of the planes, the round ones and all, in the coordinates along `axes`.

    Across two axes, those are the cylinders on lines, circles and conics.
    """
    factors = block_diag(axes, 1)
    i, j = np.triu_indices(len(factors))
    every = factors[i, :, None] * factors[j, None]
    every = (every + np.swapaxes(every, 1, 2)) / 2
    planes = every[j == len(axes)]
    return planes, np.array([every[(i == j) & (j < len(axes))].sum(axis=0), *planes]), every


def through(x: np.ndarray, family: np.ndarray, noise: float) -> Quadrics | None:
    """The only one of a family that points (point, dim) lie on, but for a `noise` in them."""
    centre, scale = x.mean(axis=0), np.ptp(x, axis=0).max()
    y, tolerance = _homogeneous((x - centre) / scale), ROUNDED + noise / scale
    # (point, form) from the points, twice, and the forms
    table = np.vstack([np.einsum("pi,fij,pj->pf", y, family, y), np.zeros((len(family),) * 2)])
    _, misfits, mixes = np.linalg.svd(table, full_matrices=False)
    half = y @ (form := np.tensordot(mixes[-1], family, 1))
    fits = abs((half * y).sum(axis=1)) < 2 * tolerance * np.linalg.norm(half[:, :3], axis=1)
    # Points on one plane, and a few more, always lie on two planes.
    whole = len(family) <= 4 or np.sort(abs(np.linalg.eigvalsh(form)))[1] > _DISTINCT * tolerance
    if fits.all() and whole and misfits[-2] > _DISTINCT * tolerance:
        return Quadrics(form[None], centre[None], np.array([scale]))
    return None
