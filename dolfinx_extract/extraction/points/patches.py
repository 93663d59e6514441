"""The constructions that may serve a point."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

TURN = np.radians(40)  # how far a curved wall or interface may turn within a fit's room


@dataclass
class MirrorPlane:
    """A plane with homogeneous conditions: x · normal = depth, measured from the point."""

    normal: np.ndarray
    depth: float
    sign: float
    facets: np.ndarray


@dataclass
class GreenPatch:
    """A fundamental solution with its images in `walls`, cut off at `radius`."""

    radius: float
    walls: list[MirrorPlane] = field(default_factory=list)


@dataclass
class Crossing:
    """The part of an interface that a ball crosses.

    Attributes:
        facets: Those on the point's side, among `Interfaces.facets`.
        normal: Theirs, nearest the point.
        depth: The point's distance from them, in their sizes.
        gap: Its distance from their tangent plane there.
    """

    facets: np.ndarray
    normal: np.ndarray
    depth: float
    gap: float


@dataclass
class MomentPatch:
    """Moment-matched weights on a ball that may cross some smooth walls."""

    radius: float
    walls: list[np.ndarray]  # the facets of each
    normals: list[np.ndarray]  # the normal of each, nearest the point
    hides: bool  # whether more of the body lies behind the wall, as at a crack
    kink: float = 0.0  # the most by which the walls' facets fail to meet smoothly, or squarely
    roughness: float = 0.0  # the largest of the data's `Smoothness.kinks` in the ball
    interface: Crossing | None = None


type Plan = GreenPatch | MomentPatch | None  # None: the solution is read directly


def of_kind[T](plans: Sequence[Plan], kind: type[T]) -> dict[int, T]:
    """The plans of one kind, by the index of their point."""
    return {i: plan for i, plan in enumerate(plans) if isinstance(plan, kind)}
