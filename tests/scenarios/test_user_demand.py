"""Users' own route files and configurations."""

import gzip
import xml.etree.ElementTree as ET

import numpy as np
import pytest

from polecast import PolecastError, load_scenario
from polecast.scenarios import sumo
from polecast.scenarios.site.networks import netconvert
from polecast.scenarios.traffic.sumo_config import network_of, seconds
from polecast.scenarios.world import build_world

LIDAR = {"name": "lidar", "type": "lidar", "model": "vlp16", "height_m": 5}


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """One way along x, with a signal at x = 0. Only the edges bc and cd touch the site."""
    folder = tmp_path_factory.mktemp("street")
    nodes = zip("abcde", (-400, -100, 0, 100, 400), strict=True)
    text = "".join(f'<node id="{name}" x="{x}" y="0"/>' for name, x in nodes)
    (folder / "n.xml").write_text(f"<nodes>{text}</nodes>")
    edge = '<edge id="{0}{1}" from="{0}" to="{1}" speed="10" sidewalkWidth="2"/>'
    text = "".join(edge.format(*pair) for pair in ("ab", "bc", "cd", "de"))
    (folder / "e.xml").write_text(f"<edges>{text}</edges>")
    options = ["-n", "n.xml", "-e", "e.xml", "--offset.disable-normalization", "--tls.set", "c"]
    return netconvert(folder, [*options, "--tls.green.time", 9000], "street")


@pytest.fixture
def scenario_of(tmp_path, street):
    def make(routes, additional="", options="", **traffic):
        (tmp_path / "my street.net.xml").write_bytes(street)
        (tmp_path / "r.rou.xml.gz").write_bytes(
            gzip.compress(f"<routes>{routes}</routes>".encode())
        )
        (tmp_path / "a.add.xml").write_text(f"<additional>{additional}</additional>")
        (config := tmp_path / "s.sumocfg").write_text(
            '<configuration><input><n value="my%20street.net.xml"/><r value="r.rou.xml.gz"/>'
            f'<additional-files value="a.add.xml"/></input>{options}</configuration>'
        )
        site = {"network": str(network_of(config)), "radius_m": 50, "centre_m": [0, 0]}
        return load_scenario(
            {
                "site": site | {"scenery": False, "parked_cars": False},
                "traffic": {"demand": str(config), **traffic},
                "units": [{"name": "pole", "position_m": [0, 8], "sensors": [LIDAR]}],
            }
        )

    return make


def boxes(scenario, *times_s):
    world = build_world(scenario, int(10 * max(times_s)) + 1)
    return [world.actors_at(time_s).boxes for time_s in times_s]


STEADY = '<vType id="steady" sigma="0" speedDev="0" length="4" width="1.7" height="1.3"/>'
TRIP = '<trip id="t" type="steady" depart="1000" from="ab" to="de" departSpeed="10" departPos="0"/>'


def test_a_trip_from_outside_is_on_the_site_when_it_should_be(scenario_of, caplog):
    early, here, late = boxes(scenario_of(STEADY + TRIP, demand_start_s=1020), 0, 15, 40)
    assert (len(early), len(here), len(late)) == (0, 1, 0) and not caplog.messages
    assert here.centre_m[0, 0] == pytest.approx(-400 + 10 * 35 - 2, abs=0.3)
    assert here.class_name[0] == "car" and here.size_m[0].tolist() == [4, 1.7, 1.3]


@pytest.mark.parametrize(("options", "warmup_s"), [("", 35), ('<begin value="0:16:00"/>', 75)])
def test_frame_0_is_the_begin_or_the_first_departure_plus_the_warm_up(
    scenario_of, options, warmup_s
):
    (here,) = boxes(scenario_of(STEADY + TRIP, options=options, warmup_s=warmup_s), 0)
    assert here.centre_m[:, 0] == pytest.approx([-52], abs=0.3)


