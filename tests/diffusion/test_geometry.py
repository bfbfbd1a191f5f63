"""Explicit camera modelling and the scattering of conditions, against exact depth."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import polecast
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.lens import Lens
from polecast.diffusion import geometry
from polecast.diffusion.camera_modelling import ExplicitCameraModelling, Link
from polecast.diffusion.conditions import BOX_GRID, ElementBatch, ElementEncoder, IdentityEncoder
from polecast.diffusion.geometry import Camera, correspondences, overlap, target_views
from polecast.diffusion.road_map import RoadMap
from polecast.diffusion.views import NO_ELEMENTS, Elements, View, shown_boxes

SIZE = (256, 144)
LENS = {"type": "camera", "width": SIZE[0], "height": SIZE[1]}
LEFT = LENS | {"height_m": 6, "pitch_deg": 20, "yaw_deg": 10, "distortion": [-0.15, 0.03]}
RIGHT = LENS | {"height_m": 9, "pitch_deg": 30, "yaw_deg": 40, "horizontal_fov_deg": 60}
SCENE = {
    "site": {"layout": "flat"},
    "actors": [
        {"shape": "box", "size_m": [4.5, 2, 1.6], "position_m": [14, 1], "yaw_deg": 30},
        {"shape": "box", "size_m": [8, 2.5, 3], "position_m": [24, 8], "yaw_deg": -70},
    ],
    "units": [
        {"name": "left", "position_m": [0, 0], "sensors": [LEFT]},
        {"name": "right", "position_m": [4, -7], "sensors": [RIGHT]},
    ],
}


@pytest.fixture(scope="module")
def frames():
    return list(polecast.simulate_cameras(SCENE, frames=1))


def camera_of(frame):
    return Camera.create(frame.lens, frame.world_from_sensor)


def ranges_m(frame):
    return frame.depth_m / geometry.pixel_rays(frame.lens)[..., 2]


def world_points_m(frame):
    points_m = geometry.pixel_rays(frame.lens) * ranges_m(frame).clip(0, 1e4)[..., None]
    return points_m @ frame.world_from_sensor[:3, :3].T + frame.world_from_sensor[:3, 3]


def view_of(frame):
    boxes = shown_boxes(frame.labels, frame.lens)
    return View(camera_of(frame), boxes, NO_ELEMENTS, ("sunny", "day"), np.zeros(3))


def agreement(query, key, scale):
    """The share of the actors' pixels whose counterparts show the same actor, and the gaps."""
    grid = correspondences(
        camera_of(query), camera_of(key), SIZE, scale * ranges_m(query).clip(0, 1e4)[None]
    )[0]
    found = np.isfinite(grid[..., 0]) & (ranges_m(query) < 40)
    u, v = ((grid[found] + 1) / 2 * SIZE - 0.5).round().astype(int).T
    gaps_m = np.linalg.norm(world_points_m(key)[v, u] - world_points_m(query)[found], axis=1)
    on_actor = query.mask[found] > 0
    return (key.mask[v, u] == query.mask[found])[on_actor].mean(), np.median(gaps_m)


def test_pixels_agree_at_the_true_depth_and_not_at_another(frames):
    for query, key in (frames, frames[::-1]):
        (same, gap_m), (wrong, wrong_gap_m) = (agreement(query, key, s) for s in (1, 1.4))
        assert same > 0.97 and gap_m < 0.08  # half a pixel on the road
        assert wrong < 0.5 and wrong_gap_m > 1


def test_the_layer_gathers_the_same_point_when_its_distribution_is_the_true_depth(frames):
    query, key = frames
    layer = ExplicitCameraModelling(128, 3, 4, anchors=128)
    layer.depth = torch.nn.Identity()
    errors = np.abs(
        np.log(geometry.depth_anchors_m(128)[:, None, None] / ranges_m(query).clip(0, 1e4))
    )
    logits = torch.tensor(-1e4 * errors, dtype=torch.float32)[None]
    values = torch.tensor(
        np.dstack([np.ones(SIZE[::-1]), world_points_m(key)]), dtype=torch.float32
    )
    link = Link(0, 0, camera_of(query), camera_of(key))
    total = (
        layer.aggregate(logits, values.permute(2, 0, 1)[None], [link])[0].permute(1, 2, 0).numpy()
    )
    true_m, is_near = world_points_m(query), ranges_m(query) < 40
    pose = np.linalg.inv(key.world_from_sensor)
    off_centre = np.abs(key.lens.project(true_m @ pose[:3, :3].T + pose[:3, 3]) / SIZE - 0.5).max(2)
    inside, outside = is_near & (off_centre < 0.47), is_near & ~(off_centre < 0.53)
    assert inside.sum() > 3000 and outside.sum() > 3000
    assert np.median(np.linalg.norm(total[inside, 1:] - true_m[inside], axis=1)) < 0.15
    assert np.abs(total[outside]).max() < 1e-3  # what falls outside has no weight


