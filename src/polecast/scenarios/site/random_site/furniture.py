"""Builds street furniture and buildings of random proportions.

Each is centred on the origin and runs along y, with the road toward +x.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Colour, Mesh, block, loft, merge, quads, rod
from polecast.scenarios.site import props

Rng = np.random.Generator
_METAL, _WALL = Material.METAL, Material.WALL
_PAINTS = (
    (40, 80, 50),
    (50, 52, 56),
    (170, 172, 168),
    (40, 70, 140),
    (190, 150, 40),
    (160, 50, 40),
)
_MASONRY = ((176, 160, 140), (150, 92, 72), (214, 208, 196), (128, 130, 134), (196, 176, 120))


def _pick(rng: Rng, colours: tuple[tuple[int, int, int], ...] = _PAINTS) -> Colour:
    return colours[rng.integers(len(colours))]


def _box(
    x_m: float, y_m: float, z_m: tuple[float, float], colour: Colour, material: Material = _WALL
) -> Mesh:
    return block((-x_m / 2, x_m / 2), (-y_m / 2, y_m / 2), z_m, material, colour)


def _tapered(levels: Sequence[tuple[float, float, float]], colour: Colour) -> Mesh:
    """A solid through rectangles, each given by its size along x, its size along y and its z."""
    corners = np.array([(-0.5, -0.5, 1), (0.5, -0.5, 1), (0.5, 0.5, 1), (-0.5, 0.5, 1)])
    return loft(corners * np.array(levels)[:, None], _WALL, colour)


def _post(x_m: float, y_m: float, height_m: float, radius_m: float = 0.04) -> Mesh:
    return _box(2 * radius_m, 2 * radius_m, (0, height_m), None, _METAL).placed((x_m, y_m, 0))


def bollard(rng: Rng) -> Mesh:
    """Build a bollard or a marker post, with a reflective band."""
    height_m, radius_m = rng.uniform(0.5, 1.25), rng.uniform(0.04, 0.17)
    band = rod((0, 0, height_m - 0.1), (0, 0, height_m), radius_m, Material.RETRO, sides=5)
    return merge([rod((0, 0, 0), (0, 0, height_m - 0.1), radius_m, _WALL, _pick(rng)), band])


def cone(rng: Rng) -> Mesh:
    """Build a traffic cone or a crash barrel."""
    radii_m = (0.2, 0.1, 0.02) if rng.random() < 0.6 else (0.35, 0.4, 0.33)
    return rod((0, 0, 0), (0, 0, rng.uniform(0.5, 1)), radii_m, _WALL, (230, 110, 30))


def drum(rng: Rng) -> Mesh:
    """Build the large drum that guards the end of a median, which may hold flowers."""
    radius_m, height_m = rng.uniform(0.4, 1.1), rng.uniform(0.8, 1.5)
    body = rod((0, 0, 0), (0, 0, height_m), radius_m, _WALL, (210, 70, 60), sides=10)
    flowers_m = rng.normal((0, 0, height_m), (radius_m / 3, radius_m / 3, 0.1), (50, 3))
    return merge([body, props.leaves(rng, flowers_m[: rng.choice([0, 50])], 0.08)])


def mast(rng: Rng) -> Mesh:
    """Build a thick mast on a concrete plinth, with a box of equipment."""
    side_m, z_m = rng.uniform(0.7, 1.6), rng.uniform(1, 2.5)
    parts = [_box(side_m, side_m, (0, rng.uniform(0.3, 1)), None, Material.CONCRETE)]
    parts.append(_box(0.4, 0.5, (z_m, z_m + 0.7), _pick(rng)).placed((0.3, 0, 0)))
    return merge([*parts, _post(0, 0, rng.uniform(5, 12), rng.uniform(0.1, 0.25))])


def bins(rng: Rng) -> Mesh:
    """Build one to four bins side by side."""
    side_m, height_m = rng.uniform(0.4, 1.1), rng.uniform(0.85, 1.4)
    levels = [(0.8 * side_m, 0.8 * side_m, 0), (side_m, side_m, height_m - 0.1)]
    one = _tapered([*levels, (0.8 * side_m, side_m, height_m)], _pick(rng))
    count = rng.choice([1, 1, 2, 3, 4])
    return merge(one.placed((0, k * (side_m + 0.12), 0), rng.normal(0, 0.1)) for k in range(count))


def cabinet(rng: Rng) -> Mesh:
    """Build a signal cabinet, a ticket machine or a charger."""
    return _box(rng.uniform(0.3, 0.8), rng.uniform(0.4, 2), (0, rng.uniform(0.9, 2)), _pick(rng))


def post_box(rng: Rng) -> Mesh:
    """Build a box on a post, such as a letter box, a parking meter or a hydrant."""
    top_m = rng.uniform(0.9, 1.9)
    head = _box(
        rng.uniform(0.2, 0.55),
        rng.uniform(0.2, 0.55),
        (top_m - rng.uniform(0.3, 0.7), top_m),
        _pick(rng),
    )
    return merge([_post(0, 0, top_m, 0.05), head])


def column(rng: Rng) -> Mesh:
    """Build an advertising column or a round bottle bank."""
    radius_m = rng.uniform(0.45, 0.85)
    radii_m = (radius_m, radius_m, radius_m, radius_m, 0.5 * radius_m)
    return rod((0, 0, 0), (0, 0, rng.uniform(1.5, 3.6)), radii_m, _WALL, _pick(rng), sides=10)


def sign(rng: Rng) -> Mesh:
    """Build a post with one or two plates, which may be as low as a person's chest."""
    top_m, side_m = rng.uniform(1.2, 3.4), rng.uniform(0.35, 0.85)
    plates = [
        _box(side_m, 0.03, (z_m - side_m, z_m), _pick(rng), Material.RETRO).placed((0, 0.06, 0))
        for z_m in (top_m, top_m - side_m - 0.05)[: rng.integers(1, 3)]
    ]
    return merge([_post(0, 0, top_m), *plates])