def test_a_run_may_start_before_the_demand_and_an_empty_one_is_told(scenario_of, caplog):
    assert len(boxes(scenario_of(STEADY + TRIP, demand_start_s=0), 1)[0]) == 0
    assert "nobody is on the site" in caplog.text and "from 1000 to 1000 s" in caplog.text
    (here,) = boxes(scenario_of(STEADY + TRIP, demand_start_s=995), 40)
    assert here.centre_m[:, 0] == pytest.approx([-52], abs=0.3)


def test_types_flows_persons_and_unsorted_files(scenario_of, caplog):
    routes = """
        <vTypeDistribution id="mixed">
            <vType id="coach" vClass="coach" length="13" height="3.7" probability="1"/>
            <vType id="van" guiShape="passenger/van" probability="1"/>
        </vTypeDistribution>
        <vType id="long" vClass="trailer" length="18"/>
        <vType id="tram" vClass="custom1" guiShape="bus"/><vType id="pod" vClass="drone"/>
        <route id="r" edges="bc cd"/>
        <vehicle id="late" type="long" route="r" depart="30"/>
        <vehicle id="pod" type="pod" route="r" depart="40"/>
        <flow id="f" type="mixed" route="r" begin="0" period="6"/>
        <vehicle id="x" type="DEFAULT_BIKETYPE" route="r" depart="50"/>
        <person id="x" depart="0"><walk edges="bc cd"/></person>"""
    seen = boxes(scenario_of(routes, warmup_s=0), *range(0, 70, 5))
    sizes = {name: size for b in seen for name, size in zip(b.class_name, b.size_m, strict=True)}
    assert set(sizes) == {"bus", "van", "truck", "trailer", "bicycle", "pedestrian", "other"}
    assert sizes["bus"][[0, 2]].tolist() == [13, 3.7]
    assert sizes["truck"][0] + 1.2 + sizes["trailer"][0] == pytest.approx(18)
    assert "vClass 'drone' of the vType 'pod'" in caplog.text


def test_a_flow_with_no_end_does_not_depend_on_the_length_of_the_run(scenario_of):
    scenario = scenario_of('<flow id="f" from="bc" to="cd" begin="0" number="20000"/>', warmup_s=30)
    short, long = boxes(scenario, 1)[0], boxes(scenario, 1, 30)[0]
    assert 2 < len(short) < 8 and np.array_equal(short.centre_m, long.centre_m)


def test_a_bus_stops_and_its_passenger_is_not_seen(scenario_of, caplog):
    routes = """<vType id="bus" vClass="bus"/>
        <vehicle id="b" type="bus" line="1" depart="0"><route edges="bc cd"/>
            <stop busStop="s" duration="200"/></vehicle>
        <person id="p" depart="0" departPos="50"><ride from="bc" to="cd" lines="1"/></person>"""
    stop = '<busStop id="s" lane="bc_1" startPos="40" endPos="60"/>'
    (here,) = boxes(scenario_of(routes, stop, warmup_s=190), 0)
    assert here.class_name.tolist() == ["bus"] and not caplog.messages
    assert here.centre_m[0, 0] + here.size_m[0, 0] / 2 == pytest.approx(-40, abs=1)


def test_a_signal_program_in_an_additional_file_is_obeyed(scenario_of, caplog):
    red = '<tlLogic id="c" programID="x" type="static"><phase duration="900" state="r"/></tlLogic>'
    (here,) = boxes(scenario_of(STEADY + TRIP, red, warmup_s=250), 0)
    assert -6 < here.centre_m[0, 0] < 0 and "s before frame 0" in caplog.text


