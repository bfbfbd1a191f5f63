"""Generated traffic: it flows, passes the units, keeps its side, and follows turning counts."""

import itertools
import re
from collections import Counter
from pathlib import Path

import flow
import numpy as np
import pytest
import shapely

from polecast import PolecastError, load_scenario
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.networks import netconvert
from polecast.scenarios.site.road import build_road
from polecast.scenarios.traffic.sumo_run import SumoRun

ONLY_VEHICLES = {"traffic.cyclists_per_hour": 0, "traffic.pedestrians_per_hour": 0}
LIDAR = {"name": "lidar", "type": "lidar", "model": "vlp16", "height_m": 5}


def tracks(folder, scenario, seconds, whole_trips=False):
    """Each road user's class and (N, 2) places, once a second, as SUMO gives them."""
    road, shapes = build_road(scenario), ShapeLibrary(scenario)
    run = SumoRun(folder, scenario, road, shapes, itertools.count(1), (0, 10 * seconds))
    places, steps = {}, list(run.sightings(10))
    cut_short = {seen.name for seen in steps[0] + steps[-1]} if whole_trips else set()
    for seen in itertools.chain.from_iterable(steps):
        if seen.name not in cut_short:
            places.setdefault(seen.name, []).append((seen.x_m, seen.y_m))
    run.warn_of_jams()
    return [(run.bodies[name][0].class_name, np.array(xy)) for name, xy in places.items()]


def on_network(folder, nodes, edges, options=(), units=((8, 8),), lanes="", **traffic):
    """`nodes` maps a name to x and y; `edges` maps two names to XML attributes."""
    text = "".join(f'<node id="{name}" x="{x}" y="{y}"/>' for name, (x, y) in nodes.items())
    (folder / "n.xml").write_text(f"<nodes>{text}</nodes>")
    edge = '<edge id="{0}{1}" from="{0}" to="{1}" {2}>{3}</edge>'
    text = "".join(edge.format(*ends, more, lanes) for ends, more in edges.items())
    (folder / "e.xml").write_text(f"<edges>{text}</edges>")
    options = ["-n", "n.xml", "-e", "e.xml", "--offset.disable-normalization", *options]
    (folder / "user.net.xml").write_bytes(netconvert(folder, [*options, "--no-turnarounds"], "net"))
    poles = [{"name": f"u{k}", "position_m": xy, "sensors": [LIDAR]} for k, xy in enumerate(units)]
    site = {"network": str(folder / "user.net.xml"), "centre_m": [0, 0]}
    return load_scenario({"site": site, "traffic": traffic, "units": poles})


def side(xy_m):
    return "ENWS"[round(np.arctan2(xy_m[1], xy_m[0]) / (np.pi / 2)) % 4]


def crossings(found, centre_m=(0, 0), far_m=45):
    """How many went from each side of the centre to each other side."""
    sides = Counter()
    for _, xy_m in found:
        away_m = np.linalg.norm(xy_m - centre_m, axis=1)
        k, outside = away_m.argmin(), np.flatnonzero(away_m > far_m)
        if away_m[k] < 30 and (outside < k).any() and (outside > k).any():
            ends = outside[outside < k][-1], outside[outside > k][0]
            sides["".join(side(xy_m[end] - centre_m) for end in ends)] += 1
    return sides


@pytest.mark.parametrize("drive_on", ["right", "left"])
def test_the_crossroads_still_flows_after_twenty_minutes(drive_on):
    found = flow.measure(load_scenario("crossroads", {"site.drive_on": drive_on}), 1200)
    assert found.flows, found


@pytest.mark.parametrize("layout", [*flow.SITES, "straight"])
def test_left_hand_sites_pave_the_same_area(layout):
    right, left = (
        build_road(load_scenario("crossroads", {"site.layout": layout, "site.drive_on": drive_on}))
        for drive_on in ("right", "left")
    )
    # The roundabout's wide lane overhangs the kerb of each entry, and entries change sides.
    differs_m = 0.9 if layout == "roundabout" else 0.1
    assert (left.carriageway ^ right.carriageway).buffer(-differs_m / 2).is_empty


