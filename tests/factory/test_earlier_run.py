"""What `generate` and `check` make of edits, damage, links and older releases' datasets."""

import json
import os
import re
import shutil

import pytest
from helpers import box, flat

import polecast
from polecast import PolecastError, generate
from polecast.core.files import syncing
from polecast.core.files.written import LIST_NAME

SCENE = flat([box([12, 3]), box([12, -6])], pitch_deg=20, azimuth_step_deg=0.5)
FIRST = f"pole/lidar/{0:019d}"
SECOND = f"pole/lidar/{10**8:019d}"


def everything(root):
    return {p.relative_to(root).as_posix(): p.read_bytes() for p in root.rglob("*") if p.is_file()}


def kinds(root):
    return {finding.kind: finding.is_fault for finding in polecast.check(root).findings}


def zero_the_tail(path):
    data = path.read_bytes()
    path.write_bytes(data[:4096].ljust(len(data), b"\0"))


def drop_the_last_row(path):
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))


def rename_class(text):
    return re.sub(r"(?m)^(\d+) \w+", r"\1 bus", text)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return generate(SCENE, tmp_path_factory.mktemp("whole"), frames=2).root


@pytest.fixture
def root(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "d")


@pytest.mark.parametrize("has_list", [True, False])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_edited_label_file_stays_even_if_its_cloud_is_made_again(
    root, whole, caplog, encoding, has_list
):
    if not has_list:
        (root / LIST_NAME).unlink()
    edits = {}
    for stem in (FIRST, SECOND):
        path = root / f"{stem}.txt"
        edits[path] = rename_class(path.read_text()).rstrip().encode(encoding)
        path.write_bytes(edits[path])
    assert not any(kinds(root).values())
    zero_the_tail(root / f"{SECOND}.pcd")
    assert kinds(root)["damaged-file"]
    dataset = generate(SCENE, root, frames=3)
    assert [frame.labels.class_name[0] == "bus" for frame in dataset] == [True, True, False]
    assert all(path.read_bytes() == data for path, data in edits.items())
    assert (root / f"{SECOND}.pcd").read_bytes() == (whole / f"{SECOND}.pcd").read_bytes()
    assert [m for m in caplog.messages if "was made again" in m] == [
        f"{root / SECOND}.pcd was damaged, and was made again."
    ]


@pytest.mark.parametrize("has_list", [True, False])
def test_a_missing_cloud_is_named(root, caplog, has_list):
    if not has_list:
        (root / LIST_NAME).unlink()
    (root / f"{FIRST}.pcd").unlink()
    generate(SCENE, root, frames=3)
    assert caplog.messages == [f"{root / FIRST}.pcd was missing, and was made again."]


def test_a_label_file_with_a_slip_is_named_and_not_replaced(root, caplog):
    path = root / f"{FIRST}.txt"
    path.write_text(mine := path.read_text().replace(".", ".o", 1))
    generate(SCENE, root, frames=2)
    assert path.read_text() == mine and f"{path} cannot be read" in caplog.text


def test_lost_rows_are_a_fault_and_come_back_only_beside_other_damage(root, whole, caplog):
    drop_the_last_row(path := root / f"{FIRST}.txt")
    assert kinds(root)["damaged-file"]
    assert len(generate(SCENE, root, frames=2)[0].labels) == 1
    zero_the_tail(root / f"{FIRST}.pcd")
    (root / "dataset.json").write_bytes(b"")
    (root / f"{SECOND}.txt").unlink()
    generate(SCENE, root, frames=2)
    assert everything(root) == everything(whole)
    for name in (f"{FIRST}.txt", f"{FIRST}.pcd", f"{SECOND}.txt", "dataset.json"):
        assert any(name in m and "made again." in m for m in caplog.messages)
    drop_the_last_row(path)
    path.write_text(path.read_text() + "\n")
    assert kinds(root)["edited-file"] is False and "damaged-file" not in kinds(root)


def test_an_empty_manifest_of_another_scenario_needs_overwrite(root, tmp_path):
    (root / "dataset.json").write_bytes(b"")
    with pytest.raises(PolecastError, match="empty or zeroed.*--overwrite"):
        generate(SCENE, root, frames=1, seed=4)
    generate(SCENE, root, frames=1, seed=4, overwrite=True)
    assert everything(root) == everything(generate(SCENE, tmp_path / "new", frames=1, seed=4).root)


def test_overwrite_keeps_edits_and_added_frames_aside(root, whole, caplog):
    mine = {f"{FIRST}.txt": b"edited", f"pole/lidar/{5:019d}.pcd": b"added"}
    for name, data in mine.items():
        (root / name).write_bytes(data)
    generate(SCENE, root, frames=2, overwrite=True)
    kept = {f"polecast-kept/1/{name}": data for name, data in mine.items()}
    assert everything(root) == everything(whole) | kept
    assert all(name in caplog.text for name in mine)


@pytest.mark.parametrize("linked", ["pole", "pole/lidar"])
@pytest.mark.parametrize("overwrite", [True, False])
def test_a_link_into_another_dataset_is_refused(root, whole, tmp_path, linked, overwrite):
    link = tmp_path / "c" / linked
    link.parent.mkdir(parents=True)
    link.symlink_to(root / linked)
    shutil.copy(root / "dataset.json", tmp_path / "c")
    with pytest.raises(PolecastError, match="through a link into the dataset"):
        generate(SCENE, tmp_path / "c", frames=3, overwrite=overwrite)
    assert everything(root) == everything(whole)


def test_an_older_release_is_named_as_the_reason(root, whole):
    (root / LIST_NAME).unlink()
    manifest = json.loads((root / "dataset.json").read_text())
    manifest["origin"]["versions"]["polecast"] = "0.1.0"
    (root / "dataset.json").write_text(json.dumps(manifest))
    assert kinds(root)["maybe-unfinished"] is False
    (root / ".partial").mkdir()
    with pytest.raises(PolecastError, match="generated with polecast 0.1.0.*upgrading.md"):
        generate(SCENE, root, frames=3)
    assert kinds(root)["unfinished"]
    generate(SCENE, root, frames=2, overwrite=True)
    assert everything(root) == everything(whole)


def test_without_syncfs_each_file_is_synced_before_the_mark_goes(tmp_path, monkeypatch):
    synced = set()

    def fsync(descriptor):
        if (tmp_path / "polecast-generate.unfinished").exists():
            synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(syncing, "_syncfs", lambda: None)
    monkeypatch.setattr(os, "fsync", fsync)
    generate(SCENE, tmp_path, frames=2)
    assert {path.stat().st_ino for path in tmp_path.rglob("*")} <= synced
