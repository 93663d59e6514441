"""Quadrature on cells and facets, adapted to a singular point in or near them."""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np

from .cellmaps import CellMaps, invert, norm
from .reference import Reference, contract, expand, tabulate

_CHUNK = 12_000  # points in a batch: its arrays stay in the processor's cache
_CONE = 1.37  # cells whose centre is within this many radii of the singular point get cones
_FINE_STEPS, _COARSE_STEP = 16, 4  # higher degrees are rounded up: few rules make few batches
# By dimension of the entity, where the cost outgrows the gain: a Gauss rule's degree, which yet
# stays `_SPARE` above the polynomial's; and the points along each direction of a cone.
_HIGHEST, _SPARE, _MOST_POINTS = {1: 44, 2: 44, 3: 19}, 4, {1: 48, 2: 48, 3: 15}
# Points along a cone's direction for each degree and for each digit: (plain, for each unit of the
# sinh map's stretch). Half a point a degree is Gauss's own need; the rest is an empirical margin.
_PER_DEGREE, _PER_DIGIT, _COUNT_STEP = (0.5, 0.06), (0.55, 0.13), 3
# By dimension: the anisotropy up to which the rules keep up, and the error that they leave there.
# That error goes as a power of it, below and above; from some size on, it is not to be left unsaid.
_STEEPEST, _LEFT, _GROWTH, SPOILT = {2: 13.0, 3: 2.1}, {2: 3e-9, 3: 5e-7}, (4, 14), 1e-4
# In the plane an anisotropy raises the highest degree, and from some size on a cone's points.
_FURTHER, _EACH_FURTHER, _MILD = 2, 0.4, 4
_FELT = 0.8  # the power of a mild anisotropy that counts: few cells lie in its worst direction
_ISOTROPIC = 1.001  # an anisotropy that is none
_ON_FOCUS = 0.03  # a ray that starts on the focus needs as many points as one this far from it
_FLAT_CONE = 1e-10  # a reference volume that is round-off: the closest point is on that side
_TOUCHING = 1e-9  # a relative distance that is round-off
_SCALES = 1e-6, 1e3  # outside these the sinh map wastes its points, or is linear anyway


