import numpy as np

from polecast.core.files.fingerprints import fingerprint, has_lost_its_last_lines, is_remnant
from polecast.core.files.written import LIST_NAME, WrittenFiles


def test_a_fingerprint_sees_any_changed_byte_however_the_file_was_cut_into_chunks():
    rng = np.random.default_rng(0)
    for size in (1, 4096, 65_536, 65_537, 81_920, 200_001):
        data = rng.bytes(size)
        whole = fingerprint("a.pcd", [data])
        for cut in (0, 150, 4096, 9000, size):
            assert fingerprint("a.pcd", [data[:cut], memoryview(data)[cut:]]) == whole
        for place in (0, size - 1, *rng.integers(size, size=30)):
            changed = bytearray(data)
            changed[place] ^= 1 << rng.integers(8)
            assert fingerprint("a.pcd", [bytes(changed)]) != whole


def test_lost_last_lines_are_told_from_other_edits():
    text = b"# header\nfirst\nsecond\nthird\n"
    written = fingerprint("a.txt", [text])
    assert has_lost_its_last_lines(b"# header\nfirst\n", written)
    for edited in (text, text[:-1], b"# header\nfirst\nthird\n", b"# header\nfirst\n\n"):
        assert not has_lost_its_last_lines(edited, written)


def test_a_remnant_has_only_lost_bytes():
    whole = np.random.default_rng(1).integers(1, 256, 20_000, np.uint8).tobytes()
    holed = whole[:4096] + bytes(4096) + whole[8192:]
    for found in (b"", whole, whole[:777], whole[:777].ljust(20_000, b"\0"), holed):
        assert is_remnant(found, whole)
    for found in (whole + b"\n", whole[1:], whole[:100] + bytes(26) + whole[126:]):
        assert not is_remnant(found, whole)


def test_a_list_names_nothing_outside_its_folder(tmp_path):
    names = ["../a", "/etc/a", "b/../../a", "..\\a", "pole/lidar/a b.txt"]
    (tmp_path / LIST_NAME).write_text("".join(f"1 00000000 - {name}\n" for name in names) + "1 00")
    assert WrittenFiles(tmp_path).names() == ["pole/lidar/a b.txt"]
