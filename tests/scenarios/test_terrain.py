import json

import numpy as np
import pytest
import trimesh
from helpers import box, cli, first_frame, flat, inside, ranges, rotation, with_camera, world_xyz
from maps import Osm, flyover, flyover_z, on_site, traffic, xodr, xodr_road
from pyproj import Transformer

import polecast
from polecast import PolecastError, load_scenario
from polecast.scenarios.materials import Material
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.build import build_site
from polecast.scenarios.site.terrain.raster import forget_sumos_proj_data
from polecast.scenarios.site.terrain.surface import HeightGrid, grid_points_m
from polecast.scenarios.world import build_world
from polecast.sensors.simulate import mount_sensors

SLOPE = {"slope_percent": 8, "uphill_deg": 30}
GRADIENT = 0.08 * np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])


def bottom_corners(boxes):
    return boxes.corners_m()[:, ::2]


def sloping_mesh(tmp_path, faces="f 1 2 3 4"):
    (tmp_path / "m.obj").write_text(
        f"v -200 -200 -8\nv 200 -200 8\nv 200 200 8\nv -200 200 -8\n{faces}\n"
        # A canopy over the road, which is nobody's ground.
        "v 20 -9 6\nv 40 -9 6\nv 40 9 6\nv 20 9 6\nf 5 6 7 8\n"
    )
    return {"layout": "crossroads", "scenery": False, "meshes": [{"path": tmp_path / "m.obj"}]}


def test_a_slope_gives_the_ranges_of_a_plane_and_the_pole_stands_on_it():
    scene = flat(top={"site": {"terrain": SLOPE}}, pitch_deg=10)
    scene["units"][0]["position_m"] = [30, -10]
    frame = first_frame(scene)
    xyz = world_xyz(frame)
    assert frame.world_from_sensor[2, 3] == pytest.approx(6 + GRADIENT @ (30, -10))
    assert len(xyz) > 10_000 and np.abs(xyz[:, 2] - xyz[:, :2] @ GRADIENT).max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_vehicles_lie_on_a_slope_riders_pitch_and_people_stay_upright(seed):
    rng = np.random.default_rng(seed)
    kinds = ["car", "bus", "bicycle", "pedestrian"]
    actors = [
        box(rng.uniform(-30, 30, 2).tolist(), yaw=rng.uniform(-180, 180), name=k, speed_mps=5)
        for k in kinds
    ]
    boxes = (
        build_world(load_scenario(flat(actors, top={"site": {"terrain": SLOPE}})), 1)
        .actors_at(0)
        .boxes
    )
    corners = bottom_corners(boxes[:2])
    np.testing.assert_allclose(corners[..., 2], corners[..., :2] @ GRADIENT, atol=1e-9)
    np.testing.assert_allclose(boxes.centre_m[:, :2], [a["position_m"] for a in actors])
    np.testing.assert_allclose(boxes.velocity_mps[:, 2], boxes.velocity_mps[:, :2] @ GRADIENT)
    nose = rotation(*boxes.rpy_rad[2])[:, 0]
    assert nose[2] == pytest.approx(nose[:2] @ GRADIENT) and boxes.rpy_rad[2, 0] == 0
    assert not boxes.rpy_rad[3, :2].any()


def test_rates_on_a_crest_are_the_change_of_the_pose(tmp_path):
    path = xodr(tmp_path, xodr_road(z=[(0, 0, 0.09, -0.0003)]))
    actor = box([100, 18.25], speed_mps=15)
    scene = on_site(
        {"network": path, "terrain": "network", "scenery": False},
        (150, 28),
        actors=[actor],
        traffic={"sumo": False},
    )
    world = build_world(load_scenario(scene), 1)
    for boxes in (world.actors_at(t).boxes for t in (1, 3, 6)):
        x = boxes.centre_m[0, 0]
        grade = 0.09 - 0.0006 * x
        assert boxes.centre_m[0, 2] == pytest.approx(0.09 * x - 0.0003 * x**2 + 0.7, abs=0.02)
        assert boxes.rpy_rad[0, 1] == pytest.approx(-grade, abs=0.002)
        assert boxes.velocity_mps[0, 2] == pytest.approx(15 * grade, abs=0.03)
    rates = [world.actors_at(t).boxes.angular_velocity_radps[0] for t in np.arange(0, 6, 0.1)]
    assert np.mean(rates, axis=0) == pytest.approx((0, 15 * 0.0006, 0), abs=3e-4)


def test_camber_leans_each_side_toward_its_kerb():
    actors = [box([60, y]) for y in (-4, 4)]
    site = {"layout": "crossroads", "terrain": {"camber_percent": 2.5}, "scenery": False}
    _, boxes = traffic(on_site(site, actors=actors, traffic={"sumo": False}), 1)
    assert boxes.rpy_rad[:, 0] == pytest.approx([0.025, -0.025], abs=0.002)


