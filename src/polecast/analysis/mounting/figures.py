"""Draws the figures of a mounting study."""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from polecast.analysis.mounting.counting import Counter, View
from polecast.analysis.mounting.mounts import Mount
from polecast.analysis.mounting.region import CELL_M, Region
from polecast.analysis.mounting.study import Study
from polecast.analysis.mounting.traffic import TrafficSample
from polecast.analysis.plan.layers import site_layers
from polecast.analysis.plan.picture import LAND, draw_layers
from polecast.core.geometry.boxes import Boxes
from polecast.scenarios.sensors import Camera
from polecast.sensors.camera.simulated_camera import SimulatedCamera
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene
from polecast.viewing.photos import image_grid
from polecast.viewing.render import TEXT, Viewpoint, font, render
from polecast.viewing.report import plain_text_plots
from polecast.viewing.scene import BACKDROP, join_frames

MAP_KEY = "Pink ground is blind. Red dots are wanted sightings that went unseen. Arrows show yaw."
TitledSets = Sequence[tuple[str, Sequence[int]]]
_BLIND, _MISSED = "#f4b6ac", "#a50f15"
_CLOUD, _CAPTION = (520, 380), 46
_AROUND_M = 10.0
_MAPS_IN, _LEGEND_IN = 11.4, 0.8  # the width of a row of maps, and the height under them


def coverage_maps(study: Study, sets: TitledSets, names: Sequence[str] = ()) -> Any:
    """Plot each set's coverage and unseen sightings over the site's plan.

    `names` are written beside a set's poles, in order.
    """
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import MaxNLocator

    question, region = study.question, study.question.region
    far_m = region.corner_m + np.array(region.cells.shape[::-1]) * CELL_M
    shown = [k for _, chosen in sets for k in chosen]
    poles_m = np.array([question.mounts[k].unit.position_m for k in shown])
    corners_m = np.vstack([region.corner_m, far_m, poles_m])
    centre_m = (np.min(corners_m, axis=0) + np.max(corners_m, axis=0)) / 2
    reach_m = np.ptp(corners_m, axis=0).max() / 2 + _AROUND_M
    x_m, y_m = centre_m[:, None] + np.array([-1, 1]) * reach_m
    found = study.sightings(shown)  # the same traffic in every map
    norm = LogNorm(question.min_points, 100 * question.min_points)
    colours = colormaps["YlGnBu"].with_extremes(under=_BLIND)
    with plain_text_plots():
        figure, axes, bar_axes = _map_panels(len(sets))
        legend = draw_layers(axes, site_layers(study.site, centre_m, reach_m))
        for ax, (title, chosen) in zip(axes, sets, strict=True):
            rays = study.coverage.probe_rays[list(chosen)].sum(axis=0)
            grid = np.full(region.cells.shape, np.nan)
            grid[region.cells] = np.maximum(rays, 0.5)
            extent = (region.corner_m[0], far_m[0], region.corner_m[1], far_m[1])
            style = {"origin": "lower", "interpolation": "nearest", "alpha": 0.85, "zorder": 1.5}
            image = ax.imshow(grid, extent=extent, cmap=colours, norm=norm, **style)
            points = found.points[[shown.index(k) for k in chosen]].sum(axis=0)
            missed = [g.covers(found.class_name) & (points < g.min_points) for g in question.goals]
            ax.plot(*found.xy_m[np.any(missed, axis=0)].T, ".", color=_MISSED, ms=1.8)
            _draw_poles(ax, [question.mounts[k] for k in chosen], names)
            covered = (rays >= question.min_points).mean()
            ax.set_title(f"{title}\n{covered:.0%} covered", y=1)
            ax.set(xlim=x_m, ylim=y_m, facecolor=LAND)
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_locator(MaxNLocator(4))
            ax.ticklabel_format(useOffset=False, style="plain")
            ax.tick_params(axis="y", labelrotation=90)
        bar = figure.colorbar(image, bar_axes, orientation="horizontal", extend="both", format="%g")
        bar.set_label("rays on a probe; the maps' axes are x and y in m")
        bar.minorticks_off()
        if legend:
            figure.legend(legend.values(), legend, loc="lower right", ncols=3, frameon=False)
        # Saving it here draws it once, where cropping it to fit would draw it twice.
        figure.savefig(file := io.BytesIO(), format="raw", dpi=100)
    size = figure.canvas.get_width_height()
    return Image.frombytes("RGBA", size, file.getvalue()).convert("RGB")


