import shutil
import sqlite3

import numpy as np
import packets
import pypcd4
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial import KDTree

import polecast
from polecast import PolecastError

SCAN, STRING = "velodyne_msgs/msg/VelodyneScan", "std_msgs/msg/String"
OUSTER, LIVOX = "ouster_ros/msg/PacketMsg", "livox_ros_driver2/msg/CustomMsg"
DEFINITIONS = {
    "velodyne_msgs/msg/VelodynePacket": "builtin_interfaces/Time stamp\nuint8[1206] data",
    SCAN: "std_msgs/Header header\nvelodyne_msgs/VelodynePacket[] packets",
    OUSTER: "uint8[] buf",
    LIVOX: "uint8[] buf",
}


class Bag:
    def __init__(self, path, definitions=DEFINITIONS):
        self.path, self.is_ros1, self.messages = path, path.suffix == ".bag", []
        self.store = get_typestore(Stores.ROS1_NOETIC if self.is_ros1 else Stores.ROS2_HUMBLE)
        for name, text in definitions.items():
            self.store.register(get_types_from_msg(text, name))

    def add(self, time_s, topic, type_name, *fields):
        self.messages.append((round(time_s * 1e9), topic, self.store.types[type_name](*fields)))

    def stamp(self, time_s):
        return self.store.types["builtin_interfaces/msg/Time"](*divmod(round(time_s * 1e9), 10**9))

    def header(self, time_s):
        return self.store.types["std_msgs/msg/Header"](*[0] * self.is_ros1, self.stamp(time_s), "v")

    def add_velodyne(self, per_message):
        sent, packet = packets.velodyne_packets(0.41), "velodyne_msgs/msg/VelodynePacket"
        for k in range(0, len(sent), per_message):
            scan = [
                self.store.types[packet](self.stamp(time_s), np.frombuffer(payload, np.uint8))
                for time_s, payload in sent[k : k + per_message]
            ]
            self.add(sent[k][0], "/velodyne_packets", SCAN, self.header(sent[k][0]), scan)

    def write(self, **options):
        writer = (
            rosbag1.Writer(self.path)
            if self.is_ros1
            else rosbag2.Writer(self.path, version=8, **options)
        )
        serialize = self.store.serialize_ros1 if self.is_ros1 else self.store.serialize_cdr
        with writer:
            connections = {
                topic: writer.add_connection(topic, type_name, typestore=self.store)
                for topic, type_name in {t: m.__msgtype__ for _, t, m in self.messages}.items()
            }
            for time_ns, topic, message in self.messages:
                writer.write(connections[topic], time_ns, serialize(message, message.__msgtype__))
        return self.path


@pytest.mark.parametrize(
    ("name", "per_message", "frames", "points"),
    [("a.bag", 76, 4, 76 * 384), ("ros2", 10, 3, 28935), ("mcap", 76, 4, 76 * 384)],
)
def test_velodyne_scans_of_any_length(tmp_path, name, per_message, frames, points):
    (bag := Bag(tmp_path / name)).add_velodyne(per_message)
    if name == "mcap":
        path = bag.write(storage_plugin=rosbag2.StoragePlugin.MCAP) / "mcap.mcap"
    else:
        path = bag.write()
    dataset = polecast.record(tmp_path / "out", bag=path, profile="unity").dataset
    assert [len(frame.points) for frame in dataset] == pytest.approx([points] * frames, abs=16)
    assert np.abs(dataset[0].points["z"]).max() == pytest.approx(2.588, abs=0.02)
    assert dataset.manifest.sensors[0].origin_m == [0, 0, 0]
    assert (tmp_path / "out" / "velodyne" / "lidar.beams.yaml").is_file()


