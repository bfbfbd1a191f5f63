"""The small preset's rays, map and layers, against the renderer's exact depth and masks."""

import numpy as np
import pytest
import torch

import polecast
from polecast.diffusion import decoder
from polecast.diffusion.camera_modelling import ExplicitCameraModelling, Link
from polecast.diffusion.conditions import ElementBatch
from polecast.diffusion.geometry import Camera, pixel_rays
from polecast.diffusion.ray_casting import cast_at_boxes
from polecast.diffusion.road_map import RoadMap
from polecast.diffusion.views import NO_ELEMENTS, View, shown_boxes

CAMERA = {"type": "camera", "width": 128, "height": 72, "height_m": 7, "pitch_deg": 25}
CAMERA |= {"yaw_deg": -135, "ideal": True}
BOXES = [
    {"shape": "box", "size_m": [4.5, 2, 2.5], "position_m": [5, 5], "yaw_deg": 30},
    {"shape": "box", "size_m": [9, 2.5, 3], "position_m": [1, 2], "yaw_deg": -60},
]


def simulated(actors=(), sensors=(CAMERA,), **site):
    scenario = polecast.load_scenario(
        {
            "site": {"layout": "crossroads", "scenery": False} | site,
            "traffic": {"sumo": False},
            "actors": list(actors),
            "units": [{"name": "pole", "position_m": [13.5, 13.5], "sensors": list(sensors)}],
        }
    )
    return scenario, list(polecast.simulate_cameras(scenario, frames=1))


def camera_of(frame):
    return Camera.create(frame.lens, frame.world_from_sensor)


def ranges_m(frame):
    return frame.depth_m / (1 if frame.lens.is_fisheye else pixel_rays(frame.lens)[..., 2])


@pytest.mark.parametrize("lens", [{}, {"lens_model": "fisheye", "horizontal_fov_deg": 150}])
def test_rays_meet_the_boxes_at_the_rendered_depth(lens):
    _, (frame,) = simulated(BOXES, [CAMERA | lens])
    boxes = shown_boxes(frame.labels, frame.lens)
    hits = cast_at_boxes(frame.lens, boxes.centre_m, boxes.rotation, boxes.size_m)
    front, mask = hits.layer == 0, np.zeros(frame.mask.size, int)
    mask[hits.pixel[front]] = hits.box[front] + 1
    assert (mask != frame.mask.ravel()).sum() <= 2 and (hits.layer == 1).sum() > 10
    errors_m = np.abs(hits.range_m[front] - ranges_m(frame).ravel()[hits.pixel[front]])
    assert np.percentile(errors_m, 99) < 0.01
    np.testing.assert_allclose(np.abs(hits.ends).max(axis=2), 1, atol=1e-6)


def test_the_map_is_looked_up_where_the_rendered_rays_meet_a_slope():
    scenario, (frame,) = simulated(terrain={"slope_percent": 5, "uphill_deg": 200})
    ground = RoadMap(scenario).ground_in(camera_of(frame))
    is_near = ranges_m(frame) < 40
    assert np.percentile(np.abs(ground.range_m / ranges_m(frame) - 1)[is_near], 95) < 0.025  # kerbs
    road, pavement, paint = ground.kinds
    levels = frame.colour.mean(axis=2)
    asphalt_level = np.percentile(levels[(road == 1) & (paint == 0)], 90)
    for lighter in (pavement == 1, paint >= 0.75):
        assert lighter.sum() > 20 and np.percentile(levels[lighter], 10) > asphalt_level + 30


def test_the_depth_distribution_starts_at_the_known_range():
    low = CAMERA | {"name": "low", "height_m": 4, "pitch_deg": 15}
    _, frames = simulated(sensors=[CAMERA | {"name": "high"}, low])
    query, key = (ranges_m(frame).clip(0, 1e3) for frame in frames)
    points_m = [
        (pixel_rays(f.lens) * range_m[..., None]) @ f.world_from_sensor[:3, :3].T
        for f, range_m in zip(frames, (query, key), strict=True)
    ]
    values = torch.tensor(np.dstack([np.ones_like(key), points_m[1][..., :2]])).float()
    layer = ExplicitCameraModelling(20, 3, 4, anchors=20)
    layer.depth = torch.nn.Identity()

    def error_m(log_range):
        total = layer.aggregate(
            torch.zeros(1, 20, *query.shape),
            values.permute(2, 0, 1)[None],
            [Link(0, 0, *map(camera_of, frames))],
            torch.tensor(log_range).float()[None, None],
        )[0].numpy()
        rows = (total[0] > 0.3) & (query < 30)
        found_m = (total[1:, rows] / total[0, rows]).T
        return np.median(np.linalg.norm(found_m - points_m[0][rows, :2], axis=1))

    assert error_m(np.log(query)) < 0.2 < 1 < error_m(np.nan * query)


def test_near_objects_hide_far_ones_and_the_street(monkeypatch):
    monkeypatch.setattr(decoder, "_MARGIN_M", 0)
    _, (frame,) = simulated(BOXES)
    boxes = shown_boxes(frame.labels, frame.lens)
    views = [View(camera_of(frame), boxes, NO_ELEMENTS, ("sunny", "day"), np.zeros(3))] * 2
    layers = decoder.LayerDecoder(8, 4, 4, 13).requires_grad_(False)
    layers.palette_head.bias.zero_()
    layers._objects = lambda _, rays: (torch.ones(len(rays.box)), torch.eye(4, 3)[rays.box])
    rays = layers.cast(
        ElementBatch.create(views, [boxes] * 2),
        torch.zeros(4, 4),
        torch.zeros(20, 4),
        torch.zeros(2, 4),
        [True] * 2,
    )
    # The second view has a context frame of its own camera, with no box in it.
    context = torch.cat([torch.full((1, 12, 36, 64), -1.0), torch.zeros(1, 1, 36, 64)], 1)
    outputs = torch.zeros(2, decoder.UNET_OUTPUTS, 36, 64)
    outputs[:, 12] = 9
    link = Link(1, 0, views[0].camera, views[0].camera)
    layers.key.weight.zero_(), layers.key.bias.zero_()
    pictures = torch.nn.functional.pixel_shuffle(layers(outputs, rays, context, [link]), 2)
    colours = [(0, 0, 0), (1, 0, 0), (0, 1, 0)], [(-1, -1, -1), (0, 0, 1), (0, 0, 0)]
    for picture, palette in zip(pictures.movedim(1, 3).numpy(), colours, strict=True):
        assert (np.abs(picture - np.array(palette)[frame.mask]).max(axis=2) > 0.01).sum() <= 2
