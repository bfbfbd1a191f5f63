"""What every command promises of its outputs. `test_faults.py` adds kills and full disks."""

import errno
import os
import shutil
import stat
import threading

import pytest
import trimesh
import yaml
from fault_cases import make_inputs, run_line
from helpers import flat, pairs

import polecast
from polecast import PolecastError
from polecast.core.files import syncing
from polecast.core.files.claims import claim
from polecast.core.files.outputs import write_file
from polecast.datasets import writer


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    make_inputs(folder := tmp_path_factory.mktemp("outputs") / "in", set())
    return folder


@pytest.fixture
def here(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "here"))
    return tmp_path / "here"


def everything(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def stop_at_frames(task, done, total):
    if task in ("Frames", "Instants") and done:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("prepare", "line"),
    [
        ("cp lidars.yaml scenario.yaml", "place scenario.yaml -o . --units 1 --pole 3,3"),
        ("cp keypoints.csv place.csv", "place lidars.yaml -o . --units 1 --poles place.csv"),
        ("link lidars.yaml sweep.csv", "sweep lidars.yaml -o . --set duration_s=1"),
        ("cp lidars.yaml a.html", "view a.html -o a.html"),
        ("", "calibrate camera.json --keypoints keypoints.csv -o camera/../keypoints.csv"),
        ("symlink keypoints.csv b", "calibrate camera.json --keypoints keypoints.csv -o b"),
        ("", "calibrate camera -o camera/dataset.json --no-browser"),
        ("", "calibrate camera.yaml --keypoints keypoints.csv -o camera.yaml"),
        ("symlink camera/pole/camera/0000000000000000000.jpg a.png", "view camera -o a.png"),
        ("cp lidars.yaml north.json", "drive north.json --write-sensors ."),
    ],
)
@pytest.mark.parametrize("flag", ["", "--overwrite"])
def test_an_input_is_never_replaced(here, prepare, line, flag):
    if prepare:
        how, source, target = prepare.split()
        {"cp": shutil.copy, "link": os.link, "symlink": os.symlink}[how](source, target)
    before = everything(here)
    with pytest.raises(PolecastError, match="is an input") as error:
        run_line(f"{line} {flag}")
    assert "--overwrite" not in str(error.value) and everything(here) == before


def test_a_texture_is_an_input_too(tmp_path):
    (tmp_path / "m.obj").write_text("mtllib m.mtl\nusemtl a\nv 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n")
    (tmp_path / "m.mtl").write_text("newmtl a\nmap_Kd plan.png\n")
    (tmp_path / "plan.png").write_bytes(b"mine")
    scene = flat(top={"site": {"meshes": [{"path": tmp_path / "m.obj"}]}})
    with pytest.raises(PolecastError, match="is an input"):
        polecast.view_site(scene, tmp_path / "plan.png", overwrite=True)


def test_a_replaced_file_keeps_its_link_and_its_mode_and_a_pipe_stays_one(tmp_path):
    (real := tmp_path / ("a" * 250)).write_text("old")
    real.chmod(0o600)
    (tmp_path / "link").symlink_to(real)
    write_file(tmp_path / "link", "new")
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode)) == ("new", 0o600)
    os.mkfifo(tmp_path / "pipe")
    with os.fdopen(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        write_file(tmp_path / "pipe", "text")
        assert pipe.read() == "text"
    assert (tmp_path / "link").is_symlink() and len(list(tmp_path.iterdir())) == 3


def test_no_file_of_a_study_is_replaced_unless_all_fit(tmp_path, monkeypatch):
    with claim("sweep", tmp_path, "ab") as output:
        output.write({"a": "old", "b": "old"})
    calls = []

    def full_at_the_second(_):
        calls.append(1)
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_at_the_second)
    with (
        pytest.raises(PolecastError, match="Free some space"),
        claim("sweep", tmp_path, "ab", overwrite=True) as output,
    ):
        output.write({"a": "new", "b": "new"})
    assert everything(tmp_path) == {"a": b"old", "b": b"old"}


def test_an_unfinished_import_says_so_and_starts_again(here, caplog):
    with pytest.raises(KeyboardInterrupt):
        polecast.import_dataset("dair", "part", progress=stop_at_frames)
    assert len(polecast.open_dataset("part")) == 1 and "part is unfinished" in caplog.text
    assert "unfinished" in [fault.kind for fault in polecast.check("part").faults]
    for refused in ("augment camera -o part", "record --bag camera.mcap -o part"):
        with pytest.raises(PolecastError, match="unfinished work of `polecast import`"):
            run_line(refused)
    with pytest.raises(PolecastError, match="holds an input"):
        polecast.import_dataset("part", "part", format="plain")
    (here / "part/notes.txt").write_text("mine")
    caplog.clear()
    polecast.import_dataset("dair", "part")
    polecast.import_dataset("dair", "whole")
    assert everything(here / "part") == everything(here / "whole") | {"notes.txt": b"mine"}
    assert not [record for record in caplog.records if "was stopped" in record.message]


