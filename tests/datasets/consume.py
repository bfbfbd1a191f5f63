"""Runs in the consumers' own environment: `consume.py FORMAT ROOT` prints what they read."""

import json
import sys
from pathlib import Path


def nuscenes(root):
    from nuscenes.eval.common.loaders import load_gt_of_sample_tokens
    from nuscenes.eval.detection.data_classes import DetectionBox
    from nuscenes.nuscenes import NuScenes
    from nuscenes.utils.data_classes import LidarPointCloud
    from nuscenes.utils.geometry_utils import points_in_box, view_points
    from nuscenes.utils.splits import get_scenes_of_split

    data = NuScenes("v1.0-trainval", root, verbose=False)
    sample = data.get("sample", data.scene[0]["first_sample_token"])
    path, boxes, _ = data.get_sample_data(sample["data"]["LIDAR_TOP"])
    points = LidarPointCloud.from_file(path).points
    cameras = {
        name: data.get_sample_data(token) for name, token in sample["data"].items() if "CAM" in name
    }
    return {
        "cameras": {
            name: [file, view_points(seen[0].corners(), k, True)[:2].T.tolist()]
            for name, (file, seen, k) in cameras.items()
            if seen
        },
        "ground": float(points[2].min()),
        "boxes": [
            [*box.center, *box.wlh[[1, 0, 2]], box.orientation.yaw_pitch_roll[0]] for box in boxes
        ],
        "held": [int(points_in_box(box, points[:3], 1.0001).sum()) for box in boxes],
        "velocities": [data.box_velocity(token).tolist() for token in sample["anns"]],
        "scored": [
            box.detection_name
            for box in load_gt_of_sample_tokens(data, [sample["token"]], DetectionBox).all
        ],
        "val": get_scenes_of_split("polecast_val", data),
    }


def nuscenes_splits(root):
    """What the trainers look up: scenes by their official names, and six cameras in each sample."""
    from nuscenes.nuscenes import NuScenes
    from nuscenes.utils.splits import create_splits_scenes

    official, samples = create_splits_scenes(), {}
    for version in ("trainval", "test"):
        data = NuScenes(f"v1.0-{version}", root, verbose=False)
        for sample in data.sample:
            scene = data.get("scene", sample["scene_token"])["name"]
            split = next((s for s in ("train", "val", "test") if scene in official[s]), "none")
            files = {name: data.get_sample_data(token) for name, token in sample["data"].items()}
            assert all(Path(file).is_file() for file, _, _ in files.values())
            cameras = sorted(name for name, (_, _, k) in files.items() if k is not None)
            cloud = Path(files["LIDAR_TOP"][0]).name.split(".")[0]
            samples.setdefault(f"{version}/{split}", {})[cloud] = cameras
    return {"samples": samples, "official": official}


def openlabel(root):
    import jsonschema
    from vcd.schema import openlabel_schema

    validator = jsonschema.Draft7Validator(openlabel_schema)
    documents = [
        json.loads(path.read_text()) for path in Path(root).rglob("labels_point_clouds/*/*.json")
    ]
    return {
        "files": len(documents),
        "errors": [
            f"{list(e.path)[-1]}: {e.validator}"
            for d in documents
            for e in validator.iter_errors(d)
        ],
    }


READERS = {reader.__name__: reader for reader in (nuscenes, nuscenes_splits, openlabel)}
print(json.dumps(READERS[sys.argv[1]](sys.argv[2])))
