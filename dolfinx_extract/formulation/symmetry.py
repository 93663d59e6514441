"""Whether the data has the symmetry that a model takes for granted: of a plane, or of an axis."""

from mpi4py import MPI

import numpy as np

from ..assembly.quadrature import gauss
from ..errors import ExtractionError
from ..fields.anisotropy import voigt
from ..fields.hooke import Elastic
from .boundary_value_problem import BoundaryValueProblem
from .projection import ProjectedCoefficient

_ORDER = 4  # the data is projected as for this degree
_UNEQUAL = 1e-3  # of a stress in those cells: more than that projection leaves on their facets


def _unit_stresses(
    bvp: BoundaryValueProblem, strains: np.ndarray
) -> dict[ProjectedCoefficient, np.ndarray]:
    """For an anisotropic law under some 3 × 3 strains, and for its thermal stress.

    Each is (component of the data, strain, i, j).
    """
    law = bvp.law
    if law.isotropic or not isinstance(law, Elastic):
        return {}
    tensors = [law.with_moduli(own).in_space().tensor() for own in np.eye(len(law.names))]
    stresses = {bvp.material: np.einsum("cijkl,skl->csij", tensors, strains)}
    if "thermal" in bvp.loads:
        places = [[voigt(i, j) for j in range(3)] for i in range(3)]
        stresses[bvp.loads["thermal"]] = np.eye(6)[:, None, places]
    return stresses


def _vanishes(
    bvp: BoundaryValueProblem,
    facets: np.ndarray,
    data: ProjectedCoefficient,
    units: np.ndarray,
    parts: np.ndarray,
) -> bool:
    """Whether some `parts` (part, i, j) of the stress of some data do, on some shared facets."""
    facets = bvp.boundary.mine(facets)
    own = data.project(np.unique(bvp.cells.of_facets(facets)), data.degree_for(_ORDER))
    values = [own.values(batch)[..., 0] for batch in gauss(bvp.cells, facets, 1, facets=True)]
    on = (
        np.hstack([np.empty((data.size, 0)), *values]).T,
        own.modal[..., 0] * bvp.cells.reference.unit,
    )
    at_facets, inside = (np.tensordot(each, units, 1) for each in on)
    faults = np.tensordot(at_facets, parts, ((2, 3), (1, 2)))
    ends = np.array([abs(faults).max(initial=0), abs(inside).max(initial=0)])
    bvp.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return bool(ends[0] <= _UNEQUAL * ends[1])


def require_mirror(bvp: BoundaryValueProblem, ligament: np.ndarray, name: str) -> None:
    """Refuse a half model in which symmetric strains or heat shear the `ligament`. Collective."""
    if bvp.law.isotropic and not bvp.state:
        return
    normal = bvp.boundary.normals[ligament[bvp.boundary.sizes[ligament].argmax()], -1]
    n, *along = np.linalg.svd(np.pad(normal, (0, 3 - len(normal)))[None])[2]
    strains = np.array([np.outer(own, own) for own in (n, *along, sum(along))])
    shears = np.array([np.outer(n, own) for own in along])
    mirrored = [
        _vanishes(bvp, ligament, *own, shears) for own in _unit_stresses(bvp, strains).items()
    ]
    if state := bvp.state:
        regions = state.regions[bvp.cells.of_facets(bvp.boundary.mine(ligament))]
        mirrored += [state.laws[i].has_mirror(n) for i in bvp.comm.allreduce(list(set(regions)))]
    if not all(mirrored):
        raise ExtractionError(
            f"{name} is that of a half model, but the material is not symmetric about its "
            "ligament. Model the whole body."
        )


def require_round_axis(bvp: BoundaryValueProblem) -> None:
    """A uniform strain round the axis must give σrr = σθθ and σrz = 0 on it. Collective.

    Else the stress there is a power or a logarithm of r (Lekhnitskii, 1963).
    """
    if not len(axis := bvp.conditions.axis):
        return
    stresses = _unit_stresses(bvp, np.array([np.diag([1, 0, 1]), np.diag([0, 1, 0])]))
    if initial := bvp.loads.get("initial"):
        units = np.eye(initial.size).reshape(-1, 1, *initial.shape)
        stresses[initial] = np.pad(units, [(0, 0)] * 2 + [(0, 3 - initial.shape[0])] * 2)
    parts = np.array([np.diag([1, 0, -1]), np.outer([1, 0, 0], [0, 1, 0])])
    for data, units in stresses.items():
        if not _vanishes(bvp, axis, data, units, parts):
            raise ExtractionError(
                f"{data.name} makes the radial and the hoop stress differ on the axis, or shears "
                "it, so the stress would be singular all along it. There the first and the third "
                "direction must be alike. Mend the data, or give the body a bore."
            )
