import csv
import json
import math
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
from cases import TENSION, plane_strain
from handbooks import newman_raju

import dolfinx_extract as dxe
from dolfinx_extract.extraction.fronts.result import FrontIntensity
from dolfinx_extract.fatigue import paris_life, sweep

LAW = {"C": 5.36e-12, "m": 3, "stress_range": 100}


def root(a):
    return 1.12 * np.sqrt(np.pi * a)


def closed_form(a0, af, C, m, stress_range):
    rate = C * (stress_range * root(1)) ** m
    if m == 2:
        return np.log(af / a0) / rate
    return (af ** (1 - m / 2) - a0 ** (1 - m / 2)) / (1 - m / 2) / rate


def depth_at(delta_K):
    return (delta_K / LAW["stress_range"] / root(1)) ** 2


def weld_fit(a):
    """Sidhu (1995), eq. 5.2."""
    return 12409.65 * a**3 - 618.903 * a**2 + 16.729 * a + 0.1243


def test_the_weld_fit():
    life = paris_life(weld_fit, 0.0005, 0.039, **LAW)
    assert life.cycles == pytest.approx(441_730.6, rel=1e-6)
    assert (life.reason, life.error) == ("final_depth", None)
    assert (life.a[0], life.a[-1], life.N[0], life.N[-1]) == (0.0005, 0.039, 0, life.cycles)


@pytest.mark.parametrize("m", [2, 3, 7.3])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("rows", [None, 2, 5])
def test_the_closed_form_along_the_whole_curve(m, unit, rows):
    a0, af, law = 1e-5 * unit, 0.1 * unit, LAW | {"m": m}
    depths = np.geomspace(a0, af, rows or 1)
    life = paris_life((depths, root(depths)) if rows else root, a0, af, **law)
    np.testing.assert_allclose(life.N[1:], closed_form(a0, life.a[1:], **law), rtol=1e-9)
    np.testing.assert_allclose(life.delta_K, 100 * root(life.a), rtol=1e-12)


@pytest.mark.parametrize("ratio", [0, 0.5, -1])
def test_toughness_ends_the_life(ratio):
    life = paris_life(root, 0.001, 1, **LAW, toughness=60, stress_ratio=ratio)
    critical = depth_at(60 * (1 - ratio))
    assert life.reason == "toughness"
    assert life.a[-1] == pytest.approx(critical, rel=1e-12)
    assert life.cycles == pytest.approx(closed_form(0.001, critical, **LAW), rel=1e-9)


def test_a_crack_that_never_grows_or_breaks_at_once():
    still = paris_life(root, 0.99 * depth_at(7), 1, **LAW, threshold=7)
    assert (still.cycles, still.reason, len(still.a)) == (math.inf, "threshold", 1)
    assert "inf" in str(still)
    grows = paris_life(root, 1.01 * depth_at(7), 1, **LAW, threshold=7)
    assert grows.cycles == pytest.approx(closed_form(1.01 * depth_at(7), 1, **LAW), rel=1e-9)
    broken = paris_life(root, 0.5, 1, **LAW, toughness=60)
    assert (broken.cycles, broken.reason) == (0, "toughness")


def test_a_falling_k_stops_the_crack_before_it_turns_negative():
    life = paris_life(lambda a: 3 - a, 1, 5, C=1, m=2, threshold=0.5)
    assert (life.cycles, life.reason) == (math.inf, "threshold")
    assert (life.a[-1], life.N[-1]) == pytest.approx((2.5, 1 / 0.5 - 1 / 2), rel=1e-10)


def test_a_dip_between_the_points_of_the_curve_is_seen():
    def K(a):
        return 1 - 0.9 * np.exp(-(((a - 1.5017) / 3e-4) ** 2))

    life = paris_life(K, 1, 2, C=1, m=3, threshold=0.5)
    assert life.reason == "threshold"
    assert life.a[-1] == pytest.approx(1.5017 - 3e-4 * np.sqrt(np.log(1.8)), rel=1e-10)


def test_a_table_is_not_overshot():
    life = paris_life(([1, 2, 2.01, 3, 4], [1, 1, 5, 5, 5]), 1, 4, C=1, m=3, toughness=5.001)
    assert life.reason == "final_depth"
    assert np.diff(life.delta_K).min() > -1e-12
    assert (life.delta_K.min(), life.delta_K.max()) == pytest.approx((1, 5), rel=1e-12)


