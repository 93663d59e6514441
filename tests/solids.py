"""Cracked solids with exact stress intensity factors."""

import numpy as np
from dolfinx import fem, mesh
from exact import COMM, Williams, plane
from scipy import special
from scipy.spatial.transform import Rotation

import dolfinx_extract as dxe
from dolfinx_extract.meshing.distribute import distribute
from dolfinx_extract.specimens._gmsh import model_cells, scratch_model

NU = 0.3
UNIT = dxe.Isotropic(1, NU, alpha=1)
TET, HEX = mesh.CellType.tetrahedron, mesh.CellType.hexahedron
ASKEW = Rotation.from_rotvec([0.4, -0.3, 0.9]).as_matrix()
PENNY = 2 / np.sqrt(np.pi)  # KI of a circular crack of radius 1 under unit tension


def sliding(axes):
    return {f"symmetry_{axis}": "sliding" for axis in axes}


def relative(found, exact):
    """The largest error, over the largest exact value."""
    return abs(found - exact).max() / abs(np.asarray(exact)).max()


def slit_box(n, layers, cell=TET, power=2.5, comm=COMM):
    """(−1, 1)² × (0, 1), slit on x < 0, y = 0; 2n cells across, graded toward the front."""
    box = mesh.create_box(comm, [[-1, -1, 0], [1, 1, 1]], [2 * n, 2 * n, layers], cell)
    data = dxe.open_crack(box, lambda x: np.isclose(x[1], 0) & (x[0] < 1e-9))
    x = data.mesh.geometry.x
    x[:, :2] *= abs(x[:, :2]).max(axis=1, keepdims=True) ** (power - 1)
    return data


class Mixed:
    """The field of a straight front along z with constant K, placed at shift + scale turn x."""

    def __init__(self, K=(1.0, -0.6, 0.8), turn=ASKEW, scale=1.0, shift=(0.3, -0.2, 0.5)):
        self.K, self.turn, self.scale, self.shift = np.array(K), turn, scale, np.array(shift)
        self.plane = Williams([(0.5, (K[0] - 1j * K[1]) / np.sqrt(2 * np.pi))], NU)

    def place(self, data):
        x = data.mesh.geometry.x
        x[:] = self.scale * x @ self.turn.T + self.shift
        return data

    def back(self, x):
        return self.turn.T @ (x - self.shift[:, None]) / self.scale

    def __call__(self, x):
        return self._at(self.back(x))

    def _at(self, x):
        x[0] += 1e-40  # keeps 0 × ∞ out of the potentials on the front
        along = 2 * self.K[2] / self.plane.mu * np.sqrt((x[0] + 1j * x[1]) / (2 * np.pi)).imag
        return self.turn @ np.vstack([self.plane(x), along]) * np.sqrt(self.scale)

    def outer(self, x):
        x = self.back(x)
        return np.isclose(abs(x[:2]), 1).any(axis=0) | np.isclose(abs(x[2] - 0.5), 0.5)

    def front(self, x):
        return np.hypot(*self.back(x)[:2]) < 1e-7

    def interpolant(self, data, degree):
        """The field as a function whose nodes on each face take that face's values."""
        V = fem.functionspace(data.mesh, ("Lagrange", degree, (3,)))
        u, x, dofs = fem.Function(V), self.back(V.tabulate_dof_coordinates().T), V.dofmap.list
        side = np.zeros(x.shape[1])
        side[dofs] = np.sign(x[1, dofs].mean(axis=1, keepdims=True))
        x[:2, np.hypot(*x[:2]) < 1e-8] = 0
        x[1] = np.where(abs(x[1]) < 1e-8, 1e-40 * side, x[1])
        u.x.array[:] = self._at(x).T.ravel()
        return u

    def problem(self, data):
        return dxe.Elasticity(data, UNIT, dirichlet={self.outer: self})


def on_faces(traction):
    """A traction on the upper face of a specimen's crack, and its opposite on the lower."""
    return {"crack_upper": traction, "crack_lower": lambda x: -traction(x)}


