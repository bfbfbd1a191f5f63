"""Builds plants and earthworks of random proportions. Each is centred on the origin, along y."""

import numpy as np

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, loft, merge, rod
from polecast.scenarios.site.props import leaves

Rng = np.random.Generator


def _mound(rng: Rng, size_m: tuple[float, ...], squareness: float, material: Material) -> Mesh:
    """A lumpy dome. A `squareness` near 0 gives a box, and 1 gives half an ellipsoid."""
    around = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    circle = np.column_stack([np.cos(around), np.sin(around), 0 * around])
    circle = np.sign(circle) * np.abs(circle.round(6)) ** squareness
    rings = np.array(
        [
            circle * np.cos(up) ** squareness / 2 + (0, 0, np.sin(up) ** squareness)
            for up in (0, 0.3, 0.7, 1.1, 1.45)
        ]
    )
    rings[1:] += rng.normal(0, 0.012 + 0.03 * squareness, rings[1:].shape)
    rings[0, :, 2] = -0.1
    return loft(rings * size_m, material)


def _shrub(rng: Rng, size_m: tuple[float, ...], squareness: float) -> Mesh:
    """Leaves around a solid core, which a thin shrub almost lacks."""
    core = _mound(rng, size_m, squareness, Material.FOLIAGE)
    triangles_m = core.vertices_m[core.faces[: -2 * 10]]
    count = int(np.clip(22 * (size_m[0] + size_m[1]) * size_m[2], 60, 320))
    weights = rng.dirichlet(np.ones(3), count)[..., None]
    centres_m = (triangles_m[rng.integers(len(triangles_m), size=count)] * weights).sum(axis=1)
    is_thin = squareness > 0.5 and rng.random() < 0.45
    if is_thin:
        centres_m *= rng.uniform(0.55, 1.05, (count, 1))
    leaf_m = (0.05 + 0.07 * squareness) * max(size_m[2], 1) ** 0.6
    return merge([core.placed(scale=0.5 if is_thin else 0.95), leaves(rng, centres_m, leaf_m)])


def clipped_hedge(rng: Rng) -> Mesh:
    """Build a length of hedge, which is often about as large as a car."""
    size_m = (rng.uniform(0.6, 2.1), rng.uniform(2.5, 6), rng.uniform(0.6, 2.2))
    return _shrub(rng, size_m, rng.uniform(0.15, 0.45))


def low_hedge(rng: Rng) -> Mesh:
    """Build a hedge that is narrow enough for a median or a verge."""
    return _shrub(rng, (rng.uniform(0.5, 0.8), 4, rng.uniform(0.5, 1.4)), 0.2)


def bush(rng: Rng) -> Mesh:
    """Build a bush, from the size of a pram to that of a van."""
    width_m = rng.uniform(0.8, 3)
    size_m = (width_m, width_m * rng.uniform(1, 2.2), width_m * rng.uniform(0.5, 1.1))
    return _shrub(rng, size_m, rng.uniform(0.6, 1))


def column_shrub(rng: Rng) -> Mesh:
    """Build an upright shrub of about a person's size."""
    width_m = rng.uniform(0.45, 1)
    return _shrub(rng, (width_m, width_m, rng.uniform(1, 2.4)), rng.uniform(0.7, 1.3))


def thicket(rng: Rng) -> Mesh:
    """Build shrubs that have grown together, to about the size of a truck."""
    return merge(
        _shrub(rng, tuple(rng.uniform((2, 3, 1.6), (4, 5, 4.5))), 0.9).placed(
            (rng.normal(0, 0.5), y_m, 0)
        )
        for y_m in np.linspace(-1, 1, 3) * rng.uniform(2, 5)
    )


def weeds(rng: Rng) -> Mesh:
    """Build a patch of tall grass."""
    feet_m = rng.uniform(-1, 1, (140, 1, 3)) * (rng.uniform(0.4, 1.5), rng.uniform(1, 3), 0)
    blades_m = feet_m + rng.normal(0, 0.08, (140, 3, 3)) * (1, 1, 0)
    blades_m[:, 2, 2] = rng.uniform(0.3, 1, 140) * rng.uniform(0.4, 1.5)
    return Mesh.create(blades_m, np.arange(420), Material.FOLIAGE, (112, 126, 62))


def _tree(rng: Rng, trunk_m: float, radius_m: float, crown_m: float) -> Mesh:
    """The crown is a few clumps of leaves, each on a branch. Some trees are almost bare."""
    fork_m, girth_m = np.array([0, 0, trunk_m]), radius_m * rng.uniform(0.04, 0.08)
    clumps_m = fork_m + rng.uniform((-0.6, -0.6, 0.25), (0.6, 0.6, 0.8), (7, 3)) * (
        radius_m,
        radius_m,
        crown_m,
    )
    count = 90 if rng.random() < 0.15 else 520
    spread_m = rng.normal(0, 1, (count, 3)).clip(-1.6, 1.6) * (radius_m, radius_m, crown_m / 2)
    centres_m = clumps_m[np.arange(count) % 7] + 0.27 * spread_m
    wood = [rod(fork_m, end_m, (girth_m / 2, 0.02), Material.WOOD, sides=3) for end_m in clumps_m]
    trunk = rod((0, 0, -0.2), fork_m, (girth_m, 0.8 * girth_m), Material.WOOD, sides=6)
    return merge([trunk, *wood, leaves(rng, centres_m, 0.06 + 0.05 * radius_m)])


def tall_tree(rng: Rng) -> Mesh:
    """Build a street tree, whose crown may hang over the road."""
    return _tree(rng, rng.uniform(3.3, 5), rng.uniform(2, 5.5), rng.uniform(4, 9))


def low_tree(rng: Rng) -> Mesh:
    """Build a young or ornamental tree, whose crown is at the height of traffic."""
    return _tree(rng, rng.uniform(0.6, 2.2), rng.uniform(0.7, 2.2), rng.uniform(1.3, 3.5))


def conifer(rng: Rng) -> Mesh:
    """Build a conical tree with branches down to the ground."""
    height_m, up = rng.uniform(2, 10), rng.random(420) ** 1.5
    out = (1 - up) * height_m * rng.uniform(0.16, 0.3) * np.exp(2j * np.pi * rng.random(420))
    centres_m = np.column_stack([out.real, out.imag, 0.4 + up * height_m])
    stem = rod((0, 0, 0), (0, 0, height_m), (0.05 * height_m, 0.02), Material.WOOD, sides=5)
    return merge([stem, leaves(rng, centres_m, 0.06 + 0.02 * height_m)])


def bank(rng: Rng) -> Mesh:
    """Build a grass bank."""
    height_m = rng.uniform(0.6, 2.8)
    size_m = (height_m * rng.uniform(2.2, 4), rng.uniform(5, 22), height_m)
    return _mound(rng, size_m, rng.uniform(0.8, 1.5), Material.GRASS)


def heap(rng: Rng) -> Mesh:
    """Build a boulder, or a heap of gravel."""
    size_m = rng.uniform((1, 1, 0.5), (1.5, 3, 1)) * rng.uniform(0.6, 2)
    return _mound(rng, tuple(size_m), rng.uniform(0.6, 1.6), Material.CONCRETE)
