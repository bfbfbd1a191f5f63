"""How road users and users' meshes look: textures, normals, finishes, decals and smooth edges."""

import numpy as np
import pytest
import trimesh
from PIL import Image
from trimesh.visual import TextureVisuals
from trimesh.visual.material import PBRMaterial

import polecast
from polecast.scenarios.shapes.catalogue import SHAPES
from polecast.sensors.camera.decals import Decal
from polecast.sensors.camera.looks import _built_in_looks

QUADRANTS = np.uint8([[(200, 0, 0), (0, 200, 0)], [(0, 0, 200), (200, 200, 0)]])


def picture(actors=(), weather=None, camera=None, **top):
    sensor = {"type": "camera", "width": 160, "height": 120, "height_m": 2} | (camera or {})
    data = {
        "site": {"layout": "flat"},
        "weather": {"sunshine": False} if weather is None else weather,
        "actors": list(actors),
        "units": [{"name": "pole", "position_m": [0, 0], "sensors": [sensor]}],
    }
    return next(iter(polecast.simulate_cameras(data | top, frames=1)))


def at(frame, *world_m):
    pose = np.linalg.inv(frame.world_from_sensor)
    u, v = frame.lens.project(pose[:3, :3] @ world_m + pose[:3, 3]).round().astype(int)
    return frame.colour[v, u].astype(int)


def textured_box(path, pixels, scale=(1, 1, 1)):
    """A box of 4 m with y up, whose side at -x shows the picture upright."""
    box = trimesh.creation.box((4, 4, 4))
    box.unmerge_vertices()
    uv = np.column_stack([box.vertices[:, 2] / 4 + 0.5, box.vertices[:, 1] / 4 + 0.5])
    material = PBRMaterial(baseColorTexture=Image.fromarray(pixels), metallicFactor=0.0)
    box.visual = TextureVisuals(uv, material)
    scene = trimesh.Scene()
    scene.add_geometry(box, transform=np.diag([*scale, 1.0]))
    scene.export(path)
    return str(path)


def with_mesh(path, as_actor, **keys):
    if as_actor:
        return picture([{"shape": path, "size_m": [4, 4, 4], "position_m": [9, 0]}], **keys)
    return picture(
        site={"layout": "flat", "meshes": [{"path": path, "position_m": [9, 0, 2]}]}, **keys
    )


@pytest.mark.parametrize("as_actor", [True, False])
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_a_texture_lies_where_its_uvs_put_it(tmp_path, as_actor, is_mirrored):
    pixels = QUADRANTS.repeat(16, 0).repeat(16, 1)
    path = textured_box(tmp_path / "box.glb", pixels, (1, 1, -1 if is_mirrored else 1))
    frame = with_mesh(path, as_actor)
    for row, z_m in enumerate((3, 1)):
        for column, y_m in enumerate((-1, 1) if is_mirrored else (1, -1)):
            assert ((at(frame, 7, y_m, z_m) > 90) == (QUADRANTS[row, column] > 0)).all()


def test_a_fine_texture_blends_to_its_mean_and_does_not_flicker(tmp_path):
    checks = np.uint8(np.indices((1024, 1024)).sum(axis=0) % 2 * 200)
    frame = with_mesh(textured_box(tmp_path / "box.glb", np.dstack([checks] * 3)), True)
    assert np.ptp(frame.colour[50:70, 70:90, 0]) <= 2 and 50 < frame.colour[60, 80, 0] < 130


def sphere(path, has_normals=True, **finish):
    ball = trimesh.creation.icosphere(1, 2.0)
    material = PBRMaterial(baseColorFactor=[200, 200, 200, 255], **finish)
    ball.visual = TextureVisuals(np.zeros((len(ball.vertices), 2)), material)
    ball.vertex_normals = ball.vertices / 2
    ball.export(path, include_normals=has_normals)
    return str(path)


@pytest.mark.parametrize("as_actor", [True, False])
def test_a_files_normals_make_a_coarse_sphere_shade_as_a_true_one(tmp_path, as_actor):
    steps = []
    for has_normals in (True, False):
        path = sphere(tmp_path / f"{has_normals}.glb", has_normals, metallicFactor=0.0)
        column = with_mesh(path, as_actor).colour[42:64, 78, 1].astype(int)
        steps.append(np.abs(np.diff(column)).max())
        assert column[0] > column[-1] + 10  # its top sees more of the sky
    assert steps[0] <= 3 < steps[1]


def test_a_smooth_metal_mirrors_the_sky_and_the_road_and_a_rough_one_does_not(tmp_path):
    contrasts = {}
    for name, metallic, roughness in (("chrome", 1.0, 0.0), ("cast", 1.0, 1.0), ("matt", 0.0, 1.0)):
        path = sphere(tmp_path / f"{name}.glb", metallicFactor=metallic, roughnessFactor=roughness)
        frame = with_mesh(path, True)
        contrasts[name] = at(frame, 7.3, 0, 3)[2] - at(frame, 7.3, 0, 1)[2]
    assert contrasts["chrome"] > 100 and max(contrasts["cast"], contrasts["matt"]) < 50


def test_edges_hold_the_covered_share_and_the_mask_stays_hard():
    box = {"shape": "box", "size_m": [2, 4, 8], "position_m": [11, 0]}
    shares = []
    for shift_m in np.arange(8) / 8 * 10 / 104.26:  # the edge moves by eighths of a pixel
        frame = picture([box | {"position_m": [11, -shift_m]}])
        row = frame.colour[30, 79:110, 2].astype(float) ** 2
        covered = np.append(np.ones(18), (row[18:] - row[-1]) / (row[18] - row[-1]))
        edge_px = frame.lens.project(np.array([2 + shift_m, 0, 10]))[0] - 78.5
        shares.append(covered.sum() - edge_px)
        assert frame.mask[30, 79:110].tolist() == (np.arange(31) + 0.5 < edge_px).tolist()
    assert np.abs(shares).max() < 0.25  # with one ray a pixel, it would reach 0.5


def test_every_vehicle_has_wheels_and_lamps_and_every_cab_a_grille():
    for name, shape in SHAPES.items():
        if shape.class_name in ("car", "van", "truck", "trailer", "bus"):
            for variant in [name] + [f"{name}.{k}-0" for k in (0, 5) if shape.vary]:
                looks, sheets = _built_in_looks(variant)
                found = set(np.unique(sheets))
                wanted = {Decal.RIM, Decal.TAIL_LAMP}
                if shape.class_name != "trailer":
                    wanted |= {Decal.HEADLAMP, Decal.CHROME, Decal.PILLAR}
                assert wanted <= found, variant
                assert np.isfinite(looks.normal).all()


def test_tail_lamps_are_red_and_shine_at_night():
    car = [{"shape": "saloon", "position_m": [7, 0]}]
    day, night = (picture(car, {"time_of_day": time}, {"height_m": 1}) for time in ("day", "night"))
    red, green = day.colour[..., 0].astype(int), day.colour[..., 1].astype(int)
    is_lamp = (red > 1.7 * green) & (red > 100) & (day.mask > 0)
    columns = np.nonzero(is_lamp)[1]
    assert (columns < 76).sum() > 5 and (columns > 83).sum() > 5
    assert np.median(night.colour[is_lamp, 0]) > 180 and np.median(night.colour) < 60
    np.testing.assert_array_equal(day.mask, night.mask)
