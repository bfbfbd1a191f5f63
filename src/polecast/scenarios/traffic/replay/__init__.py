"""Recorded tracks as traffic: polecast's own CSV, published datasets and SUMO's FCD."""

from polecast.scenarios.traffic.replay.formats import companions
from polecast.scenarios.traffic.replay.tracks import replay_tracks

__all__ = ["companions", "replay_tracks"]
