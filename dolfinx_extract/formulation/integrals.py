"""Expressions of a weak form, evaluated on batches of quadrature points.

An expression is a function of (form, u, fields…) that returns a UFL form. It is turned into a
kernel once for each kind of problem, so a new point, tip, mesh or material costs no symbolic work.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..assembly.algebra import Input
from ..assembly.dg_field import DGField
from ..assembly.kernels import Kernel, extent, stacked
from ..assembly.quadrature import Batch
from ..assembly.symbols import RADIUS, Shape, Symbols, integrand
from ..fields.laws import Law
from .boundary_value_problem import BoundaryValueProblem
from .materials import Moduli
from .point_loads import POINT
from .tangent_form import ONE, state_shapes
from .weak_forms import WeakForm

SOLUTION, MATERIAL = "solution", "material"

type Expression = Callable[..., ufl.Form]
type Shortcut = Callable[[Integral], Integral]
type Live = Callable[[np.ndarray, Law], dict[str, Expr] | None]


class Field(NamedTuple):
    """A known function, or several with leading axes.

    Attributes:
        shape: Its UFL shape.
        at: Its values on a batch, or its values and gradients; see `assembly.kernels`.
        constant: Whether its gradient is zero.
        values: Its values alone, if they cost far less.
    """

    shape: Shape
    at: Callable[[Batch], np.ndarray | tuple[np.ndarray, np.ndarray]]
    constant: bool = False
    values: Callable[[Batch], np.ndarray] | None = None

    @classmethod
    def of(cls, polynomials: DGField, shape: Shape) -> "Field":
        """Polynomials on cells, whose components make one or more fields of `shape`."""
        size = int(np.prod(shape))

        def at(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
            value, slope = polynomials.with_gradient(batch)
            return value.reshape(-1, size, *value.shape[1:]), slope.reshape(
                -1, size, *slope.shape[1:]
            )

        return cls(shape, at)

    @classmethod
    def uniform(cls, values: np.ndarray | float) -> "Field":
        """A constant."""
        return cls(np.shape(values), lambda batch: np.ravel(values), constant=True)


@dataclass
class Term:
    """∫ weight · v + gradient : ∇v over a batch, where v is the solution or a load.

    Attributes:
        name: `SOLUTION`, or a key of `BoundaryValueProblem.loads`.
        batch: The quadrature points.
        row: The first of the consecutive rows that it adds to: one, or one for each cell.
        weight: (row, component, cell, point).
        gradient: (row, component, direction, cell, point).
    """

    name: str
    batch: Batch
    row: np.ndarray | int
    weight: np.ndarray | None = None
    gradient: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.row = np.broadcast_to(self.row, self.batch.cells.shape)

    def on(self, value: np.ndarray | float, gradient: np.ndarray | None = None) -> np.ndarray:
        """The integral (cell, row) for a function that is known at the batch's points."""
        total = 0 if self.weight is None else (self.weight * value).sum(axis=1)
        if self.gradient is not None and gradient is not None:
            total = total + (self.gradient * gradient).sum(axis=(1, 2))
        return (total * self.batch.dx).sum(axis=-1).T


class _Symbol(NamedTuple):
    name: str
    shape: Shape
    constant: bool


@cache
def _symbolic(
    expression: Expression,
    kind: type[WeakForm],
    law: type[Law],
    dim: int,
    material: str,
    used: tuple[bool, ...],
    data: tuple[_Symbol, ...],
    fields: tuple[_Symbol, ...],
) -> tuple[Symbols, ufl.Form]:
    """An expression of symbols. The moduli that are not `used` are zero."""
    symbols = Symbols(dim)

    def made(name: str, shape: Shape, constant: bool) -> Expr:
        return (symbols.constant if constant else symbols.field)(name, shape)

    frozen = moduli = symbols.constant("frozen", (len(law.names),))
    if material != "frozen":
        moduli = made(MATERIAL, (len(law.names),), material == "uniform")
    own = law(
        dim, [modulus * is_used for modulus, is_used in zip(moduli, map(int, used), strict=True)]
    )
    given = {symbol.name: made(*symbol) for symbol in data}
    measures = ufl.dx(symbols.domain), ufl.ds(symbols.domain)
    at_place = own if material == "frozen" else law(dim, frozen)
    at_place.radius = symbols.constant("frozen_radius") if RADIUS in given else 1.0
    form = kind(own, at_place, given, *measures)
    u = symbols.field(SOLUTION, own.shape)
    return symbols, expression(form, u, **{symbol.name: made(*symbol) for symbol in fields})


