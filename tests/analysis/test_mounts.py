"""A study that changes a LiDAR's model keeps only the settings that fit the new one."""

from helpers import flat

from polecast import load_scenario
from polecast.analysis.mounting.mounts import base_mount


def mount(**settings):
    return base_mount(load_scenario(flat(**settings)), None)


def test_firing_times_go_with_their_model(tmp_path):
    (tmp_path / "m.csv").write_text("Channel,Elevation,Azimuth\n1,-10,0\n2,-20,0\n")
    (tmp_path / "t.csv").write_text("Channel,fire time(us)\n2,50\n1,0\n")
    base = mount(model=str(tmp_path / "m.csv"), firing_times=str(tmp_path / "t.csv"))
    assert base.varied(model="vlp16").sensor.firing_times is None
    assert base.varied(height_m=4).sensor.firing_times == tmp_path / "t.csv"


def test_a_point_rate_goes_with_its_model():
    base = mount(model="livox-avia", rays_per_s=5000)
    models = ["vlp16", "livox-mid40", "Livox Avia"]
    assert [base.varied(model=name).sensor.rays_per_s for name in models] == [None, None, 5000]


def test_a_pattern_takes_no_azimuth_step(tmp_path):
    (tmp_path / "p.csv").write_text("Time/s,Azimuth/deg,Zenith/deg\n1,0,100\n2,10,110\n")
    base = mount(azimuth_step_deg=1)
    models = ["livox-avia", str(tmp_path / "p.csv"), "os1-64"]
    assert [base.varied(model=name).sensor.azimuth_step_deg for name in models] == [None, None, 1]
