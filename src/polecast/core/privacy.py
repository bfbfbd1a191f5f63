"""Keeps the libraries that polecast uses from contacting addresses that the user did not give.

The switches go into the environment, so that worker processes and SUMO share them.
docs/privacy.md says what each dependency would otherwise do.
"""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator

log = logging.getLogger(__name__)
_ONNX_RUNTIME_SWITCH = "ORT_DISABLE_TELEMETRY"


def turn_off_telemetry() -> None:
    """Stop ONNX Runtime from reporting to Microsoft. It reads its switch once, at its import."""
    is_too_late = "onnxruntime" in sys.modules and os.environ.get(_ONNX_RUNTIME_SWITCH) != "1"
    os.environ[_ONNX_RUNTIME_SWITCH] = "1"
    if is_too_late:
        sys.modules["onnxruntime"].disable_telemetry_events()
        log.warning(
            "onnxruntime was imported before polecast, so it may report its start to Microsoft. "
            "Import polecast first, or set %s=1.", _ONNX_RUNTIME_SWITCH,
        )  # fmt: skip


def turn_off_downloads() -> None:
    """Stop all downloads in this process.

    This is for the command alone. A program that imports polecast may want downloads of its own.
    """
    os.environ["PROJ_NETWORK"] = "OFF"  # conda turns it on, and PROJ then fetches datum grids
    os.environ["HF_HUB_OFFLINE"] = "1"


@contextlib.contextmanager
def hugging_face_offline() -> Iterator[None]:
    """Keep Hugging Face's libraries off their hub while a model is loaded from a folder.

    `local_files_only` is not enough: transformers still asks the hub about a backbone or a
    kernel that the model's config.json names.
    """
    from huggingface_hub import constants

    was_offline = constants.HF_HUB_OFFLINE
    constants.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = was_offline