@pytest.mark.parametrize("name", flow.SITES)
@pytest.mark.parametrize(("drive_on", "sign"), [("right", 1), ("left", -1)])
def test_vehicles_keep_their_side(tmp_path, name, drive_on, sign):
    scenario = load_scenario(name, {"site.drive_on": drive_on, **ONLY_VEHICLES})
    found = tracks(tmp_path, scenario, 60)
    xy = np.concatenate([xy_m[1:] for _, xy_m in found])
    step = np.concatenate([np.diff(xy_m, axis=0) for _, xy_m in found])
    if name != "roundabout":  # a change of lane is no change of direction
        step *= np.abs(step) == np.abs(step).max(axis=1, keepdims=True)
    # Keeping right, a vehicle has the origin on its left, on an arm and on the ring alike.
    turning = xy[:, 0] * step[:, 1] - xy[:, 1] * step[:, 0]
    away_m = np.linalg.norm(xy, axis=1)
    counted = (np.linalg.norm(step, axis=1) > 3) & ((away_m > 60) | (name == "roundabout"))
    assert counted.sum() > 100 and (sign * turning[counted] > 0).all()


def test_a_standstill_is_told_with_its_time_and_place(tmp_path, caplog):
    nodes = {"a": (-150, 0), "b": (0, 0), "c": (150, 0)}
    options = ["--tls.set", "b", "--tls.green.time", 150, "--tls.red.time", 900]
    scenario = on_network(
        tmp_path,
        nodes,
        {"ab": "", "bc": ""},
        options,
        vehicles_per_hour=900,
        pedestrians_per_hour=0,
    )
    tracks(tmp_path, scenario, 20)
    assert not caplog.messages
    network = scenario.site.network
    network.write_text(network.read_text().replace('duration="150"', 'duration="250"'))
    tracks(tmp_path, scenario, 300)
    (message,) = caplog.messages
    # Frame 0 is at 210 s, so the light turns amber at 40 s.
    assert 40 <= int(re.search(r"standstill at (\d+) s", message)[1]) < 65
    assert "'ab_0', which ends at [" in message and "traffic.vehicles_per_hour" in message


def test_more_than_the_road_can_carry_is_told(tmp_path, caplog):
    tracks(tmp_path, load_scenario("campus", {"traffic.vehicles_per_hour": 9000}), 10)
    assert "found no room to enter" in caplog.text


def test_traffic_takes_every_turn_of_a_junction_that_has_a_bypass(tmp_path):
    path = Path(__file__).with_name("bypassed-junction.osm")
    scenario = load_scenario(path, {"traffic.vehicles_per_hour": 700})
    centre_m, found = build_road(scenario).centre_m, tracks(tmp_path, scenario, 1500, True)
    cars = [track for track in found if track[0] not in ("pedestrian", "bicycle")]
    assert len(crossings(cars, centre_m)) == 12
    for name in ("car", "bicycle", "pedestrian"):
        own = [track for track in found if track[0] == name]
        assert crossings(own, centre_m).total() > 0.95 * len(own) > 10


def test_traffic_passes_each_unit_on_a_grid_with_no_dead_ends(tmp_path, caplog):
    nodes = dict(zip("abcdefghi", itertools.product((-150, 0, 150), repeat=2), strict=True))
    edges = {
        a + b: 'sidewalkWidth="2"'
        for a, b in itertools.permutations(nodes, 2)
        if np.abs(np.subtract(nodes[a], nodes[b])).sum() == 150
    }
    units = [(8, 8), (142, 75)]
    scenario = on_network(
        tmp_path, nodes, edges, ["--crossings.guess"], units, vehicles_per_hour=900
    )
    found = tracks(tmp_path, scenario, 240)
    for name, unit in itertools.product(("car", "pedestrian"), units):
        assert any(c == name and np.hypot(*(xy - unit).T).min() < 15 for c, xy in found)
    arrivals = shapely.points([xy_m[0] for _, xy_m in found if len(xy_m) < 20])
    assert np.median(shapely.distance(arrivals, shapely.multipoints(units))) > 60
    assert not caplog.messages
    pins = {"site.keep_clear_m": units, "units.*.position_m": [-70, 9]}
    again = tracks(tmp_path, load_scenario(scenario, pins), 240)
    assert all(np.array_equal(a[1], b[1]) for a, b in zip(found, again, strict=True))


