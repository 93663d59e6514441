"""The UFL forms of the extractors."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from cases import prepared, slit_square
from dolfinx import fem
from exact import Waves, assembled, close, everywhere, square

import dolfinx_extract as dxe


def agree(extractor, uh):
    forms = extractor.forms(uh)
    assert all(isinstance(form, ufl.Form) and not form.arguments() for form in forms)
    close(assembled(forms), np.ravel(extractor(uh).value), 1e-10)


def test_poisson_forms_assemble_to_the_values():
    body = dxe.specimens.slit_disc(size=0.3, cell_type="quadrilateral")
    problem = dxe.Poisson(
        body,
        source=Waves(2),
        dirichlet={("crack_upper", "circle"): Waves(2, seed=1)},
        neumann={"crack_lower": Waves(2, seed=2)},
    )
    uh = problem.solve(2)
    agree(dxe.PointGradient(problem, [(-0.4, 0.1), (-1, 0)]), uh)
    agree(dxe.PointHessian(problem, (-0.4, 0.1)), uh)
    agree(dxe.CornerCoefficients(problem, (0, 0)), uh)
    agree(dxe.BoundaryFlux(problem, "circle"), uh)


def test_elastic_forms_assemble_to_the_values():
    body = prepared(dxe.specimens.slant_edge_crack(size=0.8), 2)
    x = ufl.SpatialCoordinate(body.mesh)
    problem = dxe.Elasticity(
        body,
        dxe.Isotropic(1, 0.3, 0.1),
        model="plane_stress",
        dirichlet={"bottom": (0, 0)},
        traction={"top": (0, 3)},
        pressure={"crack": 1 + x[0]},
        body_force=(0, -1),
        temperature=x[0] * x[1],
    )
    uh = problem.solve(2)
    for kind, at in (
        (dxe.StressIntensity, body.tips[0]),
        (dxe.JIntegral, body.tips[0]),
        (dxe.PointStress, (1.3, -1)),
        (dxe.Reaction, "bottom"),
    ):
        agree(kind(problem, at), uh)


def test_forms_of_an_enriched_solution():
    problem = slit_square()
    agree(
        dxe.CornerCoefficients(problem, (0, 0), method="energy_release"),
        problem.enrich(problem.solve(2)),
    )


def test_forms_can_be_differentiated_and_combined():
    body = square(8)
    f = fem.Constant(body, 1.0)
    problem = dxe.Poisson(body, source=f, dirichlet={everywhere: 0})
    uh, extractor = problem.solve(2), dxe.PointValue(problem, [(0.4, 0.5), (0.6, 0.3)])
    first, second = extractor.forms(uh)
    values = extractor(uh).value
    assert assembled([first - 2 * second])[0] == pytest.approx(values[0] - 2 * values[1], rel=1e-11)
    in_u = assembled([ufl.derivative(first, uh, uh)])[0]
    f.value = 0
    assert assembled([first])[0] == pytest.approx(in_u, rel=1e-11)
    assert extractor(uh).value[0] == pytest.approx(in_u, rel=1e-11)
    assert abs(in_u - values[0]) > 0.1 * values[0]
