"""Serves the web page for interactive camera calibration."""

import contextlib
import json
import os
import secrets
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from polecast.calibration.session import CalibrationSession
from polecast.calibration.solve import Calibration
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim_file
from polecast.core.files.text import read_bytes
from polecast.core.running.address import parse_address
from polecast.core.running.stopping import stop_on_signal
from polecast.datasets.reader import DatasetSource, as_dataset, dataset_paths

_MAX_BYTES = 1_000_000


def calibrate_in_browser(
    dataset: DatasetSource,
    out: str | os.PathLike[str],
    *,
    sensor: str | None = None,
    apply: bool = False,
    listen: str = "127.0.0.1:0",
    overwrite: bool = False,
    stop: threading.Event | None = None,
    on_ready: Callable[[str], object] | None = None,
) -> Calibration | None:
    """Serve a page on which the user drags box corners to refine a camera's extrinsic calibration.

    The call returns when the user saves, or when it is stopped.

    Args:
        dataset: A dataset, or its folder, with images and labelled point clouds.
        out: The JSON file to write the refined camera to.
        sensor: The camera, by its name, its unit's name or `unit/camera`. The default is the first.
        apply: Whether saving also stores the correction in the dataset.
        listen: The address to listen on, as `host:port`. Port 0 selects a free port.
        overwrite: Whether to replace `out` if it exists.
        stop: An event that stops the server when it is set.
        on_ready: A function that is called with the page's URL once the server listens.

    Returns:
        The saved calibration, or None if the server was stopped before a save.

    Raises:
        PolecastError: If `out` exists and `overwrite` is false, the camera is unknown or has no
            images with labels, or the address cannot be used.
    """
    dataset = as_dataset(dataset)
    with claim_file("calibrate", Path(out), overwrite=overwrite, inputs=dataset_paths(dataset)):
        return _serve(CalibrationSession(dataset, sensor), Path(out), apply, listen, on_ready, stop)


def _serve(
    session: CalibrationSession,
    out: Path,
    apply: bool,
    listen: str,
    on_ready: Callable[[str], object] | None,
    stop: threading.Event | None,
) -> Calibration | None:
    address = parse_address(listen, 0)
    # Other pages in the same browser can reach this port, but cannot guess the path.
    prefix, saving = f"/{secrets.token_urlsafe(16)}/", threading.Lock()
    saved: list[Calibration] = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            route = self._route()
            if route == "":
                self._send(
                    200,
                    "text/html; charset=utf-8",
                    Path(__file__).with_name("page.html").read_bytes(),
                )
            elif route == "scene":
                self._json(200, session.scene())
            elif route in [str(k) for k in range(len(session.images))]:
                path = session.images[int(route or 0)].path
                self._send(
                    200, "image/png" if path.suffix == ".png" else "image/jpeg", read_bytes(path)
                )
            else:
                self.send_error(404)

        def do_POST(self) -> None:
            route, size = self._route(), self.headers.get("Content-Length", "")
            if route not in ("solve", "save") or not size.isdecimal() or int(size) > _MAX_BYTES:
                self.send_error(404)
                return
            try:
                found = session.solve(json.loads(self.rfile.read(int(size))))
                with saving:
                    if route == "save" and not saved:
                        saved.append(session.save(found, out, apply))
                response = {"summary": found.summary(), "bad": found.is_bad.tolist()}
                self._json(200, response | session.scene(found.world_from_camera))
            except (PolecastError, ValueError, OSError, RecursionError) as error:
                self._json(400, {"error": str(error)})
            if saved:
                done.set()

        def _route(self) -> str | None:
            has_token = secrets.compare_digest(self.path[: len(prefix)].encode(), prefix.encode())
            return self.path[len(prefix) :] if has_token else None

        def _json(self, status: int, response: Any) -> None:
            self._send(status, "application/json", json.dumps(response).encode())

        def _send(self, status: int, kind: str, body: bytes) -> None:
            with contextlib.suppress(ConnectionError):
                self.send_response(status)
                self.send_header("Content-Type", kind)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """Suppress the log line for each request."""

    try:
        server = ThreadingHTTPServer((address.host, address.port), Handler)
    except OSError as error:
        raise PolecastError(
            f"cannot listen on {listen}: {error.strerror}. Choose another with --listen."
        ) from None
    with server, stop_on_signal(stop) as done:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            if on_ready:
                on_ready(f"http://{address.host}:{server.server_port}{prefix}")
            while not done.wait(0.2):
                pass
        finally:
            server.shutdown()
    return saved[0] if saved else None
