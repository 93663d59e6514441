"""Choose, for each point, the patch that has the most room."""

from functools import partial

from mpi4py import MPI

import numpy as np

from ...assembly.cellmaps import norm
from ...errors import ExtractionError
from ...formulation.coefficients import Coefficient, Numbers
from ...formulation.load_sizes import eigenstress_loads, significant
from ...geometry.boundary import angle_between, picked
from ...geometry.cutoff import PLATEAU_ROOM, ROUND_OFF
from ...geometry.locate import distance_to, show
from ...singularities.tip import edge_kind, require_radius
from .across_interface import across
from .located import LocatedPoints
from .patches import TURN, GreenPatch, MirrorPlane, MomentPatch, Plan, of_kind

# Layers of cells in a support: the most, the fewest, and how many points may have the most.
_LAYERS = {2: (64, 9, 22), 3: (11, 4, 10)}
# What many points add to those, for a ring and for a fit. In the plane the error of a ring is that
# of the whole mesh, down to some 20 layers; and a fit that serves several points needs more room.
_CROWDED = {2: (-0.38, 0.12), 3: (0, 0)}
# The share of its room that each construction takes. A fit takes less at a curve, where
# polynomials converge more slowly, and in a solid, where their degree is lower.
_GREEN, _FIT, _SMALL_FIT = 0.93, 0.75, 0.57
# Shares and factors below are uneven, so that a regular mesh brings no ties for round-off to break.
_COPLANAR = 1e-4  # a unit traction's part along a wall that is more than the noise in its normal
_INWARD = 0.01  # of the way to its cell's centre: settles which side of a wall a point is on
_NEXT_TO = 0.23  # of a cell's radius: closer cells need a cone rule, so the plateau covers them
_MOST_REACH = 4  # in radii of the point's cells: a far larger neighbour is not covered whole
_LAYER = 1.4  # the width of a layer of cells, in their radii
_CELLS_IN_BALL = 6  # times layers^dim: about the number of simplices in a ball of so many layers
_LEAST_RADIUS = 1e-5  # of the body's size: below it, round-off in u swamps a derivative
_CURVATURE_JUMP = 2.1  # a larger ratio is a jump; a polygon's estimates vary by up to 2
_FLAT = 0.01  # radians: a wall that turns less within the ball has no curvature to speak of
_GAIN = 1.41  # each further wall must widen the room by this, since it doubles the work
_USEFUL = 0.3  # of the least radius of a plateau: a smaller ball is no better than reading u_h
_AMPLE = 0.3  # of the largest radius: with that much room, no fit is looked for
_FIT_COST = 0.47  # a fit is slow, and adds an error of its own, so it must have twice the room


