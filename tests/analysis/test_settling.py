"""Studies that sample traffic until their answer is settled."""

import json

import numpy as np
import pytest
import shapely
from helpers import flat
from scipy import stats

import polecast
from polecast.analysis.mounting import traffic
from polecast.analysis.mounting.confirmation import LOOKS, MET, Candidate, shortlist, still_open
from polecast.analysis.mounting.needs import Need
from polecast.analysis.mounting.scenery import invented_mesh, without_invented
from polecast.analysis.mounting.statistics import across_seeds, share_across_seeds
from polecast.cli.studies import _scenario
from polecast.scenarios.site.build import build_site
from polecast.scenarios.site.road import build_road

SMALL = {"units.*.sensors.0.model": "vlp16", "units.*.sensors.0.azimuth_step_deg": 1}
SMALL |= {"site.radius_m": 45, "traffic.sampler": {"objects": [12, 16], "choices": 1}}


@pytest.fixture
def short_seeds(monkeypatch):
    monkeypatch.setattr(traffic, "SEED_S", 4.0)


def seeds(rng, truth, shape):
    """Seen sightings and sightings, where seeds differ more than their 50 tracks explain."""
    sightings = rng.integers(400, 1000, shape)
    return rng.binomial(sightings, rng.beta(80 * truth, 80 * (1 - truth), shape)), sightings


@pytest.mark.parametrize(("truth", "count"), [(0.5, 6), (0.9, 6), (0.9, 24), (0.98, 12)])
def test_intervals_hold_a_known_truth(truth, count):
    found = share_across_seeds(*seeds(np.random.default_rng(0), truth, (4000, count)), 50 * count)
    assert (found.low > truth).mean() < 0.04
    assert 0.935 < ((found.low <= truth) & (truth <= found.high)).mean() < 0.985


def test_equal_seeds_give_students_interval_and_no_sample_proves_everything():
    values = np.array([3.0, 5, 4, 9, 6])
    found = across_seeds(10 * values, np.full(5, 10))
    assert (found.low, found.high) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )
    assert 0.97 < share_across_seeds(np.full(6, 700), np.full(6, 700), 300).low < 0.99


@pytest.mark.parametrize(("truth", "least", "most"), [(0.8999, 0, 0.04), (0.925, 0.95, 1)])
def test_repeated_looks_pass_what_meets_the_need_and_seldom_what_does_not(truth, least, most):
    rng, goals, passed = np.random.default_rng(1), [Need(None, 0.9, 1)], []
    for _ in range(40):
        remaining = listed = shortlist([Candidate((k,), k, k / 100) for k in range(3)], goals)
        for count in np.diff([0, *LOOKS]):
            for one in remaining:
                seen, sightings = seeds(rng, truth, (count, 1))
                one.seen += list(seen[:, None])
                one.sightings += list(sightings)
                one.tracks += [np.array([50])] * count
            remaining = still_open(listed, goals)
        passed.append(any(one.verdict(goals) == MET for one in listed))
    assert least <= np.mean(passed) <= most


def test_a_settled_answer_is_the_same_for_any_workers_and_drops_hopeless_mounts(tmp_path):
    scenario = flat(
        azimuth_step_deg=1,
        top={"rate_hz": 0.02, "traffic": {"sampler": {"objects": [20, 24], "choices": 1}}},
    )
    study = {"heights_m": [2, 3], "pitches_deg": [0, 80], "require": "40%:1", "budget_s": 1e6}
    table = polecast.sweep(scenario, workers=1, **study)
    other = polecast.sweep(scenario, workers=2, **study)
    assert table.to_csv() == other.to_csv() and table.attrs == other.attrs
    assert table.attrs["verdict"] == "met" and set(table[table.recommended].height_m) == {2}
    by_pitch = table.groupby("pitch_deg").seeds
    assert by_pitch.max()[80] == 2 and by_pitch.min()[0] >= 12
    assert len(table) == 4 * table["class"].nunique()


def test_the_budget_and_frames_leave_a_near_need_undecided(short_seeds):
    scenario = polecast.load_scenario("crossroads", SMALL)
    share = polecast.sweep(scenario, frames=12, min_points=3, workers=1)
    share = (share.seen_share * share.sightings).sum() / share.sightings.sum()
    table = polecast.sweep(scenario, require=f"{share:.0%}:3", budget_s=0, workers=1)
    answer = " ".join(table.attrs["answer"])
    assert answer.startswith("Undecided") and "budget ended the study after 12 seeds" in answer
    table = polecast.sweep(scenario, require="1%:1", frames=2)
    assert table.attrs["verdict"] == "undecided" and table.recommended.all()
    assert any("Leave out --frames" in sentence for sentence in table.attrs["answer"])


