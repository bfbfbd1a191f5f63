"""Chooses the cache folders of numba and matplotlib where the usual ones are read-only.

The choice goes into the environment, so that worker processes share it.
"""

import atexit
import contextlib
import os
import shutil
import stat
import sys
import tempfile
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_CHOSEN = "POLECAST_CHOSEN_CACHE"


def choose_cache_folders() -> None:
    """Give each library that has no writable cache folder a private, temporary one."""
    # An inherited choice is made again, since this process may run on another machine.
    inherited = os.environ.pop(_CHOSEN, None)
    checks = {"NUMBA_CACHE_DIR": _numba_can_write, "MPLCONFIGDIR": _matplotlib_can_write}
    for name in checks:
        if inherited and os.environ.get(name) == str(Path(inherited, name.lower())):
            del os.environ[name]
    needed = [name for name, can_write in checks.items() if not can_write()]
    if not needed:
        return
    if folder := _private_folder():
        os.environ[_CHOSEN] = str(folder)
        os.environ.update({name: str(folder / name.lower()) for name in needed})
        if "numba" in sys.modules:
            sys.modules["numba"].config.reload_config()
    elif "NUMBA_CACHE_DIR" in needed:
        from numba.core.dispatcher import Dispatcher

        # numba has no setting that turns its cache off.
        Dispatcher.enable_caching = lambda self: None  # type: ignore[method-assign]


def _can_write(folder: str | Path) -> bool:
    """Whether the folder is writable, or can be made."""
    try:
        path = Path(folder).expanduser()
        existing = next((one for one in (path, *path.parents) if os.path.lexists(one)), path)
        return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)
    except (RuntimeError, OSError):  # the user has no home, or may not enter it
        return False


def _user_folder(variable: str, default: str, library: str) -> Path:
    return Path(os.environ.get(variable) or default, library)


def _numba_can_write() -> bool:
    if (given := os.environ.get("NUMBA_CACHE_DIR")) and _can_write(given):
        return True
    if sys.platform == "darwin":
        user_cache = Path("~/Library/Caches/numba")
    else:
        variable = "LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"
        user_cache = _user_folder(variable, "~/.cache", "numba")
    return _can_write(user_cache) or all(
        _can_write(module.with_name("__pycache__")) for module in _PACKAGE.rglob("__init__.py")
    )


def _matplotlib_can_write() -> bool:
    if given := os.environ.get("MPLCONFIGDIR"):
        return _can_write(given)
    if not sys.platform.startswith(("linux", "freebsd")):
        return _can_write("~/.matplotlib")
    places = (("XDG_CACHE_HOME", "~/.cache"), ("XDG_CONFIG_HOME", "~/.config"))
    return all(_can_write(_user_folder(*place, "matplotlib")) for place in places)


def _private_folder() -> Path | None:
    """Return a folder that no other user can write to, since numba unpickles its cache."""
    parents = [Path("/dev/shm")]
    with contextlib.suppress(OSError):
        parents.insert(0, Path(tempfile.gettempdir()))
    for parent in parents:
        with contextlib.suppress(OSError):
            if os.name == "posix":
                mode = parent.stat().st_mode
                if mode & 0o022 and not mode & stat.S_ISVTX:  # others could swap the folder
                    continue
                folder = parent / f"polecast-cache-{os.geteuid()}"
                with contextlib.suppress(FileExistsError):
                    folder.mkdir(mode=0o700)
                found = folder.lstat()
                is_private = found.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700
                if is_private and found.st_uid == os.geteuid() and _can_write(folder):
                    return folder
            folder = Path(tempfile.mkdtemp(prefix="polecast-cache-", dir=parent))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            return folder
    return None
