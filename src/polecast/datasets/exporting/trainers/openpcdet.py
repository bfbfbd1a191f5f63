"""OpenPCDet: a config that puts its stock model on our data, and a script that builds its infos.

Its own commands build infos only for fixed folders in its tree, where a user keeps other data.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from polecast.datasets.exporting.consumer import (
    Consumer,
    LabelTally,
    cell_size_m,
    fitted_range_m,
    split_notes,
)
from polecast.datasets.exporting.sample import Sample, write_text

_MODEL_CONFIG, _SCRIPT = "openpcdet_model.yaml", "openpcdet_infos.py"
_FEWEST_PASTED_POINTS = 5
_HEIGHT_CELLS = 40  # what its sparse backbones need

_INFOS = '''"""Build OpenPCDet's info files and its database of objects, in this folder."""

from pathlib import Path

import yaml
from easydict import EasyDict
from pcdet.datasets.{name} import {name}_dataset

{name}_dataset.Path = Path  # the module imports it only when it is run as a program
root = Path(__file__).resolve().parent
config = EasyDict(yaml.safe_load((root / "{name}_dataset.yaml").read_text()))
{name}_dataset.create_{name}_infos(config, {classes}, root, root)
'''
_NUSCENES_INFOS = '''"""Build OpenPCDet's info files, through a link to this folder."""

from pathlib import Path

from pcdet.datasets.nuscenes.nuscenes_dataset import create_nuscenes_info

