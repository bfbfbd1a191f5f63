"""Lists the files that lie beside a recording, where a sensor's metadata may be."""

from pathlib import Path


def recording_stem(recording: Path) -> str:
    """Return a capture's or a bag's name without its suffixes."""
    return recording.name.removesuffix(".gz").rpartition(".")[0] or recording.name


def files_beside(recording: Path) -> list[Path]:
    """Return the visible files in the recording's folder, and in the recording if it is one."""
    folders = [recording.absolute().parent]
    if recording.is_dir():
        folders.insert(0, recording)
    paths = [path for folder in folders for path in sorted(folder.iterdir())]
    return [path for path in paths if not path.name.startswith(".") and path.is_file()]
