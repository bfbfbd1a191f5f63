"""A camera's optics, in OpenCV's model: x right, y down, z forward, and whole pixels as centres."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# A mount has x forward, y left and z up.
MOUNT_FROM_CAMERA = np.array([[0.0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
MAX_PIXELS = 40_000_000
_WIDEST_TANGENT = 20.0


@dataclass(frozen=True)
class Lens:
    """A camera's intrinsic calibration. Build one with `create`.

    The model is OpenCV's: a pinhole with radial and tangential distortion (Brown, 1966).

    Attributes:
        width: The image's width, in pixels.
        height: The image's height, in pixels.
        matrix: The nine values of `K`, row by row.
        distortion: Up to 12 of OpenCV's coefficients, in the order k1, k2, p1, p2, k3 to k6 and s1
            to s4. It is empty for no distortion.
    """

    width: int
    height: int
    matrix: tuple[float, ...]
    distortion: tuple[float, ...]

    @classmethod
    def create(cls, width: int, height: int, K: ArrayLike, distortion: ArrayLike = ()) -> "Lens":
        """Validate an intrinsic calibration and create its lens.

        Args:
            width: The image's width, in pixels.
            height: The image's height, in pixels.
            K: The (3, 3) camera matrix `[[fx, s, cx], [0, fy, cy], [0, 0, 1]]`, in pixels.
            distortion: Up to 12 of OpenCV's coefficients, in the order k1, k2, p1, p2, k3 to k6 and
                s1 to s4. It is empty for no distortion.

        Returns:
            The lens.

        Raises:
            ValueError: The size, the matrix or the distortion is not valid.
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
        kept = coefficients[:12].tolist() if coefficients.any() else []
        return cls(int(width), int(height), tuple(matrix.ravel().tolist()), tuple(kept))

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

    def resized(self, width: int, height: int) -> "Lens":
        """For the same view at another resolution."""
        sx, sy = width / self.width, height / self.height
        scaling = np.array([[sx, 0, (sx - 1) / 2], [0, sy, (sy - 1) / 2], [0, 0, 1]])
        return Lens.create(width, height, scaling @ self.K, self.distortion)

    def project(self, xyz_m: np.ndarray) -> np.ndarray:
        """Project points into the image.

        Args:
            xyz_m: The (..., 3) points, in metres in the camera's frame (x right, y down, z
                forward).

        Returns:
            The (..., 2) pixel coordinates, which may lie outside the image. They are NaN for a
            point behind the camera or beyond the range of the distortion model.
        """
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
            pixel.
        """
        (fx, skew, cx), (_, fy, cy), _ = self.K
        y = (pixels[..., 1] - cy) / fy
        x = (pixels[..., 0] - cx - skew * y) / fx
        if self.distortion:
            x, y = _undistorted(x, y, self.distortion)
        return np.stack([x, y, 1 + 0 * x], axis=-1)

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
    return Lens.create(*lens.size, lens.K @ stretch / stretch[2, 2], lens.distortion), rigid
