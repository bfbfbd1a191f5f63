"""The rigs, weather and seeds on which the generative camera is trained and tested."""

from pathlib import Path
from typing import Any

import numpy as np

import polecast

SITES = ["crossroads", "t-junction", "crossroads", "roundabout"]
WEATHERS = [{}, {}, {"sunshine": False}, {}, {"fog_visibility_m": 150}, {}, {"time_of_day": "dusk"}]
WEATHERS += [{}, {"time_of_day": "night"}]
# Heights, pitches and fields of view. The test's values all lie in the gaps between the training's.
TRAINING = {"height_m": (4.5, 5.5, 7, 8.5), "pitch_deg": (12, 17, 24, 30), "fov_deg": (45, 55, 70)}
TEST = {"height_m": (5, 6.25, 7.75), "pitch_deg": (14.5, 20.5, 27), "fov_deg": (50, 62)}


def scenario(number: int, mounts: dict, rate_hz: float, weather: dict | None = None) -> Any:
    """A site with two overlapping cameras on each of its poles."""
    rng = np.random.default_rng([number, len(mounts["height_m"])])
    data = polecast.load_scenario(SITES[number % len(SITES)]).to_data()
    units = []
    for unit in data["units"]:
        x_m, y_m = unit["position_m"]
        toward_deg = np.degrees(np.arctan2(-y_m, -x_m)) + rng.uniform(-35, 35)
        cameras = [
            {
                "name": f"camera-{k}",
                "type": "camera",
                "width": 256,
                "height": 144,
                "height_m": float(rng.choice(mounts["height_m"])),
                "pitch_deg": float(rng.choice(mounts["pitch_deg"])),
                "yaw_deg": round(toward_deg + side * rng.uniform(3, 16), 1),
                "horizontal_fov_deg": float(rng.choice(mounts["fov_deg"])),
            }
            for k, side in enumerate((-1, 1))
        ]
        units.append({"name": unit["name"], "position_m": [x_m, y_m], "sensors": cameras})
    weather = WEATHERS[number % len(WEATHERS)] if weather is None else weather
    keys = {"units": units, "rate_hz": rate_hz, "weather": weather, "seed": number}
    return polecast.load_scenario(data | keys)


def training_sets(folder: Path, count: int = 36, frames: int = 100) -> list[polecast.Dataset]:
    """Each dataset has its own rig, scenery and traffic, at 2 Hz."""
    return [
        polecast.generate(scenario(k, TRAINING, 2), folder / f"rig-{k}", frames=frames, workers=1)
        for k in range(count)
    ]
