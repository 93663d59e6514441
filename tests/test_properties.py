"""What must hold of any body, any conditions and any way of marking them."""

import warnings
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData
from exact import QUADRILATERAL, TRIANGLE, Placement, close, square
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import dolfinx_extract as dxe

# Every rank must draw the same examples, and none may stop to shrink one.
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
N = 6  # the cells across a body; what is marked is a box of the grid (i0, i1, j0, j1)
SIDES = [(0, 0, 0, N), (N, N, 0, N), (0, N, 0, 0), (0, N, N, N)]
numbers = st.integers(-20, 20).map(lambda n: n / 7 + 0.01)
vectors = st.tuples(numbers, numbers)


@dataclass
class Case:
    """A warped square with a wall, a further support, a traction, a body force and a force."""

    cell: mesh.CellType
    warp: float
    wall: tuple
    split: int
    support: tuple
    traction: tuple
    weight: tuple
    force: tuple
    degree: int

    def body(self, to):
        body = square(N, self.cell)
        x, y = body.geometry.x[:, :2].T
        body.geometry.x[:, :2] = to(np.transpose([x, y + self.warp * x * (1 - x) * (y - 0.3)]))
        return body

    def locator(self, box, to):
        def marks(points):
            x, y = to.back(points)
            bend = self.warp * x * (1 - x)
            i, j = N * x, N * (y + 0.3 * bend) / (1 + bend)
            return (abs(i - np.clip(i, *box[:2])) < 1e-6) & (abs(j - np.clip(j, *box[2:])) < 1e-6)

        return marks

    def solved(self, to=None, by_tags=False, loads=(1, 1, 1), unit=1.0):
        """The reactions of a cover of the supports, a section's force, and a displacement."""
        to = to or Placement()
        body, size, turn = self.body(to), to.scale, to.turn
        halves = [(0, 0, 0, self.split), (0, 0, self.split, N)]
        boxes = [SIDES[0], self.support, SIDES[1], (5, 5, 2, 2), (4, 4, 0, N), *halves]
        where, found = [self.locator(box, to) for box in boxes], {0: [], 1: [], 2: []}
        if by_tags:
            for tag, box in enumerate(boxes):
                dim = (box[0] < box[1]) + (box[2] < box[3])
                found[dim] += [(e, tag) for e in mesh.locate_entities(body, dim, where[tag])]
            pairs = [np.array(sorted(found[dim]), np.int32).reshape(-1, 2).T for dim in (2, 1, 0)]
            tags = [mesh.meshtags(body, 2 - i, *own.copy()) for i, own in enumerate(pairs)]
            body, where = MeshData(body, *tags, None, {}), range(len(boxes))
        problem = dxe.Elasticity(
            body,
            dxe.Isotropic(3 * unit, 0.27),
            model="plane_stress",
            dirichlet={where[0]: self.wall, where[1]: (0, 0)},
            traction={where[2]: unit * loads[0] * turn @ self.traction},
            force={where[3]: unit * size * loads[1] * turn @ self.force},
            body_force=unit / size * loads[2] * turn @ self.weight,
        )
        uh = problem.solve(self.degree)
        forces = [dxe.Reaction(problem, where[i]) for i in (1, 5, 6)]
        forces.append(dxe.SectionForce(problem, where[4], turn[:, 0]))
        with warnings.catch_warnings(action="ignore", category=dxe.AccuracyWarning):
            moved = dxe.PointValue(problem, to((0.61, 0.77)))(uh).value  # the mesh is coarse
        return np.array([*(own(uh).value / unit for own in forces), moved]) @ turn / size


@st.composite
def cases(draw, walls=((0, 0), "sliding")):
    i, j = draw(st.integers(1, 2)), draw(st.integers(1, N - 3))
    wide, tall = draw(st.integers(0, 1)), draw(st.integers(0, 2))
    inside = i, i + wide, j, j + tall
    support = draw(st.sampled_from([inside, inside, (i, i + wide, 0, 0), (i, i, 0, N)]))
    return Case(
        draw(st.sampled_from([TRIANGLE, QUADRILATERAL])),
        draw(st.sampled_from([0, 0.3, -0.45])),
        draw(st.sampled_from(walls)),
        draw(st.integers(1, N - 1)),
        support,
        *(draw(vectors) for _ in range(3)),
        draw(st.integers(1, 3)),
    )


@seeded
@given(cases())
def test_a_tag_and_a_locator_agree(case):
    close(case.solved(by_tags=True), case.solved(), 1e-10)


@seeded
@given(cases(walls=((0, 0), "sliding", (0, None), (0.1, -0.2))), st.booleans())
def test_reactions_over_a_cover_of_the_supports_balance_the_load(case, by_tags):
    x = np.linspace(0, 1, N + 1)
    area = np.trapezoid(1 + case.warp * x * (1 - x), x)
    load = np.add(case.traction, case.force) + area * np.array(case.weight)
    assert abs(case.solved(by_tags=by_tags)[:3].sum(axis=0) + load).max() < 1e-10


@pytest.mark.serial
@seeded
@given(cases(), st.tuples(numbers, numbers, numbers))
def test_results_are_linear_in_the_loads(case, factors):
    parts = [case.solved(loads=own) for own in (factors, (1, 1, 1), np.add(factors, 1))]
    close(parts[0] + parts[1], parts[2], 1e-9)


@pytest.mark.serial
@seeded
@given(
    cases(), st.integers(0, 359), st.integers(-3, 3), vectors, st.booleans(), st.integers(-3, 11)
)
def test_results_dont_depend_on_placement_or_units(case, degrees, size, shift, mirror, unit):
    to = Placement(degrees, 10.0**size, tuple(10.0**size * np.array(shift)), mirror)
    found, expected = case.solved(to, unit=10.0**unit), case.solved()
    close(found[:4], expected[:4], 1e-9)
    close(found[4], expected[4], 1e-6)
