import base64
import contextlib

import cv2
import numpy as np
import pytest
from helpers import box, flat, with_camera
from wire import Peer, record_messages, running, wait_until

import polecast

SCENE = with_camera(flat([box([14, 0], speed_mps=5)]), pitch_deg=20, yaw_deg=5, rate_hz=20)
BENT = polecast.load_scenario(SCENE, {"units.0.sensors.1.distortion": [-0.1, 0.01, 0, 0, 0]})


def assert_same(recorded, generated):
    assert recorded.cameras == ["pole/camera"] and len(recorded.images(0)) == 1
    for actual, expected in zip(recorded.pictures, generated.pictures, strict=True):
        assert (actual.stamp_ns, actual.lens, actual.path.read_bytes()) == (
            expected.stamp_ns,
            expected.lens,
            expected.path.read_bytes(),
        )
        np.testing.assert_allclose(actual.world_from_camera, expected.world_from_camera, atol=1e-9)


@pytest.mark.parametrize(("ros", "from_files"), [(1, False), (2, True)])
def test_served_pictures_are_recorded(tmp_path, ros, from_files):
    generated = polecast.generate(BENT, tmp_path / "made", frames=3)
    with running(polecast.record, tmp_path / "out") as run:
        assert (
            polecast.serve(
                generated if from_files else BENT, connect=run.url, frames=3, speed=0, ros=ros
            )
            == 9
        )
    assert_same(run.result.dataset, generated)


def test_pictures_go_through_a_bag(tmp_path):
    generated = polecast.generate(
        polecast.load_scenario(BENT, {"rate_hz": 20}), tmp_path / "made", frames=3
    )
    polecast.export_dataset(generated, tmp_path / "a.mcap", format="mcap")
    assert_same(polecast.record(tmp_path / "out", bag=tmp_path / "a.mcap").dataset, generated)


def test_lgsvls_jpegs_and_raw_images(tmp_path, caplog):
    (sensors,) = polecast.write_lgsvl_sensors(SCENE, tmp_path / "rig", profile="lgsvl-2020.05")
    bgr = np.random.default_rng(0).integers(0, 255, (270, 480, 3), np.uint8)
    header = {"stamp": {"secs": 5, "nsecs": 7}, "frame_id": ""}
    padded = np.pad(bgr.reshape(270, -1), [(0, 0), (0, 8)])
    raw = {
        "width": 480,
        "height": 270,
        "step": 1448,
        "encoding": "bgr8",
        "data": base64.b64encode(padded).decode(),
    }
    jpeg = {"format": "jpeg", "data": base64.b64encode(cv2.imencode(".jpg", bgr)[1]).decode()}
    with (
        running(polecast.record, tmp_path / "out", sensors=[sensors]) as run,
        contextlib.closing(Peer(run.url)) as peer,
    ):
        for topic, message in [
            ("/pole/camera/image/compressed", jpeg),
            ("/pole/camera/image/compressed", jpeg | {"data": "AAAA"}),
            ("/gate/image_raw", raw),
            ("/gate/image_raw", raw | {"height": 271}),
        ]:
            peer.send(op="publish", topic=topic, msg={"header": header, **message})
        wait_until(lambda: caplog.text.count("dropped") == 2)
    gate, pole = run.result.dataset.pictures
    assert (gate.read().colour == bgr[..., ::-1]).all() and "lens is guessed" in caplog.text
    truth = next(polecast.simulate_cameras(SCENE))
    np.testing.assert_allclose(pole.lens.K, truth.lens.K)
    np.testing.assert_allclose(pole.world_from_camera, truth.world_from_sensor, atol=1e-9)


def test_rectified_pictures_get_the_rectified_lens(tmp_path):
    header = {"stamp": {"secs": 5, "nsecs": 0}, "frame_id": "a"}
    info = {"width": 8, "height": 8, "distortion_model": "plumb_bob", "D": [-0.2, 0, 0, 0, 0]}
    info |= {"K": [9, 0, 4, 0, 9, 4, 0, 0, 1], "P": [7, 0, 3, 0, 0, 7, 3, 0, 0, 0, 1, 0]}
    image = {"width": 8, "height": 8, "encoding": "mono8", "data": [0] * 64}
    sent = [("/a/camera_info", info), ("/a/image_raw", image), ("/a/image_rect", image)]
    types = {"/a/camera_info": "sensor_msgs/CameraInfo"}
    dataset = record_messages(
        tmp_path, [(t, m | {"header": header}) for t, m in sent], types
    ).dataset
    assert {(p.lens.K[0, 0], any(p.lens.distortion)) for p in dataset.pictures} == {
        (9, True),
        (7, False),
    }


def test_our_bag_reads_back_with_its_boxes_and_its_vehicle(tmp_path):
    vehicle = {"name": "ada", "actor": 0, "sensors": [{"model": "vlp16", "height_m": 2}]}
    scene = flat([box([14, 0], speed_mps=30)], top={"vehicles": [vehicle]})
    made = polecast.generate(scene, tmp_path / "made", frames=2)
    polecast.export_dataset(made, tmp_path / "bag", format="mcap", min_points=0)
    back = polecast.record(tmp_path / "out", bag=tmp_path / "bag").dataset
    assert {s.unit: s.on_vehicle for s in back.manifest.sensors} == {"ada": True, "pole": None}
    np.testing.assert_allclose(back.select("pole")[0].labels.centre_m, made[0].labels.centre_m)