def board(rng: Rng) -> Mesh:
    """Build a direction sign, a poster or a billboard on two legs."""
    width_m, low_m = rng.uniform(0.7, 5), rng.uniform(0.1, 2.2)
    top_m = low_m + rng.uniform(0.9, 1.2 + width_m / 2)
    face = _box(
        0.12, width_m, (low_m, top_m), _pick(rng), Material(rng.choice([_WALL, Material.RETRO]))
    )
    legs = [_post(-0.1, side * 0.4 * width_m, top_m, 0.05) for side in (-1, 1)]
    return merge([face, *legs]).placed(yaw_rad=rng.choice([0, np.pi / 2]))


def lamp(rng: Rng) -> Mesh:
    """Build a street lamp or a utility pole."""
    top_m, reach_m = rng.uniform(4, 11), rng.uniform(0.2, 3)
    base = rod((0, 0, 0), (0, 0, rng.uniform(0.5, 1.6)), rng.uniform(0.1, 0.22), _METAL, sides=6)
    head = _box(0.7, 0.3, (top_m + 0.3, top_m + 0.45), None, _METAL).placed((reach_m, 0, 0))
    arm = rod((0, 0, top_m), (reach_m, 0, top_m + 0.4), 0.04, _METAL, sides=4)
    return merge([base, rod((0, 0, 0), (0, 0, top_m), (0.1, 0.06), _METAL, sides=6), arm, head])


def signal_post(rng: Rng) -> Mesh:
    """Build a pedestrian signal with its push button."""
    top_m = rng.uniform(2.4, 3.6)
    head = _box(0.35, 0.35, (top_m - rng.uniform(0.6, 1.1), top_m), None, Material.RUBBER)
    return merge([_post(0, 0, top_m, 0.06), head, _box(0.2, 0.2, (1, 1.25), _PAINTS[4])])


def bench(rng: Rng) -> Mesh:
    """Build a bench."""
    length_m, wood = rng.uniform(1.4, 2.4), Material.WOOD
    back = _box(0.05, length_m, (0.55, 0.9), None, wood).placed((-0.25, 0, 0))
    legs = [_post(0, side * 0.4 * length_m, 0.42, 0.1) for side in (-1, 1)]
    return merge([_box(0.5, length_m, (0.42, 0.47), None, wood), back, *legs])


def planter(rng: Rng) -> Mesh:
    """Build a trough with plants in it."""
    x_m, y_m, z_m = rng.uniform((0.6, 0.6, 0.4), (1.5, 3.5, 0.9))
    centres_m = rng.uniform((-x_m / 2, -y_m / 2, z_m), (x_m / 2, y_m / 2, z_m + 0.7), (130, 3))
    return merge(
        [_box(x_m, y_m, (0, z_m), _pick(rng, _MASONRY)), props.leaves(rng, centres_m, 0.1)]
    )


def parasol(rng: Rng) -> Mesh:
    """Build a table under a parasol, or a market stall."""
    side_m = rng.uniform(1.8, 3)
    roof = _tapered([(side_m, side_m, 2.1), (0.1, 0.1, 2.7)], _pick(rng))
    table = _box(0.9, side_m * rng.uniform(0.4, 0.9), (rng.choice([0, 0.7]), 0.78), _pick(rng))
    return merge([roof, _post(0, 0, 2.2, 0.03), table])


