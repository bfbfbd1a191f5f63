"""The second phase of training fits the codecs and fusers while the detector is frozen."""

from pathlib import Path

import numpy as np
import torch

from polecast.core.running.progress import Progress
from polecast.perception.config import COMPRESSIONS
from polecast.perception.detector import Detector
from polecast.perception.fitting import Schedule, fit
from polecast.perception.loss import detection_loss
from polecast.perception.shared_crops import SharedCrops
from polecast.perception.sharing import agent_attributes

_LEARNING_RATE = 4e-3
_THREE_AGENTS_SHARE, _ALONE_SHARE = 0.25, 0.08
_BACKGROUND_WEIGHT = 0.02


def fit_sharing(
    detector: Detector, crops: SharedCrops, steps: int, seed: int, folder: Path, progress: Progress
) -> None:
    """Every fuser learns from every ratio, so one model serves any link."""
    network, sharing = detector.network.eval(), detector.network.sharing
    classes, batch = len(detector.config.classes), detector.config.preset.batch
    for fuser in sharing.fusers:
        fuser.get_submodule("head").load_state_dict(network.head.state_dict())

    def loss(rng: np.random.Generator, step: int) -> torch.Tensor:
        max_agents = 2 + (rng.random() < _THREE_AGENTS_SHARE)
        drawn = [crops.draw(rng, max_agents, merged=False) for _ in range(batch)]
        count = min(len(crop.clouds) for crop in drawn)
        with torch.no_grad():
            features = network.features(
                [one for crop in drawn for one in crop.clouds[:count]]
            ).unflatten(0, (batch, count))
            # A code should keep the features where the sender's head detects objects.
            outputs = network.head(features.flatten(0, 1)).unflatten(0, (batch, count))
            importance = (
                outputs[:, :, :classes].sigmoid().amax(2, keepdim=True).sqrt() + _BACKGROUND_WEIGHT
            )
        received, reconstruction_loss = [], features.new_zeros(())
        for k, ratio in enumerate(rng.permutation(np.resize(COMPRESSIONS, batch)).tolist()):
            codec = sharing.codec(ratio)
            decoded = codec.decode(codec.encode(features[k]))
            error = (decoded - features[k]).square().mean(1, keepdim=True)
            reconstruction_loss = (
                reconstruction_loss + (error * importance[k]).sum() / importance[k].sum() / batch
            )
            received.append(torch.cat([features[k, :1], decoded[1:]]))
        stack = torch.stack(received).permute(0, 1, 3, 4, 2).contiguous()
        present = torch.from_numpy(
            (rng.random((batch, count)) > _ALONE_SHARE) | (np.arange(count) == 0)
        )
        present = present[..., None, None].expand(stack.shape[:-1]).to(stack.device)
        traits = torch.stack(
            [agent_attributes(crop.on_vehicle, crop.delays_s)[:count] for crop in drawn]
        ).to(stack.device)
        targets = [crop.targets for crop in drawn]
        fused = torch.cat([fuser(stack, present, traits) for fuser in sharing.fusers])
        return detection_loss(fused, targets * len(sharing.fusers)) + 2 * reconstruction_loss

    fit(sharing, loss, Schedule(_LEARNING_RATE, steps, seed), folder, progress, phase="sharing")
