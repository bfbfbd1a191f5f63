"""Checks of an imported sensor's unit of length, and the offset of clouds in map coordinates."""

import contextlib
import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import invert
from polecast.core.point_times import named_columns
from polecast.datasets.importing.cutting import FAR_SPREADS
from polecast.datasets.importing.frames import read_records
from polecast.datasets.importing.las_clouds import LAS_SUFFIXES, las_projection
from polecast.datasets.importing.source import Details, Skipped, SourceFrame
from polecast.datasets.manifest import GeoreferenceInfo

log = logging.getLogger(__name__)
_SAMPLE_POINTS = 20_000
_TRIED_FRAMES = 12
# The reach is the distance within which half of the returns lie. On a street it is 5 to 45 m.
_USUAL_REACH_M = 12.0
_DOUBTFUL_REACH_M = 70.0
_LONGEST_REACH_M = 200.0
_SHORTEST_REACH_M = 0.2
_LEAST_POINTS_TO_DOUBT = 100
_LIKELY_UNITS = {"mm": ("millimetres", 1e-3), "cm": ("centimetres", 1e-2)}
_MOST_DEGREES_ACROSS = 0.01  # about a kilometre
_GROUND_PERCENTILE = 20
_ORIGIN_HEIGHT_M = 5.0  # a usual pole's
_COARSEST_STEP_M = 0.02


def place_sensor(frames: Sequence[SourceFrame]) -> list[SourceFrame]:
    """Return one sensor's frames, moved near their origin if they are in map coordinates.

    Raises:
        PolecastError: The points do not seem to be in metres, and the user gave no unit.
    """
    if (found := _sample(frames)) is None:
        return list(frames)
    frame, given = found
    xyz = given.astype(np.float64)
    centre = np.median(xyz, axis=0)
    spread = np.median(np.linalg.norm(xyz - centre, axis=1))
    distance = np.linalg.norm(centre)
    is_unit_known = frame.length_unit_m is not None or _projection(frame) is not None
    is_far = distance > _LONGEST_REACH_M and (is_unit_known or distance > FAR_SPREADS * spread)
    if not is_unit_known:
        _refuse_degrees(frame, xyz)
        _check_reach(frame, len(xyz), spread if is_far else np.median(np.linalg.norm(xyz, axis=1)))
    elif frame.length_unit_m is not None and not _SHORTEST_REACH_M < spread < _LONGEST_REACH_M:
        log.warning(
            "%s: in that --length-unit, half of its points lie within %.3g m of their middle. "
            "Check the unit.", frame.cloud, spread,
        )  # fmt: skip
    if not is_far:
        return list(frames)
    if (step_m := np.spacing(np.abs(given).max())) > _COARSEST_STEP_M:
        log.warning(
            "%s: its map coordinates are 32-bit floats, which has rounded them to %.2g m. Save the "
            "clouds again with 64-bit floats, or as LAS.", frame.cloud, step_m,
        )  # fmt: skip
    # Returns are densest around the sensor, so the new origin is about where it stands.
    is_near = np.linalg.norm(xyz - centre, axis=1) <= spread
    ground_z_m = np.percentile(xyz[is_near, 2], _GROUND_PERCENTILE)
    x_m, y_m, z_m = np.round([centre[0], centre[1], ground_z_m + _ORIGIN_HEIGHT_M]).tolist()
    return [_moved(frame, (x_m, y_m, z_m)) for frame in frames]


def georeference(frames: Sequence[SourceFrame]) -> GeoreferenceInfo | None:
    """Return the map projection that the clouds declare. The world frame is then the map's."""
    firsts = {frame.key: frame for frame in reversed(frames) if frame.offset_m}
    projections = {found for frame in firsts.values() if (found := _projection(frame))}
    if len(projections) > 1:
        raise PolecastError(
            f"{' and '.join(sorted(firsts))} are in different map projections. Convert them to "
            "one, or import each on its own."
        )
    return GeoreferenceInfo(projection=projections.pop(), offset_m=(0, 0)) if projections else None


