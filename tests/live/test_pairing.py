"""Clouds and boxes on separate timers, through a real socket."""

import json

import numpy as np
import pytest
import wire
from helpers import rotation
from wire import BOXES, CLOUD, Peer, boxes, cloud, detection, record_messages, yawed

import polecast


def truth(t):
    """Foot position and yaw at 20 m/s: round a 20 m circle, and braking hard in a line."""
    return [((20 * np.sin(t), 20 - 20 * np.cos(t), -6), t), ((20 * t - 3 * t * t, -9, -6), 0)]


def moving(t, ids=(1, 2)):
    rates = [(20, 1), (20 - 6 * t, 0)]
    return [
        detection(id, p, yawed(yaw), speed=v, turn=w)
        for id, (p, yaw), (v, w) in zip(ids, truth(t), rates, strict=True)
    ]


def seconds(frame):
    return (frame.stamp_ns - wire.EPOCH_NS) / 1e9


def streams(ids=(1, 2), offset=0.0):
    """(arrival time, topic, message): boxes at 9 Hz out of phase, and clouds 0.35 s late."""
    sent = [(t, "/gt", boxes(t, moving(t, ids))) for t in np.arange(-0.2, 3.3, 1 / 9) + 0.037]
    sent += [(t + 0.35, "/points", cloud(t - offset, [(1, 2, t)])) for t in np.arange(30) / 10]
    return sorted(sent, key=lambda item: item[0])


@pytest.mark.parametrize(
    "disorder", ["late", "jittered", "shuffled", "doubled", "untracked", "offset"]
)
def test_labels_meet_the_clouds_instant(tmp_path, disorder):
    rng, offset = np.random.default_rng(1), 0.13 * (disorder == "offset")
    sent = streams((0, 0) if disorder == "untracked" else (1, 2), offset) * (
        2 if disorder == "doubled" else 1
    )
    noise = {"jittered": 0.3, "doubled": 0.3, "shuffled": 100}.get(disorder, 0)
    sent.sort(key=lambda item: item[0] + rng.uniform(0, noise))
    result = record_messages(tmp_path, [item[1:] for item in sent], stamp_offset_s=offset)
    (counts,) = result.sensors.values()
    assert (counts.interpolated, counts.unlabelled, len(result.dataset)) == (30, 0, 30)
    assert counts.duplicates == 30 * (disorder == "doubled")
    for frame in result.dataset:
        t = seconds(frame) + offset
        position, yaw = zip(*truth(t), strict=True)
        assert np.linalg.norm(frame.labels.centre_m - position - (0, 0, 0.75), axis=1).max() < 0.02
        assert np.degrees(np.abs(frame.labels.rpy_rad[:, 2] - yaw)).max() < 0.1
        np.testing.assert_allclose(
            frame.labels.velocity_mps,
            [(20 * np.cos(t), 20 * np.sin(t), 0), (20 - 6 * t, 0, 0)],
            atol=0.1,
        )


def test_clouds_without_usable_boxes_are_unlabelled_not_empty(tmp_path):
    broken = detection(1, (float("nan"), 0, 0))
    sent = [("/gt", boxes(1, [])), ("/gt", boxes(3, [broken])), ("/gt", boxes(5, moving(0)))]
    result = record_messages(tmp_path, sent + [("/points", cloud(t)) for t in (0, 1, 2, 3, 5)])
    assert [None if frame.labels is None else len(frame.labels) for frame in result.dataset] == [
        None,
        0,
        None,
        None,
        2,
    ]
    notes = [json.loads(path.read_text()) for path in tmp_path.glob("*/*/*.json")]
    assert notes == [{"labelled": False}] * 3 and len(list(tmp_path.glob("*/*/*.txt"))) == 2


def test_objects_that_come_and_go(tmp_path):
    def at(t):
        present = {1: True, 2: t < 0.5, 3: t < 0.5, 4: t > 0.5}
        return boxes(
            t, [detection(id, (20 * t, 5 * id, 0), speed=20) for id in present if present[id]]
        )

    sent = [("/gt", at(t)) for t in np.arange(10) / 9]
    sent += [("/points", cloud(0.5, [(10, 10, 1), (10, 20, 1)])), ("/points", cloud(0.7))]
    between, after = record_messages(tmp_path, sent).dataset
    assert sorted(between.labels.id) == [1, 2, 4]  # the cloud shows that 3 has gone
    np.testing.assert_allclose(between.labels.centre_m[:, 0], 10, atol=1e-4)
    assert sorted(after.labels.id) == [1, 4]


