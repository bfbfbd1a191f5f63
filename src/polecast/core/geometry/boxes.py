"""Labelled 3D boxes, as one small dataclass of arrays."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polecast.core.geometry.pose import rotation_from_rpy, rpy_from_rotation, transform_points

UNIT_CORNERS = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
EDGES = np.array([(a, a | bit) for a in range(8) for bit in (1, 2, 4) if not a & bit])


@dataclass(frozen=True, eq=False)
class Boxes:
    """N boxes in one frame of reference. What is unknown is NaN. Build them with `create`."""

    id: np.ndarray  # (N,) int64 track id; -1 if untracked
    class_name: np.ndarray  # (N,) str
    centre_m: np.ndarray  # (N, 3)
    size_m: np.ndarray  # (N, 3) length, width, height
    rpy_rad: np.ndarray  # (N, 3) roll, pitch, yaw
    velocity_mps: np.ndarray  # (N, 3) over the ground, along this frame's axes
    angular_velocity_radps: np.ndarray  # (N, 3) likewise
    points: np.ndarray  # (N,) the object's returns; float, so that it can be unknown
    visibility: np.ndarray  # (N,) 0 to 1
    score: np.ndarray  # (N,) a detector's confidence
    source_class: np.ndarray  # (N,) str: the class as its source named it, or ""

    @classmethod
    def create(
        cls,
        class_name: ArrayLike = (),
        centre_m: ArrayLike = (),
        size_m: ArrayLike = (),
        rpy_rad: ArrayLike = 0.0,
        *,
        id: ArrayLike = -1,
        velocity_mps: ArrayLike = np.nan,
        angular_velocity_radps: ArrayLike = np.nan,
        points: ArrayLike = np.nan,
        visibility: ArrayLike = np.nan,
        score: ArrayLike = np.nan,
        source_class: ArrayLike = "",
    ) -> "Boxes":
        """One box for each centre. Other values broadcast; with no arguments, no boxes."""
        centres = np.array(centre_m, dtype=np.float64).reshape(-1, 3)

        def column(values: ArrayLike, dtype: type, *tail: int) -> np.ndarray:
            array: np.ndarray = np.asarray(values, dtype=dtype)
            out = np.empty((len(centres), *tail), array.dtype)
            if len(centres):
                out[...] = array
            return out

        return cls(
            column(id, np.int64),
            column(class_name, str),
            centres,
            column(size_m, float, 3),
            column(rpy_rad, float, 3),
            column(velocity_mps, float, 3),
            column(angular_velocity_radps, float, 3),
            column(points, float),
            column(visibility, float),
            column(score, float),
            column(source_class, str),
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Boxes"]) -> "Boxes":
        if not parts:
            return cls.create()
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.id)

    def __getitem__(self, which: Any) -> "Boxes":
        """Select by mask, indices, slice or one index. The result is always `Boxes`."""
        if isinstance(which, int | np.integer):
            which = [which]
        return Boxes(*(getattr(self, f.name)[which] for f in fields(self)))

    def rotations(self) -> np.ndarray:
        """(N, 3, 3): each box's axes as columns."""
        return rotation_from_rpy(self.rpy_rad)

    def corners_m(self) -> np.ndarray:
        """(N, 8, 3). The last four are at the front."""
        local = UNIT_CORNERS * self.size_m[:, None]
        return local @ self.rotations().transpose(0, 2, 1) + self.centre_m[:, None]

    def transformed(self, new_from_old: np.ndarray) -> "Boxes":
        """The same boxes in another frame of reference."""
        rotation = new_from_old[:3, :3]
        return replace(
            self,
            centre_m=transform_points(new_from_old, self.centre_m),
            rpy_rad=rpy_from_rotation(rotation @ self.rotations()),
            velocity_mps=self.velocity_mps @ rotation.T,
            angular_velocity_radps=self.angular_velocity_radps @ rotation.T,
        )

    def contains(self, xyz_m: np.ndarray, margin_m: float = 0.0) -> np.ndarray:
        """(N, P) bool: which of the (P, 3) points lie in each box, grown by the margin."""
        inside = np.zeros((len(self), len(xyz_m)), dtype=bool)
        for k, members in enumerate(self.members(xyz_m, margin_m)):
            inside[k, members] = True
        return inside

    def members(self, xyz_m: np.ndarray, margin_m: float = 0.0) -> list[np.ndarray]:
        """For each box, the indices of the (P, 3) points in it, once it is grown by the margin."""
        from polecast.core.geometry.containment import points_in_boxes

        rotations, half_m = self.rotations(), self.size_m / 2 + margin_m
        reach_m = np.einsum("nij,nj->ni", np.abs(rotations[:, :2]), half_m) + 1e-3
        real = np.flatnonzero(
            (np.abs(self.centre_m[:, :2]) + reach_m < 1e9).all(axis=1) & (half_m >= 0).all(axis=1)
        )
        if not len(real):
            return [np.empty(0, np.int64)] * len(self)
        xyz_m = np.ascontiguousarray(xyz_m, np.result_type(xyz_m, np.float32))
        box, point = points_in_boxes(
            xyz_m, self.centre_m[real], rotations[real], half_m[real], reach_m[real]
        ).T
        ends = np.cumsum(np.bincount(real[box], minlength=len(self))).tolist()
        point = point[np.argsort(box.astype(np.min_scalar_type(len(real))), kind="stable")]
        return [point[start:end] for start, end in itertools.pairwise([0, *ends])]
