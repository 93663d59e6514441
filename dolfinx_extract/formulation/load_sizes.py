"""How each load enters L(v), which loads are zero but for round-off, and where they jump."""

from collections.abc import Collection, Mapping

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..assembly.kernels import stacked
from ..geometry.interfaces import Interfaces
from .boundary_value_problem import BoundaryValueProblem
from .integrals import SOLUTION, Field, Integral, plane
from .smoothness import Smoothness
from .weak_forms import WeakForm

JUMP_ORDER = 4  # a load is projected as for this degree to find its jumps, so smooth ones have none
_JUMP = 1e-3  # of a load: a smaller step between cells is the error of that projection
_ROUND_OFF = 1e-12  # of what the largest load does to u: a difference of terms leaves some ε each


def work(form: WeakForm, v: Expr) -> ufl.Form:
    """L(v)."""
    return form.L(v)


def unit_eigenstresses(bvp: BoundaryValueProblem, name: str) -> np.ndarray:
    """The factor of ∇v in L(v) for each unit component of a load: (unit, component, direction)."""
    load, shape = bvp.loads[name], (bvp.components, bvp.cells.dim)
    known = {name: Field.uniform(np.zeros(load.shape))}
    integral = Integral(bvp, plane(work), on_facets=load.on_facets, of=(), known=known)
    found = integral.kernel((SOLUTION,))({name: np.eye(load.size)[..., None, None]})
    entries = {(key.component, *key.axes): values for key, values in found.items() if key.axes}
    return stacked(entries, shape, (load.size, 1, 1))[..., 0, 0]


def eigenstress_loads(bvp: BoundaryValueProblem) -> dict[str, np.ndarray]:
    """The `unit_eigenstresses` of the loads that have any."""
    names = [name for name, load in bvp.loads.items() if not (load.on_facets or bvp.state)]
    units = {name: unit_eigenstresses(bvp, name) for name in names}
    return {name: own for name, own in units.items() if own.any()}


def round_off(bvp: BoundaryValueProblem, seen: Mapping[str, float]) -> set[str]:
    """The loads that are round-off beside the others; some are `seen` to reach a size. Collective.

    Noise jumps everywhere, and no quadrature resolves it.
    """
    found, size, stresses = bvp.smoothness(), bvp.cells.size, eigenstress_loads(bvp)
    stiffness, moves = bvp.law.with_moduli(bvp.moduli().largest).stiffness, {}
    for name, load in bvp.loads.items():  # about the u that each would cause
        lengths = 1 if load.on_facets or name in stresses else 2
        largest = max(found[name].largest, seen.get(name, 0))
        moves[name] = largest * (1 if name == "dirichlet" else size**lengths / stiffness)
    return {name for name, own in moves.items() if own < _ROUND_OFF * max(moves.values())}


def significant(bvp: BoundaryValueProblem) -> dict[str, Smoothness]:
    """How the data varies now, less the loads that are `round_off`. Collective."""
    noise = round_off(bvp, {})
    return {name: own for name, own in bvp.smoothness().items() if name not in noise}


def eigenstress_jumps(bvp: BoundaryValueProblem) -> np.ndarray:
    """The vertices at which an eigenstress jumps, as where two materials are cooled. Collective."""
    found = significant(bvp) if (names := eigenstress_loads(bvp)) else {}
    return np.vstack([bvp.cells.x[:0], *(own.jumps for n, own in found.items() if n in names)])


def load_interfaces(bvp: BoundaryValueProblem, names: Collection[str]) -> list[Interfaces]:
    """For those of some loads in the cells that jump, where they do. Collective."""
    loads, found = significant(bvp) if names else {}, []
    for name in (name for name in names if name in loads and len(loads[name].jumps)):
        load = bvp.loads[name]
        values = load.project(load.entities, load.degree_for(JUMP_ORDER)).values
        found.append(
            Interfaces(bvp.boundary, loads[name].jumps, values, lambda own: own < 0, _JUMP)
        )
    return found
