"""Inserted objects get returns on rays that had none, as in a cloud that really has them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import box, first_frame, flat
from scipy.spatial import KDTree

import polecast
from polecast.augmentation.clouds import insert_into_cloud
from polecast.augmentation.recorded_site import RecordedLidar
from polecast.augmentation.scan_pattern import Scan, missed_rays
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.world import build_world
from polecast.sensors.foreground import ShapeCasters

# It stands across the start of the sweep, and most of it is against the sky.
TRUCK = box([15, 0], (2.5, 8, 4), name="truck")
WALL = box([-12, 0], (1, 10, 8), name="other")
LOW = {"height_m": 1.5}


def on_truck(frame):
    points = frame.points[(np.abs(frame.xyz_m[:, 0] - 14) < 0.5) & (frame.xyz_m[:, 2] > -1.4)]
    return points, np.column_stack([points[axis] for axis in "xyz"])


@pytest.mark.parametrize("has_model", [True, False])
def test_returns_against_the_sky_have_the_true_place_ring_and_time(tmp_path, has_model):
    """Without the stored model, a wall on the other side shows the upper rings."""
    others = [] if has_model else [WALL]
    real = polecast.generate(flat(others, **LOW), tmp_path / "real", frames=1)
    if not has_model:
        manifest = json.loads((real.root / "dataset.json").read_text())
        (real.root / "dataset.json").write_text(json.dumps(manifest | {"scenario": None}))
    result = polecast.augment(real.root, tmp_path / "new", overrides={"actors": [TRUCK]})[0]
    (new, new_m), (true, true_m) = map(on_truck, (result, first_frame(flat([TRUCK], **LOW))))
    apart_m, nearest = KDTree(true_m).query(new_m)
    assert (true_m[:, 2] > 0).mean() > 0.5 and 0.97 < len(new) / len(true) <= 1
    assert apart_m.max() < 0.08 and len(set(nearest)) == len(new)
    assert (new["ring"] == true["ring"][nearest]).all()
    np.testing.assert_allclose(new["time"], true["time"][nearest], atol=1e-5)


def inserted(frame):
    scenario = polecast.load_scenario(flat([TRUCK]))
    actors = build_world(scenario, 1).actors_at(0)
    actors = replace(actors, boxes=actors.boxes.transformed(np.linalg.inv(frame.world_from_sensor)))
    lidar, shapes = RecordedLidar(np.zeros(3), [], 100), ShapeCasters(ShapeLibrary(scenario))
    return insert_into_cloud(frame, lidar, actors, shapes, np.random.default_rng(0))


@pytest.mark.parametrize(
    "columns", [["x", "y", "z", "intensity", "ring"], ["x", "y", "z", "intensity"]]
)
def test_nothing_returns_from_behind_a_vehicle_that_gave_no_return(columns):
    dark = box([8, 0], (2, 3, 2.5))
    frame = first_frame(flat([dark, WALL], **LOW))
    points = frame.points[~frame.labels[:1].contains(frame.xyz_m, 0.05)[0]][columns]
    new_m = on_truck(inserted(replace(frame, points=points)))[1]
    true_m = on_truck(first_frame(flat([dark, TRUCK], **LOW)))[1]
    assert 0.95 < len(new_m) / len(true_m) <= 1 and KDTree(true_m).query(new_m)[0].max() < 0.08


def test_a_small_hole_in_an_unlabelled_wall_stays_closed():
    frame = first_frame(flat([box([8, 0], (1, 8, 6), name="other")], **LOW))
    is_window = (np.abs(frame.xyz_m[:, 1]) < 0.5) & (frame.xyz_m[:, 2] > 0)
    frame = replace(frame, points=frame.points[~is_window], labels=None)
    assert is_window.sum() > 100 and not len(on_truck(inserted(frame))[0])


@pytest.mark.parametrize("other_count", [0, 3])
def test_holes_in_a_pattern_without_rings_are_filled_at_its_density(other_count):
    rng = np.random.default_rng(0)

    def jittered():
        around, up = np.mgrid[-30:30:0.2, -10:5:0.3].reshape(2, -1)
        angles = np.radians(rng.normal([around, up + 0.02 * around], 0.04))
        return Scan(*angles, 0 * up + 50, np.zeros(len(up), int), 0 * up)

    def in_hole(scan):
        return (np.abs(scan.azimuth_rad) < 0.1) & (np.abs(scan.elevation_rad + 0.04) < 0.07)

    whole = jittered()
    missed = missed_rays(
        whole[~in_hole(whole)], [jittered() for _ in range(other_count)], lambda rays: rays
    )
    assert 0.75 < in_hole(missed).sum() / in_hole(whole).sum() < 1.05
    assert (~in_hole(missed)).sum() < 0.02 * len(whole)


def test_a_real_sensors_rings_are_completed(real_data, tmp_path):
    """The OS1-64 fired 64 x 2048 rays, of which well under half returned."""
    frame = polecast.import_dataset(real_data / "tumtraf", tmp_path).dataset[0]
    scan = Scan.from_points(frame.points, np.zeros(3))
    whole = scan + missed_rays(scan, [], lambda rays: rays)
    ahead = whole[np.abs(whole.azimuth_rad) < np.pi / 4]
    np.testing.assert_allclose(np.bincount(ahead.ring), np.full(64, 512), rtol=0.03)
