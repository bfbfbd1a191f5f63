"""The light that `augment` takes from a photograph, against scenes whose light is known."""

from dataclasses import astuple, replace

import numpy as np
import pytest
import trimesh
from helpers import box, flat, with_camera
from PIL import Image
from sun_position import estimated
from trimesh.visual import TextureVisuals
from trimesh.visual.material import PBRMaterial

import polecast
from polecast.augmentation.ground_light import form_factor
from polecast.augmentation.lighting import find_lighting
from polecast.augmentation.photo_light import photo_light
from polecast.augmentation.photo_style import measure_photo_style
from polecast.augmentation.recorded_site import RecordedSite
from polecast.cli import cameras
from polecast.core.running.progress import silent
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.sensors.camera.light import environment_directions
from polecast.sensors.foreground import ShapeCasters

REAL = [
    box([20, 5], (6, 2.5, 4), name="truck"),
    {"shape": "van", "position_m": [24, -7], "yaw_deg": 60},
    {"shape": "saloon", "position_m": [12, 5], "yaw_deg": -20},
]
SUN = {"sun_azimuth_deg": 70, "sun_elevation_deg": 30}
NEW = box([17, 0.5], (2, 2, 2.5), name="other")  # half of its shadow falls into the truck's


def recording(folder, weather, actors=REAL):
    scene = flat(actors, model="os1-64", pitch_deg=15, top={"weather": weather})
    scene = with_camera(scene, height_m=8, pitch_deg=25, image_format="png")
    return polecast.generate(scene, folder, frames=1)


@pytest.fixture(scope="module")
def sunny(tmp_path_factory):
    return recording(tmp_path_factory.mktemp("sunny"), SUN)


def test_the_sun_and_its_shadows_darkness_are_found(sunny):
    found, error_deg = estimated(sunny)
    assert error_deg < 3
    assert found.sun.shade == pytest.approx([0.55 / (0.55 + 0.95 / 2)] * 3, abs=0.1)


@pytest.mark.parametrize("weather", [{"sunshine": False}, {"time_of_day": "night"}])
def test_contact_shadows_are_not_taken_for_a_sun(tmp_path, weather):
    assert estimated(recording(tmp_path, weather))[0].sun is None


def test_a_new_shadow_is_as_dark_as_a_real_one_and_does_not_add_to_it(sunny, tmp_path):
    result = polecast.augment(sunny, tmp_path / "new", overrides={"actors": [NEW]})
    truth = recording(tmp_path / "truth", SUN, [*REAL, NEW]).pictures[0].read()
    before, after = (data.pictures[0].read().colour.mean(axis=2) for data in (sunny, result))
    ground = (truth.mask == 0) & (truth.depth_m < 30)
    shadow = ground & (truth.colour.mean(axis=2) < 0.85 * np.median(before[ground]))
    is_new = before > 0.85 * np.median(before[ground])
    ratio = after / truth.colour.mean(axis=2)
    assert (shadow & is_new).sum() > 300
    assert np.median(ratio[shadow & is_new]) == pytest.approx(1, abs=0.12)
    # The new object's shadow alone shows where the two overlap.
    alone = recording(tmp_path / "alone", SUN, [NEW]).pictures[0].read().colour.mean(axis=2)
    both = shadow & ~is_new & (alone < 0.85 * np.median(before[ground]))
    assert both.sum() > 100 and np.median(ratio[both]) > 0.85


def test_the_command_says_what_it_found(sunny, tmp_path, capsys):
    cameras.augment(sunny.root, tmp_path, objects="0:0")
    (light,) = polecast.open_dataset(tmp_path).manifest.origin["augment"]["light"]
    assert light["basis"] == "estimated" and light["sun_deg"] == pytest.approx([70, 30], abs=3)
    assert f"put the sun at azimuth {light['sun_deg'][0]:.0f} and" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("given", "sun_deg"),
    [({"sun_deg": (-60, 48)}, [-60, 48]), ({"overrides": {"weather.sunshine": False}}, None)],
)
def test_the_user_overrides_the_estimate(sunny, tmp_path, given, sun_deg):
    result = polecast.augment(sunny, tmp_path, objects=(0, 0), **given)
    (light,) = result.manifest.origin["augment"]["light"]
    assert (light["basis"], light["sun_deg"]) == ("given", sun_deg)


def test_reflections_come_from_the_picture(sunny):
    photo = sunny.pictures[0].read()
    colour = photo.colour.copy()
    colour[:60, :240], colour[:60, 240:] = (200, 20, 20), (20, 200, 20)
    style = measure_photo_style(colour, photo.depth_m < 30)
    light = photo_light(replace(photo, colour=colour), photo.world_from_sensor, style, None)

    def seen(*direction):
        packed = light.environment.flat[(environment_directions() @ direction).argmax()]
        return np.array([packed >> shift & 255 for shift in (0, 8, 16)])

    left, right, overhead = seen(1, 0.3, -0.1), seen(1, -0.3, -0.1), seen(0, 0, 1)
    assert left[0] > 3 * left[1] and right[1] > 3 * right[0]
    assert overhead.min() > 2 * seen(0, 0, -1).max()


