"""SUSTechPOINTS, the labelling tool. Its boxes may tilt, by Rx Ry Rz."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.core.classes import track_id
from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import rpy_from_rotation
from polecast.datasets.exporting.sample import (
    POSES_NAME,
    Dropped,
    Instants,
    Sample,
    made,
    write_json,
    write_xyzi_pcd,
)
from polecast.datasets.formats.openlabel import is_openlabel
from polecast.datasets.importing.source import (
    IMAGE_SUFFIXES,
    NO_CLOUD,
    Details,
    Photo,
    Skipped,
    SourceFrame,
    child,
    files,
    folders,
    load_json,
    named_boxes,
    numbers,
    reading,
)

_NAMES = {"bicycle": "BicycleRider", "motorcycle": "MotorcyleRider", "other": "Unknown"}


def read(root: Path, skipped: Skipped) -> Iterator[SourceFrame]:
    # polecast names a scene after its sensor and its sequence. Each sensor has its own ground.
    exported = list(folders(root / "data", 1))[1:] if (root / POSES_NAME).exists() else []
    units = {scene: scene.name.rpartition("_")[0] for scene in exported}
    units = units if len(set(units.values())) > 1 else {}
    for scene in folders(root, 2):
        labels = files(child(scene, "label"), ".json")
        if not (labels or child(scene, "camera", "calib")) or not (
            clouds := files(child(scene, "lidar"), ".pcd", ".bin")
        ):
            continue
        if labels and is_openlabel(next(iter(labels.values()))):
            continue
        skipped.name(NO_CLOUD, [path for stem, path in labels.items() if stem not in clouds])
        images: dict[str, list[tuple[Path | None, Path]]] = defaultdict(list)
        lenses = files(child(scene / "calib", "camera"), ".json")
        for folder in folders(scene / "camera", 1):
            for stem, image in files(folder, *IMAGE_SUFFIXES).items():
                images[stem].append((lenses.get(folder.name), image))
        for stem, cloud in clouds.items():
            details = functools.partial(_details, labels.get(stem), images[stem])
            yield SourceFrame(
                units.get(scene) or "unit",
                "lidar",
                cloud,
                details,
                sequence=scene.resolve().name,
                origin_is_sensor=False,
                label_file=labels.get(stem),
            )


def _photo(lens: Path, image: Path) -> Photo:
    with reading(lens):
        data = load_json(lens)
        matrices = (
            numbers(data["intrinsic"]).reshape(3, 3),
            numbers(data["extrinsic"]).reshape(4, 4),
        )
    return Photo(lens.stem, image, *matrices)


def _details(
    labels: Path | None, images: list[tuple[Path | None, Path]], skipped: Skipped
) -> Details:
    photos = []
    for lens, image in images:
        try:
            photos += [_photo(lens, image)] if lens else []
        except PolecastError as error:
            skipped.name("unreadable calibrations (their images are left out)", [error])
        skipped["images without a calibration to this LiDAR"] += lens is None
    if labels is None:
        return Details(photos=photos)
    with reading(labels):
        objects = load_json(labels)
        objects = objects["objs"] if isinstance(objects, dict) else objects
        centres, sizes, angles = (
            np.reshape([numbers(o["psr"][key], "xyz") for o in objects], (-1, 3))
            for key in ("position", "scale", "rotation")
        )
        rpy = rpy_from_rotation(Rotation.from_euler("XYZ", angles).as_matrix())
        ids = [track_id(o.get("obj_id")) for o in objects]
        return Details(
            named_boxes([o["obj_type"] for o in objects], centres, sizes, rpy, id=ids),
            photos=photos,
        )


def write_clouds(root: Path, number: int, batch: list[Sample]) -> None:
    """Write an instant's clouds."""
    for sample in batch:
        path = _scene(root, sample) / "lidar" / f"{sample.frame.stamp_ns:019d}.pcd"
        write_xyzi_pcd(path, sample.xyzi(255))


def _scene(root: Path, sample: Sample) -> Path:
    return root / "data" / f"{sample.stream}_{sample.sequence}"


def write(root: Path, instants: Instants, dropped: Dropped) -> None:
    for sample in (sample for batch in instants for sample in batch):
        scene, boxes = _scene(root, sample), sample.labels
        name = f"{sample.frame.stamp_ns:019d}"
        for view in sample.cameras:
            made(scene / "camera" / view.name / f"{name}.jpg").write_bytes(view.picture(".jpg"))
            lens = {
                "extrinsic": view.camera_from_cloud.ravel().tolist(),
                "intrinsic": view.lens.matrix,
            }
            write_json(scene / "calib" / "camera" / f"{view.name}.json", lens)
        label_path = made(scene / "label" / f"{name}.json")
        # The transpose of Rx(a) Ry(b) Rz(c) is polecast's order, with each angle negated.
        angles = -rpy_from_rotation(boxes.rotations().transpose(0, 2, 1))
        positions, scales, rotations = (
            [{"x": x, "y": y, "z": z} for x, y, z in values.tolist()]
            for values in (boxes.centre_m, boxes.size_m, angles)
        )
        ids = boxes.id.tolist()
        objects = [
            {
                "obj_id": str(ids[k]) if ids[k] >= 0 else "",
                "obj_type": _NAMES.get(kind, kind.capitalize()),
                "psr": {"position": positions[k], "scale": scales[k], "rotation": rotations[k]},
            }
            for k, kind in enumerate(boxes.class_name.tolist())
        ]
        if sample.frame.labels is not None:
            write_json(label_path, objects)
        with made(root / "splits" / f"{sample.split}.txt").open("ab") as file:
            file.write(f"{scene.name}/{name}\n".encode())
