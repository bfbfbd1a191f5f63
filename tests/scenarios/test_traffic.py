import functools
import io
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
import shapely
import sumo
from helpers import boxes_at, flat

from polecast import load_scenario
from polecast.scenarios.actors import Body
from polecast.scenarios.site.ground import Ground
from polecast.scenarios.traffic.bodies import BodyTracker
from polecast.scenarios.traffic.fcd_steps import FcdStep, attribute, read_steps, tags
from polecast.scenarios.traffic.separation import separate
from polecast.scenarios.world import build_world


@functools.cache
def run(name, frames=600, seed=7):
    world = build_world(load_scenario(name, {"site.scenery": False, "seed": seed}), frames)
    return world, [world.actors_in_frame(k).boxes for k in range(frames)]


def overlaps(outlines):
    a, b = shapely.STRtree(outlines).query(outlines, "intersects")
    return (a < b).sum()


@pytest.mark.parametrize(
    "name", ["crossroads", "t-junction", "roundabout", "highway", "campus", "real"]
)
def test_sumo_traffic_is_busy_separate_and_smooth(name, sumo_games):
    world, frames = run(
        str(sumo_games / "fkk_in/ingolstadt.net.xml.gz") if name == "real" else name
    )
    road = world.site.road
    assert (np.linalg.norm(frames[0].centre_m[:, :2] - road.centre_m, axis=1) < 100).sum() >= 10
    slips = []
    for before, now in zip(frames, frames[1:], strict=False):  # noqa: RUF007
        assert overlaps(shapely.polygons(now.corners_m()[:, [0, 2, 6, 4], :2])) == 0
        _, i, j = np.intersect1d(before.id, now.id, return_indices=True)
        moved = (now.centre_m[j] - before.centre_m[i]) / 0.1
        assert np.linalg.norm(moved, axis=1).max() < (43 if name == "highway" else 21)
        assert np.abs(np.sin((now.rpy_rad[j, 2] - before.rpy_rad[i, 2]) / 2)).max() < 0.13
        assert np.abs(moved - now.velocity_mps[j]).max() < 3
        for a, b in ((now, before), (before, now)):
            newcomers = a.centre_m[~np.isin(a.id, b.id), :2]
            assert (np.linalg.norm(newcomers - road.centre_m, axis=1) > 90).all()
        cars = now[(now.class_name == "car") & (np.linalg.norm(now.velocity_mps, axis=1) > 3)]
        heading = np.arctan2(cars.velocity_mps[:, 1], cars.velocity_mps[:, 0])
        slips += np.cos(heading - cars.rpy_rad[:, 2]).tolist()
        assert shapely.dwithin(road.carriageway, shapely.points(cars.centre_m[:, :2]), 0.1).all()
    assert np.percentile(slips, 1) > 0.95


def test_the_crossroads_has_everyone_turning_and_waiting():
    _, frames = run("crossroads")
    classes = {name for boxes in frames for name in boxes.class_name}
    assert {"car", "van", "truck", "bicycle", "pedestrian"} <= classes
    cars = [boxes[boxes.class_name == "car"] for boxes in frames]
    assert max(np.abs(c.angular_velocity_radps[:, 2]).max() for c in cars) > 0.3
    assert max((np.linalg.norm(c.velocity_mps, axis=1) < 0.01).sum() for c in cars) > 5
    walkers = np.concatenate([b.corners_m()[b.class_name == "pedestrian", 0, 2] for b in frames])
    assert np.isclose(walkers, 0.12).any() and np.isclose(walkers, 0).any()


def test_a_longer_run_begins_as_a_shorter_one_and_seeds_differ():
    long, short, other = run("crossroads")[1], run("crossroads", 7)[1], run("crossroads", 7, 8)[1]
    assert (long[6].centre_m == short[6].centre_m).all() and (long[6].id == short[6].id).all()
    assert (long[6].velocity_mps == short[6].velocity_mps).all()
    assert not np.isin(other[6].centre_m[:, 0], short[6].centre_m[:, 0]).all()


def test_sumo_gives_the_front_bumper_clockwise_from_north():
    xml = b'<fcd-export><timestep time="0"><vehicle id="a" x="10" y="20" angle="30" '
    xml += b'speed="0"/></timestep></fcd-export>'
    tracker = BodyTracker(
        {"a": [Body(5, "car", "box", np.array([4, 2, 1.5]), (0, 0, 0))]}, Ground()
    )
    (step,) = map(FcdStep.parse, read_steps(io.BytesIO(xml)))
    assert tracker.step(step)[0] == pytest.approx([5, 10 - 1, 20 - np.sqrt(3), 0, np.pi / 3])


