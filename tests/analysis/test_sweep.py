import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import box, box_ranges, cli, flat, ray_grid, rotation
from typer.testing import CliRunner

import polecast
from polecast import PolecastError
from polecast.analysis.mounting import traffic
from polecast.analysis.mounting.needs import Need, parse_needs
from polecast.analysis.mounting.region import make_region, probe_rays
from polecast.analysis.mounting.statistics import across_tracks, longest_unseen
from polecast.cli import app
from polecast.cli.studies import parse_range
from polecast.scenarios.site.build import build_site
from polecast.scenarios.site.ground import Ground
from polecast.sensors.simulate import mount_sensors

MOUNTS = [(3.6, 31.25), (6, 31.25), (8, 31.25), (8, 50), (9, 55), (10, 55)]
AS_BOXES = {"actors.*.shape": "box"}


def column(table, name, key="mean_points"):
    return table[table["class"] == name][key].to_numpy()


def test_a_car_behind_a_truck_matches_the_closed_form():
    both = polecast.sweep(polecast.load_scenario("truck-occlusion", AS_BOXES), mounts=MOUNTS)
    alone = polecast.load_scenario("truck-occlusion", {"actors": [box([9.5, 0], yaw=90)]})
    np.testing.assert_allclose(
        column(both, "truck"), [6982, 7332, 3781, 5901, 5096, 4446], rtol=0.01
    )
    np.testing.assert_allclose(column(both, "car"), [0, 0, 0, 0, 0, 119], rtol=0.01)
    np.testing.assert_allclose(
        column(polecast.sweep(alone, mounts=MOUNTS), "car"),
        [580, 758, 577, 504, 446, 521],
        rtol=0.01,
    )
    assert (
        column(both, "car", "seen_share").tolist()
        == column(both, "car", "recommended").tolist()
        == [0, 0, 0, 0, 0, 1]
    )
    assert column(both, "car", "longest_unseen_s").tolist() == [1, 1, 1, 1, 1, 0]
    assert column(both, "car", "visibility")[-1] == pytest.approx(119 / 521, abs=0.003)


@pytest.mark.parametrize(
    "extra", [{}, {"weather.fog_visibility_m": 80, "units.0.sensors.0.motion_during_sweep": True}]
)
def test_a_sweep_counts_what_generate_would_write(extra, monkeypatch):
    monkeypatch.setattr(traffic, "_RAYS_PER_BATCH", 2_000_000)
    scenario = polecast.load_scenario("crossroads", {"units.*.sensors.0.model": "vlp32c", **extra})
    table = polecast.sweep(
        scenario,
        heights_m=[4, 7],
        pitches_deg=[15],
        frames=55,
        region_m=[(-25, -25), (40, 30)],
        workers=1,
    )
    frames = polecast.simulate(
        polecast.load_scenario(
            scenario, {"units.0.sensors.0.height_m": 7, "units.0.sensors.0.pitch_deg": 15}
        ),
        frames=55,
    )
    labels = polecast.Boxes.concatenate(
        [f.labels.transformed(f.world_from_sensor) for f in frames if f.unit == "north"]
    )
    labels = labels[shapely.intersects_xy(shapely.box(-25, -25, 40, 30), *labels.centre_m[:, :2].T)]
    rows = table[table.height_m == 7]
    assert set(rows["class"]) == set(labels.class_name) and len(rows) >= 3
    for _, row in rows.iterrows():
        of_class = labels[labels.class_name == row["class"]]
        expected = (
            len(of_class),
            of_class.points.mean(),
            (of_class.points >= 5).mean(),
            of_class.visibility.mean(),
        )
        assert (row.sightings, row.mean_points, row.seen_share, row.visibility) == pytest.approx(
            expected
        )


def test_what_is_out_of_view_or_reach_counts_as_unseen():
    scenario = flat(
        [box([20, 0]), box([-20, 0]), box([900, 0])], model="solid-state", top={"duration_s": 0.2}
    )
    assert polecast.sweep(scenario, pitches_deg=[10]).seen_share.tolist() == pytest.approx([1 / 3])


def test_the_blind_zone_is_the_closed_form():
    table = polecast.sweep(flat([box([30, 0])]), heights_m=[4, 8], pitches_deg=[0, 20], frames=1)
    np.testing.assert_allclose(
        table.blind_radius_m, table.height_m / np.tan(np.radians(table.pitch_deg + 15)), rtol=1e-4
    )
    level = table[table.pitch_deg == 0]
    np.testing.assert_allclose(
        level.blind_area_m2,
        np.pi * ((level.height_m - 1.5) / np.tan(np.radians(15))) ** 2,
        rtol=0.03,
    )


def test_coverage_counts_the_rays_that_would_hit_a_probe():
    scenario = polecast.load_scenario(flat(pitch_deg=22, yaw_deg=31, roll_deg=4))
    (lidar,) = mount_sensors(scenario, build_site(scenario).mesh)
    region = make_region(Ground(), np.zeros(2), 50, [(-6, -9), (30, 12)])
    directions = ray_grid(np.arange(-15, 16, 2), 0.2) @ rotation(4, 22, 31, degrees=True).T
    chosen = np.random.default_rng(0).choice(region.cells.sum(), 80)
    expected = [
        np.isfinite(box_ranges(np.array([0, 0, 6]), directions, box(xy, (1, 1, 1.5)))).sum()
        for xy in region.cell_centres_m()[chosen]
    ]
    assert (
        probe_rays(lidar, region)[chosen].tolist() == expected
        and max(expected) > 50
        and min(expected) == 0
    )


