import numpy as np
import pytest
import shapely
import yaml
from helpers import cli, flat
from maps import Osm, on_site
from PIL import Image
from selenium.webdriver import ActionChains

import polecast
from polecast import PolecastError
from polecast.analysis.plan.layers import make_plan
from polecast.scenarios.world import build_world


def layers(scene):
    return {
        one.name: one.shape
        for one in make_plan(build_world(polecast.load_scenario(scene), 1), None).layers
    }


def test_the_field_of_view_is_a_sector_with_a_blind_zone():
    seen = layers(
        flat(
            model="uniform",
            vertical_fov_deg=[-20, 0],
            horizontal_fov_deg=90,
            range_m=[1, 80],
            yaw_deg=90,
        )
    )["seen by pole"]
    near, far = 5 / np.tan(np.radians(20)), np.sqrt(80**2 - 5**2)
    assert seen.area == pytest.approx(np.pi / 4 * (far**2 - near**2), rel=0.03)
    assert seen.centroid.x == pytest.approx(0, abs=0.5) and seen.centroid.y > 40


@pytest.mark.parametrize("side", ["left", "right"])
def test_arrows_show_the_side_that_traffic_keeps_to(side):
    site = {"layout": "crossroads", "drive_on": side, "scenery": False}
    arrows = shapely.get_parts(
        layers(on_site(site, traffic={"sumo": False}))["direction of travel"]
    )
    for arrow in arrows:
        (x, y), (dx, dy) = (
            arrow.centroid.coords[0],
            np.subtract(*np.array(arrow.exterior.coords)[[0, 2]]),
        )
        assert (dx * y - dy * x > 0) == (side == "left")
    assert len(arrows) > 100


def test_a_click_on_the_page_gives_a_unit_at_that_place(tmp_path, browser):
    osm = Osm().crossroads()
    osm.box(12, 12, 62, 62, building="yes", height="30")
    scenario = polecast.load_scenario(osm.write(tmp_path / "m.osm"))
    browser.get(polecast.view_site(scenario, tmp_path / "plan.html", radius_m=100).as_uri())
    canvas = browser.find_element("id", "plan")
    per_m = min(canvas.size.values()) / 200
    ActionChains(browser).move_to_element_with_offset(
        canvas, round(30 * per_m), round(-40 * per_m)
    ).click().perform()
    text = browser.find_element("id", "yaml").get_attribute("textContent")
    (unit,) = yaml.safe_load(text)
    assert unit["position_m"] == pytest.approx((180, 190), abs=0.6)
    assert unit["sensors"][0]["yaw_deg"] == pytest.approx(-127, abs=1)
    assert f"x {unit['position_m'][0]:.1f} m" in browser.find_element("id", "pointer").text
    degrees = yaml.safe_load(text.split("position_deg:")[1].splitlines()[0])
    by_degrees = polecast.load_scenario(
        scenario, {"units": [unit], "units.0.position_deg": degrees}
    )
    assert by_degrees.units[0].position_m == pytest.approx(unit["position_m"], abs=0.07)
    script = "return [...pen.getImageData(...toScreen([55, 25]), 1, 1).data]"
    assert browser.execute_script(script)[:3] == [0xC9, 0x9A, 0x83]  # the building


def test_the_command_draws_a_scenario_and_overwrites_nothing(tmp_path):
    assert cli("view", "truck-occlusion", cwd=tmp_path).returncode == 0
    assert len(Image.open(tmp_path / "truck-occlusion.png").getcolors(10**6)) > 100
    with pytest.raises(PolecastError, match="exists already"):
        polecast.view_site("truck-occlusion", tmp_path / "truck-occlusion.png")
    with pytest.raises(PolecastError, match=".png or .html"):
        polecast.view_site("truck-occlusion", tmp_path / "plan.gif")
