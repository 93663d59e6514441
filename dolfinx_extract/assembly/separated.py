"""A UFL expression as a constant matrix times a few functions of position.

Kelvin's field has 108 first and second derivatives in a solid, and all are mixes of 35 functions
x^α/r^k. So only those are evaluated, or integrated, and one matrix product mixes them.
"""

from collections import defaultdict
from collections.abc import Collection

import numpy as np
from ufl.core.expr import Expr

from .algebra import Input, Monomial, Polynomial
from .kernels import Inputs, Kernel, extent, stacked
from .symbols import Symbols


class Separated:
    """An expression of some symbols, and its gradient if asked for: `factors` times `functions`."""

    def __init__(
        self, symbols: Symbols, expression: Expr, fixed: Collection[str], gradient: bool = True
    ) -> None:
        """`fixed` names the constants that are the same in all cells."""
        varies: list[bool] = []
        values = symbols.polynomials(expression)
        jets = [
            [p, *(symbols.derivative(p, axis) for axis in range(symbols.dim * gradient))]
            for p in values
        ]
        for atom in symbols.algebra.atoms:
            if isinstance(atom, Input):
                varies.append(atom.name not in fixed)
            else:
                varies.append(any(varies[a] for p in atom.arguments for m, _ in p for a, _ in m))

        functions: dict[Monomial, int] = {}
        factors: dict[tuple[int, ...], Polynomial] = defaultdict(dict)
        for i, j in np.ndindex(len(jets), len(jets[0])):
            for monomial, c in jets[i][j].items():
                k = functions.setdefault(tuple(f for f in monomial if varies[f[0]]), len(functions))
                factors[i, j, k][tuple(f for f in monomial if not varies[f[0]])] = c
        self._shape = len(jets), len(jets[0]), len(functions)
        self._factors = Kernel(symbols, factors)
        self._functions = Kernel[tuple[int, ...]](
            symbols, {(k,): {own: 1} for own, k in functions.items()}
        )

    def factors(self, constants: Inputs) -> np.ndarray:
        """(..., component, value or derivative, function), for the `fixed` constants."""
        found = self._factors(constants)
        factors = np.zeros((*extent(found)[:-2], *self._shape, 1, 1))
        for (i, j, k), value in found.items():  # far fewer than all
            factors[..., i, j, k, :, :] = value
        return factors[..., 0, 0]

    def functions(self, inputs: Inputs) -> np.ndarray:
        """(..., function, cell, point), for all the inputs."""
        found = self._functions(inputs)
        return stacked(found, self._shape[-1:], extent(found))