@pytest.mark.parametrize(
    ("faces", "ground"), [("f 1 2 3 4", False), ("f 4 3 2 1", False), ("f 1 2 3 4", True)]
)
def test_road_users_stand_on_the_users_mesh(tmp_path, faces, ground, caplog):
    world, boxes = traffic(
        on_site(sloping_mesh(tmp_path, faces) | {"terrain": "meshes", "ground": ground})
    )
    corners = bottom_corners(boxes[boxes.class_name == "car"])
    assert ((np.abs(corners[..., 0] - 30) < 9) & (np.abs(corners[..., 1]) < 9)).any()
    np.testing.assert_allclose(corners[..., 2], 0.04 * corners[..., 0] + 0.02 * ground, atol=1e-6)
    people = boxes[boxes.class_name == "pedestrian"]
    above = people.centre_m[:, 2] - people.size_m[:, 2] / 2 - 0.04 * people.centre_m[:, 0]
    assert (
        above.max() == pytest.approx(0.14 * ground, abs=1e-6) and "would stand" not in caplog.text
    )
    assert (Material.LANE_PAINT in world.site.mesh.material) == ground


def test_the_top_of_a_solid_is_its_ground(tmp_path):
    trimesh.creation.box(bounds=[(-50, -50, -5), (50, 50, 3)]).export(tmp_path / "slab.ply")
    site = {"terrain": "meshes", "meshes": [{"path": tmp_path / "slab.ply"}]}
    assert first_frame(flat(top={"site": site})).world_from_sensor[2, 3] == pytest.approx(9)
    with pytest.raises(PolecastError, match="no ground under the unit 'pole'"):
        load_scenario(flat(top={"site": site}), {"units.0.position_m": [60, 0]})


def test_flat_stays_the_default_and_warns(tmp_path, caplog):
    _, boxes = traffic(on_site(sloping_mesh(tmp_path) | {"ground": False}), 1)
    assert not boxes.rpy_rad[:, :2].any() and "Set site.terrain to meshes" in caplog.text
    _, boxes = traffic(on_site({"network": flyover(tmp_path), "scenery": False}), 1)
    assert np.abs(bottom_corners(boxes)[..., 2]).max() < 0.13
    assert "differ by 7.0 m here, are dropped" in caplog.text
    assert (
        load_scenario(polecast.init_scenario(flyover(tmp_path), tmp_path / "s.yaml")).site.terrain
        == "network"
    )


def test_a_bridge_carries_its_road_over_the_other(tmp_path):
    actors = [box([-2, -30], yaw=90, speed_mps=4), box([-30, 2], speed_mps=4)]
    site = {"network": flyover(tmp_path), "terrain": "network", "centre_m": [0, 0]}
    scene = on_site(site, (40, 8), actors=actors)
    _, boxes = traffic(scene, 17, {"site.parked_cars": False, "traffic.pedestrians_per_hour": 0})
    upper = np.abs(np.sin(boxes.rpy_rad[:, 2])) > 0.9
    feet = boxes.centre_m[:, 2] - boxes.size_m[:, 2] / 2
    crossing = np.abs(boxes.centre_m[:, :2]).max(axis=1) < 8
    assert (crossing & upper).sum() > 2 and (crossing & ~upper).sum() > 2
    np.testing.assert_allclose(feet, upper * flyover_z(boxes.centre_m[:, 1]), atol=0.15)
    # From the lower road, one sees under the deck to the other side, and its underside above.
    view = {
        "elevations_deg": [0, 30],
        "azimuth_step_deg": 180,
        "height_m": 1,
        "yaw_deg": 180,
        "ideal": True,
    }
    keys = {
        "units.0": {"name": "u", "position_m": [9, 0], "sensors": [view]},
        "actors": [box([-40, 0])],
    }
    xyz = world_xyz(first_frame(load_scenario(scene, keys | {"traffic.sumo": False})))
    np.testing.assert_allclose(
        sorted(xyz.tolist()), [(-37.7, 0, 1), (9 - 5.1 * 3**0.5, 0, 6.1)], atol=0.03
    )


