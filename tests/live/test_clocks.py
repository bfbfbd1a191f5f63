"""Bags and live senders whose header stamps cannot be taken as they are."""

import io
import time

import numpy as np
import packets
import pytest
import wire
from PIL import Image
from rosbags import rosbag1
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

import polecast

EPOCH_S = 1_700_000_000
TIMES_S = np.arange(30) / 10
STORE = get_typestore(Stores.ROS1_NOETIC)
for name, text in {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "vision_msgs/msg/BoundingBox3D": "geometry_msgs/Pose center\ngeometry_msgs/Vector3 size",
    "vision_msgs/msg/Hypothesis": "string class_id\nfloat64 score",
    "vision_msgs/msg/Detection3D": "Hypothesis[] results\nBoundingBox3D bbox\nstring id",
    "vision_msgs/msg/Detection3DArray": "std_msgs/Header header\nDetection3D[] detections",
    "velodyne_msgs/msg/VelodynePacket": "time stamp\nuint8[1206] data",
    "velodyne_msgs/msg/VelodyneScan": "std_msgs/Header header\nVelodynePacket[] packets",
}.items():
    STORE.register(get_types_from_msg(text, name))


def make(name, *fields):
    return STORE.types[name.replace("/", "/msg/")](*fields)


def ros_time(stamp_ns):
    return make("builtin_interfaces/Time", *divmod(stamp_ns, 10**9))


def header(stamp_ns, frame):
    return make("std_msgs/Header", 0, ros_time(stamp_ns), frame)


def cloud(stamp_ns, true_s, frame, sweep_s=0.0):
    """One point, whose z is the true time."""
    fields = [
        make("sensor_msgs/PointField", n, 4 * k, 7, 1) for k, n in enumerate([*"xyz", "time"])
    ]
    data = np.array([1, 2, true_s, sweep_s], "<f4").view(np.uint8)
    layout = (1, 1, fields, False, 16, 16, data, True)
    return make("sensor_msgs/PointCloud2", header(stamp_ns, frame), *layout)


def image(stamp_ns, true_s, frame):
    file = io.BytesIO()
    Image.new("RGB", (8, 8), (round(true_s * 10), 0, 0)).save(file, "png")
    data = np.frombuffer(file.getvalue(), np.uint8)
    return make("sensor_msgs/CompressedImage", header(stamp_ns, frame), "png", data)


def boxes(stamp_ns, true_s, frame):
    """One car, whose x is ten times the true time."""
    centre = make("geometry_msgs/Point", 10 * true_s, 0, 0)
    pose = make("geometry_msgs/Pose", centre, make("geometry_msgs/Quaternion", 0, 0, 0, 1))
    box = make("vision_msgs/BoundingBox3D", pose, make("geometry_msgs/Vector3", 4, 2, 2))
    car = make("vision_msgs/Detection3D", [make("vision_msgs/Hypothesis", "car", 1)], box, "9")
    return make("vision_msgs/Detection3DArray", header(stamp_ns, frame), [car])


def tf(stamp_ns, true_s, frame):
    """The frame `a` at an x of ten times the true time."""
    shift = make("geometry_msgs/Vector3", 10 * true_s, 0, 0)
    pose = make("geometry_msgs/Transform", shift, make("geometry_msgs/Quaternion", 0, 0, 0, 1))
    link = make("geometry_msgs/TransformStamped", header(stamp_ns, "map"), "a", pose)
    return make("tf2_msgs/TFMessage", [link])


def clock(stamp_ns, true_s, frame):
    return make("rosgraph_msgs/Clock", ros_time(stamp_ns))


def ns(seconds, since_s=0):
    return since_s * 10**9 + round(seconds * 1e9)


def since(start_s):
    return lambda true_s: ns(true_s, start_s)


def changing(at_s, before, after):
    return lambda true_s: (before if true_s < at_s else after)(true_s)


def zero(true_s):
    return 0


