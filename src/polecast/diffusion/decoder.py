"""Turns a small U-Net's output into a picture, as objects in front of a street.

A U-Net that trains for an hour cannot learn to draw vehicles, or even to copy a frame exactly. So
it gives each box a latent code, from which a light field network (Sitzmann et al., 2021) draws the
object ray by ray. It corrects the colours of the map, and says where the street is taken from the
camera's context frames.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from polecast.diffusion.camera_modelling import Link
from polecast.diffusion.conditions import ELEMENT_FEATURES, ElementBatch
from polecast.diffusion.ray_casting import cast_at_boxes

PATCH = 2  # with no VAE, a latent pixel is a square of this many pixels a side
_COLOURS, _CODE = 3 * PATCH**2, 10
UNET_OUTPUTS = _COLOURS + 2 + _CODE
CONTROL_PLANES = 4 * PATCH**2 + 5
_LAYERS = 3  # of boxes along a ray
_MARGIN_M = 0.15  # around a box, for its soft edge and the shade under it
_FREQUENCIES = (3.0, 6.0, 12.0)
_INTO_BOX_M = 0.7  # how far a ray usually goes into a box before it meets the object
_USUAL_RANGE_M = 20.0


class Rays(NamedTuple):
    """The P rays that meet a box in a batch of views, and what each pixel is known to show."""

    slot: Tensor  # (P,) index into (views, H, W, layers)
    latent: Tensor  # (P,) index into the flattened latent pixels
    box: Tensor  # (P,)
    share: Tensor  # (P,) its weight in its box's code
    encoded: Tensor  # (P, features)
    boxes: Tensor  # (N, features)
    control: Tensor  # (views, CONTROL_PLANES, h, w)
    ground: Tensor  # (views, colours, h, w) the map in plain colours
    log_range: Tensor  # (views, 1, h, w) to the nearest box or the ground, or NaN


class LayerDecoder(nn.Module):
    def __init__(self, width: int, channels: int, text_channels: int, key_channels: int) -> None:
        super().__init__()
        box_channels = channels + text_channels
        self.box = nn.Sequential(
            nn.Linear(ELEMENT_FEATURES + box_channels + _CODE, width),
            nn.SiLU(),
            nn.Linear(width, 2 * width),
        )
        self.ray = nn.Linear(6 * (1 + 2 * len(_FREQUENCIES)), width)
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in range(2))
        self.head = nn.Linear(width, 5)
        self.colour_head = nn.Linear(ELEMENT_FEATURES + box_channels + _CODE, 3)
        self.palette_head = nn.Linear(text_channels, 4 * 3)
        self.key = nn.Conv2d(key_channels, 1, 1)

    def cast(
        self,
        batch: ElementBatch,
        embedding: Tensor,
        names: Tensor,
        text: Tensor,
        has_ground: Sequence[bool],
    ) -> Rays:
        """Cast the views' rays at their boxes. `text` embeds each view's weather and time."""
        words = names[batch.elements.name] + text[batch.view]
        features = torch.cat([2 * embedding, words / 3], 1)
        width, height = batch.views[0].camera.lens.size
        planes, parts = np.zeros((len(batch.views), 8, height * width), np.float32), []
        planes[:, 0] = np.nan
        for number, (view, plane) in enumerate(zip(batch.views, planes, strict=True)):
            if has_ground[number] and view.ground:
                plane[0], plane[1:4] = view.ground.range_m.ravel(), view.ground.kinds.reshape(3, -1)
            first, end = batch.starts[number : number + 2]
            boxes = batch.elements.select(np.arange(first, end))
            size_m = boxes.size_m + 2 * _MARGIN_M
            hits = cast_at_boxes(view.camera.lens, boxes.centre_m, boxes.rotation, size_m)
            front, kept = hits.layer == 0, hits.layer < _LAYERS
            plane[0, hits.pixel[front]] = hits.range_m[front] + _INTO_BOX_M
            plane[4, hits.pixel[front]] = 1
            plane[5:, hits.pixel[front]] = hits.ends[front, 0].T
            pixel = number * height * width + hits.pixel
            parts.append([a[kept] for a in (pixel, first + hits.box, hits.layer, hits.ends)])
        pixel, box, layer, ends = map(np.concatenate, zip(*parts, strict=True))
        row, column = np.divmod(pixel, width)
        share = np.where(layer == 0, 1, 0.2)
        local = features.new_tensor(ends.reshape(-1, 6))
        angles = (local[..., None] * local.new_tensor(_FREQUENCIES)).flatten(1)
        known = features.new_tensor(planes).unflatten(2, (height, width))
        log_range = functional.avg_pool2d(known[:, :1].clamp(1).log(), PATCH)
        palette = self.palette_head(text / 6).view(-1, 4, 3)
        ground = torch.einsum("vkhw,vkc->vchw", known[:, 1:4], palette[:, 1:])
        control = [
            functional.pixel_unshuffle(known[:, 1:5], PATCH),
            functional.avg_pool2d(known[:, 5:], PATCH),
            (log_range - np.log(_USUAL_RANGE_M)).nan_to_num(),
            log_range.isfinite(),
        ]
        indices = pixel * _LAYERS + layer, row // PATCH * (width // PATCH) + column // PATCH, box
        slots, latents, rows = (torch.as_tensor(one, device=local.device) for one in indices)
        return Rays(
            slots,
            latents,
            rows,
            features.new_tensor(share / np.bincount(box, share)[box]),
            torch.cat([2 * local, angles.sin(), angles.cos()], 1),
            torch.cat([features.new_tensor(batch.features()), features], 1),
            3 * torch.cat(control, 1),
            functional.pixel_unshuffle(ground + palette[:, 0, :, None, None], PATCH),
            log_range,
        )

    def forward(
        self, outputs: Tensor, rays: Rays, context: Tensor, links: Sequence[Link]
    ) -> Tensor:
        """Return the latents of the pictures, from the U-Net's (views, UNET_OUTPUTS, h, w)."""
        own, gate, rest = outputs.tensor_split([_COLOURS, _COLOURS + 1], dim=1)
        street = self._street(rays.ground + own / 2, gate, context, links)
        opacity, colour = self._objects(rest.movedim(1, 3).flatten(0, 2), rays)
        count, _, height, width = outputs.shape
        shape = count, PATCH * height, PATCH * width
        # Alpha compositing: what a layer adds is dimmed by those in front of it.
        clear = outputs.new_ones(math.prod(shape) * _LAYERS).index_put((rays.slot,), 1 - opacity)
        passed = [outputs.new_ones(len(clear) // _LAYERS)]
        for layer in clear.view(-1, _LAYERS).unbind(1):
            passed.append(passed[-1] * layer)
        weight = opacity * torch.stack(passed[:-1], 1).flatten().index_select(0, rays.slot)
        objects = outputs.new_zeros(len(passed[0]), 3)
        objects = objects.index_add(0, rays.slot // _LAYERS, weight[:, None] * colour)
        behind = passed[-1].view(shape)[:, None] * functional.pixel_shuffle(street, PATCH)
        return functional.pixel_unshuffle(behind + objects.view(*shape, 3).movedim(3, 1), PATCH)

    def _street(self, own: Tensor, gate: Tensor, context: Tensor, links: Sequence[Link]) -> Tensor:
        """Blend the U-Net's street with the same camera's context frames, where no box hid it."""
        if not (same := [link[:2] for link in links if link.query_camera == link.key_camera]):
            return own
        rows, keys = torch.tensor(same, device=own.device).T
        colours, covered = context[:, :_COLOURS], context[:, _COLOURS : _COLOURS + 1]
        weights = (4 * self.key(context).float()).sigmoid() * (1 - 0.99 * covered)
        sums = own.new_zeros(len(own), 1 + _COLOURS, *own.shape[2:])
        sums = sums.index_add(0, rows, torch.cat([weights, weights * colours], 1)[keys])
        sums = sums * (2 + 2 * gate).clamp(max=6).exp()
        return (own + sums[:, 1:]) / (1 + sums[:, :1])

    def _objects(self, outputs: Tensor, rays: Rays) -> tuple[Tensor, Tensor]:
        """Return each ray's opacity and colour. The U-Net may hide it, as behind a tree."""
        shown, codes = outputs.index_select(0, rays.latent).tensor_split([1], dim=1)
        code = codes.new_zeros(len(rays.boxes), _CODE)
        code = code.index_add(0, rays.box, codes * rays.share[:, None])
        boxes = torch.cat([rays.boxes, 2 * code], 1)
        hidden, shifts = self.ray(rays.encoded), self.box(boxes).chunk(2, dim=1)
        for layer, shift in zip(self.hidden, shifts, strict=True):
            hidden = layer(functional.silu(hidden + shift.index_select(0, rays.box)))
        opacity, painted, colour = (
            self.head(functional.silu(hidden)).float().tensor_split([1, 2], 1)
        )
        paint = self.colour_head(boxes).float().index_select(0, rays.box)
        opacity = (2 * opacity).sigmoid() * (3 + shown).sigmoid()
        return opacity[:, 0], colour + (2 * painted).sigmoid() * paint
