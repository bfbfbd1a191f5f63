"""A camera's optics, as in OpenCV: x right, y down, z forward, and whole pixels as centres."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

# A mount has x forward, y left and z up.
MOUNT_FROM_CAMERA = np.array([[0.0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
MAX_PIXELS = 40_000_000
PINHOLE, FISHEYE = LENS_MODELS = ("pinhole", "fisheye")
MAX_ROUNDING_STRETCH = 2e-3  # of a rotation matrix whose digits were rounded
_WIDEST_TANGENT = 20.0


@dataclass(frozen=True)
class Lens:
    """A camera's intrinsic calibration. Build one with `create`.

    The models are OpenCV's: a pinhole with radial and tangential distortion (Brown, 1966), and the
    fisheye of `cv2.fisheye` (Kannala and Brandt, 2006), which here also sees behind the camera.

    Attributes:
        width: The image's width, in pixels.
        height: The image's height, in pixels.
        matrix: The nine values of `K`, row by row.
        distortion: Up to 12 of OpenCV's coefficients, in the order k1, k2, p1, p2, k3 to k6 and s1
            to s4; or a fisheye's k1 to k4. It is empty for no distortion.
        model: `pinhole` or `fisheye`.
        image_circle_deg: The full angle of a fisheye's image circle, outside which it sees nothing.
            With None, it sees as far as its model reaches.
    """

    width: int
    height: int
    matrix: tuple[float, ...]
    distortion: tuple[float, ...]
    model: str = PINHOLE
    image_circle_deg: float | None = None

    @classmethod
    def create(
        cls,
        width: int,
        height: int,
        K: ArrayLike,
        distortion: ArrayLike = (),
        *,
        model: str = PINHOLE,
        image_circle_deg: float | None = None,
    ) -> "Lens":
        """Validate an intrinsic calibration and create its lens.

        Args:
            width: The image's width, in pixels.
            height: The image's height, in pixels.
            K: The (3, 3) camera matrix `[[fx, s, cx], [0, fy, cy], [0, 0, 1]]`, in pixels.
            distortion: Up to 12 of OpenCV's coefficients, in the order k1, k2, p1, p2, k3 to k6 and
                s1 to s4; or a fisheye's k1 to k4. It is empty for no distortion.
            model: `pinhole` or `fisheye`.
            image_circle_deg: The full angle of a fisheye's image circle, up to 360 degrees.

        Returns:
            The lens.

        Raises:
            ValueError: The size, the matrix, the distortion or the model is not valid.
        """
        matrix, coefficients = np.array(K, dtype=float), np.ravel(np.array(distortion, dtype=float))
        if not (width > 0 and height > 0 and width * height <= MAX_PIXELS):
            raise ValueError(f"width and height must make 1 to {MAX_PIXELS:,} pixels.")
        if matrix.size != 9 or not np.isfinite(matrix).all():
            raise ValueError("K must be 3 rows of 3 numbers.")
        fx, _, _, below, fy, _, *last = matrix.ravel()
        if min(fx, fy) < 1 or not np.allclose([below, *last], [0, 0, 0, 1]):
            raise ValueError("K must be [[fx, s, cx], [0, fy, cy], [0, 0, 1]], in pixels.")
        if coefficients[12:].any() or not np.isfinite(coefficients).all():
            raise ValueError("distortion takes up to 12 of OpenCV's coefficients, from k1, k2, p1.")
        if model not in LENS_MODELS:
            raise ValueError(f"the lens model is '{model}'. Give pinhole or fisheye.")
        if model == FISHEYE and coefficients[4:].any():
            raise ValueError("a fisheye's distortion takes four coefficients, k1 to k4.")
        if image_circle_deg is not None and not (model == FISHEYE and 1 <= image_circle_deg <= 360):
            raise ValueError("image_circle_deg needs the fisheye model, and 1 to 360 degrees.")
        kept = coefficients[: 4 if model == FISHEYE else 12].tolist() if coefficients.any() else []
        values = tuple(matrix.ravel().tolist())
        return cls(int(width), int(height), values, tuple(kept), model, image_circle_deg)

    @classmethod
    def centred(
        cls, width: int, height: int, focal_px: float, distortion: ArrayLike = ()
    ) -> "Lens":
        matrix = [[focal_px, 0, (width - 1) / 2], [0, focal_px, (height - 1) / 2], [0, 0, 1]]
        return cls.create(width, height, np.array(matrix), distortion)

    @property
    def K(self) -> np.ndarray:
        """The (3, 3) camera matrix, in pixels."""
        return np.reshape(self.matrix, (3, 3))

    @property
    def is_fisheye(self) -> bool:
        """Whether the model is `fisheye`."""
        return self.model == FISHEYE

    def resized(self, width: int, height: int) -> "Lens":
        """For the same view at another resolution."""
        sx, sy = width / self.width, height / self.height
        scaling = np.array([[sx, 0, (sx - 1) / 2], [0, sy, (sy - 1) / 2], [0, 0, 1]])
        matrix = Lens.create(width, height, scaling @ self.K).matrix
        return replace(self, width=int(width), height=int(height), matrix=matrix)

    def project(self, xyz_m: np.ndarray) -> np.ndarray:
        """Project points into the image.

        Args:
            xyz_m: The (..., 3) points, in metres in the camera's frame (x right, y down, z
                forward).

        Returns:
            The (..., 2) pixel coordinates, which may lie outside the image. They are NaN for a
            point behind a pinhole, outside a fisheye's image circle, or beyond the range of the
            distortion model.
        """
        if self.is_fisheye:
            aside_m = np.hypot(xyz_m[..., 0], xyz_m[..., 1])
            angle_rad = np.arctan2(aside_m, xyz_m[..., 2])
            # A point on the axis behind the camera has a whole circle for its image.
            is_seen = (angle_rad <= self._widest_rad) & ((aside_m > 1e-9) | (xyz_m[..., 2] > 1e-9))
            scale = fisheye_radius(angle_rad, self.distortion) / np.maximum(aside_m, 1e-12)
            xy = xyz_m[..., :2] * np.where(is_seen, scale, np.nan)[..., None]
            return xy @ self.K[:2, :2].T + self.K[:2, 2]
        with np.errstate(divide="ignore", invalid="ignore"):
            xy = xyz_m[..., :2] / np.where(xyz_m[..., 2:] > 1e-9, xyz_m[..., 2:], np.nan)
        if self.distortion:
            xy[np.hypot(xy[..., 0], xy[..., 1]) > _fold_tangent(self.distortion)] = np.nan
            xy = np.stack(_distorted(xy[..., 0], xy[..., 1], self.distortion), axis=-1)
        return xy @ self.K[:2, :2].T + self.K[:2, 2]

    def unproject(self, pixels: np.ndarray) -> np.ndarray:
        """Compute the ray through each pixel.

        Args:
            pixels: The (..., 2) column and row coordinates. Whole numbers are pixel centres.

        Returns:
            The (..., 3) points at z = 1 in the camera's frame, or NaN where no ray reaches the
            pixel. A fisheye's rays from 90 degrees on never reach z = 1, so use `rays` for them.
        """
        if self.is_fisheye:
            rays = self.rays(pixels)
            return rays / np.where(rays[..., 2:] > 1e-9, rays[..., 2:], np.nan)
        x, y = self._normalised(pixels)
        if self.distortion:
            x, y = _undistorted(x, y, self.distortion)
        return np.stack([x, y, 1 + 0 * x], axis=-1)

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """Compute the unit direction through each pixel, at any angle from the axis.

        Args:
            pixels: The (..., 2) column and row coordinates. Whole numbers are pixel centres.

        Returns:
            The (..., 3) unit vectors in the camera's frame, or NaN where no ray reaches the pixel.
        """
        if not self.is_fisheye:
            rays = self.unproject(pixels)
            return rays / np.linalg.norm(rays, axis=-1, keepdims=True)
        x, y = self._normalised(pixels)
        radius = np.hypot(x, y)
        angles_rad, radii = _fisheye_table(self.distortion)
        angle_rad = np.interp(radius, radii, angles_rad, right=np.nan)
        angle_rad = np.where(angle_rad <= self._widest_rad, angle_rad, np.nan)
        scale = np.sin(angle_rad) / np.maximum(radius, 1e-15)
        return np.stack([x * scale, y * scale, np.cos(angle_rad)], axis=-1)

    def _normalised(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (fx, skew, cx), (_, fy, cy), _ = self.K
        y = (pixels[..., 1] - cy) / fy
        return (pixels[..., 0] - cx - skew * y) / fx, y

    @property
    def _widest_rad(self) -> float:
        """The largest angle from the axis that a fisheye sees."""
        circle_rad = np.radians(self.image_circle_deg or 360) / 2
        return float(min(circle_rad, fisheye_reach_rad(self.distortion)))

    def pixel_grid(self, step: int = 1) -> np.ndarray:
        """(rows, columns, 2) the middles of blocks of `step` by `step` pixels."""
        us, vs = (np.arange(step // 2, size, step) - (1 - step % 2) / 2 for size in self.size)
        return np.stack(np.meshgrid(us, vs), axis=-1)

    def holds(self, pixels: np.ndarray) -> np.ndarray:
        """Return whether each of the (..., 2) pixel positions lies inside the image."""
        return np.asarray(((pixels >= -0.5) & (pixels < np.subtract(self.size, 0.5))).all(axis=-1))

    @property
    def size(self) -> tuple[int, int]:
        return self.width, self.height

    def outline(self) -> np.ndarray:
        """(N, 3) the rays along the picture's edges, at a depth of 1."""
        along, last = np.linspace(0, 1, 33), np.subtract(self.size, 1)
        edges = [np.column_stack([along, 0 * along + side]) for side in (0, 1)]
        return self.unproject(np.concatenate([*edges, *(edge[:, ::-1] for edge in edges)]) * last)


