"""Pedestrians and riders, as limbs between joints."""

from collections.abc import Sequence

import numpy as np

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, block, loft, merge, rod

Joint = tuple[float, float]  # x, z; each limb's y follows from its side
Limb = tuple[Joint, Joint]  # knee and ankle, or elbow and hand
_TROUSERS = (52, 58, 76)


def figure(
    hip: Joint, neck: Joint, legs: Sequence[Limb], arms: Sequence[Limb], knees_m: float = 0.1
) -> Mesh:
    """A body with its left limbs first. `knees_m` is half the distance between the knees."""

    def at(joint: Joint, y_m: float = 0.0, up_m: float = 0.0) -> np.ndarray:
        return np.array([joint[0], y_m, joint[1] + up_m])

    angles = np.arange(10) * np.pi / 5
    oval = np.column_stack([0.125 * np.cos(angles), 0.2 * np.sin(angles), 0 * angles])
    spine = np.linspace(at(hip, up_m=-0.08), at(neck), 6)
    girth = np.array([0.85, 0.95, 0.85, 0.98, 1.05, 0.6])
    head = (0.045, 0.07, 0.098, 0.1, 0.085, 0.03)
    parts = [
        loft(spine[:, None] + girth[:, None, None] * oval, Material.CLOTH),
        rod(at(neck), at(neck) + np.array([0.03, 0, 0.28]), head, Material.SKIN),
    ]
    for side, (knee, ankle), (elbow, hand) in zip((1, -1), legs, arms, strict=True):
        y = side * knees_m
        shoe = (
            (ankle[0] - 0.06, ankle[0] + 0.18),
            (y - 0.05, y + 0.05),
            (ankle[1] - 0.08, ankle[1]),
        )
        parts += [
            rod(at(hip, side * 0.09), at(knee, y), (0.09, 0.065), Material.WALL, _TROUSERS),
            rod(at(knee, y), at(ankle, y), (0.065, 0.045), Material.WALL, _TROUSERS),
            block(*shoe, Material.RUBBER),
            rod(at(neck, side * 0.21, -0.07), at(elbow, side * 0.25), 0.05, Material.CLOTH),
            rod(at(elbow, side * 0.25), at(hand, side * 0.24), (0.045, 0.035), Material.CLOTH),
        ]
    return merge(parts)


_STANDING_LEGS = [((0.02, 0.5), (0.0, 0.08))] * 2
_HANGING_ARM = ((-0.02, 1.13), (0.04, 0.82))


def standing() -> Mesh:
    return figure((0, 0.93), (0, 1.47), _STANDING_LEGS, [_HANGING_ARM] * 2)


def walking() -> Mesh:
    legs = [((0.14, 0.5), (0.17, 0.08)), ((-0.03, 0.5), (-0.2, 0.14))]
    arms = [((-0.09, 1.14), (-0.1, 0.84)), ((0.05, 1.13), (0.19, 0.87))]
    return figure((0, 0.92), (0.02, 1.46), legs, arms)


def striding() -> Mesh:
    legs = [((-0.1, 0.5), (-0.33, 0.16)), ((0.21, 0.52), (0.29, 0.08))]
    arms = [((0.13, 1.14), (0.33, 0.98)), ((-0.14, 1.15), (-0.19, 0.86))]
    return figure((0, 0.9), (0.05, 1.44), legs, arms)


def with_backpack() -> Mesh:
    pack = block((-0.3, -0.1), (-0.15, 0.15), (0.98, 1.42), Material.WALL, (60, 70, 60))
    return merge([walking(), pack])


def on_phone() -> Mesh:
    arms = [((0.03, 1.13), (0.3, 1.27)), _HANGING_ARM]
    return figure((0, 0.93), (0.03, 1.46), _STANDING_LEGS, arms)


def hoop(x_m: float, radius_m: float, tyre_m: float) -> Mesh:
    """A spoked wheel: rays pass through its middle."""
    around, section = np.meshgrid(
        np.linspace(0, 2 * np.pi, 17), np.arange(4) * np.pi / 2, indexing="ij"
    )
    r = radius_m - tyre_m + tyre_m * np.cos(section)
    rings = [x_m + r * np.cos(around), tyre_m * np.sin(section), radius_m + r * np.sin(around)]
    return loft(np.stack(rings, axis=-1), Material.RUBBER)


def bicycle() -> Mesh:
    rear, crank, saddle = (-0.55, 0, 0.34), (-0.1, 0, 0.29), (-0.28, 0, 0.92)
    stem, front = (0.36, 0, 1.02), (0.55, 0, 0.34)
    tubes: list[tuple[Sequence[float], Sequence[float]]]
    tubes = [(rear, crank), (rear, saddle), (crank, saddle), (crank, stem), (saddle, stem)]
    tubes += [(stem, front), ((0.36, -0.3, 1.03), (0.36, 0.3, 1.03))]
    legs = [((0.12, 0.82), (-0.02, 0.46)), ((-0.03, 0.6), (-0.2, 0.24))]
    return merge(
        [
            hoop(-0.55, 0.34, 0.025),
            hoop(0.55, 0.34, 0.025),
            *(rod(a, b, 0.02, Material.METAL, sides=5) for a, b in tubes),
            block((-0.8, -0.79), (-0.04, 0.04), (0.68, 0.74), Material.RETRO),
            figure((-0.26, 1.0), (0.02, 1.46), legs, [((0.17, 1.2), (0.36, 1.05))] * 2, 0.13),
        ]
    )


def motorcycle() -> Mesh:
    legs = [((0.17, 0.76), (-0.08, 0.38))] * 2
    return merge(
        [
            rod((-0.72, -0.08, 0.31), (-0.72, 0.08, 0.31), 0.31, Material.RUBBER, sides=16),
            rod((0.73, -0.06, 0.31), (0.73, 0.06, 0.31), 0.31, Material.RUBBER, sides=16),
            block((-0.35, 0.35), (-0.18, 0.18), (0.18, 0.6), Material.METAL),
            rod((-1.0, 0, 0.76), (0.62, 0, 0.76), (0.07, 0.14, 0.15, 0.21, 0.16), Material.PAINT),
            rod((0.73, 0, 0.31), (0.45, 0, 1.05), 0.06, Material.METAL),
            rod((0.42, -0.39, 1.06), (0.42, 0.39, 1.06), 0.02, Material.METAL),
            block((-1.05, -1.04), (-0.11, 0.11), (0.55, 0.72), Material.RETRO),
            figure((-0.28, 0.93), (-0.05, 1.36), legs, [((0.16, 1.12), (0.42, 1.07))] * 2, 0.25),
        ]
    )
