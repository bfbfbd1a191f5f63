"""The keys of a scenario's LiDARs and cameras."""

import functools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_yaml
from polecast.core.files.validation import Strict
from polecast.core.geometry.lens import (
    FISHEYE,
    LENS_MODELS,
    PINHOLE,
    Lens,
    fisheye_radius,
    fisheye_reach_rad,
)
from polecast.core.geometry.pose import make_pose
from polecast.core.names import find_name, suggest
from polecast.scenarios.beam_tables import read_beam_table, read_firing_times
from polecast.scenarios.fields import (
    XY,
    Elevation,
    ElevationSpan,
    File,
    Name,
    RangeSpan,
    existing_file,
    one_of,
)
from polecast.scenarios.scan_patterns import DirectionTable, PrismPattern
from polecast.scenarios.twin_file import read_twin

MAX_RAYS = 10_000_000
RETURN_MODES = ("strongest", "first", "last", "dual")
_WIDEST_PINHOLE_DEG = 170
_MAKERS = re.compile(r"^\s*(velodyne|ouster|hesai|robosense)", re.IGNORECASE)
SensorType = Annotated[str, one_of(["lidar", "camera"], "sensor type")]


@functools.cache
def lidar_presets() -> dict[str, dict[str, Any]]:
    return read_yaml(Path(__file__).with_name("lidar_presets.yaml"))


