"""The `polecast` command. Each subcommand parses, calls one function and prints."""

import io
import os
import sys
from typing import Annotated

import typer

from polecast.cli import (
    bridge,
    cameras,
    common,
    coop,
    datasets,
    detect,
    diffusion,
    learning,
    simulation,
    studies,
)
from polecast.cli.compiling import announce_compiling
from polecast.core.errors import PolecastError
from polecast.core.privacy import turn_off_downloads
from polecast.core.running.stopping import exit_on_signal, signal_exit_code
from polecast.core.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 100},
)
for command in (
    simulation.init,
    simulation.generate,
    simulation.view,
    studies.sweep,
    studies.place,
    bridge.record,
    bridge.serve,
    bridge.drive,
    datasets.import_,
    datasets.export,
    datasets.check,
    learning.twin,
    learning.train,
    detect.detect,
    learning.label,
    learning.evaluate,
    learning.crossval,
    cameras.calibrate,
    cameras.augment,
    diffusion.train_camera,
    coop.coop,
):
    kind = detect.DetectCommand if command is detect.detect else None
    app.command(
        command.__name__.rstrip("_").replace("_", "-"), cls=kind, short_help=command.__doc__
    )(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"polecast {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A simulator, bridge and data factory for roadside perception."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the console cannot show
    # torch's threads spin while they wait, which is six times slower if anything else takes a core.
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    turn_off_downloads()
    exit_on_signal()
    common.print_log_messages()
    if sys.stderr.isatty():
        announce_compiling()
    try:
        app(prog_name="polecast")
    except PolecastError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"error: {where}{error.strerror or error}.")
    except SystemError as error:  # numba wraps what a signal raises inside compiled code
        if (code := signal_exit_code(error)) is None:
            raise
        sys.exit(code)