def shelter(rng: Rng) -> Mesh:
    """Build a bus shelter or a carport."""
    x_m, y_m, z_m = rng.uniform((1.3, 3, 2.2), (2.4, 9, 2.9))
    walls = Material.GLASS if rng.random() < 0.6 else _METAL
    parts = [
        _box(x_m + 0.3, y_m + 0.3, (z_m, z_m + 0.12), _pick(rng)),
        _box(0.04, y_m, (0.2, z_m), None, walls).placed((-x_m / 2, 0, 0)),
        _box(x_m, 0.15, (0.2, z_m), _pick(rng)).placed((0, y_m / 2, 0)),
        *(_post(a * x_m / 2, b * y_m / 2, z_m) for a in (-1, 1) for b in (-1, 0, 1)),
    ]
    return merge([*parts, bench(rng).placed((0.35 - x_m / 2, 0, 0))])


def kiosk(rng: Rng) -> Mesh:
    """Build a kiosk, a booth, a shed or a substation."""
    x_m, y_m, z_m = rng.uniform((1, 1, 1.7), (3, 5, 2.9))
    eaves = [(x_m + 0.5, y_m + 0.5, z_m), (x_m * rng.random(), y_m, z_m + rng.uniform(0.1, 0.7))]
    window = _box(x_m + 0.04, 0.6 * y_m, (1, z_m - 0.4), None, Material.GLASS)
    return merge([_box(x_m, y_m, (-0.2, z_m), _pick(rng)), _tapered(eaves, _pick(rng)), window])


def skip(rng: Rng) -> Mesh:
    """Build a skip or a stack of building materials."""
    x_m, y_m, z_m = rng.uniform((1.2, 2, 0.8), (2, 4.5, 1.6))
    return _tapered([(x_m, y_m * rng.uniform(0.55, 1), 0), (x_m, y_m, z_m)], _pick(rng))


def container(rng: Rng) -> Mesh:
    """Build a freight container or a site office, which stands on the ground."""
    return _box(2.44, rng.choice([3, 6.06, 6.06, 12.2]), (-0.1, 2.6), _pick(rng))


def bicycles(rng: Rng) -> Mesh:
    """Build a rack with one to ten bicycles or scooters that have no riders."""
    around = np.linspace(0, 2 * np.pi, 9)
    tyre = [
        [(r * np.cos(a), 0, 0.34 + r * np.sin(a)) for a, r in corners]
        for a, b in itertools.pairwise(around)
        for corners in [((a, 0.34), (b, 0.34), (b, 0.27), (a, 0.27))]
    ]
    wheel = quads(tyre, Material.RUBBER)
    tubes = [
        ((-0.53, 0, 0.34), (-0.2, 0, 0.9)),
        ((-0.2, 0, 0.8), (0.4, 0, 0.85)),
        ((-0.1, 0, 0.3), (0.4, 0, 0.85)),
        ((0.53, 0, 0.34), (0.36, 0, 1.05)),
        ((0.36, -0.3, 1.05), (0.36, 0.3, 1.05)),
    ]
    parts = [wheel.placed((x_m, 0, 0)) for x_m in (-0.53, 0.53)]
    parts += [rod(start_m, end_m, 0.03, _METAL, sides=3) for start_m, end_m in tubes]
    seat = (0.3, 0.18, (0.88, 0.96)) if rng.random() < 0.7 else (1, 0.36, (0.3, 0.82))
    one = merge([*parts, _box(seat[0], seat[1], seat[2], _pick(rng)).placed((-0.25, 0, 0))])
    count, gap_m = rng.choice([1, 1, 2, 4, 6, 10]), rng.uniform(0.5, 0.9)
    yaw_rad = rng.choice([0, 0.7]) if count > 1 else np.pi / 2
    return merge(one.placed((0, k * gap_m, 0), yaw_rad + rng.normal(0, 0.1)) for k in range(count))


def wall(rng: Rng) -> Mesh:
    """Build a length of garden wall, hoarding or noise barrier, with a pier."""
    height_m, colour = rng.choice([0.6, 1, 1.4, 1.9, 2.4, 3.5]), _pick(rng, _MASONRY)
    pier = _box(0.42, 0.42, (-0.2, height_m + rng.uniform(0, 0.5)), colour).placed((0, 1.8, 0))
    return merge([_box(0.25, 4, (-0.2, height_m), colour), pier])


