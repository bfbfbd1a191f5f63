"""Formats of LiDAR data that `import` does not read, and how to convert each."""

from pathlib import Path

from polecast.datasets.importing.source import folders, natural_key

_VIEWER = "Open it in CloudCompare, and save it as PLY or LAS."
_BAG = "Read it with `polecast record --bag`."
_UNPACK = ("an archive", "Unpack it, and import what it holds.")
_TEXT = ("a table of text", "If it holds points, give it the header `x y z` and the suffix .csv.")
_ARRAYS = "Save each frame as a NumPy file (.npy), with the columns x, y, z and intensity."
# By suffix: what it is, and what to do. Files of these kinds are named even beside other clouds.
_LIDAR_FORMATS = {
    ".osf": (
        "an Ouster OSF recording",
        "Convert it with `ouster-cli source FILE.osf save frames/site.csv`, from the package "
        "ouster-sdk in an environment of its own, and import that folder.",
    ),
    ".bfpc": ("a Blickfeld recording", "Export it as CSV or PCD with the Blickfeld Recorder."),
    ".rrd": ("a Rerun recording", _ARRAYS),
    ".e57": ("an E57 scan", _VIEWER),
    ".ptx": ("a Leica PTX scan", _VIEWER),
    ".pts": ("a Leica PTS scan", _VIEWER),
    ".vtk": ("a VTK file", _VIEWER),
    ".vtp": ("a VTK file", "Open it in ParaView or LidarView, and save it as CSV."),
    ".drc": ("a Draco cloud", "Convert it with `draco_decoder -i FILE.drc -o FILE.ply`."),
    ".rxp": ("a RIEGL recording", "Export it as LAS with RIEGL's software."),
    ".fls": ("a FARO scan", "Export it as LAS with FARO's software."),
    ".rcp": ("an Autodesk ReCap project", f"Export it as E57. {_VIEWER}"),
    ".rcs": ("an Autodesk ReCap scan", f"Export it as E57. {_VIEWER}"),
    ".bag": ("a ROS bag", _BAG),
    ".db3": ("a ROS 2 bag", _BAG),
    ".mcap": ("an MCAP file", _BAG),
}
# These hold other things as often as points, so they are named only if nothing else was found.
_GENERAL_FORMATS = {
    ".xyz": _TEXT,
    ".asc": _TEXT,
    ".tsv": _TEXT,
    ".npz": ("a NumPy archive", _ARRAYS),
    ".mat": ("a MATLAB file", "Save each frame as PCD with MATLAB's `pcwrite`."),
    ".pkl": ("a Python pickle, which could run code if it were opened", _ARRAYS),
    **dict.fromkeys((".h5", ".hdf5"), ("an HDF5 file", _ARRAYS)),
    **dict.fromkeys((".parquet", ".feather"), ("an Arrow table", "Save it as CSV with pandas.")),
    ".tfrecord": ("a TensorFlow record, as in the Waymo Open Dataset", _ARRAYS),
    ".xlsx": ("an Excel workbook", "Save it as CSV."),
    **dict.fromkeys((".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".zst", ".7z", ".rar"), _UNPACK),
    ".txt": _TEXT,
}
LIDAR_SUFFIXES = tuple(_LIDAR_FORMATS)
_SEARCHED_DEPTH = 2


def explain_other_format(source: Path) -> str | None:
    """Return a message about a file of such a format at or under `source`, if there is one."""
    paths = [source] if source.is_file() else []
    for folder in folders(source, _SEARCHED_DEPTH):
        paths += sorted((p for p in folder.iterdir() if p.name[0] != "."), key=natural_key)
    by_suffix = {path.suffix.lower(): path for path in reversed(paths)}
    for suffix, (what, advice) in (_LIDAR_FORMATS | _GENERAL_FORMATS).items():
        if suffix in by_suffix:
            return f"{by_suffix[suffix]} is {what}, which `import` does not read. {advice}"
    return None