def _projection(frame: SourceFrame) -> str | None:
    if frame.cloud.suffix.lower() in LAS_SUFFIXES:
        with contextlib.suppress(ValueError, OSError):  # the frame's reader names the damage
            return las_projection(frame.cloud)
    return None


def _sample(frames: Sequence[SourceFrame]) -> tuple[SourceFrame, np.ndarray] | None:
    """Return a readable frame and (P, 3) of its returns. The first frame is often a partial one."""
    middle = len(frames) // 2
    for frame in [*frames[middle:], *frames[:middle]][:: len(frames) // _TRIED_FRAMES + 1]:
        try:
            records = read_records(frame)
        except PolecastError:
            continue
        columns = named_columns(records[:: len(records) // _SAMPLE_POINTS + 1])
        xyz = np.column_stack([columns[axis] for axis in "xyz"])
        with np.errstate(invalid="ignore"):
            xyz = xyz[(np.abs(xyz) < np.finfo(np.float32).max).all(axis=1) & xyz.any(axis=1)]
        if len(xyz):
            return frame, xyz
    return None


def _refuse_degrees(frame: SourceFrame, xyz: np.ndarray) -> None:
    across = np.ptp(xyz, axis=0)
    is_on_earth = 0 < across[:2].max() < _MOST_DEGREES_ACROSS < np.abs(xyz[:, :2]).max() <= 360
    if is_on_earth and across[:2].min() > 0 and len(xyz) >= _LEAST_POINTS_TO_DOUBT:
        raise PolecastError(
            f"{frame.cloud}: its x and y seem to be degrees of longitude and latitude. Convert "
            "them to a map projection in metres, such as UTM."
        )


def _check_reach(frame: SourceFrame, count: int, reach: float) -> None:
    """Judge the unit by `reach`, the distance within which half of the points lie."""
    if reach > _LONGEST_REACH_M:
        unit = min(
            _LIKELY_UNITS, key=lambda u: abs(np.log(reach * _LIKELY_UNITS[u][1] / _USUAL_REACH_M))
        )
        raise PolecastError(
            f"{frame.cloud}: its points seem to be in {_LIKELY_UNITS[unit][0]}, since half of them "
            f"lie over {reach:,.0f} units away. Give --length-unit {unit}, or the unit that is "
            "right: mm, cm, dm, in, ft or m."
        )
    if count < _LEAST_POINTS_TO_DOUBT:
        return
    if reach < _SHORTEST_REACH_M:
        raise PolecastError(
            f"{frame.cloud}: its points seem to be in kilometres or scaled down, since half of "
            f"them lie within {reach:.2g} units. Give --length-unit km, or m if they are in metres."
        )
    if reach > _DOUBTFUL_REACH_M:
        log.warning(
            "%s: half of its points lie over %.0f m away, which is far for a LiDAR. If they are in "
            "feet or decimetres, give --length-unit ft or dm.", frame.cloud, reach,
        )  # fmt: skip


def _moved(frame: SourceFrame, offset_m: tuple[float, float, float]) -> SourceFrame:
    details = functools.partial(_moved_details, frame.details, offset_m)
    return replace(frame, details=details, offset_m=offset_m, origin_is_sensor=False)


def _moved_details(
    read: Callable[[Skipped], Details], offset_m: tuple[float, float, float], skipped: Skipped
) -> Details:
    """Move all that is in the cloud's frame with it, and keep the offset in the sensor's pose."""
    details = read(skipped)
    map_from_sensor = np.eye(4)
    map_from_sensor[:3, 3] = offset_m
    world_from_map = np.eye(4) if details.world_from_sensor is None else details.world_from_sensor
    labels = details.labels
    region_m = details.labelled_region_m
    return replace(
        details,
        labels=None if labels is None else labels.transformed(invert(map_from_sensor)),
        world_from_sensor=world_from_map @ map_from_sensor,
        photos=[
            replace(photo, camera_from_lidar=photo.camera_from_lidar @ map_from_sensor)
            for photo in details.photos
        ],
        labelled_region_m=None if region_m is None else region_m - offset_m[:2],
    )
