"""`train-camera` and `generate --camera-model`, with both presets at a tiny size."""

import json
import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import polecast
from polecast import PolecastError
from polecast.core.optional import require
from polecast.diffusion import config, recordings
from polecast.diffusion.model import CameraModel
from polecast.diffusion.network import Instant

CAMERA = {"type": "camera", "width": 64, "height": 36, "height_m": 6, "pitch_deg": 25}
SENSORS = [CAMERA | {"name": "a"}, CAMERA | {"name": "b", "yaw_deg": 15, "image_format": "png"}]
CAR = {"shape": "box", "class": "car", "size_m": [5, 3, 2], "position_m": [13, -6], "yaw_deg": 90}
SCENE = {
    "site": {"layout": "flat"},
    "rate_hz": 2,
    "actors": [CAR | {"speed_mps": 2}],
    "units": [{"name": "pole", "position_m": [0, 0], "sensors": SENSORS}],
}
TINY = {"size_px": (32, 16), "sampling_steps": 3, "instants_a_step": 2, "guidance": 1.5}


def files(root):
    return {str(p.relative_to(root)): p.read_bytes() for p in root.rglob("*.*") if p.is_file()}


@pytest.fixture(scope="module", autouse=True)
def tiny_presets():
    with pytest.MonkeyPatch.context() as patch:
        for name, preset in config.PRESETS.items():
            narrow = {"condition_channels": 16, "context_channels": 8}
            patch.setitem(config.PRESETS, name, preset.model_copy(update=TINY | narrow))
        yield


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return polecast.generate(SCENE, tmp_path_factory.mktemp("data"), frames=12, workers=1)


@pytest.fixture(scope="module")
def model(data, tmp_path_factory):
    return polecast.train_camera(data, tmp_path_factory.mktemp("model"), steps=110)


def test_the_model_learns_to_paint_a_box_where_it_is(data, model, tmp_path):
    painted = polecast.generate(SCENE, tmp_path / "a", frames=1, camera_model=model)
    empty = polecast.generate(SCENE | {"actors": []}, tmp_path / "b", frames=1, camera_model=model)
    for with_box, without, true in zip(
        painted.pictures, empty.pictures, data.pictures, strict=False
    ):
        change = np.abs(with_box.read().colour.astype(int) - without.read().colour).mean(axis=2)
        is_box = true.read().mask > 0
        assert change[is_box].mean() > 3 * change[~is_box].mean()


def test_only_the_pictures_differ_and_a_resumed_run_gives_the_same_bytes(model, tmp_path):
    lidar = {"model": "vlp16", "height_m": 5}
    sensors = [*SENSORS[:1], SENSORS[1] | {"rate_hz": 4}, lidar]
    scene = SCENE | {"units": [SCENE["units"][0] | {"sensors": sensors}]}
    plain = polecast.generate(scene, tmp_path / "plain", frames=3)
    whole = polecast.generate(scene, tmp_path / "whole", frames=3, camera_model=model)
    ours, theirs = files(whole.root), files(plain.root)
    pictures = {str(image.path.relative_to(whole.root)) for image in whole.pictures}
    assert ours.keys() == theirs.keys() and len(pictures) == 9
    assert {name for name in ours if ours[name] != theirs[name]} == pictures | {
        "dataset.json",
        ".polecast-files",
    }
    assert whole.pictures[1].read().colour.shape == (36, 64, 3)

    part = polecast.generate(scene, tmp_path / "part", frames=2, camera_model=model)
    part.pictures[2].path.unlink()
    assert files(polecast.generate(scene, part.root, frames=3, camera_model=model).root) == ours
    for root, options in ((plain.root, {"camera_model": model}), (whole.root, {})):
        with pytest.raises(PolecastError, match="--camera-model is"):
            polecast.generate(scene, root, frames=4, **options)


def test_each_part_of_the_conditioning_reaches_the_picture(data, model):
    loaded = CameraModel.load(model)
    views = recordings.TrainingViews([data], loaded.config.preset, lambda *_: None)
    now, before = ([views.view(0, k, c) for c in (0, 1)] for k in (6, 2))
    usual = loaded.sample(Instant(now, [before]), [1, 2])
    np.testing.assert_array_equal(usual, loaded.sample(Instant(now, [before]), [1, 2]))
    for instant in (
        Instant(now),
        Instant(now, [before], uses_cross_view=False),
        Instant(now, [before], uses_identity=False),
    ):
        assert (loaded.sample(instant, [1, 2]) != usual).any()


def test_a_model_that_has_seen_no_roads_is_given_no_map(model):
    assert not config.read_config(model).has_map


def test_context_frames_are_drawn_from_before_and_after(data):
    views = recordings.TrainingViews([data], config.PRESETS["small"], lambda *_: None)
    rng, gaps_s = np.random.default_rng(0), []

    def place_m(view):
        return view.camera.world_from_camera[1, :3] @ view.boxes.centre_m[0]

    for instant in (views.draw(rng) for _ in range(150)):
        gaps_s += [(place_m(f[0]) - place_m(instant.views[0])) / 2 for f in instant.context]
    assert min(gaps_s) < -3 and max(gaps_s) > 3 and np.abs(gaps_s).min() > 0.4


