"""The ground under a sensor that is turned any way at all."""

import numpy as np
import pytest
from helpers import rotation
from scipy.spatial.transform import Rotation
from sites import cars, cast, ceiling, random_blocks, rays, walls

import polecast
from polecast.datasets.ground_search import find_ground

SITES = ["square", "canyon", "tunnel", "canopy", "facade", "origin on the ground"]


def scene(site, seed):
    """Returns in a frame with z up, and the height of its origin above the ground."""
    rng = np.random.default_rng(seed)
    height_m = rng.uniform(2.5, 9)
    kind = rng.choice(["os1", "narrow"])
    if site == "canyon":
        half_m = rng.uniform(6, 12)
        blocks = walls(half_m, 30) + cars(rng, 14, half_m - 2)
    elif site == "tunnel":
        half_m, height_m = rng.uniform((4.5, 2.5), (8, 4.8))
        blocks = walls(half_m, 6) + ceiling(200, 9, rng.uniform(5, 6)) + cars(rng, 10, half_m - 2)
    elif site == "canopy":
        height_m = rng.uniform(2.5, 5)
        blocks = ceiling(40, 25, rng.uniform(5.5, 7)) + cars(rng, 30)
    elif site == "facade":
        kind = "narrow"
        blocks = [[(rng.uniform(36, 45), -60, 0), (50, 60, 30)], *cars(rng, 25, 12)]
    else:
        blocks = random_blocks(rng)
    pitch = rng.uniform(8, 20) if kind == "narrow" else rng.uniform(0, 30)
    pose = rotation(0, pitch, rng.uniform(-10, 10), degrees=True)
    xyz_m = cast(rng, rays(rng, kind) @ pose.T, np.array([0, 0, height_m]), blocks)
    if site == "origin on the ground":
        xyz_m[:, 2] += height_m
        height_m = 0.0
    return xyz_m, height_m


def assert_is_plane(plane, up, height_m, degrees=1.0, metres=0.15):
    assert plane[:3] @ up > np.cos(np.radians(degrees))
    assert plane[3] == pytest.approx(height_m, abs=metres)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("site", SITES)
def test_the_ground_is_found_under_any_rotation(site, seed):
    xyz_m, height_m = scene(site, seed)
    turn = Rotation.random(random_state=seed + 10 * SITES.index(site))
    ground = find_ground([turn.apply(xyz_m)])
    assert_is_plane(ground.plane, turn.apply([0, 0, 1]), height_m)
    assert ground.doubt is None


def empty_tunnel():
    rng = np.random.default_rng(0)
    blocks = walls(5, 6) + ceiling(200, 9, 6)
    return cast(rng, rays(rng, "os1"), np.array([0, 0, 4.0]), blocks)


def test_an_empty_tunnel_is_in_doubt_unless_a_hint_says_which_way_is_up():
    upside_down_m = empty_tunnel() * (1, -1, -1)
    assert "as much like the ground" in find_ground([upside_down_m]).doubt
    ground = find_ground([upside_down_m], up=np.array([0, 0, -1.0]))
    assert_is_plane(ground.plane, (0, 0, -1), 4)
    assert ground.doubt is None


def test_a_hint_that_the_clouds_contradict_is_not_followed():
    xyz_m, height_m = scene("square", 0)
    ground = find_ground([xyz_m * (1, -1, -1)], up=np.array([0, 0, 1.0]))
    assert_is_plane(ground.plane, (0, 0, -1), height_m)


@pytest.mark.parametrize(
    "xyz_m",
    [
        np.empty((0, 3)),
        np.ones((500, 3)),
        np.outer(np.linspace(1, 50, 500), (1, 0, 0)),
        np.random.default_rng(0).uniform(-30, 30, (20_000, 3)),
    ],
    ids=["empty", "one point", "a line", "noise"],
)
def test_clouds_without_a_surface_have_no_ground(xyz_m):
    assert find_ground([xyz_m]).plane is None


@pytest.mark.parametrize("folder", ["streets/delft", "freeway"])
def test_a_real_ground_turns_with_its_clouds(real_data, tmp_path, folder):
    dataset = polecast.import_dataset(real_data / folder, tmp_path).dataset
    plane = np.array(dataset.manifest.sensors[0].ground_plane)
    assert plane[2] > 0.85
    for turn in Rotation.random(3, random_state=0):
        ground = find_ground([turn.apply(frame.xyz_m) for frame in dataset[:3]])
        assert_is_plane(ground.plane, turn.apply(plane[:3]), plane[3], 2.5, 0.25)
