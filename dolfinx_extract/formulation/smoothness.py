"""Where data is not smooth: its jumps, and how quickly it varies between them."""

from collections.abc import Hashable
from math import factorial, prod

from mpi4py import MPI

import numpy as np
from dolfinx import la

from ..assembly.dg_field import DGField
from .kinks import kinks_in_cells, kinks_on_facets
from .projection import FacetCoefficient, ProjectedCoefficient

ORDER = {1: 4, 2: 4, 3: 2}  # data is projected as for elements of this degree; solids cost more
# The least jump, as shares of the values beside it and of the largest anywhere.
_JUMP_IF_PROJECTED = 1e-4, 1e-6  # a projection of smooth data leaves small jumps
_JUMP_IF_EXACT = 1e-10, 1e-13  # exact polynomials leave only round-off
_REGIONS = 20  # data with more values than this is not given region by region
_TURN_MARGIN = 2  # turning by α changes a vector by α × its length, under twice its largest entry
_TAIL_DEGREE = 4  # the highest j that measures a wave: later tails sink into round-off
_NO_TAIL = 1e-12  # of the largest value: a smaller tail is round-off, which its root would magnify
_HALF_WAVE = 3  # κ times half a wavelength is π; this is a little less
_RADIUS = 0.75, 1.7  # of a cell that is not thin, over its length in any direction: usual, and most
_LEAST_WAVE = 1e-3  # κ times the body's size: keeps the half wave of flat data finite


