"""Disturb each command that writes, run it again, and compare with an undisturbed run.

    python benchmarks/faults.py [--trials N] [--seed S] [--quick] [--only COMMAND ...]
                                [--kinds FAULT ...]

A step is a call that opens a file for writing, renames, makes or removes something in the output.
Each trial picks a step and one of `FAULTS` by its seed. It passes if all of these hold:

1. The disturbed run dies or gives a message, with no traceback. A success has the right output.
2. What it leaves is the old output, or the new one, or is known to readers as unfinished.
3. The same command then leaves exactly the files and bytes of an undisturbed run. After a power cut
   or a user's edit, it may also have moved files to `polecast-kept`.
4. No file that the user edited or added is lost, and a second run at the same time is refused.

A power cut is simulated: each file that was not synced is left whole, emptied, cut or zeroed.

Each run is a fork of one warm process, so this needs Linux.
"""

import argparse
import contextlib
import errno
import gc
import io
import json
import logging
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
import traceback
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"  # a pool of threads does not survive a fork

from fault_cases import CASES, Case, make_inputs, run_line
from fault_disk import Disk, edit_as_a_user

import polecast
from polecast.core.files.folders import KEPT_NAME
from polecast.core.running.stopping import exit_on_signal

FAULTS = (
    "kill",  # SIGKILL before the step
    "kill in a write",  # from the step on, the system kills the process part-way through a file
    "full disk",  # from the step on, the system lets no file grow past a size
    "failed step",  # this step alone fails for lack of space
    "Ctrl-C",
    "hang-up",  # SIGHUP, as from a closed terminal
    "power cut",  # before the step, or just after the run has ended
    "user's edit",  # after a kill, the user edits a file and adds others before running again
    "second run",  # the same command starts while this one is at the step
)
_SIGNALS = {"Ctrl-C": signal.SIGINT, "hang-up": signal.SIGHUP}
_NEEDS_SPACE = ("open", "os.mkdir", "os.rename")
_SLOW_SHARE = 0.1  # of the trials that a quick case gets
_AFTER_THE_END_SHARE = 0.25  # of the power cuts
_SUCCESS, _MESSAGE, _TRACEBACK = 0, 1, 2
Files = dict[str, bytes | None]  # a folder has None


@dataclass(frozen=True)
class Fault:
    kind: str
    step: int
    size_bytes: int


@dataclass(frozen=True)
class Outcome:
    code: int  # negative for a signal
    steps: list[str]
    message: str


class Injector:
    """An audit hook that counts a run's steps, and causes the fault at one of them."""

    def __init__(self, case: Case, fault: Fault | None) -> None:
        self.case = case
        self.fault = fault
        self.folder = Path.cwd()
        self.steps: list[str] = []
        self.disk = Disk(self.folder) if fault and fault.kind == "power cut" else None

    def __call__(self, event: str, arguments: tuple) -> None:
        if event not in (*_NEEDS_SPACE, "os.remove", "os.rmdir") or isinstance(arguments[0], int):
            return
        if event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
            return
        if not Path(os.fsdecode(arguments[0])).absolute().is_relative_to(self.folder):
            return
        self.steps.append(event)
        if self.fault and len(self.steps) == self.fault.step + 1:
            self._strike(self.fault)

    def _strike(self, fault: Fault) -> None:
        if self.disk:
            self.disk.lose_power(random.Random(fault.size_bytes))
        if fault.kind in ("kill", "power cut", "user's edit"):
            os.kill(os.getpid(), signal.SIGKILL)
        if fault.kind == "second run":
            if (second := forked(self.case)).code != _MESSAGE:
                raise AssertionError(f"a second run was not refused: {second.message}")
            return
        if fault.kind == "failed step":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if fault.kind in _SIGNALS:
            os.kill(os.getpid(), _SIGNALS[fault.kind])
            return
        resource.setrlimit(resource.RLIMIT_FSIZE, (fault.size_bytes, fault.size_bytes))


def forked(case: Case, fault: Fault | None = None) -> Outcome:
    """Run a case in a child process."""
    reading, writing = os.pipe()
    if pid := os.fork():
        os.close(writing)
        with os.fdopen(reading) as pipe:
            steps, message = json.loads(pipe.read() or '[[], ""]')
        return Outcome(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), steps, message)
    code, message, injector = _SUCCESS, "", Injector(case, fault)
    try:
        signal.alarm(300)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        exit_on_signal()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if fault and fault.kind == "kill in a write":
            signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        sys.stdout = sys.stderr = io.StringIO()
        sys.addaudithook(injector)
        case.run()
        if fault and injector.disk:
            injector.disk.lose_power(random.Random(fault.size_bytes))
    except (polecast.PolecastError, KeyboardInterrupt, SystemExit) as error:
        code, message = _MESSAGE, str(error)
    except BaseException:
        code, message = _TRACEBACK, traceback.format_exc()
    finally:
        os.write(writing, json.dumps([injector.steps, message]).encode())
        os._exit(code)


