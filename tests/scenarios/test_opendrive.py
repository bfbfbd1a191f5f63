import numpy as np
import pytest
import shapely
from maps import traffic, xodr, xodr_road

import polecast
from polecast.scenarios.site.maps.files import read_map

BARE = {"site.scenery": False}


def vehicles(boxes):
    return boxes[boxes.class_name != "pedestrian"]


def test_people_walk_on_the_pavements_and_vehicles_keep_off_them(tmp_path):
    side = ["driving", ("sidewalk", 2.5)]
    _, boxes = traffic(xodr(tmp_path, xodr_road(left=side, right=side)), overrides=BARE)
    assert np.abs(vehicles(boxes).centre_m[:, 1] - 20).max() < 3
    people = boxes[boxes.class_name == "pedestrian"]
    assert len(set(people.id)) > 3 and np.ptp(np.sign(people.centre_m[:, 1] - 20)) == 2
    np.testing.assert_allclose(np.abs(people.centre_m[:, 1] - 20), 4.75, atol=1.25)


@pytest.mark.parametrize("kind", ["stop", "shoulder", "parking", "bidirectional", "special1"])
def test_lanes_that_are_not_for_driving_stay_empty_and_hold_no_pole(tmp_path, kind, caplog):
    side = ["driving", (kind, 4)]
    world, boxes = traffic(xodr(tmp_path, xodr_road(left=side, right=side)), overrides=BARE)
    assert len(boxes) > 50 and np.abs(vehicles(boxes).centre_m[:, 1] - 20).max() < 3
    if kind == "special1":
        assert "special1 carry no traffic" in caplog.text
    else:
        assert abs(world.scenario.units[0].position_m[1] - 20) > 7.5


@pytest.mark.parametrize("how", ["rule", "key"])
def test_left_hand_traffic_keeps_each_lane_where_the_file_has_it(tmp_path, how):
    road = xodr_road(
        left=[("median", 2), ("driving", 3), ("stop", 2.5)],
        right=[("driving", 4)],
        attributes='rule="LHT"' * (how == "rule"),
        offset='<laneOffset s="0" a="1" b="0" c="0" d="0"/>',
    )
    keys = (
        BARE
        | {"traffic.cyclists_per_hour": 0}
        | ({"site.drive_on": "left"} if how == "key" else {})
    )
    _, boxes = traffic(xodr(tmp_path, road), overrides=keys)
    eastbound = np.cos(boxes.rpy_rad[:, 2]) > 0
    assert 0.2 < eastbound.mean() < 0.8
    np.testing.assert_allclose(boxes.centre_m[:, 1], np.where(eastbound, 24.5, 19), atol=0.1)


@pytest.mark.parametrize("rule", ["RHT", "LHT"])
@pytest.mark.parametrize("second_is_reversed", [False, True])
def test_a_direct_junction_joins_its_roads(tmp_path, rule, second_is_reversed):
    link = '<{} elementType="junction" elementId="9"/>'
    start, end, sign = (
        ((300, 0, np.pi), "successor", -1)
        if second_is_reversed
        else ((150, 0, 0), "predecessor", 1)
    )
    path = xodr(
        tmp_path,
        xodr_road(1, (0, 0, 0), 150, link=link.format("successor"), attributes=f'rule="{rule}"'),
        xodr_road(2, start, 150, link=link.format(end), attributes=f'rule="{rule}"'),
        '<junction id="9" type="direct"><connection id="0" incomingRoad="1" linkedRoad="2" '
        f'contactPoint="{"end" if second_is_reversed else "start"}">'
        f'<laneLink from="-1" to="{-sign}"/><laneLink from="1" to="{sign}"/>'
        "</connection></junction>",
    )
    world, boxes = traffic(path, 40, BARE)
    assert world.site.road.carriageway.covers(shapely.box(1, -3, 299, 3))
    crossing = [
        id for id in set(boxes.id) if np.ptp(np.sign(boxes.centre_m[boxes.id == id, 0] - 150))
    ]
    headings = np.sign(np.cos(boxes.rpy_rad[:, 2]))
    assert set(headings[np.isin(boxes.id, crossing)]) == {-1, 1}
    assert (headings * boxes.centre_m[:, 1] * (1 if rule == "LHT" else -1) > 0).all()


def test_what_is_not_built_is_named(tmp_path, caplog):
    inside = '<lateralProfile><superelevation s="0" a="0.05" b="0" c="0" d="0"/></lateralProfile>'
    inside += '<objects><object id="1" type="building" s="9" t="9" height="12"/></objects>'
    traffic(xodr(tmp_path, xodr_road(inside=inside)), 1, BARE)
    assert "1 roadside object (building)" in caplog.text and "up to 2.9 degrees" in caplog.text


def test_the_headers_projection_and_offset_place_a_unit(tmp_path):
    header = "<geoReference><![CDATA[+proj=utm +zone=32 +datum=WGS84 +geoidgrids=x.gtx]]>"
    header += '</geoReference><offset x="499900" y="0" z="0" hdg="0"/>'
    path = xodr(tmp_path, xodr_road(), header=header)
    # The zone's meridian meets the equator at an easting of 500 km.
    unit = polecast.load_scenario(path, {"units.0.position_deg": [0, 9]}).units[0]
    assert unit.position_m == pytest.approx((100, 0), abs=1e-3)


def test_real_left_and_right_hand_files_have_the_same_lanes_in_opposite_directions(real_data):
    left, right = (
        [
            o.line_m
            for o in read_map(real_data / "maps" / name).lane_map.lanes
            if o.kind == "traffic"
        ]
        for name in ("e6mini-lht.xodr", "e6mini.xodr")
    )
    np.testing.assert_allclose(
        sorted(m[0].tolist() for m in left), sorted(m[-1].tolist() for m in right), atol=0.05
    )