def topic(name, stamp, build=cloud, times_s=TIMES_S, latency_s=0.0, pace=1.0):
    """Return (bag time, topic, message), where `stamp` gives the header's for a true time."""
    arrived_s = times_s * pace + latency_s
    frame = name.split("/")[1]
    return [
        (ns(arrival_s, EPOCH_S), name, build(stamp(true_s), true_s, frame))
        for true_s, arrival_s in zip(times_s, arrived_s, strict=True)
    ]


@pytest.fixture
def record(tmp_path):
    def run(*topics, **options):
        entries = sorted((entry for one in topics for entry in one), key=lambda entry: entry[0])
        with rosbag1.Writer(tmp_path / "in.bag") as bag:
            types = {name: message.__msgtype__ for _, name, message in entries}
            links = {n: bag.add_connection(n, kind, typestore=STORE) for n, kind in types.items()}
            for logged_ns, name, message in entries:
                bag.write(links[name], logged_ns, STORE.serialize_ros1(message, types[name]))
        return polecast.record(tmp_path / "out", bag=tmp_path / "in.bag", **options).dataset

    return run


def errors_s(dataset, start_s=EPOCH_S):
    """Return each cloud's stamp minus its true time."""
    return np.array([(f.stamp_ns - ns(0, start_s)) / 1e9 - f.points["z"][0] for f in dataset])


def image_stamps_ns(dataset):
    return sorted(int(path.stem) for path in dataset.root.rglob("*.png"))


BAD_CLOCKS = {
    "zero": zero,
    "constant": lambda true_s: ns(0, EPOCH_S - 500),
    "whole seconds": lambda true_s: ns(0, EPOCH_S + int(true_s)),
    "uptime": since(4280),
    "zero until the driver is ready": changing(0.45, zero, since(EPOCH_S)),
    "one zero first": changing(0.05, zero, since(EPOCH_S)),
    "freezes": changing(1.45, since(EPOCH_S), lambda true_s: ns(1.4, EPOCH_S)),
    "gains its lock": changing(1.45, since(90), since(EPOCH_S)),
    "loses its lock": changing(1.45, since(EPOCH_S), since(90)),
    "restarts": changing(1.45, since(4280), since(-1)),
    "leaps to TAI": changing(1.45, since(EPOCH_S), since(EPOCH_S + 37)),
    "one wild stamp": changing(1.45, since(7), changing(1.55, since(9999), since(7))),
}


@pytest.mark.parametrize(
    ("fault", "has_good_neighbour"),
    [
        *((fault, False) for fault in BAD_CLOCKS),
        *((fault, True) for fault in ("zero", "uptime", "loses its lock")),
    ],
)
def test_a_bad_clock_gives_way_to_the_bags(record, caplog, fault, has_good_neighbour):
    neighbour = topic("/b/points", since(EPOCH_S)) if has_good_neighbour else []
    dataset = record(topic("/a/points", BAD_CLOCKS[fault]), neighbour)
    assert len(dataset) == 30 + len(neighbour)
    assert np.abs(errors_s(dataset)).max() < 1e-6
    assert len(dataset.manifest.sequences) == 1
    assert "stamps on /a/points" in caplog.text and "the bag's times" in caplog.text
    assert list(dataset.manifest.origin["clocks"]) == ["/a/points"]


@pytest.mark.parametrize("other_s", [764, 4281, 946_684_800, EPOCH_S + 37])
def test_sensors_on_their_own_clocks_line_up(record, other_s):
    late = topic("/c/points", since(12), times_s=TIMES_S[18:])
    dataset = record(topic("/a/points", since(4280)), topic("/b/points", since(other_s)), late)
    assert len(dataset) == 72 and np.abs(errors_s(dataset)).max() < 1e-6
    assert dataset.manifest.origin["clocks"]["/a/points"]["first_shift_ns"] == ns(-4280, EPOCH_S)


