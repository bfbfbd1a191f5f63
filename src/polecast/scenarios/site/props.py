"""Builds the meshes of roadside objects. Each stands at the origin, with the road toward +x."""

import functools

import numpy as np

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, block, merge, quads, rod

_WALLS = ((176, 160, 140), (150, 92, 72), (200, 196, 186), (128, 130, 134), (188, 170, 120))
_STOREY_M = 3.2


def leaves(rng: np.random.Generator, centres_m: np.ndarray, leaf_m: float) -> Mesh:
    """Loose triangles. Rays pass through the gaps, as they do through a real crown."""
    corners = centres_m[:, None] + rng.normal(0, leaf_m, (len(centres_m), 3, 3))
    shade = rng.uniform(0.7, 1.3, (len(centres_m), 1)) * (62, 104, 48)
    return Mesh.create(corners, np.arange(3 * len(corners)), Material.FOLIAGE, shade)


def tree(rng: np.random.Generator) -> Mesh:
    radius_m, trunk_m = rng.uniform(1.7, 2.9), rng.uniform(2.6, 3.8)
    crown_m = radius_m * np.array([1, 1, rng.uniform(0.9, 1.4)])
    return _tree(rng, trunk_m, crown_m, 1.0)


def sized_tree(rng: np.random.Generator, height_m: float, crown_width_m: float) -> Mesh:
    """Build a tree of a given size. A large crown gets larger leaves, to limit their number."""
    trunk_m, radius_m = min(0.35 * height_m, 4.5), crown_width_m / 2
    crown_m = np.array([radius_m, radius_m, (height_m - trunk_m) / 2])
    return _tree(rng, trunk_m, crown_m, max(radius_m / 2.9, 1.0))


def _tree(rng: np.random.Generator, trunk_m: float, crown_m: np.ndarray, leaf_scale: float) -> Mesh:
    """`crown_m` is the three radii of the crown, which starts at the top of the trunk."""
    radius_m, middle = crown_m[0], np.array([0, 0, trunk_m + crown_m[2]])
    offsets = rng.normal(size=(int(190 * (radius_m / leaf_scale) ** 2), 3))
    offsets *= (
        rng.uniform(0.2, 1, (len(offsets), 1)) ** (1 / 3) / np.linalg.norm(offsets, axis=1)[:, None]
    )
    trunk = rod((0, 0, 0), middle, (0.08 * radius_m, 0.06 * radius_m, 0.04), Material.WOOD)
    return merge([trunk, leaves(rng, middle + offsets * crown_m, 0.16 * leaf_scale)])


def hedge(rng: np.random.Generator, length_m: float) -> Mesh:
    corner = np.array([0.4, length_m / 2, 0.0])
    centres = rng.uniform(-corner + (0, 0, 0.15), corner + (0, 0, 1.2), (int(90 * length_m), 3))  # noqa: RUF005
    return leaves(rng, centres, 0.12)


def fence(length_m: float) -> Mesh:
    half = length_m / 2
    bars = [
        [(0, y - 0.02, 0), (0, y + 0.02, 0), (0, y + 0.02, 1.6), (0, y - 0.02, 1.6)]
        for y in np.arange(-half, half, 0.16)
    ]
    rails = [
        block((-0.02, 0.02), (-half, half), (z, z + 0.05), Material.METAL) for z in (0.25, 1.4)
    ]
    return merge([quads(bars, Material.METAL), *rails])


def building(rng: np.random.Generator, length_m: float, depth_m: float) -> Mesh:
    """A block whose front is centred on the origin."""
    storeys = int(rng.integers(2, 7))
    height_m, half = storeys * _STOREY_M + 0.8, length_m / 2
    colour = _WALLS[rng.integers(len(_WALLS))]
    parts = [block((-depth_m, 0), (-half, half), (0, height_m), Material.WALL, colour)]
    for k, (span_m, out_m) in enumerate([(length_m, depth_m), (depth_m, length_m)] * 2):
        x, bays = out_m / 2 + 0.03, int(span_m // 3)
        windows = [
            [(x, y - 0.75, z), (x, y + 0.75, z), (x, y + 0.75, z + 1.6), (x, y - 0.75, z + 1.6)]
            for y in (np.arange(bays) - (bays - 1) / 2) * 3.0
            for z in np.arange(storeys) * _STOREY_M + 1.0
        ]
        parts.append(quads(windows, Material.GLASS).placed((-depth_m / 2, 0, 0), k * np.pi / 2))
    return merge(parts)


@functools.cache
def lamp() -> Mesh:
    return merge(
        [
            rod((0, 0, 0), (0, 0, 8.5), (0.1, 0.06), Material.METAL),
            rod((0, 0, 8.5), (3.2, 0, 9.1), 0.04, Material.METAL),
            block((3.1, 3.9), (-0.16, 0.16), (9.0, 9.15), Material.METAL),
        ]
    )


@functools.cache
def sign() -> Mesh:
    face = rod((0, 0.04, 2.5), (0, 0.06, 2.5), 0.35, Material.RETRO, (40, 80, 170), sides=12)
    return merge([rod((0, 0, 0), (0, 0, 2.8), 0.035, Material.METAL), face])


def signal(reach_m: float) -> Mesh:
    """A mast with an arm this long over the lanes."""
    heads = [
        block((x - 0.17, x + 0.17), (-0.15, 0.15), (z, z + 1.0), Material.RUBBER)
        for x, z in ((0.3, 2.4), (reach_m - 3.4, 5.2), (reach_m - 0.2, 5.2))
    ]
    mast = rod((0, 0, 0), (0, 0, 6.0), 0.11, Material.METAL)
    return merge([mast, rod((0, 0, 5.7), (reach_m, 0, 5.8), (0.08, 0.05), Material.METAL), *heads])


@functools.lru_cache(maxsize=4)
def guard_rail(length_m: float) -> Mesh:
    beam = block((0, 0.08), (-length_m / 2, length_m / 2), (0.45, 0.76), Material.METAL)
    return merge([beam, block((-0.1, 0), (-0.05, 0.05), (0, 0.72), Material.METAL)])
