import numpy as np
import pytest
import shapely

from polecast import Boxes, PolecastError, generate, load_scenario
from polecast.core.geometry.pose import rotation_from_rpy
from polecast.scenarios.site.build import build_site
from polecast.scenarios.site.ground import build_ground
from polecast.scenarios.site.random_site.design import STYLES, draw_design
from polecast.scenarios.world import build_world

STILL = {"traffic.sumo": False}
LIDAR = {"model": "vlp16", "height_m": 6, "pitch_deg": 10, "ideal": True, "azimuth_step_deg": 2}
GIVEN = [{"name": "mast", "position_m": [20, 20], "pole_height_m": 0, "sensors": [LIDAR]}]


def test_designs_span_styles_arms_and_lanes():
    designs = [draw_design(seed) for seed in range(300)]
    assert {design.style for design in designs} == set(STYLES)
    assert {len(design.arms) for design in designs} == {3, 4, 5}
    assert {arm.lanes[0] for design in designs for arm in design.arms} == {1, 2, 3, 4, 5}


def test_a_new_seed_gives_new_units_unless_the_scenery_seed_is_set():
    first = load_scenario("random", {"site.poles": 2})
    second = load_scenario(first, {"seed": 2})
    assert [unit.name for unit in second.units] == ["site2-pole1", "site2-pole2"]
    assert second == load_scenario("random", {"site.poles": 2, "seed": 2})
    assert load_scenario(second.to_data()) == second
    kept = load_scenario(first, {"seed": 2, "site.scenery_seed": 1})
    assert kept.units == first.units
    assert build_ground(kept) is build_ground(first)


def test_edits_of_random_units_are_never_lost_silently():
    edited = load_scenario("random", {"units.*.sensors.0.height_m": 3, "seed": 2})
    assert {sensor.height_m for _, sensor in edited.lidars()} == {3}
    assert load_scenario(edited, {"duration_s": 1}).units == edited.units
    with pytest.raises(PolecastError, match="scenery_seed to 2"):
        load_scenario(edited, {"seed": 1})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"site": {"layout": "random", "poles": 2}, "units": GIVEN}, "not both"),
        ({"site": {"layout": "campus", "poles": 2}, "units": GIVEN}, "layout: random"),
        ({"site": {"layout": "campus"}}, "at least one unit"),
    ],
)
def test_poles_and_units_are_checked(data, message):
    with pytest.raises(PolecastError, match=message):
        load_scenario(data)


# Site 5 is a roundabout, and site 34 has no footways.
@pytest.mark.parametrize(("seed", "side"), [(2, "right"), (5, "left"), (8, "left"), (34, "right")])
def test_clutter_poles_and_parked_cars_keep_off_the_lanes(seed, side):
    scenario = load_scenario("random", {"seed": seed, "site.drive_on": side, "site.poles": 6})
    site = build_site(scenario)
    lanes = [lane.outline for lane in site.road.lane_map.lanes if lane.kind == "traffic"]
    lanes = shapely.union_all(lanes).buffer(-0.1)
    xyz_m = site.invented.mesh.vertices_m
    low_m = xyz_m[xyz_m[:, 2] - site.ground.z_m(xyz_m[:, :2]) < 2]
    assert len(low_m) > 10_000
    assert not shapely.contains_xy(lanes, *low_m[:, :2].T).any()
    assert not any(shapely.contains_xy(lanes, x, y) for x, y, _ in site.invented.parking)
    for unit, lidar in scenario.lidars():
        assert unit.pole_height_m == 0 or not shapely.contains_xy(lanes, *unit.position_m)
        assert lidar.rays <= 150_000
        assert 2 <= lidar.height_m <= 12


def test_cars_on_the_kerb_stand_on_their_wheels():
    seed = next(s for s in range(99) if any(a.parking_m == 1.3 for a in draw_design(s).arms))
    world = build_world(load_scenario("random", {"seed": seed, "site.terrain": "flat", **STILL}), 1)
    boxes = world.actors_at(0).boxes
    assert (np.abs(boxes.rpy_rad[:, 0]) > 0.05).sum() > 3
    for corner in [(0.3, 0.4, -0.5), (-0.3, -0.4, -0.5), (0.3, -0.4, -0.5)]:
        offsets_m = np.einsum("nij,nj->ni", rotation_from_rpy(boxes.rpy_rad), boxes.size_m * corner)
        wheels_m = boxes.centre_m + offsets_m
        gaps_m = np.abs(wheels_m[:, 2] - world.site.ground.z_m(wheels_m[:, :2]))
        assert np.percentile(gaps_m, 80) < 0.005


@pytest.mark.parametrize("units", [{"site.poles": 1}, {"units": GIVEN}])
def test_each_site_of_a_dataset_has_its_own_sensors(tmp_path, units):
    scenario = load_scenario("random", {**STILL, **units, "site.scenery": False})
    generate(scenario, tmp_path, frames=1, seed=[2], workers=1)
    dataset = generate(scenario, tmp_path, frames=1, seed=[2, 5], workers=1)
    assert len(dataset) == len(dataset.manifest.sensors) == 2
    for info, seed in zip(dataset.manifest.sensors, (2, 5), strict=True):
        (frame,) = dataset.select(info.key)
        ((unit, lidar),) = load_scenario(scenario, {"seed": seed}).lidars()
        assert frame.world_from_sensor == pytest.approx(unit.world_from_sensor(lidar))
        heights_m = frame.xyz_m @ info.ground_plane[:3] + info.ground_plane[3]
        assert abs(np.median(heights_m)) < 0.4
    with pytest.raises(PolecastError, match="other seeds"):
        generate(scenario, tmp_path, frames=1, seed=[5], workers=1)


def test_wide_variety_adds_tripods_and_people_beside_the_scenery():
    heights_m = [
        sensor.height_m
        for seed in (1, 2)
        for _, sensor in load_scenario("pretraining", {"seed": seed, "site.poles": 12}).lidars()
    ]
    assert 1.5 <= min(heights_m) < 2

    world = build_world(load_scenario("pretraining", {"seed": 2}), 3)
    boxes = Boxes.concatenate([world.actors_in_frame(k).boxes for k in range(3)])
    people = shapely.points(boxes.centre_m[boxes.class_name == "pedestrian", :2])
    road = world.site.road
    is_off_the_paving = ~shapely.intersects(road.pavement | road.carriageway, people)
    assert is_off_the_paving.sum() > 10
    with pytest.raises(PolecastError, match="`variety` needs `layout: random`"):
        load_scenario("crossroads", {"site.variety": "wide"})
