import numpy as np
import pytest
import torch
from helpers import flat, with_camera
from safetensors.torch import load_file, save_file

import polecast
from polecast import PolecastError
from polecast.datasets.levelled import LevelledDataset
from polecast.perception.config import PRESETS, ModelConfig
from polecast.perception.crops import DatasetCrops
from polecast.perception.detector import Detector

TRAFFIC = {
    "mix": {"box": 1},
    "sampler": {"objects": [8, 10], "sizes_m": {"other": [[4, 2, 1.5], [0, 0, 0]]}},
}
QUICK = {"range_m": 25, "steps": 2}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    scene = flat(
        height_m=4,
        pitch_deg=9,
        yaw_deg=20,
        range_m=[1, 28],
        top={"traffic": TRAFFIC, "weather": {"sunshine": False}},
    )
    for name, yaw in (("left", 70), ("right", -10)):
        with_camera(
            scene,
            name=name,
            height_m=9,
            pitch_deg=35,
            yaw_deg=yaw,
            distortion=[-0.1, 0.02, 0, 0],
            range_m=[1, 28],
        )
    return polecast.generate(scene, tmp_path_factory.mktemp("data"), frames=10)


def test_pictures_stay_aligned_with_the_augmented_cloud(data):
    config = ModelConfig(
        preset=PRESETS["small"], classes={"other": ["other"]}, range_m=25, inputs="fused"
    )
    crops = DatasetCrops(LevelledDataset(data), config, lambda *_: None)
    rng = np.random.default_rng(0)
    on_objects = []
    beside = []
    for _ in range(40):
        _, views, targets = crops.pool(0).draw(rng)
        for image, places in zip(views.images, views.places[:, 1], strict=True):
            grey, seen = image.mean(axis=2), np.abs(places).max(axis=2) < 1
            u, v = (
                ((places.clip(-1, 0.999) + 1) / 2 * grey.shape[::-1]).astype(int).transpose(2, 0, 1)
            )
            bright = grey[v, u] > 1.25 * np.median(grey)
            on_objects += bright[seen & (targets.heat[0] == 1)].tolist()
            beside += bright[seen & (targets.heat[0] < 0.01)].tolist()
    assert len(on_objects) > 50 and np.mean(on_objects) > 0.97 and np.mean(beside) < 0.2


@pytest.mark.parametrize(
    ("inputs", "uses"),
    [("lidar", (True, False)), ("camera", (False, True)), ("fused", (True, True))],
)
def test_each_model_uses_its_own_inputs(data, tmp_path, inputs, uses):
    detector = Detector.load(polecast.train(data, tmp_path, inputs=inputs, **QUICK))
    source = LevelledDataset(data)
    detector.network.head.bias.data[0] = 0
    pose = source.level_frame(0).level_from_sensor
    same, other_cloud, other_pictures = (
        detector.candidates(source.points(cloud), data.images(pictures), pose).score
        for cloud, pictures in ((0, 0), (1, 0), (0, 1))
    )
    assert tuple(not np.array_equal(same, other) for other in (other_cloud, other_pictures)) == uses
    assert len(polecast.detect(tmp_path, data[:1], tmp_path / "found")) == 1


def test_a_timm_backbone_takes_local_weights(data, tmp_path, torchvision):
    import timm

    weights = timm.create_model("test_efficientnet").state_dict()
    save_file(weights, tmp_path / "net.safetensors")
    given = {"inputs": "fused", "image_weights": tmp_path / "net.safetensors", **QUICK}
    model = polecast.train(data, tmp_path / "model", image_backbone="test_efficientnet", **given)
    trained = load_file(model / "model.safetensors")["camera.backbone.body.conv_stem.weight"]
    torch.testing.assert_close(trained, weights["conv_stem.weight"], atol=0.02, rtol=0)
    assert Detector.load(model).config.image_backbone == "test_efficientnet"
    with pytest.raises(
        PolecastError, match="not the safetensors weights of timm's efficientnet_b4"
    ):
        polecast.train(data, tmp_path / "wrong", preset="large", **given)
    with pytest.raises(PolecastError, match="unknown timm model"):
        polecast.train(data, tmp_path / "hub", image_backbone="no such net", **given)


def test_a_camera_model_needs_pictures(tmp_path):
    bare = polecast.generate(flat(top={"traffic": TRAFFIC}), tmp_path / "bare", frames=10)
    with pytest.raises(PolecastError, match="no pictures"):
        polecast.train(bare, tmp_path / "model", inputs="camera", **QUICK)
