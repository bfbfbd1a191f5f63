"""Casts rays at actors. Most are rasterised, and the rest go through each shape's BVH.

A bounding volume hierarchy (BVH) takes any rays: those that leave several points, or that meet
moving actors, and those at an actor that is very near or very detailed.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numba import njit

from polecast.core.geometry.boxes import Boxes
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.sensors.background import Surfaces
from polecast.sensors.culling import Candidates, Placement, find_candidates
from polecast.sensors.rasterised import Hits, rasterise
from polecast.sensors.rays import Rays
from polecast.sensors.shape_cache import Faces, ShapeCache


def place_actors(boxes: Boxes, order: np.ndarray, sweep_s: float) -> Placement:
    """Return the boxes' poses in this order, and their motion if `sweep_s` is not 0."""
    rotation = boxes.rotations()[order]
    velocity, spin = (
        np.einsum("aij,ai->aj", rotation, np.nan_to_num(vectors[order])) * (sweep_s > 0)
        for vectors in (boxes.velocity_mps, boxes.angular_velocity_radps)
    )
    return Placement(
        boxes.centre_m[order], rotation, boxes.size_m[order], velocity, spin[:, 2].copy()
    )


def shape_runs(found: Candidates, sorted_shape: np.ndarray) -> Iterator[tuple[str, int, int]]:
    """Yield each shape that has candidates, with the first and the end of its actors."""
    starts, end = found.starts.tolist(), 0
    for name, run in itertools.groupby(sorted_shape.tolist()):
        first, end = end, end + len(list(run))
        if starts[end] > starts[first]:
            yield name, first, end


