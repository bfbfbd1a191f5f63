"""Input beyond a limit is refused before it is decoded, and long output is streamed."""

import bz2
import gzip
import io
import struct
import tracemalloc
import weakref
import zlib

import numpy as np
import osmium
import pytest
from PIL import Image, ImageSequence

import polecast
from polecast import PolecastError
from polecast.core.files.pictures import SAFE_FORMATS, decode
from polecast.datasets.importing import clouds, cutting
from polecast.scenarios.mesh_files.textures import read_image
from polecast.scenarios.site.maps import files, osm_size
from polecast.viewing import animation


@pytest.mark.parametrize("side", [8193, 12_800, 16_384])  # Pillow is silent, warns, and raises
@pytest.mark.parametrize(("read", "limit"), [(decode, "40,000,000"), (read_image, "67,108,864")])
def test_a_large_picture_is_refused_by_its_header(read, limit, side, recwarn):
    small = io.BytesIO()
    Image.new("L", (1, 1)).save(small, "PNG")
    data = bytearray(small.getvalue())
    data[16:24] = struct.pack(">2I", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    with pytest.raises(PolecastError, match=f"wall.png: has {side} x {side} .* {limit}"):
        read(bytes(data), "wall.png")
    assert not recwarn


@pytest.mark.parametrize("format", sorted(set(SAFE_FORMATS) - {"PSD"}))  # Pillow writes no PSD
def test_the_limit_holds_in_each_format_of_texture(tmp_path, monkeypatch, format):
    Image.new("RGB", (8, 4), "red").save(tmp_path / "wall", format)
    np.testing.assert_allclose(read_image(tmp_path / "wall")[3, 7], [255, 0, 0, 255], atol=3)
    monkeypatch.setattr("polecast.scenarios.mesh_files.textures._MOST_PIXELS", 31)
    with pytest.raises(PolecastError, match="wall: has 8 x 4 pixels"):
        read_image(tmp_path / "wall")


@pytest.mark.parametrize(
    "format",
    ["pbf", "pbf,pbf_dense_nodes=false", "pbf,pbf_compression=none", "osm", "osm.gz", "osm.bz2"],
)
def test_nodes_are_counted_before_a_map_is_parsed(tmp_path, monkeypatch, format):
    path = tmp_path / "map"
    with osmium.SimpleWriter(osmium.io.File(str(path), format)) as writer:
        for k in range(1, 301):
            writer.add_node(osmium.osm.mutable.Node(id=k**3, location=(11, 48)))
    monkeypatch.setattr(osm_size, "MAX_NODES", 300)
    assert files._unpacked(path)
    monkeypatch.setattr(osm_size, "MAX_NODES", 299)
    with pytest.raises(PolecastError, match="has over 299 nodes"):
        files._unpacked(path)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_a_packed_map_is_not_unpacked_without_end(tmp_path, monkeypatch, pack):
    (tmp_path / "map").write_bytes(pack(b" " * 2000))
    monkeypatch.setattr(files, "_MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(PolecastError, match="unpacks to over"):
        files.read_map(tmp_path / "map")


def test_a_csv_cloud_is_read_no_further_than_the_limit(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/0.csv").write_text("x,y,z\n" + "1,2,3\n" * 1000 + "1,2,damaged\n")
    monkeypatch.setattr("polecast.core.files.long_table._BLOCK_CHARACTERS", 600)
    for module in (clouds, cutting):
        monkeypatch.setattr(module, "MAX_POINTS", 200)
    with pytest.raises(PolecastError, match="holds over 200 points"):
        polecast.import_dataset(tmp_path / "in", tmp_path / "out")


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("offset", [100, 243, 247])  # of the counts of VLRs, EVLRs and points
def test_a_las_headers_claims_cost_no_memory(tmp_path, suffix, offset):
    laspy = pytest.importorskip("laspy")
    path = tmp_path / f"0.{suffix}"
    cloud = laspy.create(point_format=6, file_version="1.4")
    cloud.x = cloud.y = cloud.z = np.arange(500.0)
    cloud.write(path)
    assert len(clouds.read_cloud_file(path, 4)) == 500
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, offset, 49_000_000)
    path.write_bytes(data)
    tracemalloc.start()
    try:
        with pytest.raises(PolecastError, match="truncated"):
            clouds.read_cloud_file(path, 4)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


ENCODERS = {
    "gif": lambda frames, count, duration_ms: animation.encode_gif(frames, duration_ms),
    "webp": animation.encode_webp,
    "png": animation.encode_png,
}


@pytest.mark.parametrize("format", ENCODERS)
def test_an_animation_holds_few_frames_and_loses_nothing(format):
    rng = np.random.default_rng(0)
    pixels = (60 * rng.integers(0, 5, (8, 24, 32, 3))).astype(np.uint8)
    pixels[:, :12] = pixels[0, :12]  # this half stands still
    drawn = []

    def frames():
        for one in pixels:
            assert sum(frame() is not None for frame in drawn) <= 2
            frame = Image.fromarray(one)
            drawn.append(weakref.ref(frame))
            yield frame

    image = Image.open(io.BytesIO(ENCODERS[format](frames(), len(pixels), 100)))
    assert image.info["loop"] == 0
    decoded = [np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(image)]
    np.testing.assert_array_equal(decoded, pixels)
    assert image.info["duration"] == 100
