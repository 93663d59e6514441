"""Let one moment fit serve the points that lie close to the centre of its ball."""

import numpy as np
from scipy.spatial import cKDTree

from .located import LocatedPoints
from .patches import MomentPatch

_NEAR = 0.19  # of the radius: so close to its centre, a fit is about as good as there
_SMALLER = 0.93  # a ball serves no point whose own would be much larger
_SAME_SIDE = 0.9  # the cosine between two normals of one wall is more; at a crack it is −1


def _serves(plans: dict[int, MomentPatch], leader: int, i: int) -> bool:
    own, other = plans[leader], plans[i]
    return (
        not (own.interface or other.interface)
        and own.radius > _SMALLER * other.radius
        and own.kink <= other.kink
        and own.roughness <= other.roughness
        and len(own.normals) == len(other.normals)
        and all(a @ b > _SAME_SIDE for a, b in zip(own.normals, other.normals, strict=True))
    )


def sharing(located: LocatedPoints, plans: dict[int, MomentPatch]) -> dict[int, list[int]]:
    """The points that get a ball, each with all those that it serves."""
    if not (plans and located.crowding) or located.bvp.revolved:
        return {i: [i] for i in plans}
    index, radii = np.array(list(plans)), np.array([plan.radius for plan in plans.values()])
    near = cKDTree(located.points[index]).query_ball_point(located.points[index], _NEAR * radii)
    able = {
        leader: [i for i in index[own].tolist() if i == leader or _serves(plans, leader, i)]
        for leader, own in zip(plans, near, strict=True)
    }
    served: dict[int, list[int]] = {}
    left = set(plans)
    for leader in sorted(able, key=lambda i: -len(able[i])):
        if leader in left:
            served[leader] = sorted(left.intersection(able[leader]))
            left.difference_update(served[leader])
    return served
