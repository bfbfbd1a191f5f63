"""A recording's tracks, put on the scenario's clock and given bodies."""

import itertools
import logging
from pathlib import Path

import numpy as np

from polecast.core.names import counted
from polecast.scenarios.schema import MAX_DURATION_S, Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes.catalogue import TOWING_SHAPE
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.georeference import Georeference
from polecast.scenarios.traffic.replay.formats import PLAIN, find_format
from polecast.scenarios.traffic.replay.recording import RecordedTrack, Source
from polecast.scenarios.traffic.scripted import Track, make_body

_LARGEST_KEPT_ID = 10**9
_NEAR_M, _FAR_M = 100.0, 300.0
_TURN_S, _STANDING_MPS, _CREPT_M = 0.5, 0.1, 0.2
_LORRY_M, _TOWING_M = 8.5, 14.0
log = logging.getLogger(__name__)


def replay_tracks(
    path: Path,
    scenario: Scenario,
    shapes: ShapeLibrary,
    duration_s: float,
    georeference: Georeference | None = None,
    *,
    use_road_heights: bool = False,
) -> list[Track]:
    """The tracks in `path`. `use_road_heights` says that the z of SUMO's FCD fits the site."""
    traffic = scenario.traffic
    format = find_format(path, traffic.replay_format)
    recorded = format.read(Source(path, scenario, georeference, use_road_heights))
    is_plain = format is PLAIN
    first_s, start_s = min(track.times_s[0] for track in recorded), traffic.replay_start_s
    # The plain CSV counts from frame 0, unless it has clock times that no scenario would reach.
    if start_s is None and (not is_plain or first_s > MAX_DURATION_S):
        start_s = first_s
    ids = _ids(list(dict.fromkeys(track.name for track in recorded)), all_or_none=is_plain)
    _tell_of_new_ids(path, ids)

    tracks = []
    for track in recorded:
        id, shape = ids[track.name], track.shape if is_plain else _shape_for_length(track)
        rng = stream(scenario.seed, "replay", id)
        body = make_body(id, shapes, rng, shape, track.class_name, track.size_m)
        times_s = track.times_s if start_s is None else (track.times_s - start_s).round(6)
        keys = track.poses.copy()
        keys[:, :2] += traffic.replay_offset_m or (0, 0)
        keys[:, 2] -= body.size_m[2] / 2 * track.z_is_centre
        tracks.append(Track(body, *_headed(times_s, keys), stays=False))
    _warn_if_out_of_time(path, tracks, start_s, duration_s)
    _warn_if_far(path, tracks, scenario)
    if not is_plain and traffic.replay_start_s is None:
        _warn_if_not_yet_near(path, tracks, scenario, first_s, duration_s)
    return tracks


def _shape_for_length(track: RecordedTrack) -> str | None:
    """A long truck is drawn as one, and gets its height, which no dataset gives."""
    if track.class_name != "truck" or not track.size_m[0] > _LORRY_M:
        return None
    return TOWING_SHAPE if track.size_m[0] > _TOWING_M else "lorry"


def _warn_if_out_of_time(
    path: Path, tracks: list[Track], start_s: float | None, duration_s: float
) -> None:
    first_s, last_s = np.array([track.times_s[[0, -1]] for track in tracks]).T
    if ((first_s <= duration_s) & (last_s >= 0)).any():
        return
    if start_s is None and first_s.min() > duration_s:
        log.warning(
            "%s: starts %g s after this run ends. Count time_s from frame 0, or set "
            "traffic.replay_start_s.",
            path,
            first_s.min() - duration_s,
        )
    else:
        log.warning(
            "%s: has no road user during this run. Its times go from %.14g to %.14g s. "
            "Set traffic.replay_start_s to one of them.",
            path,
            first_s.min() + (start_s or 0),
            last_s.max() + (start_s or 0),
        )


