"""The weight function of a tip (Bueckner, 1970): K for any load, with no further solve.

It is h = q s + ψ, for the dual field s with its cut-off, and the solution ψ of the auxiliary
problem. For a body whose Dirichlet data is zero, K = L(h).
"""

from dataclasses import replace

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..accuracy.error_identity import Auxiliary
from ..accuracy.oscillation import oscillations
from ..accuracy.p_hierarchy import PHierarchy
from ..assembly.cellmaps import norm
from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..enrichment.basis import Enrichment
from ..errors import ExtractionError, warn
from ..extraction.corners.stress_intensity import StressIntensity, TipIntensity
from ..formulation.boundary_conditions import ByPlace
from ..formulation.coefficients import Data
from ..geometry.locate import agreed, as_points, locate, one_side, onto_sheet, show
from ..problems.elasticity import Elasticity
from ..problems.problem import Problem
from ..results import Result
from ..singularities.tip import Tip, TipFields, all_tips
from ..solvers.load_vector import load_vector
from ..solvers.solution import Discrete

_LOADS = "traction", "pressure", "body_force", "temperature", "initial_stress", "force"
# The bar, in units of the last step between degrees, or of this share of the one before. Where a
# singularity is left, or materials meet, errors fall about as 1/p, so it takes this times p.
_TAIL, _BEFORE, _SINGULAR = 2, 0.3, 1
_OTHER = 0.5  # of the other mode's bar: one mode's steps may be small by accident
_ROUND_OFF = 1e-9  # of K: the integrals of the corners' terms are no better
_SEEN = 0.5  # of the cells at a corner: from this far out, the steps show the error at a point
_ROUGH = 1e-6  # of a load: more than this, left by its polynomials, is a break inside a cell
_UNBALANCED = 1e-6  # of the forces


