"""Scalar expressions in a normal form: sums of products of powers of atoms.

In this form what cancels on paper cancels before a number is computed, as the terms of
a₀(q u, s) − a(u, q s) do where q is constant, and the factor of each ∂u/∂x can be read off.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

type Monomial = tuple[tuple[int, float], ...]  # (atom, exponent), by atom
type Polynomial = dict[Monomial, float]
type Frozen = tuple[tuple[Monomial, float], ...]

_CANCELLED = 1e-14  # a coefficient this far below those that add up to it is round-off


class Input(NamedTuple):
    """A component of a known function, differentiated along the sorted `axes`."""

    name: str
    component: int
    axes: tuple[int, ...] = ()


class Call(NamedTuple):
    """A function of polynomials; or, as "value", a polynomial that is never multiplied out.

    A `label` tells a value apart from equal ones, so that one can differentiate with respect to it.
    """

    function: str
    arguments: tuple[Frozen, ...]
    label: Hashable = None


type Atom = Input | Call
type Slopes = Callable[[Atom], Polynomial | None]


def number(value: float) -> Polynomial:
    """A constant."""
    return {(): value} if value else {}


def frozen(p: Polynomial) -> Frozen:
    """The polynomial as a key."""
    return tuple(sorted(p.items()))


def _collected(terms: Iterable[tuple[Monomial, float]]) -> Polynomial:
    found: Polynomial = {}
    for monomial, c in terms:
        found[monomial] = value = found.get(monomial, 0) + c
        if abs(value) <= _CANCELLED * abs(c):
            del found[monomial]
    return found


def _times(a: Monomial, b: Monomial) -> Monomial:
    if not (a and b):
        return a or b
    exponents = dict(a)
    for atom, exponent in b:
        exponents[atom] = exponents.get(atom, 0) + exponent
    return tuple(sorted(item for item in exponents.items() if item[1]))


def total(*parts: Polynomial) -> Polynomial:
    """The sum."""
    return _collected(term for part in parts for term in part.items())


def product(p: Polynomial, q: Polynomial, factor: float = 1) -> Polynomial:
    """factor × p × q, multiplied out."""
    return _collected((_times(a, b), factor * c * d) for a, c in p.items() for b, d in q.items())


class Algebra:
    """The atoms of some polynomials, and the operations that make new atoms."""

    def __init__(self) -> None:
        self.atoms: list[Atom] = []
        self._numbers: dict[Atom, int] = {}
        self._slopes: dict[tuple[int, Hashable], Polynomial] = {}

    def atom(self, atom: Atom) -> Polynomial:
        """One atom."""
        if atom not in self._numbers:
            self._numbers[atom] = len(self.atoms)
            self.atoms.append(atom)
        return {((self._numbers[atom], 1),): 1}

    def call(self, function: str, *arguments: Polynomial) -> Polynomial:
        """ln, exp, sin, cos or atan2; or "where", of p, a and b: a if p > 0, and else b."""
        return self.atom(Call(function, tuple(frozen(self.named(p)) for p in arguments)))

    def named(self, p: Polynomial) -> Polynomial:
        """p as one factor, which is computed once."""
        return p if len(p) < 2 else self.atom(Call("value", (frozen(p),)))

    def power(self, p: Polynomial, exponent: float) -> Polynomial:
        """p^exponent."""
        if not p and exponent > 0:
            return p
        if len(p) > 1 or exponent % 1:  # √(x²) is not x
            p = self.atom(Call("value", (frozen(p),)))
        ((monomial, c),) = p.items()
        return {tuple((atom, own * exponent) for atom, own in monomial): c**exponent}

    def derivative(self, p: Polynomial, along: Hashable, known: Slopes) -> Polynomial:
        """The derivative that `along` names, from those of the inputs and others `known`."""
        parts = []
        for monomial, c in p.items():
            for atom, exponent in monomial:
                if (atom, along) not in self._slopes:
                    self._slopes[atom, along] = self._slope(atom, along, known)
                if slope := self._slopes[atom, along]:
                    parts.append(product({_times(monomial, ((atom, -1),)): c * exponent}, slope))
        return total(*parts)

    def _slope(self, index: int, along: Hashable, known: Slopes) -> Polynomial:
        atom = self.atoms[index]
        if (slope := known(atom)) is not None or isinstance(atom, Input):
            return slope or {}
        p, *others = map(dict, atom.arguments)
        if atom.function == "where":
            slopes = [self.derivative(own, along, known) for own in others]
            return self.call("where", p, *slopes) if any(slopes) else {}
        slope = self.derivative(p, along, known)
        match atom.function:
            case "value":
                return self.named(slope)
            case "ln":
                return product(slope, self.power(p, -1))
            case "exp":
                return product(slope, self.atom(atom))
            case "sin":
                return product(slope, self.call("cos", p))
            case "cos":
                return product(slope, self.call("sin", p), -1)
        (x,) = others  # atan2(p, x)
        turn = total(product(x, slope), product(p, self.derivative(x, along, known), -1))
        return product(self.named(turn), self.power(total(product(x, x), product(p, p)), -1))

    def partial(self, p: Polynomial, own: Atom) -> Polynomial:
        """The derivative with respect to an atom."""
        return self.derivative(p, own, lambda atom: number(1) if atom == own else None)

    def partials(self, p: Polynomial, name: str) -> dict[Input, Polynomial]:
        """The derivatives of p with respect to each component, or derivative, of one input."""
        inputs = [atom for atom in self.atoms if isinstance(atom, Input) and atom.name == name]
        found = {own: self.partial(p, own) for own in inputs}
        return {own: slope for own, slope in found.items() if slope}