@pytest.mark.parametrize("seed", range(2))
# A clock's drift is followed at up to 200 ppm, which is 60 microseconds over the longest gap.
@pytest.mark.parametrize(("fault", "limit_s"), [("uptime", 6.1e-5), ("zero", 0.008)])
def test_the_bags_jitter_stays_out_of_the_intervals(record, fault, limit_s, seed):
    times_s = np.delete(TIMES_S, [12, 20, 21])
    latency_s = np.random.default_rng(seed).uniform(0, 0.025, len(times_s))
    errors = errors_s(record(topic("/a/points", BAD_CLOCKS[fault], cloud, times_s, latency_s)))
    assert np.abs(np.diff(errors)).max() < limit_s and np.abs(errors).max() < 0.025


def test_three_jittered_frames_are_enough(record):
    late = topic("/a/points", since(4280), cloud, TIMES_S[:3], np.array([0, 0.04, 0.08]))
    dataset = record(late, topic("/b/points", since(764), cloud, TIMES_S[:3]))
    assert np.abs(errors_s(dataset)).max() < 1e-6


def test_packets_that_are_stamped_from_power_on_give_way_too(record):
    sent = packets.velodyne_packets(0.61)
    scans = []
    for start in range(0, len(sent), 76):
        scan = []
        for time_s, payload in sent[start : start + 76]:
            true_s = time_s - sent[0][0]
            data = np.frombuffer(payload, np.uint8)
            scan.append(make("velodyne_msgs/VelodynePacket", ros_time(ns(true_s, 50)), data))
        message = make("velodyne_msgs/VelodyneScan", header(ns(true_s, 50), "a"), scan)
        scans.append((ns(true_s, EPOCH_S), "/a/velodyne_packets", message))
    times_s = [(frame.stamp_ns - ns(0, EPOCH_S)) / 1e9 for frame in record(scans)]
    assert 0 <= times_s[0] < 0.11  # within the turn that the first packet is in
    np.testing.assert_allclose(np.diff(times_s), 0.1, atol=0.002)


def test_a_stall_of_the_recorder_is_no_jump(record):
    times_s = np.arange(60) / 10
    latency_s = np.where((times_s > 2) & (times_s < 4), 4 - times_s, 0)
    dataset = record(topic("/a/points", since(50), cloud, times_s, latency_s))
    assert np.abs(errors_s(dataset)).max() < 1e-6


def test_a_drifting_clock_is_followed(record):
    times_s = np.arange(0, 1000, 5.0)
    dataset = record(topic("/a/points", lambda true_s: ns(true_s * 1.0001, 50), cloud, times_s))
    assert np.abs(errors_s(dataset)).max() < 0.002  # left alone, it would be 0.1 s


def test_a_sweep_is_stamped_at_its_start_like_the_camera_beside_it(record):
    def sweep(*arguments):
        return cloud(*arguments, sweep_s=0.1)

    camera = topic("/a/image/compressed", since(EPOCH_S), image, latency_s=0.02)
    dataset = record(topic("/a/points", since(50), sweep, latency_s=0.12), camera)
    assert np.abs(errors_s(dataset)).max() < 1e-6


@pytest.mark.parametrize("camera_clock", [zero, since(33), since(EPOCH_S)])
@pytest.mark.parametrize("is_simulated", [False, True])
def test_cameras_join_the_lidars_clock(record, camera_clock, is_simulated):
    start_s = 7 if is_simulated else EPOCH_S
    ticks = topic("/clock", since(start_s), clock) if is_simulated else []
    camera = topic("/a/image/compressed", camera_clock, image)
    dataset = record(camera, topic("/a/points", since(start_s)), ticks)
    assert np.abs(errors_s(dataset, start_s)).max() < 1e-6
    assert image_stamps_ns(dataset) == [ns(true_s, start_s) for true_s in TIMES_S]