class PatchChooser:
    """The choice for a set of points.

    Attributes:
        reach: For each point, how far the cells at and next to it extend.
    """

    def __init__(self, located: LocatedPoints, only_green: bool = False) -> None:
        """With `only_green`, the fundamental solution is taken across any material, and no fit."""
        self.only_green = only_green
        bvp, points, hits = located.bvp, located.points, located.hits
        self.located, self.bvp, self.points = located, bvp, points
        self.boundary, cells = bvp.boundary, bvp.cells
        # Between two walls, a source gives second derivatives a logarithm.
        self.most_walls = 1 if located.critical and located.order == 2 else cells.dim
        self._eigenstresses = list(eigenstress_loads(bvp).values()) if located.order else []
        size = hits.largest(hits.radius)
        first = np.searchsorted(hits.owner, np.arange(len(points)))
        self.inside = points + _INWARD * (hits.centre[first] - points)
        owner, cell = cells.near(points, _NEXT_TO * size)
        close = norm(cells.closest(cell, points[owner])[cells.dim, 0][1]) < _NEXT_TO * size[owner]
        extent = norm(cells.x[cells.vertices[cell]] - points[owner, None]).max(axis=1)
        self.reach = hits.largest(hits.reach)
        np.maximum.at(
            self.reach, owner[close], np.minimum(extent, _MOST_REACH * size[owner])[close]
        )
        cells.comm.Allreduce(MPI.IN_PLACE, self.reach, MPI.MAX)

        most, fewest, count = _LAYERS[cells.dim]
        layers = np.clip(most * (count / len(points)) ** (1 / cells.dim), fewest, most)
        # A small mesh fits the budget whole. In tiny cells, round-off asks for more room too.
        small = (
            cells.mesh.topology.index_map(cells.dim).size_global
            < _CELLS_IN_BALL * layers**cells.dim
        )
        least = cells.size * (1 if small else _LEAST_RADIUS)
        of_ring, of_fit = layers * (1 + located.crowding * np.array(_CROWDED[cells.dim]))
        self.cap = np.maximum(_LAYER * size * max(of_ring, fewest), least)
        self.fit_cap = np.maximum(_LAYER * size * of_fit, least) / 2
        moduli, held = (
            bvp.moduli(),
            np.minimum(distance_to(bvp.conditions.points, points), cells.size),
        )
        self.one_material = np.minimum(distance_to(moduli.smoothness.jumps, points), held)
        # The identity may cross a similar material, once it is clear of the cells at the point.
        self.crossing = np.full(len(points), only_green)
        if moduli.mild and not (moduli.uniform or only_green):
            owner, cell = cells.near(points, self.reach * _NEXT_TO)
            foreign = np.bincount(owner, ~moduli.equals(cell, located.moduli[owner]), len(points))
            self.crossing = cells.comm.allreduce(foreign) == 0
        self.clear = np.where(self.crossing, held, self.one_material)
        self.open = np.minimum(self.clear, self.boundary.nearest(points)[0][:, 0])
        self._smooth: np.ndarray | None = None

    def _samples(
        self, i: int, radius: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The boundary samples near a point, nearest first: facet, offset, normal, vertex or −1."""
        boundary = self.boundary
        offset, facet, place = boundary.within(self.points[i], radius)
        corners = boundary.vertices.shape[1]
        vertex = np.where(place < corners, boundary.vertices[facet, place % corners], -1)
        return facet, offset, boundary.normals[facet, place], vertex

    def _facing(self, i: int, offset: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Whether the point lies on the inner side of each sample."""
        return ((offset + self.points[i] - self.inside[i]) * normal).sum(axis=1) > 0

    def _rim(self, wall: np.ndarray) -> np.ndarray:
        """For each vertex, and for −1, whether a facet that is not in the mask `wall` has it."""
        others = np.bincount(
            self.boundary.vertices[~wall].ravel(), minlength=len(self.boundary.ids)
        )
        return np.append(others > 0, False)

    def rings(self, i: int, limit: float) -> list[GreenPatch]:
        """The room, up to `limit`, with no images and with those in one wall after another."""
        boundary, conditions = self.boundary, self.bvp.conditions
        limit = min(limit, self.clear[i])
        options = [GreenPatch(min(limit, self.open[i]))]
        if self.open[i] >= limit:
            return options
        facet, offset, normal, vertex = self._samples(i, limit)
        facing = self._facing(i, offset, normal)
        slack = ROUND_OFF * limit + 4 * boundary.cells.resolution
        in_walls, behind = np.zeros(len(boundary), bool), np.zeros(len(facet), bool)
        hidden = behind.copy()
        while len(options) <= self.most_walls:
            left = np.flatnonzero(facing & ~in_walls[facet] & ~hidden)
            if not len(left):
                break
            near = facet[left[0]]
            alike = (conditions.label == conditions.label[near]) & (boundary.bend == 0)
            alike &= (
                norm(boundary.normals[:, -1] - normal[left[0]])
                < boundary.noise + boundary.noise[near]
            )
            if conditions.loaded[near] or not alike[near]:
                break
            n = boundary.normals[np.where(alike, boundary.sizes, 0).argmax(), -1]
            sign = self._mirror_sign(i, near, n)
            if not sign or any(abs(wall.normal @ n) > ROUND_OFF for wall in options[-1].walls):
                break
            depth = float(offset[left[0]] @ n)
            alike &= abs((boundary.x[:, -1] - self.points[i]) @ n - depth) < slack
            in_walls |= alike
            height = offset @ n - depth
            behind |= height > slack
            hidden |= (height > slack) | ((height > -slack) & (normal @ n < 0))
            blocks = np.where(in_walls[facet], self._rim(in_walls)[vertex] & ~behind, ~hidden)
            wall = MirrorPlane(n, depth, sign, np.flatnonzero(alike))
            options.append(
                GreenPatch(norm(offset[blocks]).min(initial=limit), [*options[-1].walls, wall])
            )
        return options

    def _mirror_sign(self, i: int, facet: int, normal: np.ndarray) -> int:
        """The sign of the image in a facet's plane; 0 if its condition or the law has none."""
        conditions = self.bvp.conditions
        if conditions.loaded[facet] or self.boundary.bend[facet]:
            return 0
        if self.bvp.revolved and abs(normal[0]) > _COPLANAR:
            return int(facet in conditions.axis)
        if not self.located.law(i).has_mirror(normal):
            return 0
        # The principal value is calibrated on u = 0, so no uniform eigenstress may load the wall.
        free = np.eye(self.bvp.components) - conditions.fixed[facet]
        if any(abs(free @ (units @ normal).T).max() > _COPLANAR for units in self._eigenstresses):
            return 0
        scalar = self.bvp.components == 1
        signs = {"free": 1, "clamped": -1} if scalar else {"sliding": 1, "guided": -1}
        return signs.get(edge_kind(conditions.fixed[facet], normal) or "", 0)

    def _is_symmetric(self, facet: int, axis: bool = False) -> bool:
        """Whether the loads, in the body and on a facet, are their own image in any mirror.

        With `axis`, in that of a body of revolution.
        """
        bvp, scalar = self.bvp, self.bvp.components == 1

        def axial(own: Coefficient) -> bool:
            return (
                axis
                and isinstance(own, Numbers)
                and own.size == 2
                and not (own.live or own.values()[0])
            )

        in_body = (own.coefficient for own in bvp.loads.values() if not own.on_facets)
        even = [(own.degree == 0 and own.size == 1) or axial(own) for own in in_body]
        even += [
            ((part.coefficient.zero or axial(part.coefficient)) and not part.transfer)
            or (part.coefficient.uniform and (scalar or part.argument == "pressure"))
            for part in bvp.conditions.parts
            if facet in part.facets
        ]
        return all(even) and bvp.moduli().degree == 0

    def fit(self, i: int, limit: float) -> MomentPatch:
        """The room, up to `limit`, in which the solution is smooth up to the nearest wall.

        The ball may also cross planes of symmetry that meet the wall at right angles.
        """
        boundary, label = self.boundary, self.bvp.conditions.label
        if self._smooth is None:
            smoothness = significant(self.bvp).values()
            breaks = np.vstack([self.points[:0], *(own.jumps for own in smoothness)])
            self._smooth = np.minimum(self.one_material, distance_to(breaks, self.points))
            for own in self.located.interfaces:  # they may pass far closer than their vertices
                self._smooth = np.minimum(self._smooth, own.least_distance(self.points))
        limit = min(limit, self._smooth[i])
        facet, offset, normal, vertex = self._samples(i, limit)
        facing, distance = self._facing(i, offset, normal), norm(offset)
        # The wall of a hole turns away from a point on it, at all its samples.
        for own in self.located.hits.vertices[self.located.hits.owner == i]:
            facing |= np.isin(boundary.ids[boundary.vertices[facet]], own).all(axis=1)
        best = MomentPatch(distance.min(initial=limit), [], [], False)
        walls: list[np.ndarray] = []  # masks over all facets
        normals: list[np.ndarray] = []
        crossed = hidden = np.zeros(len(facet), bool)
        mirrors = []
        while len(walls) < offset.shape[1] and (left := facing & ~crossed & ~hidden).any():
            foot = left.argmax()
            near, n = facet[foot], normal[foot]
            mirrors.append(self._mirror_sign(i, near, n) == 1 and not boundary.curvature[near])
            axis = (
                any(own[self.bvp.conditions.axis].any() for own in walls)
                or near in self.bvp.conditions.axis
            )
            if walls and (mirrors.count(False) > 1 or not self._is_symmetric(near, axis)):
                break
            if len(walls) == 1 and not self._is_symmetric(int(walls[0].argmax()), axis):
                break
            # A jump in the curvature, as where a fillet ends, is a weak singularity too.
            curvature = boundary.curvature[facet]
            flatter, rounder = np.sort([curvature, np.full(len(facet), curvature[foot])], axis=0)
            wall = (label[facet] == label[near]) & (angle_between(normal, n) < TURN) & ~crossed
            wall &= (rounder < _CURVATURE_JUMP * flatter) | (rounder * limit < _FLAT)
            walls.append(np.bincount(facet[wall], minlength=len(label)) > 0)
            normals.append(n)
            crossed, hidden = crossed | wall, hidden | (~facing & (normal @ n < 0) & ~wall)
            which = np.argmax([np.zeros(len(label), bool), *walls], axis=0)
            blocks = ~(crossed | hidden) | (
                np.isin(vertex, self._corners(which, vertex[vertex >= 0])) & crossed
            )
            radius = distance[blocks].min(initial=limit)
            if self.bvp.revolved and not axis:  # the field round a bore is singular on the axis
                radius = min(radius, self.points[i, 0])
            if radius > best.radius * (_GAIN if len(walls) > 1 else 1):
                within, hides = np.unique(facet[distance < radius]), hidden[distance < radius].any()
                facets = [within[which[within] == k + 1] for k in range(len(walls))]
                best = MomentPatch(radius, facets, list(normals), bool(hides), self._kink(facets))
        return best

    def _kink(self, walls: list[np.ndarray]) -> float:
        a, b, _, turn = self.boundary.creases
        turn = turn[np.isin(a, np.concatenate(walls)) & np.isin(b, np.concatenate(walls))]
        return float(np.minimum(turn, 2 * abs(turn - np.pi / 2)).max(initial=0))

    def _corners(self, which: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The vertices of corners, and those where two walls meet other than at a right angle.

        They are sought `among` some. `which` numbers each facet's wall from 1, and others with 0.
        """
        boundary = self.boundary
        a, b, _, turn = meetings = boundary.meetings_near(among)
        matters = (turn > boundary.corner_angle) | (which[a] != which[b]) & (
            which[a] * which[b] > 0
        )
        a, b, vertex, turn = picked(meetings, matters)
        square = (which[a] * which[b] > 0) & (boundary.opening(a, b, turn) == np.pi / 2)
        return vertex[~square]

    def choose(self, i: int, radius: float | None, constant: bool) -> Plan:
        """The best construction at a point; None if nothing has room.

        Args:
            i: The point.
            radius: The user's radius, if any.
            constant: Whether the fundamental solution holds round the point.
        """
        least, constant = PLATEAU_ROOM * self.reach[i], constant or self.only_green
        constant = constant and self.bvp.has_fundamental
        if radius is not None:
            whole = self.bvp.cells.size
            rings, fit = self.rings(i, whole) if constant else [], self.fit(i, whole)
            options: list[GreenPatch | MomentPatch] = [*rings, fit]
            require_radius(radius, max(option.radius for option in options), show(self.points[i]))
            for option in options[0 if radius > least else -1 :]:
                if option.radius * (1 + ROUND_OFF) >= radius:
                    option.radius = radius * (1 - 2 * ROUND_OFF)
                    return option if radius > _USEFUL * least else None
            return None
        best = GreenPatch(0.0)
        for ring in self.rings(i, self.cap[i] / _GREEN) if constant else []:
            if _GREEN * ring.radius > max(_GAIN * best.radius, least):
                best = GreenPatch(_GREEN * ring.radius, ring.walls)
        if best.radius > _AMPLE * self.cap[i] or self.only_green:
            return best if best.radius else None
        fit = self.fit(i, self.fit_cap[i] / _FIT)
        fit.radius *= self._share(i, fit)
        if best.radius > _FIT_COST * fit.radius:
            return best
        return fit if fit.radius > _USEFUL * least else None

    def _share(self, i: int, fit: MomentPatch) -> float:
        """The share of its room that a fit takes."""
        curved = any(self.boundary.curvature[facets].any() for facets in fit.walls)
        laws, interfaces = [self.located.law(i)], self.bvp.last_moduli.interfaces
        if fit.interface and interfaces.facets:
            curved |= fit.kink > 0 or interfaces.facets.bend[fit.interface.facets].any()
            laws.append(self.bvp.law.with_moduli(interfaces.values[fit.interface.facets[0] ^ 1]))
        share = _SMALL_FIT if curved or self.points.shape[1] == 3 else _FIT
        # In the coordinates of an anisotropic field the ball is an ellipse. This keeps the rate.
        stretch = max(law.stretch for law in laws)
        return 2 * share / (stretch + 1 - share**2 * (stretch - 1))

    def _is_mirror(self, i: int, facet: int) -> bool:
        """Whether a boundary facet lies in a plane of symmetry."""
        sign = self._mirror_sign(i, facet, self.boundary.normals[facet, -1])
        return sign == 1 and not self.boundary.curvature[facet] and self._is_symmetric(facet)

    def _or_across(self, i: int, plan: Plan, radius: float | None) -> Plan:
        """A plan; or a fit across the nearest interface, if that has far more room."""
        limit = self.fit_cap[i] / _FIT if radius is None else self.bvp.cells.size
        if self.only_green or self.one_material[i] > limit or (plan and radius):
            return plan
        if not (
            fit := across(
                self.bvp, self.points[i], self.located.moduli[i], limit, partial(self._is_mirror, i)
            )
        ):
            return plan
        require_radius(radius, fit.radius, show(self.points[i]))
        fit.radius = fit.radius * self._share(i, fit) if radius is None else radius
        least = _USEFUL * PLATEAU_ROOM * self.reach[i]
        if plan:
            least = plan.radius / (_FIT_COST if isinstance(plan, GreenPatch) else 1 / _GAIN)
        return fit if fit.radius > least else plan

    def choose_all(self, radius: float | None) -> list[Plan]:
        """The construction at each point, given the user's radius, if any."""
        located, cells, moduli = self.located, self.bvp.cells, self.bvp.moduli()
        plans = [
            None if located.on_interface[i] else self.choose(i, radius, located.constant[i])
            for i in range(len(self.points))
        ]
        if moduli.degree and (rings := of_kind(plans, GreenPatch)):
            # A ring may reach from a constant material into one that varies.
            owner, cell = self._cells_of(rings)
            varies = cells.comm.allreduce(np.bincount(owner, moduli.varies(cell), len(plans)))
            for i in np.flatnonzero(varies * ~self.crossing).tolist():
                plans[i] = self.choose(i, radius, False)
        if moduli.interfaces.facets:
            plans = [self._or_across(i, plan, radius) for i, plan in enumerate(plans)]
        if radius is None and (fits := of_kind(plans, MomentPatch)):
            # Polynomials must follow the data too, so a ball keeps to its shortest wavelength.
            owner, cell = self._cells_of(fits)
            smoothness = [moduli.smoothness, *significant(self.bvp).values()]
            spans = np.min([own.half_waves[cell] for own in smoothness], axis=0)
            limits = np.full(len(plans), np.inf)
            np.minimum.at(
                limits, owner, np.maximum(spans, norm(cells.balls[0][cell] - self.points[owner]))
            )
            cells.comm.Allreduce(MPI.IN_PLACE, limits, MPI.MIN)
            for i, fit in fits.items():
                fit.radius = min(fit.radius, limits[i])
                if limits[i] < _USEFUL * PLATEAU_ROOM * self.reach[i]:
                    plans[i] = None
        if fits := of_kind(plans, MomentPatch):
            (owner, cell), roughness = self._cells_of(fits), np.zeros(len(plans))
            inside = norm(cells.x[cells.vertices[cell]] - self.points[owner, None]).max(axis=1)
            inside = inside < np.array([fits[i].radius for i in owner]) + self.reach[owner]
            for own in moduli.smoothness, *significant(self.bvp).values():
                np.maximum.at(roughness, owner, own.kinks[cell] * inside)
            cells.comm.Allreduce(MPI.IN_PLACE, roughness, MPI.MAX)
            for i, fit in fits.items():
                fit.roughness = roughness[i]
        return plans

    def _cells_of(
        self, plans: dict[int, GreenPatch] | dict[int, MomentPatch]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pairs (point, cell) for this rank's cells in the plans' balls."""
        index, radii = np.array(list(plans)), np.array([plan.radius for plan in plans.values()])
        owner, cell = self.bvp.cells.near(self.points[index], radii)
        return index[owner], cell

    def for_given(self) -> Plan:
        """For a user's construction: the free-space field, or a half-space one on a wall."""
        if self.bvp.revolved:
            raise ExtractionError(
                "At a point of a body of revolution no singular field is used. Leave out `cutoff` "
                "and `blending`, or use blending='auto'."
            )
        if len(self.points) > 1:
            raise ExtractionError(
                "`cutoff` and `blending` serve one point. Make an extractor for each."
            )
        boundary, cells, hits = self.boundary, self.bvp.cells, self.located.hits
        ids = hits.vertices[0, hits.carried_by(cells)[0]]
        on = np.flatnonzero(np.isin(boundary.ids[boundary.vertices], ids).sum(axis=1) == len(ids))
        for ring in self.rings(0, cells.size):
            covered = np.isin(on, np.concatenate([[], *(wall.facets for wall in ring.walls)])).all()
            # The image in a wall that the point is off might lie in the body.
            if covered and all(abs(wall.depth) < ROUND_OFF * self.reach[0] for wall in ring.walls):
                return GreenPatch(1.0, ring.walls)  # the logarithm is ln r, as users write it
        raise ExtractionError(
            "On the boundary, `cutoff` and `blending` need a straight wall with zero data, for "
            "which the singular field is known. Leave them out, or use blending='auto'."
        )
