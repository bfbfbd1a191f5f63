from helpers import box, flat

import polecast


def test_files_that_a_power_cut_left_unlisted_take_no_stamps_from_a_restarted_bag(tmp_path):
    truth = polecast.generate(flat([box([10, 0])]), tmp_path / "truth", frames=3)
    polecast.export_dataset(truth, tmp_path / "run.mcap", format="mcap")
    out = tmp_path / "out"
    polecast.record(out, bag=tmp_path / "run.mcap")
    stamps_ns = polecast.open_dataset(out).stamps_ns.tolist()

    (out / "polecast-record.unfinished").touch()
    (out / ".polecast-files").unlink()
    polecast.record(out, bag=tmp_path / "run.mcap")
    assert polecast.open_dataset(out).stamps_ns.tolist() == stamps_ns