def test_a_ros2_bag_that_names_no_serialization_format(tmp_path):
    (bag := Bag(tmp_path / "old")).add_velodyne(76)
    metadata = bag.write() / "metadata.yaml"
    text = metadata.read_text()
    assert "serialization_format: cdr" in text
    metadata.write_text(text.replace("serialization_format: cdr", 'serialization_format: ""'))
    database = sqlite3.connect(bag.path / "old.db3")
    database.executescript(
        "UPDATE topics SET serialization_format = ''; DELETE FROM message_definitions;"
        "UPDATE schema SET schema_version = 3;"
    )
    database.close()
    assert len(polecast.record(tmp_path / "out", bag=bag.path, frames=3).dataset) == 3


def test_packets_beside_clouds_are_decoded_only_when_named(tmp_path, caplog):
    (bag := Bag(tmp_path / "a.bag")).add_velodyne(76)
    field = bag.store.types["sensor_msgs/msg/PointField"]
    fields = [field(axis, 4 * k, 7, 1) for k, axis in enumerate("xyz")]
    cloud = (bag.header(5), 1, 1, fields, False, 12, 12, np.ones(3, "f4").view("u1"), True)
    bag.add(packets.START_S + 1, "/velodyne_points", "sensor_msgs/msg/PointCloud2", *cloud)
    assert len(polecast.record(tmp_path / "points", bag=bag.write()).dataset) == 1
    assert "/velodyne_packets are not decoded" in caplog.text
    named = polecast.record(tmp_path / "raw", bag=bag.path, topics=["/velodyne_packets"])
    assert len(named.dataset) == 4


@pytest.mark.parametrize("metadata", ["topic", "file", "none"])
def test_ouster_packets_with_late_metadata(tmp_path, metadata):
    bag = Bag(tmp_path / "a.bag")
    for time_s, payload in packets.ouster_packets():
        bag.add(time_s, "/ouster/lidar_packets", OUSTER, np.frombuffer(payload + b"\0", np.uint8))
        bag.add(time_s, "/ouster/imu_packets", OUSTER, np.zeros(49, np.uint8))
    if metadata == "topic":
        bag.add(packets.START_S + 0.15, "/ouster/metadata", STRING, packets.ouster_metadata())
    elif metadata == "file":
        (tmp_path / "a.json").write_text(packets.ouster_metadata())
    else:
        with pytest.raises(PolecastError, match="need the sensor's metadata"):
            polecast.record(tmp_path / "out", bag=bag.write())
        return
    dataset = polecast.record(tmp_path / "out", bag=bag.write()).dataset
    assert [len(frame.points) for frame in dataset] == [512 * 16] * 2
    assert dataset.stamps_ns - packets.START_S * 10**9 == pytest.approx([1e8, 2e8], abs=2000)


@pytest.mark.parametrize(
    ("name", "package", "scan", "fields"),
    [
        ("a.bag", "pandar_msgs", "PandarScan", "uint8[1500] data\nuint32 size"),
        ("undefined", "hesai_lidar", "PandarScan", "uint8[] data\nuint32 size"),
        ("undefined", "hesai_ros_driver", "UdpFrame", "uint8[] data\nuint32 size"),
        ("headerless", "hesai_ros_driver", "UdpFrame", "uint8[] data\nuint32 size"),
        ("undefined", "nebula_msgs", "NebulaPackets", "uint8[] data"),
    ],
    ids=range(5),
)
def test_the_messages_of_each_hesai_driver(tmp_path, name, package, scan, fields):
    packet_type, scan_type = f"{package}/msg/Packet", f"{package}/msg/{scan}"
    definitions = {
        packet_type: f"builtin_interfaces/Time stamp\n{fields}",
        scan_type: f"std_msgs/Header header\n{package}/Packet[] packets",
    }
    if name == "headerless":
        definitions[scan_type] = f"{package}/Packet[] packets"
    bag = Bag(tmp_path / name, definitions)
    sent = packets.hesai_packets("QT64", 0.2)
    for turn in (sent[:150], sent[150:]):
        messages = []
        for time_s, payload in turn:
            stamp = bag.stamp(0 if scan == "UdpFrame" else time_s)  # that driver leaves it empty
            padded = np.frombuffer(payload.ljust(1500, b"\0"), np.uint8)
            rest = (padded, len(payload)) if "size" in fields else (padded[: len(payload)],)
            messages.append(bag.store.types[packet_type](stamp, *rest))
        header = [] if name == "headerless" else [bag.header(turn[0][0])]
        bag.add(turn[-1][0], "/lidar_packets", scan_type, *header, messages)
    bag.write()
    if not bag.is_ros1:
        database = sqlite3.connect(bag.path / f"{name}.db3")
        database.executescript(
            "DELETE FROM message_definitions; UPDATE schema SET schema_version = 3;"
        )
        database.close()
    dataset = polecast.record(tmp_path / "out", bag=bag.path).dataset
    assert [len(frame.points) for frame in dataset] == [600 * 64] * 2
    assert dataset.stamps_ns - packets.START_S * 10**9 == pytest.approx([0, 1e8], abs=1e4)
    assert np.abs(np.linalg.norm(dataset[1].xyz_m, axis=1) - 10).max() < 1e-3


