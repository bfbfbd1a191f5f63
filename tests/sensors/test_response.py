"""Noise, lost returns, intensity and weather."""

import numpy as np
import pytest
import trimesh
from helpers import box, first_frame, flat, ranges, world_xyz
from scipy import stats

import polecast

# Looking straight down at nearby ground, where signal is plentiful.
DOWN = {
    "model": "uniform",
    "beams": 64,
    "vertical_fov_deg": [-80, -50],
    "height_m": 4,
    "ideal": False,
}


def no_pole(scenario):
    scenario["units"][0]["pole_height_m"] = 0
    return scenario


def range_errors(frame):
    return ranges(frame) * (1 + 4 / frame.points["z"])


def test_range_noise_is_gaussian_and_fresh_each_frame():
    a, b = polecast.simulate(
        no_pole(flat(**DOWN, range_noise_m=0.03, lost_share=0, dark_range_m=1000)), frames=2
    )
    assert stats.kstest(range_errors(a)[::5] / 0.03, "norm").pvalue > 0.001
    assert abs(np.corrcoef(range_errors(a), range_errors(b))[0, 1]) < 0.02
    assert abs(np.corrcoef(range_errors(a)[1:], range_errors(a)[:-1])[0, 1]) < 0.02


def test_lost_share():
    frame = first_frame(no_pole(flat(**DOWN, lost_share=0.3)))
    assert len(frame.points) / (64 * 1800) == pytest.approx(0.7, abs=0.006)


def test_weak_returns_are_lost_first():
    scenario = no_pole(flat(model=None, elevations_deg=[-30, -7, -3.5], ideal=False))
    near, middle, far = np.bincount(first_frame(scenario).points["ring"]) / 1800
    assert near > 0.98 > middle > 0.5 > 0.1 > far > 0


def test_windows_return_little_and_plates_much():
    scenario = flat(
        [{"shape": "van", "position_m": [9, 0], "yaw_deg": 180}],
        model="uniform",
        beams=200,
        height_m=1.5,
    )
    ideal = first_frame(scenario)
    real = first_frame(polecast.load_scenario(scenario, {"units.0.sensors.0.ideal": False}))

    def patch(frame, low, high):
        _, y, z = world_xyz(frame).T
        share = z / frame.labels.size_m[0, 2]
        return frame.points["intensity"][
            (frame.points["instance"] == 1) & (abs(y) < 0.2) & (share > low) & (share < high)
        ]

    assert patch(real, 0.2, 0.235).mean() > 0.9
    assert patch(real, 0.65, 0.88).mean() < 0.06
    assert len(patch(real, 0.65, 0.88)) < 0.4 * len(patch(ideal, 0.65, 0.88))
    assert real.labels.points[0] == (real.points["instance"] == 1).sum()
    assert real.labels.visibility[0] == 1


def test_intensity_rules():
    physical, lgsvl = (first_frame(flat(intensity=rule)) for rule in ("physical", "lgsvl"))
    by_ring = [
        physical.points["intensity"][physical.points["ring"] == ring].mean() for ring in range(5)
    ]
    assert (np.diff(by_ring) < 0).all()
    np.testing.assert_allclose(lgsvl.points["intensity"], (72 + 72 + 76) / 3 / 255, rtol=1e-6)


def test_fog_dims_by_beer_lambert():
    clear, foggy = (first_frame(flat(top={"weather": w})) for w in ({}, {"fog_visibility_m": 100}))
    expected = 0.05 ** (2 * ranges(clear) / 100)
    np.testing.assert_allclose(
        foggy.points["intensity"] / clear.points["intensity"], expected, rtol=1e-4
    )


@pytest.mark.parametrize("weather", [{"fog_visibility_m": 60}, {"rain_mm_per_h": 50}])
def test_bad_weather_loses_far_returns_and_adds_near_ones(weather):
    clear, bad = (
        first_frame(no_pole(flat([box([30, 0])], ideal=False, top={"weather": w})))
        for w in ({}, weather)
    )
    assert (ranges(bad) > 30).sum() < 0.7 * (ranges(clear) > 30).sum()
    assert (ranges(bad) < 10).sum() > 30
    assert (ranges(clear) < 10).sum() == 0
    assert bad.labels.points[0] == (bad.points["instance"] == 1).sum()


def test_only_a_real_sensor_sees_its_own_pole():
    def returns_from_pole(ideal):
        scenario = flat(ideal=ideal, range_m=[0.1, 100])
        scenario["units"][0]["pole_height_m"] = 9
        return (ranges(first_frame(scenario)) < 0.6).sum()

    assert returns_from_pole(False) > 1000
    assert returns_from_pole(True) == 0


def test_what_is_too_near_blocks_without_returning(tmp_path):
    trimesh.creation.box((0.05, 0.4, 1)).apply_translation((0.3, 0, 6)).export(
        tmp_path / "sign.ply"
    )
    frame = first_frame(
        flat([box([25, 0])], top={"site": {"meshes": [{"path": tmp_path / "sign.ply"}]}})
    )
    assert (frame.labels.points[0], frame.labels.visibility[0]) == (0, 0)
    assert ranges(frame).min() > 20


def test_solid_state_looks_forward():
    frame = first_frame(flat(model="Solid State", pitch_deg=30))
    azimuth = np.degrees(np.arctan2(frame.points["y"], frame.points["x"]))
    assert (azimuth.min(), azimuth.max()) == pytest.approx((-59.9, 59.9), abs=0.01)
    assert 0 <= frame.points["time"].min() < frame.points["time"].max() < 0.1