@pytest.mark.parametrize(("rows", "most"), [(3, 0.9), (4, 0.5), (6, 0.2), (8, 0.03), (30, 1e-3)])
def test_the_bar_covers_the_gaps_in_a_table(rows, most):
    depths = np.geomspace(0.0005, 0.039, rows)
    life = paris_life((depths, weld_fit(depths)), 0.0005, 0.039, **LAW)
    assert abs(life.cycles - 441_730.6) < life.error < most * life.cycles


def test_the_bars_of_k_reach_the_life():
    depths = np.geomspace(0.001, 0.1, 4)
    table = depths, root(depths), 0.01 * root(depths)
    life = paris_life(table, 0.001, 0.1, **LAW)
    assert life.bounds == pytest.approx(life.cycles / np.array([1.01, 0.99]) ** 3, rel=1e-9)
    assert life.error == life.bounds[1] - life.cycles

    doubtful = paris_life(table, 0.001, 0.1, **LAW, threshold=99.5 * root(0.001))
    assert (doubtful.cycles, doubtful.error) == (life.cycles, math.inf)
    stopped = paris_life(table, 0.001, 0.1, **LAW, threshold=102 * root(0.001))
    assert (stopped.cycles, stopped.error) == (math.inf, 0)


@pytest.mark.parametrize(
    ("K", "changes", "message"),
    [
        (([1.1, 2], [1, 2]), {}, "covers the depths 1.1 to 2"),
        (([1, 1.9], [1, 2]), {}, "covers the depths 1 to 1.9"),
        (([1, 1.5, 2], [1, 0, 2]), {}, "K is 0.0 at the depth 1.5"),
        (([2, 1], [1, 2]), {}, "increase"),
        (([1, 2], [1, 2, 3]), {}, "2 depths, 3 values"),
        (([1, 2], [1, np.nan]), {}, "finite"),
        (([1, 2], [1, 2], [0, 3]), {}, "less than K"),
        (3.0, {}, "function of the depth"),
        ([1.0, 2.0], {}, "function of the depth"),
        (lambda a: 1.5 - a, {}, "positive"),
        (lambda a: (a - 1.5017) ** 2, {}, "close to 0"),
        (lambda a: math.nan, {}, "finite"),
        (lambda a: (1.0, 0.5), {}, "one positive"),
        (root, {"af": 1}, "greater than a0"),
        (root, {"a0": 0}, "a0 must be a positive"),
        (root, {"C": -1}, "C must be a positive"),
        (root, {"stress_range": 0}, "stress_range must be a positive"),
        (root, {"threshold": -1}, "threshold must be a positive"),
        (root, {"stress_ratio": 1}, "less than 1"),
        (root, {"threshold": 6, "toughness": 10, "stress_ratio": 0.5}, "which is 5"),
    ],
)
def test_refusals(K, changes, message):
    with pytest.raises(dxe.ExtractionError, match=message):
        paris_life(K, **({"a0": 1, "af": 2, "C": 1, "m": 3} | changes))


def test_a_life_goes_to_json_and_csv(shared_path):
    life = paris_life(root, 0.001, 0.1, **LAW)
    life.to_json(shared_path / "life.json")
    life.to_csv(shared_path / "life.csv")
    stored = json.loads((shared_path / "life.json").read_text())
    assert (stored["cycles"], stored["reason"]) == (life.cycles, "final_depth")
    curve = np.genfromtxt(shared_path / "life.csv", delimiter=",", names=True)
    assert np.array_equal([curve["a"], curve["N"]], [life.a, life.N])


def edge_crack(a, **options):
    body = dxe.specimens.single_edge_crack(width=1, height=6, length=a, size=0.5, **options)
    return dxe.StressIntensity(plane_strain(body, traction=TENSION), body.tips[0])


def handbook(a):
    """The usual quartic for an edge crack in a long strip, good to 0.5 % up to a/W = 0.6."""
    return np.sqrt(np.pi * a) * np.polyval([30.39, -21.72, 10.55, -0.231, 1.12], a)


