"""The plane crack fields, carried along a front by its frame."""

from collections.abc import Callable
from functools import cache, partial

import basix
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...assembly.dg_field import DGField
from ...assembly.kernels import Evaluator, Jet
from ...assembly.quadrature import Batch
from ...assembly.symbols import Symbols
from ...fields.hooke import Hooke
from ...fields.potentials import polar_angle
from ...formulation.integrals import Field
from ...formulation.live import Named, frozen_law
from ...singularities.front_domain import FrontDomain
from .tabulated import TabulatedFields

_MODES = {None: [0, 1, 2], "sliding": [0], "guided": [1, 2]}  # by the condition on the ligament
_EXPONENTS = np.array([0.5, 1.5])
_DEGREE = 3  # of the interpolant of a curved front's frame: as high as its spline's


def auxiliary_gradient(
    field: Callable[[Expr, Expr], Expr], frame: Expr, z: Expr, branch: Expr
) -> Expr:
    """H: the gradient of a field(z, θ) in the plane across the front, along the axes.

    The rows of `frame` are x1, x2 and x3, and z is the position along the first two.
    """
    z = ufl.variable(z)
    plane = ufl.variable(ufl.diff(field(z, polar_angle(z, branch)), z))
    return ufl.variable(frame.T * plane) * ufl.as_tensor([frame[0, :], frame[1, :]])


@cache
def _evaluator(straight: bool, gradient: bool, force: bool) -> Evaluator:
    symbols = Symbols(3)
    law, exponent = Hooke.symbolic(3, symbols), symbols.constant("exponent")
    K, branch = symbols.constant("K", (3,)), symbols.constant("branch")
    frame = (symbols.constant if straight else symbols.field)("frame", (3, 3))
    field = law.line_force_field if force else partial(law.crack_field, exponent=exponent, K=K)
    H = auxiliary_gradient(field, frame, symbols.field("z", (2,)), branch)
    return Evaluator(symbols, H, gradient)


def _true_slope(z: np.ndarray, frame: np.ndarray, turning: np.ndarray) -> np.ndarray:
    """∇z of a front that is its curve: x1 and x2, and what their twist adds.

    That of the mesh's own edges is off by their kinks. Near the front, so slight a misfit of the
    fields would grow like 1/r, and swamp T.
    """
    twist = (frame[3:6, None] * turning[:3]).sum(axis=0)
    return np.array([frame[:3] + z[1] * twist, frame[3:6] - z[0] * twist])


