"""Each encoding, over each reader of a user's XML."""

import gzip

import pytest

from polecast.scenarios.site.maps import files
from polecast.scenarios.traffic.replay.sumo_types import parse_xml
from polecast.scenarios.traffic.sumo_config import read_xml


def name_in_map(path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "_from_osm", lambda data, *_: data)
        return files.read_map(path).nodes[1].tags["name"]


def streamed_name(path):
    attributes = {}
    parse_xml(path, lambda tag, given: attributes.update(given))
    return attributes["v"]


@pytest.mark.parametrize("read", [name_in_map, streamed_name, lambda p: read_xml(p)[0][0].get("v")])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("name", "encoding", "declared", "is_guess"),
    [
        ("中山路", "gbk", "GBK", False),
        ("朱镕基路", "gbk", "gb2312", False),
        ("中山路", "gbk", "UTF-8", True),
        ("中山路", "utf-8", "GBK", False),
        ("Main Street", "ascii", "GBK", False),
        ("Straße", "cp1252", None, True),
        ("Straße", "cp1252", "no-such-code", True),
        ("Straße", "utf-16", "UTF-8", False),
        ("Straße", "utf-8-sig", None, False),
        ("銀座通り", "shift_jis", "Shift_JIS", False),
    ],
)
def test_names_survive(tmp_path, caplog, read, pack, name, encoding, declared, is_guess):
    text = f'<?xml version="1.0" encoding="{declared}"?>\n' if declared else ""
    text += f'<osm><node id="1" lat="1" lon="1"><tag k="name" v="{name}"/></node></osm>'
    (tmp_path / "a.xml").write_bytes(pack(text.encode(encoding)))
    assert read(tmp_path / "a.xml") == name
    assert ("is read as" in caplog.text) == is_guess
