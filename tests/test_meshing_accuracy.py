"""What the meshes are for: the accuracy that they give."""

import numpy as np
import pytest
from mesh_checks import segment, square

import dolfinx_extract as dxe

# k_1 of the slit square (computed) and the slit disc (series) of Babuška and Miller (1982).
SLIT_SQUARE, SLIT_DISC = -0.35376757, -1.35812218


def first_coefficient(problem, degree):
    """k_1, and the number of unknowns that it took."""
    uh = problem.solve(degree=degree)
    value = dxe.CornerCoefficients(problem, (0, 0), terms=1)(uh).value[0]
    return value, uh.function_space.dofmap.index_map.size_global


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_geometric_layers_converge_exponentially(shape):
    degrees = 2, 4, 6  # odd and even degrees gain differently
    opened = dxe.open_crack(square(4, shape), segment((0, 0), (1, 0)))
    conditions = {"crack_upper": 0, lambda x: np.abs(x).max(axis=0) > 0.999: lambda x: x[1]}
    errors = []
    for degree in degrees:
        body = dxe.grade(opened, opened.tips, layers=2 * degree + 1)
        value, _ = first_coefficient(dxe.Poisson(body, dirichlet=conditions), degree)
        errors.append(abs(value / SLIT_SQUARE - 1))
    assert errors[-1] < 1e-6
    gains = np.exp(-np.diff(np.log(errors)) / np.diff(degrees))
    assert (gains > 6).all() and (gains < 25).all()


def slit_disc_error(layers, exponent, shape="triangle"):
    disc = dxe.specimens.slit_disc(size=1, cell_type=shape, order=4)
    body = dxe.grade(disc, disc.tips, layers=layers, degree=1, exponent=exponent)
    problem = dxe.Poisson(body, dirichlet={"crack_upper": 0}, neumann={"circle": lambda x: x[1]})
    value, unknowns = first_coefficient(problem, 1)
    return unknowns, abs(value / SLIT_DISC - 1)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_algebraic_layers_give_linear_elements_their_full_rate(shape):
    runs = np.log([slit_disc_error(layers, 0.25, shape) for layers in (18, 24, 36, 48)])
    assert np.polyfit(*runs.T, 1)[0] == pytest.approx(-1, abs=0.05)


def test_algebraic_layers_beat_the_adaptive_mesh_of_babuska_and_miller():
    unknowns, error = slit_disc_error(24, 0.25)
    assert unknowns <= 447 and error < 0.015


def test_the_default_layers_give_a_stress_intensity_to_six_digits():
    plate = dxe.specimens.centre_crack(part="quarter")
    problem = dxe.Elasticity(
        dxe.grade(plate, plate.tips, layers=8),
        dxe.Isotropic(1, 0.3),
        model="plane_strain",
        dirichlet={"symmetry_x": (0, None), "symmetry_y": (None, 0)},
        traction={"top": (0, 1)},
    )
    found = dxe.StressIntensity(problem, at=plate.tips[0])(problem.solve(degree=5)).KI
    # Computed with converged high-order elements.
    assert found / np.sqrt(np.pi / 2) == pytest.approx(1.333712, rel=1e-6)