def test_a_box_hides_as_much_sky_as_random_rays_find():
    rng, low, high = np.random.default_rng(0), np.array([-2, -1, 0.15]), np.array([2, 1, 1.5])
    rays = rng.normal(size=(40_000, 3))
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True) + (0, 0, 1)  # by the cosine law
    for xy_m in rng.uniform(0, (3.5, 2.5), (8, 2)):
        ends = (np.array([low, high])[:, None] - (*xy_m, 0)) / rays
        hidden = (ends.min(axis=0).max(axis=1) < ends.max(axis=0).min(axis=1)).mean()
        assert form_factor(xy_m, high[:2], 1.5) == pytest.approx(hidden, abs=0.01)


def test_a_textured_gltf_asset_keeps_its_texture(sunny, tmp_path):
    mesh = trimesh.creation.box((3, 3, 3))
    mesh.unmerge_vertices()
    halves = np.uint8([[(200, 0, 0)], [(0, 0, 200)]]).repeat(16, 0).repeat(16, 1)
    material = PBRMaterial(baseColorTexture=Image.fromarray(halves), metallicFactor=0.0)
    mesh.visual = TextureVisuals(mesh.vertices[:, [2, 1]] / 3.1 + 0.5, material)
    mesh.export(tmp_path / "crate.glb")
    overrides = {
        "shapes.crate": {"path": str(tmp_path / "crate.glb"), "class": "other"},
        "actors": [{"shape": "crate", "size_m": [3, 3, 3], "position_m": [15, -4]}],
        "weather.sunshine": False,
    }
    frame = polecast.augment(sunny, tmp_path / "out", overrides=overrides).pictures[0].read()
    pose = np.linalg.inv(frame.world_from_sensor)
    for z_m, channel in ((2.3, 0), (0.7, 2)):
        u, v = frame.lens.project((pose @ (13.5, -4, z_m, 1))[:3]).round().astype(int)
        assert frame.colour[v, u, channel] > 2 * int(frame.colour[v, u, 2 - channel])


@pytest.mark.parametrize(
    ("name", "elevation_deg"),
    # The almanac gives 13.7 degrees for Garching at the TUMTraf picture's stamp.
    [("dair-v2x-c/infrastructure-side", None), ("tumtraf", 13.7)],
)
def test_the_light_of_real_recordings(real_data, tmp_path, name, elevation_deg):
    real = polecast.import_dataset(real_data / name, tmp_path).dataset
    real = real[25:26] if len(real) > 1 else real  # where moving cars stick out of their boxes
    shapes = ShapeCasters(ShapeLibrary(polecast.load_scenario(flat())))
    ((_, sun, _),) = map(astuple, find_lighting(real, RecordedSite(real), shapes, True, silent))
    assert (sun and sun[1]) == (elevation_deg and pytest.approx(elevation_deg, abs=3))


def test_a_fisheye_gets_objects_and_fog_by_range_and_keeps_its_black_rim(tmp_path):
    eye = {"lens_model": "fisheye", "width": 200, "height": 200, "image_format": "png"}
    eye |= {"horizontal_fov_deg": 210, "image_circle_deg": 200, "pitch_deg": 90, "height_m": 8}
    new = box([9, 0.5], (2, 2, 2.5), name="other")
    real, true = (
        polecast.generate(with_camera(flat(actors, pitch_deg=15), **eye), tmp_path / name, frames=1)
        for name, actors in (("real", REAL), ("true", [*REAL, new]))
    )
    seen, true = [], true.pictures[0].read()
    effects = [lambda frame, _: seen.append(frame) or frame.colour, "night", "fog"]
    made = polecast.augment(real, tmp_path / "made", overrides={"actors": [new]}, effects=effects)
    made = made.pictures[0].read()
    found, wanted = (
        one.mask == 1 + np.flatnonzero(one.labels.class_name == "other")[0] for one in (made, true)
    )
    assert (found & wanted).sum() > 0.95 * (found | wanted).sum()
    is_near = (true.depth_m < 40) & (wanted | (true.mask == 0))
    assert np.median(np.abs(seen[0].depth_m[is_near] - true.depth_m[is_near])) < 0.05
    is_outside = np.isnan(true.lens.rays(true.lens.pixel_grid())[..., 0])
    assert is_outside.sum() > 5000 and not made.colour[is_outside].any()