def test_steps_are_read_as_an_xml_parser_reads_them():
    rng, root = np.random.default_rng(0), ET.Element("fcd-export")
    for count in [0, *rng.integers(0, 40, 200), 0]:
        step = ET.SubElement(root, "timestep", time="1.00")
        for k in range(count):
            row = {name: f"{rng.normal(0, 99):.4f}" for name in ("x", "y", "angle", "speed", "z")}
            row |= {"type": "bus", "vehicle": "a&b"}
            row = {name: row[name] for name in rng.permutation(list(row)[: rng.integers(4, 8)])}
            ET.SubElement(step, str(rng.choice(["vehicle", "person"])), id=f"größe&<{k}", **row)
    data = ET.tostring(root, "utf-8")
    texts = list(read_steps(io.BytesIO(data)))
    for text, step in zip(texts, ET.fromstring(data), strict=True):
        expected = [
            [row.get("id"), *(float(row.get(k, "nan")) for k in ("x", "y", "angle", "speed", "z"))]
            for row in step
        ]
        np.testing.assert_equal([list(row) for row in FcdStep.parse(text)], expected)
        assert tags(text) == [row.tag for row in step]
        assert attribute(text, "vehicle") == [row.get("vehicle", "") for row in step]
    assert list(read_steps(io.BytesIO(data[:-20]))) == texts[:-1]


@pytest.mark.parametrize("seed", range(10))
def test_a_heap_of_footprints_comes_apart(seed):
    rng = np.random.default_rng(seed)
    xy = rng.normal(0, 7, (25, 2))
    yaw = rng.uniform(-3, 3, 25)
    half = rng.uniform(0.2, [3, 1], (25, 2))

    def outlines():
        shapes = [
            shapely.affinity.rotate(shapely.box(-a, -b, a, b), t, use_radians=True)
            for (a, b), t in zip(half, yaw, strict=True)
        ]
        return [shapely.affinity.translate(s, *p) for s, p in zip(shapes, xy, strict=True)]

    assert overlaps(outlines()) > 0
    separate(xy, yaw, half, rng.normal(0, 1, (25, 2)), 0.1)
    assert overlaps(outlines()) == 0


def test_waypoints():
    actor = {
        "class": "car",
        "size_m": [4, 2, 2],
        "waypoints_m": [[0, 0], [20, 0], [20, 20]],
        "speed_mps": 10,
        "start_s": 1,
    }
    states = boxes_at(flat([actor]), 0, 2, 3, 4, 9)
    np.testing.assert_allclose(
        [b.centre_m[0] for b in states],
        [[0, 0, 1], [10, 0, 1], [20, 0, 1], [20, 10, 1], [20, 20, 1]],
        atol=1e-9,
    )
    assert [np.degrees(b.rpy_rad[0, 2]) for b in states] == pytest.approx([0, 0, 45, 90, 90])
    assert [np.linalg.norm(b.velocity_mps) for b in states] == pytest.approx([0, 10, 10, 10, 0])
    assert states[2].angular_velocity_radps[0, 2] == pytest.approx(np.pi / 2 / 0.4)


def test_a_weight_of_zero_takes_a_shape_out_of_the_default_mix():
    def classes(mix):
        world = build_world(
            load_scenario("highway", {"traffic.mix": mix, "site.scenery": False}), 1
        )
        return set(world.actors_in_frame(0).boxes.class_name)

    none = dict.fromkeys(["box-truck", "lorry", "lorry-with-trailer"], 0)
    assert {"truck", "car"} <= classes(None) and {"truck", "car"} & classes(none) == {"car"}


def test_traffic_comes_by_a_junction_that_shortest_routes_avoid():
    scenario = load_scenario(
        Path(sumo.SUMO_HOME, "tools/game/grid6/grid6.net.xml"), {"site.scenery": False}
    )
    world = build_world(scenario, 300)
    xy_m = np.concatenate([world.actors_in_frame(k).boxes.centre_m[:, :2] for k in (0, 150, 299)])
    assert (np.linalg.norm(xy_m - scenario.units[0].position_m, axis=1) < 60).sum() > 5
