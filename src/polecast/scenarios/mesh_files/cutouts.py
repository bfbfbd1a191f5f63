"""Holes inside faces, as an alpha texture gives them to fences and leaves.

A piece of a face is a triangle of (3, 3) barycentric weights: a row for each of its corners.
"""

from dataclasses import dataclass

import numpy as np

from polecast.scenarios.mesh_files.textures import CLAMP, MIRROR, Texture


@dataclass(frozen=True, eq=False)
class Pieces:
    whole: np.ndarray  # (W,) the faces that stay as they are
    face: np.ndarray  # (P,) the face that each piece comes from
    weights: np.ndarray  # (P, 3, 3)
    is_exact: bool = True


class Mask:
    """Counts the opaque texels in rectangles of the endless, wrapped image (summed-area table)."""

    def __init__(self, texture: Texture, cutoff: float) -> None:
        self.texture, self.cutoff = texture, cutoff
        is_opaque = texture.pixels[..., 0] >= 255 * cutoff
        self._sums = np.pad(is_opaque, (1, 0)).cumsum(0, np.int32).cumsum(1, np.int32)
        self._size, self._wrap = is_opaque.shape[::-1], texture.wrap

    def opaque_share(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        columns, rows = (
            [
                (sign * times, index)
                for sign, edge in ((1, high), (-1, low))
                for times, index in self._terms(edge[:, axis], axis)
                if np.any(times)
            ]
            for axis in range(2)
        )
        count = sum(a * b * self._sums[row, column] for a, column in columns for b, row in rows)
        return count / (high - low).prod(axis=1)

    def _terms(self, edge: np.ndarray, axis: int) -> list[tuple]:
        """The sum from 0 to `edge`, as multiples of sums that end inside the image."""
        size = self._size[axis]
        if self._wrap[axis] == CLAMP:
            before, beyond = np.minimum(edge, 0), np.maximum(edge - size, 0)
            return [(1, edge - before - beyond), (before, 1), (beyond, size), (-beyond, size - 1)]
        tiles, rest = np.divmod(edge, size)
        if self._wrap[axis] == MIRROR:
            odd = tiles % 2
            return [(tiles + odd, size), (1 - 2 * odd, np.where(odd, size - rest, rest))]
        return [(tiles, size), (1, rest)]


def cut_by_texture(mask: Mask, uv: np.ndarray, areas: np.ndarray, max_cells: int) -> Pieces:
    """The parts of the faces where the mask is opaque.

    Each face's rectangle of texels is halved until every cell is all opaque or all clear. Past
    `max_cells`, a cell that is still mixed stays with a probability equal to its opaque share.
    """
    xy = mask.texture.texel_xy(uv)
    # A face whose UVs have no area shows one point or line of the image.
    has_area = np.abs(np.linalg.det(xy[:, 1:] - xy[:, :1])) > 1e-6
    flat = np.flatnonzero(~has_area)
    flat = flat[mask.texture.sample(uv[flat].mean(axis=1))[:, 0] >= mask.cutoff]
    faces = np.flatnonzero(has_area)
    xy = xy[faces]
    weights_from_xy = np.linalg.inv(np.dstack([xy, np.ones((len(xy), 3))]))
    texel_area = areas[faces] * np.abs(np.linalg.det(weights_from_xy))
    low, high = np.floor(xy.min(axis=1)), np.ceil(xy.max(axis=1))
    # Columns: face, first x, first y, end x, end y.
    roots = np.column_stack([np.arange(len(faces)), low, high]).astype(np.int64)

    kept, new, mixed, shares = [], roots, roots[:0], np.empty(0)
    while True:
        share = mask.opaque_share(new[:, 1:3], new[:, 3:])
        kept.append(new[share == 1])
        is_mixed = (share > 0) & (share < 1)
        mixed, shares = np.concatenate([mixed, new[is_mixed]]), np.append(shares, share[is_mixed])
        area = texel_area[mixed[:, 0]] * (mixed[:, 3:] - mixed[:, 1:3]).prod(axis=1)
        is_large = area >= area.max(initial=0) / 2
        # Faces that were opaque from the start add no triangles.
        if not is_large.any() or sum(map(len, kept[1:])) + len(mixed) + is_large.sum() > max_cells:
            break
        new = _halved(mixed[is_large])
        new = new[(_corner_weights(new, weights_from_xy).max(axis=1) > 0).all(axis=1)]
        mixed, shares = mixed[~is_large], shares[~is_large]
    cells = np.concatenate([*kept, mixed[np.random.default_rng(0).random(len(mixed)) < shares]])

    is_whole = (cells == roots[cells[:, 0]]).all(axis=1)
    whole, cells = faces[cells[is_whole, 0]], cells[~is_whole]
    weights = _corner_weights(cells, weights_from_xy)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3, 3)
    face = faces[cells[:, 0]].repeat(2)
    is_mirrored = np.repeat(np.linalg.det(weights_from_xy)[cells[:, 0]] < 0, 2)
    weights[is_mirrored] = weights[is_mirrored, ::-1]
    for edge in range(3):
        face, weights = _clipped(face, weights, weights[..., edge])
    return Pieces(np.append(flat, whole), face, weights, is_exact=not len(mixed))


