"""Whether a dataset was finished, and whether its files are still as they were written."""

import contextlib
from pathlib import Path

from polecast.core.files.fingerprints import has_lost_its_last_lines, has_zero_page, is_blank
from polecast.core.files.folders import scratch_folder
from polecast.core.files.written import WrittenFiles
from polecast.datasets.checks.findings import Findings
from polecast.datasets.manifest import MANIFEST_NAME
from polecast.datasets.reader import Dataset, list_stamps, open_dataset
from polecast.datasets.writer import frame_files

_RELEASE_WITHOUT_MARKS = "0.1.0"
_ZEROED = "files that are empty or partly zeros, as after a power cut"
_CUT = "label files that have lost their last rows (if you did that, end them with an empty line)"


def check_integrity(dataset: Dataset, findings: Findings) -> None:
    """Compare the frames' files with the list of what was written, where there is one."""
    root = dataset.root
    written = WrittenFiles(root)
    is_generated = dataset.manifest.origin.get("source") == "generate"
    for name in (name for info in dataset.manifest.sensors for name in frame_files(root, info.key)):
        path = root / name
        with contextlib.suppress(OSError):  # an unreadable file is reported with its frame
            if name in written:
                _check_listed(path, name, written, findings)
            elif is_generated and is_blank(path):  # a real sensor may send zeros for no return
                findings.add("damaged-file", _ZEROED, path)
    if dataset.manifest.version_of("polecast") == _RELEASE_WITHOUT_MARKS:
        _check_unmarked(dataset, written, findings)


def _check_listed(path: Path, name: str, written: WrittenFiles, findings: Findings) -> None:
    if written.seems_as_written(name):
        return
    data = path.read_bytes()
    versions = written.versions(name)
    has_its_size = len(data) in [one.size for one in versions]
    if not data or (has_its_size and (is_blank(path) or has_zero_page(data))):
        findings.add("damaged-file", _ZEROED, path)
    elif path.suffix == ".txt" and any(has_lost_its_last_lines(data, one) for one in versions):
        findings.add("damaged-file", _CUT, path)
    else:
        findings.add("edited-file", "files changed since they were written", path, is_fault=False)


def _check_unmarked(dataset: Dataset, written: WrittenFiles, findings: Findings) -> None:
    """Look for the traces of a stopped run, in a dataset of the release that left no mark."""
    root = dataset.root
    manifest = dataset.manifest
    if MANIFEST_NAME in written or manifest.origin.get("source") not in ("generate", "import"):
        return
    stopped = (
        f"folders that polecast {_RELEASE_WITHOUT_MARKS} did not finish (see docs/upgrading.md)"
    )
    if scratch_folder(root).exists():  # only a kill left it behind
        findings.add("unfinished", stopped, root)
        return
    lidars = [info for info in manifest.sensors if info.type == "lidar" and info.rate_hz]
    if not lidars or not manifest.scenario or manifest.origin["source"] != "generate":
        return
    if len(set(open_dataset(root).sequence_numbers().tolist())) < len(manifest.sequences):
        findings.add("unfinished", stopped, root)
        return
    held = len(list_stamps(root / lidars[0].key))
    duration_s = manifest.scenario.get("duration_s")
    if not isinstance(duration_s, int | float):
        return
    planned = duration_s * len(manifest.sequences) * (lidars[0].rate_hz or 0)
    if held + 1 <= planned:
        message = (
            f"datasets of polecast {_RELEASE_WITHOUT_MARKS} that are shorter than their scenario, "
            "because of --frames or because the run was stopped"
        )
        example = f"{root}: {held:,} of {planned:,.0f} frames"
        findings.add("maybe-unfinished", message, example, is_fault=False)
