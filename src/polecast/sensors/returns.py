"""Joins the patches that a beam lights into echoes, and picks those that the sensor reports."""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.scenarios.materials import IS_GLASS
from polecast.scenarios.sensors import RETURN_MODES
from polecast.sensors.cloud import Foreground, is_detected
from polecast.sensors.echoes import (
    CHANCE,
    ECHO_SHARE,
    INTENSITY,
    LGSVL_INTENSITY,
    NOISE,
    RANGE,
    SENT_BACK,
    Response,
    echo_of,
    receiver_of,
)
from polecast.sensors.footprint import WHOLE_BEAM, Patches, light_share

STRONGEST, FIRST, LAST, DUAL = map(RETURN_MODES.index, ("strongest", "first", "last", "dual"))
_THROUGH_PANE = 0.35  # the light that passes a pane on its way out and back


class Echoes(NamedTuple):
    """The E echoes of B beams, nearest first. Beam b has the rows starts[b]:starts[b + 1]."""

    beam: np.ndarray  # (B,) int32
    starts: np.ndarray  # (B + 1,)
    table: np.ndarray  # (E, 4) with the columns of `echoes`
    power: np.ndarray  # (E,) at the receiver, in any unit; intensity saturates and this does not
    actor: np.ndarray  # (E,) int32 index into the boxes, or -1


class BeamBackground(NamedTuple):
    """What each of R beams gets from the static scene."""

    patches: Patches  # sorted by beam
    starts: np.ndarray  # (R + 1,) into the patches
    table: np.ndarray  # (R, 4) each beam's nearest echo
    several: Echoes  # of the beams that have more than one


def beam_background(
    patches: Patches, beams: int, sensor: Response, separation_m: float, radius_rad: float
) -> BeamBackground:
    """Work out the echoes of the static scene, from its patches sorted by beam."""
    none = Patches(*(column[:0] for column in patches))
    found = join_patches(
        patches, none, np.zeros(beams + 1, np.int32), sensor, separation_m, radius_rad
    )
    counts = np.diff(found.starts)
    table = np.zeros((beams, 4), np.float32)
    table[:, RANGE] = np.inf
    table[found.beam[counts > 0]] = found.table[found.starts[:-1][counts > 0]]
    rows, starts = np.repeat(counts > 1, counts), np.cumsum(np.append(0, counts[counts > 1]))
    several = Echoes(
        found.beam[counts > 1], starts, found.table[rows], found.power[rows], found.actor[rows]
    )
    starts = np.cumsum(np.append(0, np.bincount(patches.beam, minlength=beams)), dtype=np.int32)
    return BeamBackground(patches, starts, table, several)


@njit(cache=True, error_model="numpy", fastmath={"arcp", "nsz"})
def join_patches(
    patches: Patches,
    static: Patches,
    static_starts: np.ndarray,
    sensor: Response,
    separation_m: float,
    radius_rad: float,
) -> Echoes:
    """Return the echoes of every beam that has one of `patches`, among the `static` patches.

    Nearer patches shade further ones, sub-ray by sub-ray. Patches that follow each other within
    `separation_m` make one echo, at the mean of their ranges weighted by their light.
    """
    patch_beam, patch_mask, patch_actor, patch_material, patch_reflection = patches
    _, static_mask, _, static_material, static_reflection = static
    latest = np.full(len(static_starts) - 1, -1, np.int32)
    earlier, beams = np.empty(len(patch_beam), np.int32), np.empty(len(patch_beam), np.int32)
    count, most = 0, len(patch_beam)
    for p in range(len(patch_beam)):  # a linked list of patches for each beam
        i = np.uint32(patch_beam[p])  # unsigned indices spare the check for negative ones
        if latest[i] < 0:
            beams[count] = i
            count += 1
            most += static_starts[i + 1] - static_starts[i]
        earlier[p], latest[i] = latest[i], p
    starts, table = np.zeros(count + 1, np.int64), np.empty((most, 4), np.float32)
    power, actor = np.empty(most, np.float32), np.empty(most, np.int32)
    # One beam's patches by range. Static ones count down from -1.
    rows, ranges_m = np.empty(most + 1, np.int64), np.empty(most + 1, np.float32)
    near_m, far_m = sensor.reach_m
    e, receiver = 0, receiver_of(sensor)
    for b in range(count):
        i, n = np.uint32(beams[b]), 0
        p, s = latest[i], static_starts[i]
        while p >= 0 or s < static_starts[i + 1]:
            if p >= 0:
                row, range_m = np.int64(p), patch_reflection[p, RANGE]
                p = earlier[p]
            else:
                row, range_m = -1 - s, static_reflection[s, RANGE]
                s += 1
            k = n
            while k > 0 and ranges_m[k - 1] > range_m:
                rows[k], ranges_m[k] = rows[k - 1], ranges_m[k - 1]
                k -= 1
            rows[k], ranges_m[k] = row, range_m
            n += 1

        clear, behind_one, behind_two = WHOLE_BEAM, 0, 0  # sub-rays, by the panes that they passed
        light = range_sum = echo_sum = lgsvl_sum = brightest = owner_m = last_m = 0.0
        owner, is_mixed = -1, False
        for k in range(n + 1):
            is_end = k == n or not (clear | behind_one | behind_two) or ranges_m[k] > far_m
            if light > 0 and (is_end or ranges_m[k] - last_m > separation_m):
                mean_m = range_sum / light
                table[e, RANGE] = mean_m
                table[e, NOISE], table[e, INTENSITY], table[e, CHANCE] = echo_of(
                    mean_m, light, echo_sum / light, lgsvl_sum / light, receiver
                )
                # A mixed return that floats between two bodies belongs to neither.
                floats = is_mixed and abs(mean_m - owner_m) > radius_rad * mean_m
                power[e], actor[e] = light / mean_m**2, -1 if floats else owner
                light = range_sum = echo_sum = lgsvl_sum = brightest = 0.0
                e += 1
            if is_end:
                break
            row, range_m = rows[k], ranges_m[k]
            if row >= 0:
                mask, material, body = patch_mask[row], patch_material[row], patch_actor[row]
                sent_back, echo_share = (
                    patch_reflection[row, SENT_BACK],
                    patch_reflection[row, ECHO_SHARE],
                )
                lgsvl = patch_reflection[row, LGSVL_INTENSITY]
            else:
                row = -1 - row
                mask, material, body = static_mask[row], static_material[row], np.int32(-1)
                sent_back, echo_share = (
                    static_reflection[row, SENT_BACK],
                    static_reflection[row, ECHO_SHARE],
                )
                lgsvl = static_reflection[row, LGSVL_INTENSITY]
            if mask > WHOLE_BEAM:  # the halo is shaded as much as the disc is
                lit = light_share(mask) * light_share(clear)
            else:
                lit = light_share(mask & clear)
                if behind_one | behind_two:
                    lit += _THROUGH_PANE * (
                        light_share(mask & behind_one)
                        + _THROUGH_PANE * light_share(mask & behind_two)
                    )
                passes = mask if IS_GLASS[material] else 0
                behind_two = behind_two & ~mask | behind_one & passes
                behind_one = behind_one & ~mask | clear & passes
                clear &= ~mask
            lit *= sent_back
            if lit > 0 and range_m >= near_m:
                is_mixed = light > 0 and (is_mixed or body != owner)
                if lit > brightest:
                    brightest, owner, owner_m = lit, body, range_m
                light, range_sum, last_m = light + lit, range_sum + lit * range_m, range_m
                echo_sum, lgsvl_sum = echo_sum + lit * echo_share, lgsvl_sum + lit * lgsvl
        starts[b + 1] = e
    return Echoes(beams[:count], starts, table[:e], power[:e], actor[:e])


