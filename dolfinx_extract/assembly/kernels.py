"""UFL evaluated by NumPy, at points that may differ from cell to cell. Nothing is compiled.

An array of values has the axes (..., component, cell, point), with the components of any UFL shape
flattened, and one of gradients (..., component, direction, cell, point). The leading axes count
several fields, and broadcast. A constant that is the same everywhere may be a vector (component,).
"""

import operator
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
from ufl.core.expr import Expr

from .algebra import Call, Frozen, Input, Polynomial, frozen
from .symbols import Symbols

type Jet = tuple[np.ndarray, np.ndarray]  # values and their gradients
type Inputs = Mapping[str, np.ndarray | Sequence[np.ndarray]]

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "ln": np.log,
    "exp": np.exp,
    "sin": np.sin,
    "cos": np.cos,
    "atan2": np.arctan2,
    "where": lambda p, a, b: np.where(p > 0, a, b),
}


class Kernel[Key: Hashable]:
    """Polynomials as a list of array operations, by Horner's rule with the largest arrays last.

    Attributes:
        needs: The inputs that it reads, with the order of the highest derivative of each.
    """

    def __init__(self, symbols: Symbols, outputs: Mapping[Key, Polynomial]) -> None:
        self._atoms = symbols.algebra.atoms
        names = sorted(symbols.names.values(), key=lambda name: name not in symbols.constants)
        self._ranks: list[int] = []  # a bit for each input that an atom depends on
        for atom in self._atoms:
            rank = 0
            if isinstance(atom, Input):
                rank = 1 << 2 * names.index(atom.name) + (not atom.axes)
            else:
                for other in {a for p in atom.arguments for m, _ in p for a, _ in m}:
                    rank |= self._ranks[other]
            self._ranks.append(rank)
        self._slots: dict[Hashable, int] = {}
        self._start: list[Any] = []
        self._inputs: list[tuple[int, Input]] = []
        steps = self._steps = list[tuple[int, Callable[..., Any], tuple[int, ...]]]()
        self._outputs = {key: self._sum(frozen(p)) for key, p in outputs.items() if p}
        self.needs: dict[str, int] = {}
        for _, own in self._inputs:
            self.needs[own.name] = max(self.needs.get(own.name, 0), len(own.axes))
        # Arrays are dropped after their last use, so that the next ones land in the cache.
        alive, self._dead = set(self._outputs.values()), []
        for _, _, operands in reversed(steps):
            self._dead.append(set(operands) - alive)
            alive.update(operands)
        self._dead.reverse()

    def _slot(self, key: Hashable, value: float | None = None) -> int:
        self._slots[key] = len(self._start)
        self._start.append(value)
        return self._slots[key]

    def _number(self, value: float) -> int:
        return self._slots[value] if value in self._slots else self._slot(value, float(value))

    def _apply(self, function: Callable[..., Any], *operands: int) -> int:
        if (key := (function, operands)) not in self._slots:
            self._steps.append((self._slot(key), function, operands))
        return self._slots[key]

    def _atom(self, atom: Input | Call) -> int:
        if isinstance(atom, Call):
            arguments = [self._sum(p) for p in atom.arguments]
            if atom.function == "value":
                return arguments[0]
            return self._apply(_FUNCTIONS[atom.function], *arguments)
        if atom not in self._slots:
            self._inputs.append((self._slot(atom), atom))
        return self._slots[atom]

    def _power(self, atom: int, exponent: float) -> int:
        """Whole and half powers are products: `np.power` takes twenty times as long."""
        sign = 1 if exponent > 0 else -1
        if exponent == 1:
            return self._atom(self._atoms[atom])
        if exponent == -1:
            return self._apply(operator.truediv, self._number(1), self._power(atom, 1))
        if abs(exponent) == 0.5:
            return self._apply(np.sqrt, self._power(atom, sign))
        if 2 * exponent % 1:
            return self._apply(np.power, self._power(atom, 1), self._number(exponent))
        rest = self._power(atom, exponent - sign)
        return self._apply(operator.mul, rest, self._power(atom, sign))

    def _sum(self, p: Frozen) -> int:
        if p in self._slots:
            return self._slots[p]
        parts, left = [], p
        while counts := Counter(factor for monomial, _ in left for factor in monomial):
            factor = max(counts, key=lambda f: (self._ranks[f[0]], counts[f]))
            inner = frozen({tuple(f for f in m if f != factor): c for m, c in left if factor in m})
            left = tuple(term for term in left if factor not in term[0])
            slot = self._power(*factor)
            if inner != (((), 1),):
                slot = self._apply(operator.mul, slot, self._sum(inner))
            parts.append(slot)
        if left or not parts:
            parts.append(self._number(left[0][1] if left else 0))
        slot = parts.pop()
        for part in reversed(parts):
            slot = self._apply(operator.add, slot, part)
        self._slots[p] = slot
        return slot

    def __bool__(self) -> bool:
        """Whether any output is not zero."""
        return bool(self._outputs)

    def _loaded(self, inputs: Inputs) -> list[Any]:
        values: list[Any] = self._start.copy()
        for slot, (name, component, axes) in self._inputs:
            if (given := inputs.get(name)) is not None:
                array: Any = given if isinstance(given, np.ndarray) else given[len(axes)]
                scalar = array.ndim == 1
                values[slot] = (
                    float(array[component]) if scalar else array[..., component, *axes, :, :]
                )
        return values

    def given(self, inputs: Inputs) -> Self:
        """The kernel with some inputs fixed, and the steps that need no others done."""
        rest = copy(self)
        rest._start = values = self._loaded(inputs)
        rest._steps, rest._dead = [], []
        for step, dead in zip(self._steps, self._dead, strict=True):
            known = [values[k] for k in step[2]]
            if known[0] is None or known[-1] is None:
                rest._steps.append(step)
                rest._dead.append(dead)
            else:
                values[step[0]] = step[1](*known)
        return rest

    def __call__(self, inputs: Inputs) -> dict[Key, np.ndarray | float]:
        """The outputs that are not zero. An input is an array, or its values and gradients."""
        values = self._loaded(inputs)
        for (slot, function, operands), dead in zip(self._steps, self._dead, strict=True):
            values[slot] = function(*[values[k] for k in operands])
            for k in dead:
                values[k] = None
        return {key: values[slot] for key, slot in self._outputs.items()}


