"""A simulated recording stands in for a real one, so the truth of its twin is known."""

import shutil
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import trimesh
from helpers import box, flat, ranges, world_xyz
from scipy.spatial import KDTree

import polecast
from polecast import PolecastError, load_scenario
from polecast.datasets import writer
from polecast.scenarios.twin_file import TwinData, read_twin
from polecast.scenarios.world import build_world

ACTORS = [
    {"shape": "suv", "size_m": [4.4, 1.9, 1.7], "position_m": [x, y], "speed_mps": 9}
    for x, y in [(4, 4), (15, 4), (9, -3)]
]
ACTORS += [{"shape": "suv", "size_m": [4.4, 1.9, 1.7], "position_m": [22, -7]}]  # it never moves


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    trimesh.creation.box((50, 1, 5)).apply_translation((20, 12, 2.5)).export(folder / "wall.ply")
    top = {"site": {"meshes": [{"path": folder / "wall.ply"}]}}
    scene = flat(
        ACTORS,
        model="os1-64",
        height_m=5,
        pitch_deg=10,
        ideal=False,
        lost_share=0.1,
        range_noise_m=0.02,
        range_m=[1, 50],
        top=top,
    )
    polecast.export_dataset(
        polecast.generate(scene, folder / "a", frames=25),
        folder / "b",
        format="dair-v2x",
        split=[1],
    )
    return scene, polecast.import_dataset(folder / "b", folder / "recorded").dataset