def test_an_import_learns_from_its_lidars_labels(tmp_path):
    sensors = [SENSORS[0], {"model": "vlp16", "height_m": 5, "pitch_deg": 20}]
    scene = SCENE | {"units": [SCENE["units"][0] | {"sensors": sensors}]}
    dataset = polecast.generate(scene, tmp_path / "data", frames=2)
    expected_m = dataset.pictures[1].read().labels.centre_m
    for image in dataset.pictures:
        image.path.with_suffix(".txt").unlink()
    views = recordings.TrainingViews([dataset], config.PRESETS["small"], lambda *_: None)
    np.testing.assert_allclose(views.view(0, 1, 0).boxes.centre_m, expected_m, atol=1e-4)


def test_bad_input_is_explained(data, model, tmp_path, caplog):
    lidars = SCENE | {
        "units": [SCENE["units"][0] | {"sensors": [{"model": "vlp16", "height_m": 5}]}]
    }
    with pytest.raises(PolecastError, match="has none"):
        polecast.generate(lidars, tmp_path / "out", camera_model=model)
    with pytest.raises(PolecastError, match="no pictures with boxes"):
        polecast.train_camera(
            polecast.generate(lidars, tmp_path / "clouds", frames=1), tmp_path / "m"
        )
    with pytest.raises(PolecastError, match="is not a camera model"):
        polecast.generate(SCENE, tmp_path / "out", camera_model=data.root)
    with pytest.raises(PolecastError, match="other data or settings"):
        polecast.train_camera(data, model, steps=111)
    with pytest.raises(PolecastError, match="not a camera model. Choose a new"):
        polecast.train_camera(data, data.root)
    with pytest.raises(PolecastError, match="Give both"):
        polecast.train_camera(data, tmp_path / "m", preset="large")
    damaged = shutil.copytree(model, tmp_path / "damaged")
    (damaged / "model.safetensors").write_bytes(b"cut")
    with pytest.raises(PolecastError, match="damaged"):
        polecast.generate(SCENE, tmp_path / "out", camera_model=damaged)
    assert not (tmp_path / "out").exists() and not (tmp_path / "m").exists()
    polecast.generate(
        SCENE | {"weather": {"time_of_day": "night"}},
        tmp_path / "out",
        frames=1,
        camera_model=model,
    )
    assert "has not learnt the weather 'sunny by night'" in caplog.text


@pytest.fixture(scope="module")
def stable_diffusion(tmp_path_factory):
    """An untrained model with Stable Diffusion 1.5's blocks and folders, and few channels."""
    diffusers, transformers = (require(name, "diffusion") for name in ("diffusers", "transformers"))
    folder, widths = tmp_path_factory.mktemp("sd"), {"norm_num_groups": 4, "layers_per_block": 1}
    diffusers.UNet2DConditionModel(
        block_out_channels=(8, 8, 16, 16), cross_attention_dim=16, attention_head_dim=2, **widths
    ).save_pretrained(folder / "unet")
    diffusers.AutoencoderKL(
        down_block_types=["DownEncoderBlock2D"] * 2,
        up_block_types=["UpDecoderBlock2D"] * 2,
        block_out_channels=(8, 8),
        **widths,
    ).half().save_pretrained(folder / "vae", variant="fp16")
    diffusers.PNDMScheduler(
        beta_start=0.00085, beta_end=0.012, beta_schedule="scaled_linear"
    ).save_pretrained(folder / "scheduler")
    letters = [*"abcdefghijklmnopqrstuvwxyz."]
    words = [*letters, *(f"{letter}</w>" for letter in letters), "<|startoftext|>", "<|endoftext|>"]
    (folder / "tokenizer").mkdir()
    (folder / "tokenizer" / "vocab.json").write_text(
        json.dumps({w: k for k, w in enumerate(words)})
    )
    (folder / "tokenizer" / "merges.txt").write_text("#version: 0.2\n")
    text = transformers.CLIPTextConfig(
        vocab_size=len(words), hidden_size=16, intermediate_size=16, num_hidden_layers=1,
        num_attention_heads=2, bos_token_id=len(words) - 2, eos_token_id=len(words) - 1,
    )  # fmt: skip
    transformers.CLIPTextModel(text).save_pretrained(folder / "text_encoder")
    return folder


def test_the_large_preset_starts_from_stable_diffusion(data, stable_diffusion, tmp_path):
    base = shutil.copytree(stable_diffusion, tmp_path / "base")
    model = polecast.train_camera(data, tmp_path / "model", preset="large", base=base, steps=2)
    start = load_file(base / "unet" / "diffusion_pytorch_model.safetensors")
    trained = load_file(model / "model.safetensors")
    changes = [(trained[f"unet.{name}"] - weight).abs().max() for name, weight in start.items()]
    assert 0 < max(changes) < 1e-3
    assert len(torch.unique(trained["prompts"].flatten(1), dim=0)) == 20
    assert len(torch.unique(trained["names"], dim=0)) == len(trained["names"])

    (base / "unet" / "diffusion_pytorch_model.safetensors").rename(base / "unet" / "weights.bin")
    with pytest.raises(PolecastError, match="Pickled weights"):
        polecast.train_camera(data, tmp_path / "other", preset="large", base=base)
    painted = polecast.generate(SCENE, tmp_path / "out", frames=2, camera_model=model)
    assert [image.read().colour.shape for image in painted.pictures] == [(36, 64, 3)] * 4
