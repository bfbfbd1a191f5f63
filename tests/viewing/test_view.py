import os
import select
import subprocess
import sys

import numpy as np
import pytest
from helpers import box, flat, program
from PIL import Image

import polecast
from polecast.viewing.render import Viewpoint


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    actors = [box([14, 0], speed_mps=20), box([0, 14], (10, 2.5, 3), name="truck")]
    return polecast.generate(flat(actors, height_m=3), tmp_path_factory.mktemp("view"), frames=3)


def where(image, channel_test):
    r, g, b = np.asarray(image.convert("RGB"))[40:, :680].astype(int).transpose(2, 0, 1)
    return np.argwhere(channel_test(r, g, b)).mean(axis=0)[::-1]


def test_from_above_east_is_right_and_north_is_up(dataset, tmp_path):
    image = Image.open(polecast.view(dataset, tmp_path / "a.png", radius_m=34))
    car = where(image, lambda r, g, b: (g > r + 60) & (g > b + 50))
    truck = where(image, lambda r, g, b: (r > g + 50) & (r > b + 100))
    np.testing.assert_allclose(car - truck, [140, 140], atol=12)


def test_perspective_shrinks_with_depth():
    viewpoint = Viewpoint(np.zeros(3), 10, yaw_rad=0, down_rad=0, distance_m=10)
    pixels, _ = viewpoint.project(np.array([[0, 5, 0], [10, 5, 5]]), (100, 100))
    np.testing.assert_allclose(pixels, [[0, 50], [25, 25]])


@pytest.mark.parametrize("name", ["a.gif", "a.webp"])
def test_animations_move(dataset, tmp_path, name):
    image = Image.open(polecast.view(dataset, tmp_path / name, radius_m=34))
    first = where(image, lambda r, g, b: (g > r + 50) & (g > b + 40))
    image.seek(2)
    assert image.n_frames == 3
    assert (where(image, lambda r, g, b: (g > r + 50) & (g > b + 40)) - first)[0] == pytest.approx(
        40, abs=6
    )


def test_a_picture_is_not_overwritten_unasked(dataset, tmp_path):
    (tmp_path / "a.png").write_text("mine")
    with pytest.raises(polecast.PolecastError, match="--overwrite"):
        polecast.view(dataset, tmp_path / "a.png")
    assert (tmp_path / "a.png").read_text() == "mine"


def test_the_window_steps_with_the_arrow_keys(dataset, open3d):
    command = [sys.executable, "-m", "polecast", "view", dataset.root, "--window"]
    screen = subprocess.Popen(
        [program("Xvfb"), "-displayfd", "1", "-screen", "0", "1280x800x24"],
        stdout=subprocess.PIPE,
        text=True,
    )
    environment = {**os.environ, "DISPLAY": f":{screen.stdout.readline().strip()}"}
    viewer = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
    try:
        assert "frame 0" in viewer.stdout.readline()
        for _ in range(30):  # keys are lost until the window listens
            subprocess.run(
                [program("xdotool"), "mousemove", "600", "400", "key", "Right"],
                env=environment,
                check=True,
            )
            if select.select([viewer.stdout], [], [], 2)[0]:
                break
        assert select.select([viewer.stdout], [], [], 0)[0]
        assert "frame 1, 0.10 s" in viewer.stdout.readline()
    finally:
        for process in (viewer, screen):
            process.terminate()
            process.communicate()
