"""Grow cracks in a plane body, step by step."""

import warnings

import numpy as np
import numpy.typing as npt

from ..accuracy.converge import converge
from ..accuracy.progress import report
from ..assembly.cellmaps import norm
from ..errors import AccuracyWarning, ExtractionError, warn
from ..extraction.corners.stress_intensity import Intensity, StressIntensity, TipIntensity
from ..extraction.extractor import Extractor
from ..extraction.functional import Functional, SolutionDegree
from ..fields.elastic_wedge import ElasticWedge
from ..fields.kinks import CRITERIA, equivalent
from ..formulation.integrals import Term
from ..geometry.locate import show
from ..problems.problem import Problem
from ..singularities.tip import Tip
from ..specimens._checks import positive
from .extension import Extension, crack_depth, distance_ahead
from .path import REASONS, CrackPath
from .steering import Steering

_TOWARD, _ARRIVED = 0.6, 0.1  # a chord takes this share of the room; until that is this of a step
_IDLE = 0.05  # of the longest advance: a tip waits until it is owed this much
_LAST = 1.2  # a chord may be this much longer, so that no tiny last one is left
_MOST_STEPS = 2000  # a slip of units would else never end
_SAID = 3  # of the warnings along the path, so many are passed on
_ZIGZAG = 0.05  # of KI: a KII of this size that changes sign at every step is no part of the path
_DEGREE = 3  # of the solutions for which that stress is taken: the steering needs few digits of it
_ROUND_OFF = 1e-12  # of the length


def _started(extractor: Extractor, criterion: str) -> list[Steering]:
    """The tips of a `StressIntensity`, after refusing those that can't be grown."""
    found = []
    for own in extractor._quantity.members:
        assert isinstance(own, TipIntensity)
        tip, wedge = own.tip, own.tip.wedge
        for fault, cure in (
            (not own._thin, "a notch, not a crack. Start one there with cut_crack"),
            (
                len(wedge.families) == 1,
                "that of a half model, which it may leave. Model the whole body",
            ),
            (
                not isinstance(wedge, ElasticWedge),
                "on an interface or in an anisotropic material, where K alone doesn't give the "
                "direction. Lay the path with cut_crack",
            ),
        ):
            if fault:
                raise ExtractionError(f"{tip.name} can't be grown: it is {cure}.")
        found.append(Steering(tip.x, tip.start + wedge.axis, crack_depth(tip), criterion))
    return found


def _face_stress(tip: Tip) -> float:
    """The normal stress on the faces at a tip."""
    bvp = tip.bvp
    terms = [
        Term("traction", own, 0, own.normal[None] / 2) for i in (0, 1) for own in tip.samples(i)
    ]
    rows = Functional(bvp, terms, 1, SolutionDegree(_DEGREE, _DEGREE))
    return float(bvp.comm.allreduce(rows.of_loads()[0]))


