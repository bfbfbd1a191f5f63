"""Cars, vans, trucks and buses, skinned from a side profile."""

from collections.abc import Sequence

import numpy as np

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, block, loft, merge, rod

Span = tuple[float, float]
_ARCH_STATIONS = np.array([-1.0, -0.7, 0.0, 0.7, 1.0])
_SIDE_WINDOW_PANELS, _ROOF_PANEL, _FLOOR_PANEL = [3, 7], 5, 11


def body(
    roofline_m: Sequence[Span],
    width_m: float,
    floor_m: float,
    belt_m: float,
    axles_m: Sequence[float],
    wheel_m: float,
    side_windows_m: Sequence[Span],
    screens_m: Sequence[Span],
    *,
    taper: float = 0.8,
    header_m: float = 0.07,
    mirror_m: float = 0.0,
) -> Mesh:
    """A painted shell under a roofline of (x, z), with arches cut for wheels of this radius.

    Windows are spans of x. `taper` is the roof's share of the width, and `header_m` the depth
    of paint above the side windows. The mirrors reach `mirror_m` beyond the width.
    """
    roof_x, roof_z = np.array(roofline_m).T
    rear, front = roof_x[0], roof_x[-1]
    arch_m = wheel_m * 1.2
    arches = (np.array(axles_m)[:, None] + arch_m * _ARCH_STATIONS).ravel()
    x = np.concatenate([roof_x, arches, np.ravel(side_windows_m), [rear + 0.3, front - 0.3]])
    x = np.unique(x.clip(rear, front).round(4))
    top = np.interp(x, roof_x, roof_z)
    belt = np.minimum(belt_m, top - 0.05)
    from_axle = np.abs(x[:, None] - axles_m).min(axis=1) / arch_m
    arch = wheel_m + arch_m * np.sqrt((1 - from_axle**2).clip(0))
    floor = np.minimum(np.where(from_axle < 0.99, np.maximum(arch, floor_m), floor_m), belt - 0.1)
    half = width_m / 2 * np.interp(np.minimum(x - rear, front - x), [0, 0.3], [0.84, 1])
    cabin = (top - belt) / (roof_z.max() - belt_m)
    roof_half = half * (0.95 + (taper - 0.95) * cabin.clip(0, 1))
    side = [
        (half * 0.93, floor),
        (half, floor + 0.3 * (belt - floor)),
        (half, floor + 0.8 * (belt - floor)),
        (half * 0.97, belt),
        (roof_half, np.maximum(top - header_m, belt + 0.02)),
        (roof_half * 0.88, top),
    ]
    ring = side + [(-y, z) for y, z in reversed(side)]

    def within(spans: Sequence[Span]) -> np.ndarray:
        middles = (x[1:] + x[:-1]) / 2
        return np.flatnonzero(np.any([(a < middles) & (middles < b) for a, b in spans], axis=0))

    panels = np.full((len(x) - 1, len(ring)), Material.PAINT)
    panels[within(side_windows_m)[:, None], _SIDE_WINDOW_PANELS] = Material.GLASS
    panels[within(screens_m), _ROOF_PANEL] = Material.GLASS
    panels[:, _FLOOR_PANEL] = Material.RUBBER
    shell = loft(np.stack([np.column_stack([x, y, z]) for y, z in ring], axis=1), panels)
    mirror_x_m, tall_m = max(end for _, end in screens_m) - 0.35, 0.13 if belt_m < 1.4 else 0.35
    mirrors = (
        block(
            (mirror_x_m, mirror_x_m + 0.1),
            (s * width_m * 0.47, s * (width_m / 2 + mirror_m)),
            (belt_m, belt_m + tall_m),
            Material.PAINT,
        )
        for s in (-1, 1)
    )
    return merge([shell, wheels(axles_m, width_m, wheel_m), *mirrors])


