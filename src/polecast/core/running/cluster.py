"""A Dask cluster, as an executor whose workers share the caller's storage."""

import logging
import time
import uuid
from pathlib import Path
from typing import Any

from polecast.core.errors import PolecastError
from polecast.core.optional import require
from polecast.core.version import __version__

log = logging.getLogger(__name__)
_CONNECT_S, _RECOUNT_S = 10, 2.0
_STORAGE_LAG_S = 5.0  # a network file system may show a new file late


class Cluster:
    """`scheduler` is an address, or the JSON file that `dask scheduler --scheduler-file` writes."""

    def __init__(self, scheduler: str) -> None:
        distributed = require("distributed", "cluster")
        is_file = scheduler.lower().endswith(".json")
        if is_file and not Path(scheduler).is_file():
            raise PolecastError(
                f"{scheduler}: no such file. Start the scheduler, or check --scheduler."
            )
        try:
            where = {"scheduler_file" if is_file else "address": scheduler}
            self._client = distributed.Client(**where, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError):
            raise PolecastError(
                f"no Dask scheduler answered at {scheduler}. Start one, and give it as tcp://HOST:PORT."
            ) from None
        self._executor, self._slots = self._client.get_executor(pure=False), (0, -_RECOUNT_S)
        self.submit, self.lost = self._executor.submit, distributed.KilledWorker

    def slots(self) -> int:
        """How many tasks can run now. Workers may come and go."""
        if time.monotonic() - self._slots[1] > _RECOUNT_S and self._client.status == "running":
            previous, count = self._slots[0], sum(self._client.nthreads().values())
            self._slots = count, time.monotonic()
            if previous and not count:
                log.warning("the scheduler has no workers left. This goes on when one joins.")
        return max(self._slots[0], 1)

    def check(self, folder: Path) -> None:
        """Every worker must run this version, and must read and write in this very folder."""
        if not self._client.nthreads():
            log.info("Waiting for the scheduler's first worker.")
            self._client.wait_for_workers(1)
        token = folder / uuid.uuid4().hex
        token.touch()
        try:
            results = self._client.run(_probe, token, on_error="return")
        except (
            Exception
        ) as error:  # whatever a worker without polecast raises as it unpacks the call
            results = {"of the cluster": error}
        for worker, result in results.items():
            if isinstance(result, OSError) and not isinstance(result, ConnectionError):
                raise PolecastError(
                    f"the worker {worker} cannot write in {folder.parent}. Give an output folder "
                    "that every machine mounts at the same path."
                )
            if result != __version__ and not isinstance(result, ConnectionError):
                found = result if isinstance(result, str) else "none that works"
                raise PolecastError(
                    f"the worker {worker} needs polecast {__version__}, and has {found}. Install "
                    "it there."
                )

    def close(self, *, last: Any) -> None:
        """Drop what has not started, and have every worker call `last`."""
        if self._client.status == "running":
            self._executor.shutdown(wait=False)
            self._client.run(last, on_error="ignore")
        self._client.close()


def _probe(token: Path) -> str:
    deadline_s = time.monotonic() + _STORAGE_LAG_S
    while not token.exists() and time.monotonic() < deadline_s:
        time.sleep(0.1)
    token.read_bytes()
    token.with_name(uuid.uuid4().hex).touch()
    return __version__
