"""Values, derivatives and stresses at points (Miller, §2.1–2.3, §2.6–2.7 and §3.2)."""

import numpy.typing as npt

from ...errors import ExtractionError
from ...formulation.coefficients import Data
from ...geometry.tags import Where
from ...problems.description import kept
from ...problems.elasticity import Elasticity
from ...problems.poisson import Poisson
from ...problems.problem import Problem
from ..blending import CutoffOptions
from ..extractor import Extractor
from .derivatives import PointDerivatives
from .result import AtPoints
from .stress import PointStresses
from .surface import surface


class _PointExtractor(Extractor[AtPoints]):
    """The derivatives of u of one `_order`, at points."""

    _serves: tuple[type[Problem], ...] = Poisson, Elasticity
    _order: int
    _names: tuple[str, str]  # patterns for the entries, for a scalar and for a vector u

    def __init__(
        self,
        problem: Problem,
        at: npt.ArrayLike | None = None,
        *,
        on: Where | None = None,
        side: npt.ArrayLike | None = None,
        radius: float | None = None,
        cutoff: Data = None,
        blending: Data = None,
    ) -> None:
        """Find the points and choose a construction for each.

        Args:
            problem: The problem.
            at: A point, or an (n, gdim) array, which gives the value a leading axis; or the name or
                tag of a point group.
            on: In place of `at`, boundary facets. The points are their vertices, but for those at
                which the value may be infinite or has two sides.
            side: For points on a crack face or an interface, a direction into the side meant.
            radius: The radius of the support, in place of the automatic one.
            cutoff: For one point, a function q of x that is 1 near it.
            blending: For one point, functions b of x, one for each entry, that make q (s − b)
                vanish on the Dirichlet boundary; or "auto", which costs a solve of the next degree.
        """
        bvp, options = self._served(problem, *self._serves), CutoffOptions(radius, cutoff, blending)
        if (at is None) == (on is None) or not (on is None or side is None):
            raise ExtractionError("Give points as `at`, with any `side`; or else facets as `on`.")
        facets = None
        if on is not None:
            at, side, facets = surface(bvp, on, self._order)
        assert at is not None
        at = problem._coordinates(at)
        given = bvp, at, kept(side), options, self._order, type(self).__name__, self._names
        if isinstance(self, PointStress):
            assert isinstance(problem, Elasticity)
            thick = problem._description.model == "plane_strain"
            super().__init__(problem, PointStresses(*given, thick, facets=facets))
        else:
            super().__init__(problem, PointDerivatives(*given, facets=facets))


class PointValue(_PointExtractor):
    """u at points, by reciprocity with the fundamental solution s = −ln r/2πk or its kin.

    Near a plane wall with zero data, s is joined by its images (Miller, §3.2). Near any other
    wall, and in a material that varies, the weights are found by matching moments. The error
    falls as h^2p either way.
    """

    _order, _names = 0, ("u", "u_{}")


class PointGradient(_PointExtractor):
    """∇u at points, from the dipole s = (x − P)/2πk r² or its kin (Miller, eq. 2.1.14).

    For a displacement, entry (i, j) is ∂u_i/∂x_j. The constructions are those of `PointValue`.
    """

    _order, _names = 1, ("du/d{}", "du_{}/d{}")


class PointHessian(_PointExtractor):
    """∇∇u of a Poisson solution at points, from quadrupoles; see `PointValue`."""

    _serves = (Poisson,)
    _order, _names = 2, ("d2u/d{}d{}", "")


class PointStress(_PointExtractor):
    """σ = C(∇u) − θ I + σ₀ at points, from Kelvin's solution (Miller, §2.7); see `PointValue`."""

    _serves = (Elasticity,)
    _order, _names = 1, ("", "sigma_{}{}")
