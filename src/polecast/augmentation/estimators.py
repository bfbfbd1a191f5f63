"""Gets foreground masks and relative depth from files or models, and makes the depth metric."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from polecast.core.errors import PolecastError
from polecast.core.files.pictures import decode
from polecast.core.files.text import read_bytes
from polecast.core.frame import CameraFrame
from polecast.core.optional import require
from polecast.core.privacy import hugging_face_offline

# A picture, the names that it goes by, and (N, 4) boxes around its labelled objects, to (H, W).
Estimator = Callable[[CameraFrame, list[str], np.ndarray], np.ndarray]
_LEAST_RETURNS = 20
_LARGEST_SHARE = 0.25  # a larger mask is the road or the sky


def from_files(folder: Path, *, is_mask: bool) -> Estimator:
    """Return an estimator that reads each image's mask or depth map from `folder`."""
    if not folder.is_dir():
        raise PolecastError(f"{folder} is not a folder. Give the folder of masks or of depths.")

    served: dict[Path, tuple[str, str]] = {}

    def read(frame: CameraFrame, names: list[str], _: np.ndarray) -> np.ndarray:
        places = [folder / frame.unit / frame.sensor, folder / frame.sensor, folder]
        paths = [
            place / f"{name}{end}" for place in places for name in names for end in (".npy", ".png")
        ]
        if (path := next((path for path in paths if path.is_file()), None)) is None:
            raise PolecastError(
                f"{folder} has no {names[0]}.npy or .png for {frame.unit}/{frame.sensor}. Add it."
            )
        if served.setdefault(path, (frame.unit, frame.sensor)) != (frame.unit, frame.sensor):
            raise PolecastError(
                f"{path} would serve two cameras. Put each one's files in {folder}/<unit>/<camera>."
            )
        try:
            data = read_bytes(path)
            values = (
                decode(data, path, None)
                if path.suffix == ".png"
                else np.load(io.BytesIO(data), allow_pickle=False)
            )
            values = _one_layer(np.squeeze(values).astype(np.float32), is_mask)
            return _resized(values, frame.colour.shape[:2])
        except (ValueError, EOFError, TypeError):
            raise PolecastError(
                f"{path}: expected one number for each pixel. Save it again, with no colour map."
            ) from None

    return read


def _one_layer(values: np.ndarray, is_mask: bool) -> np.ndarray:
    if values.ndim != 3:
        return values
    if values.shape[2] > 4:
        if not is_mask:
            raise ValueError
        return values.max(axis=int(np.argmin(values.shape)))  # a mask for each object
    has_alpha = values.shape[2] in (2, 4)
    colour = values[..., : values.shape[2] - has_alpha]
    if not is_mask and np.ptp(colour, axis=2).any():
        raise ValueError
    return (
        values[..., -1] if is_mask and has_alpha and np.ptp(values[..., -1]) else colour.max(axis=2)
    )


def _resized(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = (
        ((np.arange(new) + 0.5) * old / new).astype(int)
        for old, new in zip(values.shape, shape, strict=True)
    )
    return values[np.ix_(rows, columns)]


def _load(folder: Path, model_class: str, processor_class: str) -> tuple[Any, Any]:
    transformers = require("transformers", "vision")
    local = {"local_files_only": True, "trust_remote_code": False}
    if not (folder / "config.json").is_file():
        raise PolecastError(
            f"{folder} has no config.json. Give a model's folder, as transformers saves it."
        )
    try:
        with hugging_face_offline():
            model, report = getattr(transformers, model_class).from_pretrained(
                folder, use_safetensors=True, output_loading_info=True, **local
            )
            if report["missing_keys"]:
                raise ValueError("it lacks some of the weights")
            processor = getattr(transformers, processor_class).from_pretrained(folder, **local)
        return model.eval().requires_grad_(False), processor
    except Exception as error:  # each kind of damage raises its own
        raise PolecastError(
            f"{folder}: cannot load it as {model_class} from safetensors: "
            f"{str(error).splitlines()[0]}"
        ) from None


def depth_anything(folder: Path) -> Estimator:
    """Load Depth Anything (Yang et al., 2024) as an estimator of relative depth."""
    model, processor = _load(folder, "DepthAnythingForDepthEstimation", "AutoImageProcessor")

    def estimate(frame: CameraFrame, *_: object) -> np.ndarray:
        outputs = model(**processor(images=frame.colour, return_tensors="pt"))
        (found,) = processor.post_process_depth_estimation(outputs, [frame.colour.shape[:2]])
        return found["predicted_depth"].numpy()

    return estimate


def segment_anything(folder: Path) -> Estimator:
    """Load Segment Anything (Kirillov et al., 2023) as a mask estimator, prompted by boxes."""
    model, processor = _load(folder, "SamModel", "SamProcessor")

    def estimate(frame: CameraFrame, _: list[str], boxes_px: np.ndarray) -> np.ndarray:
        foreground = np.zeros(frame.colour.shape[:2], bool)
        if len(boxes_px):
            given = processor(
                images=frame.colour, input_boxes=[boxes_px.tolist()], return_tensors="pt"
            )
            coarse = model(
                given["pixel_values"],
                input_boxes=given["input_boxes"].float(),
                multimask_output=False,
            )
            for one in coarse.pred_masks.split(1, dim=1):
                (mask,) = processor.post_process_masks(
                    one, given["original_sizes"], given["reshaped_input_sizes"]
                )
                foreground |= mask[0, 0].numpy() & (mask.float().mean().item() < _LARGEST_SHARE)
        return foreground

    return estimate


def metric_depth_m(
    relative: np.ndarray, pixels: np.ndarray, depth_m: np.ndarray
) -> np.ndarray | None:
    """Make a relative depth map metric. Return None if there are too few returns.

    A scale and an offset are fitted to the returns at (N, 2) whole pixels. Models give either
    depth or its inverse, so both are tried. The fit uses the robust Cauchy loss, since some
    returns lie behind what the camera sees.
    """
    values = relative[pixels[:, 1], pixels[:, 0]].astype(float)
    values, depth_m = values[np.isfinite(values)], depth_m[np.isfinite(values)]
    if len(values) < _LEAST_RETURNS or not np.ptp(values):
        return None
    fits = []
    for power in (1, -1):
        target = depth_m**power
        rows = np.column_stack([values, np.ones(len(values))]) / target[:, None]
        line = np.linalg.lstsq(rows, np.ones(len(rows)))[0]
        for tolerance in (0.2, 0.02):
            fit = least_squares(
                lambda p, a=rows: a @ p - 1,
                line,
                lambda _, a=rows: a,
                loss="cauchy",
                f_scale=tolerance,
                x_scale="jac",
            )
            line = fit.x
        fits.append((fit.cost, power, *line))
    _, power, scale, offset = min(fits)
    fitted = scale * relative + offset
    return np.where(fitted > 1e-4, fitted.clip(1e-4) ** power, np.inf).astype(np.float32)


def spread(range_m: np.ndarray) -> np.ndarray:
    """Fill each pixel that has no range from the nearest pixel that has one."""
    if not np.isfinite(range_m).any():
        return range_m
    nearest = ndimage.distance_transform_edt(
        np.isinf(range_m), return_distances=False, return_indices=True
    )
    return range_m[tuple(nearest)]
