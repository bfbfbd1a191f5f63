import errno
import gc
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from types import SimpleNamespace

import psutil
import pytest
import trimesh
import yaml
from helpers import box, cli, flat, pairs

import polecast
from polecast import PolecastError, generate
from polecast.datasets import writer

SMALL = flat([box([12, 3], speed_mps=1)], pitch_deg=20, ideal=False, azimuth_step_deg=2)


def test_any_number_of_workers_writes_the_same_bytes(tmp_path):
    scenario = polecast.load_scenario(
        "crossroads", {"units.*.sensors.0.model": "vlp16", "weather.rain_mm_per_h": 5}
    )
    generate(scenario, tmp_path / "one", frames=20, workers=1)
    generate(scenario, tmp_path / "three", frames=3, workers=3)
    generate(scenario, tmp_path / "three", frames=20, workers=3)
    assert len(pairs(tmp_path / "one")) == 80
    assert pairs(tmp_path / "one") == pairs(tmp_path / "three")


def test_seeds_on_two_workers_give_the_same_bytes_and_each_warning_once(tmp_path, caplog):
    crowded = {"traffic.vehicles_per_hour": 9000, "traffic.pedestrians_per_hour": 0}
    crowded |= {"traffic.cyclists_per_hour": 0, "site.scenery": False}
    scenario = polecast.load_scenario("campus", crowded | {"units.*.sensors.0.model": "vlp16"})
    messages, steps = {}, []
    for workers, out in ((1, "one"), (2, "two, of: them")):
        caplog.clear()
        steps.clear()
        options = {"frames": 2, "seed": [1, 2], "progress": lambda *step: steps.append(step)}
        total = len(generate(scenario, tmp_path / out, workers=workers, **options))
        messages[workers] = sorted(caplog.messages)
        done = [done for task, done, _ in steps if task == "Frames"]
        assert done == sorted(done) and done[-1] == total
        assert {task for task, *_ in steps} == {"Site", "Traffic", "Frames"}
    assert pairs(tmp_path / "one") == pairs(tmp_path / "two, of: them")
    assert messages[1] == messages[2]
    assert [sum(f"(seed {seed})" in text for text in messages[2]) for seed in (1, 2)] == [1, 1]


def test_bad_traffic_on_two_workers_leaves_the_old_dataset(tmp_path):
    before = pairs(generate(SMALL, tmp_path, frames=1).root)
    no_cars = SMALL | {
        "vehicles": [{"name": "car", "sensors": [{"model": "vlp16", "height_m": 2}]}]
    }
    with pytest.raises(PolecastError, match="no SUMO traffic to ride on"):
        generate(no_cars, tmp_path, seed=[1, 2, 3], workers=2, overwrite=True)
    assert pairs(tmp_path) == before


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_the_same_command_resumes_after_a_kill(tmp_path, stop):
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(SMALL))
    out = tmp_path / "out"
    arguments = ["generate", tmp_path / "s.yaml", "-o", out, "--frames", "2000", "--workers", "2"]
    process = psutil.Popen([sys.executable, "-m", "polecast", *arguments], stderr=subprocess.PIPE)
    while len(list(out.glob("*/*/*.pcd"))) < 20:
        assert process.poll() is None
        time.sleep(0.005)
    workers = process.children()
    process.send_signal(stop)
    assert b"Traceback" not in process.communicate(timeout=60)[1]
    assert not [w for w in psutil.wait_procs(workers, timeout=5)[1] if w.status() != "zombie"]
    survivors = polecast.open_dataset(out)
    assert 20 <= len(survivors) < 2000
    assert all(len(frame.labels) == 1 for frame in survivors)
    written = {path: path.stat().st_mtime_ns for path in out.glob("*/*/*.pcd")}
    assert cli(*arguments).returncode == 0
    assert pairs(out) == pairs(generate(SMALL, tmp_path / "whole", frames=2000).root)
    assert all(path.stat().st_mtime_ns == before for path, before in written.items())


def test_a_full_disk_leaves_whole_pairs_and_resumes(tmp_path, monkeypatch):
    write_pcd, calls = writer.write_pcd, iter(range(99))

    def filling(file, points):
        write_pcd(file, points if (call := next(calls)) < 3 else points[:9])
        if call == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(PolecastError, match="Free some space"):
        patch.setattr(writer, "write_pcd", filling)
        generate(SMALL, tmp_path / "a", frames=6)
    assert len(pairs(tmp_path / "a")) == 6
    assert pairs(generate(SMALL, tmp_path / "a", frames=6).root) == pairs(
        generate(SMALL, tmp_path / "b", frames=6).root
    )


def test_damaged_pairs_are_made_again(tmp_path):
    whole = pairs(generate(SMALL, tmp_path, frames=3).root)
    names = list(whole)
    (tmp_path / names[0]).write_bytes(whole[names[0]][:-1])
    (tmp_path / names[3]).unlink()
    assert pairs(generate(SMALL, tmp_path, frames=3).root) == whole


def test_a_run_that_will_not_fit_says_so_first(tmp_path, monkeypatch):
    size = sum(map(len, pairs(generate(flat(), tmp_path / "a", frames=20).root).values()))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0.95 * size))
    with pytest.raises(PolecastError, match="needs about"):
        generate(flat(), tmp_path / "b", frames=20)
    assert not (tmp_path / "b").exists()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1.3 * size))
    assert len(generate(flat(), tmp_path / "b", frames=20)) == 20


def test_other_data_is_refused_and_untouched(tmp_path):
    before = pairs(generate(SMALL, tmp_path / "a", frames=1).root)
    higher = polecast.load_scenario(SMALL, {"units.0.sensors.0.height_m": 7})
    with pytest.raises(PolecastError, match="height_m is 6.0 there and 7.0 here"):
        generate(higher, tmp_path / "a")
    with pytest.raises(PolecastError, match="--seed 0,4"):
        generate(SMALL, tmp_path / "a", seed=4)
    assert pairs(tmp_path / "a") == before
    assert (
        before.items() < pairs(generate(SMALL, tmp_path / "a", seed=[0, 4], frames=1).root).items()
    )
    with pytest.raises(PolecastError, match="not a polecast dataset"):
        generate(SMALL, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_a_mesh_may_move_but_not_change(tmp_path):
    def run(name, size):
        trimesh.creation.box((size, 1, 1)).export(tmp_path / name)
        return generate(
            flat(top={"site": {"meshes": [{"path": tmp_path / name}]}}), tmp_path / "out", frames=1
        )

    assert len(run("a.ply", 1)) == len(run("b.ply", 1)) == 1
    with pytest.raises(PolecastError, match="site.meshes.0.path"):
        run("a.ply", 2)


def test_two_runs_cannot_share_a_folder(tmp_path):
    with writer.claim(tmp_path):
        result = cli("generate", "truck-occlusion", "-o", tmp_path)
    assert "another run is writing" in result.stderr


def test_memory_does_not_grow_with_frames(tmp_path):
    scenario = flat([box([9, k]) for k in range(30)], azimuth_step_deg=2)

    def peak(frames):
        tracemalloc.start()
        generate(scenario, tmp_path / str(frames), frames=frames)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    # Python keeps up to 2,000 free tuples of each size until a full collection. Fill those first.
    gc.collect()
    generate(scenario, tmp_path / "first", frames=700)
    assert peak(400) < peak(40) + 200_000
