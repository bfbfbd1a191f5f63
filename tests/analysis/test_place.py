import itertools

import numpy as np
import pytest
from helpers import box, cli, flat, with_camera

import polecast
from polecast import PolecastError
from polecast.scenarios.site.build import build_site

POLES = [(-40, 4), (-26, -9), (-12, 8), (-3, -7), (6, 9), (17, -8), (29, 7), (42, -5)]


@pytest.fixture(scope="module", params=[0, 1, 2])
def yard(request):
    """Cars among trucks, and each candidate's returns from a plain simulation."""
    rng = np.random.default_rng(request.param)
    actors = [box([x, rng.uniform(-3, 3)], speed_mps=3) for x in np.arange(-55, 55, 6.0).tolist()]
    actors += [box([rng.uniform(-50, 50), y], (12, 2, 4), name="truck") for y in (-5, 5.6) * 3]
    scenario = flat(
        actors, height_m=4.5, pitch_deg=5, range_m=[0.5, 30], top={"duration_s": 3, "rate_hz": 1}
    )
    returns = np.zeros((len(POLES), 3, len(actors)))
    for k, pole in enumerate(POLES):
        frames = polecast.simulate(polecast.load_scenario(scenario, {"units.0.position_m": pole}))
        for index, frame in enumerate(frames):
            returns[k, index, frame.labels.id - 1] = frame.labels.points

    def exhaustive(count, classes=slice(None)):
        return max(
            (returns[list(chosen)].sum(axis=0)[:, classes] >= 40).mean()
            for chosen in itertools.combinations(range(len(POLES)), count)
        )

    return scenario, exhaustive


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_search_equals_exhaustive_search(yard, count):
    scenario, exhaustive = yard
    table = polecast.place(scenario, units=count, poles_m=POLES, yaws_deg=[0], min_points=40)
    assert table.unit.nunique() == count and table.gain.sum() == pytest.approx(
        table.seen_share.iloc[-1]
    )
    assert table.seen_share.iloc[-1] == pytest.approx(exhaustive(count))


def test_the_fewest_that_meet_a_need(yard):
    scenario, exhaustive = yard
    fewest = next(count for count in range(1, 9) if exhaustive(count, slice(19)) >= 0.7)
    assert (
        len(polecast.place(scenario, require="car:70%:40", poles_m=POLES, yaws_deg=[0]))
        == fewest
        > 1
    )
    table = polecast.place(scenario, require="car:100%:9999", units=2, poles_m=POLES)
    assert table.attrs["answer"][0].startswith("No set of up to 2 units")


def test_proposed_poles_make_a_scenario_that_sees_what_was_promised(tmp_path, browser):
    flags = [
        "--units",
        "2",
        "--frames",
        "3",
        "--model",
        "vlp32c",
        "--spacing",
        "20",
        "--region=-30,-30,30,30",
    ]
    assert cli("place", "crossroads", *flags, "-o", tmp_path).returncode == 0
    frames = list(polecast.simulate(tmp_path / "scenario.yaml", frames=3))
    seen = []
    for pair in zip(frames[::2], frames[1::2], strict=True):
        labels = polecast.Boxes.concatenate(
            [f.labels.transformed(f.world_from_sensor) for f in pair]
        )
        labels = labels[(np.abs(labels.centre_m[:, :2]) <= 30).all(axis=1)]
        seen += [labels.points[labels.id == id].sum() >= 5 for id in set(labels.id)]
    browser.get((tmp_path / "report.html").as_uri())
    assert (
        f"Together they see {np.mean(seen):.1%}"
        in browser.find_element("class name", "answer").text
    )
    assert "What stays blind" in browser.page_source


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give --units"),
        ({"units": 1}, "no kerbs"),
        ({"units": 3, "poles_m": POLES[:2]}, "only 2 candidate"),
    ],
)
def test_errors(options, message):
    with pytest.raises(PolecastError, match=message):
        polecast.place(flat([box([9, 0])]), **options)


def test_a_given_pole_is_clear_of_scenery_which_stays_for_other_seeds():
    table = polecast.place("crossroads", units=1, poles_m=[(25, 25)], models="vlp32c", frames=1)
    assert table.seen_share[0] > 0.5
    a, b = (
        build_site(polecast.load_scenario(table.attrs["scenario"], {"seed": k})) for k in (1, 2)
    )
    assert np.array_equal(a.mesh.vertices_m, b.mesh.vertices_m)


def test_a_placed_camera_can_be_generated(tmp_path):
    scene = with_camera(flat([box([15, 0])]), pitch_deg=15)
    polecast.place(scene, tmp_path, units=1, poles_m=[(-5, 0)], sensor="pole/camera", frames=1)
    assert next(polecast.simulate_cameras(tmp_path / "scenario.yaml")).labels.points[0] > 400
