"""Draws the design of a random junction from a seed: its style, its arms and their lanes."""

import functools
from dataclasses import dataclass

import numpy as np

from polecast.scenarios.seeds import stream

ARM_M = 150.0
FENCED_MEDIAN_M = 0.9  # it has no kerb, so its fence stands on the asphalt
_STRAIGHT_M = 45.0  # an arm bends only beyond the junction
_MIN_ANGLE_DEG = 48.0


@dataclass(frozen=True)
class Style:
    """A kind of street. A pair is a range, and a share is the chance that an arm has that thing."""

    name: str
    share: float  # of all sites
    lanes: tuple[int, int]  # in each direction
    corner_radius_m: tuple[float, float]
    building_setback_m: tuple[float, float]  # from the carriageway
    bank_m: float  # the greatest height of embankments and cuttings
    median_share: float
    parking_share: float
    cycle_lane_share: float
    gantry_share: float


STYLES = (
    Style("city", 0.24, (1, 3), (5, 12), (5, 10), 0.6, 0.35, 0.55, 0.4, 0.15),
    Style("narrow", 0.13, (1, 1), (2.5, 5), (2.6, 4.5), 0.0, 0.0, 0.7, 0.0, 0.0),
    Style("suburb", 0.2, (1, 2), (5, 12), (9, 17), 2.0, 0.25, 0.4, 0.2, 0.1),
    Style("rural", 0.18, (1, 4), (9, 20), (18, 45), 4.0, 0.45, 0.0, 0.0, 0.35),
    Style("arterial", 0.25, (2, 5), (12, 26), (20, 40), 1.2, 0.8, 0.15, 0.75, 0.55),
)


@dataclass(frozen=True)
class Arm:
    """A road that leaves the junction. A width of 0 means that the arm lacks that strip."""

    yaw_rad: float
    bend_rad: float
    lanes: tuple[int, int]  # toward the junction, and away from it
    lane_m: float
    median_m: float
    cycle_lane_m: float
    parking_m: float
    verge_m: float  # between the kerb and the footway
    footway_m: float
    speed_mps: float
    gantry_height_m: float

    def line_m(self, left_m: float = 0.0) -> np.ndarray:
        """Return (N, 2) points from the junction outward, this far left of the arm's middle."""
        along_m = np.append(0, np.linspace(_STRAIGHT_M, ARM_M, 8))
        turned = np.clip((along_m - _STRAIGHT_M) / (ARM_M - _STRAIGHT_M), 0, 1)
        ahead = np.exp(1j * (self.yaw_rad + self.bend_rad * turned))
        points = np.cumsum(np.diff(along_m, prepend=0) * ahead) + 1j * left_m * ahead
        return np.column_stack([points.real, points.imag])

    def kerb_m(self, direction: int) -> float:
        """Return the distance from the middle to the inward (0) or outward (1) lanes' kerb."""
        lanes_m = self.lanes[direction] * self.lane_m
        return self.median_m / 2 + lanes_m + self.cycle_lane_m + self.parking_m


@dataclass(frozen=True)
class Design:
    """A junction at the origin."""

    seed: int
    style: Style
    arms: tuple[Arm, ...]  # anticlockwise
    corner_radius_m: float
    has_signals: bool
    ring_radius_m: float  # 0 unless the junction is a roundabout


@functools.lru_cache(maxsize=16)
def draw_design(seed: int) -> Design:
    """Draw the junction of a site's seed."""
    rng = stream(seed, "design")
    style = STYLES[rng.choice(len(STYLES), p=[style.share for style in STYLES])]
    is_roundabout = style.name in ("suburb", "rural") and rng.random() < 0.2
    most_lanes = 1 if is_roundabout else int(rng.integers(style.lanes[0], style.lanes[1] + 1))
    has_footways = style.name != "rural" or rng.random() < 0.6
    yaws_rad = _arm_yaws_rad(rng, 65.0 if is_roundabout else _MIN_ANGLE_DEG)
    arms = []
    for k, yaw_rad in enumerate(yaws_rad):
        lanes = max(most_lanes - int(rng.integers(3)) * (k % 2 or k == 4), 1)
        arms.append(_draw_arm(rng, style, yaw_rad, lanes, has_footways, is_roundabout))
    return Design(
        seed,
        style,
        tuple(arms),
        rng.uniform(*style.corner_radius_m),
        has_signals=not is_roundabout and (most_lanes > 1 or len(arms) > 4 or rng.random() < 0.5),
        ring_radius_m=rng.uniform(17, 25) * is_roundabout,
    )


def _arm_yaws_rad(rng: np.random.Generator, min_angle_deg: float) -> list[float]:
    count = int(rng.choice([3, 4, 5], p=[0.3, 0.57, 0.13]))
    regular_deg = [0, 90, 180] if count == 3 else np.arange(count) * 360 / count
    spread_deg = rng.choice([2, 10, 25])
    while True:
        yaws_deg = regular_deg + rng.normal(0, spread_deg, count)
        if np.diff(yaws_deg, append=yaws_deg[0] + 360).min() >= min_angle_deg:
            return np.radians(yaws_deg + rng.uniform(0, 360)).tolist()


def _draw_arm(
    rng: np.random.Generator,
    style: Style,
    yaw_rad: float,
    lanes: int,
    has_footways: bool,
    is_roundabout: bool,
) -> Arm:
    def sometimes(share: float, low_m: float, high_m: float) -> float:
        return round(rng.uniform(low_m, high_m), 2) * (rng.random() < share)

    is_narrow, is_plain = style.name == "narrow", not is_roundabout
    # On a narrow parking strip, cars stand with two wheels on the kerb.
    parking_m = (1.3 if rng.random() < 0.35 else 2.4) * (rng.random() < style.parking_share)
    verge_m = sometimes(0 if is_narrow else 0.6, 1.3, 3.2) * has_footways * is_plain
    median_m = sometimes(style.median_share, 1.4, 7 if lanes > 2 else 3.5)
    if style.name == "arterial" and rng.random() < 0.3:
        median_m = FENCED_MEDIAN_M
    return Arm(
        yaw_rad,
        bend_rad=rng.uniform(-0.45, 0.45) * (rng.random() < 0.5),
        lanes=(lanes, max(lanes - (rng.random() < 0.3), 1)),
        lane_m=rng.uniform(3.0, 3.2 if is_narrow else 3.75) if is_plain else 4.0,
        median_m=median_m * is_plain,
        cycle_lane_m=sometimes(style.cycle_lane_share, 1.5, 1.5 + 0.4 * lanes) * is_plain,
        parking_m=parking_m * is_plain,
        verge_m=max(verge_m, 1.0 * (parking_m == 1.3) * is_plain),
        footway_m=rng.uniform(1.8, 2.0 if is_narrow else 3.2) * has_footways,
        speed_mps=8.3 if is_narrow else 13.9 if has_footways else 20.5,
        gantry_height_m=sometimes(style.gantry_share, 5.8, 7.5),
    )