@dataclass(frozen=True)
class LidarModel:
    """A LiDAR's beams and range, from its preset or file with the scenario's overrides."""

    elevations_deg: tuple[float, ...]  # lowest first, so that the index is the ring
    azimuth_offsets_deg: tuple[float, ...]  # one for each beam, positive to the left
    azimuth_step_deg: float = 0.2
    horizontal_fov_deg: float = 360.0
    range_m: tuple[float, float] = (0.5, 120.0)
    dark_range_m: float = 100.0  # where half the returns from a 10% target are lost
    range_noise_m: float = 0.015
    measured_rays: int | None = None  # for a digital twin, which lists only two elevations
    # Where each beam starts: ahead, left and up in the turning head. None are listed if all are 0.
    origins_m: tuple[tuple[float, float, float], ...] = ()
    firing_times_s: tuple[float, ...] = ()  # of each beam, after its column's time
    window_centre_deg: float | None = None  # of a turning head's window, if it has one
    # A pattern takes the place of beams and columns, and lists only two elevations.
    pattern: DirectionTable | PrismPattern | None = None
    rays_per_s: float = 0.0
    divergence_mrad: float = 0.0
    return_separation_m: float = 0.7

    @property
    def columns(self) -> int:
        return math.ceil(self.horizontal_fov_deg / self.azimuth_step_deg - 1e-6)

    @property
    def rays(self) -> int:
        """The rays of a frame. For a pattern, they are those of a tenth of a second."""
        if self.pattern:
            return math.ceil(self.rays_per_s / 10)
        return self.measured_rays or len(self.elevations_deg) * self.columns

    def covers(self, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
        """Return which of these directions are in the field of view."""
        aside_deg = (azimuth_deg - (self.window_centre_deg or 0) + 180) % 360 - 180
        covered = np.abs(aside_deg) <= self.horizontal_fov_deg / 2
        covered &= self.elevations_deg[0] <= elevation_deg
        covered &= elevation_deg <= self.elevations_deg[-1]
        if self.pattern:
            covered &= self.pattern.covers(azimuth_deg, elevation_deg)
        return covered


class Mounted(Strict):
    """The position and orientation of a sensor on its unit or vehicle."""

    height_m: float = Field(gt=0, le=1000)
    roll_deg: float = Field(0, ge=-360, le=360)
    pitch_deg: float = Field(0, ge=-180, le=180)
    yaw_deg: float = Field(0, ge=-360, le=360)
    offset_m: XY = (0, 0)
    ideal: bool = False

    def pose(self, foot_m: ArrayLike) -> np.ndarray:
        """Return the mount's 4x4 pose. Its x axis is the viewing direction, for cameras too."""
        rpy_rad = np.radians([self.roll_deg, self.pitch_deg, self.yaw_deg])
        return make_pose(np.add(foot_m, (*self.offset_m, self.height_m)), rpy_rad)


class Lidar(Mounted):
    name: Name = "lidar"
    type: SensorType = "lidar"
    model: str | None = None
    measured: File | None = None
    elevations_deg: tuple[Elevation, ...] | None = Field(None, min_length=1, max_length=4096)
    beams: int | None = Field(None, ge=1, le=4096)
    vertical_fov_deg: ElevationSpan | None = None
    azimuth_step_deg: float | None = Field(None, ge=0.001, le=360)
    horizontal_fov_deg: float | None = Field(None, ge=0.001, le=360)
    range_m: RangeSpan | None = None
    dark_range_m: float | None = Field(None, gt=0, le=10_000)
    range_noise_m: float | None = Field(None, ge=0, le=10)
    lost_share: float = Field(0.005, ge=0, le=1)
    intensity: Annotated[str, one_of(["physical", "lgsvl"], "intensity rule")] = "physical"
    motion_during_sweep: bool = False
    divergence_mrad: float | None = Field(None, ge=0, le=100)
    returns: Annotated[str, one_of(RETURN_MODES, "return mode")] | None = None
    return_separation_m: float | None = Field(None, ge=0.01, le=100)
    firing_times: File | None = None
    rays_per_s: float | None = Field(None, ge=1, le=10 * MAX_RAYS)

    @field_validator("model")
    @classmethod
    def _preset_or_file(cls, model: str | None, info: ValidationInfo) -> str | None:
        if model is None:
            return None
        if preset := find_name(_MAKERS.sub("", model), lidar_presets()):
            return preset
        if Path(model).suffix:
            return str(existing_file(Path(model), info))
        raise ValueError(f"unknown LiDAR model '{model}'. {suggest(model, lidar_presets())}")

    @model_validator(mode="after")
    def _one_set_of_beams(self) -> Self:
        if self.measured:
            if self.model or self.elevations_deg or self.roll_deg or self.pitch_deg or self.yaw_deg:
                raise ValueError(
                    "a `measured` sensor has its own rays and background. Remove its model and "
                    "angles."
                )
            if self.has_beam_optics or self.firing_times or self.rays_per_s:
                raise ValueError(
                    "a `measured` sensor has the returns of its recording. Remove "
                    "`divergence_mrad`, `returns`, `firing_times` and `rays_per_s`."
                )
        elif (self.model is None) == (self.elevations_deg is None):
            raise ValueError("give either `model` or `elevations_deg`, and not both.")
        if (self.beams or self.vertical_fov_deg) and self.model not in ("uniform", "solid-state"):
            raise ValueError("`beams` and `vertical_fov_deg` need `model: uniform`.")
        if self.return_separation_m and not self.has_beam_optics:
            raise ValueError("`return_separation_m` needs `divergence_mrad` or `returns`.")
        try:
            model = self.resolve_model()
        except PolecastError as error:
            raise ValueError(str(error)) from None
        if (rays := model.rays) > MAX_RAYS:
            raise ValueError(
                f"{rays:,} rays a frame are over the limit of {MAX_RAYS:,}. Raise azimuth_step_deg."
            )
        return self

    @property
    def rays(self) -> int:
        return self.resolve_model().rays

    @property
    def has_beam_optics(self) -> bool:
        """Whether a beam can have several echoes, and is not a line that ends at its first hit."""
        return bool(self.divergence_mrad or self.returns)

    def resolve_model(self) -> LidarModel:
        """Combine the preset, beam table or digital twin with this sensor's overrides."""
        if self.measured:
            from polecast.scenarios.twin_lidar import twin_lidar_model  # it imports this module

            return twin_lidar_model(read_twin(self.measured), self.range_m)
        settings: dict[str, Any] = {}
        if self.model is not None:
            settings |= lidar_presets().get(self.model) or read_beam_table(Path(self.model))
        if settings.pop("prisms", False):
            settings["pattern"] = PrismPattern(
                settings["horizontal_fov_deg"], tuple(settings["elevations_deg"])
            )
        if "pattern" in settings and (self.azimuth_step_deg or self.firing_times):
            raise PolecastError(
                f"{self.model} is a scan pattern, which has no columns. Remove `azimuth_step_deg` "
                "and `firing_times`; `rays_per_s` sets its density."
            )
        if self.rays_per_s and "pattern" not in settings:
            raise PolecastError("`rays_per_s` needs a Livox model or a table of directions.")
        overrides = {*LidarModel.__annotations__, "beams", "vertical_fov_deg"}
        settings |= self.model_dump(include=overrides, exclude_none=True)
        if "beams" in settings:
            lowest, highest = settings.pop("vertical_fov_deg")
            settings["elevations_deg"] = np.linspace(lowest, highest, settings.pop("beams"))
        elevations = np.array(settings.pop("elevations_deg"), dtype=float)
        offsets = np.array(settings.pop("azimuth_offsets_deg", 0 * elevations), dtype=float)
        order = np.argsort(elevations, kind="stable")
        laser_ids = settings.pop("laser_ids", np.full(len(order), np.nan))
        if self.firing_times:
            if np.isnan(laser_ids).any():
                raise PolecastError(
                    "`firing_times` needs `model` to be a CSV file with a Channel column."
                )
            settings["firing_times_s"] = read_firing_times(self.firing_times, laser_ids)
        if np.any(times_s := settings.pop("firing_times_s", 0)):
            settings["firing_times_s"] = tuple(times_s[order].tolist())
        if np.any(origins_m := settings.pop("origins_m", 0)):
            settings["origins_m"] = tuple(map(tuple, origins_m[order].tolist()))
        settings["range_m"] = tuple(settings.get("range_m", LidarModel.range_m))
        return LidarModel(
            tuple(elevations[order].tolist()), tuple(offsets[order].tolist()), **settings
        )


class Camera(Mounted):
    name: Name = "camera"
    type: SensorType = "camera"
    width: int = Field(1920, ge=8)
    height: int = Field(1080, ge=8)
    lens_model: Annotated[str, one_of(LENS_MODELS, "lens model")] | None = None
    horizontal_fov_deg: float | None = Field(None, ge=1, le=360)
    image_circle_deg: float | None = Field(None, ge=1, le=360)
    K: tuple[tuple[float, ...], ...] | None = None
    distortion: tuple[float, ...] = ()
    rate_hz: float | None = Field(None, ge=0.01, le=1000)
    range_m: RangeSpan = (0.1, 250)
    image_format: Annotated[str, one_of(["jpg", "png"], "image format")] = "jpg"

    @model_validator(mode="after")
    def _one_lens(self) -> Self:
        if self.K and self.horizontal_fov_deg:
            raise ValueError("give either `K` or `horizontal_fov_deg`, and not both.")
        if self.width * self.height > MAX_RAYS:
            raise ValueError(f"a picture may have {MAX_RAYS:,} pixels. Lower width and height.")
        if self.K and any(len(row) != 3 for row in self.K):
            raise ValueError("K must be 3 rows of 3 numbers.")
        if self.lens_model != FISHEYE and (self.horizontal_fov_deg or 0) > _WIDEST_PINHOLE_DEG:
            raise ValueError(
                f"a pinhole's horizontal_fov_deg is at most {_WIDEST_PINHOLE_DEG}. Lower it, or "
                "give `lens_model: fisheye`."
            )
        lens = self.lens()
        if lens.is_fisheye:
            self._check_fisheye(lens)
        elif np.isnan(lens.outline()).any():
            raise ValueError(
                "`distortion` folds back inside the picture. Check it, or narrow the view."
            )
        return self

    def _check_fisheye(self, lens: Lens) -> None:
        reach_deg = 2 * math.degrees(fisheye_reach_rad(lens.distortion))
        if (self.image_circle_deg or 0) > reach_deg + 1e-6:
            raise ValueError(
                f"`distortion` folds back at {reach_deg:.0f} degrees. Check it, or lower "
                "image_circle_deg."
            )
        if np.isnan(lens.rays(lens.pixel_grid(min(lens.size) // 8))).all():
            raise ValueError(
                "the image circle covers almost none of the picture. Check K and image_circle_deg."
            )

    @property
    def rays(self) -> int:
        return self.width * self.height

    def lens(self) -> Lens:
        return Lens.create(
            self.width,
            self.height,
            self.K or Lens.centred(self.width, self.height, self._focal_px()).K,
            self.distortion,
            model=self.lens_model or PINHOLE,
            image_circle_deg=self.image_circle_deg,
        )

    def _focal_px(self) -> float:
        """A pinhole's field of view is that before distortion, and a fisheye's the true one."""
        if self.lens_model != FISHEYE:
            return self.width / 2 / math.tan(math.radians(self.horizontal_fov_deg or 75) / 2)
        half_rad = math.radians(self.horizontal_fov_deg or 180) / 2
        if half_rad > (reach_rad := fisheye_reach_rad(self.distortion)):
            raise ValueError(
                f"`distortion` folds back at {2 * math.degrees(reach_rad):.0f} degrees. Check it, "
                "or lower horizontal_fov_deg."
            )
        return self.width / 2 / float(fisheye_radius(half_rad, self.distortion))


Sensor = Lidar | Camera
