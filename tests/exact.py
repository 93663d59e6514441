"""Exact solutions, and the meshes and problems that the tests put them on."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh

import dolfinx_extract as dxe

COMM = MPI.COMM_WORLD
TRIANGLE, QUADRILATERAL = mesh.CellType.triangle, mesh.CellType.quadrilateral


def square(n, cell=TRIANGLE, low=0.0, comm=COMM, **options):
    return mesh.create_rectangle(comm, [[low, low], [1, 1]], [n, n], cell, **options)


def everywhere(x):
    return np.ones(x.shape[1], bool)


def plane(axis, value):
    return lambda x: np.isclose(x[axis], value)


def rates(errors):
    """The rate of convergence, fitted to the errors on meshes that halve in size."""
    logs = np.log2(np.abs(errors))
    return -np.polyfit(np.arange(len(logs)), logs, 1)[0]


def assembled(forms, comm=COMM):
    return np.array([comm.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms])


class Waves:
    """A smooth field, Re Σ a exp(b · x), with all its derivatives. It has no symmetry."""

    def __init__(self, dim, components=1, seed=0, speed=1.0, offset=0.0, size=1.0):
        rng = np.random.default_rng(seed)
        self.a = (
            size * (rng.normal(size=(components, 3)) + 1j * rng.normal(size=(components, 3))) / 2
        )
        self.b = speed * (rng.uniform(-0.7, 0.7, (3, dim)) + 2j * rng.uniform(-1, 1, (3, dim)))
        self.dim, self.offset = dim, offset

    def derivative(self, x, order):
        """Shape (component, direction, …, point)."""
        factors = self.a
        for _ in range(order):
            factors = factors[..., None, :] * self.b.T
        return (factors @ np.exp(self.b @ x[: self.dim])).real + self.offset * (order == 0)

    def __call__(self, x):
        values = self.derivative(x, 0)
        return values[0] if len(values) == 1 else values

    def at(self, points, order):
        """The derivatives at points (n, dim), shaped as the extractors give them."""
        values = np.moveaxis(self.derivative(np.array(points, float).T, order), -1, 0)
        return values[:, 0] if len(self.a) == 1 else values


class Heat:
    """The data of −div(k ∇u) + c u = f for a given u."""

    def __init__(self, u, k=None, c=0.0):
        self.u, self.c = u, c
        self.k = k or Waves(u.dim, size=0, offset=1.7)
        self.conductivity = k or 1.7

    def source(self, x):
        laplacian = np.trace(self.u.derivative(x, 2)[0])
        drift = (self.k.derivative(x, 1) * self.u.derivative(x, 1))[0].sum(axis=0)
        return -self.k(x) * laplacian - drift + self.c * self.u(x)

    def flux(self, normal):
        return lambda x: self.k(x) * (self.u.derivative(x, 1)[0] * _normal(normal, x)).sum(axis=0)

    def problem(self, body, dirichlet=(), neumann=None):
        """`neumann` maps each part to its normal, a vector or a function of x."""
        return dxe.Poisson(
            body,
            source=self.source,
            conductivity=self.conductivity,
            reaction=self.c,
            dirichlet=dict.fromkeys(dirichlet, self.u),
            neumann={where: self.flux(normal) for where, normal in (neumann or {}).items()},
        )


def _normal(normal, x):
    return normal(x) if callable(normal) else np.array(normal, float)[:, None]


class Solid:
    """The data of an elastic problem for a given displacement and temperature."""

    E, nu, alpha = 2.3, 0.31, 0.4

    def __init__(self, u, model=None, temperature=None):
        self.u, self.model, self.temperature = u, model, temperature
        across = 1 - self.nu * (1 if model == "plane_stress" else 2)
        self.mu, self.lam = self.E / (2 + 2 * self.nu), self.E * self.nu / (1 + self.nu) / across
        self.beta = self.E * self.alpha / across

    def stress(self, x):
        gradient = self.u.derivative(x, 1)
        mean = self.lam * np.trace(gradient) - (
            self.beta * self.temperature(x) if self.temperature else 0
        )
        return self.mu * (gradient + gradient.swapaxes(0, 1)) + np.eye(self.u.dim)[..., None] * mean

    def body_force(self, x):
        second = self.u.derivative(x, 2)
        force = -self.mu * np.einsum("ijjn->in", second) - (self.lam + self.mu) * np.einsum(
            "jjin->in", second
        )
        return force + (self.beta * self.temperature.derivative(x, 1)[0] if self.temperature else 0)

    def traction(self, normal):
        return lambda x: (self.stress(x) * _normal(normal, x)).sum(axis=1)

    def problem(self, body, dirichlet=(), traction=None):
        return dxe.Elasticity(
            body,
            dxe.Isotropic(self.E, self.nu, self.alpha),
            model=self.model,
            body_force=self.body_force,
            temperature=self.temperature,
            dirichlet=dirichlet
            if isinstance(dirichlet, dict)
            else dict.fromkeys(dirichlet, self.u),
            traction={where: self.traction(normal) for where, normal in (traction or {}).items()},
        )


@dataclass
class Placement:
    """x → shift + scale × turn(mirror(x)) in the plane."""

    degrees: float = 0.0
    scale: float = 1.0
    shift: tuple = (0.0, 0.0)
    mirror: bool = False

    @property
    def turn(self):
        c, s = np.cos(np.radians(self.degrees)), np.sin(np.radians(self.degrees))
        return np.array([[c, -s], [s, c]]) * [1, -1 if self.mirror else 1]

    def __call__(self, points):
        return self.scale * np.asarray(points) @ self.turn.T + self.shift

    def back(self, x):
        return self.turn.T @ (x[:2] - np.array(self.shift)[:, None]) / self.scale

    def move(self, data):
        x = getattr(data, "mesh", data).geometry.x
        x[:, :2] = self(x[:, :2])
        return data


def polar(x, start=0.0):
    """r, and θ in [start, start + 2π)."""
    return np.hypot(x[0], x[1]), (np.arctan2(x[1], x[0]) - start) % (2 * np.pi) + start


class Williams:
    """Σ of the fields of φ = A z^λ and ψ = B z^λ about the origin, with faces at θ = ±half.

    It is written in complex potentials, so it shares no formula with the library.
    """

    def __init__(self, terms, nu=0.3, half=np.pi):
        self.kappa, self.mu = 3 - 4 * nu, 0.5 / (1 + nu)
        self.terms = [
            (lam, A, -(np.conj(A) * np.exp(-2j * lam * half) + lam * A * np.exp(-2j * half)))
            for lam, A in terms
        ]

    def _potentials(self, x, order):
        z, out = x[0] + 1j * x[1], []
        for pick in 1, 2:
            factors = [t[pick] * np.prod(t[0] - np.arange(order)) for t in self.terms]
            out.append(
                sum(f * z ** (t[0] - order) for f, t in zip(factors, self.terms, strict=True))
            )
        return out

    def __call__(self, x):
        (phi, psi), (slope, _) = self._potentials(x, 0), self._potentials(x, 1)
        u = (self.kappa * phi - (x[0] + 1j * x[1]) * slope.conj() - psi.conj()) / (2 * self.mu)
        return np.array([u.real, u.imag])

    def stress(self, x):
        (slope, psi), (bend, _) = self._potentials(x, 1), self._potentials(x, 2)
        mean, shear = 2 * slope.real, (x[0] - 1j * x[1]) * bend + psi
        return np.array([[mean - shear.real, shear.imag], [shear.imag, mean + shear.real]])

    def traction(self, normal):
        return lambda x: (self.stress(x) * _normal(normal, x)).sum(axis=1)


SIDES = {"left": (-1, 0), "right": (1, 0), "bottom": (0, -1), "top": (0, 1)}


def refused(pattern):
    return pytest.raises(dxe.ExtractionError, match=pattern)


def warns(pattern):
    return pytest.warns(dxe.AccuracyWarning, match=pattern)


def close(actual, expected, tolerance):
    """Assert agreement relative to the largest expected entry."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * abs(expected).max())