def cut_by_corners(pieces: Pieces, margin: np.ndarray) -> Pieces:
    """The parts where a value that is given at the faces' (F, 3) corners is not negative."""
    is_whole = (margin[pieces.whole] >= 0).all(axis=1)
    face = np.append(pieces.face, pieces.whole[~is_whole])
    weights = np.concatenate([pieces.weights, np.tile(np.eye(3), ((~is_whole).sum(), 1, 1))])
    face, weights = _clipped(face, weights, np.einsum("pck,pk->pc", weights, margin[face]))
    return Pieces(pieces.whole[is_whole], face, weights, pieces.is_exact)


def _halved(cells: np.ndarray) -> np.ndarray:
    row, axis = np.arange(len(cells)), (cells[:, 3:] - cells[:, 1:3]).argmax(axis=1)
    first, second = cells.copy(), cells.copy()
    first[row, 3 + axis] = second[row, 1 + axis] = (
        cells[row, 1 + axis] + cells[row, 3 + axis]
    ) // 2
    return np.concatenate([first, second])


def _corner_weights(cells: np.ndarray, weights_from_xy: np.ndarray) -> np.ndarray:
    """(N, 4, 3) barycentric weights of each cell's corners in its face."""
    matrix = weights_from_xy[cells[:, 0]]
    return cells[:, [[1, 2], [3, 2], [3, 4], [1, 4]]].astype(float) @ matrix[:, :2] + matrix[:, 2:]


def _clipped(
    face: np.ndarray, weights: np.ndarray, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pieces, cut back to where the (P, 3) `margin` at their corners is not negative."""
    is_inside = (margin > -1e-9).all(axis=1)
    faces, parts = [face[is_inside]], [weights[is_inside]]
    is_in = margin > 1e-9
    for count in (1, 2):
        cut = np.flatnonzero(~is_inside & (is_in.sum(axis=1) == count))
        # The corner that is alone on its side goes first.
        order = ((is_in[cut] == (count == 1)).argmax(axis=1) + np.arange(3)[:, None]) % 3
        (a, b, c), (at_a, at_b, at_c) = weights[cut, order], margin[cut, order][..., None]
        ab, ac = a + (b - a) * at_a / (at_a - at_b), a + (c - a) * at_a / (at_a - at_c)
        for corners in [(a, ab, ac)] if count == 1 else [(ab, b, c), (ab, c, ac)]:
            faces.append(face[cut])
            parts.append(np.stack(corners, axis=1))
    return np.concatenate(faces), np.concatenate(parts)