def stacked(
    entries: Mapping[tuple[int, ...], np.ndarray | float],
    shape: Sequence[int],
    outer: Sequence[int],
) -> np.ndarray:
    """Entries that broadcast to `outer` (..., cell, point) as (..., *shape, cell, point)."""
    array = np.empty((*outer[:-2], *shape, *outer[-2:]))
    for index in np.ndindex(*shape):
        array[..., *index, :, :] = entries.get(index, 0)
    return array


def extent(entries: Mapping[Any, np.ndarray | float], *others: Sequence[int]) -> tuple[int, ...]:
    """The shape (..., cell, point) to which a kernel's outputs, and other shapes, broadcast."""
    return np.broadcast_shapes(
        *{getattr(entry, "shape", ()) for entry in entries.values()}, (1, 1), *others
    )


class Evaluator:
    """A UFL expression of some symbols, and its gradient if asked for, as a function of arrays."""

    def __init__(self, symbols: Symbols, expression: Expr, gradient: bool = True) -> None:
        values = symbols.polynomials(expression)
        outputs: dict[tuple[int, ...], Polynomial] = {(i,): p for i, p in enumerate(values)}
        for i, axis in np.ndindex(len(values), symbols.dim * gradient):
            outputs[i, axis] = symbols.derivative(values[i], axis)
        self._kernel, self._shape = Kernel(symbols, outputs), (len(values), symbols.dim * gradient)

    def given(self, **inputs: np.ndarray) -> Self:
        """The evaluator with some inputs fixed."""
        rest = copy(self)
        rest._kernel = self._kernel.given(inputs)
        return rest

    def __call__(self, **inputs: np.ndarray | Sequence[np.ndarray]) -> Jet:
        """Values and gradients. If these were not asked for, they have no directions."""
        found = self._kernel(inputs)
        outer = extent(found)
        return stacked(found, self._shape[:1], outer), stacked(found, self._shape, outer)
