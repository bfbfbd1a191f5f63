import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from polecast.core import caches

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it checks POSIX permissions")


@pytest.fixture
def shared(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / f"polecast-cache-{os.geteuid()}"


def test_the_folder_is_private_and_is_used_again(shared):
    assert caches._private_folder() == caches._private_folder() == shared
    assert shared.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("is_link", [False, True])
def test_a_folder_that_others_could_write_is_not_used(shared, is_link):
    if is_link:
        shared.symlink_to(tempfile.mkdtemp())
    else:
        shared.mkdir()
        shared.chmod(0o777)
    folder = caches._private_folder()
    assert folder.resolve() != shared.resolve()
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.skipif(sys.platform != "linux", reason="it sets Linux's cache folders")
def test_compiled_code_runs_where_no_usual_cache_can_be_made(tmp_path):
    # A file in a folder's place stops root too, which permissions do not.
    package = tmp_path / "polecast"
    (package / "core").mkdir(parents=True)
    modules = ("__init__", "core/__init__", "core/caches", "core/privacy", "core/version")
    for name in (f"{module}.py" for module in modules):
        (package / name).write_bytes((Path(caches.__file__).parents[1] / name).read_bytes())
    (package / "__pycache__").touch()
    (package / "kernel.py").write_text("import numba\n@numba.njit(cache=True)\ndef f(): return 7")
    env = {"HOME": str(package / "__pycache__"), "TMPDIR": str(tmp_path)}
    command = [sys.executable, "-c", "import numba, polecast.kernel as k; print(k.f())"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.stdout == "7\n", done.stderr
    assert list(tmp_path.glob("polecast-cache-*/**/kernel.f-*.nbi"))
