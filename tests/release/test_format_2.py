"""Format 2 holds fisheye cameras. Every later release must open these files as they are."""

import json
from pathlib import Path

import numpy as np
import pytest

import polecast

HERE = Path(__file__).with_name("format-2")


def test_the_fisheye_dataset_opens_whole():
    frame = polecast.open_dataset(HERE / "dataset").pictures[0].read()
    assert (frame.lens.model, frame.lens.image_circle_deg) == ("fisheye", 200)
    assert frame.lens.distortion == (-0.02, 0.003)
    rays = frame.lens.rays(frame.lens.pixel_grid()) @ frame.world_from_sensor[:3, :3].T
    on_ground = (frame.mask == 0) & (frame.depth_m < 50)
    assert on_ground.sum() > 500
    np.testing.assert_allclose((rays[..., 2] * frame.depth_m)[on_ground], -6, atol=0.01)
    assert (frame.mask == 1).sum() == frame.labels.points[0] > 0


def test_the_fisheyes_json_is_read(tmp_path):
    image = polecast.open_dataset(HERE / "dataset").pictures[0]
    pose = np.array(json.loads((HERE / "camera.json").read_text())["world_from_camera"])
    seen_m = np.random.default_rng(0).uniform((-6, -6, 2), (6, 6, 6), (200, 3))
    rows = np.hstack([seen_m @ pose[:3, :3].T + pose[:3, 3], image.lens.project(seen_m)])
    np.savetxt(tmp_path / "k.csv", rows, header="x y z u v")
    result = polecast.calibrate(HERE / "camera.json", tmp_path / "k.csv")
    assert result.before_px == pytest.approx(0, abs=1e-6)
