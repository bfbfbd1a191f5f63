"""The pose that best puts 3D points on their pixels, whatever a few bad clicks say."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import approx_fprime, least_squares
from scipy.spatial.transform import Rotation

from polecast.core.errors import PolecastError
from polecast.core.geometry.lens import Lens
from polecast.core.geometry.pose import invert, transform_points

LEAST_KEYPOINTS = 5
_BAD_SIGMAS, _NEVER_BAD_PX, _MOST_SCATTER_PX = 4.5, 4.0, 12.0
# What one pixel of error in every keypoint may do to the answer.
_MOST_DOUBT_DEG, _MOST_DOUBT_M = 1.0, 0.75
_UNSEEN_PX = 1e4
_SUSPECTS = 4


@dataclass(frozen=True, eq=False)
class Calibration:
    world_from_camera: np.ndarray
    before_px: np.ndarray  # (N,) each keypoint's error; infinite if it could not be projected
    after_px: np.ndarray
    bad: list[str]  # the keypoints that were left out, by name, with their errors
    is_bad: np.ndarray  # (N,) bool
    turned_deg: float
    moved_m: float
    doubt_deg: float  # one standard deviation, the worst way
    doubt_m: float

    def summary(self) -> list[str]:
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
    """The unknowns are a rotation vector and a shift, so the answer is always a true rotation."""
    seen_m = transform_points(invert(world_from_camera), xyz_m)  # small numbers, even on a map
    _require_spread(seen_m)

    def misses(change: np.ndarray, kept: np.ndarray | slice = slice(None)) -> np.ndarray:
        moved_m = Rotation.from_rotvec(change[:3]).apply(seen_m[kept] - change[3:], inverse=True)
        return np.nan_to_num(lens.project(moved_m) - pixels[kept], nan=_UNSEEN_PX).ravel()

    def errors_px(change: np.ndarray) -> np.ndarray:
        found = np.linalg.norm(misses(change).reshape(-1, 2), axis=1)
        return np.where(found < _UNSEEN_PX, found, np.inf)

    def descend(kept: np.ndarray) -> np.ndarray:
        """A wide loss finds the valley, and narrower ones let go of the bad clicks."""
        change = np.zeros(6)
        for scale_px in (100, 30, 10, 3):
            options = {"loss": "cauchy", "f_scale": scale_px, "x_scale": "jac", "args": (kept,)}
            change = least_squares(misses, change, **options).x
        return change

    # A bad click on a point that alone fixes some direction drags the pose to itself. So the
    # points with the most leverage are also left out in turn, and the best agreement wins.
    everyone, before_px = np.arange(len(pixels)), errors_px(np.zeros(6))
    basis = np.linalg.qr(approx_fprime(np.zeros(6), misses, 1e-6))[0]
    suspects = np.argsort(-(basis**2).reshape(len(pixels), -1).sum(axis=1))[:_SUSPECTS]
    starts = [descend(everyone != k) for k in (-1, *suspects[: len(pixels) - LEAST_KEYPOINTS])]
    change = min(starts, key=lambda start: (errors_px(start).clip(0, _MOST_SCATTER_PX) ** 2).sum())
    for _ in range(3):
        sigma_px = np.median(errors_px(change)) / 1.177 * np.sqrt(len(pixels) / (len(pixels) - 3))
        good = errors_px(change) <= max(_BAD_SIGMAS * sigma_px, _NEVER_BAD_PX)
        if not sigma_px < _MOST_SCATTER_PX or good.sum() < LEAST_KEYPOINTS:
            raise PolecastError(
                "no pose fits these keypoints. Check the intrinsics, that x, y and z are in the "
                "world frame, and that u runs right and v down."
            )
        _require_spread(seen_m[good])
        fit = least_squares(misses, change, x_scale="jac", args=(good,))
        change = fit.x

    spread = np.linalg.inv(fit.jac.T @ fit.jac + 1e-9 * np.eye(6))
    turn_rad, shift_m = (
        np.sqrt(np.linalg.eigvalsh(spread[p, p])[-1]) for p in (np.s_[:3], np.s_[3:])
    )
    if not (np.degrees(turn_rad) < _MOST_DOUBT_DEG and shift_m < _MOST_DOUBT_M):
        raise PolecastError(
            "the keypoints are too close together: a pixel's error could move the camera by "
            f"{shift_m:.1f} m "
            f"and {np.degrees(turn_rad):.1f} degrees. Spread them over the picture, near and far."
        )
    correction, after_px = np.eye(4), errors_px(change)
    correction[:3, :3], correction[:3, 3] = Rotation.from_rotvec(change[:3]).as_matrix(), change[3:]
    noise_px = np.sqrt(2 * fit.cost / (2 * good.sum() - 6))
    return Calibration(
        world_from_camera @ correction,
        before_px,
        after_px,
        [
            f"{names[k]}, "
            + (f"{after_px[k]:.0f} px off" if np.isfinite(after_px[k]) else "out of view")
            for k in np.flatnonzero(~good)
        ],
        ~good,
        float(np.degrees(np.linalg.norm(change[:3]))),
        float(np.linalg.norm(change[3:])),
        float(np.degrees(turn_rad) * noise_px),
        float(shift_m * noise_px),
    )


def _require_spread(xyz_m: np.ndarray) -> None:
    if (count := len(np.unique(xyz_m.round(2), axis=0))) < LEAST_KEYPOINTS:
        raise PolecastError(
            f"{count} distinct keypoints are too few. Give at least {LEAST_KEYPOINTS}."
        )
    longest, second, _ = np.linalg.svd(xyz_m - xyz_m.mean(axis=0), compute_uv=False)
    if second < 0.01 * longest:
        raise PolecastError(
            "the keypoints lie on one line, about which the camera could turn. Add some off it."
        )
