"""A first run says why it is slow."""

import subprocess
import sys

PROGRAM = """
import sys, threading
from polecast.cli import common, compiling

common.print_log_messages()
compiling.announce_compiling()
assert "numba" not in sys.modules
import numba

for thread in threading.enumerate()[1:]:
    thread.join()
print("imported", file=sys.stderr)
double = numba.njit(lambda x: 2 * x)
double(1), double(1.0)
"""


def test_compiling_is_announced_once():
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True
    )
    assert [line.split()[0] for line in run.stderr.splitlines()] == ["imported", "Compiling"]
