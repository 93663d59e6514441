"""Which step of `converge` is the result, when to stop, and what stood in the way."""

from dataclasses import replace

import numpy as np

from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..geometry.locate import show
from .adaption import Adaption, Step
from .smooth_geometry import Rebuilt

_PATIENCE = 6  # steps without progress, after which round-off is taken to have won
_PROGRESS, _NOISY = 0.9, 2  # a bar must fall to this share to count; at twice the noise it can't
# Once the value is within the tolerance, T and moments get some steps, if this near to theirs.
_FURTHER_STEPS, _IN_REACH = 2, 30
_SLIVER = 50  # an aspect ratio that no mesh generator gives on purpose
_OF_DATA = 0.1  # data is to blame if its relative error is this share of the relative bar
_KINK = 1e-7  # radians: more than the digits of a mesh file leave of a straight line
_INCOMPRESSIBLE = 1e3  # λ/μ, whose square multiplies the round-off in an extracted value
_FEW_FACETS = "the cells are too large to follow the curved surfaces so closely. Use more there"
_FEW_NODES = (
    "the mesh's nodes don't fix its curves well enough, where those are not circles or ellipses. "
    "Use more cells there, or cells of a higher order"
)


class Judge:
    """Decides which step is the result, and when to stop.

    Attributes:
        best: The step to return, so far.
        reason: Why that is not within the tolerance; empty if it is.
        drifting: The warning, if a support keeps the value from converging.
    """

    def __init__(self, adaption: Adaption, rtol: float, atol: float, shape: Rebuilt) -> None:
        """What the `shape` leaves is added to each row's bar."""
        self.shape = shape
        self.adaption, self.rtol, self.atol = adaption, rtol, atol
        self.original = adaption.hierarchy.bvp
        self.best: Step | None = None
        self.reason = f"max_dofs={adaption.max_dofs} allows no further step"
        self.drifting = ""
        self._last: Step | None = None
        self._candidate: Step | None = None
        self._lowest, self._idle, self._further = np.inf, 0, 0

    def _tolerance(self, step: Step) -> float:
        return max(self.rtol * step.size, self.atol)

    def _is_met(self, step: Step) -> bool:
        return step.bar <= self._tolerance(step) and (step.confirmed or not self.adaption.plane)

    def _confirm(self, step: Step) -> Step | None:
        """The last step on the mesh before, with the bars that this one gives it."""
        if self._last and self._last.hierarchy is not step.hierarchy and not self._last.confirmed:
            self._candidate = self._last
        self._last = step
        if not (self.adaption.plane and (own := self._candidate)):
            return None
        # An estimate that has just proved too small is not to be trusted further.
        distances = abs(own.level.rows - step.level.rows)
        step.errors = step.errors * np.maximum(
            distances / np.maximum(own.errors, np.finfo(float).tiny ** 0.5), 1
        )
        return replace(own, errors=step.bounds(own.level.rows), confirmed=True)

    def is_done(self, step: Step) -> bool:
        """Take the next step into account."""
        of_shape = self.shape.left(step.scales)
        step.errors, step.noise = step.errors + of_shape, step.noise + of_shape
        self.adaption.goal = self._tolerance(step)
        self._idle = 0 if step.bar < _PROGRESS * self._lowest else self._idle + 1
        self._lowest = min(self._lowest, step.bar)
        if self.best:  # finer solutions that stray from the best show its bar to be too small
            least = abs(step.level.rows - self.best.level.rows) - step.errors
            self.best.errors = np.maximum(self.best.errors, least)
        offered = [own for own in (self.best, self._confirm(step), step) if own]
        best = min(offered, key=lambda own: (0, own.worst) if self._is_met(own) else (1, own.bar))
        self.best = best
        if drifting := step.drifting():
            self.best, self.reason, self.drifting = step, "", drifting
            return True
        if self._is_met(best):
            self.reason, self._further = "", self._further + 1
            in_reach = 1 < best.worst / (self._tolerance(best) or 1) < _IN_REACH
            return not in_reach or self._further > _FURTHER_STEPS
        noisy = step.bar < _NOISY * step.noise[step.entries].max()
        if stuck := self._idle == _PATIENCE or (noisy and step.bar > self._tolerance(step)):
            self.reason = (
                (_FEW_FACETS if self.shape.share else _FEW_NODES)
                if of_shape[step.entries].max() > self._tolerance(step) / _NOISY
                else _obstacle(self.original, step)
            )
        return stuck


def _obstacle(bvp: BoundaryValueProblem, step: Step) -> str:
    """The likeliest reason that the bar of a step stops falling, with its cure."""
    for _, own in step.oscillations:
        if own.total(own.mean) * step.size > _OF_DATA * step.bar * own.total(own.size):
            return (
                f"{own.data.name.lower()} is too singular or too noisy to integrate, so the bar "
                "may be too small. Give smoother data"
            )
    cells, boundary, law = bvp.cells, bvp.boundary, bvp.law.with_moduli(bvp.moduli().largest)
    if law.tensor().max() > _INCOMPRESSIBLE * law.stiffness:
        return (
            "round-off stops the progress, as ν is so close to ½. With ν = 0.499 stresses are "
            "nearly the same, and keep far more digits"
        )
    jacobian = cells.map(np.arange(cells.count), cells.reference.centre[None], cells.centre)[1]
    axes = np.linalg.svd(np.moveaxis(jacobian[..., 0], 2, 0), compute_uv=False)
    aspects = axes[:, 0] / axes[:, -1]
    mine = (aspects.max(), tuple(cells.balls[0][aspects.argmax()])) if cells.count else (0, ())
    aspect, place = max(cells.comm.allgather(mine))
    if aspect > _SLIVER:
        return (
            f"the cells' shape stops the progress; one at {show(np.array(place))} is {aspect:.0f} "
            "times as long as it is wide. Let the mesh's size grow more gently"
        )
    _, _, vertex, turn = boundary.creases
    if (turn[~boundary.sharp[vertex]] > _KINK).any():
        return (
            "round-off, or the kinks between a curved wall's cells, stops the progress. "
            'geometry="smooth" removes them; cells of a higher order have smaller ones'
        )
    return "round-off stops the progress"
