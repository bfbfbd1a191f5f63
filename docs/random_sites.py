"""Draws the manual's sheets of twelve random sites. Run it as `python docs/random_sites.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import polecast
from polecast.core.geometry.pose import transform_points
from polecast.scenarios.site.ground import build_ground
from polecast.scenarios.site.random_site.design import draw_design

SEEDS = range(1, 13)
IMAGES = Path(__file__).with_name("images")


def main() -> None:
    """Draw each site's first LiDAR from above, and a picture from 12 m above its pole."""
    sheets = [plt.subplots(3, 4, figsize=(12, rows), layout="constrained") for rows in (9.4, 6.4)]
    for k, seed in enumerate(SEEDS):
        scenario = polecast.load_scenario("random", {"seed": seed, "traffic.sampler": {}})
        unit, design = scenario.to_data()["units"][0], draw_design(seed)
        lidar = unit["sensors"][0]
        camera = {"type": "camera", "width": 384, "height": 256, "horizontal_fov_deg": 90}
        camera |= {"height_m": 12, "pitch_deg": 20, "yaw_deg": lidar["yaw_deg"]}
        scenario = polecast.load_scenario(
            scenario, {"units": [unit | {"sensors": [lidar, camera]}]}
        )
        cloud, picture = (axes.flat[k] for _, axes in sheets)

        frame = next(polecast.simulate(scenario, frames=1))
        xyz_m = transform_points(frame.world_from_sensor, frame.xyz_m)
        above_m = xyz_m[:, 2] - build_ground(scenario).z_m(xyz_m[:, :2])
        order = np.argsort(above_m)
        cloud.scatter(*xyz_m[order, :2].T, 0.6, above_m[order], cmap="turbo", clim=(-0.7, 4), lw=0)
        cloud.plot(*unit["position_m"], "k^")
        cloud.set(xlim=(-65, 65), ylim=(-65, 65), aspect=1, xticks=[], yticks=[])
        cloud.set_title(f"{seed}: {lidar['model']} at {lidar['height_m']:.1f} m", size=10)

        picture.imshow(next(polecast.simulate_cameras(scenario, frames=1)).colour)
        picture.set_title(f"{seed}: {design.style.name}, {len(design.arms)} arms", size=10)
        picture.set_axis_off()
    for (figure, _), name in zip(sheets, ("clouds", "pictures"), strict=True):
        figure.savefig(IMAGES / f"random-{name}.jpg", dpi=105, pil_kwargs={"quality": 72})


if __name__ == "__main__":
    main()
