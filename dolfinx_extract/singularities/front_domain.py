"""The cells round a crack's front over which its integrals are taken."""

from mpi4py import MPI

import numpy as np
from dolfinx import la
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..assembly.cellmaps import norm
from ..errors import ExtractionError
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..geometry.cutoff import Cutoff, ramp
from ..geometry.front_curve import dot
from ..geometry.front_edges import Front
from ..geometry.locate import distance_to, show
from .front_material import FrontMaterial
from .tip import ALIGNED, edge_kind, require_radius

_LAYERS = 6  # the default radius, at most, in sizes of the cells at the front
# Where those are thin, it is so many times the distance of their facets' centres from the front;
# but at least this many of their lengths, so that q falls outside the layers, which are steep.
_HEIGHTS, _AMONG_NEEDLES = 24, 2
_TILT = np.radians(30)  # how far a face may turn from its tangent plane and still be followed
_BEHIND = 1.5 * _TILT  # within this of the tangent plane, a point may be on either side of a face
_SMOOTHED = 6  # edges over which the cells' size is averaged, so that the radius varies gently
_WITHIN_REACH = 0.85, 0.9  # of the radius at which closest points jump: by default, and at most
_SURVEYED, _MARGIN = 1.2, 1.1  # on lengths that are measured to vertices or samples, not to cells
_FILL = 0.95  # of the clearance, likewise
_PLATEAU = 0.37, 0.61  # q = 1 over the front's cells, within these shares of the radius
_LEAST = 1e-3  # of the cells' size: a radius where there is no room, that divides safely
_FLAT = 10  # times the noise in a facet's normal
_FOLD = 0.7  # the mean of the normals at a vertex is shorter than this only where faces turn back
_NEAR_END, _FACING = 3, 0.3  # a wall within 1 in 3 of the end's plane, facing it, is across the end
_SPREAD = -0.17  # the cosine of 100°: tangents in one cell don't differ more, even at a right angle
_MANY_VALUED = 1e-3  # a variance of the angle at a vertex: it is 0, or of the order of (2π)²
_WOUND = 0.45  # of a closed front: a cell that spans more can't be put on one lap
_THIN = 0.13  # of an edge: no cell of a mesh without layers lies wholly so near the front
_TINY = 1e-6  # a relative length, or a value of q, that is zero but for a mesh file's digits


def dirichlet_kinds(bvp: BoundaryValueProblem) -> np.ndarray:
    """What holds each facet of the boundary: an `edge_kind`, or "partly fixed"."""
    conditions, normals = bvp.conditions, bvp.boundary.normals[:, -1]
    kinds = np.full(len(normals), "free", "U12")
    held = np.flatnonzero(conditions.bc_mask)
    across = np.einsum("fi,fij,fj->f", normals[held], conditions.fixed[held], normals[held])
    classes = 3 * conditions.bc_mask[held] + (across > ALIGNED) + (across > 1 - ALIGNED)
    _, first, place = np.unique(classes, return_index=True, return_inverse=True)
    names = [edge_kind(conditions.fixed[f], normals[f]) or "partly fixed" for f in held[first]]
    kinds[held] = np.array(names, kinds.dtype)[place]
    return kinds