@pytest.mark.ranks
@pytest.mark.serial
def test_a_sweep_gives_the_handbook_life(shared_path):
    depths = np.geomspace(0.2, 0.4, 4)
    table = sweep(edge_crack, depths, rtol=1e-3)
    np.testing.assert_allclose(table.KI, handbook(depths), rtol=5e-3)
    assert (abs(table.KII) < 1e-3 * table.KI).all()
    assert ((table.error > 0) & (table.error <= 1e-3 * table.KI[:, None])).all()

    life = paris_life(table, 0.2, 0.4, **LAW)
    assert life.cycles == pytest.approx(paris_life(handbook, 0.2, 0.4, **LAW).cycles, rel=0.015)
    assert life.error > paris_life((depths, table.KI), 0.2, 0.4, **LAW).error
    assert len(set(MPI.COMM_WORLD.allgather((life.cycles, str(table))))) == 1

    table.to_csv(shared_path / "K.csv")
    with open(shared_path / "K.csv") as file:
        assert [float(row["KI"]) for row in csv.DictReader(file)] == table.KI.tolist()
    assert table.to_dict()["error"] == table.error.tolist()


def test_a_sweep_takes_estimates_and_warns_of_mixed_mode():
    sif = edge_crack(0.4, angle=45)
    uh = sif.problem.solve(2)
    result = dxe.estimate(sif, uh)
    with pytest.warns(dxe.AccuracyWarning, match="would turn"):
        table = sweep(lambda a: result, [0.4])
    assert np.array_equal([table.value[0], table.error[0]], [result.value, result.error])
    for wrong in sif(uh), sif.problem:
        with pytest.raises(dxe.ExtractionError, match="with an error bar"):
            sweep(lambda a, wrong=wrong: wrong, [0.4])


def test_a_sweep_refuses_a_notch():
    def notch(a):
        body = dxe.specimens.v_notch(depth=a, size=1)
        return dxe.StressIntensity(plane_strain(body, traction=TENSION), body.tips[0])

    with pytest.raises(dxe.ExtractionError, match="notch"):
        sweep(notch, [1], rtol=0.1)


def centre(a):
    return np.sqrt(np.pi * a)


NASGRO = dxe.fatigue.Nasgro(8e-9, 3.2, 0.25, 1, Kc=60, dK0=2.9, Cth=1.21, alpha=2, S=0.3, a0=0.0015)
KNEE = (1.29e-12 / 2.1e-17) ** (1 / 2.22)
STAGES = [10, KNEE, 1e4], [2.1e-17 * 10**5.1, 1.29e-12 * KNEE**2.88, 1.29e-12 * 1e4**2.88]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("law", "depths", "largest", "R", "cycles"),
    [
        (dxe.fatigue.Walker(1e-10, 3, 0.5), (0.001, 0.025), 100, 0.1, 106_422.0),
        (dxe.fatigue.Forman(7.13e-9, 2.7, 71.3), (0.001, 0.025), 100, 0.1, 182_945.6),
        (lambda K: min(2.1e-17 * K**5.1, 1.29e-12 * K**2.88), (0.5, 20), 80, 0, 1_449_959),
        (dxe.fatigue.Tabulated(*STAGES), (0.5, 20), 80, 0, 1_449_959),
        (NASGRO, (0.05, 1), 15, 0.1, 99_689.8),
    ],
    ids=["Walker", "Forman", "a function", "a table", "NASGRO"],
)
def test_the_laws_against_computed_lives(law, depths, largest, R, cycles):
    found = dxe.fatigue.life(
        centre, *depths, law=law, stress_range=largest * (1 - R), stress_ratio=R
    )
    assert found.cycles == pytest.approx(cycles, rel=1e-6) and found.reason == "final_depth"


@pytest.mark.serial
def test_a_law_ends_the_life_by_its_own_limits():
    assert NASGRO.closure(0.1) == pytest.approx(0.3421718621)
    broken = dxe.fatigue.life(centre, 0.05, 10, law=NASGRO, stress_range=13.5, stress_ratio=0.1)
    assert broken.reason == "toughness" and 15 * centre(broken.a[-1]) == pytest.approx(60)
    stopped = dxe.fatigue.life(lambda a: 1 / centre(a), 0.05, 100, law=NASGRO, stress_range=10)
    assert stopped.reason == "threshold" and stopped.cycles == math.inf
    assert stopped.delta_K[-1] == pytest.approx(2.9, rel=1e-3)


@pytest.mark.serial
def test_a_residual_k_changes_the_ratio_and_blocks_add_their_rates():
    law, life = dxe.fatigue.Walker(1e-10, 3, 0.5), partial(dxe.fatigue.life, centre, 0.001, 0.025)
    raised = life(law=law, stress_range=90, residual=lambda a: 10 * centre(a))
    assert raised.cycles == pytest.approx(106_422.0, rel=1e-6)
    shut = life(law=law, stress_range=90, residual=([0.001, 0.025], [0, -100]))
    assert shut.reason == "threshold"
    each = [
        life(law=law, stress_range=size, stress_ratio=R).cycles
        for size, R in [(90, 0.1), (30, 0.6)]
    ]
    mixed = life(law=law, blocks=[(10, 90, 0.1), (70, 30, 0.6)])
    assert mixed.cycles == pytest.approx(80 / (10 / each[0] + 70 / each[1]))
    with pytest.warns(dxe.AccuracyWarning, match="may be off by one"):
        life(law=law, blocks=[(1e5, 90, 0.1), (7e5, 30, 0.6)])


