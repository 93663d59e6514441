"""An integral with a singular field, on far fewer points than that field needs.

Where the rest of an integrand is a polynomial, only the field's moments count. So the field is
projected on polynomials by the fine rule, and all the algebra is done on the points of a low one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from ..assembly.kernels import Jet
from ..assembly.quadrature import Batch, gauss
from ..assembly.reference import contract, expand
from .integrals import Field, Integral


def condensed(
    integral: Integral,
    *,
    name: str,
    cells: np.ndarray,
    degree: int,
    raw: Callable[[Batch, bool], Jet],
    mix: np.ndarray,
) -> Integral:
    """The integral with the L² projections of one field, and of its gradient, in their place.

    Args:
        integral: It is over affine cells, and linear in the field.
        name: That of the field.
        cells: Those that its batches were asked for.
        degree: That of all the rest of the integrand.
        raw: The fields of which it is a mix; with their gradients, if those are asked for.
        mix: (field, raw field) that mix, which is made after the projection.
    """
    geometry, sloped = integral.bvp.cells, integral.kernel(integral.names).needs[name]
    shape, size = geometry.reference, prod(integral.fields[name].shape)
    # (cell, raw field, component, value or derivative, mode)
    sums = np.zeros((len(cells), mix.shape[1], size, 1 + geometry.dim * sloped, shape.size(degree)))
    for batch in integral.filled():
        table = shape.modes(degree, batch.points)[0] * np.asarray(batch.weights)[..., None]
        value, gradient = raw(batch, bool(sloped))
        parts = [contract(value[:, :, None], table), contract(gradient, table)]
        places, moments = batch.index, np.moveaxis(np.concatenate(parts, axis=2), 3, 0)
        if not batch.rule:  # a cell has many cones
            places = np.unique(places)
            moments = np.tensordot(1.0 * (places[:, None] == batch.index), moments, 1)
        sums[places] += moments
    mixed = mix @ sums.reshape(len(cells), mix.shape[1], prod(sums.shape[2:]))
    mixed = mixed.reshape(len(cells), len(mix), *sums.shape[2:])

    def at(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        jet = expand(np.moveaxis(mixed[batch.index], 0, 3), shape.modes(degree, batch.points)[0])
        return jet[:, :, 0], jet[:, :, 1:]

    return replace(
        integral,
        fields={**integral.fields, name: Field(integral.fields[name].shape, at)},
        batches=partial(gauss, geometry, cells, 2 * degree),
        shortcut=None,
    )
