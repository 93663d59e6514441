"""The exponents λ of the elastic fields r^λ U(θ) in a wedge (Williams, 1952)."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from .laws import Law

# Whether each kind of edge fixes the radial and the tangential displacement.
EDGES = {
    "free": (False, False),
    "clamped": (True, True),
    "sliding": (False, True),
    "guided": (True, False),
}
# Roots come about two to each π/ω of Re λ. The bound is widened, as the first are less regular.
_SPARE_PAIRS = 2  # in steps of π/ω
_SPARE_BOUND = 2  # in Re λ itself, for wide wedges, whose steps are short
_SPARE_DEGREE = 14  # beyond the λω that a field's waves need, so that its root has several digits
_STIFFEST = 1e5  # λ/μ: more moves the roots less than its round-off does, and polishing follows
_ZERO_ROOT = 1e-4  # λ = 0 is a multiple root, which round-off scatters by far more than ε
_RESOLVED = 1.5  # times the bound: a root of larger |λ| is an artefact of the polynomials
_MOST_STEPS = 40  # a cap for roots that round-off keeps from settling; others need a few
_DIFFERENCE = 1e-6  # the step in λ of a central difference: near ∛ε, where its errors balance
_SETTLED = 1e-14  # a relative step that is only round-off
_HALF_INTEGER = 1e-13  # a root relatively this close to a multiple of ½ is that, as at a crack
_REAL = 1e-11  # between round-off and the imaginary part of a root that is truly complex
_STAYS_REAL = 1e-7  # the same for one that starts real: ν near ½ magnifies round-off


def approximate_exponents(
    law: Law, opening: float, edges: tuple[str, str], count: int
) -> np.ndarray:
    """The first `count` exponents or more with Re λ > 0, by real part, to several digits.

    Testing u = r^λ U against r^−λ V gives the quadratic eigenvalue problem
    (K + λ(B − Bᵀ) − λ² A) U = 0. Solved with polynomials in θ it shows every root, real or
    complex, with its multiplicity, which no search from starting values can promise.
    """
    bound = (count / 2 + _SPARE_PAIRS) * np.pi / opening + _SPARE_BOUND
    degree = int(bound * opening) + _SPARE_DEGREE
    t, weights = legendre.leggauss(degree + 1)
    series = np.zeros((degree + 1, degree + 1))
    series[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    series[:, 2:] = legendre.legint(np.eye(degree)[:, 1:], lbnd=-1)
    values = legendre.legval(t, series)
    slopes = legendre.legval(t, legendre.legder(series)) * 2 / opening
    zero = np.zeros_like(values)
    # Rows: the functions of U_r, then those of U_θ. Axis 1: polar components.
    radial = np.concatenate([np.stack([values, zero], 1), np.stack([zero, values], 1)])
    around = np.concatenate([np.stack([slopes, values], 1), np.stack([-values, slopes], 1)])
    free = np.ones((2, degree + 1), bool)
    free[:, :2] = ~np.array([EDGES[edge] for edge in edges]).T
    parts, tensor = (radial[free.ravel()], around[free.ravel()]), law.tensor()
    # As ν nears ½ the polynomials lock, and that brings a false root. So the pressure is taken one
    # degree lower, which is the same as leaving out its last mode.
    bulk, last = tensor[0, 0, 1, 1], legendre.legval(t, np.eye(degree + 1)[-1]) * weights
    dilation = np.multiply.outer(np.eye(2), np.eye(2))
    excess = max(bulk - _STIFFEST * tensor[0, 1, 0, 1], 0)
    tensor, bulk = tensor - excess * dilation, bulk - excess
    lasts = [
        part[:, j] @ last * np.sqrt(max(bulk, 0) * (degree + 0.5)) for j, part in enumerate(parts)
    ]

    def block(j: int, k: int) -> np.ndarray:
        # (function, i, point) from (i, m) and (function, m, point)
        flux = np.einsum("im,bmq->biq", tensor[:, j, :, k], parts[k]) * weights
        # (test, trial) from (test, i, point) and (trial, i, point)
        return np.tensordot(parts[j], flux, ((1, 2), (1, 2))) - np.outer(lasts[j], lasts[k])

    size = len(parts[0])
    lower = np.linalg.solve(block(0, 0), np.hstack([block(1, 1), block(1, 0) - block(0, 1)]))
    roots = np.linalg.eigvals(np.vstack([np.eye(size, 2 * size, size), lower]))
    resolved = (roots.real < bound) & (abs(roots) < _RESOLVED * bound)
    roots = roots[(roots.real > _ZERO_ROOT) & resolved]
    return roots[np.lexsort((-roots.imag, roots.real))].astype(complex)


def polished(
    conditions: Callable[[np.ndarray], np.ndarray], roots: np.ndarray, most: int = _MOST_STEPS
) -> list[complex]:
    """Roots of det `conditions`, to round-off, by successive linear problems (Ruhe, 1973).

    `conditions` gives a matrix for each of an array of exponents.
    """
    noise = np.where(roots.imag == 0, _STAYS_REAL, _REAL)
    roots, moving = roots.copy(), np.arange(len(roots))
    for _ in range(most):
        if not len(moving):
            break
        places = (roots[moving, None] + [-_DIFFERENCE, 0, _DIFFERENCE]).ravel()
        matrices = conditions(places)
        for i, below, own, above in zip(moving, *(matrices[k::3] for k in range(3)), strict=True):
            steps = scipy.linalg.eigvals(own, (above - below) / (2 * _DIFFERENCE))
            roots[i] -= steps[np.nanargmin(abs(steps))]
        moving = moving[abs(roots[moving] - places[1::3]) >= _SETTLED * abs(roots[moving])]
    halves = np.round(2 * roots.real) / 2
    roots = np.where(abs(roots.imag) < noise, roots.real, roots)
    return list(
        map(complex, np.where(abs(roots - halves) < _HALF_INTEGER * abs(roots), halves, roots))
    )
