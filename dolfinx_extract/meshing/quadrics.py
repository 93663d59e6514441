"""Quadrics through some points, from a family such as the planes, or the circular cylinders."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

ROUNDED = 2e-7  # of a surface's extent: what a mesh file's digits may leave of a node's place
_RINGS, _LINES = 4, 6  # so few may lie on a quadric by accident
_ASKEW = np.array([1, 0.6180, 0.3183])  # along it, no two normals of a surface are likely to agree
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

    @property
    def turns(self) -> np.ndarray:
        """About the angle by which each turns over its scale, up to 1; and 1 for a plane."""
        bends, slopes = (abs(self.forms[:, own, :3]).max(axis=(1, 2)) for own in np.s_[:3, 3:])
        return np.where(bends > 0, bends, 1) / np.where(bends > 0, np.maximum(bends, slopes), 1)

    def is_forced(self, x: np.ndarray) -> bool:
        """Whether points (point, dim) may lie on the first by accident.

        Three rings round an axis always lie on a quadric, and four that are symmetric; so do five
        lines of a prism, and six. None lie on a round cone or cylinder by accident.
        """
        form, least = self.forms[0], _DISTINCT * ROUNDED
        bends, axes = np.linalg.eigh(form[:3, :3])
        if abs(np.linalg.eigvalsh(form)).min() > least:
            heights = np.sort((x - self.centres[0]) / self.scales[0] @ axes, axis=0)
            return bool((np.diff(heights, axis=0) > least).sum(axis=0).min() < _RINGS)
        normals = np.sort(self.at(np.zeros(1, int), x[None])[1][0] @ _ASKEW)
        is_round = (np.diff(bends) < least * abs(bends[1])).any()
        return bool(not is_round and (np.diff(normals) > least).sum() < _LINES)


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
