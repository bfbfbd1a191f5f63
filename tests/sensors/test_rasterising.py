"""The rasteriser against Open3D's ray casting, which shares no code with it."""

import numpy as np
import pytest
import trimesh

import polecast
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert
from polecast.scenarios.actors import Actors
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.shapes.catalogue import SHAPES
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.shapes.walkers import Walker
from polecast.sensors.camera.packets import pixel_directions
from polecast.sensors.foreground import ShapeCasters
from polecast.sensors.rays import bare_rays
from polecast.sensors.simulate import mount_sensors

UNIT = {"name": "pole", "position_m": [0, 0]}
FLAT = {
    "site": {"layout": "flat"},
    "units": [UNIT | {"sensors": [{"model": "vlp16", "height_m": 5}]}],
}


def open3d_ranges_m(open3d, meshes, boxes, directions, origins=0):
    scene = open3d.t.geometry.RaycastingScene()
    for k, mesh in enumerate(meshes):
        placed_m = mesh.vertices_m * boxes.size_m[k] @ boxes.rotations()[k].T + boxes.centre_m[k]
        scene.add_triangles(placed_m.astype("f4"), mesh.faces.astype("u4"))
    rays = np.hstack([origins + 0 * directions, directions]).astype("f4")
    return scene.cast_rays(rays)["t_hit"].numpy()


def differences(open3d, library, name, rng, distance_m):
    """Count the hits, and the rays that disagree, for a shape in a random pose."""
    toward = rng.normal(size=3)
    centre_m = distance_m * toward / np.linalg.norm(toward)
    boxes = Boxes.create("car", centre_m, rng.uniform(1, 5, 3), rng.uniform(-3, 3, 3))
    directions = centre_m + rng.uniform(-2.5, 2.5, (3000, 3))
    rays = bare_rays(directions / np.linalg.norm(directions, axis=1, keepdims=True))
    hits = ShapeCasters(library).cast(rays, boxes, np.array([name]), np.zeros((1, 3), np.uint8))
    found_m = np.full(len(directions), np.inf)
    found_m[hits.ray] = hits.surfaces.range_m
    expected_m = open3d_ranges_m(open3d, [library.unit_mesh(name)], boxes, rays.directions)
    return len(hits.ray), (~np.isclose(found_m, expected_m, rtol=0, atol=1e-3)).sum()


def test_culling_back_faces_changes_no_built_in_shape(open3d):
    library, rng = ShapeLibrary(polecast.load_scenario(FLAT)), np.random.default_rng(0)
    names = list(SHAPES)
    for name, shape in SHAPES.items():
        if isinstance(shape.vary, Walker):
            names += [f"{name}.{model}-{rng.integers(9)}" for model in range(4)]
        elif shape.vary:
            names += [f"{name}.{model}-0" for model in range(8)]
    counts = {name: differences(open3d, library, name, rng, rng.uniform(5, 30)) for name in names}
    assert sum(hits for hits, _ in counts.values()) > 50_000
    assert {name: wrong for name, (_, wrong) in counts.items() if wrong > 1} == {}
    assert sum(wrong for _, wrong in counts.values()) <= 5  # rays that graze an edge


@pytest.mark.parametrize("triangles", [2, 17, 300, 25_000])
def test_loose_triangles_are_hit_from_both_sides_at_any_distance(open3d, tmp_path, triangles):
    rng = np.random.default_rng(triangles)
    corners = rng.normal(size=(triangles, 1, 3)) + rng.normal(size=(triangles, 3, 3)) / 2
    faces = np.arange(3 * triangles).reshape(-1, 3)
    trimesh.Trimesh(corners.reshape(-1, 3), faces, process=False).export(tmp_path / "soup.ply")
    shapes = {"soup": {"path": str(tmp_path / "soup.ply")}}
    library = ShapeLibrary(polecast.load_scenario(FLAT | {"shapes": shapes}))
    counts = [differences(open3d, library, "soup", rng, far_m) for far_m in (0.2, 1.5, 3, 8, 60)]
    hits, wrong = np.sum(counts, axis=0)
    assert hits > 20 and wrong <= 2


def test_no_ray_slips_between_two_triangles():
    """These rays meet the diagonals and the edges of a box."""
    steps = np.linspace(-1, 1, 2001)[1:-1]
    lines = [(steps, steps), (steps, -steps), (steps, 0 * steps + 1), (0 * steps - 1, steps)]
    targets = np.vstack([np.column_stack([0 * y + 9, y + 3, z - 3]) for y, z in lines])
    rays = bare_rays(targets / np.linalg.norm(targets, axis=1, keepdims=True))
    shapes = ShapeCasters(ShapeLibrary(polecast.load_scenario(FLAT)))
    box = Boxes.create("car", (10, 3, -3), 2)
    hits = shapes.cast(rays, box, np.array(["box"]), np.zeros((1, 3), np.uint8))
    assert len(hits.ray) == len(targets)
    expected_m = np.linalg.norm(targets[hits.ray], axis=1)
    np.testing.assert_allclose(hits.surfaces.range_m, expected_m, atol=1e-5)


def test_a_camera_sees_far_actors_and_one_that_reaches_around_it(open3d):
    camera = {"type": "camera", "width": 203, "height": 101, "height_m": 2, "pitch_deg": 5}
    scenario = polecast.load_scenario(FLAT | {"units": [UNIT | {"sensors": [camera]}]})
    names = np.array(["bus", "suv", "bicycle"])
    sizes_m = np.array([(12, 2.5, 3), (4.6, 1.9, 1.7), (1.8, 0.6, 1.7)])
    centres_m = np.column_stack([(2, 9, 5), (1.8, 0, -1.5), sizes_m[:, 2] / 2])
    boxes = Boxes.create("car", centres_m, sizes_m, [(0, 0, 0), (0, 0, 1), (0, 0, 2)], id=[1, 2, 3])
    (simulated,) = mount_sensors(scenario, Mesh.create((), (), 0))
    frame = simulated.scan(Actors(boxes, names, np.full((3, 3), 99, np.uint8)), 0)
    meshes, directions = map(ShapeLibrary(scenario).unit_mesh, names), pixel_directions(frame.lens)
    in_mount = boxes.transformed(invert(simulated.world_from_mount))
    expected_m = open3d_ranges_m(open3d, meshes, in_mount, directions) * directions[:, 0]
    assert (~np.isclose(frame.depth_m.ravel(), expected_m, rtol=0, atol=1e-3)).sum() <= 2
    assert (frame.labels.points > 100).all() and len(frame.labels) == 3
    assert frame.labels.points.sum() == np.isfinite(frame.depth_m).sum()
