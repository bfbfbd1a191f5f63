"""Finds the patches of surface that beams light, on the static scene and on actors."""

import functools
from collections.abc import Sequence

import numpy as np
from numba import njit

from polecast.core.geometry.pose import invert, transform_points
from polecast.scenarios.actors import Actors
from polecast.scenarios.materials import IS_GLASS
from polecast.scenarios.mesh import merge
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.sensors.background import StaticScene
from polecast.sensors.cloud import Foreground
from polecast.sensors.contours import Edges, Optics, divide_beams, mesh_edges
from polecast.sensors.culling import Candidates, Placement, find_candidates
from polecast.sensors.echoes import Response, echoes
from polecast.sensors.footprint import (
    EVERY_SUB_RAY,
    HALO_RADII,
    RETRO,
    RIM_RAYS,
    Parts,
    Patches,
    Target,
    Traced,
    find_patches,
    split_beams,
)
from polecast.sensors.foreground import ShapeCasters, gather_hits, occlude, place_actors, shape_runs
from polecast.sensors.rays import Rays
from polecast.sensors.screening import StaticRanges, screen_beams
from polecast.sensors.shape_cache import mesh_faces

_BEAMS_AT_ONCE = 32_768  # this bounds the memory that sub-rays take
_FLAT_WITHIN_M = 0.05
_EVERYWHERE = np.array([[[[-1e9] * 3, [1e9] * 3]]])
_NO_MASK = np.empty(0, np.int32)
# A built-in mesh is one object for the life of the process, so it serves as the key.
_built_in_edges = functools.cache(mesh_edges)


class StaticPatches:
    """Casts beams at the static scenes around one sensor."""

    def __init__(self, scenes: Sequence[StaticScene]) -> None:
        self._near_m = scenes[0].near_m
        self._casters = [scene.caster for scene in scenes]
        self._first_face = np.cumsum([0, *(len(scene.mesh.faces) for scene in scenes)])
        whole = merge(scene.mesh for scene in scenes)
        faces = mesh_faces(whole)
        self._faces = faces._replace(takes_actor_colour=np.zeros_like(faces.takes_actor_colour))
        self._retroreflectors_m = whole.vertices_m[whole.faces[whole.material == RETRO]]

    def cast(self, rays: Rays, world_from_sensor: np.ndarray, sensor: Response) -> Patches:
        """Return the patches of all beams, sorted by beam."""
        count, rotation = len(rays.directions), world_from_sensor[:3, :3]
        directions = (rays.directions @ rotation.T).astype(np.float32)
        origins_m = rays.origins_m if len(rays.origins_m) else np.zeros((count, 3))
        origins_m = (transform_points(world_from_sensor, origins_m) - self._near_m).astype("f4")
        body = np.zeros(1, np.int64)
        up, no_colour = rotation[None, :, 2].copy(), np.zeros((1, 3), np.uint8)
        target = Target(self._faces, body, np.ones((1, 3)), up, body, no_colour, _EVERYWHERE)
        has_halo = np.zeros(count, np.bool_)
        if rays.radius_rad and not sensor.ideal:
            has_halo[self._near_retroreflectors(rays, world_from_sensor)] = True
        batches = []
        for first in range(0, count, _BEAMS_AT_ONCE):
            beam = np.arange(first, min(first + _BEAMS_AT_ONCE, count), dtype=np.int32)
            part, entry_m = slice(first, first + len(beam)), np.zeros(len(beam), np.float32)
            found = Candidates(
                np.array([0, len(beam)]), beam, entry_m, origins_m[part], directions[part]
            )
            axes = Traced(found, *self._trace(found), _NO_MASK)
            parts = Parts.undivided(len(beam))._replace(has_halo=has_halo[part])
            if rays.radius_rad:
                probes = Parts.undivided(len(beam))
                probes.extra[:], probes.masks[:] = RIM_RAYS, EVERY_SUB_RAY
                rim = split_beams(found, probes, target, rays.radius_rad)[0]
                parts.divide_fully(_is_uneven(axes, *self._trace(rim), self._faces.material))
            batches.append(find_patches(axes, parts, self._trace, target, rays.radius_rad, sensor))
        patches = Patches(*map(np.concatenate, zip(*batches, strict=True)))
        patches.actor[:] = -1
        order = np.argsort(patches.beam, kind="stable")
        return Patches(*(column[order] for column in patches))

    def _trace(self, rays: Candidates) -> tuple[np.ndarray, np.ndarray]:
        nearest_m = np.full(len(rays.ray), np.inf, np.float32)
        nearest_face = np.full(len(rays.ray), -1, np.int32)
        for caster, first_face in zip(self._casters, self._first_face.tolist(), strict=False):
            if caster is not None and len(rays.ray):
                distance_m, face = caster.cast(rays.origins, rays.directions)
                nearer = (face >= 0) & (distance_m < nearest_m)
                np.copyto(nearest_m, distance_m, where=nearer)
                np.copyto(nearest_face, face + first_face, where=nearer)
        return nearest_m, nearest_face

    def _near_retroreflectors(self, rays: Rays, world_from_sensor: np.ndarray) -> np.ndarray:
        """Return the beams whose halos enter the box around a retroreflective triangle."""
        corners_m = transform_points(
            invert(world_from_sensor), self._retroreflectors_m.reshape(-1, 3)
        ).reshape(-1, 3, 3)
        low_m, high_m = corners_m.min(axis=1), corners_m.max(axis=1)
        upright = np.tile(np.eye(3), (len(corners_m), 1, 1))
        boxes = Placement.still((low_m + high_m) / 2, upright, high_m - low_m + 0.001)
        return find_candidates(
            rays._replace(radius_rad=HALO_RADII * rays.radius_rad), boxes, 0.0
        ).ray