def wheels(axles_m: Sequence[float], width_m: float, radius_m: float) -> Mesh:
    parts = []
    for x in axles_m:
        for side in (-1, 1):
            inner, outer, hub = (
                (x, side * (width_m / 2 - inset), radius_m)
                for inset in (0.7 * radius_m, 0.02, 0.01)
            )
            parts.append(rod(inner, outer, radius_m, Material.RUBBER, sides=16))
            parts.append(rod(outer, hub, 0.6 * radius_m, Material.METAL))
    return merge(parts)


def _plate(x_m: float, z_m: float) -> Mesh:
    return block((x_m - 0.01, x_m + 0.01), (-0.26, 0.26), (z_m, z_m + 0.12), Material.RETRO)


def with_plates(*parts: Mesh, z_m: float = 0.42) -> Mesh:
    whole = merge(parts)
    x = whole.vertices_m[:, 0]
    return merge([whole, _plate(x.min(), z_m + 0.1), _plate(x.max(), z_m)])


def panes(start_m: float, end_m: float, count: int) -> list[Span]:
    edges = np.linspace(start_m, end_m, count + 1)
    return [(edges[k] + 0.05, edges[k + 1] - 0.05) for k in range(count)]


def hatchback() -> Mesh:
    roofline = [(0, 0.7), (0.08, 1.02), (0.5, 1.43), (1.5, 1.48), (2.3, 1.43), (3.1, 0.98)]
    roofline += [(3.9, 0.8), (4.1, 0.6)]
    windows, screens = panes(0.6, 2.9, 2), [(0.08, 0.5), (2.3, 3.1)]
    return with_plates(body(roofline, 1.76, 0.17, 0.94, (0.7, 3.3), 0.31, windows, screens))


def saloon() -> Mesh:
    roofline = [(0, 0.7), (0.08, 1.0), (0.7, 1.05), (1.45, 1.41), (2.1, 1.45), (2.7, 1.4)]
    roofline += [(3.5, 0.97), (4.45, 0.78), (4.7, 0.58)]
    windows, screens = panes(1.1, 3.3, 2), [(0.7, 1.45), (2.7, 3.5)]
    return with_plates(body(roofline, 1.82, 0.16, 0.94, (1.0, 3.8), 0.32, windows, screens))


def suv() -> Mesh:
    roofline = [(0, 0.8), (0.07, 1.18), (0.42, 1.64), (1.6, 1.7), (2.65, 1.65), (3.35, 1.15)]
    roofline += [(4.4, 1.0), (4.6, 0.72)]
    windows, screens = panes(0.45, 3.15, 3), [(0.07, 0.42), (2.65, 3.35)]
    shell = body(roofline, 1.88, 0.22, 1.1, (0.9, 3.65), 0.37, windows, screens)
    return with_plates(shell, z_m=0.5)


def jeep() -> Mesh:
    roofline = [(0.25, 1.15), (0.27, 1.3), (0.33, 1.8), (0.5, 1.85), (2.75, 1.85), (3.0, 1.25)]
    roofline += [(4.2, 1.16), (4.3, 0.85)]
    windows, screens = panes(0.45, 2.8, 3), [(0.27, 0.33), (2.75, 3.0)]
    shell = body(roofline, 1.87, 0.34, 1.2, (0.95, 3.6), 0.4, windows, screens, taper=0.88)
    spare = rod((0, 0, 1.0), (0.25, 0, 1.0), 0.38, Material.RUBBER, sides=16)
    return with_plates(shell, spare, z_m=0.5)


def van() -> Mesh:
    roofline = [
        (0, 2.05),
        (0.12, 2.2),
        (3.6, 2.2),
        (3.9, 2.05),
        (4.6, 1.3),
        (5.2, 1.05),
        (5.3, 0.7),
    ]
    shell = body(
        roofline, 2.0, 0.22, 1.25, (1.05, 4.35), 0.35, [(3.3, 4.3)], [(3.9, 4.6)],
        taper=0.86, header_m=0.25,
    )  # fmt: skip
    return with_plates(shell)


