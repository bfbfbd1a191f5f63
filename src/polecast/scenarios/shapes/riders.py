"""Cycles, scooters and tricycles with their riders, in proportions that are drawn at random."""

import numpy as np
from numpy.random import Generator

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, block, merge, rod
from polecast.scenarios.shapes.bodywork import open_bed
from polecast.scenarios.shapes.people import Joint, figure, hoop


def _rider(rng: Generator, hip: Joint, hand: Joint, foot: Joint, crank_m: float = 0.0) -> Mesh:
    lean_rad, crank_rad = rng.uniform(0.0, 0.55), rng.uniform(0, 2 * np.pi)
    neck = (hip[0] + 0.53 * np.sin(lean_rad), hip[1] + 0.53 * np.cos(lean_rad))
    elbow = ((neck[0] + hand[0]) / 2 - 0.03, (neck[1] + hand[1]) / 2 - 0.1)
    pedal = crank_m * np.array([np.cos(crank_rad), np.sin(crank_rad)])
    ankles = [np.add(foot, side * pedal) for side in (1, -1)]
    legs = [((hip[0] + 0.36, 0.5 * (hip[1] + z) + 0.12), (x, z)) for x, z in ankles]
    return figure(hip, neck, legs, [(elbow, hand)] * 2, 0.13 if crank_m else 0.2)


def _tyre(x_m: float, radius_m: float, y_m: float = 0.0) -> Mesh:
    ends = [(x_m, y_m + side * 0.055, radius_m) for side in (-1, 1)]
    return rod(ends[0], ends[1], radius_m, Material.RUBBER, sides=12)


def _steering(axle: Joint, hand: Joint, radius_m: float) -> Mesh:
    fork = rod((axle[0], 0, axle[1]), (hand[0], 0, hand[1]), radius_m, Material.METAL, sides=5)
    left, right = ((hand[0], y, hand[1]) for y in (0.33, -0.33))
    return merge([fork, rod(left, right, 0.02, Material.METAL, sides=5)])


def _luggage(rng: Generator, x_m: float, z_m: float) -> list[Mesh]:
    half = rng.uniform(0.14, 0.26)
    case = block((x_m, x_m + 0.4), (-half, half), (z_m, z_m + 1.7 * half), Material.WALL)
    return [case] if rng.random() < 0.45 else []


def bicycle(rng: Generator) -> Mesh:
    """Build a bicycle with large or small wheels, and perhaps a basket."""
    wheel_m, hand = rng.uniform(0.26, 0.36), (0.34, rng.uniform(0.95, 1.15))
    hip, crank = (-0.27, rng.uniform(0.9, 1.02)), (-0.1, 0, 0.29)
    rear, saddle, stem = (-0.55, 0, wheel_m), (hip[0], 0, hip[1]), (0.4, 0, 0.85)
    tubes = [(rear, crank), (rear, saddle), (crank, saddle), (crank, stem)]
    return merge(
        [
            *(hoop(x, wheel_m, 0.028) for x in (-0.55, 0.55)),
            *(rod(a, b, 0.02, Material.METAL, sides=5) for a, b in tubes),
            _steering((0.55, wheel_m), hand, 0.02),
            _rider(rng, hip, hand, (-0.12, 0.36), 0.16),
            *_luggage(rng, rng.choice([-0.85, 0.42]), 0.74),
        ]
    )


def motorcycle(rng: Generator) -> Mesh:
    """Build a motorcycle, perhaps with a top case."""
    wheel_m, hand = rng.uniform(0.28, 0.34), (0.42, rng.uniform(0.95, 1.15))
    radii = list(np.array([0.07, 0.14, 0.15, 0.21, 0.16]) * rng.uniform(0.85, 1.3, 5))
    return merge(
        [
            *(_tyre(x, wheel_m) for x in (-0.72, 0.73)),
            block((-0.35, 0.35), (-0.18, 0.18), (0.18, 0.6), Material.METAL),
            rod((-1.0, 0, 0.76), (0.62, 0, 0.76), radii, Material.PAINT),
            block((-1.05, -1.04), (-0.11, 0.11), (0.55, 0.72), Material.RETRO),
            _steering((0.73, wheel_m), hand, 0.06),
            _rider(rng, (-0.26, 0.92), hand, (-0.08, 0.38)),
            *_luggage(rng, -1.0, 0.88),
        ]
    )


def _scooter_front(rng: Generator, *, has_rider: bool = True) -> Mesh:
    wheel_m = rng.uniform(0.2, 0.26)
    half = rng.uniform(0.16, 0.3)
    hand = (0.36, 1.03)
    return merge(
        [
            _tyre(0.65, wheel_m),
            block((-0.2, 0.45), (-0.19, 0.19), (0.18, 0.28), Material.RUBBER),
            block((-0.5, -0.05), (-0.17, 0.17), (0.28, 0.72), Material.PAINT),
            block((0.42, 0.55), (-half, half), (0.25, rng.uniform(0.85, 1.2)), Material.PAINT),
            _steering((0.65, wheel_m), hand, 0.05),
            *([_rider(rng, (-0.22, 0.82), hand, (0.15, 0.36))] if has_rider else []),
        ]
    )


def scooter(rng: Generator, *, has_rider: bool = True) -> Mesh:
    """Build a motor scooter, perhaps with a delivery box."""
    front = _scooter_front(rng, has_rider=has_rider)
    tail = block((-0.88, -0.5), (-0.16, 0.16), (0.45, 0.74), Material.PAINT)
    return merge([front, _tyre(-0.6, 0.23), tail, *_luggage(rng, -0.88, 0.74)])


def parked_scooter(rng: Generator) -> Mesh:
    """Build a motor scooter with nobody on it."""
    return scooter(rng, has_rider=False)


def tricycle(rng: Generator) -> Mesh:
    """Build a delivery tricycle with an open bed or a closed box, and perhaps a roof."""
    x_m = (-rng.uniform(1.7, 2.0), -0.5)
    parts = [_scooter_front(rng), *(_tyre(-1.25, 0.25, y) for y in (-0.46, 0.46))]
    if rng.random() < 0.4:
        return merge([*parts, open_bed(x_m, 1.05, (0.5, rng.uniform(0.8, 1.0)))])
    parts.append(block(x_m, (-0.52, 0.52), (0.5, rng.uniform(1.3, 1.68)), Material.PAINT))
    if rng.random() < 0.6:
        parts.append(block((-0.6, 0.55), (-0.45, 0.45), (1.68, 1.72), Material.PAINT))
        parts.append(block((0.52, 0.55), (-0.4, 0.4), (0.9, 1.68), Material.GLASS))
    return merge(parts)