def test_ranges_on_terrain_match_open3ds_cast_of_the_whole_scene(tmp_path, open3d):
    scenario = load_scenario(
        on_site(
            {"network": flyover(tmp_path), "terrain": "network"},
            (30, 9),
            actors=[box([2, 60], yaw=90), box([15, 2])],
        )
    )
    world, shapes = build_world(scenario, 1), ShapeLibrary(scenario)
    actors, (lidar,) = world.actors_at(0), mount_sensors(scenario, world.site.mesh)
    frame, whole = lidar.scan(actors, 0), open3d.t.geometry.RaycastingScene()
    whole.add_triangles(world.site.mesh.vertices_m.astype("f4"), world.site.mesh.faces.astype("u4"))
    for k, name in enumerate(actors.shape):
        mesh, boxes = shapes.unit_mesh(name), actors.boxes
        vertices = (
            mesh.vertices_m * boxes.size_m[k] @ rotation(*boxes.rpy_rad[k]).T + boxes.centre_m[k]
        )
        whole.add_triangles(vertices.astype("f4"), mesh.faces.astype("u4"))
    pose = frame.world_from_sensor
    directions = frame.xyz_m / ranges(frame)[:, None] @ pose[:3, :3].T
    rays = np.hstack([np.tile(pose[:3, 3], (len(directions), 1)), directions]).astype("f4")
    agree = np.abs(whole.cast_rays(rays)["t_hit"].numpy() - ranges(frame)) < 2e-3
    assert agree.mean() > 0.999 and (frame.points["instance"] > 0).sum() > 200
    assert np.abs(actors.boxes.rpy_rad[:, 1]).max() > 0.05
    for k, id in enumerate(frame.labels.id):
        assert inside(frame.xyz_m[frame.points["instance"] == id], frame.labels, k, 1e-4).all()


def test_kerbs_paint_and_scenery_follow_the_slope():
    level, sloping = (
        build_site(load_scenario("t-junction", {"site.terrain": t})).mesh for t in ("flat", SLOPE)
    )

    def heights(mesh, material, gradient):
        corners = mesh.vertices_m[mesh.faces[mesh.material == material]]
        area = np.linalg.norm(
            np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1
        ).sum()
        return corners[..., 2] - corners[..., :2] @ gradient, area

    for material in (Material.ASPHALT, Material.LANE_PAINT, Material.CONCRETE, Material.WOOD):
        (a, area_a), (b, area_b) = (
            heights(level, material, (0, 0)),
            heights(sloping, material, GRADIENT),
        )
        assert (b.min(), b.max(), area_b) == pytest.approx(
            (a.min(), a.max(), area_a), abs=0.03, rel=0.01
        )
    assert heights(sloping, Material.WALL, GRADIENT)[0].min() < -1  # dug into the hill


@pytest.mark.parametrize("seed", range(3))
def test_a_grids_heights_are_those_of_its_triangles(seed):
    rng = np.random.default_rng(seed)
    points = grid_points_m(rng.uniform(-9, 9, 2), 8)
    grid = HeightGrid(points, rng.normal(size=points.shape[:2]))
    triangles = grid.triangles_m[rng.integers(len(grid.triangles_m), size=300)]
    xyz = np.einsum("nk,nkd->nd", rng.dirichlet([1, 1, 1], 300), triangles)
    np.testing.assert_allclose(grid.z_m(xyz[:, :2]), xyz[:, 2], atol=1e-6)


def hill(x, y):
    return 500 + 0.05 * x + 2 * np.cos(y / 40)


def write_raster(path, crs, to_local, corner, pixel, scale=1.0, **options):
    x, y = np.meshgrid(
        *(corner[k] + sign * pixel * (np.arange(300) + 0.5) for k, sign in enumerate((1, -1)))
    )
    forget_sumos_proj_data()
    import rasterio

    transform = rasterio.Affine(pixel, 0, corner[0], 0, -pixel, corner[1])
    with rasterio.open(
        path,
        "w",
        width=300,
        height=300,
        count=1,
        dtype="float32",
        crs=crs,
        transform=transform,
        **options,
    ) as file:
        file.write((hill(*to_local(x, y)) / scale).astype("f4"), 1)
    return path


@pytest.mark.parametrize("kind", ["world frame", "latitude and longitude", "feet"])
def test_a_height_raster(tmp_path, kind):
    site, utm = {"origin_deg": Osm().origin}, Transformer.from_crs(4326, 32632, always_xy=True)
    east, north = utm.transform(9, 48.1)
    if kind == "world frame":
        path = write_raster(
            tmp_path / "h.asc", None, lambda x, y: (x, y), (-150, 150), 1, driver="AAIGrid"
        )
    elif kind == "feet":
        crs = "+proj=utm +zone=32 +datum=WGS84 +units=ft"
        corner = ((east - 150) / 0.3048, (north + 150) / 0.3048)
        path = write_raster(
            tmp_path / "h.tif",
            crs,
            lambda x, y: (0.3048 * x - east, 0.3048 * y - north),
            corner,
            3.3,
            0.3048,
        )
    else:

        def to_local(lon, lat):
            x, y = utm.transform(lon, lat)
            return x - east, y - north

        path = write_raster(tmp_path / "h.tif", "EPSG:4326", to_local, (8.997, 48.103), 2e-5)
    frame = first_frame(flat(top={"site": site | {"terrain": path}}, pitch_deg=10))
    x, y, z = world_xyz(frame).T
    assert frame.world_from_sensor[2, 3] == pytest.approx(508, abs=0.01)
    assert len(z) > 10_000 and np.abs(z - hill(x, y)).max() < 0.01


