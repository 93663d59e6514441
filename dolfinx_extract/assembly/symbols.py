"""UFL terminals that stand for arrays, and UFL expressions of them as scalar polynomials."""

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr

from .algebra import Algebra, Atom, Call, Input, Polynomial, frozen, number, product, total

if TYPE_CHECKING:
    from collections.abc import Hashable

type Shape = tuple[int, ...]

RADIUS = "radius"  # the field that is the first coordinate itself, whatever "x" is measured from

# Ranks make symbols at different times, so none may advance the counters of UFL's signatures.
_CELLS = {2: "triangle", 3: "tetrahedron"}
_DOMAINS = {d: ufl.Mesh(basix.ufl.element("P", c, 1, shape=(d,))) for d, c in _CELLS.items()}
_FUNCTIONS = {
    classes.Ln: "ln",
    classes.Exp: "exp",
    classes.Sin: "sin",
    classes.Cos: "cos",
    classes.Atan2: "atan2",
}
_BY_OTHERS: dict[type, Callable[..., Expr]] = {
    classes.Power: lambda a, b: ufl.exp(b * ufl.ln(a)),
    classes.Abs: lambda a: ufl.conditional(a > 0, a, -a),
    classes.MaxValue: lambda a, b: ufl.conditional(a > b, a, b),
    classes.MinValue: lambda a, b: ufl.conditional(a > b, b, a),
    classes.Tan: lambda a: ufl.sin(a) / ufl.cos(a),
    classes.Sinh: lambda a: (ufl.exp(a) - ufl.exp(-a)) / 2,
    classes.Cosh: lambda a: (ufl.exp(a) + ufl.exp(-a)) / 2,
    classes.Tanh: lambda a: 1 - 2 / (ufl.exp(2 * a) + 1),
    classes.Atan: lambda a: ufl.atan2(a, 1),
    classes.Asin: lambda a: ufl.atan2(a, ufl.sqrt(1 - a * a)),
    classes.Acos: lambda a: ufl.atan2(ufl.sqrt(1 - a * a), a),
}
# For each comparison: the sign that makes its difference positive, and whether it fails then.
_COMPARISONS = {classes.GT: (1, 0), classes.LT: (-1, 0), classes.LE: (1, 1), classes.GE: (-1, 1)}


def function_space(domain: ufl.Mesh, shape: Shape) -> ufl.FunctionSpace:
    """A space for symbols, whose first and second derivatives UFL doesn't take for zero."""
    element = basix.ufl.element("P", domain.ufl_cell().cellname, 3, shape=shape or None)
    return ufl.FunctionSpace(domain, element)


def integrand(form: ufl.Form, on_facets: bool, at_points: bool = False) -> Expr:
    """The sum of a form's integrands over cells, over the boundary, or at points."""
    kind = "vertex" if at_points else "exterior_facet" if on_facets else "cell"
    integrals = form.integrals_by_type(kind)
    return sum((integral.integrand() for integral in integrals), ufl.zero())


