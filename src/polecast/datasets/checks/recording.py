"""Faults of a recording as a whole: its units, its ground, its pole and its clock."""

import numpy as np

from polecast.datasets.checks.findings import Findings
from polecast.datasets.ground import is_simulated
from polecast.datasets.ground_search import plane_text
from polecast.datasets.mount import Mount
from polecast.datasets.reader import Dataset

# Half of a cloud's points lie within such a distance of its middle, from a room to an airfield.
_USUAL_SPREAD_M = (0.1, 200.0)
_LEAST_POINTS = 100  # fewer say nothing of the units or the ground
_SHORTEST_PERIOD_NS = 1_000_000  # no LiDAR gives a thousand frames a second


def check_unread(dataset: Dataset, findings: Findings) -> None:
    """Report the part of a damaged capture that its import had to leave out."""
    unread = dataset.manifest.origin.get("unread")
    if isinstance(unread, dict) and unread.get("bytes"):
        findings.add(
            "unread-capture",
            "captures that were read only in part",
            f"{dataset.root}: {unread['bytes']:,} bytes ({unread.get('share', 0):.1%}) were left "
            f"unread: {unread.get('reason', 'the capture is damaged')}",
        )


def check_recording(frames: Dataset, mount: Mount, findings: Findings) -> None:
    """Check the frames of one LiDAR. A simulation has none of these faults."""
    if is_simulated(frames):
        return
    _check_stamps(frames, mount, findings)
    xyz_m = mount.sample_cloud_m()
    if len(xyz_m) >= _LEAST_POINTS and _check_units(xyz_m, mount.info.key, findings):
        _check_ground(mount, findings)
    if mount.moves_without_poses:
        message = "sensors whose clouds show that they move, though no pose does"
        findings.add("moving-sensor", message, mount.info.key, is_fault=False)
    for knock in mount.knocks:
        findings.add("knock", "knocks to a fixed sensor", mount.describe(knock))


def _check_units(xyz: np.ndarray, key: str, findings: Findings) -> bool:
    """Report a (P, 3) cloud that seems not to be in metres, and return whether it passed."""
    spread = np.median(np.linalg.norm(xyz - np.median(xyz, axis=0), axis=1))
    if _USUAL_SPREAD_M[0] <= spread <= _USUAL_SPREAD_M[1]:
        return True
    findings.add(
        "length-unit",
        "sensors whose clouds seem not to be in metres (import them with --length-unit)",
        f"{key}: half of its points lie more than {spread:,.6g} from their middle",
    )
    return False


def _check_ground(mount: Mount, findings: Findings) -> None:
    key = mount.info.key
    if mount.ground.plane is None:
        findings.add("no-ground", "sensors with no ground (set ground_plane in dataset.json)", key)
    elif mount.ground.doubt:
        findings.add(
            "doubtful-ground",
            "sensors whose ground is in doubt (set ground_plane in dataset.json, with the basis "
            '"given")',
            f"{key}: its ground is {plane_text(mount.ground.plane)}, but {mount.ground.doubt}",
        )


def _check_stamps(frames: Dataset, mount: Mount, findings: Findings) -> None:
    stamps_ns = frames.stamps_ns
    within = np.flatnonzero(np.diff(frames.sequence_numbers()) == 0)
    gaps_ns = np.diff(stamps_ns)[within]
    key = mount.info.key
    for k in within[(gaps_ns > 0) & (gaps_ns < _SHORTEST_PERIOD_NS)]:
        findings.add(
            "close-stamps",
            "frames less than a millisecond apart, so their stamps are not their true times",
            f"{key}: {stamps_ns[k + 1] - stamps_ns[k]:,} ns after {stamps_ns[k]:019d}",
        )
    if len(gaps_ns) and frames.manifest.origin.get("stamps") == "numbered":
        # A labelled set, or one of scattered places, is not tracked and has no use for its times.
        is_labelled = any(frames.is_labelled(k) for k in range(len(frames)))
        findings.add(
            "guessed-stamps",
            "sensors whose stamps are a guess, and so are all speeds (import with --rate)",
            f"{key}: taken as {1e9 / max(gaps_ns.min(), 1):.3g} Hz",
            is_fault=mount.motion.is_fixed and not is_labelled,
        )