class ShapeCasters:
    """A ray caster for each shape of a library, in the shape's unit cube."""

    def __init__(self, shapes: ShapeLibrary) -> None:
        self.cache = ShapeCache(shapes)

    def cast(
        self, rays: Rays, boxes: Boxes, shape: np.ndarray, colour: np.ndarray, sweep_s: float = 0.0
    ) -> Hits:
        """Cast rays at actors whose boxes are in the sensor's frame. They move for `sweep_s`."""
        if sweep_s or len(rays.origins_m):
            return self._traced(rays, boxes, shape, colour, sweep_s)
        placement = Placement.still(boxes.centre_m, boxes.rotations(), boxes.size_m)
        hits, is_left_out = rasterise(rays, placement, self.cache.meshes(shape, colour))
        if not is_left_out.any():
            return hits
        rest = np.flatnonzero(is_left_out).astype(np.int32)
        more = self._traced(rays, boxes[rest], shape[rest], colour[rest], 0.0)
        surfaces = Surfaces(*map(np.concatenate, zip(hits.surfaces, more.surfaces, strict=True)))
        actor = np.concatenate([hits.actor, rest[more.actor]])
        return Hits(np.append(hits.ray, more.ray), actor, np.append(hits.face, more.face), surfaces)

    def _traced(
        self, rays: Rays, boxes: Boxes, shape: np.ndarray, colour: np.ndarray, sweep_s: float
    ) -> Hits:
        order = self.by_shape(shape)
        placement = place_actors(boxes, order, sweep_s)
        found = find_candidates(rays, placement, sweep_s)
        inside_m, face = self.trace(found, shape[order])
        faces, first_face = self.faces_of(shape[order])
        return gather_hits(
            found, inside_m, face, order, placement.size_m, first_face, colour, faces
        )

    def faces_of(self, shape: np.ndarray) -> tuple[Faces, np.ndarray]:
        """Return all shapes' faces, and the first face of each of these shapes."""
        meshes = self.cache.meshes(shape, np.empty((0, 3), np.uint8))
        return meshes.faces, meshes.first_face

    def by_shape(self, shape: np.ndarray) -> np.ndarray:
        """Return an order that groups actors by shape, so that each BVH is called only once."""
        return np.argsort(shape, kind="stable")

    def trace(self, found: Candidates, sorted_shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each candidate's distance to its shape, and the face that it hits or -1."""
        inside_m, face = np.empty(len(found.ray), np.float32), np.empty(len(found.ray), np.int32)
        for name, first, end in shape_runs(found, sorted_shape):
            part = slice(found.starts[first], found.starts[end])
            inside_m[part], face[part] = self.cache.caster(name).cast(
                found.origins[part], found.directions[part]
            )
        return inside_m, face


@njit(cache=True, error_model="numpy")
def gather_hits(
    found: Candidates,
    inside_m: np.ndarray,
    face: np.ndarray,
    order: np.ndarray,
    size_m: np.ndarray,
    first_face: np.ndarray,
    actor_colour: np.ndarray,
    faces: Faces,
) -> Hits:
    """Return the hits among traced candidates. `face` is overwritten."""
    count = len(face)
    ray, actor = np.empty(count, np.int32), np.empty(count, np.int32)
    range_m, cos_incidence = np.empty(count, np.float32), np.empty(count, np.float32)
    material, colour = np.empty(count, np.uint8), np.empty((count, 3), np.uint8)
    normals, materials, colours, takes_actor_colour = faces
    starts, rays, entry_m, _, directions = found
    h = np.uint64(0)  # unsigned indices spare the check for negative ones
    for a in range(len(order)):
        sx, sy, sz = (1 / size_m[a]).astype(np.float32)  # normals scale inversely
        tint = actor_colour[order[a], 0], actor_colour[order[a], 1], actor_colour[order[a], 2]
        for k in range(np.uint64(starts[a]), np.uint64(starts[a + 1])):
            if face[k] < 0:
                continue
            f = np.uint64(first_face[a] + face[k])
            nx, ny, nz = normals[f, 0], normals[f, 1], normals[f, 2]
            facing = nx * directions[k, 0] + ny * directions[k, 1] + nz * directions[k, 2]
            cos_incidence[h] = abs(facing) / np.sqrt(
                (nx * sx) ** 2 + (ny * sy) ** 2 + (nz * sz) ** 2
            )
            ray[h], actor[h], material[h] = rays[k], order[a], materials[f]
            range_m[h], face[h] = entry_m[k] + inside_m[k], f  # h never passes k
            face_colour = colours[f, 0], colours[f, 1], colours[f, 2]
            colour[h, 0], colour[h, 1], colour[h, 2] = (
                tint if takes_actor_colour[f] else face_colour
            )
            h += np.uint64(1)
    n = np.int64(h)
    return Hits(
        ray[:n],
        actor[:n],
        face[:n],
        Surfaces(range_m[:n], cos_incidence[:n], material[:n], colour[:n]),
    )


@njit(cache=True)
def hit_spans(hits: Hits, actor_count: int) -> np.ndarray:
    """Return the (A, 2) first and end of each actor's hits, which lie together."""
    spans, actor = np.zeros((actor_count, 2), np.uint64), hits.actor
    first = 0
    for h in range(1, len(actor) + 1):
        if h == len(actor) or actor[h] != actor[first]:
            spans[actor[first], 0], spans[actor[first], 1] = first, h
            first = h
    return spans


@njit(cache=True, inline="always")
def _keep_nearest(
    nearest: np.ndarray, hits: Hits, first: int, end: int, background_m: np.ndarray
) -> None:
    ray, range_m = hits.ray.view(np.uint32), hits.surfaces.range_m
    for h in range(first, end):
        i = ray[h]
        if range_m[h] < (background_m[i] if nearest[i] < 0 else range_m[np.uint32(nearest[i])]):
            nearest[i] = h


@njit(cache=True)
def nearest_hits(hits: Hits, background_m: np.ndarray) -> np.ndarray:
    """Return the index of each ray's nearest hit, or -1 where the background is nearer."""
    nearest = np.full(len(background_m), -1, np.int32)
    _keep_nearest(nearest, hits, 0, len(hits.ray), background_m)
    return nearest


@njit(cache=True)
def occlude_spans(
    nearest: np.ndarray,
    hits: Hits,
    spans: np.ndarray,
    background_m: np.ndarray,
    reach_m: tuple[float, float],
) -> np.ndarray:
    """Resolve occlusion among the actors with these spans of hits, and return their visibility.

    `nearest` comes filled with -1, and gets each ray's nearest hit. Where two bodies coincide,
    the actor that comes first has the ray.
    """
    for a in range(len(spans)):
        _keep_nearest(nearest, hits, spans[a, 0], spans[a, 1], background_m)
    ray, range_m, visibility = hits.ray.view(np.uint32), hits.surfaces.range_m, np.empty(len(spans))
    for a in range(len(spans)):
        alone, reached = 0, 0
        for h in range(spans[a, 0], spans[a, 1]):
            if reach_m[0] <= range_m[h] <= reach_m[1]:
                alone += 1
                reached += nearest[ray[h]] == np.int64(h)
        visibility[a] = reached / max(alone, 1)
    return visibility


@njit(cache=True)
def occlude(
    hits: Hits, background_m: np.ndarray, actor_count: int, reach_m: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Resolve occlusion. Return each ray's nearest hit and each actor's visibility."""
    nearest = np.full(len(background_m), -1, np.int32)
    return nearest, occlude_spans(
        nearest, hits, hit_spans(hits, actor_count), background_m, reach_m
    )
