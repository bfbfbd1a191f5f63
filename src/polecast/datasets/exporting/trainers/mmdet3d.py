"""MMDetection3D: a config that widens the range of its stock PointPillars, and its commands."""

from pathlib import Path

from polecast.datasets.exporting.consumer import (
    Consumer,
    LabelTally,
    cell_size_m,
    fitted_range_m,
    split_notes,
    without_height,
)
from polecast.datasets.exporting.sample import write_text
from polecast.datasets.exporting.trainers import openpcdet

_NAME, _CONFIG_NAME = "MMDetection3D's PointPillars", "mmdet3d_model.py"

_CONFIG = """# The stock PointPillars on whole clouds, over a range that holds the labels.
_base_ = "mmdet3d::pointpillars/{base}.py"

limits = {range_m}
grid = dict(point_cloud_range=limits, voxel_size={pillar_m})
voxels = dict(voxel_layer=dict(max_voxels=(60000, 60000), **grid))
canvas = dict(output_shape={rows_columns})
anchors = dict(anchor_generator=dict(ranges=[{ground}] * {anchor_sizes}))

load = {load}
crop = dict(type="PointsRangeFilter", point_cloud_range=limits)
training = [
    *load,
    dict(type="LoadAnnotations3D"),
    dict(type="RandomFlip3D", flip_ratio_bev_horizontal=0.5),
    dict(type="GlobalRotScaleTrans"),
    crop,
    dict(type="ObjectRangeFilter", point_cloud_range=limits),
    dict(type="ObjectNameFilter", classes=_base_.class_names),
    dict(type="PointShuffle"),
    dict(type="Pack3DDetInputs", keys=["points", "gt_bboxes_3d", "gt_labels_3d"]),
]
testing = [*load, crop, dict(type="Pack3DDetInputs", keys=["points"])]
{rest}"""

# The stock config reads `velodyne_reduced`, which is cropped to the camera's view.
_KITTI = """
model = dict(
    data_preprocessor=voxels, voxel_encoder=grid, middle_encoder=canvas, bbox_head=anchors
)
clouds = dict(pts="training/velodyne")
train_dataloader = dict(dataset=dict(dataset=dict(data_prefix=clouds, pipeline=training)))
val_dataloader = test_dataloader = dict(dataset=dict(data_prefix=clouds, pipeline=testing))
val_evaluator = test_evaluator = dict(pcd_limit_range=limits)
"""
_NUSCENES = """
model = dict(
    data_preprocessor=voxels,
    pts_voxel_encoder=grid,
    pts_middle_encoder=canvas,
    pts_bbox_head=anchors,
)
train_dataloader = dict(dataset=dict(pipeline=training))
val_dataloader = test_dataloader = dict(dataset=dict(pipeline=testing))
"""


def prepare_kitti(root: Path, tally: LabelTally, ground_z_m: float) -> Consumer:
    """Write the config for a KITTI export."""
    parts = {
        "base": "pointpillars_hv_secfpn_8xb6-160e_kitti-3d-3class",
        "anchor_sizes": 3,
        "load": [_load_points(4)],
        "rest": _KITTI,
    }
    return _prepare(root, openpcdet.KITTI, tally, ground_z_m, parts)


def prepare_nuscenes(root: Path, tally: LabelTally, ground_z_m: float) -> Consumer:
    """Write the config for a nuScenes export."""
    parts = {
        "base": "pointpillars_hv_secfpn_sbn-all_8xb4-2x_nus-3d",
        "anchor_sizes": 7,
        "load": [_load_points(5), {"type": "LoadPointsFromMultiSweeps"}],
        "rest": _NUSCENES,
    }
    return _prepare(root, openpcdet.NUSCENES, tally, ground_z_m, parts)


def _load_points(columns: int) -> dict[str, object]:
    sizes = {"load_dim": columns, "use_dim": columns}
    return {"type": "LoadPointsFromFile", "coord_type": "LIDAR", **sizes}


def _prepare(
    root: Path,
    model: openpcdet.StockModel,
    tally: LabelTally,
    ground_z_m: float,
    parts: dict[str, object],
) -> Consumer:
    """`model` is OpenPCDet's PointPillars for the dataset, whose classes and grid suit this one."""
    assert model.pillar_m
    name, range_m = model.dataset, fitted_range_m(tally.centres_m(model.classes), model.range_m)
    side_m = cell_size_m(range_m, model.pillar_m, 1024**2)
    config = _CONFIG.format(
        range_m=range_m,
        pillar_m=[side_m, side_m, range_m[5] - range_m[2]],
        rows_columns=[round((range_m[k + 3] - range_m[k]) / side_m) for k in (1, 0)],
        ground=[*range_m[:2], float(ground_z_m), *range_m[3:5], float(ground_z_m)],
        **parts,
    )
    write_text(root / _CONFIG_NAME, config)
    commands = [
        f"ln -sT {{out}} data/{name}",  # fails, and stops the rest, if other data has that name
        f"PYTHONPATH=. python tools/create_data.py {name} --root-path data/{name} "
        f"--out-dir data/{name} --extra-tag {name}{' --with-plane' * (name == 'kitti')}",
        f"python tools/train.py {{out}}/{_CONFIG_NAME}",
    ]
    kept, lost = tally.count(model.classes, without_height(range_m))
    return Consumer(_NAME, kept, lost, commands, split_notes(tally.frames))
