"""Small made-up recordings, saved as other programs save them."""

import numpy as np

UNIX_S = 1_700_000_000
BEAMS, COLUMNS = 4, 60


def spin(turns=1, rate_hz=10.0, height_m=4.0, start_s=0.0):
    """Return the (P, 3) points that a spinning sensor sees of a flat ground, and their times."""
    column, beam = np.divmod(np.arange(round(turns * COLUMNS) * BEAMS), BEAMS)
    azimuth_rad = -2 * np.pi * column / COLUMNS
    across_m = height_m / np.tan(np.radians(10 + 5 * beam))
    xyz_m = np.column_stack(
        [across_m * np.cos(azimuth_rad), across_m * np.sin(azimuth_rad), -height_m + 0 * beam]
    )
    return xyz_m, start_s + column / COLUMNS / rate_hz


def save(path, xyz, **fields):
    """Save a cloud in the format of its suffix, with 64-bit fields."""
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = dict(zip("xyz", np.transpose(xyz), strict=True)) | fields
    table = np.column_stack(list(columns.values())).astype("<f8")
    count, width = table.shape
    if path.suffix == ".csv":
        np.savetxt(path, table, "%.17g", ",", header=",".join(columns), comments="")
    elif path.suffix == ".npy":
        np.save(path, table.view([(name, "<f8") for name in columns]))
    elif path.suffix == ".pcd":
        header = (
            f"FIELDS {' '.join(columns)}\nSIZE{' 8' * width}\nTYPE{' F' * width}\n"
            f"WIDTH {count}\nHEIGHT 1\nPOINTS {count}\nDATA binary\n"
        )
        path.write_bytes(header.encode() + table.tobytes())
    elif path.suffix == ".ply":
        properties = "".join(f"property double {name}\n" for name in columns)
        header = f"ply\nformat binary_little_endian 1.0\nelement vertex {count}\n{properties}"
        path.write_bytes(f"{header}end_header\n".encode() + table.tobytes())
    else:
        save_las(path, xyz, *fields.values())


def save_las(path, xyz, times_s=None, crs=None, is_adjusted=False):
    import laspy
    import pyproj

    las = laspy.create(point_format=6)
    las.header.scales = [0.001] * 3
    las.header.offsets = xyz.min(axis=0).round()
    las.header.global_encoding.gps_time_type = int(is_adjusted)
    if crs:
        las.header.add_crs(pyproj.CRS(crs))
    las.x, las.y, las.z = xyz.T
    if times_s is not None:
        las.gps_time = times_s
    path.parent.mkdir(parents=True, exist_ok=True)
    las.write(path)


def steps_s(dataset):
    return (np.diff(dataset.stamps_ns) / 1e9).tolist()