class Smoothness:
    """What a support that needs smooth data must respect. Making it is collective.

    Attributes:
        jumps: The vertices, from all ranks, at which the data jumps.
        half_waves: For each owned cell, the radius over which high-degree polynomials follow
            the data there: about half of its local wavelength.
        kinks: For each owned cell, how far the jumps of its gradient there take it from smooth
            data, relative to `largest`.
        stepped: Whether it is constant in each cell, with so many values that it stands for a
            smooth field.
        visible_error: As `kinks`, with the steps of such data.
        largest: The largest size of any of its components.
        summary: The same on every rank; it changes when these have changed enough to matter.
    """

    def __init__(self, data: ProjectedCoefficient) -> None:
        self.data, cells = data, data.cells
        self.jumps, self.half_waves = np.empty((0, cells.dim)), np.broadcast_to(np.inf, cells.count)
        self.visible_error = self.kinks = np.broadcast_to(0.0, cells.count)
        self.summary: Hashable = None
        self.stepped = False
        if not data.on_facets and data.coefficient.uniform:
            values = data.project(data.entities[:1], 0).modal * cells.reference.unit
            self.largest = cells.comm.allreduce(abs(values).max(initial=0), MPI.MAX)
            return
        shape = cells.reference.facet if data.on_facets else cells.reference
        entities = data.boundary.local if isinstance(data, FacetCoefficient) else data.entities
        polynomials = data.project(entities, data.degree_for(ORDER[shape.dim]))
        table = shape.modes(polynomials.degree, shape.vertices)[0]
        values = np.swapaxes(polynomials.modal @ table.T, 1, 2)  # (entity, vertex, component)
        self.largest = cells.comm.allreduce(abs(values).max(initial=0), MPI.MAX)
        if isinstance(data, FacetCoefficient):
            self.jumps = self._on_boundary(data, values)
        elif not data.coefficient.continuous:
            self.jumps = self._in_body(values)
        if polynomials.degree and self.largest:
            self.half_waves = self._half_waves(polynomials)
            given = polynomials, data.degree is not None, self.largest
            if isinstance(data, FacetCoefficient):
                self.kinks = kinks_on_facets(data.boundary, *given)
            else:
                self.kinks = kinks_in_cells(cells, *given)
            self.visible_error = self.kinks
        shortest = cells.comm.allreduce(self.half_waves.min(initial=cells.size), MPI.MIN)
        sharpest = cells.comm.allreduce(self.kinks.max(initial=0), MPI.MAX)
        octaves = round(np.log2(shortest / cells.size)), sharpest and round(np.log2(sharpest))
        self.summary = self.jumps.tobytes(), *octaves

    def _differ(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        local, overall = _JUMP_IF_PROJECTED if self.data.degree is None else _JUMP_IF_EXACT
        scale = abs(values).max(axis=(1, 2), keepdims=True, initial=0)
        return (abs(values - others) > local * scale + overall * self.largest).any(axis=2)

    def _in_body(self, values: np.ndarray) -> np.ndarray:
        cells, width = self.data.cells, 1 + self.data.size
        sums = la.vector(cells.mesh.geometry.index_map(), width)
        totals = sums.array.reshape(-1, width)
        np.add.at(totals, cells.vertices, np.insert(values, 0, 1, axis=2))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        means = totals[cells.vertices, 1:] / totals[cells.vertices, :1]
        differ = self._differ(values, means)
        if self.data.degree == 0:
            few = np.unique(values[:, 0], axis=0)[: _REGIONS + 1]
            every = np.unique(np.concatenate(cells.comm.allgather(few)), axis=0)
            self.stepped = len(every) > _REGIONS
            if self.stepped:
                self.visible_error = abs((means - values).mean(axis=1)).max(axis=1) / self.largest
        found = cells.comm.allgather(cells.x[np.unique(cells.vertices[differ])])
        return np.unique(np.concatenate(found), axis=0)

    def _on_boundary(self, data: FacetCoefficient, values: np.ndarray) -> np.ndarray:
        boundary = data.boundary
        values_on, found = boundary.nearby(values), []
        keep = np.ones((len(boundary), 1, 1)) if data.keep is None else data.keep
        for meetings in boundary.own_meetings():
            facet, other, vertex, turn = meetings
            own, theirs = (
                np.take_along_axis(values_on(f), boundary.corner_of(f, vertex)[:, None, None], 1)
                for f in (facet, other)
            )
            alike = abs(keep[facet] - keep[other]).max(axis=(1, 2)) < 0.5
            # A load that follows the normal turns with the facets of a polygon: that is no jump.
            turned = abs(own - theirs).max(axis=(1, 2)) <= _TURN_MARGIN * turn * self.largest
            differ = self._differ(own, theirs)[:, 0] & alike
            found.append(np.unique(vertex[differ & (~turned | boundary.at_edges(meetings))]))
        return boundary.vertex_x[np.unique(np.concatenate(data.cells.comm.allreduce(found)))]

    def _extents(self, tails: np.ndarray, polynomials: DGField) -> np.ndarray:
        """Each cell's radius; or less, where it is thin in the direction in which a tail varies."""
        cells, facets, degree = self.data.cells, polynomials.on_facets, polynomials.degree
        whole, owner = cells.reference, cells.owners(polynomials.entities, facets)
        shape = whole.facet if facets else whole
        edges = np.moveaxis(cells.map(owner, whole.centre[None], cells.centre)[1][..., 0], 2, 0)
        if facets:
            charts = np.array([whole.chart(shape.dim, i)[1].T for i in range(len(whole.normals))])
            edges = edges @ charts[polynomials.entities % len(charts)]
        # (entity, axis, component and mode) from (entity, component, k) and (axis, k, mode)
        slopes = np.swapaxes(np.tensordot(tails, shape.raising(degree, degree)[1:], (2, 1)), 1, 2)
        slopes = slopes.reshape(len(owner), shape.dim, prod(tails.shape[1:]))
        gram = slopes @ np.swapaxes(slopes, 1, 2)
        steep = np.trace(np.linalg.solve(np.swapaxes(edges, 1, 2) @ edges, gram), 0, 1, 2)
        lengths = np.sqrt(np.trace(gram, 0, 1, 2) / np.maximum(steep, np.finfo(float).tiny))
        radii = cells.balls[1][owner]
        thin = lengths * np.maximum(_RADIUS[0], _RADIUS[1] ** 2 * lengths / radii)
        return np.where(steep > 0, np.minimum(radii, thin), radii)

    def _half_waves(self, polynomials: DGField) -> np.ndarray:
        """A wave of number κ leaves about (κρ/2)^j/j! beyond degree j − 1 in a cell of radius ρ."""
        cells, j = self.data.cells, min(polynomials.degree, _TAIL_DEGREE)
        shape = cells.reference.facet if polynomials.on_facets else cells.reference
        lower = shape.raising(j - 1, polynomials.degree)[0]
        left = polynomials.modal - polynomials.modal @ lower.T @ lower
        share = np.sqrt((left**2).sum(axis=(1, 2))) / self.largest
        owner = polynomials.entities
        owner = cells.owners(owner, polynomials.on_facets)
        waves = (
            2
            * (factorial(j) * share * (share > _NO_TAIL)) ** (1 / j)
            / self._extents(left, polynomials)
        )
        half_waves = np.full(cells.count, np.inf)
        np.minimum.at(half_waves, owner, _HALF_WAVE / np.maximum(waves, _LEAST_WAVE / cells.size))
        return half_waves