class Batch:
    """Quadrature points in several cells, or on one local facet of several cells.

    Arrays end in the axes (cell, point), and a cell may occur more than once.

    Attributes:
        index: For each cell here, its place in the list that the rule was asked for.
        cells: The local cells.
        x: Position less the origin that was given, (dim, cell, point).
        weights: Weight on the reference cell or facet.
        dx: Weight, including the Jacobian.
        normal: Outward unit normal, on facets.
        rule: The name and degree of its rule, if that is one of Basix's.
    """

    rule: tuple[str, int] | None = None

    def __init__(
        self,
        geometry: CellMaps,
        index: np.ndarray,
        cells: np.ndarray,
        points: np.ndarray,
        weights: np.ndarray | None,
        origin: np.ndarray,
        facet: int | None = None,
    ) -> None:
        """`points` are on the reference cell or facet; no `weights` makes plain samples."""
        self.geometry, self.index, self.cells, self.facet = geometry, index, cells, facet
        self.own_points, shape = points, geometry.reference
        self.points = points if facet is None else shape.on_facet(facet, points)
        self.x, self.jacobian = geometry.map(cells, self.points, origin)
        self.inverse, measure = invert(self.jacobian)
        if facet is not None:
            # (dim, cell, point) from (j) and (j, dim, cell, point)
            normal = np.einsum("j,jicq->icq", shape.normals[facet], self.inverse)
            stretch = np.sqrt((normal**2).sum(axis=0))
            axes = shape.chart(shape.dim - 1, facet)[1]
            self.normal = np.broadcast_to(normal / stretch, self.x.shape)
            measure = measure * stretch * np.sqrt(np.linalg.det(axes @ axes.T))
        self.weights = weights
        self.dx = np.ones(self.x.shape[1:]) if weights is None else weights * measure

    @property
    def facets(self) -> np.ndarray:
        """The facets, numbered cell × facets per cell + local facet."""
        return self.cells * len(self.geometry.reference.normals) + self.facet

    @cached_property
    def radius(self) -> np.ndarray:
        """The first coordinate itself, (cell, point): r in a body of revolution."""
        return self.geometry.map(self.cells, self.points, np.zeros(self.geometry.dim))[0][0]

    def select(self, places: np.ndarray) -> "Batch":
        """The batch on some of its cells, given by their increasing places in it."""
        if len(places) == len(self.cells):
            return self
        part = object.__new__(Batch)
        part.geometry, part.facet, part.rule = self.geometry, self.facet, self.rule
        part.index, part.cells = self.index[places], self.cells[places]
        for name in "x", "jacobian", "inverse", "dx", *["normal"] * (self.facet is not None):
            setattr(part, name, getattr(self, name)[..., places, :])
        for name in "points", "own_points", "weights":
            value = getattr(self, name)
            setattr(
                part, name, value[places] if self.points.ndim == 3 and value is not None else value
            )
        return part

    def linear(self, vertex_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Value and gradient (..., dim, cell, point or 1) of degree-1 data (..., cell, vertex)."""
        table = self._linear_table
        slopes = table[1:, ..., :1, :] if self.geometry.reference.simplex else table[1:]
        local = vertex_values - vertex_values[..., :1]  # a constant has no gradient, exactly
        return vertex_values[..., :1] + expand(local, table[0]), self._gradient(local, slopes)

    def lagrange(self, degree: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Value and gradient of data (..., cell, node) at the nodes of `Reference.lagrange`."""
        if degree == 1:
            return self.linear(values)
        modal = (values - values[..., :1]) @ self.geometry.reference.lagrange(degree)[1]
        value, gradient = self.polynomial(degree, modal)
        return values[..., :1] + value, gradient

    @cached_property
    def _linear_table(self) -> np.ndarray:
        return tabulate(self.geometry.reference.linear, self.points)

    def _gradient(self, coefficients: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        parts = zip(slopes, self.inverse, strict=True)
        return np.add.reduce([expand(coefficients, s)[..., None, :, :] * k for s, k in parts])

    def polynomial(self, degree: int, modal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Value and gradient of orthonormal coefficients (..., cell, mode)."""
        table = self.geometry.reference.modes(degree, self.points, 1)
        return expand(modal, table[0]), self._gradient(modal, table[1:])

    def pull_back(self, weight: np.ndarray, factor: np.ndarray | float = 1) -> np.ndarray:
        """The weight of the reference gradient that equals this one of the gradient, × `factor`."""
        # (..., reference axis, cell, point) from (..., axis, cell, point) and both axes
        return np.asarray(np.einsum("...jcq,ijcq->...icq", weight, self.inverse * factor))

    def moments(
        self,
        degree: int,
        weight: np.ndarray | None,
        gradient_weight: np.ndarray | None = None,
        of_facet: bool = False,
    ) -> np.ndarray:
        """∫ weight b + gradient_weight · ∇b for each orthonormal b of the cell or the facet."""
        shape = self.geometry.reference.facet if of_facet else self.geometry.reference
        points = self.own_points if of_facet else self.points
        table = shape.modes(degree, points, int(gradient_weight is not None))
        total = 0 if weight is None else contract(weight * self.dx, table[0])
        if gradient_weight is not None:
            pulled = self.pull_back(gradient_weight, self.dx)
            for axis, slopes in enumerate(table[1:]):
                total = total + contract(pulled[..., axis, :, :], slopes)
        return np.asarray(total)


def _groups(
    geometry: CellMaps, entities: np.ndarray, facets: bool
) -> Iterator[tuple[int | None, np.ndarray, np.ndarray]]:
    """(local facet, places in `entities`, cells) for each local facet; one group for cells."""
    if not facets:
        yield None, np.arange(len(entities)), entities
        return
    cells, local = np.divmod(entities, len(geometry.reference.normals))
    for facet in np.unique(local):
        index = np.flatnonzero(local == facet)
        yield int(facet), index, cells[index]


def _chunks(index: np.ndarray, points_each: int) -> Iterator[np.ndarray]:
    step = max(1, _CHUNK // points_each)
    return (index[i : i + step] for i in range(0, len(index), step))


def gauss(
    geometry: CellMaps,
    entities: np.ndarray,
    degree: int | np.ndarray,
    origin: np.ndarray | None = None,
    facets: bool = False,
) -> Iterator[Batch]:
    """Gauss rules on cells or facets; `degree` and `origin` may differ from one to the next."""
    shape = geometry.reference.facet if facets else geometry.reference
    degrees = np.broadcast_to(degree, entities.shape)
    origins = np.broadcast_to(0.0 if origin is None else origin, (len(entities), geometry.dim))
    for facet, index, cells in _groups(geometry, entities, facets):
        for value in np.unique(degrees[index]):
            points, weights = shape.rule(int(value))
            for part in _chunks(np.flatnonzero(degrees[index] == value), len(weights)):
                at = index[part]
                batch = Batch(geometry, at, cells[part], points, weights, origins[at], facet)
                batch.rule = "default", int(value)
                yield batch


def is_followed(dim: int, stretch: float) -> bool:
    """Whether `singular` keeps up with an anisotropy."""
    return stretch <= _STEEPEST[dim]


def stalled(dim: int, stretch: float) -> float:
    """The relative error that `singular` leaves for an anisotropy, whatever the digits."""
    growth = _GROWTH[not is_followed(dim, stretch)]
    return min(_LEFT[dim] * (stretch / _STEEPEST[dim]) ** growth, 1) * (stretch > _ISOTROPIC)


def singular(
    geometry: CellMaps,
    entities: np.ndarray,
    focus: np.ndarray,
    degree: int,
    digits: float,
    facets: bool = False,
    power: int = 4,
    stretch: float = 1,
) -> Iterator[Batch]:
    """Rules for a polynomial of `degree` times a function that is singular at `focus`.

    Gauss rules converge like ρ^−n with ρ = z + √(z² − 1), where z is the distance from a cell's
    centre to the focus over the cell's radius; each cell gets the degree that gives `digits`.
    The closest cells are cut into cones (Duffy, 1982) from their point nearest the focus, with a
    sinh map along each direction in which the focus is near (Johnston and Elliott, 2005), and
    t = τ^`power` along rays that start on it. `Batch.x` is measured from the focus.

    An anisotropic function is singular at complex places that are nearer, by up to `stretch`.
    """
    shape = geometry.reference.facet if facets else geometry.reference
    foci = np.broadcast_to(focus, (len(entities), geometry.dim))
    all_cells = geometry.owners(entities, facets)
    centres, radii = geometry.balls
    z = norm(centres[all_cells] - foci) / radii[all_cells]
    far = np.flatnonzero(z >= _CONE)
    felt = max(stretch**_FELT, _FELT * stretch)
    followed = min(stretch, _STEEPEST[2]) if shape.dim < 3 else 1
    rates = np.arcsinh(np.sqrt(z[far] ** 2 - 1) / felt)
    needed = degree + (geometry.order - 1) * 2 + digits * np.log(10) / rates - 1
    step = np.where(needed < _FINE_STEPS, 1, _COARSE_STEP)
    highest = _HIGHEST[shape.dim] * max(min(followed**_FELT, _FURTHER), _EACH_FURTHER * followed)
    needed = np.minimum(np.ceil(needed / step) * step, max(degree + _SPARE, highest))
    for batch in gauss(geometry, entities[far], needed.astype(int), foci[far], facets):
        batch.index = far[batch.index]
        yield batch
    close = np.flatnonzero(z < _CONE)
    for facet, index, cells in _groups(geometry, entities[close], facets):
        if not len(index):
            continue
        index = close[index]
        parent, corners, scales = _cones(geometry, shape, cells, foci[index], facet)
        # Points along each direction: more where the map stretches further.
        span = np.arcsinh(1 / np.where(scales > 0, scales, _ON_FOCUS)).max(axis=1)
        counts = (degree + shape.dim) * (_PER_DEGREE[0] + _PER_DEGREE[1] * span)
        counts += digits * (_PER_DIGIT[0] + _PER_DIGIT[1] * span) * felt
        counts = np.minimum(counts, _MOST_POINTS[shape.dim] * max(followed / _MILD, 1))
        counts = _COUNT_STEP * np.ceil(counts / _COUNT_STEP).astype(int)
        for count in np.unique(counts):
            for part in _chunks(np.flatnonzero(counts == count), count**shape.dim):
                points, weights = _cone_rule(corners[part], scales[part], int(count), power)
                at = index[parent[part]]
                yield Batch(geometry, at, cells[parent[part]], points, weights, foci[at], facet)


def _cones(
    geometry: CellMaps, shape: Reference, cells: np.ndarray, foci: np.ndarray, facet: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simplices that tile the cells, one for each flag, through the points closest to the focus.

    Returns:
        The cell of each, its reference corners, and for each direction the distance to the
        focus relative to its length (0 where it starts on the focus).
    """
    found = geometry.closest(cells, foci, facet)
    corners, gaps = (
        np.concatenate([np.stack([found[e][k] for e in flag], axis=1) for flag in shape.flags])
        for k in (0, 1)
    )
    solid = abs(np.linalg.det(np.diff(corners, axis=1))) > _FLAT_CONE
    distance = norm(gaps[solid])
    scales = distance[:, :-1] / np.maximum(
        norm(gaps[solid, -1:] - gaps[solid, :-1]), np.finfo(float).tiny ** 0.5
    )
    touching = (scales[:, 0] < _TOUCHING) | (distance[:, 0] < geometry.resolution)
    scales = np.clip(scales, *_SCALES)
    scales[touching, 0] = 0
    return np.tile(np.arange(len(cells)), len(shape.flags))[solid], corners[solid], scales


@cache
def unit_gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule of `count` points on (0, 1)."""
    t, w = np.polynomial.legendre.leggauss(count)
    return (t + 1) / 2, w / 2


def _cone_rule(
    corners: np.ndarray, scales: np.ndarray, count: int, power: int
) -> tuple[np.ndarray, np.ndarray]:
    """The collapsed rule X = c0 + t1 (c1 − c0 + t2 (c2 − c1 + …)) on each simplex."""
    tau, w = unit_gauss(count)
    edges, cones, dim = np.diff(corners, axis=1), *scales.shape
    points, weights = np.zeros((cones, 1, dim)), abs(np.linalg.det(edges))[:, None]
    for level in reversed(range(dim)):
        scale = scales[:, level, None]
        span = np.arcsinh(1 / np.where(scale > 0, scale, 1))
        t = np.where(scale > 0, scale * np.sinh(span * tau), tau**power)
        dt = np.where(scale > 0, scale * span * np.cosh(span * tau), power * tau ** (power - 1))
        points = t[:, :, None, None] * (edges[:, level, None] + points)[:, None]
        weights = (w * dt * t ** (dim - 1 - level))[:, :, None] * weights[:, None]
        points, weights = points.reshape(cones, -1, dim), weights.reshape(cones, -1)
    return corners[:, :1] + points, weights
