"""Fluxes and forces through the boundary and through cuts (Miller, §2.5 and §2.7)."""

import numpy.typing as npt

from ...formulation.coefficients import Data
from ...geometry.tags import Where, describe
from ...problems.description import kept
from ...problems.elasticity import Elasticity
from ...problems.poisson import Poisson
from ...problems.problem import Problem
from ...results import Result
from ..extractor import Extractor
from .boundary import BoundaryResultant
from .section import SectionResultant


class BoundaryFlux(Extractor[Result]):
    """∫ k ∇u · n ds over a part of the boundary, as a(u, ψ) − L(ψ) (Miller, eq. 2.5.3).

    Args:
        problem: A `Poisson` problem.
        on: A facet tag, a physical name, a tuple of those, or a locator; or anything else that is
            held. n points out of the body.
    """

    def __init__(self, problem: Problem, on: Where) -> None:
        bvp = self._served(problem, Poisson)
        super().__init__(problem, BoundaryResultant(bvp, on, None, "BoundaryFlux", describe(on)))


class Reaction(Extractor[Result]):
    """∫ σn ds over a part of the boundary: the force on the body there (Miller, §2.5 and §2.7).

    Args:
        problem: An `Elasticity` problem.
        on: A facet tag, a physical name, a tuple of those, or a locator; or anything else that is
            held. Points that are held or loaded within the facets count; those on their rim don't.
        about: The point about which the moment is taken. By default, the origin.
    """

    _linear = False

    def __init__(self, problem: Problem, on: Where, *, about: npt.ArrayLike | None = None) -> None:
        bvp = self._served(problem, Elasticity)
        about = None if about is None else problem._coordinates(about, "about")
        super().__init__(problem, BoundaryResultant(bvp, on, about, "Reaction", describe(on)))


class SectionFlux(Extractor[Result]):
    """∫ k ∇u · n ds over a cut, as a(u, ψ) − L(ψ) on the cells behind it (Miller, eq. 2.5.3).

    Args:
        problem: A `Poisson` problem.
        on: Facets inside the body: a tag, a physical name, a tuple of those, or a locator.
        normal: A direction, or a NumPy function of x that gives one. n is on its side of the cut.
    """

    def __init__(self, problem: Problem, on: Where, normal: Data) -> None:
        given = self._served(problem, Poisson), on, None, "SectionFlux", describe(on)
        super().__init__(problem, SectionResultant(*given, kept(normal)))


class SectionForce(Extractor[Result]):
    """∫ σn ds over a cut: the force that the part in front exerts on the part behind.

    Args:
        problem: An `Elasticity` problem.
        on: Facets inside the body: a tag, a physical name, a tuple of those, or a locator.
        normal: A direction, or a NumPy function of x that gives one. n is on its side of the cut.
        about: The point about which the moment is taken. By default, the origin.
    """

    _linear = False

    def __init__(
        self, problem: Problem, on: Where, normal: Data, about: npt.ArrayLike | None = None
    ) -> None:
        bvp = self._served(problem, Elasticity)
        about = None if about is None else problem._coordinates(about, "about")
        given = bvp, on, about, "SectionForce", describe(on)
        super().__init__(problem, SectionResultant(*given, kept(normal)))
