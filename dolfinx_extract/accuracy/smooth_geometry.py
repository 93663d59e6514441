"""A problem on the smooth curves that its mesh stands for, and what they change."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..errors import AccuracyWarning, ExtractionError, warn
from ..extraction.extractor import Extractor
from ..geometry.locate import show
from ..meshing.distribute import edit
from ..meshing.edge_lines import polygon
from ..meshing.serial_mesh import SerialMesh
from ..meshing.smoothing import Smoothed, smoothed
from ..meshing.surfaces import Surfaces, border
from .data_outlines import boundary_breaks, held_cells, jumping_facets
from .p_hierarchy import PHierarchy
from .transfer import MeshTransfer

_ORDER = 6  # cells of this order follow an arc of 30° with kinks of under 10⁻⁷ between them
_TRIAL_ORDER = 4  # and of this one well enough to show what the curve changes
_SOLID_ORDERS = 3, 4, 5, 6  # tried in turn, since each costs about twice the last
_KINK = 0.2  # of the tolerance: kinks between facets disturb a stress by about their angle
_OF_KINK = 0.1  # of a kink: a thin segment's area is off by half of this, and a volume by far less
_MEANT, _STRAIGHT = 10, 1e-5  # an outline's turn counts beyond so many kinks, and a file's digits
_ROUND_OFF = 1e-13  # of a row's size: a smaller effect is none, though its bar be 0 by symmetry
_DEGREES, _MANY_CELLS = (4, 2), 10_000  # for that comparison: on a coarse mesh, and on one of more
_GATHERED = 200_000  # cells up to which the comparison is worth gathering the mesh on one rank
# A relative change of a row, at most and if it can't be measured, as multiples of an edge's move
# over its length. That is an eighth of its turn.
_MOST_EFFECT, _LIKELY_EFFECT = 30, 1


@dataclass
class Rebuilt:
    """An extractor on the shape that its mesh stands for.

    Attributes:
        errors: What the doubt in its curves may leave in each row.
        share: What its cells' distance from its surfaces may leave, as a share of each row's scale.
        polygon: A place where the mesh looks like a curve, but was not taken for one.
        functions: Whether Functions of degree 1 or more were carried to cells that have moved.
    """

    extractor: Extractor
    errors: np.ndarray | float = 0.0
    share: float = 0.0
    polygon: np.ndarray | None = None
    functions: bool = False

    def left(self, scales: np.ndarray) -> np.ndarray:
        """The error that the shape leaves in rows of some `Bars.scales`."""
        return self.errors + self.share * np.nan_to_num(scales, posinf=0)

    def warn_of_the_rest(self) -> None:
        """Warn of what no bar holds."""
        if self.functions:
            warn(
                "The data holds a Function, which is known only on the mesh's own shape. On the "
                "smooth one it may be off by its slope times their distance, which the bar leaves "
                "out. Give the formula itself, or a temperature as its Poisson problem."
            )
        if self.polygon is not None:
            warn(
                f"The mesh's edges near {show(self.polygon)} look like a curve, but were left as "
                "they are: they turn too sharply, or fix no curve that is known. If they stand for "
                "one, the value may be off by more than its bar. Use more cells there, or cells of "
                "a higher order."
            )


class SmoothGeometry:
    """Carries an extractor to its mesh as smoothed. Every method is collective."""

    def __init__(self, extractor: Extractor) -> None:
        self.extractor, self.bvp = extractor, extractor._quantity.bvp
        self.transfer = MeshTransfer(extractor)
        self.transfer.same_shape = False
        self._jumps = jumping_facets(self.bvp, bool(self.transfer.functions))

    def _mesh(self, order: int, degree: int = 5) -> tuple[MeshData, Smoothed]:
        found = []

        def change(cells: SerialMesh) -> SerialMesh:
            cells, own = smoothed(cells, self._jumps, order, degree)
            found.append(own)
            cells.require_sound("They are too coarse for the curve beside them: use a finer mesh.")
            return cells

        mesh = edit(self.transfer.mesh, change, "Cannot smooth the mesh")
        return mesh, self.bvp.comm.bcast(found)[0]

    def _difference(self, first: Extractor, second: Extractor) -> np.ndarray:
        """Between the rows on two meshes of the same cells, whose errors are nearly the same."""
        degree = _DEGREES[self.bvp.comm.allreduce(self.bvp.cells.count) > _MANY_CELLS]
        rows = [PHierarchy(own, False) for own in (first, second)]
        return np.asarray(abs(np.subtract(*(own.level(own.system(degree)).rows for own in rows))))

    def rebuilt(self, rtol: float) -> Rebuilt:
        """The extractor on the curves or the surfaces, with what they may leave."""
        if self.bvp.cells.dim == 3:
            return self._on_quadrics(rtol)
        mesh, found = self._mesh(_ORDER)
        smooth = self.transfer.to(mesh) if found.gap else self.extractor
        own = Rebuilt(smooth, 0, 0, found.polygon, bool(found.gap) and self.transfer.must_nest)
        if found.gap and not found.exact:
            own.errors = self._difference(smooth, self.transfer.to(self._mesh(_ORDER, degree=3)[0]))
        return own

    def _on_quadrics(self, rtol: float) -> Rebuilt:
        """With cells of the order that `rtol` needs."""
        found, held, breaks = [], held_cells(self.bvp), boundary_breaks(self.bvp)

        def change(cells: SerialMesh) -> SerialMesh:
            further = np.vstack([self._jumps, *(border(cells, own) for own in held)])
            surfaces, kink = Surfaces(cells, further, breaks), 0.0
            for order in _SOLID_ORDERS if surfaces.any else ():
                cells, kink = surfaces.bent(order)
                if kink < _KINK * rtol:
                    break
            cells.require_sound(
                "They are too coarse for the surface beside them: use a finer mesh."
            )
            left = polygon(cells, surfaces.outlines, _MEANT * kink + _STRAIGHT)
            found.append((kink, min(surfaces.unknown, key=tuple, default=left)))
            return cells

        smooth = self.transfer.to(edit(self.transfer.mesh, change, "Cannot smooth the mesh"))
        ((kink, place),) = self.bvp.comm.bcast(found)
        return Rebuilt(smooth, 0, _OF_KINK * kink, place, bool(kink) and self.transfer.must_nest)

    def _from_boundary(self) -> Smoothed:
        """What smoothing would do, from the gentle turns at both ends of the boundary's facets."""
        boundary = self.bvp.boundary
        slopes, most = boundary.least_turn / 8, boundary.least_turn.argmax()
        return Smoothed(boundary.x[most, -1], (slopes * boundary.sizes).max(), slopes[most])

    def _effects(self, sizes: np.ndarray, errors: np.ndarray) -> tuple[Smoothed, np.ndarray]:
        """What smoothing would do, and about how much it would change each row."""
        if self.bvp.comm.allreduce(self.bvp.cells.count) <= _GATHERED and self.transfer.possible:
            with suppress(ExtractionError):  # what holds on a polygon may not on a curve
                mesh, found = self._mesh(_TRIAL_ORDER)
                if ((most := _MOST_EFFECT * found.slope * sizes) <= errors).all():
                    return found, most
                return found, np.minimum(
                    most, self._difference(self.extractor, self.transfer.to(mesh))
                )
        found = self._from_boundary()
        return found, _LIKELY_EFFECT * found.slope * sizes

    def warn_of_curves(self, sizes: np.ndarray, errors: np.ndarray) -> None:
        """Warn if a curve could change a row, of about one of `sizes`, by more than its bar."""
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            found, effects = self._effects(sizes, errors)
        if (over := effects > errors + _ROUND_OFF * sizes).any():
            primary = self.extractor._quantity.primary.ravel()
            rows = primary if over[primary].any() else np.flatnonzero(over)
            row = rows[np.where(over, effects, 0)[rows].argmax()]
            what = "the value" if row in primary else "T or a moment"
            warn(
                f"The mesh seems to stand for a curve, near {show(found.place)}, and is up to "
                f"{found.gap:.2g} off it. On the curve {what} would differ by about "
                f"{effects[row]:.2g}, but its bar of {errors[row]:.2g} is for the mesh's own "
                'shape. Use converge(..., geometry="smooth"), or finer cells of a higher order.'
            )
