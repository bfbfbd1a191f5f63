"""Divergence, several returns, glass and blooming, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import box, first_frame, flat, inside, ranges

import polecast
from polecast.bridge.messages.clouds import cloud_message, read_cloud
from polecast.core.points import standard_points
from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import block, merge
from polecast.scenarios.world import build_world
from polecast.sensors import patches
from polecast.sensors.counting import FrameBatch, count_returns_in_batch
from polecast.sensors.simulate import mount_sensors

RADIUS_RAD = 0.005
FAN = {
    "model": None,
    "elevations_deg": [0],
    "horizontal_fov_deg": 4,
    "azimuth_step_deg": 0.01,
    "height_m": 2,
    "divergence_mrad": 10,
    "dark_range_m": 10_000,
}
STREET = [
    {"shape": shape, "position_m": [9 + 4 * k, 5 * (k % 3 - 1)], "yaw_deg": 50 * k, "speed_mps": 9}
    for k, shape in enumerate(["suv", "bicycle", "pedestrian-walking", "bus", "hatchback", "van"])
]
DENSE = {"model": "os1-64", "horizontal_fov_deg": 90, "height_m": 3, "pitch_deg": 8}


def panel(x, right, left, material=Material.CONCRETE):
    return (x, right, left, material)


def scan(panels, as_actors=False, **settings):
    """Upright panels, 1 mm thick, across a level fan of beams."""
    actors = [box([x + 0.0005, (a + b) / 2], (0.001, b - a, 4)) for x, a, b, _ in panels]
    scenario = polecast.load_scenario(flat(actors if as_actors else [], **FAN | settings))
    meshes = [block((x, x + 0.001), (a, b), (0, 4), material) for x, a, b, material in panels]
    (lidar,) = mount_sensors(scenario, merge([] if as_actors else meshes))
    return lidar.scan(build_world(scenario, 1).actors_at(0), 0)


def offset_radii(frame):
    return np.arctan2(frame.points["y"], frame.points["x"]) / RADIUS_RAD


def segment_share(offset):
    """The share of a disc that is on the positive side of a line, by its centre's offset."""
    offset = np.clip(offset, -1, 1)
    return 1 - (np.arccos(offset) - offset * np.sqrt(1 - offset**2)) / np.pi


@pytest.mark.parametrize("as_actors", [False, True])
def test_an_edge_returns_a_circular_segment_of_the_light(as_actors):
    frame = scan([panel(20, 0, 3)], as_actors)
    offset, light = offset_radii(frame), frame.points["intensity"]
    error = light / light[-1] - segment_share(offset)
    assert np.abs(error).max() < 0.08 and abs(error[offset < 1].mean()) < 0.01
    assert -1 < offset.min() < -0.88
    np.testing.assert_allclose(frame.points["x"], 20, atol=0.002)
    assert (frame.points["z"] == 0).all()


@pytest.mark.parametrize("as_actors", [False, True])
def test_return_modes_at_an_edge(as_actors):
    panels = [panel(20, 0, 3), panel(25, -3, 3)]
    # The strongest return changes sides where the two shares make up for the inverse squares.
    offsets = np.linspace(-1, 1, 2001)
    even = np.interp(20**2 / (20**2 + 25**2), segment_share(offsets), offsets)
    for mode, expected in [("first", -1), ("strongest", even), ("last", 1)]:
        frame = scan(panels, as_actors, returns=mode)
        assert len(frame.points) == 400
        assert offset_radii(frame)[ranges(frame) < 22].min() == pytest.approx(expected, abs=0.12)
    dual = scan(panels, as_actors, returns="dual")
    second = dual.points["return_number"] == 2
    assert second.sum() == pytest.approx(2 * RADIUS_RAD / np.radians(0.01), rel=0.1)
    np.testing.assert_allclose(dual.points["x"][second], 25, atol=0.002)
    assert dual.points[~second].tolist() == [
        (*point, 1) for point in scan(panels, as_actors, returns="first").points.tolist()
    ]