@pytest.mark.serial
def test_laws_and_loads_that_are_refused():
    life, law = partial(dxe.fatigue.life, centre, 1, 2), dxe.fatigue.Paris(1, 3)
    for cause, given in {
        "table covers 10 to": {"law": dxe.fatigue.Tabulated(*STAGES)},
        "gives the rate -": {"law": lambda K: K - 2},
        "`law` must be": {"law": dxe.fatigue.Paris},
        "leave out `stress_range`": {"law": law, "blocks": [(1, 1, 0)], "stress_range": 2},
        "must list rows": {"law": law, "blocks": [(1, 1)]},
        "table covers the depths": {"law": law, "residual": ([1, 1.5], [0, 0])},
    }.items():
        with pytest.raises(dxe.ExtractionError, match=cause):
            life(**given)


@pytest.mark.serial
def test_a_surface_crack_with_the_fitted_k():
    K, law = partial(newman_raju, t=10, half_width=100), dxe.fatigue.Paris(5.21e-13, 3)
    found = dxe.fatigue.surface_life(K, 1, 5, 8, law=law, stress_range=100)
    assert (found.cycles, found.c[-1]) == pytest.approx((500_240, 10.868213), rel=1e-6)
    assert found.a[-1] == pytest.approx(8) and "half-length" in str(found)
    broken = dxe.fatigue.surface_life(K, 1, 5, 8, law=law, stress_range=100, toughness=400)
    assert broken.reason == "toughness" and max(K(broken.a[-1], broken.c[-1])) == pytest.approx(4)


@pytest.mark.serial
def test_a_surface_crack_whose_k_is_solved_for_has_a_bar():
    """Results that carry the fitted K stand in for solves, so the true life is known."""
    K, law = partial(newman_raju, t=10, half_width=100), dxe.fatigue.Paris(5.21e-13, 3)

    def solved(a, c):
        value = np.outer(K(a, c), [1, 0, 0])
        found = FrontIntensity("", [], value, 1e-4 * value)
        found.points, found.at_surface = np.array([[0, 0, a], [c, 0, 0]]), np.zeros(2, bool)
        return found

    found = dxe.fatigue.surface_life(solved, 1, 5, 8, law=law, stress_range=100)
    assert abs(found.cycles - 500_240) < found.error < 0.1 * found.cycles


@pytest.mark.serial
def test_no_argument_is_taken_for_another_or_dropped():
    life, paris = partial(dxe.fatigue.life, lambda a: np.sqrt(np.pi * a)), dxe.fatigue.Paris(1, 3)
    for law in (
        (lambda K, m=3: K**m),
        np.vectorize(lambda K: K**3),
        (lambda K, a: a),
        (lambda K, *, R=0: K),
    ):
        with pytest.raises(dxe.ExtractionError, match="Wrap the law"):
            life(1, 2, law=law)
    assert life(1, 2, law=lambda K, R=0: K**3 / R, stress_ratio=0.5).cycles == pytest.approx(
        life(1, 2, law=paris).cycles / 2
    )
    with pytest.raises(dxe.ExtractionError, match="takes no `residual`"):
        dxe.fatigue.surface_life(lambda a, c: (1, 1), 1, 1, 2, law=paris, residual=1)
    given = {"blocks": [(1, 100, 0), (1, 10, 0.98)], "threshold": 3}
    broken = life(0.001, 0.1, law=dxe.fatigue.Forman(1e-9, 3, 60), **given)
    assert broken.a[-1] == pytest.approx((60 / 500) ** 2 / np.pi)


@pytest.mark.serial
def test_a_surface_crack_that_slides_along_its_threshold():
    """The deepest point keeps c − a = 1, so it grows as the surface does, at the rate 8."""
    found = dxe.fatigue.surface_life(
        lambda a, c: (2 + c - a, 2), 1, 2, 2, law=lambda K: 8 * (K == 2) + 27 * (K > 3)
    )
    assert (found.cycles, found.c[-1]) == pytest.approx((1 / 8, 3), rel=1e-3)
