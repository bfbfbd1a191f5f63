"""Draws the figures of a mounting study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from PIL import Image, ImageDraw

from polecast.analysis.mounting.mounts import Mount
from polecast.analysis.mounting.region import CELL_M
from polecast.analysis.mounting.study import Study
from polecast.core.geometry.boxes import Boxes
from polecast.scenarios.actors import Actors
from polecast.scenarios.units import Camera
from polecast.sensors.camera.simulated_camera import SimulatedCamera
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene
from polecast.viewing.photos import image_grid
from polecast.viewing.render import TEXT, Viewpoint, font, render
from polecast.viewing.report import panels
from polecast.viewing.scene import BACKDROP, join_frames

_BLIND, _MISSED = "#f4b6ac", "#a50f15"
_CLOUD, _CAPTION = (520, 380), 46


def coverage_maps(study: Study, sets: Sequence[tuple[str, Sequence[int]]]) -> Any:
    """Plot a bird's-eye view of coverage and unseen sightings for each titled set of mounts."""
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm

    region, counts = study.region, study.counts
    far_m = region.corner_m + np.array(region.cells.shape[::-1]) * CELL_M
    poles_m = np.array([study.mounts[k].unit.position_m for _, chosen in sets for k in chosen])
    low_m = np.minimum(region.corner_m, poles_m.min(axis=0)) - 3
    high_m = np.maximum(far_m, poles_m.max(axis=0)) + 3
    figure, axes = panels(len(sets), 3, *((3.9, 3.7) if len(sets) > 1 else (6.5, 5.6)))
    norm = LogNorm(study.min_points, 100 * study.min_points)
    colours = colormaps["YlGnBu"].with_extremes(under=_BLIND)
    for ax, (title, chosen) in zip(axes, sets, strict=True):
        rays = counts.probe_rays[list(chosen)].sum(axis=0)
        grid = np.full(region.cells.shape, np.nan)
        grid[region.cells] = np.maximum(rays, 0.5)
        extent = (region.corner_m[0], far_m[0], region.corner_m[1], far_m[1])
        image = ax.imshow(
            grid, origin="lower", extent=extent, cmap=colours, norm=norm, interpolation="nearest"
        )
        if road := study.world.site.road:
            for kerb in shapely.get_rings(shapely.get_parts(road.carriageway)):
                ax.plot(*shapely.get_coordinates(kerb).T, color="#555", lw=0.6)
        points, names = counts.points[list(chosen)].sum(axis=0), study.traffic.sightings.class_name
        missed = np.any([g.covers(names) & (points < g.min_points) for g in study.goals], axis=0)
        ax.plot(*study.traffic.sightings.centre_m[missed, :2].T, ".", color=_MISSED, ms=2.5)
        for number, k in enumerate(chosen, 1):
            at, yaw = study.mounts[k].unit.position_m, np.radians(study.mounts[k].sensor.yaw_deg)
            ax.quiver(*at, np.cos(yaw), np.sin(yaw), scale=9, width=0.008, zorder=4)
            circle = {"boxstyle": "circle,pad=0.2", "fc": "white"}
            ax.text(
                *at,
                str(number) if len(sets[-1][1]) > 1 else " ",
                ha="center",
                va="center",
                size=7,
                bbox=circle,
                zorder=5,
            )
        covered = (rays >= study.min_points).mean()
        ax.set(
            title=f"{title}\n{covered:.0%} covered",
            xlim=(low_m[0], high_m[0]),
            ylim=(low_m[1], high_m[1]),
        )
        ax.set(xlabel="x, m", ylabel="y, m")
    bar = figure.colorbar(
        image, ax=axes, label="rays on a probe", extend="both", shrink=0.8, format="%g"
    )
    bar.minorticks_off()
    return figure


def clouds(study: Study, sets: Sequence[tuple[str, Sequence[int]]]) -> Image.Image:
    """Render each set of mounts from one viewpoint, in the frame where they differ the most."""
    traffic, world = study.traffic, study.world
    points = np.array([study.counts.points[list(chosen)].sum(axis=0) for _, chosen in sets])
    seen = points >= study.min_points
    index = int(np.bincount(traffic.frame, 1e-3 + (seen.any(axis=0) & ~seen.all(axis=0))).argmax())
    here = traffic.frame == index
    first = study.mounts[sets[0][1][0]]
    shown_m = np.vstack(
        [traffic.sightings[here].corners_m().reshape(-1, 3)[:, :2], first.unit.position_m]
    )
    span_m = max(float(np.ptp(shown_m, axis=0).max()) * 0.95, 24)
    target_m = np.append(
        (shown_m.min(axis=0) + shown_m.max(axis=0)) / 2,
        first.unit.foot_m[2] + 0.45 * max(m.sensor.height_m for m in study.mounts),
    )
    viewpoint = Viewpoint(
        target_m,
        span_m,
        np.radians(first.sensor.yaw_deg + 105),
        np.radians(24 + min(span_m / 4, 20)),
        1.6 * span_m,
    )

    scene, actors = SensorScene(world.scenario, world.site.mesh), world.actors_in_frame(index)
    columns, height = 2 if len(sets) in (2, 4) else min(len(sets), 3), _CLOUD[1] + _CAPTION
    sheet = Image.new("RGB", (columns * _CLOUD[0], -(-len(sets) // columns) * height), BACKDROP)
    draw, classes = ImageDraw.Draw(sheet), traffic.sightings.class_name[here]
    for k, (title, chosen) in enumerate(sets):
        x, y = k % columns * _CLOUD[0], k // columns * height
        sheet.paste(
            _view([study.mounts[m] for m in chosen], scene, actors, index, viewpoint),
            (x, y + _CAPTION),
        )
        caption = f"frame {index}: {seen[k, here].sum()} of {here.sum()} objects seen"
        if len(classes) <= 3:
            caption = f"{study.counted}s: " + ", ".join(
                f"{c} {n:,}" for c, n in zip(classes, points[k, here], strict=True)
            )
        draw.text((x + 10, y + 5), title, "white", font(16))
        draw.text((x + 10, y + 26), caption, TEXT, font(14))
        draw.rectangle([x, y, x + _CLOUD[0], y + height], outline=(60, 68, 80))
    return sheet


def _view(
    mounts: list[Mount], scene: SensorScene, actors: Actors, index: int, viewpoint: Viewpoint
) -> Image.Image:
    """Render the LiDARs' merged cloud, or the cameras' images."""
    clouds, photos = [], []
    for mount in mounts:
        if isinstance(sensor := mount.sensor, Camera):
            lens = sensor.lens().resized(
                _CLOUD[0] * 2, max(_CLOUD[0] * 2 * sensor.height // sensor.width, 8)
            )
            small = {"width": lens.width, "height": lens.height, "K": tuple(map(tuple, lens.K))}
            photos.append(
                SimulatedCamera(scene, mount.unit, sensor.model_copy(update=small)).scan(
                    actors, index
                )
            )
        else:
            clouds.append(SimulatedLidar(scene, mount.unit, sensor).scan(actors, index))
    if photos:
        return image_grid(photos, Boxes.create(), _CLOUD[0], len(photos))
    return render(join_frames(clouds), viewpoint, _CLOUD, 3)
