"""Runs SUMO's programs (Lopez et al., 2018) and reports their failures."""

import contextlib
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from polecast.core.errors import PolecastError

_SYSTEM_PACKAGES = (
    "On Debian or Ubuntu: apt-get install libgl1 libx11-6 libxext6 libxrender1 libatomic1. "
    "On Fedora: dnf install mesa-libGL libX11 libXext libXrender libatomic."
)


@contextlib.contextmanager
def running(
    program: str, options: Sequence[object], folder: Path, subject: object
) -> Iterator[IO[bytes]]:
    """Start a SUMO program in `folder` and yield its output. `subject` names the input in errors.

    Give it plain file names inside `folder`: SUMO splits paths at commas, and reads a colon
    as a socket.
    """
    import sumo

    home = Path(sumo.SUMO_HOME)
    command = [str(home / "bin" / program), "--xml-validation", "never", *map(str, options)]
    environment = {**os.environ, "SUMO_HOME": str(home), "LC_ALL": "C"}
    environment |= dict.fromkeys(("PROJ_LIB", "PROJ_DATA"), str(home / "data" / "proj"))
    with tempfile.TemporaryFile() as log:
        try:
            process = subprocess.Popen(
                command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=log
            )
        except OSError as error:
            raise PolecastError(
                f"cannot start {program}: {error}. Reinstall eclipse-sumo."
            ) from None
        with process:
            assert process.stdout is not None
            try:
                yield process.stdout
                process.stdout.read()
            except BaseException:
                process.kill()
                raise
        if process.returncode:
            log.seek(0)
            raise _failure(program, subject, log.read().decode(errors="replace"))


def _failure(program: str, subject: object, log: str) -> PolecastError:
    if missing := re.search(r"loading shared libraries: ([^:]+)", log):
        return PolecastError(f"SUMO cannot start without {missing[1]}. {_SYSTEM_PACKAGES}")
    errors = log[log.find("Error:") :] if "Error:" in log else log
    message = " ".join(errors.replace("Quitting (on error).", "").split())[:400]
    return PolecastError(
        f"{subject}: SUMO's {program} failed. {message} Check that it opens in netedit."
    )
