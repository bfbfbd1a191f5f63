"""Vehicles whose proportions are drawn at random. Each call gives another model of its kind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, block, merge, rod
from polecast.scenarios.shapes.vehicles import Span, body, cab, cargo, panes, wheels, with_plates

_MIRROR_M = 0.08
_LOAD_COLOURS = ((214, 214, 210), (214, 214, 210), (50, 80, 140), (150, 50, 40), (110, 112, 110))


@dataclass(frozen=True)
class CarStyle:
    """The ranges that a style's side profile is drawn from. Lengths are in metres."""

    size_m: tuple[float, float, float]
    bonnet_m: Span
    windscreen_m: Span  # along the ground, as is the rear screen
    rear_screen_m: Span
    boot_m: Span
    belt_m: Span  # the height of the windows' lower edge
    wheel_m: Span

    def __call__(self, rng: Generator) -> Mesh:
        """Build a car of this style, with its mirrors."""
        length, width, height = self.size_m
        spans = (self.bonnet_m, self.windscreen_m, self.rear_screen_m, self.boot_m, self.belt_m)
        bonnet, windscreen, rear_screen, boot, belt = (rng.uniform(*span) for span in spans)
        wheel, cowl = rng.uniform(*self.wheel_m), length - bonnet
        roof_rear, roof_front = boot + rear_screen, cowl - windscreen
        nose, deck = belt * rng.uniform(0.72, 0.93), belt + rng.uniform(0.05, 0.14)
        roofline = [(0, 0.72 * belt), (0.06, deck - 0.04), (boot, deck)]
        roofline += [(roof_rear, height - rng.uniform(0.02, 0.12))]
        roofline += [((roof_rear + roof_front) / 2, height), (roof_front, height - 0.05)]
        roofline += [(cowl, belt + 0.04), (length - rng.uniform(0.12, 0.35), nose)]
        roofline += [(length, 0.72 * nose)]
        axles = (length * rng.uniform(0.16, 0.22), length * rng.uniform(0.79, 0.84))
        shell = body(
            roofline, width, wheel * rng.uniform(0.45, 0.7), belt, axles, wheel,
            panes(boot + 0.6 * rear_screen, cowl - 0.2, int(rng.integers(2, 4))),
            [(boot, roof_rear), (roof_front, cowl)], taper=rng.uniform(0.7, 0.87),
            mirror_m=_MIRROR_M,
        )  # fmt: skip
        parts = [shell]
        if height > 1.6 and rng.random() < 0.5:
            parts += [
                rod((roof_rear, y, height), (roof_front, y, height), 0.025, Material.METAL, sides=4)
                for y in (-0.3 * width, 0.3 * width)
            ]
        return with_plates(*parts, z_m=rng.uniform(0.33, 0.5))


# The columns are size, bonnet, windscreen, rear screen, boot, belt and wheel.
# fmt: off
hatchback = CarStyle(
    (4.1, 1.76, 1.5), (0.6, 1.1), (0.65, 1.0), (0.2, 0.65), (0.08, 0.16), (0.88, 1.0), (0.28, 0.33))
saloon = CarStyle(
    (4.6, 1.8, 1.46), (0.95, 1.4), (0.7, 0.95), (0.6, 1.0), (0.25, 0.8), (0.88, 1.0), (0.3, 0.35))
suv = CarStyle(
    (4.6, 1.86, 1.7), (0.8, 1.35), (0.6, 0.95), (0.2, 0.8), (0.08, 0.2), (1.02, 1.17), (0.33, 0.39))
jeep = CarStyle(
    (4.3, 1.85, 1.85), (1.0, 1.35), (0.2, 0.5), (0.06, 0.2), (0.07, 0.1), (1.1, 1.25), (0.36, 0.42))
# fmt: on


def _load_colour(rng: Generator) -> tuple[int, int, int]:
    return _LOAD_COLOURS[rng.integers(len(_LOAD_COLOURS))]