@pytest.mark.parametrize("lidar_clock", [zero, since(4280)])
@pytest.mark.parametrize("source", ["lidar's", "computer's", "none"])
def test_boxes_and_tf_meet_their_clouds(record, lidar_clock, source):
    stamp = {"lidar's": lidar_clock, "computer's": since(EPOCH_S), "none": zero}[source]
    dataset = record(
        topic("/tf", stamp, tf, np.arange(-20, 31) / 10),
        topic("/a/boxes", stamp, boxes),
        topic("/a/points", lidar_clock),
        topic("/b/points", since(764)),
    )
    frames = [frame for frame in dataset if frame.unit == "a"]
    assert np.abs(errors_s(dataset)).max() < 1e-6
    np.testing.assert_allclose([f.labels.centre_m[0, 0] for f in frames], 10 * TIMES_S, atol=1e-3)
    np.testing.assert_allclose([f.world_from_sensor[0, 3] for f in frames], 10 * TIMES_S, atol=1e-3)


@pytest.mark.parametrize(
    ("other", "pace", "options"),
    [
        (("/b/points", cloud), 1, {}),
        (("/b/points", cloud), 3, {}),
        (("/clock", clock), 1, {}),
        (("/tf", tf), 1, {}),
        (("/a/boxes", boxes), 1, {}),
        (None, 1, {"profile": "isaac"}),
        (None, 1.5, {}),
        (None, 0.01, {}),
    ],
)
def test_simulated_time_stays_as_it_is(record, caplog, other, pace, options):
    others = topic(other[0], since(0), other[1], latency_s=0.05, pace=pace) if other else []
    dataset = record(topic("/a/points", since(0), pace=pace), others, **options)
    assert np.abs(errors_s(dataset, 0)).max() < 1e-6
    assert "stamps" not in caplog.text and "clocks" not in dataset.manifest.origin


def test_a_simulation_that_starts_again_is_a_new_sequence(record):
    stamp = changing(1.45, since(20), since(-1))
    dataset = record(topic("/a/points", stamp), topic("/clock", stamp, clock))
    assert [len(dataset.select(sequence=one.name)) for one in dataset.manifest.sequences] == [
        15,
        15,
    ]


def test_a_bag_that_was_played_and_recorded_again_keeps_its_dates(record):
    dataset = record(topic("/a/points", since(EPOCH_S - 86400)))
    assert np.abs(errors_s(dataset, EPOCH_S - 86400)).max() < 1e-6


def test_clocks_that_the_bag_cannot_relate_are_named(record, caplog):
    record(topic("/a/points", since(4280), pace=0.01), topic("/b/points", since(764), pace=0.01))
    assert "/a/points and /b/points seem to be on different clocks" in caplog.text


def test_stamps_are_kept_on_request(record, caplog):
    dataset = record(topic("/a/points", zero), keep_stamps=True)
    assert [frame.stamp_ns for frame in dataset] == list(range(30))
    assert "stored a nanosecond apart" in caplog.text


def test_a_stamp_offset_between_two_clocks_still_pairs_them(record):
    topics = topic("/a/points", since(50)), topic("/a/boxes", since(950), boxes)
    dataset = record(*topics, stamp_offset_s=900)
    np.testing.assert_allclose([f.labels.centre_m[0, 0] for f in dataset], 10 * TIMES_S, atol=1e-3)


def test_live_senders_give_way_to_the_times_of_arrival(tmp_path, caplog):
    starts_s = {"/a/points": 4280, "/b/points": 764, "/c/points": None}
    began_ns = time.time_ns()
    with wire.running(polecast.record, tmp_path) as run:
        peer = wire.Peer(run.url, dict.fromkeys(starts_s, wire.CLOUD))
        for k in range(12):
            for name, start_s in starts_s.items():
                message = wire.cloud(0, [(1, 2, k)])
                stamp_ns = time.time_ns() - began_ns + ns(start_s) if start_s else 0
                message["header"]["stamp"] = {"secs": stamp_ns // 10**9, "nsecs": stamp_ns % 10**9}
                peer.publish(name, message)
            time.sleep(0.1)
        peer.drain()
        peer.close()
    stamps_ns = np.array([frame.stamp_ns for frame in run.result.dataset])
    assert len(stamps_ns) == 36 and began_ns < stamps_ns.min() < stamps_ns.max() < time.time_ns()
    assert caplog.text.count("the times of arrival") == 3