def files(folder: Path) -> Files:
    """Everything in a folder, apart from the empty lock files that a kill leaves."""
    paths = (path for path in folder.rglob("*") if not path.name.endswith(".lock"))
    return {str(p.relative_to(folder)): p.read_bytes() if p.is_file() else None for p in paths}


def _is_whole_checkpoint(data: bytes) -> bool:
    import safetensors

    try:
        return bool(safetensors.deserialize(data))
    except safetensors.SafetensorError:
        return False


def _visible(found: Files) -> Files:
    return {
        name: data for name, data in found.items() if data is not None and "/." not in f"/{name}"
    }


def _without_kept(found: Files) -> Files:
    return {name: data for name, data in found.items() if KEPT_NAME not in Path(name).parts}


def _differences(found: Files, wanted: Files) -> list[str]:
    return sorted(name for name in {*found, *wanted} if found.get(name, 0) != wanted.get(name, 0))


class Bench:
    """One case, with the files that it starts from and those that an undisturbed run leaves."""

    def __init__(self, name: str, folder: Path) -> None:
        self.name, self.case = name, CASES[name]
        self.work, self.start = folder / "work", folder / f"start {name}"
        self.start.mkdir()
        with contextlib.redirect_stdout(io.StringIO()):
            if self.case.before:
                with contextlib.chdir(self.start):
                    run_line(self.case.before)
            with self._fresh():
                self.case.run()  # which also loads the command's code, for the forks to share
                self.old, self.new = files(self.start), files(self.work)
        gc.freeze()  # a collection in a fork would copy all of the memory
        with self._fresh():
            self.steps = (outcome := forked(self.case)).steps
            if outcome.code or not self.steps or files(self.work) != self.new:
                differing = _differences(files(self.work), self.new)
                raise SystemExit(f"{name} is not repeatable: {outcome.message} {differing}")

    def _fresh(self) -> contextlib.chdir:
        shutil.rmtree(self.work, ignore_errors=True)
        return contextlib.chdir(shutil.copytree(self.start, self.work))

    def draw(self, rng: random.Random, kinds: Sequence[str] = FAULTS) -> Fault:
        # `record` takes a signal as the end of the recording, and the page as a wish to leave.
        if self.case.command == "record" or self.case.is_page:
            kinds = [kind for kind in kinds if kind not in _SIGNALS] or ["kill"]
        kind = rng.choice(kinds)
        events = {
            "kill in a write": ["open"],
            "full disk": ["open"],
            "failed step": _NEEDS_SPACE,
            "second run": ["os.rename"],  # by then, the first run must have claimed its output
        }.get(kind, self.steps)
        steps = [k for k, event in enumerate(self.steps) if event in events] or [0]
        if kind == "power cut" and rng.random() < _AFTER_THE_END_SHARE:
            steps = [len(self.steps)]
        size = len(rng.choice([data for data in self.new.values() if data]))
        return Fault(kind, rng.choice(steps), rng.randrange(size))

    def trial(self, fault: Fault) -> tuple[bool, str | None]:
        """Return whether the fault stopped the run, and what went wrong, if anything did."""
        with self._fresh():
            first, left = forked(self.case, fault), files(self.work)
            if first.code in (_TRACEBACK, -signal.SIGALRM, -signal.SIGSEGV):
                return True, f"the disturbed run crashed: {first.message or first.code}"
            if fault.kind == "user's edit":
                return True, self._lost_edits()
            if first.code == _SUCCESS and fault.kind not in _SIGNALS:
                wrong = _differences(left, self.new)
                return False, f"it claimed success, with wrong {wrong}" if wrong else None
            is_torn = fault.kind == "power cut"
            if problem := self._misleading(_visible(left), is_torn):
                return True, problem
            is_done = _visible(left) == _visible(self.new)
            if is_done and self.case.is_page:  # a second save would correct the camera again
                return True, None
            second = forked(self.case)
            found = files(self.work)
            wrong = _differences(_without_kept(found) if is_torn else found, self.new)
            if second.code != _SUCCESS and not (is_done and second.code == _MESSAGE):
                return True, f"the same command then failed: {second.message}"
            return True, f"the same command then left wrong {wrong}" if wrong else None

    def _lost_edits(self) -> str | None:
        """Edit what a killed run left, run it again, and say which of the user's files are gone."""
        mine = edit_as_a_user(self.work, may_edit="--overwrite" not in self.case.line)
        second = forked(self.case)
        if second.code not in (_SUCCESS, _MESSAGE):
            return f"the same command then crashed: {second.message}"
        found = set(files(self.work).values())
        lost = [name for name, data in mine.items() if data not in found]
        return f"the same command then lost the user's {lost}" if lost else None

    def _misleading(self, left: Files, is_torn: bool) -> str | None:
        """Say how the files that a disturbed run left could mislead a reader."""
        old, new = _visible(self.old), _visible(self.new)
        if left in (old, new):
            return None
        notes = ("dataset.json", "config.json", ".unfinished")  # these change as the work goes on
        is_marked = f"out/polecast-{self.case.command}.unfinished" in left
        for name, data in () if is_torn and is_marked else left.items():
            if Path(name).name.startswith("checkpoint-"):  # training resumes from it
                if not _is_whole_checkpoint(data):
                    return f"{name} is cut short"
            elif data not in (old.get(name), new.get(name)) and not name.endswith(notes):
                return f"{name} is neither the old file nor the new one"
        if self.case.is_page:  # the camera's file and the manifest are each whole by themselves
            return None if "out/dataset.json" in left else "the manifest is lost"
        if self.case.command == "train-camera":
            is_whole = all(left.get(name) == data for name, data in new.items())
            return None if is_whole or _is_refused("out") else "an unfinished model can be loaded"
        if self.case.command in ("train", "crossval"):
            for name in (name for name in left if name.endswith("config.json")):
                model = {key for key in new if key.startswith(name.removesuffix("config.json"))}
                if json.loads(left[name])["thresholds"] and model - set(left):
                    return f"{name} calls an unfinished model finished"
            if not any(name.endswith((".csv", ".html")) for name in left):
                return None
        if not is_marked:
            return f"nothing marks the output as unfinished: {_differences(left, new)}"
        if "out/dataset.json" in left and "unfinished" not in _warnings_on_opening("out"):
            return "the unfinished dataset opens with no warning"
        return None


