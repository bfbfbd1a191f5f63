"""Reading of one source frame into a `Frame`."""

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.point_times import named_columns
from polecast.core.points import standard_points
from polecast.datasets.importing.clouds import read_cloud_file
from polecast.datasets.importing.csv_clouds import rings_from_lasers
from polecast.datasets.importing.cutting import read_piece
from polecast.datasets.importing.source import Details, Skipped, SourceFrame, as_records

_FARTHEST_M = 100_000  # beyond it, 32-bit floats lose centimetres


def read_records(source_frame: SourceFrame) -> np.ndarray:
    """Return a frame's (P,) records with the source's fields, in metres in the source's frame."""
    path = source_frame.cloud
    if source_frame.piece is None:
        records = read_cloud_file(path, source_frame.bin_columns, source_frame.length_unit_m)
    else:
        records = read_piece(source_frame, source_frame.piece)
    if path.suffix.lower() == ".csv" and "ring" in (records.dtype.names or ()):
        records["ring"] = rings_from_lasers(path, records)
    return records


def read_source_frame(
    source_frame: SourceFrame, details: Details, stamp_ns: int, skipped: Skipped
) -> Frame:
    """Read one frame of the source. Its intensity keeps the source's scale."""
    records = read_records(source_frame)
    if source_frame.offset_m is not None:
        records = _less_offset(records, source_frame.offset_m)
    points = standard_points(records)
    _require_near(source_frame, points)
    if len(points) < len(records):
        zero_count = int(_are_zero(named_columns(records)).sum())
        skipped["zero returns"] += zero_count
        skipped["NaN rows"] += len(records) - len(points) - zero_count
    if source_frame.is_left_handed:
        points["y"] *= -1
    pose = np.eye(4) if details.world_from_sensor is None else details.world_from_sensor
    labels = details.labels if details.labels is None else _usable(details.labels, skipped)
    return Frame(source_frame.unit, source_frame.sensor, stamp_ns, pose, points, labels)


def _are_zero(columns: dict[str, np.ndarray]) -> np.ndarray:
    return (columns["x"] == 0) & (columns["y"] == 0) & (columns["z"] == 0)


def _less_offset(records: np.ndarray, offset_m: tuple[float, float, float]) -> np.ndarray:
    """Subtract the offset in 64 bits. Zeros mark rays with no return, and stay zeros."""
    columns = named_columns(records)
    is_zero = _are_zero(columns)
    for axis, axis_offset_m in zip("xyz", offset_m, strict=True):
        columns[axis] = np.where(is_zero, 0, columns[axis].astype(np.float64) - axis_offset_m)
    return as_records(columns)


def _require_near(source_frame: SourceFrame, points: np.ndarray) -> None:
    far_m = np.median(np.abs(points["x"]) + np.abs(points["y"])) if len(points) else 0
    if far_m > _FARTHEST_M:
        raise PolecastError(
            f"{source_frame.cloud}: its points lie {far_m / 1000:,.0f} km from those of the "
            "sensor's other frames. Import it on its own."
        )


def _usable(boxes: Boxes, skipped: Skipped) -> Boxes:
    finite = (np.abs(np.hstack([boxes.centre_m, boxes.size_m, boxes.rpy_rad])) < 1e8).all(axis=1)
    sized = (boxes.size_m > 0).all(axis=1)
    skipped["boxes that are not finite"] += int((~finite).sum())
    skipped["zero-size boxes"] += int((finite & ~sized).sum())
    return boxes[finite & sized]