def fisheye_radius(angle_rad: ArrayLike, coefficients: Sequence[float]) -> np.ndarray:
    """Return how far from the principal point a ray at this angle lands, in focal lengths."""
    k1, k2, k3, k4 = (*coefficients, *[0.0] * 4)[:4]
    square = np.square(angle_rad)
    return np.multiply(angle_rad, 1 + square * (k1 + square * (k2 + square * (k3 + square * k4))))


def fisheye_reach_rad(coefficients: tuple[float, ...]) -> float:
    """Return the angle from the axis at which a fisheye's polynomial folds back, or else pi."""
    return float(_fisheye_table(coefficients)[0][-1])


@functools.lru_cache(maxsize=16)
def _fisheye_table(coefficients: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    angles_rad = np.linspace(0, np.pi, 20_000)
    radii = fisheye_radius(angles_rad, coefficients)
    count = np.argmin(np.append(np.diff(radii) > 0, False)) + 1
    return angles_rad[:count], radii[:count]


def _distorted(
    x: np.ndarray, y: np.ndarray, coefficients: Sequence[float]
) -> tuple[np.ndarray, ...]:
    k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = (*coefficients, *[0.0] * 12)[:12]
    r2 = x * x + y * y
    radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    return (
        x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x) + r2 * (s1 + r2 * s2),
        y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y) + r2 * (s3 + r2 * s4),
    )