class AuxiliaryFields:
    """The fields of one front, in the cells of its domain: each term's modes, and then a force's.

    The terms are r^½, scaled so that its interaction integral is K; and r^3/2, of which the first
    is the derivative along x1, so that its integral is K δ for a front that lies δ further ahead.
    That of a line force E′ is E′ ε11 in a body with free faces (Nakamura and Parks, 1992).
    The arc length that places them need only be continuous, so it is of degree 1 in each cell. The
    frame and the position in it are interpolated, so that UFL can differentiate them.

    Attributes:
        modes: The modes that the model's symmetry allows, of 0, 1 and 2.
        kinds: The place of each field among KI, KII, KIII, those times δ, and T.
        count: The number of fields.
    """

    def __init__(self, domain: FrontDomain, length: float) -> None:
        """At an interface, K is that at the distance `length`."""
        self.domain, self.curve, geometry = domain, domain.front.curve, domain.bvp.cells
        self.modes, cells = _MODES[domain.front.ligament], domain.cutoff.cells
        self._has_t = 0 in self.modes and not domain.material.interface
        self.kinds = [*self.modes, *(3 + mode for mode in self.modes), *[6] * self._has_t]
        self.count, self._straight = len(self.kinds), self.curve.straight
        halves, self._tabulated = 2 if domain.front.ligament else 1, None
        if domain.material.plain and isinstance(law := domain.law, Hooke):
            self._law, self._force = law, halves * law.plane_modulus
            scaled = np.linalg.inv(law.energy_release_matrix())[self.modes] * halves / 2
            self._K = np.array([scaled, scaled / _EXPONENTS[1]])
        else:
            self._tabulated = TabulatedFields(
                domain.material, self.modes, self._has_t, halves, length
            )

        self._degree = max(geometry.order, 1 if self._straight else _DEGREE)
        # Evenly spaced nodes lie in planes across a needle, so that what varies only along it gets
        # no slope across it, where the error would be divided by the needle's thickness.
        shape, variant = geometry.reference, basix.LagrangeVariant.equispaced
        even = basix.create_element(basix.ElementFamily.P, shape.cell_type, self._degree, variant)
        to_nodes = even.tabulate(0, shape.lagrange(self._degree)[0])[0, :, :, 0].T
        nodes = Batch(geometry, cells, cells, even.points, None, self.curve.origin)
        frames, foot = self.curve(nodes.linear(domain.s)[0])
        # (axis, cell, node) from (cell, node, axis, dim) and (cell, node, dim)
        self._z = np.einsum("cqai,cqi->acq", frames[:, :, :2], np.moveaxis(nodes.x, 0, -1) - foot)
        if self.curve.on_mesh:
            self._z -= self.curve.sag(nodes.linear(domain.s)[0])
        self._z = self._z @ to_nodes
        self._frames = np.moveaxis(frames.reshape(*foot.shape[:2], 9), -1, 0) @ to_nodes
        self._frame = self.curve(0.0)[0].ravel()

    def _on_mesh(self, batch: Batch, z: np.ndarray) -> np.ndarray:
        """z from the mesh's own edges, where a rule for a singular weight expects the front."""
        domain = self.domain
        z = z - self.curve.sag(batch.linear(domain.s[batch.index])[0]) * (not self.curve.on_mesh)
        if batch.facet is not None:  # a point that misses its side of the front is put back
            facets = domain.bvp.boundary.shared(batch.facets)[:, None]
            side = 1 * np.isin(facets, domain.ligament) - np.isin(facets, domain.faces)
            z[0] *= np.where(z[0] * side < 0, -1, 1)
        return z

    def fields(self, on_mesh: bool) -> dict[str, Field]:
        """`ahead` and `H`, for batches whose `index` is into the domain's cells."""

        def at(batch: Batch, gradient: bool = True) -> Jet:
            z, slope = batch.lagrange(self._degree, self._z[:, batch.index])
            frame = (
                self._frame
                if self._straight
                else batch.lagrange(self._degree, self._frames[:, batch.index])
            )
            if (thin := self.domain.thin[batch.index, None]).any():
                slope = np.where(thin, _true_slope(z, *frame), slope)
            z, branch = self._on_mesh(batch, z) if on_mesh else z, self.domain.branch[batch.index]
            if self._tabulated:
                s = batch.linear(self.domain.s[batch.index])
                return self._tabulated((z, slope), s, frame, branch, gradient)
            inputs = {
                "moduli": np.asarray(self._law.moduli),
                "exponent": _EXPONENTS.reshape(-1, 1, 1, 1, 1),
                "K": self._K[..., None, None],
                "branch": branch[None, :, None],
                "frame": frame,
                "z": (z, slope),
            }
            terms = _evaluator(self._straight, gradient, False)(**inputs)
            jet = [own.reshape(2 * len(self.modes), *own.shape[2:]) for own in terms]
            if self._has_t:
                force = _evaluator(self._straight, gradient, True)(**inputs)
                jet = [
                    np.concatenate([a, self._force * b[None]])
                    for a, b in zip(jet, force, strict=True)
                ]
            return jet[0], jet[1]

        ahead = Field(
            (3,), lambda batch: batch.lagrange(self._degree, self._frames[:3, batch.index])
        )
        H = Field((3, 3), at, values=lambda batch: at(batch, gradient=False)[0])
        return {"ahead": Field.uniform(self._frame[:3]) if self._straight else ahead, "H": H}

    def ufl(self, weights: list[Expr]) -> dict[str, Expr]:
        """`fields` in UFL, for the sum of the crack's own fields times some weights, if `plain`."""
        geometry, cells = self.domain.bvp.cells, self.domain.cutoff.cells

        def interpolant(values: np.ndarray, name: str, shape: tuple[int, ...]) -> Expr:
            own = DGField.interpolant(geometry, cells, self._degree, np.swapaxes(values, 0, 1))
            return own.ufl(geometry, name, shape)

        mesh, z = geometry.mesh, interpolant(self._z, "across", (2,))
        frame = Named(mesh, self._frame.reshape(3, 3), "frame")
        frame = frame if self._straight else interpolant(self._frames, "frame", (3, 3))
        angles = DGField.constants(geometry, cells, self.domain.branch[:, None], on_facets=False)
        branch = angles.ufl(geometry, "branch", ())
        H, each, law = 0, iter(weights), frozen_law(geometry, self._law)
        for exponent, own in zip(_EXPONENTS.tolist(), self._K, strict=True):
            K = sum(Named(mesh, mode, "K") * next(each) for mode in own)
            H += auxiliary_gradient(
                partial(law.crack_field, exponent=exponent, K=K), frame, z, branch
            )
        return {"ahead": frame[0, :], "H": H}
