"""Projects a photograph onto the ground, and lists what can cast a shadow there."""

from dataclasses import dataclass, replace

import numpy as np
from PIL import Image
from scipy import ndimage

from polecast.augmentation.occluders import find_occluders, likely_shapes
from polecast.augmentation.photo_style import black_level
from polecast.augmentation.recorded_site import RecordedInstant
from polecast.core.frame import CameraFrame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.lens import MOUNT_FROM_CAMERA
from polecast.core.geometry.pose import invert, transform_points
from polecast.datasets.height_map import HeightMap
from polecast.sensors.camera.light import LINEAR
from polecast.sensors.camera.packets import pixel_rays
from polecast.sensors.foreground import ShapeCasters

CELL_M, LEVEL_M, LEVELS = 0.2, 0.1, 200
_HALF_CELLS, _WIDTH_PX = 250, 640
_CONTACT_CELLS, _MARKING_CELLS = 2, 4
_BETWEEN_BEAMS_RAD = 0.012
_CLEARANCE_LEVELS = 2
_MOVED_M, _OUT_OF_STEP_S = 3.5, 0.2


@dataclass(frozen=True, eq=False)
class GroundView:
    """A grid on the ground, whose axes are the site's x and y."""

    light: np.ndarray  # (X, Y, 3) linear, above the picture's black, and without road markings
    is_visible: np.ndarray  # (X, Y) whether the picture shows it, clear of any contact shadow
    columns: np.ndarray  # (N, 4) what stands on it: the cell's x and y, the bottom and top level


def ground_view(
    photo: CameraFrame,
    site_from_camera: np.ndarray,
    instant: RecordedInstant,
    ground: HeightMap,
    shapes: ShapeCasters,
) -> GroundView:
    """Return the view of the ground within 50 m of the camera."""
    width = min(photo.lens.width, _WIDTH_PX)
    lens = photo.lens.resized(width, max(round(photo.lens.height * width / photo.lens.width), 1))
    colour = np.asarray(Image.fromarray(photo.colour).resize(lens.size, Image.Resampling.BOX))
    nothing = np.zeros(colour.shape[:2], bool)
    real = find_occluders(colour, lens, site_from_camera, instant, shapes, nothing)
    is_hidden = np.isfinite(real.range_m)
    swept = _swept(instant.boxes).transformed(MOUNT_FROM_CAMERA @ invert(site_from_camera))
    names, paint = np.full(len(swept), "box"), np.zeros((len(swept), 3), np.uint8)
    is_hidden.flat[shapes.cast(pixel_rays(lens), swept, names, paint).ray] = True
    is_hidden = ndimage.maximum_filter(is_hidden, 3)

    corner_m = site_from_camera[:2, 3] - _HALF_CELLS * CELL_M
    xy_m = corner_m + (np.indices((2 * _HALF_CELLS,) * 2).transpose(1, 2, 0) + 0.5) * CELL_M
    coarse_m = ground.z_m(xy_m[2::5, 2::5].reshape(-1, 2)).reshape(xy_m[2::5, 2::5].shape[:2])
    xyz_m = np.dstack([xy_m, coarse_m.repeat(5, 0).repeat(5, 1)])
    pixels = lens.project(transform_points(invert(site_from_camera), xyz_m))
    is_visible = lens.holds(pixels)
    u, v = pixels[is_visible].round().astype(int).clip(0, np.subtract(lens.size, 1)).T
    light = np.ones(xyz_m.shape, np.float32)
    light[is_visible] = (LINEAR[colour[v, u]] - black_level(colour)).clip(1e-3)
    is_visible[is_visible.copy()] = ~is_hidden[v, u]
    light[~is_visible] = 1
    light = ndimage.grey_opening(light, (_MARKING_CELLS, _MARKING_CELLS, 1))

    spans_m = np.concatenate([_labelled_spans_m(instant, shapes), _static_spans_m(instant, ground)])
    columns = _columns(spans_m - (*corner_m, 0, 0), len(light))
    is_base = np.zeros_like(is_visible)
    is_base[tuple(columns[columns[:, 2] <= 2 * _CLEARANCE_LEVELS, :2].T)] = True
    is_visible &= ~ndimage.maximum_filter(is_base, 2 * _CONTACT_CELLS + 1)
    (window,) = ndimage.find_objects(is_visible.astype(np.uint8)) or [(slice(0, 1),) * 2]
    columns[:, :2] -= [side.start for side in window]
    return GroundView(light[window], is_visible[window], columns)


