"""Refines a camera's pose by robust Perspective-n-Point (PnP).

It minimises the reprojection error under a Cauchy loss, rejects outliers, and fits the inliers by
least squares.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import approx_fprime, least_squares
from scipy.spatial.transform import Rotation

from polecast.core.errors import PolecastError
from polecast.core.geometry.lens import Lens
from polecast.core.geometry.pose import invert, transform_points

MIN_KEYPOINTS = 5
_OUTLIER_SIGMAS, _ALWAYS_INLIER_PX, _MAX_SCATTER_PX = 4.5, 4.0, 12.0
# The largest change of pose that one pixel of error in every keypoint may cause.
_MAX_UNCERTAINTY_DEG, _MAX_UNCERTAINTY_M = 1.0, 0.75
_UNSEEN_PX = 1e4
_LEVERAGE_POINTS = 4


@dataclass(frozen=True, eq=False)
class Calibration:
    """A camera's refined extrinsic calibration, with its reprojection errors.

    Attributes:
        world_from_camera: The refined 4x4 pose, in metres. The camera frame has x right, y down and
            z forward.
        before_px: (N,) each keypoint's reprojection error with the initial pose, in pixels. It is
            infinite if the keypoint could not be projected.
        after_px: (N,) the same errors with the refined pose.
        bad: The name and error of each outlier, which was left out of the fit.
        is_bad: (N,) whether each keypoint is an outlier.
        turned_deg: The angle between the initial and the refined pose, in degrees.
        moved_m: The distance between the initial and the refined position, in metres.
        doubt_deg: One standard deviation of the rotation about its least certain axis, in degrees.
        doubt_m: One standard deviation of the position in its least certain direction, in metres.
    """

    world_from_camera: np.ndarray
    before_px: np.ndarray
    after_px: np.ndarray
    bad: list[str]
    is_bad: np.ndarray
    turned_deg: float
    moved_m: float
    doubt_deg: float
    doubt_m: float

    def summary(self) -> list[str]:
        """Describe the result for a reader.

        Returns:
            Lines of text with the inliers' RMS error, the change of pose, and each outlier.
        """
        before, after = (
            np.sqrt(np.mean(px[~self.is_bad] ** 2)) for px in (self.before_px, self.after_px)
        )
        return [
            f"RMS error over {(~self.is_bad).sum()} keypoints: {before:.2f} px before, "
            f"{after:.2f} px after.",
            f"The camera turned {self.turned_deg:.2f} degrees (within {self.doubt_deg:.2f}) and "
            f"moved {self.moved_m:.3f} m (within {self.doubt_m:.3f}).",
            *(f"Left out: {name}." for name in self.bad),
        ]


def solve(
    lens: Lens,
    world_from_camera: np.ndarray,
    xyz_m: np.ndarray,
    pixels: np.ndarray,
    names: list[str],
) -> Calibration:
    """Refine a pose from (N, 3) world points and their (N, 2) pixels. `names` label the outliers.

    The unknowns are a rotation vector and a translation, so the result is always a rigid pose.
    """
    in_camera_m = transform_points(invert(world_from_camera), xyz_m)  # keeps map coordinates small
    _require_spread(in_camera_m)
    lens = replace(lens, image_circle_deg=None)  # a wrong pose may put a keypoint outside it

    def residuals(change: np.ndarray, kept: np.ndarray | slice = slice(None)) -> np.ndarray:
        moved_m = Rotation.from_rotvec(change[:3]).apply(
            in_camera_m[kept] - change[3:], inverse=True
        )
        return np.nan_to_num(lens.project(moved_m) - pixels[kept], nan=_UNSEEN_PX).ravel()

    def errors_px(change: np.ndarray) -> np.ndarray:
        found = np.linalg.norm(residuals(change).reshape(-1, 2), axis=1)
        return np.where(found < _UNSEEN_PX, found, np.inf)

    def robust_fit(kept: np.ndarray) -> np.ndarray:
        """Fit with a shrinking Cauchy scale, so that outliers lose their influence gradually."""
        change = np.zeros(6)
        for scale_px in (100, 30, 10, 3):
            options = {"loss": "cauchy", "f_scale": scale_px, "x_scale": "jac", "args": (kept,)}
            change = least_squares(residuals, change, **options).x
        return change

    # An outlier that alone constrains some direction pulls the pose toward itself. So the
    # points with the most leverage are also left out in turn, and the best agreement wins.
    indices, before_px = np.arange(len(pixels)), errors_px(np.zeros(6))
    basis = np.linalg.qr(approx_fprime(np.zeros(6), residuals, 1e-6))[0]
    high_leverage = np.argsort(-(basis**2).reshape(len(pixels), -1).sum(axis=1))[:_LEVERAGE_POINTS]
    starts = [robust_fit(indices != k) for k in (-1, *high_leverage[: len(pixels) - MIN_KEYPOINTS])]
    change = min(starts, key=lambda start: (errors_px(start).clip(0, _MAX_SCATTER_PX) ** 2).sum())
    for _ in range(3):
        sigma_px = np.median(errors_px(change)) / 1.177 * np.sqrt(len(pixels) / (len(pixels) - 3))
        is_inlier = errors_px(change) <= max(_OUTLIER_SIGMAS * sigma_px, _ALWAYS_INLIER_PX)
        if not sigma_px < _MAX_SCATTER_PX or is_inlier.sum() < MIN_KEYPOINTS:
            raise PolecastError(
                "no pose fits these keypoints. Check the intrinsics and the lens model, that x, y "
                "and z are in the world frame, and that u runs right and v down."
            )
        _require_spread(in_camera_m[is_inlier])
        fit = least_squares(residuals, change, x_scale="jac", args=(is_inlier,))
        change = fit.x

    covariance = np.linalg.inv(fit.jac.T @ fit.jac + 1e-9 * np.eye(6))
    turn_rad, shift_m = (
        np.sqrt(np.linalg.eigvalsh(covariance[p, p])[-1]) for p in (np.s_[:3], np.s_[3:])
    )
    if not (np.degrees(turn_rad) < _MAX_UNCERTAINTY_DEG and shift_m < _MAX_UNCERTAINTY_M):
        raise PolecastError(
            "the keypoints are too close together: a pixel's error could move the camera by "
            f"{shift_m:.1f} m "
            f"and {np.degrees(turn_rad):.1f} degrees. Spread them over the picture, near and far."
        )
    correction, after_px = np.eye(4), errors_px(change)
    correction[:3, :3], correction[:3, 3] = Rotation.from_rotvec(change[:3]).as_matrix(), change[3:]
    noise_px = np.sqrt(2 * fit.cost / (2 * is_inlier.sum() - 6))
    return Calibration(
        world_from_camera @ correction,
        before_px,
        after_px,
        [
            f"{names[k]}, "
            + (f"{after_px[k]:.0f} px off" if np.isfinite(after_px[k]) else "out of view")
            for k in np.flatnonzero(~is_inlier)
        ],
        ~is_inlier,
        float(np.degrees(np.linalg.norm(change[:3]))),
        float(np.linalg.norm(change[3:])),
        float(np.degrees(turn_rad) * noise_px),
        float(shift_m * noise_px),
    )


def _require_spread(xyz_m: np.ndarray) -> None:
    if (count := len(np.unique(xyz_m.round(2), axis=0))) < MIN_KEYPOINTS:
        raise PolecastError(
            f"{count} distinct keypoints are too few. Give at least {MIN_KEYPOINTS}."
        )
    longest, second, _ = np.linalg.svd(xyz_m - xyz_m.mean(axis=0), compute_uv=False)
    if second < 0.01 * longest:
        raise PolecastError(
            "the keypoints lie on one line, about which the camera could turn. Add some off it."
        )
