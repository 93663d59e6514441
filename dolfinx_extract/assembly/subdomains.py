"""Integrals over some of a mesh's cells, in forms that can be added to any other.

DOLFINx wants one object as the `subdomain_data` of all the cell integrals of a form. So each mesh
has one list of all the sets of cells that were asked for. An integrand must vanish outside its
set: then it can be integrated over all cells, if it meets a user's own subdomains.
"""

from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from ..ranks import persistent


class _CellSets(list[tuple[int, np.ndarray]]):
    def ufl_id(self) -> int:
        return id(self)


_sets: WeakKeyDictionary[ufl.Mesh, _CellSets] = WeakKeyDictionary()


def measure_over(mesh: Mesh, cells: np.ndarray) -> ufl.Measure:
    """dx over some of each rank's cells. Collective."""
    sets, cells = (
        _sets.setdefault(mesh.ufl_domain(), _CellSets()),
        np.unique(cells).astype(np.int32),
    )
    differ = np.array([not np.array_equal(cells, own) for _, own in sets] + [False], int)
    number = int(persistent(mesh.comm).allreduce(differ).argmin()) + 1
    if number > len(sets):
        sets.append((number, cells))
    return ufl.dx(number, domain=mesh, subdomain_data=sets)


class CellForm(ufl.Form):
    """A form with `measure_over` in it, which gives way to the subdomains of one added to it."""

    def __add__(self, other: ufl.Form) -> ufl.Form:
        total = super().__add__(other)
        if not isinstance(total, ufl.Form):
            return total
        data = [own.subdomain_data() for own in total.integrals_by_type("cell")]
        if all(own is None or isinstance(own, _CellSets) for own in data):
            return CellForm(total.integrals())
        return ufl.Form([_everywhere(own) for own in total.integrals()])

    __radd__ = __add__

    def __rsub__(self, other: ufl.Form) -> ufl.Form:
        return -self + other

    def __neg__(self) -> ufl.Form:
        return CellForm(super().__neg__().integrals())

    def __rmul__(self, factor: float) -> ufl.Form:
        product = super().__rmul__(factor)
        return CellForm(product.integrals()) if isinstance(product, ufl.Form) else product


def _everywhere(integral: ufl.Integral) -> ufl.Integral:
    if not isinstance(integral.subdomain_data(), _CellSets):
        return integral
    whole = ufl.dx(integral.ufl_domain(), metadata=integral.metadata())
    return (integral.integrand() * whole).integrals()[0]
