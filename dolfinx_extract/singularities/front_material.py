"""The material along a crack's front: one, or one on each side; in the front's frame."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.interpolate import CubicSpline

from ..errors import ExtractionError
from ..fields.crack_fields import CrackFields
from ..fields.hooke import Hooke
from ..fields.laws import turned
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.symmetry import require_mirror
from ..geometry.corner_shape import off_line
from ..geometry.front_edges import Front

_STEADY = 1e-7  # of the tensor: a smaller change along the front is the noise in its frame
_SAMPLES, _MOST_SAMPLES = 8, 200  # on each edge, and on a front, for a tensor that turns along it
_RATIOS = -1, 0.8  # bound the ν that stands for an anisotropic material


def asymmetric(bvp: BoundaryValueProblem, chosen: np.ndarray) -> np.ndarray:
    """Which of some facets (a mask) lie in no plane of their material's symmetry. Collective."""
    boundary, found = bvp.boundary, np.zeros(len(chosen), bool)
    if bvp.law.isotropic:
        return found
    moduli = boundary.share(bvp.moduli().means[bvp.cells.of_facets(boundary.local)])[chosen]
    normals = boundary.normals[chosen, -1]
    keys = np.hstack([moduli, np.round(normals / _STEADY)])
    _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    mirrored = [bvp.law.with_moduli(moduli[i]).has_mirror(normals[i]) for i in first]
    found[chosen] = ~np.array(mirrored, bool)[place]
    return found


class FrontMaterial:
    """That in some cells `near` a front, of which some are `touching` it. Collective.

    Attributes:
        law: The frozen law.
        interface: Whether the sides differ.
        plain: Whether it is one isotropic material.
        foreign: Which of the cells have another.
    """

    def __init__(
        self,
        bvp: BoundaryValueProblem,
        front: Front,
        near: np.ndarray,
        touching: np.ndarray,
        flat: bool,
    ) -> None:
        self.bvp, self.front, moduli, comm = bvp, front, bvp.moduli(), bvp.comm
        self._moduli, self.foreign = np.tile(moduli.largest, (2, 1)), np.zeros(len(near), bool)
        if not moduli.uniform:
            side = self._side(near)
            own = [
                moduli.means[near[touching & (side == i)]].max(0, initial=-np.inf) for i in (0, 1)
            ]
            found = np.max(comm.allgather(own), axis=0)
            self._moduli = np.where(np.isfinite(found), found, found[::-1])
            self.foreign = ~moduli.equals(near, self._moduli[side])
        unlike = ~moduli.equals(near[touching], self._moduli[0])
        self.interface = bool(comm.allreduce(unlike.any(), MPI.LOR))
        self.law, self.plain = bvp.law.with_moduli(self._moduli[0]), bvp.law.isotropic
        if self.interface:
            self.law.by_cell, self.plain = (lambda cells: self._moduli[self._side(cells)]), False
            self.foreign |= self._straddle(near) | (not flat)
        if comm.allreduce(bool((self.foreign & touching).any()), MPI.LOR):
            raise ExtractionError(
                f"{front.name.capitalize()} crosses a material interface, lies on one that is not "
                "the crack's own plane, or is in a material that varies there. That changes its "
                "singular terms, and is not supported: the material must be constant on each side "
                "of a flat crack."
            )
        self._require_simple()

    def _side(self, cells: np.ndarray) -> np.ndarray:
        """0 for the cells at x2 > 0, and 1 for the others."""
        geometry = self.bvp.cells
        x = geometry.map(cells, geometry.reference.centre[None], np.zeros(3))[0][..., 0].T
        return np.asarray(self.front.curve.locate(x)[1][:, 1] < 0, int)

    def _straddle(self, cells: np.ndarray) -> np.ndarray:
        geometry, curve = self.bvp.cells, self.front.curve
        heights = (geometry.x[geometry.nodes[cells]] - curve.origin) @ curve(0.0)[0][1]
        slack = 2 * off_line(geometry, curve.length)
        return np.asarray((heights > slack).any(axis=1) & (heights < -slack).any(axis=1))

    def _require_simple(self) -> None:
        name = self.front.name.capitalize()
        if self.front.ligament:
            require_mirror(self.bvp, self.front.facets[:, 1], name)
        if not self.plain and self.interface and len(self._tensors) > 1:
            raise ExtractionError(
                f"{name} turns against the axes of an anisotropic material on an interface, which "
                "changes the exponent along it. That is not supported."
            )

    @cached_property
    def _places(self) -> np.ndarray:
        s = self.front.curve.s
        count = min(_SAMPLES * (len(s) - 1), _MOST_SAMPLES)
        return np.interp(np.linspace(0, len(s) - 1, count + 1), range(len(s)), s)

    @cached_property
    def _tensors(self) -> np.ndarray:
        """(place, side, ...) in the frame; for one place only, if they are the same at all."""
        laws = [self.bvp.law.with_moduli(own) for own in self._moduli]
        if self.bvp.law.isotropic:
            return np.array([[law.tensor() for law in laws]])
        left, _, right = np.linalg.svd(self.front.curve(self._places)[0])
        frames = left @ right  # a spline's are orthonormal only to some digits
        found = np.array([[turned(law.tensor(), frame) for law in laws] for frame in frames])
        return found[: None if np.ptp(found, axis=0).max() > _STEADY * found.max() else 1]

    @cached_property
    def fields(self) -> tuple[np.ndarray, list[CrackFields]]:
        """Arc lengths, and the fields at each; only one, if they are the same all along."""
        return self._places[: len(self._tensors)], [CrackFields(*own) for own in self._tensors]

    def along(self, name: str, s: np.ndarray) -> np.ndarray:
        """(..., its own axes) an attribute of the `CrackFields`, at some arc lengths."""
        (places, fields), curve = self.fields, self.front.curve
        values = np.array([getattr(own, name) for own in fields])
        if len(places) == 1:
            return np.broadcast_to(values[0], np.shape(s) + values.shape[1:])
        return np.asarray(CubicSpline(places, values)(s % curve.length if curve.closed else s))

    @property
    def modulus(self) -> float:
        """E′, or what stands for it."""
        return 1 / float(np.mean([own.release[0, 0] for own in self.fields[1]]))

    @property
    def poisson_ratio(self) -> float:
        """ν; or that for which sliding and tearing would release energy in the same ratio."""
        if self.plain and isinstance(self.law, Hooke):
            return float(self.law.poisson_ratio)
        release = np.mean([own.release for own in self.fields[1]], axis=0)
        return float(np.clip(1 - release[1, 1] / release[2, 2], *_RATIOS))

    @property
    def epsilon(self) -> float:
        """ε of an interface; else 0."""
        return self.fields[1][0].epsilon if self.interface else 0.0
