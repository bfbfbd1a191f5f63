import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from polecast.perception.camera_branch import CameraBranch
from polecast.perception.config import PRESETS
from polecast.perception.views import Views

pytestmark = pytest.mark.usefixtures("torchvision")
PRESET = next(iter(PRESETS.values()))


def white_picture():
    places = np.zeros((1, len(PRESET.image_heights_m), 4, 4, 2), np.float32)
    images = np.full((1, *PRESET.image_size[::-1], 3), 255, np.uint8)
    return [Views(images, places, np.zeros((1, 4, 4, 3), np.float32))]


def backbone_input(branch):
    seen = []
    branch.backbone.body.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    with torch.no_grad():
        assert branch.eval()(white_picture()).shape == (1, PRESET.channels[0], 4, 4)
    return seen[0][0, :, 0, 0].numpy()


@pytest.mark.parametrize("name", ["test_efficientnet", "test_vit", "swin_tiny_patch4_window7_224"])
def test_a_backbone_gets_its_weights_and_its_normalisation(tmp_path, name):
    import timm

    classifier = timm.create_model(name)
    save_file(classifier.state_dict(), tmp_path / "w.safetensors")
    branch = CameraBranch(PRESET, name)
    branch.load_backbone(tmp_path / "w.safetensors")
    assert torch.equal(next(branch.backbone.parameters()), next(classifier.parameters()))
    settings = classifier.pretrained_cfg
    expected = np.subtract(1, settings["mean"]) / settings["std"]
    assert backbone_input(branch) == pytest.approx(expected, abs=1e-4)


def test_a_model_that_stores_no_normalisation_keeps_imagenets():
    branch = CameraBranch(PRESET, "test_vit")
    assert branch.backbone.mean[0] == 0.5
    state = branch.state_dict()
    del state["backbone.mean"], state["backbone.deviation"]
    branch.load_state_dict(state)
    assert backbone_input(branch)[0] == pytest.approx((1 - 0.485) / 0.229)