def fence(rng: Rng) -> Mesh:
    """Build a length of railing, such as a median fence."""
    height_m, half_m = rng.uniform(0.7, 1.9), rng.uniform(0.012, 0.04)
    bar = np.array(
        [(0, -half_m, 0.1), (0, half_m, 0.1), (0, half_m, height_m), (0, -half_m, height_m)]
    )
    along_m = np.outer(np.arange(-1.5, 1.5, rng.uniform(0.12, 0.35)), (0, 1, 0))
    rails = [_box(0.05, 3, (z_m - 0.06, z_m), None, _METAL) for z_m in (0.25, height_m)]
    bars = quads(bar + along_m[:, None], _WALL, (220, 220, 216))
    return merge([bars, *rails, _post(0, 1.45, height_m + 0.1, 0.05)])


def guard_rail(rng: Rng) -> Mesh:
    """Build a length of guard rail."""
    return props.guard_rail(4.0).placed(scale=(1, 1, rng.uniform(0.9, 1.4)))


def barrier(rng: Rng) -> Mesh:
    """Build a concrete barrier, or the striped barrier of road works."""
    length_m, height_m = rng.uniform(1.5, 4), rng.uniform(0.7, 1.15)
    if rng.random() < 0.6:
        levels = [(0.6, length_m, 0), (0.28, length_m, 0.3), (0.18, length_m, height_m)]
        return _tapered(levels, _pick(rng, ((170, 168, 160), (200, 60, 40))))
    plank = _box(0.04, length_m, (height_m - 0.25, height_m), (230, 90, 70), Material.RETRO)
    return merge([plank, *(_post(0, side * length_m / 2, height_m + 0.2) for side in (-1, 1))])


def house(rng: Rng) -> Mesh:
    """Build a house with a pitched roof and a porch."""
    x_m, y_m, storeys = rng.uniform(7, 11), rng.uniform(7, 15), rng.integers(1, 4)
    z_m, colour = 2.9 * storeys + 0.3, _pick(rng, _MASONRY)
    roof = [(x_m + 0.6, y_m + 0.4, z_m), (0.05, y_m * rng.uniform(0.5, 1), z_m + 0.35 * x_m)]
    porch = _box(0.8, 2, (-1, rng.choice([0.4, 2.5])), colour).placed((x_m / 2, 1, 0))
    windows = [
        _box(x_m + 0.06, 1.2, (1 + 2.9 * k, 2.3 + 2.9 * k), None, Material.GLASS).placed((0, y, 0))
        for y in np.linspace(1.5 - y_m / 2, y_m / 2 - 1.5, int(y_m // 3))
        for k in range(storeys)
    ]
    tiles = _pick(rng, ((140, 66, 48), (64, 64, 70)))
    return merge([_box(x_m, y_m, (-2, z_m), colour), _tapered(roof, tiles), porch, *windows])


def office(rng: Rng) -> Mesh:
    """Build a block of flats or offices, with an awning over a shop."""
    x_m, y_m = rng.uniform(10, 18), rng.uniform(12, 32)
    awning = _box(1.6, rng.uniform(3, 9), (3.1, 3.3), _pick(rng)).placed((0.8, 0, 0))
    cellar = _box(x_m, y_m, (-2, 0), _MASONRY[3]).placed((-x_m / 2, 0, 0))
    return merge([props.building(rng, y_m, x_m), awning, cellar]).placed((x_m / 2, 0, 0))


def gantry(span_m: float, height_m: float, rng: Rng) -> Mesh:
    """Build a beam along y on two legs, with signs or signal heads on it."""
    parts = [_post(0, side * span_m / 2, height_m, 0.18) for side in (-1, 1)]
    plinth = _box(0.75, 0.75, (0, rng.uniform(0.2, 1)), None, Material.CONCRETE)
    parts += [plinth.placed((0, side * span_m / 2, 0)) for side in (-1, 1)]
    sign_share, sign_m = rng.random(), rng.uniform(0.2, 1.8)
    parts.append(_box(0.3, span_m, (height_m - 0.35, height_m), None, _METAL))
    for y_m in np.arange(3 - span_m / 2, span_m / 2 - 2, 3.6):
        plate = _box(0.36, 0.4, (height_m - 0.9, height_m + 0.2), None, Material.RUBBER)
        if rng.random() < sign_share:
            plate = _box(0.36, 3.2, (height_m - 0.9, height_m + sign_m), _PAINTS[3], Material.RETRO)
        parts.append(plate.placed((0, y_m, 0)))
    return merge(parts)