class FrontDomain:
    """A cut-off q of degree 1 that is 1 on a front, with the coordinates that go with it.

    q vanishes on all the boundary but the crack's faces and planes of symmetry, on other materials,
    and wherever the crack's fields would be many-valued. So any radius gives a true identity.

    Attributes:
        material: That at the front.
        law: Its frozen law.
        size: At each vertex of the front, the size of the cells there.
        thickness: About how far those reach across it.
        radius: The support's radius there.
        alive: q there: 1, or 0 on a wall.
        clamped: Whether each end of the front is on a clamped face.
        cut_out: Whether an end is on a face that is clamped or has data, as a submodel's are.
        faces: The facets of the crack's faces, in the shared numbering.
        ligament: Those of a half model's ligament.
        flat: Whether all those lie in one plane.
        cutoff: q. The rest is for each of its cells.
        s: The arc length of the front's point closest to each vertex.
        touching: Which vertices are on the front.
        thin: Whether it is in a layer close to a curved front.
        branch: The angle about the front of the cell's centre, from the ligament.
    """

    def __init__(
        self, bvp: BoundaryValueProblem, front: Front, dirichlet: np.ndarray, radius: float | None
    ) -> None:
        self.bvp, self.front, boundary = bvp, front, bvp.boundary
        curve, self._x = front.curve, boundary.vertex_x[front.vertices]
        sizes = boundary.sizes[front.facets].mean(axis=1)
        padded = np.pad(sizes, _SMOOTHED // 2, "wrap" if curve.closed else "symmetric")
        self.size = np.convolve(padded, np.ones(_SMOOTHED) / _SMOOTHED, "valid")
        reach = curve.reach()
        heights = norm(curve.locate(boundary.x[front.facets[:, 0], -1])[1]) / np.diff(curve.s)
        self.thickness = 3 * float(np.median(heights * np.diff(curve.s)))
        layers = np.clip(_HEIGHTS * np.median(heights), _AMONG_NEEDLES, _LAYERS)
        most = np.minimum(_WITHIN_REACH[0] * reach, layers * self.size)
        require_radius(radius, np.inf, front.name)
        self._limit = _SURVEYED * float(most.max() if radius is None else radius)
        self._survey(dirichlet)
        foreign, to_foreign = self._find_material()
        clearance = np.minimum(self._clearance, to_foreign)
        require_radius(
            radius, float(np.minimum(clearance, _WITHIN_REACH[1] * reach).min()), front.name
        )
        self.radius = (
            np.minimum(most, _FILL * clearance)
            if radius is None
            else np.full_like(clearance, radius)
        )
        self._lay_out(foreign)

    def _survey(self, dirichlet: np.ndarray) -> None:
        """Sort the boundary near the front into faces that q may cross, and walls."""
        boundary, front, curve = self.bvp.boundary, self.front, self.front.curve
        near = curve.near(boundary.x[:, -1], self._limit + 2 * boundary.sizes)
        s, local = curve.locate(boundary.x[near, -1])
        normals = np.einsum("nij,nj->ni", curve(s)[0], boundary.normals[near, -1])
        level = (abs(normals[:, 1]) > np.cos(_TILT)) & (
            abs(local[:, 1]) <= _TILT * abs(local[:, 0])
        )
        behind = level & (local[:, 0] < 0) & (dirichlet[near] == "free")
        self.faces = self._joined(near[behind], front.facets[:, : 1 if front.ligament else 2])
        self.ligament = near[:0]
        if front.ligament:
            ahead = level & (local[:, 0] > 0) & (dirichlet[near] == front.ligament)
            self.ligament = self._joined(near[ahead], front.facets[:, 1])
        own, plane = [self.faces, self.ligament, front.mirrors], np.r_[self.faces, self.ligament]
        tilts = norm(np.cross(boundary.normals[plane], curve(0.0)[0][1])).max(axis=1)
        self.flat = bool((tilts < _FLAT * boundary.noise[plane]).all())
        walls = ~np.isin(near, np.concatenate(own))

        # Other fronts, where the faces fold over, and held points are walls too.
        corners, count = boundary.vertices[self.faces], boundary.vertices.shape[1]
        sums = np.zeros((len(boundary.ids), 4))
        np.add.at(sums, corners, np.insert(boundary.normals[self.faces, :count], 3, 1, axis=2))
        folds = np.setdiff1d(np.flatnonzero(norm(sums[:, :3]) < _FOLD * sums[:, 3]), front.vertices)
        outside = np.ones(len(boundary), bool)
        outside[np.concatenate(own)] = False
        self._dead = np.union1d(boundary.vertices[outside], folds)
        self.alive = 1.0 - np.isin(front.vertices, self._dead)
        for i, end in zip((0, -1), front.ends, strict=False):
            if end != "mirror":
                self.alive[i], self._dead = 0, np.append(self._dead, front.vertices[i])
        clamped = boundary.vertices[dirichlet == "clamped"]
        self.clamped = np.isin(front.vertices[[0, -1]], clamped) & (not curve.closed)
        conditions = self.bvp.conditions
        given = boundary.vertices[outside & (conditions.loaded | (dirichlet == "clamped"))]
        self.cut_out = not curve.closed and bool(np.isin(front.vertices[[0, -1]], given).any())
        points = conditions.points
        pinned = self.alive * (distance_to(points, self._x) <= boundary.cells.resolution)
        if self.bvp.point_loads:
            pinned += distance_to(self.bvp.point_loads.x, self._x) <= boundary.cells.resolution
        if pinned.any():
            raise ExtractionError(
                f"There is a point support on the front at {show(self._x[pinned.argmax()])}, or a "
                "point force, which is a stronger singularity than the front's. Move it away; a "
                "body whose loads balance needs no support."
            )
        if not self.alive.any():
            raise ExtractionError(
                f"{front.name.capitalize()} has no vertex between its ends or corners, so K "
                "can't be found along it. Refine the mesh; and let the cells' edges follow the "
                "front, not step round it."
            )
        lone = np.vstack([boundary.vertex_x[folds], points])
        places = np.vstack([boundary.x[near[walls]].reshape(-1, 3), lone])
        self._walls = places

        # A wall across the front's end takes no room: there the weights vanish by themselves.
        s, local = curve.locate(places)
        across = abs(local[:, 2]) > np.hypot(*local[:, :2].T) / 2
        if front.ends != ["mirror"] * 2 and not curve.closed:
            tangents = curve(curve.s[[0, -1]])[0][(s > curve.length / 2) * 1, 2]
            facing = abs(
                dot(boundary.normals[near[walls]].reshape(-1, 3), tangents[: -len(lone) or None])
            )
            past = np.minimum(s, curve.length - s) < _NEAR_END * norm(local) + _TINY * curve.length
            across |= past & np.r_[facing > _FACING, np.zeros(len(lone), bool)]
        across |= norm(local) < _TINY * self.size.min()
        self._clearance = distance_to(places[~across], self._x)

    def _joined(self, facets: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Those of `facets` that are joined to the `seeds` through one another, and the seeds."""
        boundary, facets = self.bvp.boundary, np.union1d(facets, seeds)
        corners, shape = boundary.vertices[facets], (len(boundary.ids),) * 2
        links = corners[:, :1].repeat(corners.shape[1], axis=1).ravel(), corners.ravel()
        graph = sparse.coo_array((np.ones(corners.size), links), shape=shape)
        part = connected_components(graph, directed=False)[1]
        return facets[np.isin(part[corners[:, 0]], part[boundary.vertices[seeds, 0]])]

    def _on_front(self, cells: np.ndarray) -> np.ndarray:
        ids = self.bvp.boundary.ids[self.front.vertices]
        return np.isin(self.bvp.cells.vertex_ids(cells), ids)

    def _find_material(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the near cells that have another material, and the distance to those."""
        cells = self.bvp.cells
        self._near = near = self.front.curve.near(cells.balls[0], self._limit + cells.balls[1])
        touching = self._on_front(near).any(axis=1)
        self.material = FrontMaterial(self.bvp, self.front, near, touching, self.flat)
        self.law, foreign = self.material.law, near[self.material.foreign]
        clearance = distance_to(cells.x[np.unique(cells.vertices[foreign])], self._x)
        cells.comm.Allreduce(MPI.IN_PLACE, clearance, MPI.MIN)
        return foreign, clearance

    def _profile(self, x: np.ndarray, s: np.ndarray, r: np.ndarray) -> np.ndarray:
        """q at points with these arc lengths and distances from the front."""
        curve = self.front.curve
        outer, size = (np.interp(s, curve.s, values) for values in (self.radius, self.size))
        outer = np.maximum(outer, _LEAST * size)
        q = ramp(r, np.clip(_MARGIN * size, _PLATEAU[0] * outer, _PLATEAU[1] * outer), outer)
        # Where a wall leans over the front's end, q falls to it gradually.
        scale = r.copy()
        for end, gap in zip(self.front.ends, (s, curve.length - s), strict=False):
            scale = scale if end == "mirror" else np.minimum(scale, gap)
        live = np.flatnonzero((q > 0) & (scale > 0))
        if "surface" in self.front.ends:
            q[live] *= np.minimum(2 * distance_to(self._walls, x[live]) / scale[live], 1)
        return q * (q > _TINY)

    def _branches(self, centres: np.ndarray) -> np.ndarray:
        """The angles of points about the front. They jump at the faces, flat or not."""
        boundary, curve = self.bvp.boundary, self.front.curve
        s, local = curve.locate(centres)
        angle = np.arctan2(local[:, 1], local[:, 0])
        behind = np.flatnonzero(abs(angle) > np.pi - _BEHIND)
        if len(behind) and not self.flat:
            # The bias picks the same one of two coincident faces every time.
            places = (
                boundary.x[self.faces, -1]
                - _TINY * self.size.min() * boundary.normals[self.faces, -1]
            )
            facet = self.faces[cKDTree(places).query(centres[behind])[1]]
            normal, up = boundary.normals[facet, -1], curve(s[behind])[0][:, 1]
            side = np.sign(dot(centres[behind] - boundary.x[facet, -1], normal) * dot(normal, up))
            angle[behind] += 2 * np.pi * side * (side * angle[behind] < 0)
        return angle

    def _lay_out(self, foreign: np.ndarray) -> None:
        geometry, curve, boundary = self.bvp.cells, self.front.curve, self.bvp.boundary
        nodes, place = np.unique(geometry.vertices[self._near], return_inverse=True)
        place = place.reshape(len(self._near), geometry.vertices.shape[1])
        x, ids = geometry.x[nodes], np.asarray(geometry.mesh.geometry.input_global_indices)[nodes]
        s, local = curve.locate(x)
        on_front = np.isin(ids, boundary.ids[self.front.vertices])
        q = np.where(on_front, 1, self._profile(x, s, np.hypot(*local[:, :2].T)))
        # Along a needle q must fall to a wall as it does on the front, or it is steep across it.
        q *= np.where(on_front, 1, np.interp(s, curve.s, self.alive))
        q *= ~np.isin(ids, boundary.ids[self._dead]) & (
            norm(local) < _MARGIN * self.radius.max() + on_front * curve.length
        )
        q *= distance_to(self.bvp.conditions.points, x) > geometry.resolution
        keep = q[place].any(axis=1)
        cells, place = self._near[keep], place[keep]
        touching, along = on_front[place], s[place]
        if curve.closed:
            along = along - curve.length * np.round((along - along[:, :1]) / curve.length)
        # A curved needle's vertices have their mean outside it.
        centres = geometry.map(cells, geometry.reference.centre[None], np.zeros(3))[0]
        branch = self._branches(centres[..., 0].T)

        # Drop the vertices of cells across which the closest point jumps, or the angle does.
        tangents = curve(s)[0][:, 2][place]
        spread = (tangents @ np.swapaxes(tangents, 1, 2)).min(axis=(1, 2), initial=1) < _SPREAD
        angles = np.arctan2(local[:, 1], local[:, 0])[place]
        angles -= 2 * np.pi * np.round((angles - branch[:, None]) / (2 * np.pi))
        barred = (spread & ~touching.any(axis=1)) | np.isin(cells, foreign)
        sums = la.vector(geometry.mesh.geometry.index_map(), 4)
        totals = sums.array.reshape(-1, 4)
        parts = np.broadcast_arrays(1.0, angles, angles**2, barred[:, None])
        np.add.at(totals, nodes[place], np.stack(parts, axis=-1))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        count, first, second, bars = np.moveaxis(totals[nodes[place]], -1, 0)
        sound = (second / count - (first / count) ** 2 < _MANY_VALUED) & (bars == 0)
        values = q[place] * (sound | touching)
        keep = values.any(axis=1)
        self.cutoff, self.s = (
            Cutoff(geometry, cells[keep], values[keep], 0 * cells[keep]),
            along[keep],
        )
        self.touching, self.branch = touching[keep], branch[keep]
        distances = np.hypot(*local[:, :2].T)[place[keep]].max(axis=1, initial=0)
        edges = np.searchsorted(curve.s[1:-1], s[place[keep, 0]])
        self.thin = (distances < _THIN * np.diff(curve.s)[edges]) & (not curve.straight)
        wound = curve.closed and (np.ptp(self.s, axis=1) > _WOUND * curve.length).any()
        if geometry.comm.allreduce(bool(wound), MPI.LOR):
            raise ExtractionError(
                f"The cells at {self.front.name} reach across the crack. Refine the mesh there, to "
                "a tenth of the crack's width or less."
            )
