"""Pedestrians of different builds, at any phase of their gait."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, block, merge, rod
from polecast.scenarios.shapes.people import Joint, Limb, figure

_THIGH_M, _SHIN_M, _ARM_M, _ANKLE_M = 0.43, 0.42, 0.29, 0.08


def _limb(root: Joint, lengths_m: tuple[float, float], angles_rad: tuple[float, float]) -> Limb:
    """Two segments that hang from a joint. Angles are forward from straight down."""
    x = root[0] + np.cumsum(lengths_m * np.sin(angles_rad))
    z = root[1] - np.cumsum(lengths_m * np.cos(angles_rad))
    return (x[0], z[0]), (x[1], z[1])


@dataclass(frozen=True)
class Walker:
    """A kind of pedestrian. All are built at an adult's height, and their boxes scale them."""

    swing_rad: float = 0.3  # of the thigh, to each side of the vertical
    carries: str = ""  # backpack, phone, umbrella or pram
    head_m: float = 0.0  # the radius of a child's larger head
    stands_at_rest: bool = False

    def __call__(self, rng: Generator, phase_rad: float | None = None) -> Mesh:
        """Build a person who stands, or who walks with the left leg foremost at phase pi / 2."""
        swing = self.swing_rad * rng.uniform(0.9, 1.1) * (phase_rad is not None)
        phases = (phase_rad or 0.0) + np.array([0, np.pi])
        # The knee bends while its leg swings forward, and is straight while it carries the body.
        thighs, knees = swing * np.sin(phases), 2.4 * swing * np.cos(phases).clip(0) ** 2
        angles = [(t + k / 3, t - 2 * k / 3) for t, k in zip(thighs, knees, strict=True)]
        lowest_m = min(_limb((0, 0), (_THIGH_M, _SHIN_M), pair)[1][1] for pair in angles)
        hip = (0.0, _ANKLE_M - lowest_m)
        neck = (rng.uniform(0, 0.08), hip[1] + 0.54)
        legs = [_limb(hip, (_THIGH_M, _SHIN_M), pair) for pair in angles]
        shoulder, elbow_rad = (neck[0], neck[1] - 0.07), rng.uniform(0.1, 0.5)
        arms = [_limb(shoulder, (_ARM_M, _ARM_M), (-t, elbow_rad - t)) for t in 0.8 * thighs]
        if self.carries in ("phone", "umbrella", "pram"):
            arms[0] = _limb(shoulder, (_ARM_M, _ARM_M), (0.1, 1.3 if self.carries == "pram" else 2))
        if self.carries == "pram":
            arms[1] = arms[0]
        parts = [figure(hip, neck, legs, arms), *self._carried(rng, neck)]
        if rng.random() < 0.5:
            hem, radii = (0, 0, hip[1] - rng.uniform(0.05, 0.4)), (0.2, 0.19, 0.2, 0.17)
            coat = rod(hem, (neck[0], 0, neck[1] - 0.08), radii, Material.CLOTH)
            parts.append(coat.placed(scale=(0.85, 1.15, 1)))
        if self.head_m:
            radii_m = [share * self.head_m for share in (0.5, 0.9, 1, 0.85, 0.3)]
            crown = (neck[0], 0, neck[1] + 0.34)
            parts.append(rod((neck[0], 0, neck[1] + 0.03), crown, radii_m, Material.SKIN))
        return merge(parts)

    def _carried(self, rng: Generator, neck: Joint) -> list[Mesh]:
        x, z = neck
        if self.carries == "backpack":
            x_m, z_m = (x - rng.uniform(0.26, 0.36), x - 0.1), (z - rng.uniform(0.4, 0.55), z)
            return [block(x_m, (-0.16, 0.16), z_m, Material.WALL, (60, 70, 60))]
        if self.carries == "umbrella":
            rim, top = (0.12, 0.05, z + 0.27), (rng.uniform(0.08, 0.18), 0.05, z + 0.52)
            radii_m = [share * rng.uniform(0.47, 0.52) for share in (1, 0.8, 0.48, 0.02)]
            shaft = rod((x + 0.28, 0.24, z - 0.25), top, 0.01, Material.METAL, sides=4)
            return [shaft, rod(rim, top, radii_m, Material.CLOTH)]
        if self.carries == "pram":
            dark, top_m = (60, 64, 80), rng.uniform(0.65, 0.8)
            hood_m = rng.choice([0.55, 0.95])
            parts = [
                block((0.55, 1.3), (-0.21, 0.21), (0.45, top_m), Material.WALL, dark),
                block((hood_m, hood_m + 0.35), (-0.21, 0.21), (top_m, 1.02), Material.WALL, dark),
            ]
            for y in (-0.25, 0.25):
                parts.append(rod((x + 0.3, y, 1.03), (1.2, y, 0.12), 0.015, Material.METAL))
                parts += [
                    rod((at, y - 0.02, 0.12), (at, y + 0.02, 0.12), 0.12, Material.RUBBER)
                    for at in (0.62, 1.2)
                ]
            return parts
        return []
