"""A user's UFL expression, evaluated by NumPy at points that differ from cell to cell."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .dg_field import DGField
from .quadrature import Batch
from .spaces import Space, is_polynomial_space

_OPERATORS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselI: special.iv,
    classes.BesselJ: special.jv,
    classes.BesselK: special.kv,
    classes.BesselY: special.yv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: operator.lt,
    classes.GT: operator.gt,
    classes.LE: operator.le,
    classes.GE: operator.ge,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}
_KNOWN = classes.ScalarValue, classes.Zero, classes.MultiIndex, classes.Indexed, fem.Constant
_GEOMETRY = {classes.SpatialCoordinate: "x", classes.FacetNormal: "normal"}


def _is_known(node: Expr) -> bool:
    if isinstance(node, classes.Grad):
        return isinstance(node.ufl_operands[0], fem.Function)
    if isinstance(node, fem.Function):
        return is_polynomial_space(node.function_space)
    return type(node) in _OPERATORS or type(node) in _GEOMETRY or isinstance(node, _KNOWN)


def _polynomials(function: fem.Function, batch: Batch) -> DGField:
    space, cells = Space(function.function_space), np.unique(batch.cells)
    return DGField(cells, space.degree, space.modal(function.x.array, cells))


def _value(node: Expr, operands: list[Any], batch: Batch) -> Any:
    """An array with the node's own shape, and then any of the axes (cell, point)."""
    if type(node) in _OPERATORS:
        return _OPERATORS[type(node)](*operands)
    if type(node) in _GEOMETRY:
        return getattr(batch, _GEOMETRY[type(node)])
    shape = *getattr(node, "ufl_shape", ()), *batch.dx.shape
    match node:
        case classes.Indexed():
            return operands[0][operands[1]]
        case classes.Grad():
            gradient = _polynomials(node.ufl_operands[0], batch).with_gradient(batch)[1]
            return gradient.reshape(shape)
        case fem.Function():
            return _polynomials(node, batch).values(batch).reshape(shape)
        case fem.Constant():
            return node.value
    return float(node)


class Pointwise:
    """An expression of x, the normal, Constants, and Functions with their gradients.

    Attributes:
        possible: Whether it holds nothing else, such as a cell's size.
    """

    def __init__(self, expression: Expr) -> None:
        expression = ufl.algorithms.strip_variables(expand_derivatives(expression))
        self._components = [
            expand_indices(expression[index] if index else expression)
            for index in np.ndindex(expression.ufl_shape)
        ]
        self.possible = all(
            _is_known(node) for own in self._components for node in unique_post_traversal(own)
        )

    def __call__(self, batch: Batch) -> np.ndarray:
        """Values (component, cell, point), on a batch whose origin is 0."""
        found: dict[Expr, Any] = {}
        with np.errstate(all="ignore"):  # both branches of a conditional are worked out
            for node in (node for own in self._components for node in unique_post_traversal(own)):
                if isinstance(node, classes.MultiIndex):
                    found[node] = tuple(map(int, node))
                elif node not in found:
                    found[node] = _value(node, [found[own] for own in node.ufl_operands], batch)
        return np.array([np.broadcast_to(found[own], batch.dx.shape) for own in self._components])
