import numpy as np
import pytest
import trimesh

import polecast
from polecast.scenarios.actors import Actors, Body
from polecast.scenarios.materials import Material
from polecast.scenarios.shapes.catalogue import SHAPES
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.shapes.variants import STANDING, built_in_unit_mesh, shape_name
from polecast.scenarios.shapes.walkers import Walker
from polecast.scenarios.world import build_world
from polecast.sensors.simulate import mount_sensors

UNIT = {
    "name": "pole",
    "position_m": [12, 12],
    "sensors": [{"model": "os1-128", "height_m": 6, "ideal": True}],
}


def scenario(**data):
    return polecast.load_scenario({"format_version": 1, "units": [UNIT], **data})


def body(name, id, colour=(200, 200, 200)):
    shape = SHAPES[name]
    return Body(id, shape.class_name, name, shape.draw_size_m(np.random.default_rng(id)), colour)


@pytest.mark.parametrize("name", [name for name, shape in SHAPES.items() if shape.vary])
def test_models_differ_and_stay_in_their_box(name):
    meshes = [built_in_unit_mesh(f"{name}.{k}-0").vertices_m for k in range(3)]
    assert all(np.abs(vertices).max() <= 0.5 + 1e-9 for vertices in meshes)
    assert len({vertices.round(3).tobytes() for vertices in meshes}) == 3


def test_the_feet_take_turns_and_one_is_always_down():
    lead_m = []
    for phase in range(8):
        mesh = built_in_unit_mesh(f"pedestrian-walking.0-{phase}")
        shoes = mesh.vertices_m[mesh.faces[mesh.material == Material.RUBBER]].reshape(-1, 3)
        assert shoes[:, 2].min() == pytest.approx(-0.5)
        lead_m.append(shoes[shoes[:, 1] > 0, 0].mean() - shoes[shoes[:, 1] < 0, 0].mean())
    assert lead_m[2] > 0.5
    assert lead_m[4:] == pytest.approx(-np.array(lead_m[:4]))


@pytest.mark.parametrize("yaw_rad", [0, 1, -2.5])
def test_a_walker_far_from_the_origin_goes_through_the_gait_in_order(yaw_rad):
    person, heading = body("pedestrian-walking", 3), np.array([np.cos(yaw_rad), np.sin(yaw_rad)])
    poses = [np.array([*(5e5 + 0.1 * k * heading), 0, yaw_rad + 1e-3 * k]) for k in range(40)]
    steps = np.diff([int(person.variant(pose, 1.0)[-1]) for pose in poses]) % 8
    assert set(steps) == {0, 1}
    assert 1.2 < 3.9 / (steps.sum() / 8) < 1.8  # an adult's stride in metres
    assert person.variant(poses[0], 0.0).endswith(f"-{STANDING}")


def test_only_dark_cars_mirror_most_pulses():
    def mirrors(colour):
        cars = [body("saloon", id, colour) for id in range(100)]
        names = Actors.create(cars, np.zeros((100, 4)), np.zeros((100, 4))).shape.tolist()
        return sum(Material.MIRROR_PAINT in built_in_unit_mesh(name).material for name in names)

    assert 10 < mirrors((28, 28, 32)) < 40
    assert mirrors((232, 232, 230)) == 0


def test_traffic_varies_and_its_boxes_hold_every_ideal_return():
    mix = {"tractor-with-semi-trailer": 1, "tricycle": 1, "pickup": 1, "pedestrian-umbrella": 1}
    site = {"layout": "crossroads"}
    built = scenario(
        site=site, traffic={"mix": mix}, actors=[{"shape": "suv", "position_m": [20, 20]}]
    )
    world = build_world(built, 1)
    actors = world.actors_in_frame(0)
    assert actors.shape[0] == "suv"
    names = [shape_name(name) for name in actors.shape]
    assert all(name != variant for name, variant in zip(names[1:], actors.shape[1:], strict=True))
    trailers = actors.boxes[np.array(names) == "semi-trailer"]
    assert len(trailers) == names.count("tractor-unit") > 0
    assert set(trailers.class_name) == {"trailer"}
    assert ((trailers.size_m[:, 0] >= 11) & (trailers.size_m[:, 0] <= 13.6)).all()
    assert any(isinstance(SHAPES[name].vary, Walker) for name in names)
    frame = mount_sensors(built, world.site.mesh)[0].scan(actors, 0)
    owned = frame.points["instance"] == frame.labels.id[:, None]
    assert owned.sum() > 500
    assert frame.labels.contains(frame.xyz_m)[owned].all()


def test_a_users_mesh_keeps_a_name_that_is_built_in(tmp_path):
    trimesh.creation.box((2, 3, 4)).export(tmp_path / "mine.ply")
    shapes = {"pickup": {"path": str(tmp_path / "mine.ply"), "class": "van"}}
    library = ShapeLibrary(scenario(shapes=shapes))
    assert library["pickup"].class_name == "van"
    assert len(library.unit_mesh(body("pickup", 1).variant(np.zeros(4), None)).faces) == 12
    assert "pickup" not in library.default_mix({})
