"""UFL evaluated by NumPy, against UFL's own evaluation and against closed forms."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl

from dolfinx_extract.assembly.kernels import Evaluator, Kernel
from dolfinx_extract.assembly.separated import Separated
from dolfinx_extract.assembly.symbols import Symbols
from dolfinx_extract.fields.conduction import Conduction
from dolfinx_extract.fields.fundamental import multipoles
from dolfinx_extract.fields.hooke import Hooke

pytestmark = pytest.mark.serial
POINTS = np.random.default_rng(0).uniform(-1, 1, (3, 4, 5))


def formulas(x):
    v = ufl.variable(ufl.as_vector([x[0] * x[1], x[0] * x[1], 2 + x[1]]))
    r = ufl.sqrt(ufl.dot(x, x))
    return {
        "powers": r**3 / (2 + x[0]) ** 2 + ufl.sqrt(x[0] * x[0]) + r**-0.3,
        "functions": ufl.ln(r) * ufl.sin(3 * ufl.atan2(x[1], x[0] - 2))
        + ufl.exp(ufl.cos(x[1] / r)),
        "tensors": ufl.sym(ufl.grad(x / r)) * ufl.perp(x) + ufl.div(ufl.outer(x, x) * r),
        "equal components": ufl.diff(v[0] ** 2 * v[1] * v[2], v),
    }


@pytest.mark.parametrize("name", ["powers", "functions", "tensors", "equal components"])
def test_values_and_gradients_are_those_of_ufl(name):
    symbols = Symbols(2)
    expression = formulas(symbols.x)[name]
    value, gradient = Evaluator(symbols, expression)(x=POINTS[:2])
    for found, exact in (value, expression), (gradient, ufl.grad(expression)):
        exact = ufl.algorithms.expand_derivatives(exact)
        for cell, point in (0, 0), (3, 2):
            x = tuple(POINTS[:2, cell, point])
            own = [exact(x, {}, index) for index in np.ndindex(exact.ufl_shape)]
            np.testing.assert_allclose(found[..., cell, point].ravel(), own, rtol=1e-12)


@pytest.mark.parametrize("name", ["powers", "functions", "tensors", "equal components"])
def test_separating_the_constants_changes_no_value(name):
    symbols, given = Symbols(2), {"x": POINTS[:2], "c": np.array([0.7])}
    c = symbols.constant("c")
    expression = formulas(symbols.x)[name] * (ufl.exp(c * symbols.x[0]) + c / (1 + c))
    own = Separated(symbols, expression, ("c",))
    found = np.tensordot(own.factors({"c": given["c"]}), own.functions(given), 1)
    value, gradient = Evaluator(symbols, expression)(**given)
    np.testing.assert_allclose(found, np.concatenate([value[:, None], gradient], 1), rtol=1e-11)


def test_what_cancels_on_paper_is_never_computed():
    symbols = Symbols(3)
    law, q = Hooke.symbolic(3, symbols), symbols.constant("q")
    u, s = symbols.field("u", (3,)), symbols.field("s", (3,))
    first = ufl.inner(law.flux(ufl.grad(q * u)), ufl.grad(s))
    second = ufl.inner(law.flux(ufl.grad(q * s)), ufl.grad(u))
    assert Kernel(symbols, dict(enumerate(symbols.polynomials(first))))
    assert not Kernel(symbols, dict(enumerate(symbols.polynomials(first - second))))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", [Conduction, Hooke])
def test_fundamental_solutions_are_in_equilibrium_and_carry_a_unit_force(kind, dim):
    symbols, moduli = Symbols(dim), np.array([1.3, 0.7])
    law = kind.symbolic(dim, symbols)
    fluxes = [law.flux(ufl.grad(s)) for s in multipoles(law, 0, symbols.x)]
    flux = Evaluator(symbols, ufl.as_tensor(fluxes))
    slopes = flux(x=POINTS[:dim], moduli=moduli)[1].reshape(-1, dim, dim, 20)
    assert abs(np.trace(slopes, axis1=1, axis2=2)).max() < 1e-13 * abs(slopes).max()
    # On a sphere the traction is a quadratic in n, which the points on the axes integrate.
    n = np.hstack([np.eye(dim), -np.eye(dim)])
    values = flux(x=n[:, None], moduli=moduli)[0].reshape(-1, dim, 2 * dim)
    force = -(values * n).sum(axis=1).mean(axis=1) * 2 * (dim - 1) * np.pi
    np.testing.assert_allclose(force, np.eye(law.components).ravel(), atol=1e-14)
