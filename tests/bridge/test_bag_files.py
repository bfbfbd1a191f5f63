"""Bags are found by their content, whatever their names."""

import gzip
import shutil

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

import polecast

CLOUD = "sensor_msgs/msg/PointCloud2"


def write_bag(path, kind, id_field="object_idx"):
    """Write three clouds of two points, of which the second is on actor 42."""
    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
    make = {name.split("/")[-1]: type_ for name, type_ in store.types.items()}
    if kind == "ros1":
        writer = rosbag1.Writer(path)
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[kind.upper()])
    points = np.array([(9, 0, 1, 0), (-9, 0, 1, 42)], "<f4,<f4,<f4,<u4")
    fields = [make["PointField"](name, 4 * k, 7, 1) for k, name in enumerate("xyz")]
    fields.append(make["PointField"](id_field, 12, 6, 1))
    serialize = store.serialize_ros1 if kind == "ros1" else store.serialize_cdr
    with writer as bag:
        link = bag.add_connection("/pole/points", CLOUD, typestore=store)
        for k in range(3):
            stamp = store.types["builtin_interfaces/msg/Time"](5 + k, 0)
            header = make["Header"](k, stamp, "a") if kind == "ros1" else make["Header"](stamp, "a")
            cloud = make["PointCloud2"](
                header, 1, 2, fields, False, 16, 32, points.view("u1"), True
            )
            bag.write(link, (5 + k) * 10**9, serialize(cloud, CLOUD))


@pytest.mark.parametrize(
    ("form", "name"),
    [
        ("sqlite3", "run.bag"),
        ("sqlite3", "run #2, 50%25"),
        ("mcap", "run.mcap"),
        ("ros1", "run.mcap"),
        ("ros1", "run.pcap"),
        ("sqlite3 file", "run.bag"),
        ("mcap file", "run.bag"),
        ("mcap file", "run"),
    ],
)
def test_a_bag_is_read_under_any_name(tmp_path, form, name):
    write_bag(tmp_path / "made", form.split()[0])
    made = next((tmp_path / "made").glob("made*")) if "file" in form else tmp_path / "made"
    (tmp_path / "above").mkdir()
    shutil.move(made, tmp_path / "above" / name)
    (tmp_path / "above" / "metadata.yaml").write_text("site: our own notes")
    for out, bag in {"a": tmp_path / "above" / name, "b": tmp_path / "above"}.items():
        assert len(polecast.record(tmp_path / out, bag=bag).dataset) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"#ROSBAG V2.0\n"), "gzip archive.*Unpack"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\xd4\xc3\xb2\xa1" + bytes(20), "packet capture"),
        (b"", "it is empty"),
    ],
    ids=["gzip", "lfs", "pcap", "empty"],
)
def test_what_stands_in_for_a_bag_is_named(tmp_path, content, message):
    (tmp_path / "run.bag").write_bytes(content)
    with pytest.raises(polecast.PolecastError, match=f"run.bag: .*{message}"):
        polecast.record(tmp_path / "out", bag=tmp_path / "run.bag")


@pytest.mark.parametrize("field", ["ObjIdx", "object_idx"])
def test_carlas_actor_ids_are_instances_under_both_names(tmp_path, field):
    write_bag(tmp_path / "run", "sqlite3", field)
    dataset = polecast.record(tmp_path / "out", bag=tmp_path / "run", profile="carla").dataset
    assert dataset[0].points["instance"].tolist() == [0, 42]