data = Path("data/polecast").absolute()
create_nuscenes_info("v1.0-trainval", data, data)
'''


@dataclass(frozen=True)
class StockModel:
    """One of OpenPCDet's datasets, and the model that it ships for it."""

    dataset: str
    title: str
    config: str
    classes: tuple[str, ...]
    range_m: tuple[float, ...]  # the least that we give it
    voxel_m: float
    pillar_m: float | None  # None if the model works on voxels


KITTI = StockModel(
    "kitti",
    "PointPillars",
    "cfgs/kitti_models/pointpillar.yaml",
    ("Car", "Pedestrian", "Cyclist"),
    (0, -38.4, -3, 64, 38.4, 1),
    0.05,
    0.16,
)
CUSTOM = StockModel(
    "custom",
    "SECOND",
    "cfgs/custom_models/second.yaml",
    ("Vehicle", "Pedestrian", "Cyclist"),
    (-76.8, -76.8, -2, 76.8, 76.8, 4),
    0.1,
    None,
)
NUSCENES = StockModel(
    "nuscenes",
    "PointPillars",
    "cfgs/nuscenes_models/cbgs_pp_multihead.yaml",
    ("car", "truck", "bus", "trailer", "motorcycle", "bicycle", "pedestrian", "traffic_cone"),
    (-51.2, -51.2, -5, 51.2, 51.2, 3),
    0.1,
    0.2,
)


def pastable_classes(sample: Sample, names: Sequence[str | None], known: set[str]) -> set[str]:
    """The classes, beyond those known, of which this sample gives `gt_sampling` an object."""
    if sample.split != "train":
        return set()
    rows = [k for k, name in enumerate(names) if name and name not in known]
    boxes = sample.labels[rows]
    upright = replace(boxes, rpy_rad=boxes.rpy_rad * (0, 0, 1))
    members = upright.members(sample.frame.xyz_m, -0.001) if rows else []
    return {
        str(names[k])
        for k, held in zip(rows, members, strict=True)
        if len(held) >= _FEWEST_PASTED_POINTS
    }


def prepare(
    root: Path,
    model: StockModel,
    tally: LabelTally,
    settings: dict[str, Any],
    pastable: Collection[str],
) -> Consumer:
    """Write the files for a KITTI or custom dataset, whose own keys are `settings`."""
    name, range_m = model.dataset, fitted_range_m(tally.centres_m(model.classes), model.range_m)
    features = ["x", "y", "z", "intensity"]
    # Its sampler raises an error unless the database has every class of the model.
    can_paste = set(model.classes) <= set(pastable)
    data = settings | {
        "DATA_PATH": f"../data/{name}",
        "POINT_CLOUD_RANGE": range_m,
        "DATA_SPLIT": {"train": "train", "test": "val"},
        "INFO_PATH": {"train": [f"{name}_infos_train.pkl"], "test": [f"{name}_infos_val.pkl"]},
        "POINT_FEATURE_ENCODING": {
            "encoding_type": "absolute_coordinates_encoding",
            "used_feature_list": features,
            "src_feature_list": features.copy(),
        },
        "DATA_AUGMENTOR": _augmentor(range_m, [_sampler(model)] * can_paste),
        "DATA_PROCESSOR": _processor(range_m, model.voxel_m, as_pillars=False),
    }
    _write_yaml(root / f"{name}_dataset.yaml", data)
    write_text(root / _SCRIPT, _INFOS.format(name=name, classes=list(model.classes)))
    if model.pillar_m:
        data["DATA_PROCESSOR"] = _processor(range_m, model.pillar_m, as_pillars=True)
    consumer = _prepare_model(root, model, tally, data, "{out}")
    if can_paste:
        return consumer
    absent = " or ".join(name for name in model.classes if name not in pastable)
    note = f"Its gt_sampling is off, because train has no {absent} with enough points."
    return replace(consumer, notes=[*consumer.notes, note])


def prepare_nuscenes(root: Path, tally: LabelTally) -> Consumer:
    """Write the files for a nuScenes export."""
    range_m = fitted_range_m(tally.centres_m(NUSCENES.classes), NUSCENES.range_m)
    assert NUSCENES.pillar_m
    # Resampling and `gt_sampling` raise errors without barriers and construction vehicles.
    data = {
        "_BASE_CONFIG_": "cfgs/dataset_configs/nuscenes_dataset.yaml",
        "POINT_CLOUD_RANGE": range_m,
        "BALANCED_RESAMPLING": False,
        "DATA_AUGMENTOR": _augmentor(range_m, []),
        "DATA_PROCESSOR": _processor(range_m, NUSCENES.pillar_m, as_pillars=True),
    }
    write_text(root / _SCRIPT, _NUSCENES_INFOS)
    consumer = _prepare_model(root, NUSCENES, tally, data, "../data/polecast")
    link = ["mkdir -p data/polecast", "ln -sfT {out} data/polecast/v1.0-trainval"]
    return replace(consumer, commands=[*link, *consumer.commands])


def _prepare_model(
    root: Path, model: StockModel, tally: LabelTally, data: dict[str, Any], data_path: str
) -> Consumer:
    _write_yaml(root / _MODEL_CONFIG, {"_BASE_CONFIG_": model.config, "DATA_CONFIG": data})
    commands = [
        f"python {{out}}/{_SCRIPT}",
        f"(cd tools && python train.py --cfg_file {{out}}/{_MODEL_CONFIG} "
        f"--set DATA_CONFIG.DATA_PATH {data_path})",
    ]
    kept, lost = tally.count(model.classes, data["POINT_CLOUD_RANGE"])
    return Consumer(f"OpenPCDet's {model.title}", kept, lost, commands, split_notes(tally.frames))


def _sampler(model: StockModel) -> dict[str, Any]:
    """A pole does not move, so an object is pasted where it stood, with no road plane."""
    return {
        "NAME": "gt_sampling",
        "USE_ROAD_PLANE": False,
        "DB_INFO_PATH": [f"{model.dataset}_dbinfos_train.pkl"],
        "PREPARE": {
            "filter_by_min_points": [f"{c}:{_FEWEST_PASTED_POINTS}" for c in model.classes]
        },
        "SAMPLE_GROUPS": [f"{name}:15" for name in model.classes],
        "NUM_POINT_FEATURES": 4,
        "REMOVE_EXTRA_WIDTH": [0.0, 0.0, 0.0],
        "LIMIT_WHOLE_SCENE": True,
    }


def _augmentor(range_m: Sequence[float], first: list[dict[str, Any]]) -> dict[str, Any]:
    flips = ["x", "y"] if range_m[0] == -range_m[3] else ["x"]
    return {
        "DISABLE_AUG_LIST": ["placeholder"],
        "AUG_CONFIG_LIST": [
            *first,
            {"NAME": "random_world_flip", "ALONG_AXIS_LIST": flips},
            {"NAME": "random_world_rotation", "WORLD_ROT_ANGLE": [-0.785, 0.785]},
            {"NAME": "random_world_scaling", "WORLD_SCALE_RANGE": [0.95, 1.05]},
        ],
    }


def _processor(range_m: Sequence[float], stock_m: float, as_pillars: bool) -> list[dict[str, Any]]:
    side_m = cell_size_m(range_m, stock_m, 1024**2 if as_pillars else 3072**2)
    height_m = (range_m[5] - range_m[2]) / (1 if as_pillars else _HEIGHT_CELLS)
    return [
        {"NAME": "mask_points_and_boxes_outside_range", "REMOVE_OUTSIDE_BOXES": True},
        {"NAME": "shuffle_points", "SHUFFLE_ENABLED": {"train": True, "test": False}},
        {
            "NAME": "transform_points_to_voxels",
            "VOXEL_SIZE": [side_m, side_m, height_m],
            "MAX_POINTS_PER_VOXEL": 20 if as_pillars else 5,
            "MAX_NUMBER_OF_VOXELS": dict.fromkeys(
                ("train", "test"), 60_000 if as_pillars else 150_000
            ),
        },
    ]


def _write_yaml(path: Path, data: dict[str, Any]) -> None:
    write_text(path, yaml.safe_dump(data, sort_keys=False, default_flow_style=None))
