import numpy as np
import pytest
from packets import HESAIS, START_S, ethernet, hesai_correction, hesai_packets, write_capture

import polecast
from polecast import PolecastError
from polecast.scenarios.sensors import Lidar

XT16_DEG = np.arange(15, -16, -2)


def imported(tmp_path, frames):
    return polecast.import_dataset(write_capture(tmp_path / "site.pcap", frames), tmp_path / "out")


def angles_deg(xyz_m):
    """The elevation, and the azimuth clockwise from +y."""
    x, y, z = xyz_m.astype(float).T
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(x, y))


def apart_deg(a, b):
    return np.abs((a - b + 180) % 360 - 180)


def write_xt16_file(path, raised_deg):
    path.write_text(hesai_correction(XT16_DEG + raised_deg, np.zeros(16)))


def lowest_deg(frame):
    return angles_deg(frame.xyz_m)[0].min()


@pytest.mark.parametrize(
    ("model", "returns"), [*((model, 1 + k % 2) for k, model in enumerate(HESAIS)), ("XT32M2X", 3)]
)
def test_every_layout_follows_the_manuals_formula(tmp_path, model, returns):
    _, lasers, _, _, _, firing_us, _ = HESAIS[model]
    rng = np.random.default_rng(lasers)
    elevations_deg = rng.permutation(np.linspace(-40, 20, lasers))
    offsets_deg = rng.uniform(-8, 8, lasers)
    (tmp_path / "site.csv").write_text(hesai_correction(elevations_deg, offsets_deg))
    dataset = imported(tmp_path, ethernet(hesai_packets(model, returns=returns))).dataset

    (frame,) = dataset
    assert frame.stamp_ns - START_S * 10**9 == pytest.approx(1e7, abs=5000)
    assert len(frame.points) == round(1e5 / firing_us) * (lasers + returns - 1)
    laser = np.argsort(elevations_deg)[frame.points["ring"]]
    elevation_deg, azimuth_deg = angles_deg(frame.xyz_m)
    assert np.abs(elevation_deg - elevations_deg[laser]).max() < 1e-3
    assert apart_deg(azimuth_deg - offsets_deg[laser], frame.points["time"] * 3600).max() < 0.02
    behind = frame.points["return_number"] - 1 if returns > 1 else 0
    assert np.abs(np.linalg.norm(frame.xyz_m, axis=1) - 10 - 5 * behind).max() < 1e-3
    assert np.allclose(frame.points["intensity"], 0.2)
    lidar = dataset.manifest.origin["lidars"]["pole/lidar"]
    assert lidar["angles"] == "site.csv"
    assert lidar["azimuth_step_deg"] == round(firing_us * 0.0036, 2)
    simulated = Lidar(model=str(tmp_path / "out" / lidar["model"]), height_m=5).resolve_model()
    assert sorted(simulated.elevations_deg) == pytest.approx(sorted(elevations_deg))


@pytest.mark.parametrize(
    ("model", "field_of_view_deg"),
    [
        ("Pandar40P", (-25, 15)),
        ("Pandar64", (-24.9, 14.9)),
        ("XT16", (-15, 15)),
        ("XT32", (-16, 15)),
        ("XT32M2X", (-20.8, 19.5)),
        ("QT64", (-52.1, 52.1)),
        ("QT128", (-52.6, 52.6)),
    ],
)
def test_nominal_angles_span_the_data_sheets_field_of_view(
    tmp_path, model, field_of_view_deg, caplog
):
    dataset = imported(tmp_path, ethernet(hesai_packets(model, 0.005))).dataset
    elevation_deg = angles_deg(dataset[0].xyz_m)[0]
    assert (elevation_deg.min(), elevation_deg.max()) == pytest.approx(field_of_view_deg, abs=0.05)
    assert len(np.unique(dataset[0].points["ring"])) == HESAIS[model][1]
    assert dataset.manifest.origin["lidars"]["pole/lidar"]["angles"] == "nominal"
    assert f"nominal angles of the {model}" in caplog.text


@pytest.mark.parametrize("model", ["Pandar40", "OT128"])
def test_packets_that_fit_several_models_need_the_correction_file(tmp_path, model):
    with pytest.raises(PolecastError, match=f"{model}.*correction file.*site.csv"):
        imported(tmp_path, ethernet(hesai_packets(model, 0.005)))