def test_an_lvx_file_is_sent_to_import(tmp_path):
    (tmp_path / "a.lvx2").write_bytes(b"livox_tech")
    with pytest.raises(PolecastError, match="Livox Viewer.*polecast import"):
        polecast.record(tmp_path / "out", bag=tmp_path / "a.lvx2")


def test_an_unusable_bag_lists_its_topics_and_names_the_vendor(tmp_path):
    bag = Bag(tmp_path / "a.bag")
    bag.add(1, "/livox/lidar", LIVOX, np.zeros(1, np.uint8))
    bag.add(1, "/notes", STRING, "text")
    words = r"/livox/lidar \(livox_ros_driver2/CustomMsg\), /notes \(std_msgs/String\).*xfer_format"
    with pytest.raises(PolecastError, match=words):
        polecast.record(tmp_path / "out", bag=bag.write())


@pytest.mark.parametrize(("model", "index"), [("vlp16", 3), ("vlp32", 0)])
def test_real_velodyne_bags_match_nebulas_clouds(tmp_path, real_data, model, index):
    folder = real_data / "packets" / "velodyne" / model
    dataset = polecast.record(tmp_path / "out", bag=next(folder.glob("*/metadata.yaml"))).dataset
    reference_m = pypcd4.PointCloud.from_path(next(folder.glob("*.pcd"))).numpy(("x", "y", "z"))
    xyz_m = dataset[index].xyz_m
    assert len(xyz_m) == pytest.approx(len(reference_m), rel=0.01)
    assert np.median(KDTree(xyz_m).query(reference_m)[0]) < 0.02
    assert np.median(KDTree(reference_m).query(xyz_m)[0]) < 0.02


@pytest.mark.parametrize(
    ("model", "table", "index", "has_file", "tolerance_m"),
    [
        ("40p", "Pandar40P", 2, True, 1e-4),
        ("40p", "Pandar40P", 2, False, 0.002),
        ("xt32", "PandarXT32", 3, True, 1e-4),
        ("qt64", "PandarQT64", 2, True, 1e-4),
    ],
)
def test_real_hesai_bags_match_nebulas_clouds(
    tmp_path, real_data, model, table, index, has_file, tolerance_m
):
    folder = real_data / "packets" / "hesai" / model
    bag = shutil.copytree(next(folder.glob("*/metadata.yaml")).parent, tmp_path / "bag")
    if has_file:  # among those of other models
        for path in (real_data / "beam-tables" / "hesai").glob("*.csv"):
            shutil.copy(path, tmp_path)
    dataset = polecast.record(tmp_path / "out", bag=bag).dataset
    (lidar,) = dataset.manifest.origin["lidars"].values()
    assert lidar["angles"] == (f"{table}.csv" if has_file else "nominal")
    reference_m = pypcd4.PointCloud.from_path(next(folder.glob("*.pcd"))).numpy(("x", "y", "z"))
    xyz_m = dataset[index].xyz_m
    assert len(xyz_m) == pytest.approx(len(reference_m), rel=0.001)
    assert np.median(KDTree(xyz_m).query(reference_m[::10])[0]) < tolerance_m