@pytest.mark.parametrize("as_actors", [False, True])
def test_close_surfaces_give_one_mixed_range(as_actors):
    frame = scan([panel(20, 0, 3), panel(20.3, -3, 3)], as_actors, returns="dual")
    assert len(frame.points) == 400
    expected_m = 20.3 - 0.3 * segment_share(offset_radii(frame))
    np.testing.assert_allclose(frame.points["x"], expected_m, atol=0.025)


@pytest.mark.parametrize("as_actors", [False, True])
def test_a_pole_between_two_axes_is_seen(as_actors):
    pole, coarse = [panel(20, -0.025, 0.025)], {"azimuth_step_deg": 0.4}
    assert len(scan(pole, as_actors, **coarse, divergence_mrad=None).points) == 0
    assert len(scan(pole, as_actors, **coarse).points) == 2


def test_glass_passes_light():
    panels = [panel(10, -3, 3, Material.GLASS), panel(15, -3, 3)]
    frame, bare = (scan(some, returns="dual", divergence_mrad=0) for some in (panels, panels[1:]))
    np.testing.assert_allclose(frame.points["x"], np.repeat([10, 15], 400), atol=1e-3)
    np.testing.assert_allclose(
        frame.points["intensity"][400:], 0.35 * bare.points["intensity"], rtol=1e-3
    )
    # A pane echoes a quarter of the pulses. The first return of the others is the wall.
    noisy = scan(panels, returns="first", ideal=False)
    assert len(noisy.points) > 390 and (ranges(noisy) < 12).mean() == pytest.approx(0.25, abs=0.07)


def test_clear_glass_passes_light_too():
    panels = [panel(10, -3, 3, Material.CLEAR_GLASS), panel(15, -3, 3)]
    frame = scan(panels, returns="dual")
    np.testing.assert_allclose(frame.points["x"], np.repeat([10, 15], 400), atol=1e-3)


def test_only_retroreflectors_bloom():
    lowest = [
        offset_radii(scan([panel(20, 0, 3, material)], ideal=ideal)).min()
        for material, ideal in [
            (Material.RETRO, False),
            (Material.RETRO, True),
            (Material.METAL, False),
        ]
    ]
    assert lowest == pytest.approx([-3, -1, -1], abs=0.15)


@pytest.mark.parametrize("moving", [False, True])
def test_contours_find_the_edges_that_splitting_every_beam_finds(monkeypatch, moving):
    scenario = flat(STREET, **DENSE, divergence_mrad=6, returns="first", motion_during_sweep=moving)
    found = first_frame(scenario).labels.points
    lines = first_frame(flat(STREET, **DENSE, motion_during_sweep=moving)).labels.points
    monkeypatch.setattr(patches, "divide_beams", lambda parts, *_: parts.divide_fully(slice(None)))
    every = first_frame(scenario).labels.points
    assert every.sum() > lines.sum() + 100
    np.testing.assert_allclose(found, every, atol=2, rtol=0.003)


def test_screening_changes_no_return(monkeypatch):
    scenario = flat(STREET, **DENSE, divergence_mrad=6, returns="dual", ideal=False)
    screened = first_frame(scenario).points

    def keep_all(axes, parts, hits, nearest, *_):
        nearest[:] = -1
        return axes, parts

    monkeypatch.setattr(patches, "screen_beams", keep_all)
    everywhere = np.array([[[-9.0] * 3, [9] * 3]] * 2)
    edges = patches._built_in_edges
    monkeypatch.setattr(
        patches, "_built_in_edges", lambda m: edges(m)._replace(retroreflector_bounds=everywhere)
    )
    every = first_frame(scenario).points
    for name in every.dtype.names:
        np.testing.assert_allclose(screened[name], every[name], atol=1e-4)


