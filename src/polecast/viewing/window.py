"""Shows a dataset in an Open3D window."""

import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import EDGES
from polecast.core.optional import require
from polecast.datasets.reader import DatasetSource, as_dataset
from polecast.viewing.picture import frame_scene
from polecast.viewing.scene import BACKDROP, Timeline, class_colours

_GLFW_RIGHT, _GLFW_LEFT = 262, 263


def view_window(
    dataset: DatasetSource,
    *,
    frame: int = 0,
    on_frame: Callable[[str], object] | None = None,
) -> None:
    """Show a dataset's point clouds and boxes in a window, until the window is closed.

    The arrow keys step through the instants, and the space bar plays or pauses.

    Args:
        dataset: A dataset, or its folder.
        frame: The index of the first instant to show.
        on_frame: A function that is called with a caption for each instant shown.

    Raises:
        PolecastError: If the dataset has no point clouds or no such frame, Open3D is not installed,
            or there is no display.
    """
    timeline = Timeline(as_dataset(dataset))
    timeline.check(frame)
    if not len(timeline.dataset):
        raise PolecastError(
            "the window shows clouds, and here are only pictures. Write a file with -o."
        )
    o3d = require("open3d", "view")
    # Open3D would fall back to a window that nobody can see or close.
    is_headless = sys.platform == "linux" and not os.getenv("DISPLAY", os.getenv("WAYLAND_DISPLAY"))
    window = o3d.visualization.VisualizerWithKeyCallback()
    if is_headless or not window.create_window(
        "polecast: arrows step, space plays, Q quits", 1280, 800
    ):
        raise PolecastError("cannot open a window: there is no display. Write a picture with -o.")
    cloud, lines = o3d.geometry.PointCloud(), o3d.geometry.LineSet()
    above, oblique = frame_scene(timeline.scene(frame))
    playing = False

    def step(by: int) -> bool:
        nonlocal frame
        frame = (frame + by) % len(timeline.stamps_ns)
        scene = timeline.scene(frame)
        # Relative to the target, since OpenGL's float32 cannot hold map coordinates.
        cloud.points = o3d.utility.Vector3dVector(scene.xyz_m - above.target_m)
        cloud.colors = o3d.utility.Vector3dVector(scene.colours / 255)
        lines.points = o3d.utility.Vector3dVector(
            scene.boxes.corners_m().reshape(-1, 3) - above.target_m
        )
        edges = EDGES + 8 * np.arange(len(scene.boxes))[:, None, None]
        lines.lines = o3d.utility.Vector2iVector(edges.reshape(-1, 2).astype(np.int32))
        lines.colors = o3d.utility.Vector3dVector(
            np.repeat(class_colours(scene.boxes), 12, 0) / 255
        )
        if on_frame:
            on_frame(timeline.caption(frame))
        return True

    def toggle(_: Any) -> bool:
        nonlocal playing
        playing = not playing
        return False

    step(0)
    window.add_geometry(cloud)
    window.add_geometry(lines)
    options, camera = window.get_render_option(), window.get_view_control()
    options.background_color, options.point_size = np.divide(BACKDROP, 255), 1.5
    camera.set_lookat([0, 0, 0])
    camera.set_front([-np.cos(oblique.yaw_rad), -np.sin(oblique.yaw_rad), np.tan(oblique.down_rad)])
    camera.set_up([0, 0, 1])
    camera.set_zoom(
        0.6
        * above.span_m
        / max(np.ptp(np.asarray(cloud.points), axis=0).max() if cloud.has_points() else 0, 1)
        / 2
    )
    window.register_key_callback(_GLFW_RIGHT, lambda _: step(1))
    window.register_key_callback(_GLFW_LEFT, lambda _: step(-1))
    window.register_key_callback(ord(" "), toggle)
    window.register_animation_callback(lambda _: playing and step(1))
    window.run()
    window.destroy_window()
