"""Damaged files give a result or a `PolecastError`, and nothing else."""

import contextlib
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import polecast
from polecast import PolecastError
from polecast.scenarios.beam_tables import read_beam_table
from polecast.scenarios.world import build_world

SAMPLES = Path(__file__).with_name("format-1")
ZERO = "0" * 19
ODD = [
    b"",
    b"-1",
    b"0",
    b"1e400",
    b"nan",
    b"null",
    b"[]",
    b"{}",
    b'"x"',
    b"true",
    b"9" * 30,
    b"\xff",
    b"\n",
    b",",
    b"[[1]]",
]


def damaged(data, rng):
    if rng.random() < 0.75 and (words := list(re.finditer(rb'"?[\w.+-]+"?', data[:3000]))):
        word = words[rng.integers(len(words))]
        return data[: word.start()] + ODD[rng.integers(len(ODD))] + data[word.end() :]
    at = rng.integers(len(data))
    return [data[:at], data[:at] + rng.bytes(3) + data[at + 3 :], data[:at] + data[at // 2 :]][
        rng.integers(3)
    ]


def read_dataset(root):
    dataset = polecast.open_dataset(root / "dataset")
    return list(dataset), [image.read() for k in range(len(dataset)) for image in dataset.images(k)]


def calibrate(root):
    return polecast.calibrate(root / "camera.json", root / "keypoints.csv")


def replay(root):
    return build_world(
        polecast.load_scenario(root / "scenario.yaml", {"traffic.replay": "paths.csv"}), 1
    ).actors_at(0.1)


READERS = {
    "scenario.yaml": lambda root: polecast.load_scenario(root / "scenario.yaml"),
    "dataset/dataset.json": read_dataset,
    f"dataset/pole/lidar/{ZERO}.pcd": read_dataset,
    f"dataset/pole/lidar/{ZERO}.txt": read_dataset,
    f"dataset/car/lidar/{ZERO}.json": read_dataset,
    f"dataset/pole/camera/{ZERO}.txt": read_dataset,
    f"dataset/pole/camera/{ZERO}.mask.png": read_dataset,
    "twin/twin.npz": lambda root: polecast.load_scenario(root / "twin/scenario.yaml"),
    "camera.json": calibrate,
    "keypoints.csv": calibrate,
    "paths.csv": replay,
    "beams.csv": lambda root: read_beam_table(root / "beams.csv"),
}


@pytest.mark.parametrize("name", READERS)
def test_damage_never_shows_a_traceback(tmp_path, name):
    root, rng, survived = shutil.copytree(SAMPLES, tmp_path / "copy"), np.random.default_rng(0), 0
    clean = (root / name).read_bytes()
    READERS[name](root)
    for _ in range(120):
        (root / name).write_bytes(damaged(clean, rng))
        with contextlib.suppress(PolecastError), np.errstate(all="ignore"):
            READERS[name](root)
            survived += 1
    assert survived < 120


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("camera.json", "[" * 80 + "]" * 80, "nest 64 deep"),
        ("camera.json", '{"widht": 5}', "Did you mean 'width'"),
        ("keypoints.csv", "x,y,z,u,v\n#DIV/0!,1,1,1,1\n", "line 2, column 'x'"),
        (
            "huge.ply",
            "ply\nformat ascii 1.0\nelement vertex 3\nelement face 60000000\n",
            "50,000,000 triangles",
        ),
    ],
)
def test_the_cause_is_named(tmp_path, name, text, words):
    root = shutil.copytree(SAMPLES, tmp_path / "copy")
    (root / name).write_text(text)
    with pytest.raises(PolecastError, match=words):
        calibrate(root)
        polecast.simulate(
            polecast.load_scenario(root / "scenario.yaml", {"site.meshes": [{"path": name}]})
        )


def test_a_spreadsheets_keypoints_give_the_clean_result(tmp_path):
    root = shutil.copytree(SAMPLES, tmp_path / "copy")
    clean, text = calibrate(root), (root / "keypoints.csv").read_text()
    text = "Kreuzung Süd\n\n" + text.upper().replace(",", ";").replace(".", ",") + ";;;;\n"
    (root / "keypoints.csv").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert (calibrate(root).world_from_camera == clean.world_from_camera).all()