def test_nothing_is_written_and_all_that_is_left_out_is_named(scenario_of, tmp_path, caplog):
    (kept := tmp_path / "kept.xml").write_text("mine")
    (tmp_path / "more.xml").write_text(f'<additional><edgeData id="e" file="{kept}"/></additional>')
    additional = f"""<include href="more.xml"/>
        <inductionLoop id="d" lane="bc_1" pos="5" period="1" file="{kept}"/>
        <tlLogic id="c" programID="x" type="actuated"><param key="file" value="{kept}"/>
            <phase duration="90" minDur="5" maxDur="90" state="G"/></tlLogic>
        <vType id="steady"><param key="has.ssm.device" value="true"/>
            <param key="device.ssm.file" value="{kept}"/>
            <timedEvent type="SaveTLSStates" dest="{kept}"/></vType>"""
    options = f'<tripinfo-output value="{kept}"/><log value="{kept}"/><num-clients value="2"/>'
    scenario = scenario_of(TRIP, additional, options, warmup_s=35, vehicles_per_hour=5)
    network = scenario.site.network
    parameter = f'<param key="file" value="{kept}"/></tlLogic>'
    text = network.read_text().replace('"static"', '"actuated"').replace("</tlLogic>", parameter)
    network.write_text(text)
    before = sorted(tmp_path.iterdir())
    assert len(boxes(scenario, 0)[0]) == 1
    assert kept.read_text() == "mine" and sorted(tmp_path.iterdir()) == before
    names = ["tripinfo-output, log, num-clients", "<edgeData>", "<timedEvent>", "device.ssm.file"]
    for name in [*names, "the file of <inductionLoop>", "vehicles_per_hour is not used"]:
        assert name in caplog.text
    assert set(scenario.files()) == set(before) - {kept}


@pytest.mark.parametrize(
    ("routes", "more", "said"),
    [
        ('<trip id="t" depart="0" from="nowhere" to="cd"/>', {}, "s.sumocfg.*nowhere"),
        ("<trip", {}, "r.rou.xml.gz: not readable XML"),
        (STEADY, {}, "holds no vehicle"),
        ('<include href="r.rou.xml.gz"/>', {}, "twice"),
        ('<include href="lost.xml"/>', {}, "no such file"),
        (STEADY + TRIP, {"options": '<begin value="noon"/>'}, "begin is 'noon'"),
        (STEADY + TRIP, {"sumo": False}, "needs SUMO"),
        (STEADY + TRIP, {"turning_counts": {}}, "not both"),
    ],
)
def test_bad_demand(scenario_of, routes, more, said):
    with pytest.raises(PolecastError, match=said):
        boxes(scenario_of(routes, **more), 0)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("<configuration/>", "names 0 networks"),
        ('<configuration><net-file value="lost.xml"/></configuration>', "no such file"),
        ("<routes/>", "<routes>"),
    ],
)
def test_a_configuration_without_a_network(tmp_path, text, said):
    (tmp_path / "s.sumocfg").write_text(text)
    with pytest.raises(PolecastError, match=said):
        network_of(tmp_path / "s.sumocfg")


def test_times():
    texts = ["7.5", "1:02:03", "1:00:00:01", "triggered", "nan"]
    assert [seconds(text) for text in texts] == [7.5, 3723, 86_401, None, None]


def test_cologne_has_the_vehicles_that_sumo_alone_has(real_data, tmp_path):
    config = real_data / "maps/cologne1.sumocfg"
    keys = {"traffic.demand": str(config), "site.scenery": False, "site.parked_cars": False}
    world = build_world(load_scenario(network_of(config), keys | {"site.radius_m": 500}), 600)
    ours = [world.actors_at(time_s).boxes for time_s in range(60)]
    options = ["-c", config, "--step-length", 0.1, "--end", 25_350, "--fcd-output", "stdout"]
    options += ["--device.fcd.begin", 25_290, "--device.fcd.period", 1, "--no-step-log"]
    with sumo.running("sumo", options, tmp_path, config) as output:
        theirs = {vehicle.get("id") for vehicle in ET.parse(output).iter("vehicle")}
    assert len({id for b in ours for id in b.id}) == pytest.approx(len(theirs), abs=4)
    assert len(theirs) > 30 and {size[0] for b in ours for size in b.size_m} == {4.3}