@pytest.fixture(scope="module", params=["labelled", "road", "detected"])
def twin(request, site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("twin")
    if request.param == "labelled":
        return polecast.make_twin(site[1], folder)
    bare = shutil.copytree(site[1].root, tmp_path_factory.mktemp("bare") / "data")
    for path in bare.glob("*/*/*.txt"):
        path.unlink()
    if request.param == "detected":
        return polecast.make_twin(bare, folder)
    return polecast.make_twin(bare, folder, road_m=[(5, -10), (45, 8)])


def test_the_background_is_the_empty_site(site, twin):
    simulated = next(polecast.simulate(load_scenario(twin, {"traffic.sampler.objects": [0, 0]})))
    truth = next(polecast.simulate({**site[0], "actors": []}))
    assert simulated.world_from_sensor[2, 3] == pytest.approx(5, abs=0.15)
    assert len(simulated.points) == pytest.approx(len(truth.points), rel=0.05)
    assert simulated.points["intensity"].mean() == pytest.approx(
        truth.points["intensity"].mean(), rel=0.05
    )
    a, b = world_xyz(simulated), world_xyz(truth)
    every_ray = load_scenario({**site[0], "actors": []}, {"units.0.sensors.0.ideal": True})
    assert (KDTree(world_xyz(next(polecast.simulate(every_ray)))).query(a)[0] < 0.5).mean() > 0.995
    assert not ((a[:, 2] > 0.3) & (a[:, 1] < 11) & (a[:, 0] > 1)).any()
    shadow = [(np.abs(xyz[:, :2] - (25, -8)) < (4, 1.5)).all(axis=1).sum() for xyz in (a, b)]
    assert shadow[0] == pytest.approx(shadow[1], rel=0.3) and shadow[1] > 50


def test_road_users_stand_on_the_road_and_cast_shadows(twin):
    bus = {"class": "bus", "shape": "box", "size_m": [2, 6, 3], "position_m": [16, 0]}
    x, y, z = world_xyz(
        next(
            polecast.simulate(
                load_scenario(twin, {"traffic.sampler.objects": [0, 0], "actors": [bus]})
            )
        )
    ).T
    assert ((abs(x - 15) < 0.15) & (z > 0.5) & (abs(y) < 3)).sum() > 500
    assert not ((x > 17.5) & (x < 40) & (abs(y) < 2.5)).any()
    frame = next(polecast.simulate(twin))
    boxes = frame.labels.transformed(frame.world_from_sensor)
    np.testing.assert_allclose(boxes.corners_m()[:, 0, 2], 0, atol=0.1)
    assert (boxes.points > 0).mean() > 0.8 and ranges(frame).max() < 55


def test_sizes_lanes_and_noise_are_fitted(site, tmp_path):
    scenario = load_scenario(polecast.make_twin(site[1], tmp_path))
    boxes = polecast.Boxes.concatenate([f.labels for f in polecast.simulate(scenario, frames=30)])
    cars = boxes[boxes.class_name == "car"]
    assert len(cars) > 0.8 * len(boxes) and cars.size_m.mean(axis=0) == pytest.approx(
        [4.4, 1.9, 1.7], rel=0.03
    )
    assert np.abs(cars.centre_m[:, 1:2] - [4, -3, -7]).min(axis=1).max() < 1.2
    assert scenario.units[0].sensors[0].resolve_model().range_noise_m == pytest.approx(
        0.02, abs=0.006
    )


@pytest.mark.parametrize("tracked", [True, False])
def test_a_models_mistakes_become_neither_background_nor_lanes(tmp_path, tracked):
    """A missed car waits for most of the recording, and a kiosk is taken for a car."""
    driving = {"shape": "suv", "position_m": [6, 4], "speed_mps": 9}
    kiosk, missed = box([18, -12], (3, 2, 2)), box([14, -4])
    waiting, gone = (
        list(polecast.simulate(flat([driving, kiosk, *more], model="os1-64"), frames=12))
        for more in ([missed], [])
    )
    empty, root = polecast.generate(flat(model="os1-64"), tmp_path / "a", frames=1), tmp_path / "b"
    with writer.claim(root):
        writer.write_manifest(root, empty.derived_manifest("label", {}))
        for frame in waiting[:8] + gone[8:]:
            labels = frame.labels[np.abs(frame.labels.centre_m[:, 1] + 4) > 1]
            labels = labels if tracked else replace(labels, id=np.full(len(labels), -1))
            writer.write_frame(root, replace(frame, labels=labels), {})
    twin = polecast.make_twin(root, tmp_path / "twin", all_frames=True)
    xyz_m = world_xyz(
        next(polecast.simulate(load_scenario(twin, {"traffic.sampler.objects": [0, 0]})))
    )
    assert (world_xyz(waiting[0])[:, 2] > 0.3).sum() > 300 and not (xyz_m[:, 2] > 0.3).any()
    placed = polecast.Boxes.concatenate([f.labels for f in polecast.simulate(twin, frames=15)])
    assert len(placed) > 10 and np.abs(placed.centre_m[:, 1] - 4).max() < 1.5


def test_the_sampler_spreads_out_what_sensors_see_and_never_collides():
    def sampled(choices):
        scenario = load_scenario(
            "crossroads",
            {
                "traffic.sampler": {"objects": [30, 30], "choices": choices},
                "site.parked_cars": False,
            },
        )
        world = build_world(scenario, 6)
        assert (
            world.actors_in_frame(2).boxes.centre_m == world.actors_in_frame(2).boxes.centre_m
        ).all()
        frames = [world.actors_in_frame(k).boxes for k in range(6)]
        for boxes in frames:
            outlines = shapely.polygons(boxes.corners_m()[:, [0, 2, 6, 4], :2])
            assert (
                len(boxes) == shapely.STRtree(outlines).query(outlines, "intersects").shape[1] == 30
            )
            assert shapely.dwithin(
                world.site.road.carriageway, outlines[boxes.class_name == "car"], 0
            ).all()
        ideal = load_scenario(scenario, {"units.*.sensors.0.ideal": True})
        seen = [
            dict(zip(f.labels.id, f.labels.points > 0, strict=True))
            for f in polecast.simulate(ideal, frames=6)
        ]
        views = [sum(frame.get(id, 0) for frame in seen) for boxes in frames for id in boxes.id]
        return np.array(views), np.mean([boxes.centre_m[:, :2].std(axis=0) for boxes in frames])

    (plain, plain_spread), (chosen, chosen_spread) = sampled(1), sampled(8)
    assert (
        (plain > 0).mean() > 0.93 and chosen.mean() > plain.mean() and chosen_spread > plain_spread
    )


def test_crossval_reports_and_refuses_leaks(site, tmp_path, browser):
    real, quick = site[1], {"steps": 4, "range_m": 45}
    sims = {
        name: polecast.generate(
            polecast.make_twin(real, tmp_path / f"twin-{name}", all_frames=name == "all"),
            tmp_path / name,
            frames=10,
        )
        for name in ("fair", "all")
    }
    with pytest.raises(PolecastError, match="twin was built from 5 of the real test frames"):
        polecast.crossval(real, sims["all"], tmp_path / "out", **quick)
    busier = polecast.augment(real[-3:], tmp_path / "busier", objects=(1, 2))
    twin = polecast.make_twin(busier, tmp_path / "twin-busier", all_frames=True)
    with pytest.raises(PolecastError, match="twin was built from 3 of the real test frames"):
        polecast.crossval(
            real, polecast.generate(twin, tmp_path / "s", frames=10), tmp_path / "out"
        )
    with pytest.raises(PolecastError, match="identical frames"):
        polecast.crossval(real[:15], real, tmp_path / "out", **quick)
    table = polecast.crossval(real, sims["fair"], tmp_path / "out", real_shares=[0.5], **quick)
    assert (
        list(dict.fromkeys(table.trained_on))
        == ["real", "sim", "mixed", "real 50%", "mixed 50%", "pretrained"]
        and len(table) == 12
    )
    shipped = table.set_index(["trained_on", "tested_on"]).loc["pretrained", "real"]
    found = polecast.detect("pretrained", real[20:], tmp_path / "found")
    scored = polecast.evaluate(found, real, classes=["vehicle"], range_m=45)
    assert shipped.f1 == pytest.approx(scored.f1[0]) and shipped.f1 > 0
    by_class = pd.read_csv(tmp_path / "out/classes.csv").groupby(["trained_on", "tested_on"])
    assert by_class.get_group(("pretrained", "real")).iloc[0, 2:].tolist() == [
        "car",
        shipped.labels,
        pytest.approx(shipped.recall, abs=1e-4),
    ]
    assert set(table[table.tested_on == "real"].labels) == {
        sum((f.labels.points >= 5).sum() for f in real[20:])
    }
    browser.get((tmp_path / "out/report.html").as_uri())
    assert (
        "in both real training and real test" in browser.find_element("class name", "answer").text
    )
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 3 and min(widths) > 200
    quick |= {"steps": 30, "iou": 0.05, "overwrite": True}
    again = polecast.crossval(real, sims["fair"], tmp_path / "out", **quick)
    assert again.f1[0] == again.f1_retuned[0] > 0


@pytest.mark.parametrize("name", [field.name for field in fields(TwinData)])
def test_a_damaged_twin_is_named(name, tmp_path):
    arrays = dict(np.load(next((Path(__file__).parents[1] / "release").rglob("twin.npz"))))
    np.savez(tmp_path / "twin.npz", **arrays | {name: np.array(1.0)})
    with pytest.raises(polecast.PolecastError, match="not a twin file"):
        read_twin(tmp_path / "twin.npz")
