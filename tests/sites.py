"""Sites made of blocks, and clouds cast in them by the slab method, without the simulator."""

import numpy as np


def rays(rng, kind):
    if kind == "solid-state":  # a new pattern in every frame
        azimuth, elevation = rng.uniform((-50, -20), (50, 15), (25000, 2)).T
    elif kind == "narrow":
        azimuth, elevation = rng.uniform((-30, -12), (30, 12), (12000, 2)).T
    else:
        spread = 22 if kind == "os1" else rng.choice([15, 22, 45])
        step, beams = (1.0, 32) if kind == "os1" else (0.6, 48)
        grid = np.meshgrid(np.arange(0, 360, step), np.linspace(-spread, spread, beams))
        azimuth, elevation = (values.ravel() for values in grid)
    a, e = np.radians([azimuth, elevation])
    return np.column_stack([np.cos(e) * np.cos(a), np.cos(e) * np.sin(a), np.sin(e)])


def cars(rng, count, half_width_m=35):
    """The opposite corners of each."""
    places = rng.uniform((-35, -half_width_m), (35, half_width_m), (count, 2))
    return [
        [(x - 2.2, y - 0.9, 0), (x + 2.2, y + 0.9, 1.6)] for x, y in places if np.hypot(x, y) > 4
    ]


def random_blocks(rng):
    """The opposite corners of cars, and of one or two buildings of which one is close by."""
    blocks = cars(rng, 40)
    side, near, half, tall = rng.choice([-1, 1]), *rng.uniform((0.8, 8, 6), (4, 25, 18))
    beside = [(-half, side * near, 0), (half, side * (near + 10), tall)]
    behind = [(-near, -half, 0), (-near - 10, half, tall)]
    blocks.append([beside, behind][rng.integers(2)])
    return np.array([*blocks, [(30, -15, 0), (40, 15, 10)]])


def walls(half_width_m, height_m):
    return [
        [(-200, side * half_width_m, 0), (200, side * (half_width_m + 1), height_m)]
        for side in (-1, 1)
    ]


def ceiling(half_length_m, half_width_m, height_m):
    corner = np.array([half_length_m, half_width_m, height_m])
    return [[corner * (-1, -1, 1), corner + np.array([0, 0, 1])]]


def buildings(rng, count=12, reach_m=45):
    """Houses of many sizes, none of them within 12 m of the x axis."""
    blocks = []
    for _ in range(count):
        corner = np.array([rng.uniform(-reach_m, reach_m), rng.uniform(12, 35), 0])
        block = np.array([corner, corner + rng.uniform((5, 5, 4), (14, 10, 14))])
        blocks.append(block * (1, rng.choice([-1, 1]), 1))
    return blocks


def cast(rng, directions, origin_m, blocks):
    """The returns from the plane z = 0 and from blocks, less the origin."""
    columns = np.ascontiguousarray(directions.T)
    with np.errstate(divide="ignore", invalid="ignore"):
        range_m = np.where(directions[:, 2] < 0, -origin_m[2] / directions[:, 2], np.inf)
        for block in np.array(blocks):
            a, b = ((corner - origin_m)[:, None] / columns for corner in block)
            enter, leave = np.minimum(a, b).max(axis=0), np.maximum(a, b).min(axis=0)
            range_m = np.where((enter > 0) & (enter < leave), np.minimum(range_m, enter), range_m)
    hit = range_m < 120
    return directions[hit] * (range_m[hit] + rng.normal(0, 0.02, hit.sum()))[:, None]
