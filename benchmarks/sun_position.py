"""How well `augment` finds the sun, on simulated streets whose sun is known.

python benchmarks/sun_position.py

Each street has three 640 x 360 pictures. An overcast or dark street must give no sun.
"""

import tempfile
from pathlib import Path

import numpy as np
from depth_order import street

import polecast
from polecast.augmentation.lighting import Lighting, find_lighting
from polecast.augmentation.recorded_site import RecordedSite
from polecast.augmentation.sun import Sun
from polecast.core.running.progress import silent
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.sensors.foreground import ShapeCasters

SITES = ("crossroads", "t-junction", "roundabout", "campus")
SUNLESS = ({"sunshine": False}, {"time_of_day": "night"}, {"fog_visibility_m": 150})


def estimated(data: polecast.Dataset) -> tuple[Lighting, float]:
    """Return the light that `augment` finds, and its angle from the true sun in degrees."""
    scenario, site = polecast.load_scenario(data.manifest.scenario), RecordedSite(data)
    (found,) = find_lighting(data, site, ShapeCasters(ShapeLibrary(scenario)), True, silent)
    if found.sun is None:
        return found, np.nan
    true = Sun(scenario.weather.sun_azimuth_deg, scenario.weather.sun_elevation_deg).direction
    cosine = found.sun.direction @ site.from_world(0)[:3, :3] @ true
    return found, np.degrees(np.arccos(min(cosine, 1)))


def main(first_seed: int = 100, sunny: int = 9, sunless: int = 4) -> None:
    rng, errors_deg, false_suns = np.random.default_rng(first_seed), [], 0
    for k in range(sunny + sunless):
        angles = {
            "sun_azimuth_deg": rng.integers(-180, 180),
            "sun_elevation_deg": rng.integers(10, 66),
        }
        weather = (
            {key: int(angle) for key, angle in angles.items()} if k < sunny else SUNLESS[k % 3]
        )
        scenario = street(SITES[k % len(SITES)], first_seed + k, width=640, height=360)
        with tempfile.TemporaryDirectory() as folder:
            scenario = polecast.load_scenario(scenario, {"weather": weather})
            data = polecast.generate(scenario, Path(folder, "real"), frames=3, workers=1)
            found, error_deg = estimated(data)
        outcome = f"{error_deg:.1f} degrees off" if found.sun else "no sun"
        print(
            f"{SITES[k % 4]} {weather}: {outcome}, significance {found.significance:.1f}",
            flush=True,
        )
        errors_deg += [error_deg] if found.sun and k < sunny else []
        false_suns += found.sun is not None and k >= sunny
    print(
        f"The sun is found in {len(errors_deg)} of {sunny} sunny streets, "
        f"{np.median(errors_deg):.1f} "
        f"degrees off at the median and {max(errors_deg):.1f} at most. It is found in {false_suns} "
        f"of {sunless} streets without one."
    )


if __name__ == "__main__":
    main()
