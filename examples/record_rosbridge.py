"""Record point clouds and boxes over rosbridge, from a stand-in for LGSVL on this machine."""

import argparse
import queue
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polecast


def main(out: Path) -> None:
    source = polecast.generate("truck-occlusion", out / "source", frames=5, workers=1)

    urls: queue.Queue[str] = queue.Queue()
    with ThreadPoolExecutor() as pool:
        # Port 0 takes any free port. For LGSVL itself, listen on 127.0.0.1:9090.
        recorder = pool.submit(
            polecast.record,
            out / "recorded",
            listen="127.0.0.1:0",
            frames=5,
            duration_s=60,
            on_ready=urls.put,
        )
        polecast.serve(source, connect=urls.get(timeout=60))
        recording = recorder.result()
    print(f"{len(recording.dataset)} frames were recorded into {recording.dataset.root}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for everything that is written")
    main(parser.parse_args().out)