def test_target_views_are_those_that_overlap_most():
    def turned(yaw_deg, fov_px=128):
        c, s = np.cos(np.radians(yaw_deg)), np.sin(np.radians(yaw_deg))
        pose = np.array([[c, 0, s, 0], [0, 1, 0, 0], [-s, 0, c, 0], [0, 0, 0, 1]])
        return Camera.create(Lens.centred(*SIZE, fov_px), pose)

    assert overlap(turned(0), turned(0, 256)) == pytest.approx(0.25, abs=0.04)
    keys = [turned(180), turned(60), turned(0, 64), turned(20), turned(0)]
    assert target_views(turned(0), keys, 5) == [4, 2, 3, 1]
    assert overlap(turned(0), Camera.create(turned(0).lens, np.eye(4), "elsewhere")) == 0


def test_a_box_is_scattered_over_its_own_pixels_and_its_keypoints_can_learn(frames):
    views = list(map(view_of, frames))
    batch, encoder = (
        ElementBatch.create(views, [v.boxes for v in views]),
        ElementEncoder(8, 4, BOX_GRID),
    )
    embedding = torch.eye(8)[batch.elements.id]
    torch.nn.init.zeros_(encoder.place.weight), torch.nn.init.zeros_(encoder.place.bias)
    planes = encoder.scatter(embedding, batch, (18, 32))  # finer, there are gaps between keypoints
    for frame, view, plane in zip(frames, views, planes.detach().numpy(), strict=True):
        mask = np.append(0, frame.labels.id)[frame.mask[4::8, 4::8]]
        owner = np.where(plane[0] > 0, plane[1:].argmax(axis=0), 0)
        for id in (1, 2):
            middle = np.average(np.argwhere(owner == id), axis=0, weights=plane[0][owner == id])
            assert np.abs(middle - np.argwhere(mask == id).mean(axis=0)).max() < 0.5
            assert (owner[mask == id] == id).mean() > 0.9
            # Bilinear scattering reaches the neighbouring pixel, and no further.
            assert ndimage.maximum_filter(mask == id, 3)[owner == id].all()
        assert (view.covered == (frame.mask[1::2, 1::2] > 0)).mean() > 0.99
    (planes[:, 0] * torch.arange(32)).sum().backward()
    assert encoder.keypoints.head.bias.grad.view(-1, 4)[:, :3].abs().mean() > 0.01


def test_identity_features_are_sampled_from_the_objects_own_pixels(frames):
    views = list(map(view_of, frames))
    batch, encoder = ElementBatch.create(views, [v.boxes for v in views]), IdentityEncoder(3, 2)
    encoder.out = torch.nn.Identity()
    masks = [np.append(0, f.labels.id)[f.mask] == np.array([1, 2])[:, None, None] for f in frames]
    pairs = np.column_stack([batch.elements.id, np.arange(4)])
    found = encoder(torch.zeros(4, 3), batch, torch.tensor(np.array(masks)).float(), pairs, 3)
    np.testing.assert_allclose(found.detach()[:, 1:], [[0, 0], [1, 0], [0, 1]], atol=0.1)


def test_labels_that_show_nothing_are_no_condition():
    boxes = Boxes.create(
        "car",
        [(0, 0, 20), (0, 0, 30), (0, 0, 40), (0, 0, -9)],
        2,
        id=range(4),
        visibility=[1, 0, np.nan, np.nan],
    )
    assert shown_boxes(boxes, Lens.centred(*SIZE, 200)).id.tolist() == [0, 2]


def test_the_maps_pieces_cover_the_lanes():
    import shapely

    from polecast.diffusion.views import NAMES
    from polecast.scenarios.site.ground import build_ground

    scenario = polecast.load_scenario("t-junction")
    pieces: Elements = RoadMap(scenario).pieces
    lanes = pieces.select(pieces.name == NAMES.index("traffic lane"))
    road = build_ground(scenario).road
    assert shapely.contains_xy(road.carriageway, *lanes.centre_m[:, :2].T).all()
    area_m2 = lanes.size_m[:, :2].prod(axis=1).sum()
    assert 0.6 * road.carriageway.area < area_m2 < road.carriageway.area
