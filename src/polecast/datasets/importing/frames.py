"""Reading of one source frame into a `Frame`."""

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.points import standard_points
from polecast.datasets.importing.clouds import read_cloud_file
from polecast.datasets.importing.source import Details, Skipped, SourceFrame

_FARTHEST_M = 100_000


def read_source_frame(
    source_frame: SourceFrame, details: Details, stamp_ns: int, skipped: Skipped
) -> Frame:
    """Read one frame of the source. Its intensity keeps the source's scale."""
    records = read_cloud_file(source_frame.cloud, source_frame.bin_columns)
    points = standard_points(records)
    if (
        len(points)
        and (far_m := np.median(np.abs(points["x"]) + np.abs(points["y"]))) > _FARTHEST_M
    ):
        raise PolecastError(
            f"{source_frame.cloud}: its points lie {far_m / 1000:,.0f} km from the origin, "
            "too far for 32-bit floats to keep centimetres. "
            "Give them in the sensor's frame, not on the map."
        )
    if len(points) < len(records):
        names = {name.lower(): name for name in records.dtype.names or ()}
        zeros = int(np.all([records[names[axis]] == 0 for axis in "xyz"], axis=0).sum())
        skipped["zero returns"] += zeros
        skipped["NaN rows"] += len(records) - len(points) - zeros
    if source_frame.is_left_handed:
        points["y"] *= -1
    pose = np.eye(4) if details.world_from_sensor is None else details.world_from_sensor
    labels = details.labels if details.labels is None else _usable(details.labels, skipped)
    return Frame(source_frame.unit, source_frame.sensor, stamp_ns, pose, points, labels)


def _usable(boxes: Boxes, skipped: Skipped) -> Boxes:
    finite = (np.abs(np.hstack([boxes.centre_m, boxes.size_m, boxes.rpy_rad])) < 1e8).all(axis=1)
    sized = (boxes.size_m > 0).all(axis=1)
    skipped["boxes that are not finite"] += int((~finite).sum())
    skipped["zero-size boxes"] += int((finite & ~sized).sum())
    return boxes[finite & sized]
