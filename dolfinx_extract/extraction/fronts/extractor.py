"""The extractor for the front of a crack in a solid."""

from typing import Any

import numpy as np
import numpy.typing as npt

from ...errors import ExtractionError
from ...geometry.tags import Where, describe
from ...problems.description import kept
from ...problems.elasticity import Elasticity
from ...problems.problem import Problem
from ...singularities.tip import require_length
from ..extractor import Extractor
from .crack_front import FrontFactors, is_count
from .release import FrontReleases


class CrackFront(Extractor[Any]):
    """KI, KII, KIII and G along straight, curved and closed crack fronts in a solid.

    The interaction integral (Gosz and Moran, 2002) gives the moments ∫ K w ds for weights w, and K
    is the smoothest spline that has those moments, to within the mesh's noise. Loads on the faces,
    body force and temperature count. Planes of symmetry are recognised by their supports, and the
    values are the whole body's. The material may be anisotropic, and a flat crack may lie on an
    interface. In a material that is not linear, the value is G alone.

    At a station x1 points into the ligament, x2 is normal to the crack, x3 = x1 × x2 is the
    tangent, and (KI, KII, KIII) = lim √(2πr) (σ22, σ12, σ23) on x1. Turning x2 and x3 round changes
    the sign of KII alone. On a front that turns by less than 45°, the largest component of x3 is
    positive, so a plane model extruded along z keeps its KII. On any other, that of x2 is.

    Args:
        problem: An `Elasticity` problem in a solid.
        on: The edges of one or more fronts: a tag, a physical name, a tuple of those, or a locator.
            Edges that a locator marks and that are on no front are passed over.
        stations: How many equally spaced stations each front gets, 21 by default or 32 if it is
            closed; or points (n, 3) on the fronts, or the name of a point group.
        normal: A direction on the side of the crack to which x2 is to point.
        radius: The radius of the tube of cells that is integrated over, in place of the automatic.
        spans: The number of spans of a natural cubic spline on each front, in place of the spline
            that follows K. The values are then exactly linear in the solution.
        length: At an interface, as for `StressIntensity`.
    """

    _quantity: FrontFactors
    _linear = False

    def __init__(
        self,
        problem: Problem,
        on: Where,
        *,
        stations: npt.ArrayLike | None = None,
        normal: npt.ArrayLike | None = None,
        radius: float | None = None,
        spans: int | None = None,
        length: float = 1,
    ) -> None:
        require_length(length)
        if spans is not None and not is_count(spans):
            raise ExtractionError(f"`spans` must be a whole number, 1 or more, not {spans!r}.")
        bvp = self._served(problem, Elasticity)
        if not (stations is None or isinstance(stations, int | np.integer)):
            stations = problem._coordinates(stations, "stations")
        given = stations, kept(normal), radius, spans, float(length)
        kind = FrontReleases if bvp.state else FrontFactors
        super().__init__(problem, kind(bvp, on, *given, describe(on)))

    @property
    def points(self) -> np.ndarray:
        """The stations."""
        return self._quantity.points
