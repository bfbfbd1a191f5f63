"""Draws the units of a random site: where each stands, and its LiDAR."""

from typing import Any

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.scenarios.seeds import stream
from polecast.scenarios.sensors import Lidar
from polecast.scenarios.site.random_site.design import FENCED_MEDIAN_M, Design
from polecast.scenarios.site.random_site.gantries import find_gantries, mouth_m
from polecast.scenarios.site.road import Road

MAX_RAYS = 150_000
_PRESETS = {  # how common each is
    "vlp16": 2,
    "vlp32c": 3,
    "hdl32e": 1,
    "vls128": 1,
    "os1-64": 6,
    "os1-128": 4,
    "pandar40p": 1,
    "pandar64": 2,
    "ruby-plus": 1,
}
_APART_M = 3.0
_MAX_TRIES = 2000
_FROM_KERB_M = 7.0  # at most
_TRIPOD_SHARE = 0.3
_TRIPOD_HEIGHT_M = (1.5, 2.5)
_TRIPOD_FROM_KERB_M = 1.5  # at most; from further back, a low sensor would see only the scenery


def unit_prefix(seed: int) -> str:
    """Return how the names of a site's random units start. No two sites share a name."""
    return f"site{seed}-pole"


def draw_units(
    design: Design, road: Road, count: int | None, *, has_tripods: bool = False
) -> list[dict[str, Any]]:
    """Draw units as plain scenario data: this many, or else one to three."""
    count = count or int(stream(design.seed, "poles").integers(1, 4))
    units: list[dict[str, Any]] = []
    for k in range(count):
        rng = stream(design.seed, "pole", k)
        is_tripod = has_tripods and rng.random() < _TRIPOD_SHARE
        while True:
            xy_m, gantry_height_m = _draw_spot(rng, design, road, is_tripod)
            if all(np.hypot(*(xy_m - unit["position_m"])) > _APART_M for unit in units):
                break
        if is_tripod:
            height_m = rng.uniform(*_TRIPOD_HEIGHT_M)
        else:
            height_m = gantry_height_m + 0.5 if gantry_height_m else rng.triangular(2, 5.5, 12)
        unit = {"name": f"{unit_prefix(design.seed)}{k + 1}", "position_m": xy_m.round(2).tolist()}
        unit["sensors"] = [_draw_lidar(rng, xy_m, height_m)]
        units.append(unit | ({"pole_height_m": 0} if gantry_height_m else {}))
    return units


def _draw_spot(
    rng: np.random.Generator, design: Design, road: Road, is_tripod: bool
) -> tuple[np.ndarray, float]:
    """A place on a gantry, a median or a verge, and the height of the gantry or else 0."""
    gantries = find_gantries(design, road)
    furthest_m = _TRIPOD_FROM_KERB_M if is_tripod else _FROM_KERB_M
    if gantries and not is_tripod and rng.random() < 0.35:
        gantry, share = gantries[rng.integers(len(gantries))], rng.uniform(0.15, 0.85)
        return (share, 1 - share) @ gantry.feet_m - 0.6 * gantry.outward, gantry.height_m
    for _ in range(_MAX_TRIES):
        arm = design.arms[rng.integers(len(design.arms))]
        along_m = rng.uniform(-12, 8) if rng.random() < 0.75 else rng.uniform(8, 55)
        aside_m = rng.choice([-1, 1]) * (arm.kerb_m(0) + rng.uniform(0, 14))
        if arm.median_m > FENCED_MEDIAN_M and rng.random() < 0.06:
            aside_m = 0
        line = shapely.LineString(arm.line_m(aside_m))
        spot = line.interpolate(max(mouth_m(road, arm) + along_m, 0))
        is_clear = is_tripod or not road.footway.dwithin(spot, 0.45)
        if 0.5 < road.carriageway.distance(spot) < furthest_m and is_clear:
            return np.array(spot.coords[0]), 0.0
    raise PolecastError(f"site {design.seed} has no room for a pole. Give `units` or another seed.")


def _draw_lidar(rng: np.random.Generator, xy_m: np.ndarray, height_m: float) -> dict[str, Any]:
    lidar = _draw_model(rng)
    model = Lidar(height_m=height_m, **lidar).resolve_model()
    if model.rays > MAX_RAYS:
        lidar["azimuth_step_deg"] = model.azimuth_step_deg * model.rays / MAX_RAYS * 1.02
    lowest_deg, highest_deg = model.elevations_deg[0], model.elevations_deg[-1]
    # The lowest beam meets the ground within about 30 m, and the highest reaches the far road.
    least_deg = max(np.degrees(np.arctan(height_m / 30)) + lowest_deg, 0)
    most_deg = max(min(highest_deg + rng.choice([-2, 8], p=[0.75, 0.25]), 30), least_deg)
    is_spinning = model.horizontal_fov_deg == 360
    is_level = is_spinning and rng.random() < 0.35
    toward_deg = np.degrees(np.arctan2(-xy_m[1], -xy_m[0])) + rng.normal(0, 15)
    lidar |= {
        "height_m": height_m,
        "pitch_deg": least_deg + rng.normal(0, 1) if is_level else rng.uniform(least_deg, most_deg),
        "roll_deg": rng.normal(0, 1.5),
        "yaw_deg": toward_deg,
        "range_noise_m": rng.uniform(0.005, 0.035),
        "dark_range_m": model.dark_range_m * rng.uniform(0.7, 1.4),
        "lost_share": min(rng.exponential(0.03), 0.2),
        "motion_during_sweep": bool(rng.random() < 0.25),
    }
    return {k: round(float(v), 3) if isinstance(v, float) else v for k, v in lidar.items()}


def _draw_model(rng: np.random.Generator) -> dict[str, Any]:
    chance = rng.random()
    if chance < 0.52:
        weights = np.array(list(_PRESETS.values()))
        return {"model": str(rng.choice(list(_PRESETS), p=weights / weights.sum()))}
    if chance < 0.72:
        span_deg = float(rng.choice([22, 30, 33, 45, 45, 70, 90]))
        top_deg = float(rng.choice([0, span_deg / 4, span_deg / 2]))
        return {
            "model": "uniform",
            "beams": int(rng.choice([16, 32, 32, 48, 64, 64, 80, 128])),
            "vertical_fov_deg": [top_deg - span_deg, top_deg],
            "azimuth_step_deg": float(rng.choice([0.176, 0.2, 0.352, 0.4])),
            "range_m": [0.5, int(rng.choice([100, 120, 200]))],
        }
    width_deg, height_deg = ((100, 40), (100, 40), (120, 25), (70, 30), (80, 25))[rng.integers(5)]
    return {
        "model": "solid-state",
        "beams": int(rng.integers(60, 301)),
        "vertical_fov_deg": [-height_deg / 2, height_deg / 2],
        "horizontal_fov_deg": width_deg,
        "azimuth_step_deg": rng.uniform(0.12, 0.4),
    }