@pytest.mark.parametrize(
    ("restart", "same_clouds"), [(0, False), (0, True), (0.05, False), (-3, False), (-1000, False)]
)
def test_a_clock_that_jumps_back_starts_a_sequence(tmp_path, restart, same_clouds):
    sent = []
    for run, start in enumerate((0, restart)):
        for t in start + np.arange(12) / 10:
            xyz = [(1, 2, 3 if same_clouds else 3 + run)]
            sent += [
                ("/points", cloud(t, xyz)),
                ("/gt", boxes(t, [detection(1, (10 + run, 0, 0))])),
            ]
    dataset = record_messages(tmp_path, sent).dataset
    for run, sequence in enumerate(dataset.manifest.sequences):
        frames = dataset.select(sequence=sequence.name)
        assert [frame.labels.centre_m[0, 0] for frame in frames] == [10 + run] * 12
        assert frames[0].stamp_ns - sequence.stamp_shift_ns == wire.EPOCH_NS + round(
            run * restart * 1e9
        )
    assert len(dataset) == 24


def test_clouds_from_a_stopped_clock_are_all_kept(tmp_path):
    dataset = record_messages(
        tmp_path, [("/points", cloud(0, [(1, 2, k)])) for k in range(6)]
    ).dataset
    assert [frame.points["z"][0] for frame in dataset] == list(range(6))


@pytest.mark.parametrize("own_topics", [True, False])
def test_units_on_separate_connections_stay_apart(tmp_path, own_topics):
    with wire.running(polecast.record, tmp_path) as run:
        prefixes = [f"/u{k}" * own_topics for k in range(3)]
        peers = [Peer(run.url, {f"{p}/points": CLOUD, f"{p}/gt": BOXES}) for p in prefixes]
        for t in range(4):
            for k, (peer, prefix) in enumerate(zip(peers, prefixes, strict=True)):
                peer.publish(f"{prefix}/points", cloud(t, [(k + 1, 0, 0)]))
                if k < 2:
                    peer.publish(f"{prefix}/gt", boxes(t, [detection(k + 1, (0, 0, 0))]))
                peer.drain()
            if t == 1:  # the first unit drops out and comes back
                peers[0].close()
                peers[1].drain()
                peers[0] = Peer(
                    run.url, {f"{prefixes[0]}/points": CLOUD, f"{prefixes[0]}/gt": BOXES}
                )
    dataset = run.result.dataset
    assert (len(dataset), len(dataset.sensors)) == (12, 3)
    assert {(f.points["x"][0], f.labels and f.labels.id[0]) for f in dataset} == {
        (1, 1),
        (2, 2),
        (3, None),
    }


def test_ambiguous_boxes_need_naming(tmp_path, caplog):
    topics = {"/a": CLOUD, "/b": CLOUD, "/gt": BOXES}
    sent = [("/a", cloud(0, frame="a")), ("/b", cloud(0, frame="b")), ("/gt", boxes(0, moving(0)))]
    assert [f.labels for f in record_messages(tmp_path / "1", sent, topics).dataset] == [None, None]
    assert "--topic /a=BOXES" in caplog.text
    with wire.running(polecast.record, tmp_path / "2", topics=["a", "b=gt"]) as run:
        peer = Peer(run.url, topics)
        [peer.publish(*item) for item in sent]
        peer.drain()
    assert [f.labels is not None for f in run.result.dataset] == [False, True]


