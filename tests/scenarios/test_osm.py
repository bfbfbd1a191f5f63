import bz2
import gzip
import json

import numpy as np
import osmium
import pytest
import shapely
from helpers import cli, first_frame, world_xyz
from maps import Osm, on_site, traffic

import polecast
from polecast import PolecastError, load_scenario
from polecast.scenarios.materials import Material
from polecast.scenarios.site.build import build_site
from polecast.scenarios.site.maps.files import read_map
from polecast.sensors.background import StaticScene, cast_background


def site_of(osm, tmp_path, **keys):
    path = osm.write(tmp_path / "m.osm")
    return on_site(
        {"network": path, "origin_deg": osm.origin, "centre_m": [0, 0], **keys}, (-9, -9)
    )


def first_hit_m(site, origin, direction):
    pose = np.eye(4)
    pose[:3, 3] = origin
    return cast_background(
        [StaticScene(site.mesh, np.zeros(3))], pose, np.array([direction], float)
    ).range_m[0]


def top_m(site, x, y):
    return 100 - first_hit_m(site, (x, y, 100), (0, 0, -1))


def test_a_mapped_building_stands_where_it_is_and_nothing_is_invented(tmp_path):
    osm = Osm().crossroads()
    osm.box(12, 12, 62, 62, building="yes", height="30")
    scene = site_of(osm, tmp_path)
    site = build_site(load_scenario(scene))
    above = site.mesh.vertices_m[site.mesh.vertices_m[:, 2] > 0.2]
    np.testing.assert_allclose(
        [above.min(0), above.max(0)], [(12, 12, 30), (62, 62, 30)], atol=0.05
    )
    xyz = world_xyz(first_frame(scene))
    assert not shapely.contains_xy(shapely.box(12.1, 12.1, 61.9, 61.9), *xyz[:, :2].T).any()

    asked = build_site(load_scenario(scene, {"site.scenery": True}))
    assert Material.FOLIAGE in asked.mesh.material and top_m(asked, 40, 40) == pytest.approx(30)
    trees = shapely.MultiPoint(asked.invented.trees_m)
    assert not shapely.box(12, 12, 62, 62).intersects(trees)


def test_heights_parts_courtyards_passages_and_barriers(tmp_path, caplog):
    osm = Osm().crossroads()
    osm.box(20, 20, 30, 30, building="house", building__levels="2")
    osm.box(40, 20, 50, 30, building="yes", height="33'")
    osm.box(60, 20, 70, 30, building="yes")
    osm.box(20, 40, 50, 50, building="church", height="40 m")
    osm.box(20, 40, 30, 50, building__part="yes", height="40")
    osm.box(30, 40, 50, 50, building__part="yes", height="12,5")
    osm.box(20, 60, 30, 70, building="roof", height="5")
    osm.box(40, 60, 50, 70, building="yes", location="underground")
    halves = [osm.way([(-60, 20), corner, (-20, 60)]) for corner in ((-20, 20), (-60, 60))]
    members = [(way, "outer") for way in halves] + [(osm.box(-50, 30, -30, 50), "inner")]
    osm.relation(members, type="multipolygon", building="yes", height="15")
    osm.box(-10, -70, 10, -60, building="yes", height="20")  # across the road
    osm.way([(20, -20), (60, -20)], barrier="wall", height="2.5")
    osm.way([(20, -40), (60, -40)], barrier="hedge", height="1")
    osm.node(-40, -40, natural="tree", height="18", diameter_crown="10")
    osm.way([(80, 80), (90, 80), (90, 90)], building="yes")
    site = build_site(load_scenario(site_of(osm, tmp_path)))

    places = [
        (25, 25),
        (45, 25),
        (65, 25),
        (25, 45),
        (40, 45),
        (25, 65),
        (45, 65),
        (-25, 40),
        (-40, 40),
        (40, -20),
    ]
    wanted = [6.4, 10.06, 9.6, 40, 12.5, 5, 0, 15, 0, 2.5]
    assert [top_m(site, *xy) for xy in places] == pytest.approx(wanted, abs=0.03)
    assert first_hit_m(site, (25, 65, 0), (0, 0, 1)) == pytest.approx(4.6)
    assert first_hit_m(site, (1, -65, 1), (0, 0, 1)) == pytest.approx(3.5)
    leaves = site.mesh.vertices_m[site.mesh.faces[site.mesh.material == Material.FOLIAGE]].mean(1)
    crown, hedge = leaves[leaves[:, 0] < 0], leaves[leaves[:, 0] > 0]
    np.testing.assert_allclose(
        [*np.ptp(crown[:, :2], axis=0), crown[:, 2].max()], (10, 10, 18), atol=0.9
    )
    np.testing.assert_allclose(hedge.mean(axis=0), (40, -40, 0.5), atol=0.5)
    assert "1 building could not be built" in caplog.text and "height of 1 of 8" in caplog.text


