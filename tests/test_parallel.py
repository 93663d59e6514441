"""The same answer on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from cases import prepared
from dolfinx import mesh
from exact import COMM, QUADRILATERAL, Heat, Waves, close, everywhere, refused, square, warns

import dolfinx_extract as dxe
from dolfinx_extract import specimens

pytestmark = pytest.mark.ranks


def poisson_values(comm):
    body = prepared(specimens.slit_disc(size=0.2, comm=comm), 3)
    problem = dxe.Poisson(
        body,
        source=Waves(2),
        dirichlet={("crack_upper", "circle"): Waves(2, seed=1)},
        neumann={"crack_lower": Waves(2, seed=2)},
    )
    uh, points = problem.solve(3), [(-0.4, 0.1), (-1, 0), (0.5, 0.01), (0, -0.9)]
    extractors = [
        kind(problem, points) for kind in (dxe.PointValue, dxe.PointGradient, dxe.PointHessian)
    ]
    extractors += [
        dxe.CornerCoefficients(problem, (0, 0), 3, method)
        for method in ("influence", "energy_release")
    ]
    extractors += [
        dxe.BoundaryFlux(problem, "crack_upper"),
        dxe.PointValue(problem, points[0], blending="auto"),
    ]
    return [extractor(uh).value for extractor in extractors] + [problem.energy(uh)]


def elastic_values(comm):
    body = specimens.slant_edge_crack(size=0.4, comm=comm)
    problem = dxe.Elasticity(
        body,
        dxe.Isotropic(1, 0.3, 0.1),
        model="plane_strain",
        dirichlet={"bottom": "sliding"},
        traction={"top": (0, 3)},
        pressure={"crack": 1},
        body_force=(0, -1),
        temperature=Waves(2, size=0.3),
    )
    uh, sif = problem.solve(3), dxe.StressIntensity(problem, body.tips[0])
    others = (
        dxe.PointStress(problem, [(1.3, -1), (2.5, 0), (1, -2.5)]),
        dxe.PointValue(problem, (1.3, -1)),
        dxe.Reaction(problem, "bottom"),
    )
    return [extractor(u).value for extractor in (sif, *others) for u in (uh, problem.enrich(uh))]


def adaptive_values(comm):
    problem = dxe.Poisson(
        specimens.l_shape(size=0.7, comm=comm), source=1, dirichlet={everywhere: 0}
    )
    found = dxe.converge(
        dxe.CornerCoefficients(problem, (0, 0), 1), rtol=2e-2, degree=1, enrich=False, verbose=False
    )
    return [found.value, found.error, found.history["dofs"]]


@pytest.mark.parametrize("values", [poisson_values, elastic_values, adaptive_values])
def test_ranks_agree_with_a_serial_run(values):
    together = values(COMM)
    alone = COMM.bcast(values(MPI.COMM_SELF) if COMM.rank == 0 else None)
    for ours, theirs, first in zip(together, alone, COMM.bcast(together), strict=True):
        close(ours, theirs, 1e-10)
        assert np.array_equal(ours, first)


def test_more_ranks_than_cells():
    def u(x):
        return 1 + x[0] ** 2 - x[0] * x[1]

    problem = dxe.Poisson(square(1, QUADRILATERAL), source=-2, dirichlet={everywhere: u})
    uh = problem.solve(3)
    with warns("no room"):
        close(dxe.PointGradient(problem, (0.9, 0.8))(uh).value, [1, -0.9], 1e-12)
    assert dxe.BoundaryFlux(problem, everywhere)(uh).value == pytest.approx(2, rel=1e-12)
    fourier = 2 / np.pi - 0.5  # of cos²θ − cos θ sin θ, in sin 2θ
    assert dxe.CornerCoefficients(problem, (0, 0), 1)(uh).value[0] == pytest.approx(
        fourier, rel=1e-8
    )
    assert dxe.estimate(dxe.PointValue(problem, (0.5, 0.5)), uh).error < 1e-10


def test_sub_communicators_work_side_by_side():
    comm = COMM.Split(COMM.rank % 2)
    load = 1 + COMM.rank % 2
    problem = dxe.Poisson(square(12, low=-1.0, comm=comm), source=load, dirichlet={everywhere: 0})
    assert dxe.PointValue(problem, (0, 0))(problem.solve(2 + load)).value == pytest.approx(
        0.294685413126 * load, rel=1e-6
    )


def test_a_fault_on_one_rank_is_raised_on_all():
    def source(x):
        if COMM.rank == COMM.size - 1 and x.shape[1] > 7:
            raise ZeroDivisionError("on one rank")
        return x[0]

    with refused("ZeroDivisionError: on one rank"):
        dxe.Poisson(square(6), source=source, dirichlet={everywhere: 0}).solve(1)
    if COMM.size > 1:
        with refused("different points"):
            dxe.PointValue(dxe.Poisson(square(6)), (0.5, 0.1 * COMM.rank))


def test_a_mesh_that_dies_in_an_exception_leaves_no_lock_held():
    def used_mesh():
        return dxe.Poisson(square(2), dirichlet={everywhere: 0}).mesh

    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            print(used_mesh(), 1 / 0)
    assert used_mesh().topology.dim == 2


def test_collective_calls_do_not_depend_on_the_number_of_points():
    calls = []

    class Counting(MPI.Intracomm):
        def __getattribute__(self, name):
            if name.lower() in ("allreduce", "allgather", "bcast"):
                calls.append(name)
            return super().__getattribute__(name)

    problem = Heat(Waves(2)).problem(square(16), [everywhere])
    uh, bvp, counts = problem.solve(2), problem._bvp, []
    bvp.comm = bvp.cells.comm = Counting(bvp.comm)
    for count in 3, 3, 40:
        calls.clear()
        dxe.PointGradient(problem, np.linspace((0.5, 0.5), (0.45, 0), count))(uh)
        counts.append(len(calls))
    assert counts[1] == counts[2] > 0


@pytest.mark.ranks
def test_a_large_boundary_is_searched_only_near_the_points(monkeypatch):
    def found():
        body = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 0.8, 0.7]], [7, 6, 5])
        top = {lambda x: np.isclose(x[2], 0.7): lambda x: np.sin(3 * x[0] + x[1])}
        problem = dxe.Poisson(body, dirichlet={lambda x: x[0] == 0: lambda x: x[1]}, neumann=top)
        uh = problem.solve(2)
        slopes = dxe.PointGradient(problem, [(0.5, 0.4, 0.7), (0.55, 0, 0.3), (0.5, 0.4, 0.3)])(uh)
        return slopes.value, vars(problem._bvp.boundary)

    expected = found()[0]
    monkeypatch.setattr("dolfinx_extract.geometry.shared_facets._FEW", 0)
    monkeypatch.setattr("dolfinx_extract.geometry.boundary.BLOCK", 50)
    slopes, kept = found()
    assert slopes == pytest.approx(expected, rel=1e-8)
    assert not {"meetings", "_every"} & set(kept)