def _warn_if_far(path: Path, tracks: list[Track], scenario: Scenario) -> None:
    xy_m = np.concatenate([track.poses[:, :2] for track in tracks])
    low_m, high_m = xy_m.min(axis=0), xy_m.max(axis=0)
    poles_m = np.array([unit.position_m for unit in scenario.units])
    apart_m = np.abs(poles_m - poles_m.clip(low_m, high_m)).max(axis=1).min()
    if apart_m > _FAR_M:
        log.warning(
            "%s: lies %.0f m from any unit, around [%.0f, %.0f]. Put a unit there, or move the "
            "tracks with traffic.replay_offset_m.",
            path,
            apart_m,
            *(low_m + high_m) / 2,
        )


def _warn_if_not_yet_near(
    path: Path, tracks: list[Track], scenario: Scenario, start_s: float, duration_s: float
) -> None:
    """A simulation starts with empty roads, so its traffic may take minutes to reach a unit."""
    times_s = np.concatenate([track.times_s for track in tracks])
    xy_m = np.concatenate([track.poses[:, :2] for track in tracks])
    near = np.zeros(len(times_s), dtype=bool)
    for unit in scenario.units:
        near |= np.hypot(*(xy_m - unit.position_m).T) < _NEAR_M
    if near.any() and times_s[near].min() > duration_s:
        log.warning(
            "%s: no road user comes within %g m of a unit during this run. Set "
            "traffic.replay_start_s to %.14g or later.",
            path,
            _NEAR_M,
            start_s + times_s[near].min(),
        )


def _ids(names: list[str], *, all_or_none: bool) -> dict[str, int]:
    """The file's own ids where they can be instance numbers. The others get the next numbers."""
    given = {name: int(name) if name.isdecimal() and len(name) < 11 else 0 for name in names}
    name_of = {id: name for name, id in given.items() if 0 < id <= _LARGEST_KEPT_ID}
    if all_or_none and len(name_of) < len(names):
        name_of = {}
    kept = {name: id for id, name in name_of.items()}
    spare = itertools.count(max(name_of, default=0) + 1)
    return {name: kept.get(name) or next(spare) for name in names}


def _tell_of_new_ids(path: Path, ids: dict[str, int]) -> None:
    changed = [name for name, id in ids.items() if name.lstrip("0") != str(id)]
    if changed:
        log.info(
            "%s: gives new ids to %s, such as %d to '%s'. Ids are whole numbers from 1 to 10^9.",
            path,
            counted(len(changed), "track"),
            ids[changed[0]],
            changed[0],
        )


def _headed(times_s: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With unwrapped yaw: as given, or else the direction of travel, held while standing."""

    def at(when_s: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(when_s, times_s, column) for column in keys.T])

    if np.isnan(keys[:, 3]).all() and len(keys) > 1:
        # Between distant rows it faces along the leg, and turns only near the ends.
        long = np.flatnonzero(np.diff(times_s) > 2 * _TURN_S)
        added_s = np.column_stack([times_s[long] + _TURN_S / 2, times_s[long + 1] - _TURN_S / 2])
        places, added_s = np.repeat(long + 1, 2), added_s.ravel()
        keys, times_s = np.insert(keys, places, at(added_s), 0), np.insert(times_s, places, added_s)
        dx, dy = (at(times_s + _TURN_S / 2) - at(times_s - _TURN_S / 2))[:, :2].T
        moves = np.hypot(dx, dy) > _STANDING_MPS * _TURN_S
        if not moves.any():  # it creeps, if it gets anywhere
            dx, dy = keys[-1, :2] - keys[0, :2]
            moves = np.hypot(dx, dy) > _CREPT_M
        keys[:, 3] = np.where(moves, np.arctan2(dy, dx), np.nan)
    known = np.flatnonzero(~np.isnan(keys[:, 3]))
    keys[:, 3] = np.interp(times_s, times_s[known], np.unwrap(keys[known, 3])) if len(known) else 0
    return times_s, keys
