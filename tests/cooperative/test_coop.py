"""A wall hides half of the cars from each agent, so what sharing should gain is plain."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
import trimesh
from helpers import cli
from rosbags.typesys import Stores, get_typestore

import polecast
from polecast import Link, PolecastError
from polecast.bridge.messages.definitions import serialize
from polecast.cooperative.agent import BANK_SIZE, Agent, AgentSettings
from polecast.cooperative.agent_cloud import AgentCloud
from polecast.cooperative.alignment import align_clouds
from polecast.cooperative.messages import size_bytes
from polecast.core.running.progress import silent
from polecast.perception.agent_group import AgentGroup
from polecast.perception.config import PRESETS
from polecast.perception.detector import Detector

LIDAR = {
    "model": "uniform",
    "beams": 32,
    "vertical_fov_deg": [-50, -2],
    "azimuth_step_deg": 0.7,
    "height_m": 4,
    "range_m": [1, 30],
}
QUICK = {"modes": ["i2i"], "delays_s": ()}
SHARED = ["late", "early", "max", "attention", "transformer"]


def cars(rng, speed_mps=0):
    places = [
        (x + rng.uniform(-1, 1), y + rng.uniform(-0.5, 0.5))
        for x in (-8, 0, 8)
        for y in (-11, -5, 5, 11)
    ]
    return [
        {
            "shape": "suv",
            "position_m": [x + 500, y - 300],
            "yaw_deg": rng.normal(0, 12),
            "speed_mps": speed_mps,
        }
        for x, y in places
    ]


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    path = tmp_path_factory.mktemp("site") / "wall.ply"
    trimesh.creation.box((40, 0.4, 6)).apply_translation((500, -300, 3)).export(path)
    units = [
        {
            "name": "north",
            "position_m": [503.7, -292],
            "sensors": [LIDAR | {"yaw_deg": -100, "pitch_deg": 4}],
        },
        {"name": "南", "position_m": [496, -308.1], "sensors": [LIDAR | {"yaw_deg": 35}]},
    ]
    return {"site": {"meshes": [{"path": path}]}, "units": units}


@pytest.fixture(scope="module")
def model(scene, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("model"), np.random.default_rng(0)
    rows = [
        f"{t},{12 * t + k + 1},{a['position_m'][0]},{a['position_m'][1]},{a['yaw_deg']},suv"
        for t in range(25)
        for k, a in enumerate(cars(rng))
    ]
    (folder / "cars.csv").write_text("\n".join(["time_s,id,x,y,yaw_deg,shape", *rows]))
    data = polecast.generate(
        scene | {"rate_hz": 1, "traffic": {"replay": folder / "cars.csv"}},
        folder / "data",
        frames=25,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(
            PRESETS,
            "small",
            PRESETS["small"].model_copy(update={"crop_cells": 48, "channels": [16, 32]}),
        )
        return polecast.train(
            data, folder / "model", classes=["car"], sharing=True, range_m=24, steps=360
        )


@pytest.fixture(scope="module")
def moving(scene, tmp_path_factory):
    vehicles = [
        {"name": name, "actor": k, "sensors": [LIDAR]} for name, k in (("ada", 1), ("bob", 6))
    ]
    scene = scene | {"actors": cars(np.random.default_rng(1), 8), "vehicles": vehicles}
    return polecast.generate(scene, tmp_path_factory.mktemp("moving"), frames=8)


def by(table, *keys):
    return table.set_index(list(keys)).map_50.sort_index()


def test_every_kind_of_sharing_finds_what_is_hidden(model, moving, tmp_path, browser):
    table = polecast.coop(moving, model, tmp_path, delays_s=[0.3])
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "coop.csv"), table, check_dtype=False, rtol=1e-4
    )
    scores = by(table, "mode", "timing", "fusion")
    assert len(table) == 36 and (table.groupby("mode").labels.nunique() == 1).all()
    for mode in ("i2i", "v2i", "v2v"):
        assert scores[mode, "offline", "none"] == scores[mode, "online", "none"] < 0.6
        assert scores[mode, "offline"][SHARED].min() > scores[mode, "offline", "none"] + 0.15
    for row in table.attrs["by_delay"]:  # by 2.4 m, a car has left its box
        assert row["map_50"] < scores["i2i", "offline", row["fusion"]] - 0.15
    browser.get((tmp_path / "report.html").as_uri())
    assert (
        browser.execute_script("return [...document.images].filter(i => i.naturalWidth).length")
        == 3
    )
    assert "dotted in red" in browser.page_source and "Check their poses" not in browser.page_source


def test_the_link_and_a_slow_model_cost_what_they_should(model, moving):
    def online(**settings):
        return (
            polecast.coop(moving, model, fusions=["none", "early"], **QUICK, **settings)
            .query("timing == 'online'")
            .set_index("fusion")
        )

    rough = {"link": Link(jitter_s=0.05, loss=0.3, pose_error_m=0.1)}
    pd.testing.assert_frame_equal(
        *(online(**rough)[["map_50", "latency_ms", "age_ms"]] for _ in range(2))
    )
    for cut in ({"link": Link(loss=1)}, {"link": Link(range_m=15)}, {"window_s": 0.05}):
        assert online(**cut).map_50.nunique() == 1
    late = online(link=Link("ideal", delay_s=0.15, jitter_s=0))
    assert (late.age_ms["early"], late.latency_ms["early"], late.rate_hz["early"]) == pytest.approx(
        (200, 150, 10)
    )
    slow = online(compute_s=0.25)  # of 0.8 s, it has answers at 0.25, 0.5 and 0.75 s
    assert slow.rate_hz["none"] == pytest.approx(3.75) and slow.map_50["none"] < late.map_50["none"]
    assert not online(compute_s=60)[["rate_hz", "map_50"]].to_numpy().any()


def test_latency_follows_the_measured_sizes():
    assert [Link().latency_s(size) for size in (3630, 840_000, 3_700_000)] == pytest.approx(
        [0.010, 0.0417, 0.1442]
    )
    assert Link().latency_s(6_560_000) == pytest.approx(2 * 0.1442 - 0.0417)
    transits = np.array(
        [Link("ideal", jitter_s=0.02, loss=0.25).transit_s(9, 0, "a", "b", k) for k in range(2000)]
    )
    assert np.isinf(transits).mean() == pytest.approx(0.25, abs=0.03) and transits[
        np.isfinite(transits)
    ].mean() == pytest.approx(0.02, rel=0.1)
    with pytest.raises(PolecastError, match="loss is 5"):
        Link(loss=5)


def talkers(model, moving, fusion, compression=32):
    agent_group, detector = AgentGroup(moving), Detector.load(model)
    agent_clouds = [
        AgentCloud.create(
            agent_group.dataset[k],
            agent_group.levelled.level_frame(k).level_from_sensor,
            agent_group.dataset.world_from_sensor(k),
            24,
        )
        for k in (0, 1)
    ]
    agents = [
        Agent(detector, AgentSettings(fusion, compression, 0.3), False, {"peer": False})
        for _ in agent_clouds
    ]
    return agents[0], agent_clouds[0], agents[1].share(agent_clouds[1])


def test_messages_are_ros_messages_of_the_stated_size(model, moving):
    store = get_typestore(Stores.ROS1_NOETIC)
    for fusion, kind in (
        ("late", "visualization_msgs/msg/MarkerArray"),
        ("early", "sensor_msgs/msg/PointCloud2"),
    ):
        message = talkers(model, moving, fusion)[2][1]
        read = store.deserialize_ros1(serialize(message, kind, 1), kind)
        assert (
            sum(m.color.a > 0.5 for m in read.markers) == 6
            if fusion == "late"
            else read.width > 5000
        )
    for ratio in (8, 32, 64):
        agent, agent_cloud, (_, message) = talkers(model, moving, "max", ratio)
        with torch.no_grad():
            assert size_bytes(message, "max") == pytest.approx(
                agent._features(agent_cloud).numpy().nbytes / ratio, abs=150
            )


def test_a_malformed_message_costs_only_itself(model, moving, caplog):
    agent, agent_cloud, (pose, good) = talkers(model, moving, "attention")
    alone = agent.perceive(agent_cloud)[0].score
    damaged = [copy.deepcopy(good) for _ in range(5)]
    damaged[0]["bev"]["data"], damaged[1]["bev"]["data"] = good["bev"]["data"][:-1], "not base64!"
    damaged[2]["bev"]["layout"]["dim"][0]["size"] = 10**12
    damaged[3]["header"] = None
    damaged[4]["bev"] = []
    agent.receive("peer", pose, is_pose=True)
    for message in [*damaged, {}, talkers(model, moving, "attention", 8)[2][1]]:
        agent.receive("peer", message, is_pose=False)
    assert (
        agent.refused == 7
        and np.array_equal(agent.perceive(agent_cloud)[0].score, alone)
        and len(caplog.records) == 1
    )
    agent.receive("peer", good, is_pose=False)
    assert (agent.perceive(agent_cloud)[0].score > 0.5).sum() > (alone > 0.5).sum() + 2
    for k in range(1, 50):
        header = {"header": {"stamp": {"secs": 0, "nsecs": k * 10**7}}}
        agent.receive("peer", pose | header, is_pose=True)
        agent.receive("peer", good | header, is_pose=False)
    assert len(agent.bank["peer"]) == BANK_SIZE
    assert [agent.perceive(replace(agent_cloud, stamp_ns=ms * 10**6))[1] for ms in (600, 800)] == [
        [0.11],
        [],
    ]


def test_live_agents_share_over_the_rosbridge_and_outlive_one_another(
    model, scene, tmp_path, caplog
):
    third = {"name": "west", "position_m": [488, -292], "sensors": [LIDAR]}
    still = scene | {
        "actors": cars(np.random.default_rng(2)),
        "units": [*scene["units"], third],
        "rate_hz": 4,
    }
    data = polecast.generate(still, tmp_path, frames=12)

    def kill_one(task, done, total):
        if (task, done) == ("Frames", 12):
            next(p for p in psutil.Process().children() if p.cmdline()[-1:] == ["west"]).kill()

    table = polecast.coop(
        data, model, fusions=["transformer"], window_s=5, live=True, progress=kill_one, **QUICK
    )
    live = table.iloc[1]
    assert table.labels.nunique() == 1 and table.attrs["answer"][-1].startswith("west died")
    assert (
        "the agent west died" in caplog.text and live.clock == "live" and live.labels == 2 * 12 * 12
    )
    assert (
        live.map_50 > 0.65
        and live.round_trip_ms > 0
        and live.message_bytes == pytest.approx(table.message_bytes[0], abs=20)
    )


def test_wrong_poses_and_missing_agents_are_named(model, moving, tmp_path):
    with pytest.raises(PolecastError, match="for i2i, but not for v2v"):
        polecast.coop(moving[moving.sensor_numbers() < 2], model, modes=["v2v"])
    with pytest.raises(PolecastError, match="two units or more"):
        polecast.coop(moving.select("north"), model)
    assert (
        "Give 8, 32 or 64"
        in cli("coop", moving.root, "--model", model, "-o", tmp_path, "--compression", 9).stderr
    )
    shifted = polecast.open_dataset(moving.root)
    shifted.manifest.sensors[0].world_from_sensor[1][3] += 1.5
    assert (
        "would fit better if moved"
        in polecast.coop(shifted, model, modes=["v2i"], fusions=["none"]).attrs["answer"][-1]
    )


def test_align_undoes_a_wrong_position_and_leaves_right_ones(model, tmp_path):
    vehicles = [{"name": "ada", "sensors": [{"model": "vlp32c", "height_m": 2}]}]
    scenario = polecast.load_scenario("crossroads", {"vehicles": vehicles})
    data = polecast.generate(scenario, tmp_path, frames=2)
    assert "as given" in align_clouds(AgentGroup(data), 50, silent)[1]
    wrong = polecast.open_dataset(tmp_path)
    wrong.manifest.sensors[1].world_from_sensor[0][3] += 1.13
    wrong.manifest.sensors[1].world_from_sensor[1][3] -= 0.62
    agent_group, note = align_clouds(AgentGroup(wrong), 50, silent)
    assert note.startswith("2 clouds were moved")
    for found, true in zip(agent_group.dataset[1:], data[1:], strict=True):
        assert found.world_from_sensor == pytest.approx(true.world_from_sensor, abs=0.2)
    table = polecast.coop(wrong, model, fusions=["none"], align=True, **QUICK)
    assert "were moved" in table.attrs["answer"][-1]