def test_boxes_are_carried_from_the_ground_truth_sensor_to_the_lidar(tmp_path):
    rig = [
        {
            "type": "GPS Device",
            "name": "mast",
            "transform": {"x": 0, "y": 4, "z": 0, "pitch": 0, "yaw": 40, "roll": 0},
        },
        {
            "type": "Lidar",
            "name": "top",
            "parent": "mast",
            "params": {"Topic": "/points"},
            "transform": {"y": 2, "pitch": 15},
        },
        {
            "type": "3D Ground Truth",
            "name": "gt",
            "params": {"Topic": "/gt"},
            "transform": {"y": 1},
        },
    ]
    (tmp_path / "north.json").write_text(json.dumps(rig), encoding="utf-16")
    sent = [
        ("/points", cloud(0)),
        ("/gt", boxes(0, [detection(1, (9, -12, -1), yawed(np.radians(-130)))])),
    ]
    (frame,) = record_messages(tmp_path / "out", sent, sensors=[tmp_path / "north.json"]).dataset
    assert (frame.unit, frame.sensor) == ("north", "top")
    np.testing.assert_allclose(
        frame.world_from_sensor[:3],
        np.column_stack([rotation(0, 15, -40, degrees=True), (0, 0, 6)]),
        atol=1e-9,
    )
    np.testing.assert_allclose(frame.labels.centre_m[0], (15.4689, -3.4074, -1.2903), atol=1e-4)
    np.testing.assert_allclose(np.degrees(frame.labels.rpy_rad[0]), (15, 0, -90), atol=1e-3)


@pytest.mark.parametrize("named", [(), ["/north/points=/north/gt", "/south/points=/south/gt"]])
def test_a_unit_never_borrows_anothers_boxes(tmp_path, named):
    topics = {"/north/points": CLOUD, "/south/points": CLOUD, "/south/gt": BOXES}
    sent = [
        ("/south/gt", boxes(0, moving(0))),
        ("/north/points", cloud(0)),
        ("/south/points", cloud(0)),
    ]
    north, south = record_messages(tmp_path, sent, topics, topics=named).dataset
    assert north.labels is None and len(south.labels) == 2


def test_boxes_that_change_under_one_stamp_label_nothing(tmp_path, caplog):
    sent = []
    for k in range(6):
        sent += [
            ("/gt", boxes(0, [detection(1, (2 * k, 0, 0))])),
            ("/points", cloud(0, [(2 * k, 0, 1)])),
        ]
    dataset = record_messages(tmp_path, sent).dataset
    assert [frame.labels is None for frame in dataset] == [False] + [True] * 5
    assert "different boxes under one stamp" in caplog.text


@pytest.mark.parametrize("back_s", [0.25, 0.33, 0.4])
def test_a_short_jump_back_mixes_no_runs(tmp_path, back_s):
    sent = []
    for run, start in enumerate((0, 2 - back_s)):
        unit_messages = [
            (t, "/gt", boxes(start + t, [detection(1, (20 * t, 30 * run, 0))]))
            for t in np.arange(19) / 9
        ]
        unit_messages += [
            (t, "/points", cloud(start + t, [(20 * t, 30 * run, 1)])) for t in np.arange(20) / 10
        ]
        sent += [item[1:] for item in sorted(unit_messages, key=lambda item: item[0])]
    dataset = record_messages(tmp_path, sent).dataset
    assert np.bincount(dataset.sequence_numbers()).tolist() == [20, 20]
    assert [frame.labels.points.tolist() for frame in dataset] == [[1]] * 40


def test_a_teleported_object_has_one_box(tmp_path):
    sent = [("/gt", boxes(t, [detection(1, (x, 0, 0))])) for t, x in ((0, 0), (0.1, 50))]
    sent.append(("/points", cloud(0.05, [(0, 0, 1), (50, 0, 1), (50, 0.5, 1)])))
    assert record_messages(tmp_path, sent).dataset[0].labels.centre_m[:, 0].tolist() == [50]


def test_a_label_that_is_no_unicode_ends_nothing(tmp_path):
    sent = [("/gt", boxes(0, [detection(1, (9, 0, 0), label="a\ud800")])), ("/points", cloud(0))]
    assert record_messages(tmp_path, sent).dataset[0].labels.source_class.tolist() == ["a?"]


def test_frames_waits_for_an_advertised_unit(tmp_path):
    with wire.running(polecast.record, tmp_path, frames=1) as run:
        peer = Peer(run.url, {"/a/points": CLOUD, "/b/points": CLOUD})
        for t in range(60):  # enough to push the first out unlabelled
            peer.publish("/a/points", cloud(t))
        wire.wait_until(lambda: list(tmp_path.glob("a/*/*.pcd")))
        peer.publish("/b/points", cloud(0))
        wire.wait_until(run.future.done)
    assert run.result.dataset.sensors == ["a/lidar", "b/lidar"]