def _map_panels(count: int) -> tuple[Any, list[Any], Any]:
    """Return a figure, its square axes, and the axes of its colour bar."""
    from matplotlib.figure import Figure

    columns = 2 if count == 4 else min(count, 3)
    rows, cell_in = -(-count // columns), min(_MAPS_IN / columns, 8.0)
    height_in = round(rows * (cell_in + 0.3) + _LEGEND_IN, 1)
    figure = Figure((_MAPS_IN, height_in), dpi=100)
    scale = np.array([_MAPS_IN, height_in] * 2)
    left_in, side_in = (_MAPS_IN - columns * cell_in) / 2 + 0.35, cell_in - 0.45
    axes = []
    for row, column in (divmod(k, columns) for k in range(count)):
        bottom_in = _LEGEND_IN + (rows - 1 - row) * (cell_in + 0.3) + 0.3
        box_in = (left_in + column * cell_in, bottom_in, side_in, side_in)
        axes.append(figure.add_axes(tuple(box_in / scale)))
    return figure, axes, figure.add_axes(tuple((0.5, 0.5, 3.2, 0.15) / scale))


def _draw_poles(ax: Any, mounts: Sequence[Mount], names: Sequence[str]) -> None:
    for k, mount in enumerate(mounts):
        at_m, yaw_rad = mount.unit.position_m, np.radians(mount.sensor.yaw_deg)
        ax.quiver(*at_m, np.cos(yaw_rad), np.sin(yaw_rad), scale=14, width=0.005, zorder=4)
        ax.plot(*at_m, "o", color="white", mec="black", ms=7, zorder=5)
        if names:
            box = {"boxstyle": "round", "fc": "white", "alpha": 0.9}
            behind = -24 * np.cos(yaw_rad), -18 * np.sin(yaw_rad)
            style = {"textcoords": "offset points", "ha": "center", "va": "center", "zorder": 6}
            ax.annotate(names[k], at_m, behind, bbox=box, **style)


@contextlib.contextmanager
def drawing_clouds(
    study: Study, counter: Counter, sets: TitledSets
) -> Iterator[Callable[[], Image.Image]]:
    """Have the workers render each set of mounts, and yield a function that waits for the sheet.

    All are shown from one viewpoint, in the frame where they differ the most.
    """
    question, traffic = study.question, study.shown.traffic
    points = np.array([study.shown.points[list(chosen)].sum(axis=0) for _, chosen in sets])
    seen = points >= question.min_points
    differs = seen.any(axis=0) & ~seen.all(axis=0)
    index = int(np.bincount(traffic.frame, 1e-3 + differs, minlength=1).argmax())
    here = traffic.frame == index
    viewpoint = _viewpoint(question.mounts[sets[0][1][0]], traffic.sightings[here], question.mounts)
    classes, captions = traffic.sightings.class_name[here], []
    for (title, _), counts in zip(sets, points[:, here], strict=True):
        caption = f"{(counts >= question.min_points).sum()} of {len(counts)} objects seen"
        if 0 < len(classes) <= 3:
            each = ", ".join(f"{c} {n:,}" for c, n in zip(classes, counts, strict=True))
            caption = f"{question.counted}s: {each}"
        captions.append((title, caption))
    jobs = [
        (0, functools.partial(_view, [question.mounts[k] for k in chosen], index, viewpoint))
        for _, chosen in sets
    ]
    with ThreadPoolExecutor(1) as thread:
        views = thread.submit(counter.in_views, "Pictures", [View(traffic)], jobs)
        yield lambda: _sheet(views.result(), captions)


def _viewpoint(first: Mount, boxes: Boxes, mounts: Sequence[Mount]) -> Viewpoint:
    shown_m = np.vstack([boxes.corners_m().reshape(-1, 3)[:, :2], first.unit.position_m])
    span_m = max(float(np.ptp(shown_m, axis=0).max()) * 0.95, 24)
    target_m = np.append(
        (shown_m.min(axis=0) + shown_m.max(axis=0)) / 2,
        first.unit.foot_m[2] + 0.45 * max(m.sensor.height_m for m in mounts),
    )
    return Viewpoint(
        target_m,
        span_m,
        np.radians(first.sensor.yaw_deg + 105),
        np.radians(24 + min(span_m / 4, 20)),
        1.6 * span_m,
    )


def _sheet(views: Sequence[Image.Image], captions: Sequence[tuple[str, str]]) -> Image.Image:
    columns, height = 2 if len(views) in (2, 4) else min(len(views), 3), _CLOUD[1] + _CAPTION
    sheet = Image.new("RGB", (columns * _CLOUD[0], -(-len(views) // columns) * height), BACKDROP)
    draw = ImageDraw.Draw(sheet)
    for k, (view, (title, caption)) in enumerate(zip(views, captions, strict=True)):
        x, y = k % columns * _CLOUD[0], k // columns * height
        sheet.paste(view, (x, y + _CAPTION))
        draw.text((x + 10, y + 5), title, "white", font(16))
        draw.text((x + 10, y + 26), caption, TEXT, font(14))
        draw.rectangle([x, y, x + _CLOUD[0], y + height], outline=(60, 68, 80))
    return sheet


def _view(
    mounts: list[Mount],
    index: int,
    viewpoint: Viewpoint,
    scene: SensorScene,
    traffic: TrafficSample,
    _: Region,
) -> Image.Image:
    """Render the LiDARs' merged cloud, or the cameras' images."""
    clouds, photos, actors = [], [], traffic.actors(index)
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