@pytest.mark.parametrize("layout", ["ways first", "geom", "json", "pbf", "gz", "bz2"])
def test_every_layout_gives_the_same_site(tmp_path, layout):
    osm = Osm().crossroads()
    osm.box(12, 12, 62, 62, building="yes", height="30")
    osm.node(-20, 20, natural="tree")
    plain, other = osm.write(tmp_path / "plain.osm"), tmp_path / f"other.osm.{layout}"
    if layout == "pbf":
        with osmium.SimpleWriter(other) as writer:
            for element in osmium.FileProcessor(plain):
                writer.add(element)
    elif layout == "json":
        ways = [
            {"type": "way", "id": id, "nodes": nodes, "tags": tags} for id, nodes, tags in osm.ways
        ]
        nodes = [
            dict(zip(("id", "lat", "lon", "tags"), n, strict=True), type="node")
            for n in osm.nodes.values()
        ]
        other.write_text(json.dumps({"version": 0.6, "elements": ways + nodes}))
    elif layout in ("gz", "bz2"):
        other.write_bytes((gzip if layout == "gz" else bz2).compress(plain.read_bytes()))
    else:
        osm.write(other, layout)
    a, b = (build_site(load_scenario(path)).mesh for path in (plain, other))
    assert Material.FOLIAGE in a.material and np.array_equal(a.vertices_m, b.vertices_m)


@pytest.mark.parametrize(
    ("origin", "tags", "key", "side"),
    [
        ((51.5, -3), {}, None, "left"),
        ((35.2, 135), {}, None, "left"),
        ((48.1, 9), {}, None, "right"),
        ((48.1, 9), {"driving_side": "left"}, None, "left"),
        ((51.5, -3), {}, "right", "right"),
    ],
)
def test_the_side_comes_from_the_key_the_tags_or_the_country(tmp_path, origin, tags, key, side):
    scene = site_of(Osm(origin).crossroads(**tags), tmp_path, drive_on=key, scenery=False)
    _, boxes = traffic(scene, 5)
    boxes = boxes[np.abs(boxes.centre_m[:, :2]).max(axis=1) > 25]
    (x, y, _), yaw = boxes.centre_m.T, boxes.rpy_rad[:, 2]
    keeps_left = np.cos(yaw) * y - np.sin(yaw) * x > 0
    assert len(boxes) > 10 and (keeps_left == (side == "left")).all()


def test_init_says_which_side_it_took(tmp_path):
    path = Osm((51.5, -0.1)).crossroads().write(tmp_path / "london.osm")
    said = cli("init", path, "-o", tmp_path / "s.yaml")
    assert "keeps left, since the map lies in United Kingdom" in said.stdout + said.stderr
    assert load_scenario(tmp_path / "s.yaml").site.drive_on == "left"


def test_a_unit_by_latitude_and_longitude_and_the_stored_projection(tmp_path):
    from pyproj import Proj

    osm = Osm().crossroads()
    path = osm.write(tmp_path / "m.osm")
    scenario = load_scenario(
        path, {"units.0.position_deg": osm.degrees(70, 10), "site.scenery": False}
    )
    # Without origin_deg, the world starts at the south-west corner of the roads.
    assert scenario.units[0].position_m == pytest.approx((220, 160), abs=0.15)
    assert build_site(scenario).road.centre_m == pytest.approx((220, 160), abs=0.15)
    manifest = polecast.generate(scenario, tmp_path / "out", frames=1).manifest
    xy = np.array(manifest.sensors[0].world_from_sensor)[:2, 3] - manifest.georeference.offset_m
    place = Proj(manifest.georeference.projection)(*xy, inverse=True)[::-1]
    assert place == pytest.approx(osm.degrees(70, 10), abs=1e-7)


def test_position_deg_needs_a_place_on_earth():
    with pytest.raises(PolecastError, match="site.origin_deg"):
        load_scenario("crossroads", {"units.0.position_deg": [48, 9]})
    keys = {"units.0.position_deg": Osm().degrees(13, -14), "site.origin_deg": Osm().origin}
    assert load_scenario("crossroads", keys).units[0].position_m == pytest.approx(
        (13, -14), abs=0.02
    )