@njit(cache=True, error_model="numpy")
def _is_uneven(
    axes: Traced, rim_m: np.ndarray, rim_face: np.ndarray, material: np.ndarray
) -> np.ndarray:
    """Return which beams' axis and rim do not all lie on one flat surface."""
    uneven = np.zeros(len(axes.face), np.bool_)
    faces, distance_m = axes.face, axes.distance_m
    for c in range(len(uneven)):
        f = faces[c]
        for k in range(c * RIM_RAYS, (c + 1) * RIM_RAYS):
            g = rim_face[k]
            if f == g:
                continue
            if f < 0 or g < 0:
                uneven[c] = True
                break
            # On a plane, the axis has the harmonic mean of the ranges of two opposite sub-rays.
            flat_m = 2 / (1 / rim_m[k] + 1 / rim_m[k ^ RIM_RAYS // 2])
            one, other = material[f], material[g]
            is_special = IS_GLASS[one] or IS_GLASS[other] or RETRO in (one, other)
            if abs(flat_m - distance_m[c]) > _FLAT_WITHIN_M or (is_special and one != other):
                uneven[c] = True
                break
    return uneven


class ActorPatches:
    """Casts beams at actors. A shape's edges are listed when a beam first needs them."""

    def __init__(self, library: ShapeLibrary, shapes: ShapeCasters) -> None:
        self._library, self._shapes = library, shapes
        self._edges = functools.cache(self._list_edges)

    def _list_edges(self, name: str) -> Edges:
        list_edges = _built_in_edges if self._library.is_built_in(name) else mesh_edges
        return list_edges(self._library.unit_mesh(name))

    def cast(
        self,
        rays: Rays,
        actors: Actors,
        sweep_s: float,
        sensor: Response,
        static: StaticRanges,
    ) -> tuple[Foreground, Patches, np.ndarray]:
        """Cast beams at actors whose boxes are in the sensor's frame.

        Returns:
            The echoes of the beams that end whole on one surface, the patches of the other beams,
            and each actor's visibility.
        """
        boxes, shape, colour = actors.boxes, actors.shape, actors.colour
        order = self._shapes.by_shape(shape)
        shape, placement = shape[order], place_actors(boxes, order, sweep_s)
        found = find_candidates(rays, placement, sweep_s)
        trace = functools.partial(self._shapes.trace, sorted_shape=shape)
        axes = Traced(found, *trace(found), _NO_MASK)
        faces, first_face = self._shapes.faces_of(shape)
        up = placement.rotation[:, 2].copy()
        bounds = np.zeros((len(shape), 2, 2, 3))
        target = Target(faces, first_face, placement.size_m, up, order, colour, bounds)
        parts = Parts.undivided(len(found.ray))
        if rays.radius_rad:
            optics = Optics(rays.radius_rad, not sensor.ideal, bool(sweep_s or len(rays.origins_m)))
            for name, first, end in shape_runs(found, shape):
                edges = self._edges(name)
                bounds[first:end] = edges.retroreflector_bounds
                divide_beams(parts, axes, target, (first, end), edges, optics)
        face = axes.face.copy()  # `gather_hits` overwrites it
        hits = gather_hits(
            found, axes.distance_m, face, order, placement.size_m, first_face, colour, faces
        )
        nearest, visibility = occlude(hits, static.axis_m, len(boxes), sensor.reach_m)
        axes, parts = screen_beams(axes, parts, hits, nearest, static, rays.radius_rad)
        patches = find_patches(axes, parts, trace, target, rays.radius_rad, sensor)
        return Foreground(nearest, echoes(hits.surfaces, sensor), hits.actor), patches, visibility