class _Growth:
    """The tips, with the problem that has their cracks as they are now."""

    def __init__(
        self, problem: Problem, at: npt.ArrayLike, criterion: str, exponent: float
    ) -> None:
        extractor = StressIntensity(problem, at)
        self.tips, self.extend = _started(extractor, criterion), Extension(extractor)
        self.problem, self.several = problem, extractor._quantity.primary.ndim > 1
        self.rows: list[np.ndarray] = []
        self.said: dict[str, None] = {}
        self._exponent, self._owed = exponent, np.zeros(len(self.tips))
        self._shares: list[np.ndarray] = []

    def measure(self, problem: Problem, rtol: float) -> None:
        """Find K at the tips of a problem, and make that the present one."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            # The terms of all the chords' corners would cost far more than the layers do.
            extractor = StressIntensity(problem, [own.tip for own in self.tips])
            found: list[Intensity] = list(
                converge(extractor, rtol=rtol, enrich=False, verbose=False)
            )  # type: ignore[call-overload]
        self.said |= dict.fromkeys(
            str(own.message) for own in caught if "is negative" not in str(own.message)
        )
        for tip, K, own in zip(self.tips, found, extractor._quantity.members, strict=True):
            assert isinstance(own, TipIntensity)
            T = -_face_stress(own.tip)
            try:
                T += K.T
            except ExtractionError:
                T = 0
            tip.observe(max(K.KI, 0), K.KII, T)
        pairs = zip(self.tips, found, strict=True)
        self.rows.append(
            np.array([np.r_[tip.length, tip.tip, K.value, K.error] for tip, K in pairs])
        )
        self.problem = problem

    @property
    def driving(self) -> np.ndarray:
        """The equivalent K at each tip; 0 where the faces overlap, or nothing is loaded."""
        KI, KII, bar = self.rows[-1][:, 3:6].T
        K = equivalent(KI, KII)
        return np.asarray(K * ((-bar <= KI) & (bar < K)))

    def room(self, tip: Steering, chord: float) -> dict[str, float]:
        """How far a tip may go on, by what it would meet."""
        bvp, way = self.problem._bvp, tip.direction(chord)
        others = [norm(own.tip - tip.tip) / 2 for own in self.tips if (own.tip - tip.tip) @ way > 0]
        return {
            "boundary": min([distance_ahead(bvp.boundary, tip.tip, way), *others]),
            "interface": distance_ahead(bvp.moduli().interfaces.facets, tip.tip, way),
        }

    def advance(self, step: float, length: float) -> str | None:
        """Move the tips, each as K to the exponent; or give the reason not to."""
        K = self.driving
        self._shares.append(now := (K / K.max()) ** self._exponent * (K > 0))
        shares = np.clip(1.5 * now - 0.5 * self._shares[-2:][0], now / 2, 2 * now)  # at mid-step
        shares, scale = shares / shares.max(), np.inf
        for tip, share in zip(self.tips, shares, strict=True):
            if share:
                chord, left = tip.longest(step), length - tip.length
                reason, room = min(self.room(tip, chord).items(), key=lambda own: own[1])
                if room < _ARRIVED * step:
                    return reason
                chord = min(left if left < _LAST * chord else chord, _TOWARD * room)
                scale = min(scale, chord / share)
        self._owed += scale * shares
        for i in np.flatnonzero(self._owed >= _IDLE * scale):
            self.tips[i].advance(min(self._owed[i], length - self.tips[i].length))
            self._owed[i] = 0
        return None


def grow(
    problem: Problem,
    at: npt.ArrayLike,
    *,
    step: float,
    length: float,
    criterion: str = "hoop_stress",
    toughness: float | None = None,
    exponent: float = 3,
    rtol: float = 1e-3,
    verbose: bool = True,
) -> CrackPath:
    """Grow a crack in a plane body or a body of revolution, along the path that K gives.

    Each step cuts the path so far into the problem's mesh, and runs `converge` at its tips. The
    new faces join the groups of those that they continue, and so take their loads. The path's
    error falls as the square of the step. The problem and its mesh are left as they are.

    Args:
        problem: An `Elasticity` problem with an open crack, in isotropic material.
        at: The tip; or several, as for `StressIntensity`.
        step: The longest advance. It is shortened after a kink, and where the path turns.
        length: How far to grow, at most.
        criterion: "hoop_stress" (Erdogan and Sih, 1963) or "local_symmetry" (Goldstein and
            Salganik, 1974). They differ only in the angle of a kink.
        toughness: Stop after the step in which the equivalent K, under the problem's load,
            reaches this.
        exponent: Several tips advance in proportion to this power of K, such as the m of Paris.
        rtol: The tolerance for K.
        verbose: Whether rank 0 prints a line for each step.

    Returns:
        The path, with K along it and the `reason` for its end. If a step fails, that is the path
        so far, with an `AccuracyWarning`.
    """
    positive(step=step, length=length, rtol=rtol, exponent=exponent or 1)
    if toughness is not None:
        positive(toughness=toughness)
    if criterion not in CRITERIA:
        raise ExtractionError(f"`criterion` must be one of {CRITERIA}, not {criterion!r}.")
    growth, reason = _Growth(problem, at, criterion, exponent), None
    growth.measure(problem, rtol)
    layers = max(round(-np.log10(rtol)), 1)  # each gives about a digit
    while not reason:
        row = growth.rows[-1][growth.driving.argmax()]
        figures = f"length {row[0]:.5g}, tip at {show(row[1:3])}, KI {row[3]:.6g}, KII {row[4]:.3g}"
        report(problem._bvp.comm, f"step {len(growth.rows) - 1:2d}: {figures}", verbose)
        try:
            if not growth.driving.any():
                reason = "closed"
            elif growth.driving.max() >= (toughness or np.inf):
                reason = "toughness"
            elif max(own.length for own in growth.tips) >= length * (1 - _ROUND_OFF):
                reason = "length"
            elif len(growth.rows) > _MOST_STEPS:
                raise ExtractionError(f"It has taken {_MOST_STEPS} steps. Give a longer `step`.")
            elif not (reason := growth.advance(step, length)):
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                    longer = growth.extend([np.array(own.corners) for own in growth.tips], layers)
                growth.measure(longer, rtol)
        except ExtractionError as error:
            reason = "failed"
            warn(f"The path ends at {show(row[1:3])}, since the next step failed: {error}")
    report(problem._bvp.comm, f"The crack stops: {REASONS[reason]}.", verbose)
    for message in list(growth.said)[:_SAID]:
        warn(f"Along the path: {message}")
    table, before = np.swapaxes(growth.rows, 0, 1), np.array([own.before for own in growth.tips])
    path = CrackPath(table, before, reason, growth.problem, toughness)
    if ((-path.error[..., 0] > path.KI) & (path.length > 0)).any():
        warn(
            "The path goes past the place where the crack closes, by up to a step: see where KI "
            "changes its sign. For that place, give a shorter `step`."
        )
    signs = np.sign(path.KII) * (abs(path.KII) > _ZIGZAG * path.KI + path.error[..., 1])
    flips = signs[:, 2:] * signs[:, 1:-1] < 0
    if (flips[:, 1:] & flips[:, :-1]).any():
        warn("The path zigzags: KII changes its sign from step to step. Give a shorter `step`.")
    return path if growth.several else path[0]
