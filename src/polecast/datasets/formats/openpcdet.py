"""OpenPCDet's custom dataset, and the configs and split lists that it shares with KITTI."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from polecast.datasets.exporting.sample import Dropped, Instants, Sample, made, write_text
from polecast.datasets.splits import GAP

GROUND_Z_M = 0.0
# Its info builder has these three names written in.
_NAMES = dict.fromkeys(("car", "van", "truck", "trailer", "bus"), "Vehicle")
_NAMES |= {"pedestrian": "Pedestrian", "bicycle": "Cyclist", "motorcycle": "Cyclist"}


def write(root: Path, instants: Instants, dropped: Dropped) -> None:
    for sample in (sample for batch in instants for sample in batch):
        boxes = sample.labels[np.isin(sample.labels.class_name, list(_NAMES))]
        dropped["boxes of classes that the format lacks"] += len(sample.labels) - len(boxes)
        rows = np.column_stack([boxes.centre_m, boxes.size_m, boxes.rpy_rad[:, 2]])
        lines = [
            " ".join([*(f"{v:.6f}" for v in row), _NAMES[name]]) + "\n"
            for row, name in zip(rows, boxes.class_name, strict=True)
        ]
        np.save(made(root / "points" / f"{sample.id}.npy"), sample.xyzi())
        write_text(root / "labels" / f"{sample.id}.txt", "".join(lines))
        dropped["pictures, which the format has no place for"] += len(sample.cameras)
        list_in_split(root, sample, len(lines), dropped)
    names = list(dict.fromkeys(_NAMES.values()))
    config = {
        "DATASET": "CustomDataset",
        "CLASS_NAMES": names,
        "MAP_CLASS_TO_KITTI": {"Vehicle": "Car", "Pedestrian": "Pedestrian", "Cyclist": "Cyclist"},
    }
    write_config(
        root, "custom", config, [-75.2, -75.2, -2, 75.2, 75.2, 4], [0.1, 0.1, 0.15], ["x", "y"]
    )


def list_in_split(root: Path, sample: Sample, boxes: int, dropped: Dropped) -> None:
    """A frame with no labels crashes OpenPCDet's info builder, so it is written but not listed."""
    if not boxes:
        dropped["empty frames, from the split lists only"] += 1
    elif sample.split != GAP:
        with made(root / "ImageSets" / f"{sample.split}.txt").open("ab") as file:
            file.write(f"{sample.id}\n".encode())


def write_config(
    root: Path,
    name: str,
    format_config: dict[str, Any],
    range_m: Sequence[float],
    voxel_m: Sequence[float],
    flips: list[str],
) -> None:
    for split in ("train", "val"):
        made(root / "ImageSets" / f"{split}.txt").touch()
    features = ["x", "y", "z", "intensity"]
    config = format_config | {
        "DATA_PATH": f"../data/{name}",
        "POINT_CLOUD_RANGE": list(range_m),
        "DATA_SPLIT": {"train": "train", "test": "val"},
        "INFO_PATH": {"train": [f"{name}_infos_train.pkl"], "test": [f"{name}_infos_val.pkl"]},
        "POINT_FEATURE_ENCODING": {
            "encoding_type": "absolute_coordinates_encoding",
            "used_feature_list": features,
            "src_feature_list": features.copy(),
        },
        "DATA_AUGMENTOR": {
            "DISABLE_AUG_LIST": ["placeholder"],
            "AUG_CONFIG_LIST": [
                {"NAME": "random_world_flip", "ALONG_AXIS_LIST": flips},
                {"NAME": "random_world_rotation", "WORLD_ROT_ANGLE": [-0.785, 0.785]},
                {"NAME": "random_world_scaling", "WORLD_SCALE_RANGE": [0.95, 1.05]},
            ],
        },
        "DATA_PROCESSOR": [
            {"NAME": "mask_points_and_boxes_outside_range", "REMOVE_OUTSIDE_BOXES": True},
            {"NAME": "shuffle_points", "SHUFFLE_ENABLED": {"train": True, "test": False}},
            {
                "NAME": "transform_points_to_voxels",
                "VOXEL_SIZE": list(voxel_m),
                "MAX_POINTS_PER_VOXEL": 5,
                "MAX_NUMBER_OF_VOXELS": {"train": 150_000, "test": 150_000},
            },
        ],
    }
    write_text(
        root / f"{name}_dataset.yaml",
        yaml.safe_dump(config, sort_keys=False, default_flow_style=None),
    )
