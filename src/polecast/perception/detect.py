"""`detect` runs a trained model and writes its detections as a dataset."""

import os
from dataclasses import replace
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import invert
from polecast.core.points import count_returns
from polecast.core.running.progress import Progress, silent
from polecast.datasets import writer
from polecast.datasets.images import projected_boxes_px
from polecast.datasets.levelled import LevelledDataset, frames_for
from polecast.datasets.picture_frames import PictureFrames
from polecast.datasets.reader import Dataset, DatasetSource, open_dataset
from polecast.perception.inference import check_min_score, load_detector


def detect(
    model: str | os.PathLike[str],
    dataset: DatasetSource,
    out: str | os.PathLike[str],
    *,
    min_score: float | None = None,
    device: str = "cpu",
    progress: Progress = silent,
) -> Dataset:
    """Run a trained detector on every LiDAR frame of a dataset, or without any on every picture.

    Args:
        model: The model folder that `train` wrote, or `pretrained` for the model that ships.
        dataset: The input dataset, or its folder.
        out: The folder for the new dataset.
        min_score: The lowest score to keep, from 0 to 1. By default, each class uses the model's
            tuned threshold.
        device: The torch device, such as `cpu` or `cuda`.
        progress: A function that is called with a task's name, the count done and the total.

    Returns:
        A dataset with the input's point clouds, or else its pictures. Its labels are the
            detections, in each sensor's frame, with `score` filled.

    Raises:
        PolecastError: The model or dataset cannot be read, training has not ended, the model needs
            images that the dataset lacks, `out` cannot be used, or an argument is invalid.
    """
    check_min_score(min_score)
    detector, root = load_detector(model, device), Path(out)
    advice = f"{model} needs a LiDAR, so train a model with --inputs camera."
    dataset = frames_for(dataset, detector.config.inputs, advice)
    source = LevelledDataset(dataset)
    if detector.config.inputs != "lidar" and not any(map(dataset.images, range(len(dataset)))):
        raise PolecastError(
            f"{dataset.root} has no pictures with its clouds, and {model} needs them."
        )
    settings = {"model": Path(model).resolve().name, "classes": detector.config.classes}
    manifest = dataset.derived_manifest("detect", settings)
    manifest.sensors = [info for info in manifest.sensors if info.key in dataset.sensors]
    with writer.claim(root, "detect", [dataset.root]):
        writer.write_manifest(root, manifest)
        for index, boxes in enumerate(detector.in_frames(source, range(len(dataset)))):
            frame = dataset[index]
            boxes = (
                detector.confident(boxes) if min_score is None else boxes[boxes.score >= min_score]
            )
            boxes = boxes.transformed(invert(source.level_frame(index).level_from_sensor))
            notes = {
                key: value
                for key, value in dataset.notes(index).items()
                if key not in ("labelled", "images")
            }
            if isinstance(dataset, PictureFrames):
                picture = replace(dataset.pictures[index].read(), depth_m=None, mask=None)
                boxes_px = projected_boxes_px(picture.lens, boxes)
                writer.write_image(root, replace(picture, labels=boxes, boxes_px=boxes_px), notes)
            else:
                boxes = replace(boxes, points=count_returns(boxes, frame.xyz_m))
                writer.write_frame(root, replace(frame, labels=boxes), notes)
            progress("Frames", index + 1, len(dataset))
    return open_dataset(root)