def test_intervals_follow_tracks_and_not_frames():
    seen, ids = np.arange(200)[None] < 120, np.arange(200)
    once = across_tracks(seen, ids)
    repeated = across_tracks(np.repeat(seen, 50, axis=1), np.repeat(ids, 50))
    half = 1.96 * np.sqrt(0.6 * 0.4 / 200)
    np.testing.assert_allclose(
        [*repeated.low, *repeated.high], [0.6 - half, 0.6 + half], atol=0.008
    )
    np.testing.assert_allclose([repeated.low, repeated.high], [once.low, once.high])
    assert np.isnan(across_tracks(seen, 0 * ids).low).all()


def test_the_longest_unseen_spell_ends_with_the_track_or_its_stay():
    ids, frame = np.array([1, 1, 1, 1, 1, 2, 2]), np.array([0, 1, 2, 5, 6, 7, 8])
    seen = np.array([[0, 0, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0, 1], [1] * 7], dtype=bool)
    assert longest_unseen(seen, ids, frame).tolist() == [3, 2, 0]


def test_the_answer_is_the_lowest_mount_that_meets_the_need():
    scenario = polecast.load_scenario("truck-occlusion", AS_BOXES)
    grid = {"heights_m": range(6, 14), "pitches_deg": range(30, 70, 5), "frames": 1}
    table = polecast.sweep(scenario, **grid, require="95% of cars with 200 returns")
    cars = table[table["class"] == "car"]
    (chosen,) = cars[cars.recommended].itertuples()
    assert (
        chosen.mean_points >= 200
        and 6 < chosen.height_m == cars[cars.mean_points >= 200].height_m.min() < 13
    )
    none = polecast.sweep(scenario, **grid, require=["car:95%:200", "truck:100%:99999"])
    assert not none.recommended.any() and none.attrs["answer"][0].startswith("No mount sees")


@pytest.mark.parametrize(
    "text",
    [
        "car:95%:10",
        "95% of cars with 10 returns",
        "Car:0.95:10",
        "10 points, 95 % of cars",
        "car=95@10",
    ],
)
def test_needs_as_people_write_them(text):
    assert parse_needs(text, None) == ([Need("car", 0.95, 10)], 10)


def test_ranges_include_both_ends():
    assert parse_range("3:10:1", "") == list(range(3, 11))
    assert parse_range("0.1:0.3:0.1", "") == [0.1, 0.2, 0.3]
    assert parse_range("-10:15:10,40", "") == [-10, 0, 10, 15, 40]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--height", "10:3:1"], "--height 10:3:1: an impossible range"),
        (["--pitch", "0:60:0"], "impossible range"),
        (["--height", "0:4:1"], "height_m: expected greater than 0"),
        (["--height", "1:900:1", "--pitch", "0:60:1"], "Use larger steps"),
        (["--radius", "1"], "the region is empty"),
        (["--region", "500,500,510,510"], "the region is empty"),
        (["--budget", "-1"], "--budget is -1"),
        (["--require", "bus:90%"], "holds only car, truck"),
        (["--require", "carz:90%"], "Did you mean 'car'"),
    ],
)
def test_errors_come_before_any_work(tmp_path, flags, message):
    result = CliRunner().invoke(app, ["sweep", "truck-occlusion", "-o", f"{tmp_path}/out", *flags])
    assert isinstance(result.exception, PolecastError) and message in str(result.exception)
    assert not (tmp_path / "out").exists()


def test_the_report_in_a_browser(tmp_path, browser):
    table = tmp_path / "<b>$x_$.csv"
    table.write_text("-10,0\n-3,0\n")
    flags = [
        "--height",
        "8:12:2",
        "--pitch",
        "40:60:10",
        "--model",
        f"VLP-16,{table}",
        "--require",
        "car:100%:20",
    ]
    result = cli("sweep", "truck-occlusion", *flags, "--frames", "2", "-o", tmp_path / "out")
    assert result.returncode == 0, result.stderr
    written = pd.read_csv(tmp_path / "out/sweep.csv")
    assert len(written) == 3 * 3 * 2 * 2 and {
        "height_m",
        "pitch_deg",
        "class",
        "mean_points",
        "seen_share",
    } <= set(written)
    alone = (tmp_path / "out/report.html").rename(tmp_path / "alone.html")
    browser.get(alone.as_uri())
    assert (
        browser.find_element("css selector", "h1 + .answer").text.split("\n")[0]
        == result.stdout.split("\n")[0]
    )
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 2 and min(widths) > 300
    marked = browser.find_element("css selector", ".heat .marked")
    row = written[written.recommended].iloc[0]
    assert (
        marked.find_element("xpath", "../th").text == f"{row.height_m:g} m" and marked.text == "100"
    )
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert "<b>$x_$.csv" in browser.find_element(
        "tag name", "body"
    ).text and not browser.find_elements("tag name", "b")
    with pytest.raises(PolecastError, match="--overwrite"):
        polecast.sweep("truck-occlusion", tmp_path / "out")


def test_every_model_keeps_the_sector_and_step_that_were_set():
    scene = flat(
        [box([20, 0]), box([-20, 0], name="van")],
        height_m=2,
        horizontal_fov_deg=120,
        azimuth_step_deg=0.8,
    )
    table = polecast.sweep(scene, models=["vlp16", "Velodyne HDL-32E"], heights_m=2, frames=1)
    other = next(
        polecast.simulate(polecast.load_scenario(scene, {"units.Pole.sensors.0.model": "hdl32e"}))
    )
    assert not column(table, "van").any() and column(table, "car")[1] == other.labels.points[0] > 0


def test_no_best_mount_where_none_sees_anything():
    table = polecast.sweep(flat([box([5, 0])]), heights_m=[30, 40], frames=1)
    assert table.attrs["answer"][0].startswith("No mount") and not table.recommended.any()
    with pytest.raises(PolecastError, match="decimal point"):
        parse_needs("car:99,5%", None)
