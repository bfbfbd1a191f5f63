"""Derives independent random streams, so that a change to one part leaves the others alone."""

import hashlib

import numpy as np


def stream_key(seed: int, *purpose: object) -> int:
    """64 bits that depend on the seed and the purpose alone."""
    digest = hashlib.blake2b(repr((int(seed), *map(str, purpose))).encode(), digest_size=8)
    return int.from_bytes(digest.digest(), "little")


def stream(seed: int, *purpose: object) -> np.random.Generator:
    """Return a random generator that depends only on the seed and the purpose."""
    return np.random.default_rng(stream_key(seed, *purpose))
