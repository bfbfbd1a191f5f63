import subprocess
import sys
from pathlib import Path

import numpy as np
import pyproj
import pytest
import sumo
from helpers import boxes_at, flat

import polecast
from polecast import PolecastError
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.sumo import running
from polecast.scenarios.traffic.replay import companions, replay_tracks

INPUTS = {
    "n.nod.xml": '<nodes><node id="a" x="9" y="50"/><node id="b" x="9.002" y="50.001"/></nodes>',
    "n.edg.xml": '<edges><edge id="e" from="a" to="b" sidewalkWidth="2" speed="10"/></edges>',
    "r.rou.xml": """<routes><vType id="t1" vClass="bus" length="11"/>
<vehicle id="b" type="t1" depart="1" line="L" departPos="20"><route edges="e"/>
<stop lane="e_1" endPos="21" duration="3"/><stop lane="e_1" endPos="120" duration="3"/></vehicle>
<person id="p" depart="1" departPos="20"><ride from="e" to="e" arrivalPos="120" lines="L"/>
<walk edges="e" arrivalPos="170"/></person></routes>""",
}


def run(folder, program, options):
    with running(program, options.split(), folder, program):
        pass


def simulate(folder, name, options=""):
    run(folder, "sumo", f"-n n.net.xml -r r.rou.xml -e 40 --fcd-output {name} {options}")
    return folder / name


def tracks_of(path, *more, **keys):
    scenario = polecast.load_scenario(flat(top={"traffic": {"replay": path}}))
    return replay_tracks(path, scenario, ShapeLibrary(scenario), 1, *more, **keys)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fcd")
    for name, text in INPUTS.items():
        (folder / name).write_text(text)
    run(folder, "netconvert", "-n n.nod.xml -e n.edg.xml --proj.utm -o n.net.xml")
    return folder


@pytest.fixture(scope="module")
def net(folder):
    import sumolib

    return sumolib.net.readNet(str(folder / "n.net.xml"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("f.xml", ""),
        ("f.xml.gz", "-H"),
        ("riders.xml", "--fcd-output.attributes x,y,type,vehicle"),
    ],
)
def test_sumos_output_puts_the_bus_on_its_lane(folder, net, name, options):
    path = simulate(folder, name, options)
    waiting, riding, later = boxes_at(flat(top={"traffic": {"replay": path}}), 0, 10, 35)
    assert sorted(waiting.class_name) == ["bus", "pedestrian"]
    assert riding.class_name.tolist() == ["bus"]
    assert waiting.id[1] in later.id
    start, end = np.array(net.getLane("e_1").getShape())
    along = (end - start) / np.linalg.norm(end - start)
    assert waiting.centre_m[0, :2] == pytest.approx(start + along * (20 - 11 / 2), abs=0.03)
    assert waiting.rpy_rad[0, 2] == pytest.approx(np.arctan2(along[1], along[0]), abs=0.002)
    assert waiting.size_m[0, :2] == pytest.approx([11, 2.5])
    assert companions(path) == [folder / "r.rou.xml"]


@pytest.mark.parametrize("form", ["tag", "plain", "xml2csv"])
def test_csv_holds_the_same_tracks_but_no_sizes(folder, form, caplog):
    xml = simulate(folder, "f.xml")
    if form == "xml2csv":
        tool = Path(sumo.SUMO_HOME) / "tools" / "xml" / "xml2csv.py"
        subprocess.run([sys.executable, tool, xml, "-o", path := folder / "tool.csv"], check=True)
    else:
        path = simulate(folder, f"{form}.csv.gz", f"--output.column-header {form}")
    tracks, expected = tracks_of(path), tracks_of(xml)
    assert [track.body.class_name for track in tracks] == ["car", "pedestrian", "pedestrian"]
    assert "'t1' as car" in caplog.text
    for track, other in zip(tracks, expected, strict=True):
        assert track.times_s.tolist() == other.times_s.tolist()
        apart_m = np.hypot(*(track.poses - other.poses)[:, :2].T)
        assert apart_m == pytest.approx((11 - 5) / 2 * (track.body.class_name == "car"))


@pytest.mark.parametrize("name", ["geo.xml", "geo.csv"])
def test_geographic_output_needs_a_projection(folder, net, name):
    class Map:
        def world_from_degrees(self, lat_deg, lon_deg):
            utm = pyproj.Proj("EPSG:32632")
            return np.column_stack(utm(lon_deg, lat_deg)) + net.getLocationOffset()

    path = simulate(folder, name, "--fcd-output.geo")
    with pytest.raises(PolecastError, match="longitude and latitude"):
        tracks_of(path)
    expected = tracks_of(simulate(folder, f"metres-{name}"))
    for track, other in zip(tracks_of(path, Map()), expected, strict=True):
        assert track.poses[:, :2] == pytest.approx(other.poses[:, :2], abs=0.1)


def write(tmp_path, *steps):
    body = "".join(f'<timestep time="{k}">{step}</timestep>' for k, step in enumerate(steps))
    (tmp_path / "f.xml").write_text(f"<fcd-export>{body}</fcd-export>")
    return tmp_path / "f.xml"


def test_types_without_a_definition_go_by_their_names(tmp_path, caplog):
    names = ["pt_bus", "DEFAULT_BIKETYPE", "bigTruck2@v", "veh_passenger", "business", "tram"]
    step = "".join(f'<vehicle id="{n}" x="500" y="0" angle="0" type="{n}"/>' for n in names)
    tracks = tracks_of(write(tmp_path, step))
    classes = [track.body.class_name for track in tracks]
    assert classes == ["bus", "bicycle", "truck", "car", "car", "other"]
    assert [track.poses[0, 1] for track in tracks] == [-6, -0.8, -3.55, -2.5, -2.5, -11]
    assert "'business' as car" in caplog.text
    assert "BIKETYPE" not in caplog.text


def test_a_teleport_is_not_driven_and_heights_are_used_on_request(tmp_path, caplog):
    row = '<vehicle id="a" x="{}" y="0" z="7" angle="90" speed="1" type="DEFAULT_VEHTYPE"/>'
    path = write(tmp_path, *map(row.format, (0, 1, 200, 201)))
    tracks = tracks_of(path, use_road_heights=True)
    assert [track.times_s.tolist() for track in tracks] == [[0, 1], [2, 3]]
    assert tracks[0].poses[0, 2] == 7
    assert np.isnan(tracks_of(path)[0].poses[0, 2])
    assert "its z is not used" in caplog.text
