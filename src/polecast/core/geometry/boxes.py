"""Labelled 3D boxes, as one small dataclass of arrays."""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polecast.core.geometry.pose import rotation_from_rpy, rpy_from_rotation, transform_points

UNIT_CORNERS = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
EDGES = np.array([(a, a | bit) for a in range(8) for bit in (1, 2, 4) if not a & bit])


@dataclass(frozen=True, eq=False)
class Boxes:
    """N labelled 3D boxes in one frame of reference.

    Build them with `create`. An unknown value is NaN.

    Attributes:
        class_name: The (N,) class names.
        centre_m: The (N, 3) centres, in metres.
        size_m: The (N, 3) length, width and height, in metres.
        rpy_rad: The (N, 3) roll, pitch and yaw, in radians.
        id: The (N,) track ids, with -1 for an untracked object.
        velocity_mps: The (N, 3) velocities over the ground, in m/s along the axes of the boxes'
            frame of reference.
        angular_velocity_radps: The (N, 3) angular velocities, in rad/s about the same axes.
        points: The (N,) numbers of LiDAR returns, as floats so that they can be NaN.
        visibility: The (N,) visible share of each object, from 0 to 1.
        score: The (N,) confidence scores of a detector.
        source_class: The (N,) class names that the data's source used, or empty strings.
    """

    id: np.ndarray
    class_name: np.ndarray
    centre_m: np.ndarray
    size_m: np.ndarray
    rpy_rad: np.ndarray
    velocity_mps: np.ndarray
    angular_velocity_radps: np.ndarray
    points: np.ndarray
    visibility: np.ndarray
    score: np.ndarray
    source_class: np.ndarray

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
        """Create one box for each centre. The other arguments are broadcast to all boxes.

        Args:
            class_name: The (N,) class names.
            centre_m: The (N, 3) centres, in metres.
            size_m: The (N, 3) length, width and height, in metres.
            rpy_rad: The (N, 3) roll, pitch and yaw, in radians.
            id: The (N,) track ids, with -1 for an untracked object.
            velocity_mps: The (N, 3) velocities over the ground, in m/s along the axes of the boxes'
                frame of reference.
            angular_velocity_radps: The (N, 3) angular velocities, in rad/s about the same axes.
            points: The (N,) numbers of LiDAR returns, as floats so that they can be NaN.
            visibility: The (N,) visible share of each object, from 0 to 1.
            score: The (N,) confidence scores of a detector.
            source_class: The (N,) class names that the data's source used, or empty strings.

        Returns:
            The boxes. With no arguments, there are none.

        Raises:
            ValueError: An argument cannot be broadcast to the number of centres.
        """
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
        """Join several sets of boxes.

        Args:
            parts: The sets, all in the same frame of reference.

        Returns:
            All the boxes, in the given order.
        """
        if not parts:
            return cls.create()
        return cls(*map(np.concatenate, zip(*map(_columns, parts), strict=True)))

    def __len__(self) -> int:
        return len(self.id)

    def __getitem__(self, which: Any) -> "Boxes":
        """Select by mask, indices, slice or one index. The result is always `Boxes`."""
        if isinstance(which, int | np.integer):
            which = [which]
        if isinstance(which, list) or (isinstance(which, np.ndarray) and which.ndim == 1):
            rows = np.arange(len(self))[which]  # `take` is faster than indexing each column
            return Boxes(*[column.take(rows, 0) for column in _columns(self)])
        return Boxes(*[column[which] for column in _columns(self)])

    def rotations(self) -> np.ndarray:
        """Compute the rotation matrix of each box.

        Returns:
            An (N, 3, 3) array whose columns are each box's axes in the frame of reference.
        """
        return rotation_from_rpy(self.rpy_rad)

    def corners_m(self) -> np.ndarray:
        """Compute the corners of each box.

        Returns:
            An (N, 8, 3) array in metres, in the boxes' frame of reference. The last four corners
            are at the front.
        """
        local = UNIT_CORNERS * self.size_m[:, None]
        return local @ self.rotations().transpose(0, 2, 1) + self.centre_m[:, None]

    def transformed(self, new_from_old: np.ndarray) -> "Boxes":
        """Express the boxes in another frame of reference.

        Args:
            new_from_old: The (4, 4) rigid transform into the new frame, in metres.

        Returns:
            New boxes, with their poses and velocities in the new frame.
        """
        rotation = new_from_old[:3, :3]
        return Boxes(
            self.id,
            self.class_name,
            transform_points(new_from_old, self.centre_m),
            self.size_m,
            rpy_from_rotation(rotation @ self.rotations()),
            self.velocity_mps @ rotation.T,
            self.angular_velocity_radps @ rotation.T,
            self.points,
            self.visibility,
            self.score,
            self.source_class,
        )

    def contains(self, xyz_m: np.ndarray, margin_m: float = 0.0) -> np.ndarray:
        """Test which points lie in each box.

        Args:
            xyz_m: The (P, 3) points, in metres in the boxes' frame of reference.
            margin_m: The distance in metres by which each face is moved outward first.

        Returns:
            An (N, P) array that is true where the box contains the point.
        """
        inside = np.zeros((len(self), len(xyz_m)), dtype=bool)
        for k, members in enumerate(self.members(xyz_m, margin_m)):
            inside[k, members] = True
        return inside

    def members(self, xyz_m: np.ndarray, margin_m: float = 0.0) -> list[np.ndarray]:
        """List the points that lie in each box.

        Args:
            xyz_m: The (P, 3) points, in metres in the boxes' frame of reference.
            margin_m: The distance in metres by which each face is moved outward first.

        Returns:
            One array of indices into `xyz_m` for each box.
        """
        from polecast.core.geometry.containment import points_in_boxes

        if not len(self):
            return []
        members, bounds = points_in_boxes(*_containment_arrays(self, xyz_m, margin_m))
        return [members[start:end] for start, end in itertools.pairwise(bounds.tolist())]


_columns = operator.attrgetter(*(field.name for field in fields(Boxes)))


def count_members(boxes: Boxes, xyz_m: np.ndarray, margin_m: float = 0.0) -> np.ndarray:
    """Return the (N,) lengths of `boxes.members(xyz_m, margin_m)`, without making the lists."""
    from polecast.core.geometry.containment import count_in_boxes

    return count_in_boxes(*_containment_arrays(boxes, xyz_m, margin_m))


def _containment_arrays(boxes: Boxes, xyz_m: np.ndarray, margin_m: float) -> tuple[np.ndarray, ...]:
    return (
        np.ascontiguousarray(xyz_m[:, :3], np.result_type(xyz_m, np.float32)),
        np.ascontiguousarray(boxes.centre_m, np.float64),
        boxes.rotations(),
        np.ascontiguousarray(boxes.size_m / 2 + margin_m, np.float64),
    )