@pytest.mark.parametrize("pavement", [0, 1])
def test_people_walk_both_pavements_of_a_long_road_by_frame_0(tmp_path, pavement):
    lanes = f'<lane index="{pavement}" allow="pedestrian"/>'
    lanes += f'<lane index="{1 - pavement}" disallow="pedestrian"/>'
    edges = dict.fromkeys(["ab", "ba"], 'numLanes="2"')
    nodes = {"a": (-2000, 0), "b": (2000, 0)}
    scenario = on_network(tmp_path, nodes, edges, lanes=lanes, pedestrians_per_hour=2000)
    near = [(c, xy_m) for c, xy_m in tracks(tmp_path, scenario, 3) if abs(xy_m[0, 0]) < 70]
    assert {"car", "pedestrian"} <= {name for name, _ in near}
    walks = {(xy[0, 1] > 0, xy[-1, 0] > xy[0, 0]) for name, xy in near if name == "pedestrian"}
    assert len(walks) == 4


def test_missing_routes_are_told(tmp_path, caplog):
    nodes, edges = {"a": (-150, 0), "b": (150, 0)}, {"ab": 'allow="passenger"'}
    tracks(tmp_path, on_network(tmp_path, nodes, edges, units=[(0, 90)], vehicles_per_hour=500), 1)
    assert "the unit at [0.0, 90.0]" in caplog.text
    assert "cyclists_per_hour to 0" in caplog.text and "pedestrians_per_hour to 0" in caplog.text


@pytest.mark.parametrize("name", ["crossroads", "roundabout"])
@pytest.mark.parametrize("drive_on", ["right", "left"])
def test_turning_counts_give_those_turns_at_those_rates(tmp_path, name, drive_on):
    west = "west-centre" if name == "crossroads" else "west-ringwest"
    counts = {"North": {"left": 120, "straight": 360, "right": 0}, west: {"right": 240}}
    keys = {"traffic.turning_counts": counts, "site.drive_on": drive_on, **ONLY_VEHICLES}
    found = crossings(tracks(tmp_path, load_scenario(name, keys), 1200))
    assert set(found) == {"NE", "NS", "WS"}
    for sides, expected in {"NE": 40, "NS": 120, "WS": 80}.items():
        assert abs(found[sides] - expected) < 3.5 * np.sqrt(expected)


@pytest.mark.parametrize(
    "text",
    [
        "Approach;Left;Thru;Right\nnorthbound;;600;\nE;600;0;0\n",
        "from,turn,count\nsouth,straight,600\neast,centre-south,600\n",
    ],
)
def test_turning_counts_from_a_file(tmp_path, text):
    (path := tmp_path / "counts.csv").write_text(text)
    scenario = load_scenario("crossroads", {"traffic.turning_counts": str(path), **ONLY_VEHICLES})
    assert scenario.files() == [path] and load_scenario(scenario.to_data()) == scenario
    assert set(crossings(tracks(tmp_path, scenario, 120))) == {"SN", "ES"}


@pytest.mark.parametrize(
    ("name", "counts", "said"),
    [
        ("t-junction", {"north": {"left": 9}}, r"south \(edge 'south-centre'\)"),
        ("t-junction", {"south": {"straight": 9}}, r"left \(edge 'centre-west'\)"),
        ("crossroads", {"northeast": {"left": 9}}, "does not name one approach"),
        ("crossroads", {"north": {"left": 9}, "sb": {"left": 9}}, "the same movement"),
        ("crossroads", {"north": {"left": -1}}, "turning_counts.north.left"),
        ("highway", {"west": {"straight": 9}}, "no junction"),
    ],
)
def test_bad_turning_counts(tmp_path, name, counts, said):
    with pytest.raises(PolecastError, match=said):
        tracks(tmp_path, load_scenario(name, {"traffic.turning_counts": counts}), 1)


def test_a_vehicle_that_stops_in_the_wrong_lane_gets_out_of_it(tmp_path, real_data, caplog):
    path = real_data / "maps/highway_example_with_merge_and_split.xodr"
    scenario = load_scenario(path, {"traffic.vehicles_per_hour": 2000})
    assert len(tracks(tmp_path, scenario, 400)) > 200
    assert "standstill" not in caplog.text