def test_vehicles_own_sensor_files_give_a_region_but_no_common_world(tmp_path):
    for unit in "ab":
        rig = [
            {
                "type": kind,
                "name": name,
                "params": {"Topic": f"/{unit}/{name}"},
                "transform": {"y": 5},
            }
            for kind, name in (("Lidar", "points"), ("3D Ground Truth", "gt"))
        ]
        (tmp_path / f"{unit}.json").write_text(json.dumps(rig))
    sent = [(f"/{u}/gt", boxes(0, moving(0))) for u in "ab"] + [
        (f"/{u}/points", cloud(0)) for u in "ab"
    ]
    types = {topic: CLOUD if "points" in topic else BOXES for topic, _ in sent}
    dataset = record_messages(
        tmp_path / "out", sent, types, sensors=sorted(tmp_path.glob("*.json"))
    ).dataset
    assert np.abs(dataset.manifest.sensors[0].labelled_region_m).tolist() == [[50, 50]] * 4
    for options in ({"format": "opv2v"}, {"format": "kitti", "merge": "all"}):
        with pytest.raises(polecast.PolecastError, match="common world"):
            polecast.export_dataset(dataset, tmp_path / "exported", **options)


@pytest.mark.parametrize("stray", ["/gt", "/points"])
def test_one_stray_message_is_no_jump(tmp_path, stray):
    makers = {"/gt": lambda t: boxes(t, moving(t)), "/points": lambda t: cloud(t, [(1, 2, t)])}
    sent = [(topic, make(t)) for t in np.arange(30) / 10 for topic, make in makers.items()]
    sent.insert(30, (stray, makers[stray](1.38)))
    dataset = record_messages(tmp_path, sent).dataset
    assert len(dataset.manifest.sequences) == 1 and all(frame.labels for frame in dataset)


def test_a_topic_that_never_sends_takes_no_boxes(tmp_path):
    types = {"/points": CLOUD, "/sim/radar": CLOUD, "/sim/gt": BOXES}
    sent = [("/sim/gt", boxes(0, moving(0))), ("/points", cloud(0))]
    assert len(record_messages(tmp_path, sent, types).dataset[0].labels) == 2


def test_a_pitched_lidars_region_is_the_ground_truths_square(tmp_path):
    rig = [
        {
            "type": "Lidar",
            "name": "a",
            "params": {"Topic": "/points"},
            "transform": {"y": 5, "pitch": 40},
        },
        {"type": "3D Ground Truth", "name": "b", "params": {"Topic": "/gt"}, "transform": {"y": 5}},
    ]
    (tmp_path / "rig.json").write_text(json.dumps(rig))
    sent = [("/gt", boxes(0, [detection(x, (x, 0, -5)) for x in (48, 52)]))]
    ground = np.random.default_rng(0).uniform(-30, 30, (300, 3)) * (1, 1, 0) - (0, 0, 5)
    sent.append(("/points", cloud(0, ground @ rotation(0, 40, 0, degrees=True))))
    dataset = record_messages(tmp_path / "out", sent, sensors=tmp_path / "rig.json").dataset
    assert polecast.evaluate(dataset, dataset, min_points=0).labels[0] == 1


def test_a_unit_takes_no_boxes_from_one_that_has_not_started(tmp_path):
    types = {"/north/points": CLOUD, "/south/points": CLOUD, "/south/gt": BOXES}
    sent = [("/south/gt", boxes(0, moving(0))), ("/north/points", cloud(0))]
    assert record_messages(tmp_path, sent, types).dataset[0].labels is None


@pytest.mark.parametrize(("late_s", "back_s"), [(1.05, 1), (1.55, 1.2), (-1.55, 1.2), (3.05, 3)])
def test_a_jump_back_while_one_topic_lags(tmp_path, late_s, back_s):
    sent = []
    for run, t in ((run, k / 10) for run in range(2) for k in range(30)):
        stamp, place = t + run * (3 - back_s), (10 * t, 30 * run)
        sent += [(3 * run + t, "/gt", boxes(stamp, [detection(1, (*place, 0))]))]
        sent += [(3 * run + t + late_s, "/points", cloud(stamp, [(*place, 1)]))]
    dataset = record_messages(tmp_path, [m[1:] for m in sorted(sent, key=lambda m: m[0])]).dataset
    assert [frame.labels.points.tolist() for frame in dataset] == [[1]] * 60
