"""Detection of data leakage: the frames and objects that two sets share."""

import hashlib
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from polecast.core.frame import Frame
from polecast.datasets.checks.findings import Findings
from polecast.datasets.reader import Dataset

_NEAR_M, _SAME_SIZE_M, _NEARLY_ALL = 1.5, 0.3, 0.9
_CANDIDATES = 8
_VOXEL_M, _SKETCH = 0.5, 256


@dataclass(frozen=True, eq=False)
class Fingerprint:
    where: str
    digest: bytes  # of the points, in any order
    objects: np.ndarray  # (N, 5) x, y and size of those with returns
    tracks: frozenset[tuple[object, ...]]
    sketch: (
        np.ndarray | None
    )  # a MinHash (Broder, 1997) of the occupied voxels, where there are no labels


def cloud_digest(xyz_m: np.ndarray) -> bytes:
    bits = np.nan_to_num(xyz_m).astype(np.float32).view(np.uint32).astype(np.uint64)
    return hashlib.blake2b(np.sort(_mixed(bits)).tobytes(), digest_size=16).digest()


def fingerprint(
    dataset: Dataset, frame: Frame, where: str, digest: bytes | None = None
) -> Fingerprint:
    """Describe a frame for `find_leaks`. The default `digest` is `cloud_digest`'s."""
    digest = (digest or cloud_digest(frame.xyz_m)) if len(frame.points) else where.encode()
    if frame.labels is None:
        xyz_m = np.nan_to_num(frame.xyz_m)
        voxels = np.floor(xyz_m.clip(-1e6, 1e6) / _VOXEL_M + 0.37).astype(np.int64).view(np.uint64)
        return Fingerprint(
            where, digest, np.empty((0, 5)), frozenset(), np.unique(_mixed(voxels))[:_SKETCH]
        )
    seen = frame.labels[~(frame.labels.points == 0)]
    # An id names one object within a sequence. Ids start again in every recording, but with the
    # size to the millimetre they still do, unless a simulator's few models gave the sizes.
    scope = (str(dataset.root.resolve()), dataset.sequence_of(frame.stamp_ns), frame.unit)
    by_size = dataset.manifest.origin.get("source") != "record"
    sizes_m = map(tuple, seen.size_m.round(3).tolist())
    tracks = [
        (id, name, mark)
        for id, name, size_m in zip(
            seen.id.tolist(), seen.class_name.tolist(), sizes_m, strict=True
        )
        for mark in [size_m] * by_size + [scope] * (id >= 0)
    ]
    objects = np.column_stack([seen.centre_m[:, :2], seen.size_m]).astype(np.float32)
    return Fingerprint(where, digest, objects, frozenset(tracks), None)


def _mixed(rows: np.ndarray) -> np.ndarray:
    value = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        value = (value ^ column ^ (value >> np.uint64(29))) * np.uint64(
            0x9E3779B97F4A7C15
        ) + np.uint64(1)
    return (value ^ (value >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)


def find_leaks(
    a: list[Fingerprint], b: list[Fingerprint], between: str, findings: Findings
) -> None:
    """A pole's background never changes, so labelled frames are alike when their objects are."""
    by_digest = {one.digest: one for one in a}
    labelled = [one for one in a if len(one.objects)]
    tree = KDTree([_summary(one) for one in labelled]) if labelled else None
    unlabelled = [one for one in a if one.sketch is not None and len(one.sketch)]
    for one in b:
        if duplicate := by_digest.get(one.digest):
            findings.add(
                "identical-frames",
                f"identical frames in {between}",
                f"{duplicate.where} = {one.where}",
            )
            continue
        if tree and len(one.objects):
            nearest = np.ravel(tree.query(_summary(one), k=min(_CANDIDATES, len(labelled)))[1])
            duplicate = next(
                (labelled[k] for k in nearest if _same_objects(one.objects, labelled[k].objects)),
                None,
            )
        elif one.sketch is not None:
            duplicate = next((other for other in unlabelled if _same_voxels(one, other)), None)
        if duplicate:
            findings.add(
                "near-identical-frames",
                f"near-identical frames in {between}",
                f"{duplicate.where} ~ {one.where}",
            )
    tracks_a, tracks_b = (frozenset().union(*(one.tracks for one in side)) for side in (a, b))
    shared = {
        f"{name} {id}" if id != -1 else f"an untracked {name} of size {size}"
        for id, name, size in tracks_a & tracks_b
    }
    for what in sorted(shared):
        findings.add("shared-tracks", f"objects that are in both {between}", what)


def _summary(one: Fingerprint) -> np.ndarray:
    return np.concatenate([np.median(one.objects, axis=0), one.objects.mean(axis=0)])


def _same_objects(a: np.ndarray, b: np.ndarray) -> bool:
    apart = np.abs(a[:, None] - b)
    alike = (np.hypot(apart[..., 0], apart[..., 1]) < _NEAR_M) & (
        apart[..., 2:] < _SAME_SIZE_M
    ).all(axis=2)
    return bool(min(alike.any(axis=0).mean(), alike.any(axis=1).mean()) >= _NEARLY_ALL)


def _same_voxels(a: Fingerprint, b: Fingerprint) -> bool:
    assert a.sketch is not None and b.sketch is not None
    return len(np.intersect1d(a.sketch, b.sketch, assume_unique=True)) >= 0.98 * max(
        len(a.sketch), len(b.sketch)
    )
