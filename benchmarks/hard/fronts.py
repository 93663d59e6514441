"""Random cracked solids whose K is known along the front, each with a way to ask for it."""

import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import mesh
from scipy.spatial.transform import Rotation

import dolfinx_extract as dxe

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import solids

FAR = 150  # half the side of a body that stands for all space: it changes K by 10⁻⁵ at most
MAX_DOFS = 200_000
CAP = 1.1927, 0.3291, 1e-4  # KI and |KII| of a cap, computed as a body of revolution; their doubt


@dataclass
class Solid:
    """`exact` gives K at a result's stations, to within `slack`; and `T` is uniform, or None."""

    name: str
    front: dxe.CrackFront
    exact: object
    slack: float = 1e-5
    T: float | None = None


def meshed(draw, size, order, comm):
    """A large cube round the surface that `draw` makes, opened as a crack."""
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(f"{folder}/solid.msh")
        if comm.rank == 0:
            gmsh.initialize(interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
            model, occ = gmsh.model, gmsh.model.occ
            box = occ.addBox(*[-FAR] * 3, *[2 * FAR] * 3)
            crack = occ.fragment([(3, box)], draw(occ))[1][1]
            occ.synchronize()
            model.addPhysicalGroup(3, [tag for _, tag in model.getEntities(3)], name="body")
            model.addPhysicalGroup(2, [tag for _, tag in crack], name="crack")
            field = model.mesh.field
            field.setString(
                field.add("MathEval"), "F", f"Max({size}, 0.8 * (Sqrt(x^2+y^2+z^2) - 1))"
            )
            field.setAsBackgroundMesh(1)
            model.mesh.generate(3)
            model.mesh.setOrder(order)
            model.mesh.optimize("HighOrder")  # a cell at a cap may fold over when it is curved
            gmsh.write(path)
            gmsh.finalize()
        return dxe.open_crack(dxe.read_mesh(path, comm), "crack")


def flat_crack(random, a, comm):
    """An ellipse of semi-axes a and 1 in y = 0, whole or in part, turned; with its supports."""
    part = random.choice(
        ["whole", "embedded", "half", "quarter", "eighth"], p=[0.1, 0.15, 0.2, 0.2, 0.35]
    )
    whole, order = part in ("whole", "embedded"), int(random.choice([1, 2, 2, 2]))
    size = random.uniform(0.35, 0.5) if whole else random.uniform(0.15, 0.45)
    if part == "embedded":
        body = meshed(
            lambda occ: [(2, occ.addDisk(0, 0, 0, a, 1, -1, [0, 1, 0], [1, 0, 0]))],
            size,
            order,
            comm,
        )
    else:
        options = {"front_size": size, "growth": random.uniform(0.5, 0.8), "size": 0.6 * FAR}
        body = dxe.specimens.elliptical_crack(
            a, 1, 2 * FAR, part=part, order=order, comm=comm, **options
        )
    turn = Rotation.random(rng=random).as_matrix()
    body.mesh.geometry.x[:] = body.mesh.geometry.x @ turn.T
    planes = {"half": "y", "quarter": "yx", "eighth": "yxz"}.get(part, "")
    outer = tuple(lambda x, axis=axis: abs(axis @ x) > FAR - 1e-6 for axis in turn.T)
    held = solids.sliding(planes) | {outer: (0, 0, 0)}
    name = f"{part}, cells {size:.2f} of order {order}"
    return body, turn, held, planes, "crack_front" if part == "embedded" else "front", name


def penny(random, comm):
    """Under a pressure Σ p_n r^n cos nφ; and, if it is whole, a shear and a twist."""
    body, turn, held, planes, on, name = flat_crack(random, 1, comm)
    nu, orders = random.uniform(0, 0.45), [0, 2, 4] if "x" in planes else [0, 1, 2, 3]
    amounts = np.r_[1, random.uniform(-0.3, 0.3, len(orders) - 1) * (random.random() < 0.7)]
    shear, twist = random.uniform(-1, 1, 2) * (not planes)

    def pressure(x):
        x = turn.T @ x
        return sum(p * ((x[0] + 1j * x[2]) ** n).real for n, p in zip(orders, amounts, strict=True))

    def exact(result):
        x, frames = result.points @ turn, result.frames @ turn
        gains = [np.prod([2 * i / (2 * i + 1) for i in range(1, n + 1)]) for n in orders]
        K, up = np.zeros(x.shape), frames[:, 1, 1]
        K[:, 0] = np.cos(np.outer(np.arctan2(x[:, 2], x[:, 0]), orders)) @ (amounts * gains)
        K[:, 1:] = 2 / (2 - nu) * shear * up[:, None] * frames[:, ::2, 0] * [1, 1 - nu]
        K[:, 2] += 2 / 3 * twist * up * (solids.twist(x.T).T * frames[:, 2]).sum(axis=1)
        return solids.PENNY * K

    Q = ufl.as_matrix(turn.tolist())
    x, n = Q.T * ufl.SpatialCoordinate(body.mesh), Q.T * ufl.FacetNormal(body.mesh)
    pull = -n[1] * Q * ufl.as_vector([shear + twist * x[2], 0, -twist * x[0]])
    loads = {"pressure": {"crack": pressure}} | ({} if planes else {"traction": {"crack": pull}})
    problem = dxe.Elasticity(body, dxe.Isotropic(1, nu), dirichlet=held, **loads)
    T = None if amounts[1:].any() else -0.5 - nu
    return Solid(f"penny, {name}", dxe.CrackFront(problem, on), exact, T=T)


def ellipse(random, comm):
    a = random.uniform(1.2, 2.5)
    body, turn, held, _, on, name = flat_crack(random, a, comm)
    material = dxe.Isotropic(1, random.uniform(0, 0.45))
    front = dxe.CrackFront(
        dxe.Elasticity(body, material, dirichlet=held, pressure={"crack": 1}), on
    )

    def exact(result):
        return np.outer(solids.ellipse_factor(result.points @ turn, a, 1), [1, 0, 0])

    return Solid(f"ellipse {a:.2f}, {name}", front, exact)


def cap(random, comm):
    """45° of a sphere of radius 2, under a unit pressure, with ν = 0.22."""
    axis, size = Rotation.random(rng=random).as_rotvec(), random.uniform(0.5, 0.7)

    def draw(occ):
        points = [occ.addPoint(x, 0, z - 1.7) for x, z in ((0, 2), (0, 0), (2**0.5, 2**0.5))]
        arc = occ.addCircleArc(*points)
        occ.remove([(0, points[1])])
        faces = [own for own in occ.revolve([(1, arc)], 0, 0, 0, 0, 0, 1, 2 * np.pi) if own[0] == 2]
        occ.rotate(faces, 0, 0, 0, *axis, np.linalg.norm(axis))
        return faces

    held = {lambda x: abs(x).max(axis=0) > FAR - 1e-6: (0, 0, 0)}
    problem = dxe.Elasticity(
        meshed(draw, size, 2, comm), dxe.Isotropic(1, 0.22), dirichlet=held, pressure={"crack": 1}
    )

    def exact(result):
        return np.tile([CAP[0], np.sign(result.KII.mean()) * CAP[1], 0], (len(result.points), 1))

    return Solid(f"cap, cells {size:.2f}", dxe.CrackFront(problem, "crack_front"), exact, CAP[2])


def box(random, comm):
    """An exact field of all three modes, whose KI is wavy, on a turned box of uneven cells."""
    cell = [solids.TET, solids.HEX][random.random() < 0.3]
    n, layers = int(random.integers(2, 4)), int(random.integers(3, 8))
    body = solids.slit_box(n, layers, cell, random.uniform(1, 2), comm)
    x = body.mesh.geometry.x
    x[:, 2] += random.uniform(0, 0.1) * np.sin(np.pi * x[:, 2]) * np.cos(2 * x[:, 0] + x[:, 1])
    field = solids.Wavy(
        *random.uniform([0.5, 0, 0], [5, 0.6, 2 * np.pi]),
        K=np.r_[1, random.uniform(-0.8, 0.8, 2)],
        turn=Rotation.random(rng=random).as_matrix(),
        scale=10 ** random.uniform(-3, 3),
        shift=np.zeros(3),
    )
    front = dxe.CrackFront(field.problem(field.place(body)), field.front, normal=field.turn[:, 1])
    name = f"box, {2 * n} × {layers} {mesh.CellType(cell).name}, k = {field.k:.1f}"
    return Solid(name, front, lambda result: field.factors(result.points), 1e-9, 0.0)


@dataclass
class Trial:
    """`ratios` are error over bar, at each station that is not at a surface; of T too."""

    seed: int
    name: str
    ratios: np.ndarray
    of_t: np.ndarray
    error: float
    bar: float
    said: list[str]
    seconds: float

    def __str__(self):
        return (
            f"{self.seed} {self.name}: error {self.error:.1e}, bar {self.bar:.1e}, worst ratio "
            f"{self.ratios.max():.2f}, of T {self.of_t.max(initial=0):.2f}, {self.seconds:.0f} s"
            + "".join(f"\n    {own[:150]}" for own in self.said)
        )


def run(seed, comm=MPI.COMM_SELF):
    random, start = np.random.default_rng(seed), time.process_time()
    solid = [penny, box, ellipse, penny, box, ellipse, cap, box][seed % 8](random, comm)
    with warnings.catch_warnings(
        record=True, action="always", category=dxe.AccuracyWarning
    ) as said:
        if random.random() < 0.4:
            how = f"estimate at degree {(degree := int(random.integers(1, 4)))}"
            result = dxe.estimate(solid.front, solid.front.problem.solve(degree))
        else:
            how = f"converge to {(rtol := 10 ** random.uniform(-2.8, -1.5)):.1e}"
            result = dxe.converge(solid.front, rtol=rtol, max_dofs=MAX_DOFS, verbose=False)
    inside, tiny = ~result.at_surface, np.finfo(float).tiny
    errors, bars = abs(result.value - solid.exact(result))[inside], result.error[inside]
    of_t = np.empty(0) if solid.T is None else (abs(result.T - solid.T) / result.T_error)[inside]
    return Trial(
        seed,
        f"{solid.name}; {how}",
        (np.maximum(errors - solid.slack, 0) / (bars + tiny)).max(axis=1),
        of_t,
        errors.max(),
        bars.max(),
        [str(own.message) for own in said],
        time.process_time() - start,
    )
