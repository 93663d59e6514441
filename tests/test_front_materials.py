"""Crack fronts in anisotropic solids, and on interfaces."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import mesh
from exact import COMM, close, plane, refused
from hard.composites import Lekhnitskii, Tensorial, interface_crack
from hard.fields import Frame, Solid
from solids import ASKEW, HEX, PENNY, UNIT, Mixed, relative, sliding, slit_box

import dolfinx_extract as dxe
from dolfinx_extract import specimens

VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
ROWS, COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


class Triclinic(Mixed, Tensorial):
    """A straight front in a material with no symmetry, under a uniform stress along its plane."""

    def __init__(self):
        super().__init__()
        root = np.eye(6) + 0.2 * np.random.default_rng(1).normal(size=(6, 6))
        self.whole = (root @ root.T)[VOIGT[:, :, None, None], VOIGT]
        self.tensor = self.whole[:, :2, :, :2]
        amounts = self.K[[1, 0, 2]] * np.sqrt(2 / np.pi)
        self.field = Lekhnitskii(self, lambda z: z**0.5, amounts, Frame())
        stress = np.array([[0.7, 0, 0.3], [0, 0, 0], [0.3, 0, -0.5]])
        self.strain = (np.linalg.pinv(self.whole.reshape(9, 9)) @ stress.ravel()).reshape(3, 3)

    def _at(self, x):
        return self.turn @ (self.field.at(x[0] + 1e-40 + 1j * x[1])[0] + self.strain @ x)

    def problem(self, data):
        C = np.einsum("ai,bj,ck,dl,ijkl->abcd", *[self.turn] * 4, self.whole)
        material = dxe.Anisotropic(C[ROWS, COLUMNS][:, ROWS, COLUMNS])
        return dxe.Elasticity(data, material, dirichlet={self.outer: self})


class Debonded(Mixed):
    """A straight front between (10, 0.3) above and (1, 0.3) below."""

    def __init__(self):
        super().__init__()
        solids = [Solid(E, 0.3, "plane_strain") for E in (10, 1)]
        self.field, self.epsilon, self.G = interface_crack(*solids, complex(*self.K[:2]), Frame())
        self.G += self.K[2] ** 2 * sum(1 / own.mu for own in solids) / 4

    def _at(self, x):
        z = x[0] + 1e-40 + 1j * x[1]
        along = 2 * self.K[2] * np.sqrt(z / (2 * np.pi)).imag * np.where(x[1] > 0, 0.26, 2.6)
        return self.turn @ np.vstack([self.field.u(z), along])

    def problem(self, data):
        material = dxe.Isotropic(lambda x: np.where(self.back(x)[1] > 0, 10, 1), 0.3)
        return dxe.Elasticity(data, material, dirichlet={self.outer: self})


def extracted(field, **options):
    problem = field.problem(field.place(slit_box(5, 3, HEX, 3)))
    return dxe.CrackFront(problem, field.front, normal=ASKEW[:, 1], **options)(problem.solve(2))


@pytest.mark.ranks
def test_three_modes_and_t_in_a_triclinic_solid():
    found = extracted(field := Triclinic())
    _, A, B = field.eigensystem(1)
    K = field.K[[1, 0, 2]]
    assert relative(found.value, field.K) < 3e-3 and relative(found.T, 0.7) < 3e-2
    assert relative(found.G, K @ (1j * A @ np.linalg.inv(B)).real @ K / 2) < 6e-3
    assert np.isnan(found.kink_angle).all()


def test_three_modes_on_an_interface():
    found = extracted(field := Debonded(), length=0.1)
    K = complex(*field.K[:2]) * 0.1 ** (1j * field.epsilon)
    assert relative(found.value, [K.real, K.imag, field.K[2]]) < 3e-3
    assert relative(found.G, field.G) < 6e-3 and np.isnan(found.T).all()
    close(found.epsilon, field.epsilon, 1e-10)


def penny(material):
    body = specimens.penny_crack(part="eighth", width=60, front_size=0.25, size=30)
    problem = dxe.Elasticity(body, material, dirichlet=sliding("xyz"), pressure={"crack": 1})
    return dxe.CrackFront(problem, "front")


@pytest.mark.serial
def test_a_nearly_isotropic_solid_gives_the_isotropic_results():
    nearly = dxe.Orthotropic((1 + 1e-9, 1, 1), (1 / 2.6,) * 3, (0.3,) * 3)
    found, plain = (own(own.problem.solve(2)) for own in map(penny, (nearly, UNIT)))
    close(np.c_[found.value, found.T, found.G], np.c_[plain.value, plain.T, plain.G], 1e-8)


@pytest.mark.serial
def test_a_penny_in_the_plane_of_isotropy():
    """K is that of an isotropic solid (Elliott, 1949)."""
    front = penny(dxe.Orthotropic((1, 5, 1), (0.7, 0.4, 0.7), (0.05, 0.25, 0.25)))
    found = dxe.converge(front, rtol=1e-2, verbose=False)
    assert (abs(found.KI - PENNY) < found.error[:, 0]).all() and found.error.max() < 0.012


def test_fronts_that_are_refused():
    with refused("not symmetric about its ligament"):
        penny(dxe.Orthotropic((1, 5, 1), (0.7, 0.4, 0.7), (0.05, 0.25, 0.25), angle=30))
    with refused("material that varies"):
        penny(dxe.Isotropic(lambda x: np.exp(x[0] / 30), 0.3))


@pytest.mark.serial
def test_the_first_step_s_bars_in_a_ply_on_hexahedra():
    block = mesh.create_box(COMM, [[0, -2, 0], [3, 2, 1]], [6, 8, 2], mesh.CellType.hexahedron)
    block = dxe.open_crack(block, lambda x: np.isclose(x[1], 0) & (x[0] < 1 + 1e-9))
    ply = dxe.Orthotropic(E=(140e3, 10e3, 10e3), G=(5e3, 5e3, 3.5e3), nu=(0.3, 0.3, 0.45), angle=30)
    pulls = {plane(1, 2): (0, 10, 0), plane(1, -2): (0, -10, 0)}
    sides = {(plane(2, 0), plane(2, 1)): "sliding"}
    problem = dxe.Elasticity(block, ply, dirichlet=sides, traction=pulls)
    found = dxe.converge(
        dxe.CrackFront(problem, "crack_front", stations=1), rtol=0.1, verbose=False
    )
    # Computed in plane strain.
    assert (abs(found.value[0, :2] - [34.9229, 9.5757]) < found.error[0, :2]).all()


@pytest.mark.parametrize("cell", [HEX, mesh.CellType.tetrahedron])
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")  # K is only noise
def test_an_initial_stress_along_one_face_opens_no_crack(cell):
    block = mesh.create_box(COMM, [[0, -2, 0], [5, 3, 1.5]], [5, 5, 2], cell)
    block = dxe.open_crack(block, lambda x: np.isclose(x[1], 0) & (x[0] < 2 + 1e-9))
    above, below = (lambda x: x[1] > -1e-9), (lambda x: x[1] < 1e-9)
    problem = dxe.Elasticity(
        block,
        UNIT,
        initial_stress={above: np.diag([1.0, 0, 0]), below: np.zeros((3, 3))},
        dirichlet={(plane(0, 0), plane(0, 5), plane(2, 0), plane(2, 1.5)): "sliding"},
    )
    found = dxe.CrackFront(problem, "crack_front")(problem.solve(2))
    assert abs(found.value).max() < 1e-3 and np.isnan(found.T).all()