def test_seeds_with_nobody_in_them_leave_a_need_undecided(tmp_path):
    top = {"rate_hz": 0.01, "traffic": {"sampler": {"objects": [0, 1], "choices": 1}}}
    scenario = flat(top=top, azimuth_step_deg=1)
    table = polecast.sweep(scenario, tmp_path, require="10%:1", budget_s=0, workers=1)
    assert 0 < table.sightings.sum() < 12 and table.attrs["verdict"] == "undecided"


@pytest.mark.parametrize(("later_m", "verdict"), [(30, "met"), (900, "not met")])
def test_a_recording_is_checked_on_its_later_half(tmp_path, later_m, verdict):
    rows = [
        f"{k + 1},{k + dt},{(30 if k < 40 else later_m) + dt},0"
        for k in range(80)
        for dt in (0, 0.9)
    ]
    (tmp_path / "t.csv").write_text("\n".join(["id,time_s,x,y", *rows]))
    top = {"rate_hz": 1, "duration_s": 80, "traffic": {"replay": str(tmp_path / "t.csv")}}
    table = polecast.sweep(flat(top=top), heights_m=[2], pitches_deg=[0], require="45%:1")
    assert table.attrs["verdict"] == verdict and table.seen_share[0] >= 0.5


def test_seeds_change_the_traffic_and_not_the_site():
    first, second = (_scenario("crossroads", ["site.radius_m=40"], seed) for seed in (None, 3))
    later = traffic.reseeded(second, 5)
    assert len({first.seed, second.seed, later.seed}) == 3
    assert first.site_seed == second.site_seed == later.site_seed
    assert _scenario("random", None, 3).units == _scenario("random", None, None).units
    assert len({traffic.reseeded(first, k).traffic.warmup_s for k in range(9)}) > 5


@pytest.fixture
def own_road(tmp_path):
    path = tmp_path / "road.net.xml"
    path.write_bytes(build_road(polecast.load_scenario("crossroads")).network_xml)
    return polecast.load_scenario(
        "crossroads", SMALL | {"site.layout": None, "site.network": str(path)}
    )


def test_invented_scenery_is_taken_out_whole(own_road):
    real = without_invented(build_site(own_road))
    bare = build_site(polecast.load_scenario(own_road, {"site.scenery": False})).mesh
    assert np.array_equal(real.mesh.vertices_m[real.mesh.faces], bare.vertices_m[bare.faces])
    sizes = {len(invented_mesh(own_road, real, name, np.zeros((1, 2))).faces) for name in "ab"}
    assert len(sizes) == 2 and min(sizes) > len(bare.faces)


def test_on_a_users_road_the_scenery_seed_does_not_decide(own_road, short_seeds):
    study = {"require": "20%:1", "poles_m": [(13, 13), (0, 1)], "budget_s": 0, "workers": 1}
    first, second = (
        polecast.place(polecast.load_scenario(own_road, {"site.scenery_seed": k}), **study)
        for k in (1, 2)
    )
    answer = " ".join(first.attrs["answer"])
    assert first.equals(second) and first.attrs["answer"] == second.attrs["answer"]
    assert "Real: the roads of road.net.xml." in answer and "worst of 4 invented" in answer


def test_poles_have_names_and_coordinates_and_a_warning_in_the_road(tmp_path, caplog):
    (tmp_path / "poles.csv").write_text("name,x,y\nMitte <1>,0,0\nNord,0,40\n")
    changes = SMALL | {"site.origin_deg": [48, 9]}  # on its UTM zone's central meridian
    scenario = polecast.load_scenario("crossroads", changes)
    study = {"poles_m": tmp_path / "poles.csv", "frames": 1, "yaws_deg": [-30]}
    table = polecast.place(scenario, tmp_path / "out", units=2, **study)
    text = (tmp_path / "out/poles.geojson").read_text()
    names = [one["properties"]["name"] for one in json.loads(text)["features"]]
    points = dict(zip(names, shapely.get_coordinates(shapely.from_geojson(text)), strict=True))
    # At 48 degrees north, a degree of latitude is 111,190 m, and UTM's scale here is 0.9996.
    np.testing.assert_allclose(points["Nord"], [9, 48 + 40 / 0.9996 / 111_190], atol=2e-7, rtol=0)
    assert table.bearing_deg.tolist() == [120, 120]
    answer = "\n".join(table.attrs["answer"])
    assert "Mitte <1>: 6 m high, pitched 10°, yaw -30°, at x 0.0, y 0.0 m; latitude 48.0" in answer
    assert "(0.0, 0.0) stands in the carriageway" in answer and "Mitte <1>, at" in caplog.text


def test_the_detector_scores_hidden_cars_as_missed():
    cars = [{"class": "car", "position_m": [x, y], "yaw_deg": 20} for x, y in [(14, -4), (18, 5)]]
    scenario = flat(cars, model="os1-64", height_m=4, horizontal_fov_deg=120)
    table = polecast.sweep(scenario, mounts=[(4, 10, 0), (4, 10, 180)], frames=1, detector=True)
    assert table.detector_f1.tolist() == [1, 0]
