"""The smooth curve that a chain of nodes stands for. Points are complex numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline

type Curve = Callable[[np.ndarray], np.ndarray]

_LEAST_NODES = {"line": 3, "circle": 5, "ellipse": 7}  # fewer may lie on one by symmetry alone
_TANGENT = 1e-3  # radians: a short arc that meets its neighbours so well is a fillet
_EVEN = 1.2  # the ratio by which the edges of a short arc may differ
_FEWEST_EDGES = 3  # of a polygon that stands for a curve, but for such a fillet


@dataclass
class Piece:
    """A curve through a run of nodes, whose parameters are `t`; `exact` if it is no spline."""

    curve: Curve
    t: np.ndarray
    exact: bool = True

    def direction(self, end: int) -> complex:
        """Its tangent at the first or the last node."""
        step = 1e-6 * (self.t[-1] - self.t[0])  # the difference is then good to ten digits
        return complex(np.diff(self.curve(self.t[end] + np.array([-step, step])))[0])


def _line(z: np.ndarray) -> Piece | None:
    if z[-1] == z[0]:
        return None
    return Piece(lambda t: z[0] + t * (z[-1] - z[0]), ((z - z[0]) / (z[-1] - z[0])).real)


def _conic(z: np.ndarray, is_circle: bool) -> Piece | None:
    """The ellipse or the circle that fits the nodes, by its eccentric angle."""
    middle, scale = z.mean(), abs(z - z.mean()).max()
    x, y = ((z - middle) / scale).real, ((z - middle) / scale).imag
    squares = [x * x + y * y] if is_circle else [x * x, x * y, y * y]
    *a, dx, dy, c = np.linalg.svd(np.linalg.qr(np.column_stack([*squares, x, y, 1 + 0 * x]), "r"))[
        2
    ][-1]
    form = a[0] * np.eye(2) if is_circle else np.array([[a[0], a[1] / 2], [a[1] / 2, a[2]]])
    if np.linalg.det(form) <= np.finfo(float).eps:
        return None
    centre = -np.linalg.solve(form, [dx, dy]) / 2
    values, axes = np.linalg.eigh(form / (centre @ form @ centre - c))
    if values[0] <= 0:
        return None
    on_circle = (np.column_stack([x, y]) - centre) @ axes * np.sqrt(values) @ [1, 1j]
    first, second = scale * ([1, 1j] @ axes) / np.sqrt(values)
    origin = middle + scale * complex(*centre)
    return Piece(
        lambda t: origin + first * np.cos(t) + second * np.sin(t), np.unwrap(np.angle(on_circle))
    )


def _fitted(kind: str, z: np.ndarray, tolerance: float) -> Piece | None:
    piece = _line(z) if kind == "line" else _conic(z, kind == "circle")
    return piece if piece and abs(piece.curve(piece.t) - z).max() <= tolerance else None


def _longest(z: np.ndarray, order: int, tolerance: float) -> Piece | None:
    """The line, circle or ellipse that follows the most edges from the first node."""
    best, reach, count = None, 0, (len(z) - 1) // order
    for kind, nodes in _LEAST_NODES.items():
        low, high = max(reach + 1, -(-(nodes - 1) // order)), count
        edges = low
        while low <= high:
            if piece := _fitted(kind, z[: edges * order + 1], tolerance):
                best, reach, low = piece, edges, edges + 1
            else:
                high = edges - 1
            edges = min(2 * edges, (low + high + 1) // 2) if piece else (low + high) // 2
    return best


def _spline(z: np.ndarray, degree: int) -> Piece:
    t = np.append(0, np.cumsum(abs(np.diff(z))))
    degree, ends = min(degree, len(z) - 1), "periodic" if z[0] == z[-1] else None
    spline = make_interp_spline(t, np.column_stack([z.real, z.imag]), degree, bc_type=ends)
    return Piece(lambda s: spline(s) @ [1, 1j], t, exact=False)


def is_trapezium(lengths: np.ndarray) -> bool:
    """Whether a chain is one edge between two others that are alike: those lie on a circle anyway.

    A side between two coarse fillets is such a chain. The edges of a true arc are all alike.
    """
    if len(lengths) != 3:
        return False
    least, middle, most = np.sort(lengths)
    return bool(most > _EVEN * least and min(middle / least, most / middle) < 1 + _TANGENT)


def _between(
    z: np.ndarray, order: int, tolerance: float, degree: int, beside: list[Piece | None]
) -> list[Piece]:
    """The curve through nodes that no long line or conic follows, from the pieces `beside` them."""
    arc = _fitted("circle", z, tolerance) if len(z) > 2 else None
    turns = [
        abs(np.angle(arc.direction(end) / other.direction(-1 - end)))
        for end, other in zip((0, -1), beside, strict=True)
        if arc and other
    ]
    forced = order == 1 and is_trapezium(abs(np.diff(z)))
    if arc and (max(turns, default=np.inf) < _TANGENT or (len(z) > 3 and not forced)):
        return [arc]
    if forced or (order == 1 and len(z) <= _FEWEST_EDGES):
        return list(filter(None, (_line(z[i : i + 2]) for i in range(len(z) - 1))))
    if arc and degree > 3:  # one curved edge is more likely an arc than the parabola that it has
        return [replace(arc, exact=False)]
    return [_spline(z, degree if degree > 3 or len(z) > 4 else 2)]


def pieces(z: np.ndarray, order: int, tolerance: float, degree: int) -> list[Piece]:
    """Lines, circles and ellipses where they fit the nodes, and splines of `degree` between them.

    Args:
        z: The nodes of a chain of edges with no corner.
        order: The steps from one vertex to the next.
        tolerance: How far a node may be from the true curve.
        degree: 5; or 3 for a poorer curve, to compare with.
    """
    runs: list[Piece | tuple[int, int]] = []
    start = 0
    while start < len(z) - 1:
        piece = _longest(z[start:], order, tolerance)
        end = start + (len(piece.t) - 1 if piece else order)
        left = not piece and runs and isinstance(runs[-1], tuple) and runs.pop()
        runs.append(piece or (left[0] if isinstance(left, tuple) else start, end))
        start = end
    padded = [None, *(own if isinstance(own, Piece) else None for own in runs), None]
    found: list[Piece] = []
    for i, own in enumerate(runs):
        if isinstance(own, Piece):
            found.append(own)
        else:
            found += _between(
                z[own[0] : own[1] + 1], order, tolerance, degree, padded[i : i + 3 : 2]
            )
    return found


def first_joint(z: np.ndarray, order: int, tolerance: float) -> int:
    """The edge of a closed chain at which some piece starts, so that no piece is cut in two."""
    lengths = np.cumsum([len(own.t) - 1 for own in pieces(z, order, tolerance, 3)])
    return int(lengths[min(1, len(lengths) - 1)] % (len(z) - 1)) // order