def twist(x):
    return np.array([x[2], 0 * x[0], -x[0]])


def sheared_penny(result):
    """K of a circular crack of radius 1 in y = 0, under σxy = 1 (Kassir and Sih, 1966)."""
    x1, x2, x3 = np.moveaxis(result.frames, 1, 0)
    size = 4 / (2 - NU) / np.sqrt(np.pi) * x2[:, 1]
    return np.array([0 * size, size * x1[:, 0], (1 - NU) * size * x3[:, 0]]).T


def ellipse_factor(points, a, b):
    """KI of an elliptical crack of semi-axes a ≥ b along x and z, in unit tension (Irwin, 1962)."""
    shape = (points[:, 2] / b) ** 2 + (b * points[:, 0] / a**2) ** 2
    return np.sqrt(np.pi * b) / special.ellipe(1 - (b / a) ** 2) * shape**0.25


class Wavy(Mixed):
    """The same with KI = K[0] + amplitude cos(k z + phase), from a harmonic potential.

    It is φ = A I_3/2(kr) cos(3θ/2) cos(k z + phase), with
    2μ u = (1 − 2ν) ∇φ + y ∇φ_y − (3 − 4ν) φ_y e_y (Green and Zerna, 1968).
    """

    def __init__(self, k, amplitude=1.0, phase=0.0, **others):
        super().__init__(**others)
        self.k, self.amplitude, self.phase = k, amplitude, phase

    def factors(self, points):
        z = self.back(points.T)[2]
        return self.K + np.outer(self.amplitude * np.cos(self.k * z + self.phase), [1, 0, 0])

    def _at(self, x):
        plain, k, y = super()._at(x), self.k, x[1]
        r, theta = np.hypot(x[0], y), np.arctan2(y, x[0])

        def potential(dx=0, dy=0):
            """Derivatives of F = I_n(kr) exp(inθ), since (∂x ± i∂y) F_n = k F_(n±1)."""
            terms = np.ones(1)
            for step in [[1, 0, 1]] * dx + [[1j, 0, -1j]] * dy:
                terms = np.convolve(terms, step) * k / 2
            orders = 1.5 - dx - dy + np.arange(len(terms))[:, None]
            return (terms @ (special.iv(orders, k * r) * np.exp(1j * orders * theta))).real

        cos, sin = np.cos(k * x[2] + self.phase), np.sin(k * x[2] + self.phase)
        u = [
            ((1 - 2 * NU) * potential(1, 0) + y * potential(1, 1)) * cos,
            (y * potential(0, 2) - (2 - 2 * NU) * potential(0, 1)) * cos,
            -k * ((1 - 2 * NU) * potential() + y * potential(0, 1)) * sin,
        ]
        size = 2 * self.amplitude * (1 + NU) / k**1.5 * np.sqrt(self.scale)
        return plain + size * self.turn @ np.array(u)


def cavity(size, order=2, side=40, comm=COMM):
    """An eighth of a cube round a spherical hole of radius 1, pulled along z: Kt = 45/22."""

    def make():
        with scratch_model({"Mesh.MeshSizeExtendFromBoundary": 0}) as gmsh:
            occ, field = gmsh.model.occ, gmsh.model.mesh.field
            occ.cut([(3, occ.addBox(0, 0, 0, side, side, side))], [(3, occ.addSphere(0, 0, 0, 1))])
            occ.synchronize()
            field.setString(field.add("MathEval"), "F", f"{size} * (x^2 + y^2 + z^2)^0.6")
            field.setAsBackgroundMesh(1)
            gmsh.model.mesh.generate(3)
            gmsh.model.mesh.setOrder(order)
            return model_cells(gmsh.model)

    held = {tuple(plane(axis, 0) for axis in range(3)): "sliding"}
    body = distribute(comm, make, "Cannot mesh the cavity")
    return dxe.Elasticity(body, UNIT, dirichlet=held, pressure={plane(2, side): -1})
