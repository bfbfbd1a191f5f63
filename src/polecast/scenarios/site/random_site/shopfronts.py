"""Builds what crowds a shopping street: arcades, awnings, parked scooters and shops' displays.

Many of these are as large as a person, or hide one. Like the street furniture, each is centred on
the origin and runs along y, with the road toward +x.
"""

import numpy as np
from numpy.random import Generator

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, block, merge, rod
from polecast.scenarios.shapes import riders
from polecast.scenarios.site import props
from polecast.scenarios.site.random_site import furniture

_PLASTER = (196, 188, 172)
_CLOTH = (170, 60, 50)
_CELLAR_M = 2.0  # walls reach this far under the ground, so that no gap shows on a slope
_LOWEST_OVERHANG_M = 2.75  # lower parts would count toward the footprint


def scooters(rng: Generator) -> Mesh:
    """Build one to nine motor scooters that are parked side by side."""
    count = rng.choice([1, 1, 2, 3, 5, 9])
    spacing_m = rng.uniform(0.7, 1.1)
    yaw_rad = rng.choice([0, 0, 0.5]) if count > 1 else rng.uniform(0, np.pi)
    parked = []
    for k in range(count):
        place_m = (rng.normal(0, 0.12), k * spacing_m, 0)
        parked.append(riders.parked_scooter(rng).placed(place_m, yaw_rad + rng.normal(0, 0.12)))
    return merge(parked)


def banner(rng: Generator) -> Mesh:
    """Build an upright flag or a light box on a foot."""
    top_m = rng.uniform(1.3, 2.6)
    half_width_m = rng.uniform(0.2, 0.4)
    half_depth_m = rng.choice([0.01, 0.12])
    bottom_m = rng.uniform(0.1, 0.8)
    face = block(
        (-half_depth_m, half_depth_m),
        (-half_width_m, half_width_m),
        (bottom_m, top_m),
        Material.WALL,
        _CLOTH,
    )
    foot = rod((0, 0, 0), (0, 0, bottom_m), (0.2, 0.03, 0.03), Material.METAL, sides=5)
    return merge([face, foot]).placed(yaw_rad=rng.uniform(0, np.pi))


def potted_plant(rng: Generator) -> Mesh:
    """Build a pot with a small tree in it."""
    rim_m = rng.uniform(0.3, 0.7)
    top_m = rng.uniform(1.0, 2.1)
    radius_m = rng.uniform(0.2, 0.45)
    pot = rod((0, 0, 0), (0, 0, rim_m), (0.18, 0.27), Material.CONCRETE, sides=7)
    centres_m = rng.uniform((-radius_m, -radius_m, rim_m), (radius_m, radius_m, top_m), (120, 3))
    return merge([pot, props.leaves(rng, centres_m, 0.08)])


def pillar(rng: Generator) -> Mesh:
    """Build a gatepost, or a pillar that carries nothing."""
    half_m = rng.uniform(0.15, 0.35)
    top_m = rng.uniform(1.2, 2.6)
    return block((-half_m, half_m), (-half_m, half_m), (-0.2, top_m), Material.WALL, _PLASTER)


def arcade(rng: Generator) -> Mesh:
    """Build a row of shops whose upper floors stand on pillars, over a covered walk."""
    half_length_m = rng.uniform(5, 12)
    walk_m = rng.uniform(2.5, 4.2)
    ceiling_m = rng.uniform(2.8, 4.2)
    along_m = (-half_length_m, half_length_m)
    back_m = -walk_m - rng.uniform(5, 9)
    roof_m = ceiling_m + rng.uniform(3, 12)
    parts = [
        block((back_m, -walk_m), along_m, (-_CELLAR_M, ceiling_m), Material.WALL, _PLASTER),
        block((back_m, 0), along_m, (ceiling_m, roof_m), Material.WALL, _PLASTER),
    ]
    side_m = rng.uniform(0.35, 0.8)
    for y_m in np.arange(-half_length_m, half_length_m - side_m, rng.uniform(3.5, 6)):
        heights_m = (-_CELLAR_M, ceiling_m)
        parts.append(block((-side_m, 0), (y_m, y_m + side_m), heights_m, Material.WALL, _PLASTER))
    for _ in range(rng.integers(1, 8)):
        place_m = (-rng.uniform(0.6, walk_m - 0.3), rng.uniform(*along_m) * 0.85, 0)
        parts.append(_display(rng).placed(place_m))
    return merge(parts)


def shop(rng: Generator) -> Mesh:
    """Build a shop with a deep awning and hanging signs."""
    half_length_m = rng.uniform(3, 8)
    along_m = (-half_length_m, half_length_m)
    awning_z_m = rng.uniform(_LOWEST_OVERHANG_M, 3.4)
    awning_m = (awning_z_m, awning_z_m + rng.uniform(0.05, 0.6))
    parts = [
        block((-9, 0), along_m, (-_CELLAR_M, rng.uniform(4, 14)), Material.WALL, _PLASTER),
        block((0, 0.03), (-half_length_m + 1, half_length_m - 1), (0.4, 2.4), Material.GLASS),
        block((0, rng.uniform(1.2, 3.5)), along_m, awning_m, Material.WALL, _CLOTH),
    ]
    for y_m in rng.uniform(*along_m, rng.integers(3)):
        parts.append(block((0.2, 1.3), (y_m, y_m + 0.2), (3.5, 6), Material.WALL, _CLOTH))
    return merge(parts)


def _display(rng: Generator) -> Mesh:
    """Build one of the things that shops put outside."""
    kinds = (banner, potted_plant, riders.parked_scooter, furniture.cabinet, furniture.post_box)
    return kinds[rng.integers(len(kinds))](rng)
