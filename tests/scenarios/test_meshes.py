import numpy as np
import pytest
import trimesh
from helpers import first_frame, flat, world_xyz

import polecast
from polecast import PolecastError, load_scenario
from polecast.scenarios.site.build import build_site


@pytest.mark.parametrize("suffix", ["ply", "obj", "glb"])
def test_meshes_stand_upright_where_they_were_put(tmp_path, suffix):
    # A wall 4 m high whose near face is at y = 10. In glTF that is y up, and -z for our y.
    wall = trimesh.creation.box((6, 4, 1) if suffix == "glb" else (6, 1, 4))
    if suffix == "glb":
        scene = trimesh.Scene()
        scene.add_geometry(
            wall, transform=trimesh.transformations.translation_matrix((2, 2, -10.5))
        )
        scene.export(tmp_path / "wall.glb")
    else:
        wall.apply_translation((2, 10.5, 2)).export(tmp_path / f"wall.{suffix}")
    site = {"meshes": [{"path": tmp_path / f"wall.{suffix}"}], "ground": False}
    xyz = world_xyz(first_frame(flat(model="uniform", beams=200, height_m=2, top={"site": site})))
    np.testing.assert_allclose(
        [xyz.min(axis=0), xyz.max(axis=0)], [[-1, 10, 0], [5, 10, 4]], atol=0.05
    )


def test_users_shapes_are_scaled_and_join_the_traffic(tmp_path):
    trimesh.creation.icosphere(4).export(tmp_path / "ball.obj")
    actor = {"shape": str(tmp_path / "ball.obj"), "size_m": [4, 2, 3], "position_m": [22, 0]}
    frame = first_frame(flat([actor]))
    on_object_m = world_xyz(frame)[frame.points["instance"] == 1]
    assert len(on_object_m) > 30
    np.testing.assert_allclose(
        np.linalg.norm((on_object_m - (22, 0, 1.5)) / (2, 1, 1.5), axis=1), 1, atol=0.003
    )
    shapes = {"pod": {"path": tmp_path / "ball.obj", "class": "van", "size_m": [3, 2, 2]}}
    labels = first_frame(
        load_scenario("highway", {"shapes": shapes, "traffic.mix": {"pod": 1}})
    ).labels
    assert set(labels.class_name) == {"van"} and labels.points.sum() > 0


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.ply", "ply\nbroken"), ("a.obj", "v 0 0 0\n"), ("a.fbx", ""), ("a.glb", "x")],
)
def test_a_bad_mesh_is_named_and_leaves_no_folder(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(PolecastError, match=f"{name}.*Export"):
        polecast.generate(
            flat(top={"site": {"meshes": [{"path": tmp_path / name}]}}), tmp_path / "out"
        )
    assert not (tmp_path / "out").exists()


def test_a_mesh_with_a_byte_order_mark_or_compression(tmp_path):
    def site(name, text, encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return build_site(
            load_scenario(
                flat(top={"site": {"ground": False, "meshes": [{"path": tmp_path / name}]}})
            )
        )

    for encoding in ("utf-8-sig", "utf-16"):
        mesh = site("a.obj", "v 1 0 0\nv 0 2 0\nv 0 0 3\nv 9 9 9\nf 1 2 3\n", encoding).mesh
        assert np.array_equal(mesh.vertices_m, np.diag([1, 2, 3]))
    with pytest.raises(PolecastError, match="without compression"):
        site("a.gltf", '{"extensionsRequired": ["KHR_draco_mesh_compression"]}')


def test_a_run_does_not_resume_over_a_changed_gltf_buffer(tmp_path):
    files = trimesh.exchange.gltf.export_gltf(trimesh.Scene(trimesh.creation.box((1, 1, 1))))
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    scene = flat(top={"site": {"meshes": [{"path": tmp_path / "model.gltf"}]}})
    polecast.generate(scene, tmp_path / "out", frames=1)
    with next(tmp_path.glob("*.bin")).open("ab") as file:
        file.write(bytes(4))
    with pytest.raises(PolecastError, match="another scenario's data"):
        polecast.generate(scene, tmp_path / "out", frames=2)
