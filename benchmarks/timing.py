"""Fair timing on a noisy machine. It needs nothing but JAX."""

import time

import jax
import numpy as np


def seconds(function):
    started = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - started


def alternate(functions, rounds=7, within=float("inf")):
    """The median warm time of each named function, timed in turn.

    Rounds are left out if they would take more than `within` seconds, but never the first.
    """
    first = sum(map(seconds, functions.values()))
    rounds = max(int(min(rounds, within / first)), 1)
    times = np.median([[seconds(f) for f in functions.values()] for _ in range(rounds)], axis=0)
    return dict(zip(functions, times.tolist(), strict=True))