def open_bed(x_m: Span, width_m: float, z_m: Span, colour: Sequence[int] | None = None) -> Mesh:
    """Build a floor with four walls. With no colour, it is painted as the vehicle is."""
    half, material = width_m / 2, Material.PAINT if colour is None else Material.WALL
    parts = [block(x_m, (-half, half), (z_m[0], z_m[0] + 0.08), material, colour)]
    parts += [block(x_m, (y, y + 0.06), z_m, material, colour) for y in (-half, half - 0.06)]
    ends_m = (x_m[0], x_m[1] - 0.06)
    parts += [block((x, x + 0.06), (-half, half), z_m, material, colour) for x in ends_m]
    return merge(parts)


def pickup(rng: Generator) -> Mesh:
    """Build a pickup with a short or long cab, whose bed is open or covered."""
    bed, belt, cowl = rng.uniform(1.4, 2.2), rng.uniform(1.1, 1.25), rng.uniform(3.9, 4.25)
    roof_front = cowl - rng.uniform(0.45, 0.75)
    roofline = [(bed, belt + 0.1), (bed + 0.15, 1.8), (roof_front, 1.8), (cowl, belt + 0.05)]
    roofline += [(5.15, belt - rng.uniform(0.03, 0.2)), (5.3, 0.75)]
    screens = [(bed, bed + 0.15), (roof_front, cowl)]
    parts = [
        body(
            roofline,
            1.86,
            0.3,
            belt,
            [4.4],
            0.39,
            panes(bed + 0.25, cowl - 0.2, 2),
            screens,
            mirror_m=_MIRROR_M,
        ),
        open_bed((0, bed), 1.86, (0.62, belt + 0.08)),
        wheels([1.05], 1.84, 0.39),
    ]
    if rng.random() < 0.35:
        top_m = rng.choice([belt + 0.12, 1.78])
        parts.append(block((0.03, bed), (-0.86, 0.86), (belt, top_m), Material.PAINT))
    return with_plates(*parts, z_m=0.52)


def van(rng: Generator) -> Mesh:
    """Build a panel van or a minibus, with a flat or a long nose."""
    cowl, belt = 5.2 - rng.uniform(0.35, 1.0), rng.uniform(1.1, 1.3)
    front, cab_m = cowl - rng.uniform(0.45, 0.8), rng.uniform(1.85, 2.1)
    roofline = [(0, 1.3), (rng.uniform(0.04, 0.2), 2.1), (0.35, 2.2), (front - 0.45, 2.2)]
    roofline += [(front, cab_m), (cowl, belt + 0.05), (5.1, belt - 0.2), (5.2, 0.65)]
    windows = panes(0.4, cowl - 0.3, 4) if rng.random() < 0.5 else [(front - 0.6, cowl - 0.3)]
    shell = body(
        roofline, 1.95, 0.22, belt, (rng.uniform(0.9, 1.3), 4.3), 0.34, windows, [(front, cowl)],
        taper=rng.uniform(0.8, 0.92), header_m=0.3, mirror_m=_MIRROR_M,
    )  # fmt: skip
    return with_plates(shell)


def _chassis(length_m: float, axles_m: Sequence[float]) -> Mesh:
    frame = block((0, length_m), (-0.45, 0.45), (0.55, 1.1), Material.RUBBER)
    bumper = block((0, 0.1), (-1.2, 1.2), (0.5, 0.66), Material.METAL)
    return merge([frame, bumper, wheels(axles_m, 2.5, 0.52)])


def _closed_load(rng: Generator, length_m: float, top_m: float) -> Mesh:
    return block((0, length_m), (-1.25, 1.25), (1.12, top_m), Material.WALL, _load_colour(rng))


