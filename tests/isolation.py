"""Runs Python with an empty home and no network, and lists what it tried to reach.

The program gets a network namespace of its own, with only loopback. strace follows its threads and
children, so the attempts of native code and of other programs are seen too.
"""

import os
import re
import subprocess
import sys
from dataclasses import dataclass

import pytest
from helpers import program

NAMESPACE = ["unshare", "--map-root-user", "--net", "--mount"]
# The sockets in /run lead to services such as a name resolver, which do have a network.
SEAL = "mount -t tmpfs none /run && ip link set lo up"
ADDRESS = re.compile(r'sin6?_port=htons\((\d+)\)[^}]*?"([^"]+)"')
PASSED_ON = ("PATH", "PYTHONPATH", "LD_LIBRARY_PATH", "NUMBA_CACHE_DIR", "OMP_NUM_THREADS")


@dataclass
class Traces:
    """What a program left behind."""

    addresses: set[str]  # as HOST:PORT. A look-up of a name shows as port 53 of the resolver
    home_files: set[str]


def run_isolated(code, folder):
    """Run Python code in `folder`. The test is skipped where there can be no namespace."""
    if sys.platform != "linux":
        pytest.skip("network namespaces need Linux")
    for name in ("unshare", "ip", "strace"):
        program(name)
    trial = subprocess.run([*NAMESPACE, "sh", "-c", f"{SEAL} && strace true"], capture_output=True)
    if trial.returncode:
        pytest.skip(f"cannot trace in a network namespace: {trial.stderr.decode()[-200:]}")

    home = folder / "home"
    home.mkdir()
    log = folder / "calls.log"
    # Nothing else is passed on, so no switch of this process can hide a fault.
    environment = {name: os.environ[name] for name in PASSED_ON if name in os.environ}
    environment["HOME"] = str(home)
    strace = ["strace", "-f", "--seccomp-bpf", "-s0", "-e", "connect,sendto,sendmsg,sendmmsg"]
    command = [*strace, "-o", log, sys.executable, "-c", code]
    result = subprocess.run(
        [*NAMESPACE, "sh", "-c", f'{SEAL} && exec "$@"', "sh", *command],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert result.returncode == 0, result.stderr
    return Traces(
        {f"{host}:{port}" for port, host in ADDRESS.findall(log.read_text())},
        {str(path.relative_to(home)) for path in home.rglob("*") if path.is_file()},
    )
