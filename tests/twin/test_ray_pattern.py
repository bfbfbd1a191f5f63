"""The ray pattern of a sensor whose rays repeat, and of one whose rays wander between frames."""

import numpy as np
import pytest

from polecast.datasets.height_map import fit_height_map
from polecast.sensors.echoes import CHANCE
from polecast.twin.background import LevelScan, measure_background, ray_pattern

STEP_RAD = 0.004
GRID_RAD = np.mgrid[-60:60, -40:40].reshape(2, -1).T * STEP_RAD


def scan(angles_rad):
    a, e = angles_rad.T
    directions = np.column_stack([np.cos(e) * np.cos(a), np.cos(e) * np.sin(a), np.sin(e)])
    ones = np.ones(len(a))
    return LevelScan(directions, 30 * ones, ones, ones.astype(np.uint16), ones == 0)


def patch(azimuth_rad, elevation_rad, centre_rad):
    return (np.abs(azimuth_rad - centre_rad) < 0.06) & (np.abs(elevation_rad) < 0.1)


def wandering_densities(seed):
    """The fullest frame has a hole on one side, and two thirds of its returns lost on the other."""
    rng, scans = np.random.default_rng(seed), []
    for k in range(10):
        angles_rad = GRID_RAD + rng.uniform(-0.5, 0.5, GRID_RAD.shape) * STEP_RAD
        if k == 0:
            thin = patch(*angles_rad.T, 0.12) & (rng.random(len(angles_rad)) < 2 / 3)
            lost = patch(*angles_rad.T, -0.12) | thin
        else:
            lost = np.abs(angles_rad[:, 1]) > 0.11
        scans.append(scan(angles_rad[~lost]))
    assert len(scans[0].range_m) == max(len(one.range_m) for one in scans)
    directions, ring, same_rad = ray_pattern(scans)
    assert len(ring) == len(directions) and same_rad > STEP_RAD
    angles_rad = np.arctan2(directions[:, 1], directions[:, 0]), np.arcsin(directions[:, 2])
    return [patch(*angles_rad, at_rad).sum() / (30 * 50) for at_rad in (-0.12, 0, 0.12)]


@pytest.mark.parametrize("seed", range(3))
def test_wandering_rays_fill_holes_and_thin_patches(seed):
    hole, _, thin = wandering_densities(seed)
    assert 2 / 3 < hole < 1.1 and 2 / 3 < thin < 1.1


def test_wandering_rays_keep_their_density_elsewhere():
    assert wandering_densities(0)[1] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("frames", [6, 24])
def test_rays_that_fall_anywhere_keep_their_number_and_their_returns(frames):
    rng = np.random.default_rng(0)
    scans = [scan(rng.uniform(-0.1, 0.1, (2500, 2))) for _ in range(frames)]
    directions, _, same_rad = ray_pattern(scans)
    assert len(directions) == pytest.approx(2500, rel=0.1)
    ground = fit_height_map(scans[0].xyz_m)
    background = measure_background(scans, directions, same_rad, ground, -5.0)
    assert background[:, CHANCE].sum() == pytest.approx(2500, rel=0.08)


def test_repeating_rays_are_each_found_once():
    rng = np.random.default_rng(0)
    scans = [scan(GRID_RAD[rng.random(len(GRID_RAD)) > 0.2]) for _ in range(10)]
    directions, _, same_rad = ray_pattern(scans)
    assert len(directions) == len(GRID_RAD) and same_rad < STEP_RAD