def _tank(rng: Generator, length_m: float, top_m: float) -> Mesh:
    z_m, radius_m = (top_m + 0.95) / 2, min((top_m - 1.15) / 2, 1.22)
    radii = [0.65 * radius_m, *[radius_m] * 16, 0.65 * radius_m]
    material = Material.METAL if rng.random() < 0.5 else Material.PAINT
    walkway = block((0.8, length_m - 0.8), (-0.3, 0.3), (z_m, top_m), Material.METAL)
    return merge([rod((0, 0, z_m), (length_m, 0, z_m), radii, material, sides=14), walkway])


def _skip(rng: Generator, length_m: float, top_m: float) -> Mesh:
    colour, rim_m = _load_colour(rng), top_m - rng.uniform(0.2, 0.6)
    x_m = (length_m - 0.1, length_m + 0.7)
    return merge(
        [
            open_bed((0, length_m), 2.5, (1.15, rim_m), colour),
            block((x_m[0], length_m), (-1.1, 1.1), (rim_m, top_m), Material.WALL, colour),
            block(x_m, (-1.1, 1.1), (top_m - 0.06, top_m), Material.WALL, colour),
            block((0.1, x_m[0]), (-1.15, 1.15), (1.2, rng.uniform(1.3, rim_m)), Material.WOOD),
        ]
    )


def _rigid(
    rng: Generator, load: Callable[[Generator, float, float], Mesh], length_m: float, top_m: float
) -> Mesh:
    load_m = length_m - rng.uniform(1.9, 2.5)
    rear_m = load_m * rng.uniform(0.2, 0.32)
    axles_m = [rear_m, rear_m + 1.35][: rng.integers(1, 3)]
    driver = cab(load_m + 0.15, length_m, 2.44, top_m * rng.uniform(0.76, 0.95), 0.52)
    return with_plates(_chassis(load_m + 0.2, axles_m), load(rng, load_m, top_m), driver)


def box_truck(rng: Generator) -> Mesh:
    """Build a light truck with a closed box or a flat bed."""
    load_m, wheel_m = rng.uniform(4.6, 5.5), rng.uniform(0.36, 0.46)
    driver = cab(load_m + 0.1, 7.2, rng.uniform(1.9, 2.25), rng.uniform(2.2, 2.8), wheel_m)
    axles_m = [rng.uniform(1.3, 2.0)]
    if rng.random() < 0.7:
        return with_plates(cargo(load_m, 2.3, 3.2, axles_m, wheel_m), driver)
    goods = block((rng.uniform(0.3, 3), load_m - 0.2), (-1, 1), (1.2, 3.0), Material.WOOD)
    bed = open_bed((0, load_m), 2.3, (1.1, 1.7), _load_colour(rng))
    return with_plates(cargo(load_m, 2.3, 1.1, axles_m, wheel_m), bed, goods, driver)


def lorry(rng: Generator) -> Mesh:
    """Build a heavy rigid truck with a closed body."""
    return _rigid(rng, _closed_load, 9.5, 3.85)


def tanker(rng: Generator) -> Mesh:
    """Build a rigid truck with a round tank."""
    return _rigid(rng, _tank, 9.0, 3.4)


def tipper(rng: Generator) -> Mesh:
    """Build a rigid truck with an open body that is partly loaded."""
    return _rigid(rng, _skip, 8.2, 3.3)


def tractor_unit(rng: Generator) -> Mesh:
    """Build a tractor unit's cab. Its driven axle is under the semi-trailer, and in that mesh."""
    height_m = rng.uniform(3.1, 3.7)
    spoiler = block((0.5, rng.uniform(1.2, 2.1)), (-1, 1), (height_m, 3.8), Material.PAINT)
    frame = block((0, 0.6), (-0.9, 0.9), (0.4, 1.1), Material.RUBBER)
    return with_plates(cab(rng.uniform(0.3, 0.7), 2.9, 2.48, height_m, 0.52), spoiler, frame)