def test_a_picture_that_did_not_fit_is_not_taken_for_an_unreadable_one(here, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copyfile", full)
    with pytest.raises(PolecastError, match="Free some space"):
        polecast.import_dataset("dair", "part")
    assert (here / "part/polecast-import.unfinished").exists()
    assert not len(polecast.open_dataset("part"))  # no frame is stored without its picture


def test_a_dataset_of_format_1_opens_with_no_warning(request, caplog):
    stored = list((request.config.rootpath / "tests/release/format-1").rglob("dataset.json"))
    assert stored and all(len(polecast.open_dataset(path.parent)) for path in stored)
    assert not caplog.records


def test_an_export_writes_only_in_its_folder_and_shares_it_with_no_other(here):
    (out := here / "mount/out").mkdir(parents=True)
    (out / "lost+found").mkdir()
    seen = []

    def meanwhile(*_):
        seen.append([path.name for path in out.parent.iterdir()])
        with pytest.raises(PolecastError, match="another run is writing"):
            polecast.export_dataset("camera", out, format="openpcdet")

    polecast.export_dataset("camera", out, format="kitti", gap_s=0, progress=meanwhile)
    assert seen and all(names == ["out"] for names in seen)
    assert not list(out.glob(".*")) and not (out / "points").exists()


def test_overwrite_replaces_only_what_generate_wrote(here):
    mine = {"notes.txt": b"a", "north/lidar/notes.txt": b"b", f"copy/lidar/{0:019d}.pcd": b"c"}
    for name, data in mine.items():
        write_file(here / "lidars" / name, data)
    with pytest.raises(PolecastError, match="--overwrite"):
        run_line("generate camera.yaml -o lidars --frames 3")
    run_line("generate camera.yaml -o lidars --frames 3 --overwrite")
    assert everything(here / "lidars") == everything(here / "camera") | mine
    assert not (here / "lidars/south").exists()

    with pytest.raises(PolecastError, match="does not list"):
        run_line("generate camera.yaml -o lidars --overwrite --set units.0.name=copy")
    polecast.import_dataset("dair", "imported")
    with pytest.raises(PolecastError, match="not generated"):
        run_line("generate camera.yaml -o imported --overwrite")
    with pytest.raises(PolecastError, match="not a polecast dataset"):
        run_line("generate camera.yaml -o dair --overwrite")


def test_overwrite_keeps_the_old_frames_if_the_new_scenario_is_bad(here):
    (here / "m.ply").write_bytes(trimesh.creation.box().export(file_type="ply")[:-40])
    (here / "s.yaml").write_text(
        yaml.safe_dump(flat(top={"site": {"meshes": [{"path": "m.ply"}]}}))
    )
    before = pairs(here / "camera")
    with pytest.raises(PolecastError, match="m.ply"):
        run_line("generate s.yaml -o camera --overwrite")
    assert pairs(here / "camera") == before and not list(here.glob("camera/*.unfinished"))


@pytest.mark.parametrize("has_list", [True, False])
def test_a_restart_loses_no_file_of_the_user(here, has_list, caplog):
    root = polecast.import_dataset("dair", "part").dataset.root
    whole = everything(root)
    (root / "polecast-import.unfinished").touch()
    if not has_list:  # as the earlier releases left it
        (root / ".polecast-files").unlink()
    label = min(root.glob("*/*/*.txt")).relative_to(root).as_posix()
    mine = {"trajectories-corrected.csv": b"a", f"backup/lidar/{0:019d}.pcd": b"b"}
    for name, data in (mine | {label: b"edited"}).items():
        write_file(root / name, data)
    polecast.import_dataset("dair", "part")
    found = everything(root)
    kept = {name for name in found if name.startswith("polecast-kept/")}
    assert {name: found[name] for name in found.keys() - kept} == whole | mine
    assert found[f"polecast-kept/1/{label}"] == b"edited" and "polecast-kept" in caplog.text
    assert (len(kept) == 1) == has_list


def test_an_import_leaves_out_the_datasets_in_its_source(here, caplog):
    polecast.export_dataset("camera", "raw", format="openpcdet", gap_s=0)
    first = polecast.import_dataset("raw", "raw/ds").dataset
    (here / "raw/ds/.polecast-files").unlink()
    again = polecast.import_dataset("raw", "again").dataset
    assert (len(again), again.sensors) == (len(first), first.sensors)
    assert "ds is a polecast dataset already, and is left out" in caplog.text


def test_a_file_has_one_writer_and_its_folder_may_have_more(here):
    with claim("view", "new", ["a.png"]) as output:
        with pytest.raises(PolecastError, match="another run is writing"):
            polecast.view("camera", "new/a.png", overwrite=True)
        polecast.init_scenario("crossroads", "new/b.yaml")
        (here / "new/a.png").write_bytes(b"saved by the user meanwhile")
        output.write({"a.png": b"ours"})
    assert sorted(everything(here / "new")) == ["a.png", "b.yaml", "polecast-kept/1/a.png"]


def test_a_live_recording_is_synced_as_it_goes(tmp_path, monkeypatch):
    synced = threading.Event()
    monkeypatch.setattr(syncing, "SYNC_EVERY_S", 0.001)
    monkeypatch.setattr(syncing, "sync_tree", lambda *_: synced.set())
    with writer.claim(tmp_path):
        assert synced.wait(60)
