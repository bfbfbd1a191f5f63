import shutil
import subprocess

import numpy as np
import pytest
import shapely
from helpers import first_frame, flat

import polecast
from polecast import PolecastError, load_scenario
from polecast.scenarios import sumo
from polecast.scenarios.load import built_in_names
from polecast.scenarios.materials import Material
from polecast.scenarios.site import props
from polecast.scenarios.site.build import build_site
from polecast.sensors.background import StaticScene, cast_background

OSM = """<osm version="0.6">
<node id="1" lat="48.0" lon="11.0"><tag k="highway" v="traffic_signals"/></node>
<node id="2" lat="48.0015" lon="11.0"/><node id="3" lat="47.9985" lon="11.0"/>
<node id="4" lat="48.0" lon="11.0022"/><node id="5" lat="48.0" lon="10.9978"/>
<way id="1"><nd ref="2"/><nd ref="1"/><nd ref="3"/><tag k="highway" v="residential"/></way>
<way id="2"><nd ref="4"/><nd ref="1"/><nd ref="5"/><tag k="highway" v="residential"/></way>
</osm>"""
LANE = '<lane id="{}" type="driving"><width sOffset="0" a="3.5" b="0" c="0" d="0"/></lane>'
OPENDRIVE = f"""<OpenDRIVE><header revMajor="1" revMinor="4"/>
<road name="a" length="300" id="1" junction="-1"><link/>
<planView><geometry s="0" x="1000" y="500" hdg="0" length="300"><line/></geometry></planView>
<lanes><laneSection s="0"><left>{LANE.format(1)}</left><center><lane id="0" type="none"/></center>
<right>{LANE.format(-1)}</right></laneSection></lanes></road></OpenDRIVE>"""


@pytest.mark.parametrize("name", sorted(set(built_in_names()) - {"random", "pretraining"}))
def test_built_in_sites_are_streets_that_vary_by_seed(name):
    scenario = load_scenario(name)
    site, other = build_site(scenario), build_site(load_scenario(name, {"seed": 8}))
    wanted = {
        Material.ASPHALT,
        Material.LANE_PAINT,
        Material.FOLIAGE,
        Material.METAL,
        Material.RETRO,
    }
    wanted |= {Material.CONCRETE, Material.WALL, Material.GLASS} if name != "highway" else set()
    assert wanted <= set(site.mesh.material)
    assert len(site.mesh.faces) != len(other.mesh.faces)
    for unit in scenario.units:
        assert 1 < site.road.carriageway.distance(shapely.Point(unit.position_m)) < 6
    above = site.mesh.vertices_m[
        (site.mesh.vertices_m[:, 2] > 0.2) & (site.mesh.vertices_m[:, 2] < 2.2)
    ]
    assert not shapely.contains_xy(site.road.carriageway, above[:, 0], above[:, 1]).any()
    assert first_frame(scenario).labels.points.sum() > 100


def test_parked_cars_are_labelled():
    labels = first_frame(load_scenario("crossroads", {"traffic.sumo": False})).labels
    assert len(labels) > 5 and set(labels.class_name) == {"car"} and labels.points.sum() > 0


def test_trees_let_some_rays_through():
    tree = props.tree(np.random.default_rng(0))
    middle = tree.vertices_m[tree.faces[tree.material == Material.FOLIAGE]].mean(axis=(0, 1))
    pose = np.eye(4)
    pose[:3, 3] = middle - (50, 0, 0)
    directions = np.insert(np.random.default_rng(1).uniform(-0.02, 0.02, (2000, 2)), 0, 1, axis=1)
    through = np.isinf(
        cast_background([StaticScene(tree, np.zeros(3))], pose, directions).range_m
    ).mean()
    assert 0.03 < through < 0.5


@pytest.mark.parametrize("kind", ["osm", "xodr", "net"])
def test_users_roads_in_an_awkward_folder(tmp_path, sumo_games, kind):
    folder = tmp_path / "路口, site: 1"
    folder.mkdir()
    if kind == "net":
        road = shutil.copy(sumo_games / "fokr_bs_demo/fokr_bs.net.xml.gz", folder)
    else:
        road = folder / f"road.{kind}"
        road.write_text(OSM if kind == "osm" else OPENDRIVE)
    frame = polecast.generate(
        polecast.init_scenario(road, folder / "s.yaml"), folder / "out", frames=1
    )[0]
    moving = np.linalg.norm(frame.labels.velocity_mps, axis=1) > 0.5
    assert frame.labels.points[moving].sum() > 20
    if kind == "xodr":
        y = frame.labels.transformed(frame.world_from_sensor).centre_m[moving, 1]
        np.testing.assert_allclose(np.abs(y - 500), 1.75, atol=0.3)


def test_units_far_from_the_road_are_told_where_it_is(sumo_games):
    data = flat(top={"site": {"network": sumo_games / "fokr_bs_demo/fokr_bs.net.xml.gz"}})
    data["units"][0]["position_m"] = [-9000, 0]
    with pytest.raises(PolecastError, match=r"main junction is at \["):
        first_frame(data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<html/>", "root element is <html>"),
        ("no", "not readable XML"),
        ("<net><edge", "SUMO network"),
        ("<osm/>", "has no roads"),
    ],
)
def test_bad_road_files(tmp_path, text, message):
    (tmp_path / "road.xml").write_text(text)
    with pytest.raises(PolecastError, match=f"road.xml.*{message}"):
        load_scenario(tmp_path / "road.xml")


def test_a_missing_system_library_is_named(tmp_path, monkeypatch):
    popen = subprocess.Popen
    said = (
        "echo 'sumo: error while loading shared libraries: libGL.so.1: cannot open' >&2; exit 127"
    )
    monkeypatch.setattr(
        subprocess, "Popen", lambda _, **options: popen(["sh", "-c", said], **options)
    )
    with (
        pytest.raises(PolecastError, match="libGL.so.1.*apt-get install libgl1"),
        sumo.running("sumo", [], tmp_path, "x"),
    ):
        pass


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "some words", "holds no scenario"),
        ("counts.csv", "a,b\n1,2", "holds no scenario"),
        ("m.rou.xml", "<routes/>", "this file as traffic.demand"),
        ("m.geojson", '{"type": "FeatureCollection"}', "GeoJSON does not say"),
        ("m.osm.pbf", "junk", "not readable XML"),
        (
            "m.osm",
            "<osm><remark>runtime error: timed out</remark></osm>",
            "Overpass did not finish",
        ),
        ("m.sumocfg", '<configuration><net-file value="a.net.xml"/></configuration>', "a.net.xml"),
    ],
)
def test_init_refuses_what_it_cannot_use(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(PolecastError, match=f"{name}.*{message}"):
        polecast.init_scenario(tmp_path / name, tmp_path / "s.yaml")
    assert not (tmp_path / "s.yaml").exists()


def test_demand_without_roads_is_refused():
    with pytest.raises(PolecastError, match="turning_counts need roads"):
        load_scenario(flat(top={"traffic": {"turning_counts": {"north": {"left": 9}}}}))


def test_init_takes_a_sumo_configuration_with_its_demand(real_data, tmp_path):
    scenario = load_scenario(
        polecast.init_scenario(real_data / "maps/cologne1.sumocfg", tmp_path / "s.yaml")
    )
    assert scenario.site.network.name == "cologne1.net.xml" and scenario.traffic.demand
    labels = first_frame(load_scenario(scenario, {"site.scenery": False})).labels
    assert len(labels) > 5 and set(labels.class_name) == {"car"}
    np.testing.assert_allclose(labels.size_m[:, 0], 4.3)
