"""Builds LiDAR packets as the vendors' manuals lay them out, and captures and bags of them."""

import json
import struct

import dpkt
import numpy as np

START_S = 1_700_000_000
OUSTER_ELEVATIONS_DEG = np.linspace(15, -15, 16)
OUSTER_AZIMUTHS_DEG = np.tile([3.0, 1.0, -1.0, -3.0], 4)


def velodyne_packets(
    seconds=0.5, *, dual=False, tail=None, window_deg=(0, 360), first_us=1000, range_m=10.0
):
    """(seconds, payload) of a VLP-16 at 10 Hz that starts at 100 degrees, in a round room."""
    packets, block_us = [], 110.592
    firings = 6 if dual else 12
    for k in range(int(seconds * 1e6 / (block_us * firings))):
        time_us, blocks = k * firings * block_us, b""
        for block in range(12):
            azimuth_deg = 100 + (time_us + (block // 2 if dual else block) * block_us) * 0.0036
            # Of dual returns, the last comes first. Only laser 3 has two different ones.
            ranges_m = [
                range_m + 5 * (dual and block % 2 == 0 and laser % 16 == 3) for laser in range(32)
            ]
            blocks += b"\xff\xee" + struct.pack("<H", round(azimuth_deg * 100) % 36000)
            blocks += b"".join(struct.pack("<HB", round(r * 500), 51) for r in ranges_m)
        if (100 + time_us * 0.0036 - window_deg[0]) % 360 < window_deg[1] - window_deg[0]:
            stamp = struct.pack("<I", round(first_us + time_us) % 3_600_000_000)
            ending = tail or (b"\x39\x22" if dual else b"\x37\x22")
            packets.append((START_S + time_us / 1e6, blocks + stamp + ending))
    return packets


# A model's first bytes, lasers, blocks, bytes of a channel, millimetres of a distance's unit,
# microseconds between firings, and the size that its manual gives.
HESAIS = {
    "Pandar40P": (b"", 40, 10, 3, 4, 55.556, 1262),
    "Pandar40": (b"", 40, 10, 3, 4, 55.556, 1256),
    "Pandar64": (b"\xee\xff\x40\x06\x00\x04\x00\x00", 64, 6, 3, 4, 55.556, 1198),
    "XT16": (b"\xee\xff\x06\x01\0\0\x10\x08\0\x04\x02\x01", 16, 8, 4, 4, 50, 568),
    "XT32": (b"\xee\xff\x06\x01\0\0\x20\x08\0\x04\x02\x01", 32, 8, 4, 4, 50, 1080),
    "XT32M2X": (b"\xee\xff\x06\x01\0\0\x20\x06\0\x05\x03\x01", 32, 6, 4, 5, 50, 820),
    "QT64": (b"\xee\xff\x03\x01\0\0\x40\x04\0\x04\x02\x01", 64, 4, 4, 4, 166.667, 1072),
    "QT128": (b"\xee\xff\x03\x02\0\0\x80\x02\0\x04\x02\x1d", 128, 2, 4, 4, 111.111, 1127),
    "Pandar128": (b"\xee\xff\x01\x04\0\0\x80\x02\0\x04\x02\x0f", 128, 2, 3, 4, 55.556, 893),
    "OT128": (b"\xee\xff\x01\x04\0\0\x80\x02\0\x04\x02\x27", 128, 2, 4, 4, 55.556, 1117),
    "Pandar128 1.3": (b"\xee\xff\x01\x03\x04\0\x80\x02\0\x02\0\0", 128, 2, 3, 4, 55.556, 812),
}


def hesai_packets(model, seconds=0.13, *, returns=1, deg_per_us=0.0036, window_deg=(0, 360)):
    """(seconds, payload) from 0.05 s before a new year, at 324 degrees, in a round room of 10 m.

    Laser 3 alone has different returns, which come furthest first and are 5 m apart.
    """
    header, lasers, blocks, channel_bytes, unit_mm, firing_us, size = HESAIS[model]
    mode = bytes([{1: 0x37, 2: 0x39, 3: 0x3D}[returns]])
    channels = [
        b"".join(
            struct.pack("<HB", (10_000 + 5000 * behind * (laser == 3)) // unit_mm, 51).ljust(
                channel_bytes, b"\xff"
            )
            for laser in range(lasers)
        )
        for behind in reversed(range(returns))
    ]
    sent, firings = [], blocks // returns
    for first in range(0, int(seconds * 1e6 / firing_us), firings):
        azimuths_deg = 324 + (first + np.arange(firings)) * firing_us * deg_per_us
        payload = header
        for azimuth_deg in azimuths_deg:
            start = struct.pack("<H", round(azimuth_deg * 100) % 36000)
            payload += b"".join((b"" if header else b"\xff\xee") + start + one for one in channels)
        second, fraction_us = divmod(950_000 + round(first * firing_us), 10**6)
        date = bytes([124, 1, 1, 0, 0, second - 1] if second else [123, 12, 31, 23, 59, 59])
        stamp, rpm = struct.pack("<I", fraction_us), struct.pack("<H", 600)
        if model in ("Pandar40", "Pandar40P", "Pandar64"):
            payload += bytes(8) + rpm + stamp + mode + b"\x42" + date
        elif model in ("QT64", "Pandar128 1.3"):
            payload += bytes(10) + rpm + stamp + mode + b"\x42" + date
        elif model.startswith("XT"):
            payload += bytes(10) + mode + rpm + date + stamp + b"\x42"
        else:
            payload += bytes(4 + 17 + 12) + mode + rpm + date + stamp + b"\x42"
        if (azimuths_deg[0] - window_deg[0]) % 360 < window_deg[1] - window_deg[0]:
            sent.append((START_S + first * firing_us / 1e6, payload.ljust(size, b"\0")[:size]))
    return sent


def hesai_correction(elevations_deg, azimuths_deg):
    pairs = enumerate(zip(elevations_deg, azimuths_deg, strict=True), 1)
    return "Laser id,Elevation,Azimuth\n" + "".join(f"{k},{e},{a}\n" for k, (e, a) in pairs)


def ouster_metadata(columns=512):
    return json.dumps(
        {
            "beam_altitude_angles": OUSTER_ELEVATIONS_DEG.tolist(),
            "beam_azimuth_angles": OUSTER_AZIMUTHS_DEG.tolist(),
            "build_rev": "v2.1.1",
            "data_format": {
                "column_window": [0, columns - 1],
                "columns_per_frame": columns,
                "columns_per_packet": 16,
                "pixel_shift_by_row": [0] * 16,
                "pixels_per_column": 16,
            },
            "imu_to_sensor_transform": np.eye(4).ravel().tolist(),
            "lidar_mode": f"{columns}x10",
            "lidar_origin_to_beam_origin_mm": 15.8,
            "lidar_to_sensor_transform": [-1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 36.18, 0, 0, 0, 1],
            "prod_line": "OS-1-16",
            "prod_sn": "992100000001",
        }
    )


def ouster_packets(columns=512):
    """(seconds, payload) in the legacy profile: half a sweep, two whole ones and another half."""
    packets = []
    for first in range(columns // 2, 7 * columns // 2, 16):
        payload = b""
        for count in range(first, first + 16):
            frame, column = divmod(count, columns)
            encoder = column * 90112 // columns
            payload += struct.pack("<QHHI", count * 10**8 // columns, column, frame, encoder)
            payload += struct.pack("<IHHHH", 10_000, 51, 900, 7, 0) * 16 + b"\xff" * 4
        packets.append((START_S + (first + 15) / columns / 10, payload))
    return packets


def ip_packets(payload, source=201, port=2368, id=0, version=4):
    """A UDP datagram as IP packets that fit an MTU of 1500 bytes."""
    udp = bytes(dpkt.udp.UDP(sport=port, dport=port, ulen=8 + len(payload), data=payload))
    if version == 6:
        address = bytes(15) + bytes([source])
        return [bytes(dpkt.ip6.IP6(src=address, dst=address, nxt=17, plen=len(udp), data=udp))]
    packets = []
    for at in range(0, len(udp), 1480):
        ip = dpkt.ip.IP(src=bytes([192, 168, 1, source]), dst=b"\xff" * 4, p=17, id=id, sum=1)
        ip.data, ip.offset, ip.mf = udp[at : at + 1480], at // 8, at + 1480 < len(udp)
        ip.len = 20 + len(ip.data)
        packets.append(bytes(ip))
    return packets


def ethernet(packets, **sender):
    """(seconds, frame) for each IP packet of these (seconds, payload) pairs."""
    return [
        (time_s, bytes(12) + b"\x08\x00" + ip)
        for id, (time_s, payload) in enumerate(packets)
        for ip in ip_packets(payload, id=id, **sender)
    ]


def write_capture(path, frames, link_type=1, **options):
    writer = dpkt.pcapng.Writer if path.suffix == ".pcapng" else dpkt.pcap.Writer
    with path.open("wb") as file:
        out = writer(file, snaplen=65535, linktype=link_type, **options)
        for time_s, frame in frames:
            out.writepkt(frame, time_s)
    return path
