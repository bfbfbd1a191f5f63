"""Ranges, counts and visibility against closed forms and a plain cast of the whole scene."""

import numpy as np
import pytest
from helpers import (
    box,
    box_ranges,
    first_frame,
    flat,
    inside,
    ranges,
    ray_grid,
    rotation,
    world_xyz,
)

import polecast
from polecast.core.raycasting import caster
from polecast.scenarios.mesh import merge
from polecast.scenarios.shapes.catalogue import SHAPES
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.world import build_world
from polecast.sensors import background, shape_cache
from polecast.sensors.foreground import ShapeCasters

WIDE = {
    "model": None,
    "elevations_deg": np.linspace(-88, 88, 45).tolist(),
    "azimuth_step_deg": 0.75,
}
MOUNTS = [(0, 0, 0), (0, 55, 0), (0, 90, 0), (20, 31, 140), (180, -10, -75)]


def check_against_closed_form(actors, height, mount):
    roll, pitch, yaw = mount
    frame = first_frame(
        flat(
            actors,
            **WIDE,
            height_m=height,
            roll_deg=roll,
            pitch_deg=pitch,
            yaw_deg=yaw,
            range_m=[0.1, 90],
        )
    )
    local = ray_grid(WIDE["elevations_deg"], 0.75)
    directions, origin = local @ rotation(*mount, degrees=True).T, np.array([0, 0, height])
    ground = np.where(directions[:, 2] < 0, -height / np.minimum(directions[:, 2], -1e-12), np.inf)
    each = np.array([ground] + [box_ranges(origin, directions, actor) for actor in actors])
    nearest, owner = each.min(axis=0), each.argmin(axis=0)
    returned = nearest <= 90
    np.testing.assert_allclose(frame.xyz_m, local[returned] * nearest[returned, None], atol=2e-4)
    assert (frame.points["instance"] == owner[returned]).all()
    for k, id in enumerate(frame.labels.id):
        count = (owner[returned] == id).sum()
        assert frame.labels.points[k] == count
        assert frame.labels.visibility[k] == pytest.approx(count / max((each[id] <= 90).sum(), 1))
    return frame


@pytest.mark.parametrize("mount", MOUNTS)
def test_boxes_across_the_seam_and_under_the_pole(mount):
    actors = [
        box([12, 0.13], yaw=83),
        box([-9, 0.07], (10.5, 2.5, 4.4), 97, "truck"),
        box([0.21, 0.1], yaw=17),
        box([-14, 0.5], yaw=-31),
    ]
    frame = check_against_closed_form(actors, 6.1, mount)
    assert (frame.labels.points[:3] > 0).all()


