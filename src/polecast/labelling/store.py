"""A recording's detections and finished boxes, in a temporary database, so memory stays flat."""

import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

KEPT_POINTS = 24  # of each detection, from which its track is refined
DETECTION = np.dtype(
    [
        ("id", "i8"),
        ("frame", "i8"),
        ("time_s", "f8"),
        ("box", "f8", 7),  # upright, in the frame of reference of tracking
        ("sensor_m", "f8", 2),  # where the sensor is, in that frame
        ("group", "i8"),
        ("score", "f8"),
        ("counts", "i4", 2),  # the points inside the box, and those around it
        # A sample of both: x, y and z from the middle of the box's bottom, then their history.
        ("points", "f2", (KEPT_POINTS, 7)),
    ]
)
TRACKED_BOX = np.dtype(
    [
        ("track", "i8"),
        ("frame", "i8"),
        ("box", "f8", 7),
        ("velocity_mps", "f8", 2),
        ("yaw_rate_radps", "f8"),
        ("group", "i8"),
        ("score", "f8"),
        ("gap_s", "f8"),  # the length of the gap that it fills; 0 if it was detected
    ]
)
_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
CREATE TABLE detection (id INTEGER PRIMARY KEY, frame INT, earlier INT, later INT, data BLOB);
CREATE INDEX detection_frame ON detection (frame);
CREATE TABLE box (frame INT, data BLOB);
CREATE INDEX box_frame ON box (frame);
"""
_CHAIN = """
WITH RECURSIVE chain (later, data) AS (
    SELECT later, data FROM detection WHERE id = ?
    UNION ALL SELECT d.later, d.data FROM detection d JOIN chain ON d.id = chain.later
) SELECT data FROM chain
"""


class Store:
    """Each detection may be linked to one earlier and one later one. A chain of them is a track."""

    def __init__(self, path: Path | str) -> None:
        self._database = sqlite3.connect(path)
        self._count = 0
        self._database.executescript(_SCHEMA)

    def close(self) -> None:
        self._database.close()

    def add_detections(self, rows: np.ndarray) -> None:
        rows["id"] = self._count + np.arange(len(rows))
        self._count += len(rows)
        self._database.executemany(
            "INSERT INTO detection (id, frame, data) VALUES (?, ?, ?)",
            ((int(row["id"]), int(row["frame"]), row.tobytes()) for row in rows),
        )

    def detections(self, frame: int) -> np.ndarray:
        return self._rows(
            "SELECT data FROM detection WHERE frame = ? ORDER BY id", frame, DETECTION
        )

    def link(self, pairs: Iterable[tuple[int, int]]) -> None:
        """Join each earlier detection to the later one, unless either has such a link already."""
        execute = self._database.execute
        for pair in pairs:
            if execute(
                "UPDATE detection SET later = ?2 WHERE id = ?1 AND later IS NULL "
                "AND (SELECT earlier FROM detection WHERE id = ?2) IS NULL",
                pair,
            ).rowcount:
                execute("UPDATE detection SET earlier = ?1 WHERE id = ?2", pair)

    def tracks(self, frame: int) -> Iterator[np.ndarray]:
        """The detections of each track that starts in this frame."""
        query = "SELECT id FROM detection WHERE frame = ? AND earlier IS NULL ORDER BY id"
        for (first,) in self._database.execute(query, (frame,)).fetchall():
            yield self._rows(_CHAIN, first, DETECTION)

    def add_boxes(self, rows: np.ndarray) -> None:
        self._database.executemany(
            "INSERT INTO box VALUES (?, ?)", ((int(row["frame"]), row.tobytes()) for row in rows)
        )

    def boxes(self, frame: int) -> np.ndarray:
        return self._rows("SELECT data FROM box WHERE frame = ? ORDER BY rowid", frame, TRACKED_BOX)

    def _rows(self, query: str, key: int, dtype: np.dtype) -> np.ndarray:
        return np.frombuffer(
            b"".join(row[0] for row in self._database.execute(query, (key,))), dtype
        )
