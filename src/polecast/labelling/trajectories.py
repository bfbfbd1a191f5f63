"""The tracks as a CSV file that `traffic.replay` takes."""

from typing import TextIO

import numpy as np

from polecast.core.files.csv_text import text_cell
from polecast.core.geometry.boxes import Boxes
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.reader import Dataset

HEADER = "time_s,id,class,x,y,yaw_deg,length,width,height\n"


def times_s(dataset: Dataset) -> np.ndarray:
    """Each frame's time since the first frame of its sequence, from whichever sensor."""
    _, first, number = np.unique(dataset.sequence_numbers(), return_index=True, return_inverse=True)
    return (dataset.stamps_ns - dataset.stamps_ns[first[number]]) / 1e9


def write_rows(
    file: TextIO, source: LevelledDataset, index: int, boxes: Boxes, time_s: float
) -> None:
    """One frame's boxes: in the world frame if the sensor's pose is known, else its level frame."""
    pose = source.level_frame(index).level_from_sensor
    if source.mount(index).has_level_world:
        pose = source.world_from_level(index) @ pose
    boxes = boxes.transformed(pose)
    values = np.column_stack([boxes.centre_m[:, :2], np.degrees(boxes.rpy_rad[:, 2]), boxes.size_m])
    for id, name, row in zip(boxes.id, boxes.class_name, values, strict=True):
        numbers = ",".join(f"{value:.3f}" for value in row)
        file.write(f"{time_s:.6f},{id},{text_cell(name)},{numbers}\n")