@pytest.mark.parametrize("seed", range(12))
def test_random_boxes_from_random_mounts(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(0.3, [18, 3, 4], (25, 3))
    actors = [box(rng.normal(0, 14, 2).tolist(), s.tolist(), rng.uniform(-180, 180)) for s in sizes]
    check_against_closed_form(actors, rng.uniform(4.2, 9), rng.uniform(-1, 1, 3) * [180, 90, 180])


@pytest.mark.parametrize(
    ("height", "pitch", "truck", "car", "alone"),
    [(3.6, 31.25, 6982, 0, 580), (8, 50, 5901, 0, 504), (10, 55, 4446, 119, 521)],
)
def test_a_car_behind_a_truck(height, pitch, truck, car, alone):
    actors = [box([5, 0], (10.5, 2.5, 4.4), 90, "truck"), box([9.5, 0], yaw=90)]
    labels = first_frame(flat(actors, height_m=height, pitch_deg=pitch)).labels
    assert labels.points.tolist() == [truck, car]
    assert labels.visibility.tolist() == pytest.approx([1, car / alone])


@pytest.mark.parametrize("mount", MOUNTS[:4])
def test_a_street_matches_open3d(open3d, mount):
    sensor = dict(zip(("roll_deg", "pitch_deg", "yaw_deg"), mount, strict=True))
    actors = [
        {"shape": "bus", "position_m": xy, "yaw_deg": 70}
        for xy in ([13.5, 13.5], [25, 13.5], [3, 13.5])
    ]
    data = flat(actors, **WIDE, **sensor, top={"site": {"layout": "crossroads"}, "seed": 3})
    data["units"][0]["position_m"] = [13.5, 13.5]
    scenario = polecast.load_scenario(data)
    frame, world, shapes = first_frame(scenario), build_world(scenario, 1), ShapeLibrary(scenario)
    moving = world.actors_at(0)
    b = moving.boxes
    meshes = [
        shapes.unit_mesh(s).placed(b.centre_m[k], b.rpy_rad[k, 2], b.size_m[k])
        for k, s in enumerate(moving.shape)
    ]
    scene = open3d.t.geometry.RaycastingScene()
    for mesh in [merge([world.site.mesh]), *meshes]:
        scene.add_triangles(mesh.vertices_m.astype("f4"), mesh.faces.astype("u4"))
    directions = ray_grid(WIDE["elevations_deg"], 0.75) @ rotation(*mount, degrees=True).T
    hits = scene.cast_rays(
        np.hstack([np.tile([13.5, 13.5, 6], (len(directions), 1)), directions]).astype("f4")
    )
    expected = hits["t_hit"].numpy()
    expected = np.where((expected >= 0.5) & (expected <= 120), expected, 0)
    ray = (
        frame.points["ring"].astype(int) * 480
        + np.round(-frame.points["time"] * 4800).astype(int) % 480
    )
    simulated = np.zeros(len(directions))
    simulated[ray] = ranges(frame)
    # A ray that grazes an edge may fall either side of it in float32.
    agree = np.abs(simulated - expected) < 2e-3
    assert (~agree).sum() <= 3
    owner = np.append(0, b.id)[hits["geometry_ids"].numpy()[ray[agree[ray]]]]
    assert (owner == frame.points["instance"][agree[ray]]).all()
    assert len(np.unique(owner)) > 10


@pytest.mark.parametrize("backend", ["EmbreeCaster", "Open3DCaster"])
def test_every_caster_gives_the_same_frame(open3d, monkeypatch, backend):
    if backend == "EmbreeCaster":
        pytest.importorskip("embreex")
    scenario = flat([{"shape": "suv", "position_m": [9, 2], "yaw_deg": 33}], pitch_deg=25)
    expected = first_frame(scenario)
    monkeypatch.setattr(shape_cache, "_built_in_shape", shape_cache._Shape)  # no cached casters
    monkeypatch.setattr(ShapeCasters, "cast", ShapeCasters._traced)
    for module in (background, shape_cache):
        monkeypatch.setattr(module, "make_caster", getattr(caster, backend))
    np.testing.assert_allclose(first_frame(scenario).xyz_m, expected.xyz_m, atol=1e-4)
    assert expected.labels.points[0] > 200


@pytest.mark.parametrize("pitch", [20, 55, 90])
def test_every_stored_return_lies_in_its_stored_box(tmp_path, pitch):
    angles = np.arange(len(SHAPES)) * 2 * np.pi / len(SHAPES)
    actors = [
        {
            "shape": name,
            "position_m": [17 * np.cos(a), 17 * np.sin(a)],
            "yaw_deg": np.degrees(a) + 11,
            "speed_mps": 3,
        }
        for name, a in zip(SHAPES, angles, strict=True)
    ]
    dense = {"model": "uniform", "beams": 256, "vertical_fov_deg": [-89, 89]}
    frame = polecast.generate(
        flat(actors, **dense, pitch_deg=pitch, roll_deg=7), tmp_path, frames=2
    )[1]
    assert (frame.labels.points > 0).sum() >= len(SHAPES) - 1
    for k, id in enumerate(frame.labels.id):
        on_actor = frame.xyz_m[frame.points["instance"] == id]
        assert len(on_actor) == frame.labels.points[k]
        assert inside(on_actor, frame.labels, k).all()


def test_labels_are_in_the_tilted_frame():
    scenario = flat(
        [box([10, 4], yaw=30, speed_mps=10), box([500, 0])], pitch_deg=40, yaw_deg=20, roll_deg=5
    )
    frame = list(polecast.simulate(scenario, frames=4))[3]
    labels, turn = frame.labels, rotation(5, 40, 20, degrees=True)
    velocity = 10 * rotation(0, 0, 30, degrees=True)[:, 0]
    assert (frame.stamp_ns, labels.id.tolist()) == (300_000_000, [1])
    np.testing.assert_allclose(
        turn @ labels.centre_m[0], np.array([10, 4, 0.7 - 6]) + 0.3 * velocity
    )
    np.testing.assert_allclose(
        turn @ rotation(*labels.rpy_rad[0]), rotation(0, 0, 30, degrees=True), atol=1e-9
    )
    np.testing.assert_allclose(turn @ labels.velocity_mps[0], velocity, atol=1e-9)


def test_map_coordinates_cost_no_precision():
    near = flat([box([9, 2], yaw=33)], pitch_deg=25)
    far = flat([box([690_009, 5_400_002], yaw=33)], pitch_deg=25)
    far["units"][0]["position_m"] = [690_000, 5_400_000]
    np.testing.assert_allclose(first_frame(far).xyz_m, first_frame(near).xyz_m, atol=1e-4)


def test_actors_move_during_the_sweep():
    actor = box([12, 9], (6, 2, 3), yaw=200, speed_mps=30)
    frame = first_frame(flat([actor], height_m=2, motion_during_sweep=True))
    on_actor = frame.points["instance"] == 1
    turn = rotation(0, 0, 200, degrees=True)
    at_stamp = world_xyz(frame)[on_actor] - np.array([12, 9, 1.5])
    at_firing = at_stamp - frame.points["time"][on_actor, None] * 30 * turn[:, 0]
    assert on_actor.sum() > 300
    np.testing.assert_allclose((np.abs(at_firing @ turn) - [3, 1, 1.5]).max(axis=1), 0, atol=1e-3)
    assert (np.abs(at_stamp @ turn)[:, 0]).max() > 5