def test_a_pole_in_a_building_or_a_lane_is_named(tmp_path, caplog):
    osm = Osm().crossroads()
    osm.box(5, 5, 62, 62, building="yes", height="30")
    for position in ([20, 20], [1, 40]):
        build_site(load_scenario(site_of(osm, tmp_path), {"units.0.position_m": position}))
    assert "inside a building" in caplog.text and "stands in the carriageway" in caplog.text


def test_a_bridge_by_its_layer_tag(tmp_path):
    osm = Osm()
    osm.way([(-200, 0), (200, 0)], highway="secondary")
    osm.way([(0, -200), (0, -20)], highway="secondary")
    osm.way([(0, -20), (0, 20)], highway="secondary", bridge="yes", layer="1")
    osm.way([(0, 20), (0, 200)], highway="secondary")
    _, boxes = traffic(site_of(osm, tmp_path, terrain="network", scenery=False), 40)
    boxes = boxes[np.abs(boxes.centre_m[:, :2]).max(axis=1) < 10]
    feet, upper = (
        boxes.centre_m[:, 2] - boxes.size_m[:, 2] / 2,
        np.abs(np.sin(boxes.rpy_rad[:, 2])) > 0.9,
    )
    assert feet[upper].min() - feet[~upper].max() > 5


def lanelets(osm, reverse_right=False):
    left = osm.way([(0, 3.5), (200, 3.5)], type="line_thin", subtype="solid")
    right = osm.way([(0, 0), (200, 0)][:: -1 if reverse_right else 1], type="curbstone")
    osm.relation([(left, "left"), (right, "right")], type="lanelet", subtype="road")
    return osm


@pytest.mark.parametrize("reverse_right", [False, True])
def test_a_lanelet_is_a_lane_for_sampled_traffic(tmp_path, reverse_right):
    path = lanelets(Osm(), reverse_right).write(tmp_path / "m.osm")
    world, boxes = traffic(path, 20, {"site.scenery": False})
    assert world.site.road.carriageway.bounds == pytest.approx((0, 0, 200, 3.5), abs=0.1)
    cars = boxes[boxes.class_name == "car"]
    assert len(cars) > 5 and np.abs(cars.centre_m[:, 1] - 1.75).max() < 1
    assert (
        np.cos(cars.rpy_rad[:, 2]).min() > 0.98 and Material.LANE_PAINT in world.site.mesh.material
    )
    with pytest.raises(PolecastError, match="cannot drive on a Lanelet2 map"):
        traffic(on_site({"network": path}))


def test_autowares_local_coordinates_and_heights(tmp_path):
    osm = Osm()
    for x, y in [(0, 3.5), (200, 3.5), (0, 0), (200, 0)]:
        osm.node(x, y, local_x=x + 5000, local_y=y + 7000, ele=40 + 0.05 * x)
    world, boxes = traffic(lanelets(osm).write(tmp_path / "m.osm"), 20, {"site.scenery": False})
    cars = boxes[boxes.class_name == "car"]
    feet = cars.centre_m[:, 2] - cars.size_m[:, 2] / 2
    np.testing.assert_allclose(feet, 40 + 0.05 * (cars.centre_m[:, 0] - 5000), atol=0.01)
    place = world.site.road.map_file.georeference.degrees_from_world((5000, 7000))
    assert place == pytest.approx(osm.origin, abs=1e-6)


def test_interactions_tracks_lie_on_their_lanelets(real_data):
    folder = real_data / "trajectories"
    scene = on_site({"network": folder / "interaction-map.osm", "scenery": False})
    world, boxes = traffic(scene | {"traffic": {"replay": folder / "interaction-tracks.csv"}}, 8)
    assert (
        len(boxes) > 5
        and shapely.contains_xy(
            world.site.road.carriageway.buffer(0.1), *boxes.centre_m[:, :2].T
        ).all()
    )


def test_real_extracts_keep_the_frame_of_the_first_release(real_data):
    offset_m = read_map(real_data / "maps/london-borough.osm").georeference.offset_m
    assert offset_m == pytest.approx((-701558.51, -5709353.34), abs=0.01)


def test_nobody_drives_or_parks_in_neukolln_s_houses(real_data):
    world, boxes = traffic(real_data / "maps/neukolln.osm")
    cars = boxes[boxes.class_name != "pedestrian"]
    assert len(cars) > 100 and world.site.road.buildings.area > 20_000
    assert not shapely.contains_xy(world.site.road.buildings, *cars.centre_m[:, :2].T).any()
