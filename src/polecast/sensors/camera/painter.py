"""Renders actors in front of a background, which is either simulated or photographed."""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.core.geometry.pose import invert
from polecast.core.raycasting.lanes import LANES, load, mask_of, store, where
from polecast.scenarios.actors import Actors
from polecast.sensors.background import StaticScene
from polecast.sensors.camera.light import Light
from polecast.sensors.camera.looks import LookBook
from polecast.sensors.camera.packets import Packets, bits_of_parents, of_parents
from polecast.sensors.camera.shading import shade
from polecast.sensors.camera.shadows import cast_shadows, darken_contacts, shade_by_site
from polecast.sensors.camera.surfaces import Posed, actor_surfaces, facing
from polecast.sensors.camera.visibility import Visible, find_visible
from polecast.sensors.culling import Placement


class Background(NamedTuple):
    """What the rays of P packets show before the actors are rendered."""

    hiding_m: np.ndarray  # (P, 16) float32 range of the nearest surface that can occlude an actor
    surface_m: np.ndarray  # (P, 16) float32 range of the surface that shadows fall on
    sunlit: np.ndarray  # (P,) uint16 bits: whether the sun shines on that surface
    site: StaticScene | None = None  # the static scene that casts shadows on the actors

    def behind(self, parent: np.ndarray) -> "Background":
        """Return the background of supersampled rays, each of which has that of its `parent`."""
        surface_m = of_parents(self.surface_m, parent)
        is_same = self.hiding_m is self.surface_m
        hiding_m = surface_m if is_same else of_parents(self.hiding_m, parent)
        return Background(hiding_m, surface_m, bits_of_parents(self.sunlit, parent), self.site)


class ActorLayer(NamedTuple):
    """The actors in P packets, and what they do to the light on the background."""

    seen: Visible
    chosen: np.ndarray  # (K,) the packets that show an actor
    colour: np.ndarray  # (K, 16) packed
    shadowed: np.ndarray  # (P,) uint16 bits: the background that they hide from the sun
    is_darkened: np.ndarray  # (P,) whether they hide some of the sky from the background
    openness: np.ndarray  # (P, 16) float32: there, the share of the sky's light that they leave


class Painter(NamedTuple):
    """The shapes, the light and the pose that the pictures of one camera share."""

    book: LookBook
    light: Light
    world_from_mount: np.ndarray
    near_m: float

    def paint(self, packets: Packets, background: Background, actors: Actors) -> ActorLayer:
        """Render actors, given in the world frame, and the shadows that they cast."""
        light, pose = self.light, np.ascontiguousarray(self.world_from_mount)
        boxes = actors.boxes.transformed(invert(pose))
        placed = Placement.still(boxes.centre_m, boxes.rotations(), boxes.size_m)
        meshes = self.book.shapes.meshes(actors.shape, actors.colour)
        shapes = self.book.shapes, actors.shape, meshes
        seen = find_visible(packets, placed, shapes, background.hiding_m, self.near_m)
        chosen = np.flatnonzero(seen.on_actor)
        surfaces = actor_surfaces(
            packets, seen, Posed(placed, actors.shape, meshes), self.book, pose
        )
        range_m, sunlit = _nearest_m(seen, background.surface_m), background.sunlit & ~seen.on_actor
        rays = packets.directions, range_m
        if light.sun:
            faces_sun = facing(surfaces, light.to_sun) & seen.on_actor[chosen]
            if background.site and background.site.caster:
                faces_sun = shade_by_site(
                    background.site, pose, light.to_sun, rays, chosen, faces_sun
                )
            sunlit[chosen] |= faces_sun
            cast_shadows(packets, placed, meshes, pose[:3, :3].T @ light.to_sun, range_m, sunlit)
        colour = shade(light, pose, rays, chosen, surfaces, sunlit[chosen])
        shadowed = background.sunlit & ~seen.on_actor & ~sunlit
        return ActorLayer(
            seen, chosen, colour, shadowed, *darken_contacts(packets, placed, range_m)
        )


@njit(cache=True, nogil=True)
def _nearest_m(seen: Visible, surface_m: np.ndarray) -> np.ndarray:
    """Fill in the background's range where `seen` has no actor's, and return them all."""
    for p in range(len(surface_m)):
        range_m = load(surface_m, p * LANES)
        if seen.on_actor[p]:
            range_m = where(mask_of(seen.on_actor[p]), load(seen.range_m, p * LANES), range_m)
        store(seen.range_m, p * LANES, range_m)
    return seen.range_m


@njit(cache=True)
def outline(
    pixel: np.ndarray, actor: np.ndarray, count: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (A, 4) 2D box around each actor's pixels, and the (A,) number of those pixels.

    A box is left, top, right and bottom. It is NaN for an actor that has no pixel.
    """
    left, top, right, bottom = 0, 1, 2, 3
    ends, pixel_counts = np.zeros((count, 4), np.uint32), np.zeros(count, np.int64)
    ends[:, :right] = 2**31
    for k in range(len(pixel)):  # unsigned 32-bit numbers divide and index fastest
        a, i = np.uint32(actor[k]), np.uint32(pixel[k])
        v = np.uint32(i // np.uint32(width))
        u = np.uint32(i - v * np.uint32(width))
        ends[a, left], ends[a, top] = min(ends[a, left], u), min(ends[a, top], v)
        ends[a, right], ends[a, bottom] = max(ends[a, right], u), max(ends[a, bottom], v)
        pixel_counts[a] += 1
    boxes_px = ends + np.array([-0.5, -0.5, 0.5, 0.5])
    for unseen in np.flatnonzero(pixel_counts == 0):
        boxes_px[unseen] = np.nan
    return boxes_px, pixel_counts.astype(np.float64)