class WeightFunction:
    """The result of `weight_function`. Call it with loads for their K; every call is collective."""

    def __init__(self, problem: Elasticity, at: npt.ArrayLike, degree: int) -> None:
        self._description = problem._description
        self._at, self._degree = at, degree
        self._solve()

    def _problem(self, **loads: object) -> Problem:
        """The body with some loads, and with Dirichlet data of zero."""
        problem = object.__new__(Elasticity)
        Problem.__init__(problem, replace(self._description, **dict.fromkeys(_LOADS) | loads))  # type: ignore[arg-type]
        for data in problem._bvp.loads, problem._bvp.data:
            data.pop("dirichlet", None)
        return problem

    def _solve(self) -> None:
        self._hierarchy = hierarchy = PHierarchy(StressIntensity(self._problem(), self._at))
        if not isinstance(hierarchy.quantity, TipIntensity):
            raise ExtractionError("A weight function is for one tip. Make one for each.")
        self._quantity, self._moduli = hierarchy.quantity, hierarchy.bvp.moduli()
        self._corners = all_tips(hierarchy.bvp)
        levels, size = hierarchy.levels(self._degree), hierarchy.quantity.size
        modes = [Auxiliary(hierarchy, levels[-1].solution, own) for own in np.eye(size)[:2]]
        self._systems = [own.system for own in levels]
        # For each degree and each mode: the vector of ψ, and the amounts of the corners' terms.
        self._duals = [[own.enriched(level.bordered) for own in modes] for level in levels]
        for system in self._systems:
            system.release()

    def _refresh(self) -> None:
        if self._hierarchy.bvp.moduli() is not self._moduli:
            self._solve()

    def _result(self, values: np.ndarray) -> Result:
        """From K (degree, mode)."""
        steps = abs(np.diff(values, axis=0))
        singular = self._hierarchy.bvp.comm.allreduce(int(self._hierarchy.singular_cells.sum()))
        singular = singular or bool(self._moduli.interfaces.facets)
        tail = max(_TAIL, _SINGULAR * self._degree * bool(singular))
        error = tail * np.maximum(steps[1], _BEFORE * steps[0]) + _ROUND_OFF * abs(values).max()
        error = np.maximum(error, _OTHER * error.max())
        title = f"Weight function at {show(self._quantity.tip.x)}"
        result = LoadIntensity(title, ["KI", "KII"], values[-1], error)
        result._comm = self._hierarchy.bvp.comm
        return result

    def __call__(
        self,
        *,
        traction: ByPlace | None = None,
        pressure: ByPlace | None = None,
        body_force: Data = None,
        temperature: Data = None,
        initial_stress: Data = None,
    ) -> Result:
        """KI and KII, with bars, for loads that are given as to `Elasticity`."""
        self._refresh()
        given = traction, pressure, body_force, temperature, initial_stress
        problem = self._problem(**dict(zip(_LOADS, given, strict=False)))
        bvp, system = problem._bvp, self._systems[-1]
        bvp.follow(self._degree)
        for own in oscillations(bvp, self._degree).values():
            if own.total(own.mean) > _ROUGH * own.total(own.size):
                warn(
                    f"{own.data.name} jumps, or is steep, inside cells, and the bar leaves that "
                    "out. Put vertices on its breaks; or solve for this load with converge."
                )
        quantity, zero = StressIntensity(problem, self._at)._quantity, fem.Function(system.space.V)
        solution = Discrete(zero, bvp.cells, 2)
        near = quantity.rows(solution)
        tips = [Tip(bvp, own.vertex) for own in self._hierarchy.tips]
        added = Enrichment(bvp, tips, self._degree)
        work, values = added.work() if added.size else np.zeros(0), []
        for system, duals in zip(self._systems, self._duals, strict=True):
            system.require_balance(load := load_vector(bvp, system.space))
            values.append([system.dot(psi, load) + amounts @ work for psi, amounts in duals])
        result = self._result(near[:2] + np.array(values))
        result.error += quantity.unresolved(near, self._degree)[:2]
        return result

    def _values(self, at: npt.ArrayLike, side: npt.ArrayLike | None) -> np.ndarray:
        """h at points, (degree, point, mode, component)."""
        self._refresh()
        hierarchy, tip, integral = self._hierarchy, self._quantity.tip, self._quantity.integral
        bvp, cells, added = hierarchy.bvp, hierarchy.bvp.cells, hierarchy.basis.added
        points = agreed(cells, as_points(hierarchy.extractor.problem._coordinates(at), 2)).reshape(
            -1, 2
        )
        sides = None if side is None else np.broadcast_to(as_points(side, 2, "side"), points.shape)
        sides = None if sides is None else sides / norm(sides)[:, None]
        points, hits = locate(bvp.boundary, onto_sheet(bvp.boundary, points, sides))
        if norm(points - tip.x).min() <= cells.resolution:
            raise ExtractionError(f"The weight function is infinite at the tip {show(tip.x)}.")
        hits = one_side(cells, points, hits, np.zeros((len(hits.owner), 0)), sides)[0]
        own = hits.samples(cells)
        found = np.zeros((len(self._systems), len(points), 2, 2))
        batch = Batch(cells, own.index, own.cells, own.points, None, tip.x)
        for i, system in enumerate(self._systems) if len(own.cells) else ():
            used, origin = (
                np.unique(own.cells),
                np.tile(tip.x[:, None, None], (1, len(own.cells), 1)),
            )
            h = (
                TipFields(tip, integral.duals[:2])(batch)[0]
                * integral.cutoff(batch)[0]
                / tip.law.radius
            )
            for mode, (psi, amounts) in enumerate(self._duals[i]):
                h[mode] += DGField(used, system.space.degree, system.space.modal(psi, used)).values(
                    batch
                )
                with np.errstate(
                    all="ignore"
                ):  # at another corner, its terms are 0 but come as NaN
                    h[mode] += np.nan_to_num(added.total(batch, origin, added.mixed(amounts))[0])
            np.add.at(found[i], hits.owner[own.index], np.moveaxis((h * own.dx)[..., 0], 2, 0))
        return np.asarray(bvp.comm.allreduce(found) / bvp.thickness)

    def at(self, points: npt.ArrayLike, side: npt.ArrayLike | None = None) -> np.ndarray:
        """(point, mode, component) KI and KII for a unit force along each axis, at some points.

        On a crack's face, `side` is a direction into the side that is meant. In a body that can
        move freely, only the sum over forces that balance has a meaning.
        """
        return np.asarray(self._values(points, side)[-1])

    def of_forces(
        self, points: npt.ArrayLike, forces: npt.ArrayLike, side: npt.ArrayLike | None = None
    ) -> Result:
        """KI and KII, with bars, for forces (n, 2) at any points (n, 2); `side` as for `at`."""
        h, bvp = self._values(points, side), self._hierarchy.bvp
        forces = as_points(forces, 2, "forces").reshape(-1, 2)
        if len(forces) != h.shape[1]:
            raise ExtractionError(f"There are {h.shape[1]} points, but {len(forces)} forces.")
        x = as_points(self._hierarchy.extractor.problem._coordinates(points), 2).reshape(-1, 2)
        rigid = bvp.law.rigid_modes((x - bvp.cells.centre).T / bvp.cells.size)
        left = self._systems[-1].constraints.mixes @ np.tensordot(rigid, forces.T)
        if norm(left) > _UNBALANCED * abs(forces).sum():
            raise ExtractionError(
                "The body has too few supports, and these forces don't balance. Add the others."
            )
        # Close to a corner the error goes like √r, but the steps between polynomials like r.
        for tip in self._corners:
            r = norm(x - tip.x)
            wider = np.sqrt(np.maximum(_SEEN * tip.reach / np.where(r > 0, r, np.inf), 1))
            h = h[-1] + wider[:, None, None] * (h - h[-1])
        return self._result(np.einsum("dnmi,ni->dm", h, forces))


class LoadIntensity(Result):
    """What a `WeightFunction` gives for some loads: `value` and `error` are for (KI, KII)."""

    @property
    def KI(self) -> float:
        """The first entry."""
        return float(self.value[0])

    @property
    def KII(self) -> float:
        """The second."""
        return float(self.value[1])


def weight_function(problem: Problem, at: npt.ArrayLike, *, degree: int = 6) -> WeightFunction:
    """The weight function of a tip, which gives KI and KII for further loads with no solve.

    It is solved for on the problem's own mesh, enriched at the corners. The problem's loads play no
    part, and its supports stay where they are.

    Args:
        problem: An `Elasticity` problem in the plane, or of revolution.
        at: The tip of a crack or a notch.
        degree: That of the elements, 3 or more. The two below it give the bars.
    """
    StressIntensity(problem, at)
    if not isinstance(degree, int | np.integer) or degree < 3:
        raise ExtractionError(f"`degree` must be a whole number, 3 or more, not {degree!r}.")
    assert isinstance(problem, Elasticity)
    return WeightFunction(problem, problem._coordinates(at), int(degree))