def cab(rear_m: float, front_m: float, width_m: float, height_m: float, wheel_m: float) -> Mesh:
    belt_m = 0.58 * height_m
    screen = (front_m - 0.3, front_m - 0.04)
    roofline = [(rear_m, height_m), (front_m - 0.5, height_m), (screen[0], height_m - 0.2)]
    roofline += [(screen[1], belt_m), (front_m, belt_m - 0.3)]
    return body(
        roofline, width_m, 0.38, belt_m, [front_m - 1.15], wheel_m,
        [(front_m - 1.3, front_m - 0.3)], [screen], taper=0.9, header_m=0.3,
    )  # fmt: skip


def cargo(
    length_m: float, width_m: float, height_m: float, axles_m: Sequence[float], wheel_m: float
) -> Mesh:
    """A closed box on an open chassis, so that low rays pass beneath it."""
    deck_m, half = 2 * wheel_m + 0.12, width_m / 2
    return merge(
        [
            block((0, length_m), (-half, half), (deck_m, height_m), Material.WALL, (214, 214, 210)),
            block((0.2, length_m), (-0.45, 0.45), (wheel_m, deck_m), Material.RUBBER),
            block((0, 0.1), (-half, half), (0.5, 0.66), Material.METAL),
            wheels(axles_m, width_m, wheel_m),
        ]
    )


def box_truck() -> Mesh:
    return with_plates(cargo(5.3, 2.3, 3.2, [1.7], 0.42), cab(5.4, 7.2, 2.1, 2.4, 0.42))


def lorry() -> Mesh:
    tank = rod((4.6, 0.85, 0.7), (6.2, 0.85, 0.7), 0.32, Material.METAL)
    load = cargo(7.4, 2.5, 3.9, [1.9, 3.2], 0.52)
    return with_plates(load, tank, cab(7.5, 9.6, 2.46, 3.4, 0.52))


def trailer() -> Mesh:
    return merge([cargo(7.3, 2.5, 3.9, [1.2, 6.1], 0.5), _plate(0, 0.52)])


def lorry_with_trailer() -> Mesh:
    drawbar = rod((6.5, 0, 0.7), (8.8, 0, 0.7), 0.06, Material.METAL)
    return merge([trailer(), drawbar, lorry().placed((8.5, 0, 0))])


def bus() -> Mesh:
    roofline = [(0, 2.8), (0.15, 3.0), (11.6, 3.0), (11.78, 2.7), (11.97, 1.2), (12, 0.9)]
    shell = body(
        roofline, 2.55, 0.3, 1.3, (3.3, 9.3), 0.48, panes(0.8, 11.6, 8), [(11.78, 11.97)],
        taper=0.95, header_m=0.55,
    )  # fmt: skip
    return with_plates(shell, block((6.2, 8.8), (-0.85, 0.85), (3.0, 3.22), Material.METAL))


def school_bus() -> Mesh:
    roofline = [(0, 2.8), (0.2, 3.05), (8.9, 3.05), (9.15, 2.65), (9.35, 1.8), (10.7, 1.6)]
    roofline += [(10.8, 1.1)]
    shell = body(
        roofline, 2.44, 0.55, 1.8, (2.9, 9.8), 0.5, panes(0.4, 9.0, 10), [(9.15, 9.35)],
        taper=0.93, header_m=0.5,
    )  # fmt: skip
    return with_plates(shell, z_m=0.65)


def cone() -> Mesh:
    orange = (235, 90, 20)
    return merge(
        [
            block((-0.19, 0.19), (-0.19, 0.19), (0, 0.04), Material.RUBBER),
            rod((0, 0, 0.04), (0, 0, 0.35), (0.14, 0.085), Material.WALL, orange, sides=12),
            rod((0, 0, 0.35), (0, 0, 0.55), (0.085, 0.05), Material.RETRO, sides=12),
            rod((0, 0, 0.55), (0, 0, 0.7), (0.05, 0.025), Material.WALL, orange, sides=12),
        ]
    )


def box() -> Mesh:
    return block((0, 1), (0, 1), (0, 1), Material.PAINT)
