"""Importing of optional dependencies, with a message that says how to install them."""

import functools
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from polecast.core.errors import PolecastError

_SYSTEM_PACKAGES = {"open3d": "libusb-1.0-0 libgl1 libegl1 libgomp1"}
_IMPORT_TORCHVISION = ("diffusers", "timm", "transformers")


def require(module: str, extra: str) -> Any:
    """Import a module, or say how to get it."""
    try:
        if module in _IMPORT_TORCHVISION:
            _let_torchvision_import()
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise PolecastError(
            f"this needs {module}. Install the '{extra}' extra: pip install \".[{extra}]\" "
            f'in polecast\'s folder, or "polecast[{extra}] @ URL" with its wheel or git URL.'
        ) from None
    except (ImportError, OSError, RuntimeError) as error:
        packages = _SYSTEM_PACKAGES.get(module)
        fix = f"On Debian or Ubuntu: apt-get install {packages}" if packages else "Reinstall it."
        raise PolecastError(f"{module} is installed but cannot load: {error}. {fix}") from None


@functools.cache
def _let_torchvision_import() -> None:
    """These libraries import torchvision, but we need none of its compiled operators.

    Beside a CPU build of torch, PyPI's torchvision cannot load those operators, and its import
    stops at two that it expects to find. Declaring the two lets the import finish.
    """
    if "torchvision" in sys.modules or not (found := importlib.util.find_spec("torchvision")):
        return
    import torch

    try:
        for library in Path(found.origin or "").parent.glob("_C*.so"):
            torch.ops.load_library(library)
    except OSError:
        for name in ("nms", "qnms"):
            torch.library.define(f"torchvision::{name}", "(Tensor a, Tensor b, float c) -> Tensor")


def stand_in(name: str, modules: Sequence[str], extra: str) -> type | None:
    """If one of the modules is missing, something that says so once it is called or subclassed.

    Merely naming it must not fail, or `help` and `import *` would.
    """
    try:
        for module in modules:
            require(module, extra)
    except PolecastError as error:
        message = str(error)

        def refuse(*_: object, **__: object) -> NoReturn:
            raise PolecastError(message)

        members = {"__new__": refuse, "__init_subclass__": refuse}
        return type(name, (), {**members, "__doc__": message, "__module__": "polecast"})
    return None