def _is_refused(camera_model: str) -> bool:
    """Whether a camera model is refused, with the message that says how to finish it."""
    from polecast.diffusion.model import CameraModel

    try:
        CameraModel.load(camera_model)
    except polecast.PolecastError as error:
        return "has not ended" in str(error)
    return False


def _warnings_on_opening(folder: str) -> str:
    logger, handler = logging.getLogger("polecast"), logging.StreamHandler(text := io.StringIO())
    logger.addHandler(handler)
    try:
        polecast.open_dataset(folder)
    finally:
        logger.removeHandler(handler)
    return text.getvalue()


def shared_out(names: list[str], trials: int) -> Counter[str]:
    """Give every case one trial first, and the slow ones fewer than the others."""
    counts: Counter[str] = Counter()
    for _ in range(trials):
        counts[min(names, key=lambda n: counts[n] / (_SLOW_SHARE if CASES[n].is_slow else 1))] += 1
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="try only the cases of the tests")
    parser.add_argument("--only", nargs="+", metavar="COMMAND", help="try only these commands")
    parser.add_argument("--kinds", nargs="+", choices=FAULTS, default=FAULTS, metavar="FAULT")
    options = parser.parse_args()
    names = [
        name
        for name, case in CASES.items()
        if (case.in_tests or not options.quick) and case.command in (options.only or [case.command])
    ]
    logging.getLogger("polecast").addHandler(logging.NullHandler())
    totals: dict[str, Counter[str]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch).resolve()
        (folder / "tmp").mkdir()
        tempfile.tempdir = str(folder / "tmp")  # what killed runs leave there goes with the rest
        make_inputs(folder / "in", {CASES[name].command for name in names})
        inputs = files(folder / "in")
        for name, trials in shared_out(names, options.trials).items():
            bench, total = Bench(name, folder), totals.setdefault(CASES[name].command, Counter())
            for number in range(trials):
                fault = bench.draw(random.Random(f"{options.seed} {name} {number}"), options.kinds)
                is_stopped, problem = bench.trial(fault)
                total.update(trials=1, stopped=int(is_stopped), failed=int(problem is not None))
                if problem:
                    print(f"FAILED {name}, {fault}: {problem}", flush=True)
            if files(folder / "in") != inputs:
                raise SystemExit(f"{name} changed its inputs.")
            print(f"{name}: {trials} done, {sum(os.times()[:4]):.0f} s of CPU", file=sys.stderr)
    print(f"{'command':12}{'trials':>8}{'stopped':>9}{'failed':>8}")
    totals["all"] = sum(totals.values(), Counter())
    for command, total in totals.items():
        print(f"{command:12}{total['trials']:8}{total['stopped']:9}{total['failed']:8}")
    sys.exit(bool(totals["all"]["failed"]))


if __name__ == "__main__":
    main()