def test_a_raster_with_a_crs_is_read_after_sumo_has_run(tmp_path):
    write_raster(tmp_path / "h.tif", "EPSG:32632", lambda x, y: (0 * x, 0 * y), (499850, 150), 1)
    scene = on_site({"layout": "campus", "terrain": "h.tif", "origin_deg": [0, 9]}, (30, 30))
    (tmp_path / "s.yaml").write_text(json.dumps(scene))
    assert cli("generate", "s.yaml", "-o", "out", "--frames", 1, cwd=tmp_path).returncode == 0
    assert polecast.open_dataset(tmp_path / "out")[0].world_from_sensor[2, 3] == pytest.approx(508)


def test_rasters_that_do_not_fit_are_named(tmp_path, caplog):
    def scene(path, **site):
        return on_site({"terrain": path, **site})

    far = write_raster(tmp_path / "far.tif", None, lambda x, y: (0 * x, y), (9000, 9000), 1)
    with pytest.raises(PolecastError, match=r"far.tif: covers \[9000"):
        load_scenario(scene(far))
    mapped = write_raster(
        tmp_path / "utm.tif", "EPSG:32632", lambda x, y: (0 * x, y), (5e5, 5e6), 1
    )
    with pytest.raises(PolecastError, match="site.origin_deg"):
        load_scenario(scene(mapped))
    (tmp_path / "text.tif").write_text("no")
    with pytest.raises(PolecastError, match="text.tif: not a readable raster"):
        load_scenario(scene(tmp_path / "text.tif"))
    small = write_raster(tmp_path / "small.tif", None, lambda x, y: (x, y), (-60, 60), 0.4)
    traffic(scene(small, layout="crossroads", scenery=False) | {"traffic": {"sumo": False}}, 1)
    assert "does not reach under" in caplog.text


def test_a_study_on_a_slope_equals_a_level_one_with_the_sensor_tilted_alike():
    """Turning the whole world about the pole's foot changes nothing that a sensor sees."""
    tilt = np.arctan(0.1)
    level = flat(
        [box([20, 0])], pitch_deg=10, height_m=6 * np.cos(tilt), offset_m=[6 * np.sin(tilt), 0]
    )
    x = 20 * np.cos(tilt) - 0.7 * np.sin(tilt)
    slope = flat(
        [box([x, 0])],
        pitch_deg=10 - np.degrees(tilt),
        top={"site": {"terrain": {"slope_percent": 10}}},
    )
    a, b = (polecast.sweep(scene, frames=1, radius_m=30).iloc[0] for scene in (level, slope))
    assert a.mean_points == b.mean_points > 20
    assert (
        b.road_coverage == pytest.approx(a.road_coverage, abs=0.02) and 0.2 < a.road_coverage < 0.98
    )
    assert b.blind_radius_m == pytest.approx(6 / (np.tan(np.radians(25) - tilt) + 0.1))


def test_place_stands_its_poles_on_the_ground(tmp_path):
    scenario = load_scenario("t-junction", {"site.terrain": SLOPE, "site.scenery": False})
    table = polecast.place(scenario, tmp_path, units=1, poles_m=[(40, 12)], frames=3)
    frames = list(polecast.simulate(tmp_path / "scenario.yaml", frames=3))
    assert frames[0].world_from_sensor[2, 3] == pytest.approx(5 + 0.12 + GRADIENT @ (40, 12))
    assert table.seen_share[0] > 0.3


def test_a_dataset_on_a_slope_knows_its_ground_and_its_camera_sees_it(tmp_path):
    scene = with_camera(
        flat([box([25, 3])], top={"site": {"terrain": SLOPE}}, pitch_deg=10), pitch_deg=15
    )
    scene["units"][0]["position_m"] = [5, 5]
    dataset = polecast.generate(scene, tmp_path / "out", frames=1)
    frame, plane = dataset[0], dataset.manifest.sensors[0].ground_plane
    assert np.abs(frame.xyz_m[frame.points["instance"] == 0] @ plane[:3] + plane[3]).max() < 1e-3
    assert not any(finding.is_fault for finding in polecast.check(dataset).findings)
    (picture,) = polecast.simulate_cameras(scene, frames=1)
    ray = picture.lens.unproject(np.array([[240.0, 260.0]]))[0]
    point = picture.world_from_sensor @ (*ray / ray[2] * picture.depth_m[260, 240], 1)
    assert (
        point[2] == pytest.approx(point[:2] @ GRADIENT, abs=0.01) and picture.labels.points[0] > 100
    )