@njit(cache=True)
def pick_returns(
    whole: Foreground, moving: Echoes, static: Echoes, mode: int, key: np.uint64
) -> tuple[Foreground, Foreground, np.ndarray]:
    """Pick the returns among the echoes that are detected.

    A beam has its echo in `whole`, or else those in `moving`, or else those in `static`.
    `whole.row_of_ray` is overwritten.

    Returns:
        The first or only returns, the second returns, and the beams of the second returns.
    """
    row_of, n, most = whole.row_of_ray, len(whole.actor), len(moving.beam) + len(static.beam)
    first = Foreground(row_of, np.empty((n + most, 4), np.float32), np.empty(n + most, np.int32))
    second = Foreground(
        np.empty(most, np.int32), np.empty((most, 4), np.float32), np.empty(most, np.int32)
    )
    _copy(whole.table.ravel(), first.table.ravel())
    _copy(whole.actor, first.actor)
    counts = _pick(moving, first, second, (np.int64(n), np.int64(0)), mode, key)
    _, seconds = _pick(static, first, second, counts, mode, key)
    rows = np.arange(seconds).astype(np.int32)
    return first, Foreground(rows, second.table, second.actor), second.row_of_ray[:seconds]


@njit(cache=True)
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(source)):  # compiled assignment to a slice is several times slower
        out[k] = source[k]


@njit(cache=True)
def _pick(
    found: Echoes,
    firsts: Foreground,
    seconds: Foreground,
    counts: tuple[np.int64, np.int64],
    mode: int,
    key: np.uint64,
) -> tuple[np.int64, np.int64]:
    """Add the returns of the beams that have none yet. `seconds` lists each row's beam."""
    beam, starts, table, power, actor = found
    (row_of, first_table, first_actor), (second_beam, second_table, second_actor) = firsts, seconds
    n, m, one = np.uint64(counts[0]), np.uint64(counts[1]), np.uint64(1)
    for b in range(len(beam)):
        i, begin, end = np.uint32(beam[b]), starts[b], starts[b + 1]
        if row_of[i] >= 0:
            continue
        is_single = end - begin == 1  # then `measure` draws its chance
        first = last = strongest = -1  # `strongest` leaves out the last
        for e in range(begin, end):
            draw = i + (1 + e - begin) * len(row_of)
            if is_single or is_detected(key, draw, table[np.uint64(e), CHANCE]):
                if last >= 0 and (strongest < 0 or power[last] > power[strongest]):
                    strongest = last
                first, last = e if first < 0 else first, e
        chosen = first if mode == FIRST else last
        if strongest >= 0 and (
            mode == DUAL or (mode == STRONGEST and power[strongest] >= power[last])
        ):
            chosen = strongest
        if chosen >= 0:
            for column in range(4):
                first_table[n, column] = table[np.uint64(chosen), column]
            first_actor[n] = actor[chosen]
            if not is_single:
                first_table[n, CHANCE] = 1
        else:
            for column in range(4):
                first_table[n, column] = np.inf if column == RANGE else 0
            first_actor[n] = -1
        row_of[i] = n
        n += one
        if mode == DUAL and chosen != last:
            for column in range(4):
                second_table[m, column] = table[np.uint64(last), column]
            second_table[m, CHANCE] = 1
            second_actor[m], second_beam[m] = actor[last], i
            m += one
    return np.int64(n), np.int64(m)
