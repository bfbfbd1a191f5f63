"""Importing of optional dependencies, with a message that says how to install them."""

import importlib
from collections.abc import Sequence
from typing import Any, NoReturn

from polecast.core.errors import PolecastError

_SYSTEM_PACKAGES = {"open3d": "libusb-1.0-0 libgl1 libegl1 libgomp1"}


def require(module: str, extra: str) -> Any:
    """Import a module, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise PolecastError(
            f"this needs {module}. Install the '{extra}' extra: pip install \".[{extra}]\" "
            f'in polecast\'s folder, or "polecast[{extra}] @ URL" with its wheel or git URL.'
        ) from None
    except (ImportError, OSError, RuntimeError) as error:
        packages = _SYSTEM_PACKAGES.get(module)
        fix = f"On Debian or Ubuntu: apt-get install {packages}" if packages else "Reinstall it."
        if "torchvision::" in str(error):
            fix = "Install torch and torchvision from the same build: both CPU or both CUDA."
        raise PolecastError(f"{module} is installed but cannot load: {error}. {fix}") from None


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
