"""Long studies and shared machines: kept results, the compiler's cache, and a rank that fails."""

import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from weakref import ref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit
from exact import COMM, everywhere, square

import dolfinx_extract as dxe
from dolfinx_extract.accuracy import packed_results
from dolfinx_extract.ranks import spare_communicators


@contextmanager
def scarcity(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(packed_results, "_FEW", 0)
        patch.setattr(packed_results, "spare_communicators", lambda most: min(most, 200))
        yield


def pack(monkeypatch, result):
    with scarcity(monkeypatch):
        packed_results.make_room(result._comm)
    assert result._packed


def heated_plate():
    """It has tags, locators, a Function, a Constant, a UFL callable and a computed temperature."""
    plate = dxe.specimens.single_edge_crack(length=0.7, size=1.5)
    body = plate.mesh
    modulus = fem.Function(fem.functionspace(body, ("DG", 0)))
    modulus.x.array[:] = 3
    pull = fem.Constant(body, (0.2, 1.0))
    heat = dxe.Poisson(plate, dirichlet={"top": 1, "bottom": lambda x: 0.3 * x[0]})
    return dxe.Elasticity(
        plate,
        dxe.Isotropic(modulus, 0.3, 0.1),
        model="plane_strain",
        temperature=heat,
        body_force=lambda x: ufl.as_vector([0.1 * x[1], ufl.sin(x[0]) * pull[0]]),
        traction={"top": pull},
        dirichlet={lambda x: np.isclose(x[1], x[1].min()): (0, 0)},
    )


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore::dolfinx_extract.AccuracyWarning")
def test_a_packed_result_holds_no_communicator_and_comes_back_whole(monkeypatch):
    def read(result):
        problem, uh = result.problem, result.solution
        square = fem.form(ufl.inner(*[uh.to_function()] * 2)("+") * ufl.dS, jit_comm=COMM)
        return np.r_[
            dxe.StressIntensity(problem, (0.7, 0))(uh, check=False).value,
            dxe.Reaction(problem, "bottom")(uh, check=False).value,
            problem.energy(uh),
            COMM.allreduce(fem.assemble_scalar(square)),  # it needs the ghost cells
        ]

    result = dxe.converge(dxe.StressIntensity(heated_plate(), (0.7, 0)), rtol=0.05, verbose=False)
    before = read(result)
    for _ in range(2):
        body = ref(result.problem.mesh)
        pack(monkeypatch, result)
        assert body() is None
        assert read(result) == pytest.approx(before, rel=1e-7)
    assert before[:2] == pytest.approx(result.value, rel=1e-12)


@pytest.mark.ranks
def test_what_the_user_still_holds_of_a_packed_result_is_given_back(monkeypatch):
    body = square(3)
    problem = dxe.Poisson(body, source=lambda x: np.exp(x[0]), dirichlet={everywhere: 0})
    value = dxe.PointValue(problem, (0.4, 0.45))
    found, barred = dxe.converge(value, verbose=False), dxe.estimate(value, problem.solve(2))
    held, shares = found.solution, barred.cell_errors.x.array.copy()
    pack(monkeypatch, found)
    assert found.solution is held
    assert dxe.PointValue(found.problem, (0.4, 0.45))(held).value == pytest.approx(
        found.value, 1e-4
    )
    assert barred._packed
    assert barred.cell_errors.function_space.mesh is body
    assert np.array_equal(barred.cell_errors.x.array, shares)


@pytest.mark.filterwarnings("ignore::dolfinx_extract.AccuracyWarning")
def test_kept_results_leave_communicators_to_spare():
    hoard = [MPI.COMM_SELF.Dup() for _ in range(max(spare_communicators(2100) - 700, 0))]
    try:
        kept = []
        for level in range(130):  # each would hold six or more
            problem = dxe.Poisson(square(1), dirichlet={everywhere: level})
            kept.append(found := dxe.PointValue(problem, (0.4, 0.5))(uh := problem.solve(1)))
            found.problem, found.solution = problem, uh
            packed_results.keep(found), packed_results.make_room(found._comm)
        levels = [own.solution.x.array.max(initial=0) for own in kept]
        assert np.max(COMM.allgather(levels), axis=0) == pytest.approx(range(130))
    finally:
        for comm in hoard:
            comm.Free()


@pytest.mark.serial
@pytest.mark.parametrize("abandoned", [False, True])
def test_another_process_s_compiler_is_waited_for(abandoned, tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, ""))
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "timeout", (1, ""))

    def flux():
        body = square(2)
        problem = dxe.Poisson(
            body, source=ufl.SpatialCoordinate(body)[0], dirichlet={everywhere: 0}
        )
        return dxe.BoundaryFlux(problem, everywhere)(problem.solve(4)).value

    flux()
    ready, *_ = sorted(tmp_path.glob("*.c.cached"))
    ready.unlink()
    if abandoned:
        os.utime(ready.with_suffix(""), (0, 0))
    else:
        threading.Timer(1.5, ready.touch).start()
    assert flux() == pytest.approx(-0.5)
    assert "Waiting for another process" in caplog.text


@pytest.mark.serial
@pytest.mark.parametrize(
    ("start", "failure"),
    [((), "dxe.abort_on_error(); 1 / 0"), (("-m", "dolfinx_extract"), "sys.exit('No mesh.')")],
)
def test_an_error_on_one_rank_ends_the_job(start, failure, tmp_path):
    (script := tmp_path / "job.py").write_text(
        "import sys\nfrom mpi4py import MPI\nimport dolfinx_extract as dxe\n"
        f"if MPI.COMM_WORLD.rank == int(sys.argv[1]): {failure}\nMPI.COMM_WORLD.barrier()\n"
    )
    ours = {
        k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMI")) or "ROOT" in k
    }
    ours["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    command = ["mpirun", "-n", "2", sys.executable, *start, script, "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100, env=ours)
    assert done.returncode
    assert "ZeroDivisionError" in done.stderr or "No mesh." in done.stderr