def _swept(boxes: Boxes) -> Boxes:
    """Return where the lower half of each body may be in the picture.

    A camera and a LiDAR are seldom quite in step, so a moving vehicle sticks out of its box. Its
    dark underside would then pass for a shadow.
    """
    size_m = boxes.size_m * (1, 1, 0.5)
    moved_m = (size_m[:, 0] - 1).clip(0, _MOVED_M)  # without a speed: walkers hardly move
    moved_m = np.fmin(moved_m, np.linalg.norm(boxes.velocity_mps, axis=1) * _OUT_OF_STEP_S + 0.5)
    size_m[:, :2] += moved_m[:, None] * (2, 0.2)
    return replace(boxes, centre_m=boxes.centre_m - size_m * (0, 0, 0.5), size_m=size_m)


def _labelled_spans_m(instant: RecordedInstant, shapes: ShapeCasters) -> np.ndarray:
    """Return (N, 4) x, y, bottom and top of vertical lines through the labelled objects."""
    boxes, spans_m = instant.boxes, [np.empty((0, 4))]
    for name, centre_m, size_m, rotation in zip(
        likely_shapes(instant, shapes), boxes.centre_m, boxes.size_m, boxes.rotations(), strict=True
    ):
        counts = np.ceil(size_m[:2] / (0.7 * CELL_M)).clip(1, 200).astype(int)
        above = np.insert((np.indices(counts).reshape(2, -1).T + 0.5) / counts - 0.5, 2, 1, axis=1)
        above = above * (1 - CELL_M / 2 / size_m.clip(CELL_M)) ** (1, 1, 0)  # cells stick out
        down = np.tile(np.array([0, 0, -1], np.float32), (len(above), 1))
        drop, face = shapes.cache.caster(name).cast(above.astype(np.float32), down)
        xy_m = (centre_m + above * size_m * (1, 1, 0) @ rotation.T)[face >= 0, :2]
        top_m = (1.5 - drop[face >= 0]) * size_m[2]
        spans_m.append(np.column_stack([xy_m, np.zeros(len(xy_m)), top_m]))
    return np.concatenate(spans_m)


def _static_spans_m(instant: RecordedInstant, ground: HeightMap) -> np.ndarray:
    """Return the same for the other returns, each of which reaches to the next beam."""
    spans_m = []
    for xyz_m, origin_m in zip(instant.standing_m, instant.origins_m, strict=True):
        xyz_m = xyz_m[~instant.boxes.contains(xyz_m, 0.4).any(axis=0)]
        height_m = xyz_m[:, 2] - ground.z_m(xyz_m[:, :2])
        half_m = np.linalg.norm(xyz_m - origin_m, axis=1) * _BETWEEN_BEAMS_RAD / 2 + LEVEL_M
        spans_m.append(np.column_stack([xyz_m[:, :2], height_m - half_m, height_m + half_m]))
    return np.concatenate(spans_m)


def _columns(spans_m: np.ndarray, side: int) -> np.ndarray:
    """Put spans on the grid, and merge those that overlap."""
    cells = np.floor(spans_m[:, :2] / CELL_M).astype(int)
    is_inside = ((cells >= 0) & (cells < side)).all(axis=1)
    levels = (spans_m[is_inside, 2:] / LEVEL_M).round().clip(0, LEVELS).astype(int)
    # With each cell's levels in a stretch of their own, one pass merges them all.
    spans = (cells[is_inside] @ (side, 1))[:, None] * (LEVELS + 2) + levels
    bottom, top = spans[np.argsort(spans[:, 0])].T
    top = np.maximum.accumulate(top)
    is_first = bottom > np.append(-1, top)[:-1]
    cell, bottom = np.divmod(bottom[is_first], LEVELS + 2)
    return np.column_stack(
        [*np.divmod(cell, side), bottom, top[np.roll(is_first, -1)] % (LEVELS + 2)]
    )