def test_a_correction_file_with_a_title_a_checksum_and_shuffled_rows(tmp_path):
    rows = [f"{k + 1},{XT16_DEG[k] + 0.25},0" for k in np.random.default_rng(0).permutation(16)]
    lines = ["EEFF,1,1", "Channel,Elevation,Azimuth", *rows, "0f" * 32 + ",,", ""]
    (tmp_path / "XT3CC5-angles.CSV").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    write_capture(tmp_path / "site.pcap", ethernet(hesai_packets("XT16", 0.005, returns=2)))
    (frame,) = polecast.import_dataset(tmp_path, tmp_path.with_suffix(".out")).dataset
    further_m = frame.xyz_m[frame.points["return_number"] == 2]
    assert angles_deg(further_m)[0] == pytest.approx(9.25, abs=1e-3)


def test_each_sensor_takes_the_file_with_its_address(tmp_path):
    sent = hesai_packets("XT16", 0.005)
    frames = ethernet(sent, source=20) + ethernet(sent, source=201) + ethernet(sent, source=7)
    write_xt16_file(tmp_path / "site_192.168.1.20.csv", 0.1)
    write_xt16_file(tmp_path / "192.168.1.201.csv", 0.2)
    dataset = imported(tmp_path, frames).dataset
    found_deg = [lowest_deg(dataset.select(unit)[0]) for unit in ("pole", "pole-2", "pole-3")]
    assert found_deg == pytest.approx([-14.9, -14.8, -15], abs=1e-3)


def test_doubtful_correction_files_are_named(tmp_path, caplog):
    frames = ethernet(hesai_packets("XT16", 0.005))
    write_xt16_file(tmp_path / "a.csv", 0.1)
    write_xt16_file(tmp_path / "b.csv", 0.2)
    with pytest.raises(PolecastError, match="both a.csv and b.csv.*site.csv"):
        imported(tmp_path, frames)
    (tmp_path / "site.csv").write_text(hesai_correction(range(32), range(32)))
    with pytest.raises(PolecastError, match="site.csv: has 32 lasers, but the packets have 16"):
        imported(tmp_path, frames)
    (tmp_path / "site.csv").replace(tmp_path / "a.csv")
    write_xt16_file(tmp_path / "b.csv", 9)
    (tmp_path / "site.csv").write_text("1,15,0\n")
    assert lowest_deg(imported(tmp_path, frames).dataset[0]) == pytest.approx(-15, abs=1e-3)
    assert "site.csv is no short table with the headings" in caplog.text
    assert "a.csv: has 32 lasers" in caplog.text
    assert "b.csv does not have the angles of the XT16" in caplog.text


@pytest.mark.parametrize("deg_per_us", [-0.0036, 0.0018, 0.0072])
def test_other_speeds_and_the_other_direction(tmp_path, deg_per_us):
    turn_s = 360e-6 / abs(deg_per_us)
    sent = hesai_packets("XT16", 3 * turn_s, deg_per_us=deg_per_us)
    dataset = imported(tmp_path, ethernet(sent)).dataset
    assert dataset.manifest.sensors[0].rate_hz == round(1 / turn_s)
    assert [len(frame.points) for frame in dataset] == [round(16 * turn_s / 50e-6)] * 2
    turned_deg = dataset[1].points["time"] * 1e6 * deg_per_us
    assert apart_deg(angles_deg(dataset[1].xyz_m)[1], turned_deg).max() < 0.02


def test_a_limited_field_of_view_and_a_gap_of_whole_seconds(tmp_path):
    sent = hesai_packets("Pandar40", 1.6, window_deg=(-20, 20))
    (tmp_path / "site.csv").write_text(hesai_correction(range(40), np.zeros(40)))
    kept = [packet for packet in sent if not 0.25 < packet[0] - START_S < 1.25]
    dataset = imported(tmp_path, ethernet(kept)).dataset
    assert np.diff(dataset.stamps_ns) == pytest.approx([1e8, 1e8, 11e8, 1e8, 1e8], abs=1e6)
    assert [len(frame.points) for frame in dataset] == pytest.approx([8000] * 6, abs=400)


def test_a_damaged_packet_costs_only_itself(tmp_path):
    rng = np.random.default_rng(0)
    sent = hesai_packets("XT16", 0.45)
    for k in range(5, len(sent), 20):
        payload = bytearray(sent[k][1])
        payload[rng.choice([*range(14), *range(540, 568)])] = rng.integers(256)
        sent[k] = (sent[k][0], bytes(payload))
    dataset = imported(tmp_path, ethernet(sent)).dataset
    assert len(dataset) == 4
    for frame in dataset:
        assert len(frame.points) > 0.94 * 32_000
        assert np.abs(np.linalg.norm(frame.xyz_m, axis=1) - 10).max() < 1e-3