class Symbols:
    """The named terminals of some expressions.

    Attributes:
        x: The position, named "x".
        algebra: The atoms of the polynomials.
        names: The name of each terminal. Fields are to be made in order of the size of their
            arrays, since kernels combine the earlier ones first.
    """

    def __init__(self, dim: int) -> None:
        self.dim, self.domain, self.algebra = dim, _DOMAINS[dim], Algebra()
        self.x = ufl.SpatialCoordinate(self.domain)
        self.names: dict[Expr, str] = {self.x: "x", ufl.FacetNormal(self.domain): "n"}
        self.constants: set[str] = set()
        self._known: dict[Hashable, Polynomial] = {}
        self._alive: list[Expr] = []  # keeps the ids in `_known` unique

    def constant(self, name: str, shape: Shape = ()) -> Expr:
        """A terminal with no gradient. It may still differ from cell to cell, or row to row."""
        self.constants.add(name)
        self.names[symbol := ufl.Constant(self.domain, shape, count=len(self.names))] = name
        return symbol

    def field(self, name: str, shape: Shape = ()) -> Expr:
        """A terminal whose derivatives are inputs too."""
        symbol = ufl.Coefficient(function_space(self.domain, shape), count=len(self.names))
        self.names[symbol] = name
        return symbol

    def polynomials(self, expression: Expr) -> list[Polynomial]:
        """The components, in the order of a flat array. A `ufl.variable` is computed once."""
        self._alive.append(lowered := apply_algebra_lowering(expression))
        return [self._scalar(lowered, at, {}) for at in np.ndindex(lowered.ufl_shape)]

    def derivative(self, p: Polynomial, axis: int) -> Polynomial:
        """∂p/∂x along an axis."""

        def of_input(own: Atom) -> Polynomial | None:
            if isinstance(own, Call):
                return None
            if own.name == RADIUS:
                return number(axis == 0)
            if own.name == "x" or own.name in self.constants:
                return number(own == Input("x", axis))
            return self.algebra.atom(own._replace(axes=tuple(sorted((*own.axes, axis)))))

        return self.algebra.derivative(p, axis, of_input)

    def _scalar(self, e: Expr, at: Shape, indices: dict[int, int]) -> Polynomial:
        """Component `at` of an expression, for these values of its free indices."""
        key = id(e), at, *(indices[i] for i in e.ufl_free_indices)
        if key not in self._known:
            self._known[key] = self._lowered(e, at, indices)
        return self._known[key]

    def _variable(self, e: Expr, at: Shape) -> Call:
        return Call("value", (frozen(self._scalar(e.ufl_operands[0], at, {})),), (e.label(), at))

    def _lowered(self, e: Expr, at: Shape, indices: dict[int, int]) -> Polynomial:
        algebra, operands = self.algebra, e.ufl_operands

        def operand(k: int, at: Shape = at, indices: dict[int, int] = indices) -> Polynomial:
            return self._scalar(operands[k], at, indices)

        match e:
            case classes.Indexed():
                own = [
                    indices[i.count()] if isinstance(i, ufl.Index) else int(i) for i in operands[1]
                ]
                return operand(0, tuple(own))
            case classes.ComponentTensor():
                counts = (i.count() for i in operands[1])
                return operand(0, (), indices | dict(zip(counts, at, strict=True)))
            case classes.IndexSum():
                i = operands[1][0].count()
                return total(*(operand(0, at, indices | {i: k}) for k in range(e.dimension())))
            case classes.ListTensor():
                return operand(at[0], at[1:])
            case classes.Sum():
                return total(operand(0), operand(1))
            case classes.Product():
                return product(operand(0), operand(1))
            case classes.Division():
                return product(operand(0), algebra.power(operand(1, ()), -1))
            case classes.Power() if isinstance(operands[1], classes.ScalarValue):
                return algebra.power(operand(0), float(operands[1]))
            case classes.Sqrt():
                return algebra.power(operand(0), 0.5)
            case classes.Conj():
                return operand(0)
            case classes.Variable():
                return algebra.atom(self._variable(e, at))
            case classes.Grad():
                return self.derivative(operand(0, at[:-1]), at[-1])
            case classes.VariableDerivative():
                rank = len(operands[0].ufl_shape)
                return algebra.partial(
                    operand(0, at[:rank]), self._variable(operands[1], at[rank:])
                )
            case classes.Conditional() if type(operands[0]) in _COMPARISONS:
                sign, fails = _COMPARISONS[type(operands[0])]
                left, right = (self._scalar(own, (), indices) for own in operands[0].ufl_operands)
                gap = product(total(left, product(right, number(-1))), number(sign))
                return algebra.call("where", gap, operand(1 + fails), operand(2 - fails))
            case classes.Identity():
                return number(at[0] == at[1])
            case classes.Zero():
                return {}
            case classes.ScalarValue():
                return number(float(e))
            case classes.Terminal():
                flat = reduce(lambda k, i: k * e.ufl_shape[i] + at[i], range(len(at)), 0)
                return algebra.atom(Input(self.names[e], flat))
        if type(e) in _BY_OTHERS:
            self._alive.append(other := _BY_OTHERS[type(e)](*operands))
            return self._scalar(other, at, indices)
        if type(e) not in _FUNCTIONS:
            raise NotImplementedError(f"{type(e).__name__} can't be evaluated on batches.")
        return algebra.call(_FUNCTIONS[type(e)], *map(operand, range(len(operands))))
