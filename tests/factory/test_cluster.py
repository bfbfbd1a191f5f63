"""A real Dask scheduler and worker processes, all on loopback."""

import subprocess
import sys
from types import SimpleNamespace

import pandas as pd
import pytest
from distributed import Client
from helpers import box, flat, pairs, with_camera
from wire import wait_until

import polecast
from polecast import PolecastError
from polecast.core.running import workers
from polecast.scenarios import sumo

SCENE = with_camera(
    flat([box([12, -3], yaw=90, speed_mps=1)], ideal=False), width=64, height=36, rate_hz=2
)
SCENE["vehicles"] = [{"name": "car", "actor": 0, "sensors": [{"model": "vlp16", "height_m": 2}]}]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    shared = [*LOOPBACK, "--scheduler-file", folder / "scheduler.json"]
    worker = ["worker", *shared, "--nthreads", "1", "--no-nanny", "--local-directory", folder]
    commands = [["scheduler", *shared, "--port", "0"], worker, worker]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *words], stderr=subprocess.DEVNULL)
        for words in commands
    ]
    try:
        wait_until((folder / "scheduler.json").exists, 120)
        with Client(scheduler_file=folder / "scheduler.json", set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield SimpleNamespace(
                client=client, file=str(folder / "scheduler.json"), workers=processes[1:]
            )
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_sweep_is_the_same_as_here(cluster, tmp_path):
    settings = {"heights_m": [3, 5, 7], "pitches_deg": [0, 20], "frames": 5}
    there = polecast.sweep(SCENE, tmp_path / "out", scheduler=cluster.file, **settings)
    pd.testing.assert_frame_equal(there, polecast.sweep(SCENE, workers=1, **settings))
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_storage_that_workers_do_not_share_is_refused(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # the path below means another folder to every other process
    with pytest.raises(PolecastError, match="cannot write in .*mounts at the same path"):
        polecast.generate(SCENE, "/proc/self/cwd/out", frames=1, scheduler=cluster.file)
    assert not list(tmp_path.iterdir())


def test_traffic_runs_on_the_workers_and_its_warnings_come_once(cluster, tmp_path, caplog):
    crowded = {"traffic.vehicles_per_hour": 9000, "traffic.pedestrians_per_hour": 0}
    crowded |= {"traffic.cyclists_per_hour": 0, "site.scenery": False}
    scenario = polecast.load_scenario("campus", crowded | {"units.*.sensors.0.model": "vlp16"})
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(sumo, "running")  # in this process alone
        there = polecast.generate(scenario, tmp_path / "there", frames=50, scheduler=cluster.file)
    assert caplog.text.count("found no room to enter") == 1
    here = polecast.generate(scenario, tmp_path / "here", frames=50, workers=1)
    assert pairs(there.root) == pairs(here.root)


def test_a_killed_worker_changes_no_byte(cluster, tmp_path):
    builds = []

    def kill_one(task, done, total):
        if task == "Frames" and done > total / 4 and cluster.workers[0].poll() is None:
            cluster.workers[0].kill()
            wait_until(lambda: len(cluster.client.nthreads()) == 1)
        if task == "Frames" and done == total:
            builds.extend(cluster.client.run(lambda: workers._build.cache_info().misses).values())

    address = cluster.client.scheduler.address
    there = polecast.generate(
        SCENE, tmp_path / "there", frames=120, scheduler=address, progress=kill_one
    )
    assert cluster.workers[0].wait() < 0 and builds == [1]
    assert pairs(there.root) == pairs(
        polecast.generate(SCENE, tmp_path / "here", frames=120, workers=1).root
    )
    assert sorted(path.name for path in there.root.iterdir()) == [
        ".polecast-files",
        "car",
        "dataset.json",
        "pole",
    ]


def test_a_missing_scheduler_is_named(tmp_path):
    with pytest.raises(PolecastError, match="absent.json: no such file"):
        polecast.generate(SCENE, tmp_path / "out", scheduler=str(tmp_path / "absent.json"))
    with pytest.raises(PolecastError, match="no Dask scheduler answered"):
        polecast.generate(SCENE, tmp_path / "out", scheduler="nonsense://127.0.0.1")