def test_beams_meet_variants_whatever_was_cast_before(monkeypatch):
    scenario = polecast.load_scenario(flat(STREET, **DENSE, divergence_mrad=6, returns="first"))
    world = build_world(scenario, 1)
    plain = world.actors_at(0)
    varied = replace(plain, shape=np.array(["saloon.3-0", *plain.shape[1:-1], "van.1-0"]))
    (fresh,), (used,) = (mount_sensors(scenario, world.site.mesh) for _ in range(2))
    before, frame = used.scan(plain, 0), fresh.scan(varied, 0)
    assert used.scan(varied, 0).points.tobytes() == frame.points.tobytes()
    assert before.labels.points[0] != frame.labels.points[0] > 0
    monkeypatch.setattr(patches, "divide_beams", lambda parts, *_: parts.divide_fully(slice(None)))
    every = fresh.scan(varied, 0).labels.points
    np.testing.assert_allclose(frame.labels.points, every, atol=2, rtol=0.003)


@pytest.mark.parametrize("divergence_mrad", [0, 3])
def test_a_dual_dataset_is_labelled_checked_and_sent_rightly(tmp_path, divergence_mrad):
    scenario = flat(STREET, **DENSE, divergence_mrad=divergence_mrad, returns="dual")
    frame = polecast.generate(scenario, tmp_path, frames=1, workers=1)[0]
    labels, plain = frame.labels, first_frame(flat(STREET, **DENSE))
    assert (frame.points["return_number"] == 2).sum() > 100
    np.testing.assert_allclose(labels.visibility, plain.labels.visibility, atol=0.003)
    for k, id in enumerate(labels.id):
        on_actor = frame.points["instance"] == id
        assert on_actor.sum() == labels.points[k] > 0
        footprint_m = divergence_mrad / 1000 * ranges(frame)[on_actor, None]
        assert inside(frame.xyz_m[on_actor], labels, k, footprint_m).all()
    assert not polecast.check(tmp_path).faults
    received = standard_points(read_cloud(cloud_message({}, frame.points, as_lgsvl=False)))
    assert received.tolist() == frame.points.tolist()


@pytest.mark.parametrize(
    "settings", [DENSE, DENSE | {"divergence_mrad": 3, "returns": "dual"}, {"model": "livox-avia"}]
)
def test_sweeps_count_as_generate_does(settings):
    scenario = polecast.load_scenario(flat([box([900, 0]), *STREET], **settings, ideal=False))
    world = build_world(scenario, 2)
    (lidar,) = mount_sensors(scenario, world.site.mesh)
    batch = FrameBatch.create([world.actors_in_frame(k) for k in range(2)], 0)
    points, visibility = (v.reshape(2, -1) for v in count_returns_in_batch(lidar, batch))
    for k, frame in enumerate(polecast.simulate(scenario, frames=2)):
        assert points[k].tolist() == [0, *frame.labels.points] and points[k].sum() > 300
        np.testing.assert_allclose(visibility[k, 1:], frame.labels.visibility, atol=1e-6)


def test_a_livox_fills_its_field_of_view_over_time():
    scenario = flat([box([10, 0], (1, 30, 30))], model="livox-mid40", height_m=15)
    frames = list(polecast.simulate(scenario, frames=5))
    assert [len(frame.points) for frame in frames] == [10_000] * 5
    directions = np.concatenate([f.xyz_m / ranges(f)[:, None] for f in frames])
    assert np.degrees(np.arccos(directions[:, 0].min())) == pytest.approx(19.2, abs=0.05)
    cells = np.round(directions[:, 1:] / 0.005) @ (1, 1j)
    assert len(np.unique(cells)) > 2 * len(np.unique(cells[:10_000]))


def test_a_twin_of_doubled_returns_has_one_ray_for_each_beam():
    from polecast.twin.background import LevelScan, ray_pattern

    frame = first_frame(flat(azimuth_step_deg=2))
    count, range_m = len(frame.points), ranges(frame)
    directions, zeros = np.tile(frame.xyz_m / range_m[:, None], (2, 1)), np.zeros(2 * count)
    doubled = LevelScan(directions, np.append(range_m + 2, range_m), zeros, zeros, zeros > 0)
    assert len(ray_pattern([doubled, doubled])[0]) == count
    np.testing.assert_array_equal(doubled.first_returns.range_m, range_m)
    assert len(doubled.range_m) == 2 * count  # masks of a scan are used on its frame's points
