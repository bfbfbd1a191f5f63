"""Arranged traffic and groups of pedestrians, checked against the road's own geometry."""

import numpy as np
import pytest
import shapely
from scipy.spatial import KDTree

from polecast.core.errors import PolecastError
from polecast.core.geometry.overlap import footprints, overlapping, upright
from polecast.scenarios.actors import Actors
from polecast.scenarios.load import load_scenario
from polecast.scenarios.site.lanes import Lane, strip
from polecast.scenarios.traffic.lane_paths import LanePaths
from polecast.scenarios.world import build_world

SAMPLER = {"arrangement": "traffic"}


def arranged(name="crossroads", overrides=None, **traffic):
    given = {"traffic": {"sampler": SAMPLER, **traffic}, **(overrides or {})}
    return build_world(load_scenario(name, given), 1)


@pytest.fixture(scope="module")
def world():
    return arranged()


@pytest.fixture(scope="module")
def frames(world):
    return [world.sources[-1].at(k / 10) for k in range(40)]


def is_still(boxes):
    return np.linalg.norm(boxes.velocity_mps[:, :2], axis=1) < 1e-6


def assert_no_overlap(boxes):
    i, j, _ = overlapping(upright(boxes), upright(boxes))
    assert (i == j).all()


def test_a_frame_depends_only_on_the_seed_and_its_index(frames):
    again = arranged().sources[-1].at(1.7)
    assert np.array_equal(upright(again.boxes), upright(frames[17].boxes))
    ids = Actors.concatenate(frames).boxes.id
    assert len(set(ids)) == len(ids)
    assert max(map(len, frames)) > 3 * min(map(len, frames))


def test_nobody_overlaps_a_neighbour_or_a_scripted_actor():
    world = arranged("truck-occlusion")
    assert len(world.sources[0].at(0))
    for k in range(30):
        assert_no_overlap(world.actors_in_frame(k).boxes)


def test_cars_are_on_the_road_and_move_as_they_point(world, frames):
    boxes = Actors.concatenate(frames).boxes
    cars = boxes[boxes.class_name == "car"]
    assert shapely.contains_xy(world.site.road.carriageway, *cars.centre_m[:, :2].T).all()
    moving = cars[~is_still(cars)]
    slip_rad = np.angle(moving.velocity_mps[:, :2] @ (1, 1j) * np.exp(-1j * moving.rpy_rad[:, 2]))
    assert np.abs(slip_rad).max() < 0.35
    assert (np.abs(np.sin(2 * moving.rpy_rad[:, 2])) > 0.5).sum() > 10  # these are turning


def test_queues_have_real_gaps_and_crowds_cross(world, frames):
    gaps_m, crossing_m = [], []
    for boxes in (frame.boxes for frame in frames):
        queue = boxes[is_still(boxes) & (boxes.size_m[:, 0] > 3)]
        half = np.exp(1j * queue.rpy_rad[:, 2]) * queue.size_m[:, 0] / 2
        middle = queue.centre_m[:, :2] @ (1, 1j)
        ahead = ((middle - half) - (middle + half)[:, None]) * (np.abs(half) / half)[:, None]
        np.fill_diagonal(ahead, np.inf)  # a vehicle is not its own leader
        gaps_m += list(ahead.real[(np.abs(ahead.imag) < 1) & (np.abs(ahead.real) < 3.5)])
        xy_m = boxes.centre_m[boxes.class_name == "pedestrian", :2]
        xy_m = xy_m[shapely.contains_xy(world.site.road.carriageway, *xy_m.T)]
        crossing_m += list(KDTree(xy_m).query(xy_m, 2)[0][:, 1]) if len(xy_m) > 1 else []
    assert len(gaps_m) > 200 and len(crossing_m) > 100
    assert np.percentile(gaps_m, [2, 98]) == pytest.approx([0.75, 2.95], abs=0.15)
    assert 0.5 < np.median(crossing_m) < 1.1


def test_a_trailer_is_never_without_its_lorry():
    world = arranged(mix={"lorry-with-trailer": 1}, cyclists_per_hour=0, pedestrians_per_hour=0)
    for k in range(10):
        boxes = world.sources[-1].at(k / 10).boxes
        assert list(boxes.class_name) == ["truck", "trailer"] * (len(boxes) // 2)
        outlines = footprints(upright(boxes))
        assert shapely.distance(outlines[::2], outlines[1::2]).max(initial=0) < 1.5


def test_people_stand_on_the_mesh_and_clear_of_its_scenery():
    from polecast.core.raycasting.caster import make_caster

    world = arranged(overrides={"site.terrain": {"slope_percent": 4}})
    boxes = Actors.concatenate([world.sources[-1].at(k / 10) for k in range(20)]).boxes
    people = boxes[boxes.class_name == "pedestrian"]
    caster, centres_m = (
        make_caster(world.site.mesh.vertices_m, world.site.mesh.faces),
        people.centre_m,
    )

    def free_m(direction):
        rays = np.tile(np.float32(direction), (len(people), 1))
        distance_m, face = caster.cast(centres_m.astype(np.float32), rays)
        return np.where(face < 0, np.inf, distance_m)

    assert np.ptp(centres_m[:, 2]) > 2
    assert np.percentile(np.abs(free_m((0, 0, -1)) - people.size_m[:, 2] / 2), 99) < 0.03
    for angle_rad in np.arange(12) * np.pi / 6:
        assert free_m((np.cos(angle_rad), np.sin(angle_rad), 0)).min() > 0.15


def test_stop_lines_are_found_on_a_map_that_marks_no_junction():
    ends = [(-90, -50), (-50, -8), (-8, 8), (8, 90)]
    lines_m = [np.outer(pair, axis) for axis in np.eye(3)[:2] for pair in ends]
    paths = LanePaths([Lane("traffic", m, 3, strip(m, 3)) for m in lines_m], np.zeros((1, 2)), 120)
    stops = [path for path in paths.paths if path.has_stop_line]
    assert paths.xy(np.array([path.end_m for path in stops])) == pytest.approx([-8, -8j])
    assert [path.end_m - path.start_m for path in stops] == pytest.approx([82, 82])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"site.layout": "flat"}, "needs a lane"),
        ({"traffic.sampler.objects": [1, 2]}, "does not apply"),
        ({"traffic.pedestrian_groups": True}, "SUMO generates"),
    ],
)
def test_settings_that_cannot_apply_are_refused(overrides, message):
    with pytest.raises(PolecastError, match=message):
        arranged(overrides=overrides)


def test_sumo_pedestrians_keep_company_only_when_asked():
    shares, standing = [], []
    for groups in (None, True):
        traffic = {"vehicles_per_hour": 0, "cyclists_per_hour": 0, "pedestrian_groups": groups}
        world = build_world(load_scenario("crossroads", {"traffic": traffic}), 1)
        boxes = world.sources[1].at(0).boxes
        assert_no_overlap(boxes)
        xy_m = boxes.centre_m[:, :2]
        walking_m = xy_m[~is_still(boxes)]
        shares.append((KDTree(walking_m).query(walking_m, 2)[0][:, 1] < 2).mean())
        standing.append((is_still(boxes) & (np.abs(xy_m).max(axis=1) > 20)).sum())
    assert shares[0] < 0.3 < 0.5 < shares[1]
    assert standing[0] == 0 and standing[1] >= 2