def semi_trailer(rng: Generator) -> Mesh:
    """Build a semi-trailer with a closed body, a tank or an open body."""
    load = (_closed_load, _closed_load, _closed_load, _tank, _skip)[rng.integers(5)]
    axles_m = [*(rng.uniform(1.8, 3.0) + 1.3 * np.arange(rng.integers(2, 4))), 11.3]
    parts = [_chassis(12.8, axles_m), load(rng, 12.1 if load is _skip else 12.8, 3.9)]
    if rng.random() < 0.5:
        parts.append(block((6.4, 9.8), (-1.22, 1.22), (0.45, 1.0), Material.METAL))
    return with_plates(*parts)


def trailer(rng: Generator) -> Mesh:
    """Build a drawbar trailer with its axles at its ends or in its middle."""
    inset_m = rng.uniform(1.0, 1.6) if rng.random() < 0.5 else rng.uniform(2.6, 2.95)
    axles_m = [inset_m, 7.1 - inset_m]
    load = _closed_load if rng.random() < 0.75 else _tank
    return with_plates(_chassis(7.1, axles_m), load(rng, 7.1, 3.85))


def lorry_with_trailer(rng: Generator) -> Mesh:
    """Build a lorry and its trailer as one rigid body."""
    drawbar = rod((6.5, 0, 0.7), (8.6, 0, 0.7), 0.06, Material.METAL)
    return merge([trailer(rng), drawbar, lorry(rng).placed((8.3, 0, 0))])


def tractor_with_semi_trailer(rng: Generator) -> Mesh:
    """Build a tractor unit and its semi-trailer as one rigid body."""
    frame = block((12.5, 13.4), (-0.45, 0.45), (0.55, 1.1), Material.RUBBER)
    return merge([semi_trailer(rng), frame, tractor_unit(rng).placed((13.2, 0, 0))])


def _bus(rng: Generator, length_m: float, belt_m: float, axles_m: Sequence[float]) -> Mesh:
    top_m = belt_m + (rng.uniform(1.6, 1.8) if belt_m < 1.6 else rng.uniform(1.35, 1.55))
    screen = (length_m - rng.uniform(0.15, 0.35 * belt_m), length_m - 0.03)
    roofline = [(0, top_m - 0.3), (rng.uniform(0.1, 0.4), top_m), (screen[0] - 0.3, top_m)]
    roofline += [(screen[0], top_m - 0.3), (screen[1], 1.25), (length_m, 0.9)]
    windows = panes(0.7, length_m - 0.5, round(length_m / rng.uniform(1.3, 1.9)))
    shell = body(
        roofline, 2.55, 0.3, belt_m, axles_m, 0.49, windows, [screen],
        taper=rng.uniform(0.9, 0.97), header_m=rng.uniform(0.35, 0.65),
    )  # fmt: skip
    units = [
        block((x, x + rng.uniform(1.2, 3)), (-0.9, 0.9), (top_m, top_m + 0.25), Material.METAL)
        for x in rng.uniform(0.6, length_m - 4, rng.integers(1, 4))
    ]
    return with_plates(shell, *units)


def bus(rng: Generator) -> Mesh:
    """Build a city bus with a low floor."""
    return _bus(rng, 11.6, rng.uniform(1.1, 1.45), (rng.uniform(2.8, 3.5), rng.uniform(8.8, 9.3)))


def coach(rng: Generator) -> Mesh:
    """Build a coach with a high floor, on two or three axles."""
    return _bus(rng, 12.8, rng.uniform(1.85, 2.15), (2.3, 3.7, 10.1)[rng.integers(2) :])


def articulated_bus(rng: Generator) -> Mesh:
    """Build a straight articulated bus, with bellows between its halves."""
    x_m, belt_m = rng.uniform(6.2, 7.0), rng.uniform(1.2, 1.4)
    bellows = block((x_m, x_m + 1.5), (-1.28, 1.28), (0.3, belt_m + 1.82), Material.RUBBER)
    return merge([_bus(rng, 18, belt_m, (3.3, 9.4, 15.3)), bellows])
