"""Libraries that come with an extra."""

import importlib
from typing import Any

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
    except (ImportError, OSError) as error:
        packages = _SYSTEM_PACKAGES.get(module)
        mend = f"On Debian or Ubuntu: apt-get install {packages}" if packages else "Reinstall it."
        raise PolecastError(f"{module} is installed but cannot load: {error}. {mend}") from None
