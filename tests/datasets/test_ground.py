"""The ground plane and the origin, on simulated sites whose truth is known, and on real ones."""

import numpy as np
import pytest
from helpers import rotation
from sites import cast, random_blocks, rays

import polecast
from polecast.core.frame import Frame
from polecast.core.points import standard_points
from polecast.datasets.ground import fit_ground_plane
from polecast.datasets.importing.origin import estimate_origin_m


def fitted_plane(xyz_m):
    records = np.rec.fromarrays(xyz_m.T, names="x,y,z")
    return fit_ground_plane([Frame("pole", "lidar", 0, np.eye(4), standard_points(records), None)])


@pytest.mark.parametrize("seed", range(21, 43))
def test_the_ground_is_found_under_any_tilt_beside_walls(seed):
    rng = np.random.default_rng(seed)
    kind, height_m = ["spinning", "solid-state"][seed % 2], rng.uniform(2, 12)
    pose = rotation(rng.uniform(-30, 30), rng.uniform(10 * (seed % 2), 60), 0, degrees=True)
    slope = rotation(*rng.uniform(-6, 6, 2), rng.uniform(-30, 30), degrees=True)
    pose = slope @ pose
    xyz_m = cast(rng, rays(rng, kind) @ pose.T, np.array([0, 0, height_m]), random_blocks(rng))
    plane = fitted_plane(xyz_m @ pose)
    assert plane[:3] @ pose[2] > np.cos(np.radians(0.5))
    assert plane[3] == pytest.approx(height_m, abs=0.1)


def origin_error_m(seed, kind, frame):
    """How far the estimate is from the truth, or None if it is unknown."""
    rng = np.random.default_rng(seed)
    height_m, blocks = rng.uniform(3, 10), random_blocks(rng)
    pitch = rng.uniform(0, 2) if frame == "lifted" else rng.uniform(8, 25)
    pose = rotation(0, pitch, 0, degrees=True)
    xyz_m = cast(rng, rays(rng, kind) @ pose.T, np.array([0, 0, height_m]), blocks)
    if frame == "merged":
        other_m = np.array([15, 0, 6.0])
        other = cast(rng, rays(rng, kind) * (-1, -1, 1), other_m, blocks)
        xyz_m = np.vstack([xyz_m, other + other_m - (0, 0, height_m)])
    truth_m = np.array([0, 0, height_m - 1.7]) * (frame in ("lifted", "levelled"))
    turn = np.eye(3) if frame == "levelled" else pose
    plane = np.append(turn[2], height_m - truth_m[2])
    found_m = estimate_origin_m([(xyz_m + truth_m) @ turn], plane)
    return None if found_m is None else np.linalg.norm(found_m - truth_m @ turn)


@pytest.mark.parametrize("frame", ["own", "lifted"])
def test_a_spinning_sensor_is_found_from_one_frame(frame):
    errors_m = [origin_error_m(seed, "spinning", frame) for seed in range(5)]
    assert None not in errors_m and max(errors_m) < 0.05


@pytest.mark.parametrize(
    "kind, frame", [("spinning", "levelled"), ("solid-state", "own"), ("solid-state", "levelled")]
)
def test_another_origin_is_right_or_unknown(kind, frame):
    errors_m = [origin_error_m(seed, kind, frame) for seed in range(2)]
    assert all(error_m is None or error_m < 0.35 for error_m in errors_m)


@pytest.mark.parametrize("kind", ["spinning", "solid-state"])
def test_merged_clouds_have_no_origin(kind):
    assert [origin_error_m(seed, kind, "merged") for seed in range(2)] == [None] * 2


@pytest.mark.parametrize(
    "folder, origin_m, height_m, tilt_deg",
    [
        ("tumtraf", [0, 0, 0], 8.3, 2),
        ("unlabelled/lowell", [0, 0, 0], 2.75, 28),
        ("unlabelled/lumpi", None, 2.1, 0),
    ],
)
def test_real_poles(real_data, tmp_path, folder, origin_m, height_m, tilt_deg):
    info = polecast.import_dataset(real_data / folder, tmp_path).dataset.manifest.sensors[0]
    assert info.origin_m == origin_m
    assert info.basis["origin_m"] == ("estimated" if origin_m else "unknown")
    assert info.ground_plane[3] == pytest.approx(height_m, abs=0.2)
    assert np.degrees(np.arccos(info.ground_plane[2])) == pytest.approx(tilt_deg, abs=1)