def direct(uh, points, derivative=True):
    """The gradient, or the value, that the solution itself has at points (n, dim)."""
    body = uh.function_space.mesh
    expression = ufl.grad(uh) if derivative else uh
    V = fem.functionspace(body, ("DG", uh.ufl_element().embedded_superdegree, expression.ufl_shape))
    field = fem.Function(V)
    field.interpolate(fem.Expression(expression, V.element.interpolation_points))
    x = np.pad(np.array(points, float), ((0, 0), (0, 3 - body.geometry.dim)))
    tree, values = geometry.bb_tree(body, body.topology.dim, padding=1e-6), {}
    found = geometry.compute_colliding_cells(body, geometry.compute_collisions_points(tree, x), x)
    for i, point in enumerate(x):
        if len(found.links(i)):
            values[i] = field.eval(point, found.links(i)[:1]).reshape(expression.ufl_shape)
    values = {i: value for part in COMM.allgather(values) for i, value in part.items()}
    return np.array([values[i] for i in range(len(x))])


def torsion(n, cell=QUADRILATERAL):
    """−Δu = 1 on (−1, 1)², u = 0 on its boundary."""
    return dxe.Poisson(square(n, cell, low=-1.0), source=1, dirichlet={everywhere: 0})


def torsion_gradient(points):
    """The gradient of that problem's solution, by its Fourier series along the better axis."""
    points = np.array(points, float)
    swap = abs(points[:, 1]) > abs(points[:, 0])
    x, y = np.where(swap, points.T[::-1], points.T)
    k = np.arange(1, 20001, 2)[:, None] * np.pi / 2
    a = 2 * np.sin(k) / k**2 / (1 + np.exp(-2 * k))
    up, down = np.exp(k * (y - 1)), np.exp(-k * (y + 1))
    gradient = np.array(
        [-x + (a * np.sin(k * x) * (up + down)).sum(0), -(a * np.cos(k * x) * (up - down)).sum(0)]
    )
    return np.where(swap, gradient[::-1], gradient).T