@functools.lru_cache(maxsize=16)
def _radial_table(coefficients: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """True and distorted radii, up to where the polynomial folds back into the picture."""
    true = np.tan(np.linspace(0, np.arctan(_WIDEST_TANGENT), 20_000))
    radial_only = [k * (n in (0, 1, 4, 5, 6, 7)) for n, k in enumerate(coefficients)]
    distorted = _distorted(true, 0 * true, radial_only)[0]
    count = np.argmin(np.append(np.diff(distorted) > 0, False)) + 1
    return true[:count], distorted[:count]


def _fold_tangent(coefficients: tuple[float, ...]) -> float:
    return float(_radial_table(coefficients)[0][-1])


def _undistorted(
    x: np.ndarray, y: np.ndarray, coefficients: tuple[float, ...]
) -> tuple[np.ndarray, ...]:
    """The radial part is inverted by its table, which cannot diverge. The rest is iterated."""
    true, distorted = _radial_table(coefficients)
    target_x, target_y = x, y
    for _ in range(30):
        radius = np.hypot(target_x, target_y) + 1e-15
        scale = np.interp(radius, distorted, true, right=np.nan) / radius
        found = target_x * scale, target_y * scale
        actual_x, actual_y = _distorted(*found, coefficients)
        if not (np.abs(actual_x - x) + np.abs(actual_y - y) > 1e-6).any():
            break
        target_x, target_y = target_x + x - actual_x, target_y + y - actual_y
    return found


def depth_of(lens: Lens, xyz_m: np.ndarray) -> np.ndarray:
    """Return what a depth map holds for points in the camera's frame: z, or a fisheye's range."""
    return np.linalg.norm(xyz_m, axis=-1) if lens.is_fisheye else xyz_m[..., 2]


def as_rigid(lens: Lens, camera_from_world: np.ndarray) -> tuple[Lens, np.ndarray]:
    """The same projection by a true rotation. Some calibrations hide a stretch in their pose."""
    linear = camera_from_world[:3, :3]
    if np.abs(linear @ linear.T - np.eye(3)).max() < 1e-9:
        return lens, camera_from_world
    from scipy.linalg import rq

    stretch = rq(linear)[0]
    stretch = stretch * np.sign(np.diag(stretch))
    rigid = np.eye(4)
    rigid[:3] = np.linalg.solve(stretch, camera_from_world[:3])
    if np.linalg.det(rigid) < 0:
        raise ValueError("the pose mirrors the picture. Give x right, y down and z forward.")
    if lens.is_fisheye:  # its K acts after the distortion, so it cannot take a stretch in
        if np.abs(stretch / stretch[2, 2] - np.eye(3)).max() > MAX_ROUNDING_STRETCH:
            raise ValueError("a fisheye's pose must be a rotation and a translation, unscaled.")
        return lens, rigid
    return Lens.create(*lens.size, lens.K @ stretch / stretch[2, 2], lens.distortion), rigid
