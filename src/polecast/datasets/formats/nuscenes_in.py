"""Reading nuScenes. Its tables are streamed into a temporary database, since they can be huge."""

import functools
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.core.classes import track_id
from polecast.core.errors import PolecastError
from polecast.core.files.text import read_json
from polecast.core.geometry.pose import invert, rpy_from_rotation
from polecast.datasets.formats.nuscenes_out import BLANK_PICTURE
from polecast.datasets.importing.source import (
    Details,
    Photo,
    Skipped,
    SourceFrame,
    folders,
    lower_keys,
    matrix,
    named_boxes,
    numbers,
    reading,
)

_TABLES = (
    "sample",
    "sample_data",
    "sample_annotation",
    "instance",
    "category",
    "ego_pose",
    "calibrated_sensor",
    "sensor",
    "scene",
)
_WORTH_STREAMING_BYTES = 200_000


class _Tables:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._database = sqlite3.connect("")  # on disk, and gone with the connection
        self._database.execute("CREATE TABLE row (kind, token, sample, data)")
        for kind in _TABLES:
            with reading(folder / f"{kind}.json"):
                rows = (r for r in _rows(folder / f"{kind}.json") if r.get("is_key_frame", True))
                values = ((kind, r["token"], r.get("sample_token"), json.dumps(r)) for r in rows)
                self._database.executemany("INSERT INTO row VALUES (?, ?, ?, ?)", values)
        self._database.executescript(
            "CREATE INDEX a ON row (kind, token); CREATE INDEX b ON row (kind, sample)"
        )

    def get(self, kind: str, token: str) -> Any:
        found = self._database.execute(
            "SELECT data FROM row WHERE kind = ? AND token = ?", (kind, token)
        ).fetchone()
        if found is None:
            raise PolecastError(
                f"{self.folder / kind}.json: has no record {token}. Download the tables again."
            )
        return json.loads(found[0])

    def each(self, kind: str, sample: str | None = None) -> Iterator[Any]:
        query = "SELECT data FROM row WHERE kind = ?" + " AND sample = ?" * (sample is not None)
        return (
            json.loads(data)
            for (data,) in self._database.execute(query, (kind, sample)[: 1 + (sample is not None)])
        )

    def sensor_of(self, data: Any) -> tuple[Any, Any]:
        mount = self.get("calibrated_sensor", data["calibrated_sensor_token"])
        return self.get("sensor", mount["sensor_token"]), mount

    def world_from_sensor(self, data: Any) -> np.ndarray:
        return _pose(self.get("ego_pose", data["ego_pose_token"])) @ _pose(self.sensor_of(data)[1])


def _rows(path: Path) -> Iterator[dict[str, Any]]:
    import ijson

    if path.is_file() and path.stat().st_size > _WORTH_STREAMING_BYTES:
        with path.open("rb") as file:
            if file.read(2).rstrip() in (b"[", b"[{"):  # plain UTF-8
                file.seek(0)
                try:
                    yield from (
                        {k.lower(): v for k, v in row.items()}
                        for row in ijson.items(file, "item", use_float=True)
                    )
                except ijson.JSONError as error:
                    raise ValueError(str(error)) from None
                return
    yield from lower_keys(read_json(path))


def _pose(record: Any) -> np.ndarray:
    return matrix(
        Rotation.from_quat(numbers(record["rotation"]), scalar_first=True).as_matrix(),
        record["translation"],
    )


def read(root: Path, skipped: Skipped) -> Iterator[SourceFrame]:
    for folder in (f for f in folders(root, 2) if (f / "sample_data.json").is_file()):
        tables, base = _Tables(folder), folder.absolute().parent
        lists = read_json(folder / "splits.json") if (folder / "splits.json").is_file() else {}
        with reading(folder / "sample_data.json"):
            splits = {
                scene: split.split("_")[-1] for split, scenes in lists.items() for scene in scenes
            }
            for data in tables.each("sample_data"):
                sensor = tables.sensor_of(data)[0]
                if sensor["modality"] != "lidar":
                    continue
                if not (cloud := _file(base, data)).is_file():
                    skipped["frames listed but absent"] += 1
                    continue
                scene = tables.get(
                    "scene", tables.get("sample", data["sample_token"])["scene_token"]
                )["name"]
                yield SourceFrame(
                    "ego",
                    sensor["channel"].lower(),
                    cloud,
                    functools.partial(_details, tables, data["token"]),
                    int(data["timestamp"]) * 1000,
                    scene,
                    splits.get(scene),
                    bin_columns=5,
                    labelled_all_round=True,
                    label_file=folder / "sample_annotation.json",
                )


def _file(base: Path, data: Any) -> Path:
    name = Path(data["filename"])
    if name.is_absolute() or ".." in name.parts:
        raise ValueError(f"the path {name} leads out of the dataset")
    return base / name


def _details(tables: _Tables, token: str, skipped: Skipped) -> Details:
    with reading(tables.folder):
        data = tables.get("sample_data", token)
        world_from_lidar, photos = tables.world_from_sensor(data), []
        for other in tables.each("sample_data", data["sample_token"]):
            sensor, mount = tables.sensor_of(other)
            if sensor["modality"] != "camera" or other["filename"] == BLANK_PICTURE:
                continue  # polecast's export fills absent cameras with that blank picture
            if (image := _file(tables.folder.absolute().parent, other)).is_file():
                from_lidar = invert(tables.world_from_sensor(other)) @ world_from_lidar
                photos.append(
                    Photo(
                        sensor["channel"].lower(),
                        image,
                        numbers(mount["camera_intrinsic"]),
                        from_lidar,
                        stamp_ns=int(other["timestamp"]) * 1000,
                    )
                )
            else:
                skipped["images listed but absent"] += 1
        if next(tables.each("sample_annotation"), None) is None:  # the test set has no labels
            return Details(None, world_from_lidar, photos)
        objects = list(tables.each("sample_annotation", data["sample_token"]))
        poses = np.reshape([_pose(o) for o in objects], (-1, 4, 4))
        boxes = named_boxes(
            [
                tables.get(
                    "category", tables.get("instance", o["instance_token"])["category_token"]
                )["name"]
                for o in objects
            ],
            poses[:, :3, 3],
            [numbers(o["size"])[[1, 0, 2]] for o in objects],
            rpy_from_rotation(poses[:, :3, :3]),
            id=[track_id(o["instance_token"]) for o in objects],
        )
    return Details(boxes.transformed(invert(world_from_lidar)), world_from_lidar, photos)
