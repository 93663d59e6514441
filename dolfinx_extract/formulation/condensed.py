"""An integral with a singular field, on far fewer points than that field needs.

Where the rest of an integrand is a polynomial, only the field's moments count. So the field is
projected on polynomials by the fine rule, and all the algebra is done on the points of a low one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..assembly.quadrature import Batch, gauss
from ..assembly.reference import contract, expand
from .integrals import Field, Integral

# The factors (field, component, value or derivative, function), and those functions on a batch.
type Mix = tuple[np.ndarray, Callable[[Batch], np.ndarray]]


def condensed(
    integral: Integral,
    *,
    name: str,
    cells: np.ndarray,
    degree: int,
    separated: Callable[[bool], Mix],
) -> Integral:
    """The integral with the L² projections of one field, and of its gradient, in their place.

    Args:
        integral: It is over affine cells, and linear in the field.
        name: That of the field.
        cells: Those that its batches were asked for.
        degree: That of all the rest of the integrand.
        separated: The field as a mix of functions; with its gradient, if that is asked for.
    """
    geometry, shape = integral.bvp.cells, integral.bvp.cells.reference
    factors, functions = separated(bool(integral.kernel(integral.names).needs[name]))
    sums = np.zeros((len(cells), factors.shape[-1], shape.size(degree)))
    for batch in integral.filled():
        table = shape.modes(degree, batch.points)[0] * np.asarray(batch.weights)[..., None]
        places, moments = batch.index, np.swapaxes(contract(functions(batch), table), 0, 1)
        if not batch.rule:  # a cell has many cones
            places = np.unique(places)
            moments = np.tensordot(1.0 * (places[:, None] == batch.index), moments, 1)
        sums[places] += moments

    def at(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        own = expand(np.swapaxes(sums[batch.index], 0, 1), shape.modes(degree, batch.points)[0])
        jet = np.tensordot(factors, own, 1)
        return jet[:, :, 0], jet[:, :, 1:]

    return replace(
        integral,
        fields={**integral.fields, name: Field(integral.fields[name].shape, at)},
        batches=partial(gauss, geometry, cells, 2 * degree),
        shortcut=None,
    )