@cache
def _kernel(key: tuple, on_facets: bool, at_points: bool, names: tuple[str, ...]) -> Kernel[Input]:
    """The derivatives of an integrand with respect to some inputs; for none, its value."""
    symbols, form = _symbolic(*key)
    (p,) = symbols.polynomials(integrand(form, on_facets, at_points))
    found = {} if names else {Input("", 0): p}
    for name in names:
        found |= symbols.algebra.partials(p, name)
    return Kernel(symbols, found)


@dataclass
class Integral:
    """An expression over some cells or facets, as weights of the solution and of the loads.

    Attributes:
        fields: The expression's arguments after (form, u), those with the largest arrays last.
        batches: Makes its quadrature points.
        row: The first of the rows that it adds to, or that for each cell of a batch.
        frozen: The law of a₀.
        same: Whether the material is that one in all these cells.
        of: The names whose terms it holds; by default the solution and all loads.
        known: Values of the solution or of loads, where the weights depend on them.
        unloaded: The shapes of loads in `of` whose weights are wanted though they may be zero.
        with_trace: Whether the free components of u count in `WeakForm.trace`.
        live: For a mix of the rows and the frozen law, the `fields` in UFL; None if it has no part
            in the mix. A "gradient" among them takes the place of ∇u. With "symbols", a dict, the
            rest is the same for every mix, but for those terminals: so it is expanded only once.
        width: The number of rows that a cell adds to, if `row` differs between cells.
        own_rule: Whether the sum over its points is meant, rather than the exact integral.
        at_points: Whether it is the part of the expression at points, on `PointLoads.batches`.
        observers: Each is shown every term.
        shortcut: Makes an integral with the same moments of the solution and loads, for less work.
    """

    bvp: BoundaryValueProblem
    expression: Expression
    fields: Mapping[str, Field] = field(default_factory=dict)
    batches: Callable[[], Iterable[Batch]] = tuple
    on_facets: bool = False
    row: int | Callable[[Batch], np.ndarray] = 0
    frozen: Law | None = None
    same: bool = False
    of: tuple[str, ...] | None = None
    known: Mapping[str, Field] = field(default_factory=dict)
    unloaded: Mapping[str, Shape] = field(default_factory=dict)
    with_trace: bool = True
    live: Live | None = None
    width: int | None = None
    own_rule: bool = False
    at_points: bool = False
    observers: tuple[Callable[[Term], None], ...] = ()
    shortcut: Shortcut | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names whose terms it holds."""
        return (SOLUTION, *self.bvp.loads) if self.of is None else self.of

    @property
    def _moduli(self) -> Moduli:
        return self.bvp.last_moduli

    @property
    def _shapes(self) -> dict[str, Shape]:
        """The data that is in its expression."""
        bvp, names = self.bvp, (*self.bvp.coefficients, *self.names, *self.known)
        shapes = {name: own.shape for name, own in bvp.data.items() if name in names}
        shapes |= {ONE: ()} if ONE in self.known else {}
        return shapes | dict(self.unloaded) | ({POINT: bvp.law.shape} if self.at_points else {})

    @property
    def _of_state(self) -> dict[str, Shape]:
        return state_shapes(self.bvp.state.dim) if self.bvp.state else {}

    def kernel(self, names: tuple[str, ...], varying: bool = False) -> Kernel[Input]:
        """The derivatives of the integrand with respect to these inputs; for none, its value.

        With `varying`, nothing is assumed of the material.
        """
        bvp, moduli, law = self.bvp, self._moduli, self.bvp.law
        material, used = "uniform" if moduli.uniform else "varying", moduli.used
        if varying or MATERIAL in names:
            material, used = "varying", (True,) * len(law.names)
        elif self.same and self.frozen:
            material, used = (
                "frozen",
                moduli.used if self.frozen.by_cell else tuple(map(bool, self.frozen.moduli)),
            )
        data = [_Symbol("free", 2 * law.shape, True)] * self.with_trace
        data += [_Symbol(RADIUS, (), False)] * bvp.revolved
        data += [_Symbol(*own, True) for own in self._of_state.items()]
        data += [_Symbol(name, shape, False) for name, shape in self._shapes.items()]
        fields = tuple(_Symbol(name, f.shape, f.constant) for name, f in self.fields.items())
        key = self.expression, bvp.form, type(law), law.dim, material, used, tuple(data), fields
        return _kernel(key, self.on_facets, self.at_points, names)

    def _input(self, name: str, order: int, batch: Batch) -> np.ndarray | tuple[np.ndarray, ...]:
        if own := self.fields.get(name) or self.known.get(name):
            return own.values(batch) if own.values and not order else own.at(batch)
        if name == "frozen":
            assert self.frozen
            moduli = self.frozen.in_cells(batch.cells)
            return moduli.T[..., None] if moduli.ndim > 1 else moduli
        if self.bvp.state and name in self._of_state:
            return self.bvp.state.at(name, batch)
        if name == RADIUS:
            return batch.radius[None]
        if name == "frozen_radius":
            return np.array([self.frozen.radius if self.frozen else 1.0])
        if name == "n":
            return batch.normal
        if name == "free":
            fixed = self.bvp.conditions.fixed[self.bvp.boundary.shared(batch.facets)]
            return (np.eye(fixed.shape[1]) - fixed).reshape(len(fixed), -1).T[..., None]
        if name == MATERIAL and self._moduli.uniform:
            return self._moduli.largest
        values = self._moduli.polynomials if name == MATERIAL else self._moduli.further[name]
        return values.with_gradient(batch) if order else values.values(batch)

    def evaluated(self, kernel: Kernel[Input], batch: Batch) -> dict[Input, np.ndarray | float]:
        """The outputs of one of its kernels."""
        needs = sorted(kernel.needs.items(), key=lambda own: own[0] != "tangent")  # it brings all
        return kernel({name: self._input(name, n, batch) for name, n in needs})

    def terms_on(self, batch: Batch, names: tuple[str, ...] | None = None) -> list[Term]:
        """The terms of its `names`, or of others, on one batch."""
        bvp, names = self.bvp, self.names if names is None else names
        found = self.evaluated(self.kernel(names), batch) if names else {}
        outer, terms = extent(found, (1, *batch.dx.shape)), []
        shapes = self._shapes | {SOLUTION: bvp.law.shape, MATERIAL: (len(bvp.law.names),)}
        for name in names:
            size, weights = prod(shapes[name]), []
            for shape in (size,), (size, bvp.cells.dim):
                own = {
                    (key.component, *key.axes): values
                    for key, values in found.items()
                    if key.name == name and len(key.axes) == len(shape) - 1
                }
                weights.append(
                    stacked(own, shape, outer).reshape(-1, *shape, *outer[-2:]) if own else None
                )
            if any(weight is not None for weight in weights):
                terms.append(Term(name, batch, self.rows(batch), *weights))
        for observer in self.observers:
            for term in terms:
                observer(term)
        return terms

    def rows(self, batch: Batch) -> np.ndarray:
        """The first row of each cell of a batch."""
        return self.row(batch) if callable(self.row) else np.full(len(batch.cells), self.row)

    def filled(self) -> Iterator[Batch]:
        """Its batches, but for those in which this rank has no cell."""
        return (batch for batch in self.batches() if len(batch.cells))

    def terms(self) -> Iterator[Term]:
        """All its terms. No batch is made if they vanish."""
        if self.names and self.kernel(self.names):
            plain = self.of is None and not (self.known or self.unloaded)
            own = self.shortcut(self) if self.shortcut and plain else self
            for batch in own.filled():
                yield from own.terms_on(batch)

    def by_cell(self) -> np.ndarray:
        """The integral over each of this rank's cells, or its facets, if all is `known`."""
        total, kernel = np.zeros(self.bvp.cells.count), self.kernel(())
        for batch in self.filled() if kernel else ():
            (values,) = self.evaluated(kernel, batch).values()
            np.add.at(total, batch.cells, (values * batch.dx).sum(axis=-1).ravel())
        return total

    def by_row(self, size: int) -> np.ndarray:
        """This rank's share of each of `size` rows, if all is `known`."""
        total, kernel = np.zeros(size), self.kernel(())
        for batch in self.filled() if kernel else ():
            (values,) = self.evaluated(kernel, batch).values()
            sums = (values * batch.dx).sum(axis=-1).reshape(-1, len(batch.cells))
            np.add.at(total, self.rows(batch) + np.arange(len(sums))[:, None], sums)
        return total


def whole_state(bvp: BoundaryValueProblem) -> dict[str, Field]:
    """What must be `known` for a form to hold the whole stress of a body that is not linear."""
    return {ONE: Field.uniform(1.0)} if bvp.state else {}


@cache
def principal(expression: Expression) -> Expression:
    """An expression for the problem whose bilinear form is a₀, and which has no data."""
    return lambda form, u, **fields: expression(form.principal(), u, **fields)


@cache
def plane(expression: Expression) -> Expression:
    """An expression for the section of a body of revolution, as if that were plane."""
    return lambda form, u, **fields: expression(form.plane(), u, **fields)


type Part = Integral | Term


def terms_of(parts: Iterable[Part]) -> Iterator[Term]:
    """The terms of some integrals and terms. Every rank must run it to its end."""
    for part in parts:
        yield from part.terms() if isinstance(part, Integral) else (part,)


def observed(parts: Iterable[Part], observer: Callable[[Term], None]) -> Iterator[Part]:
    """The parts. Once they have been used up, `observer` has been shown each of their terms."""
    for part in parts:
        if isinstance(part, Integral):
            part.observers += (observer,)
        else:
            observer(part)
        yield part
