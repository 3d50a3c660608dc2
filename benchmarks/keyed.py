"""Simulators with noise of their own: python -m benchmarks.keyed

The reference for the cart-pole is plain Monte Carlo on the untouched simulator.
"""

import dataclasses
import runpy
from pathlib import Path

import jax
import numpy as np
from scipy.stats import norm

import mppca_jax as mj
from mppca_jax.bench import _experiment, _table
from mppca_jax.bench.__main__ import CACHE, use_compilation_cache

from .accuracy import case, run_stepwise
from .common import RESULTS, environment

EPISODES, AT_ONCE = 40_000_000, 100_000


def monte_carlo(simulate):
    count = jax.jit(
        lambda key: (jax.vmap(simulate)(jax.random.split(key, AT_ONCE)).min(axis=1) <= 0).sum()
    )
    keys = jax.random.split(jax.random.key(2**31 - 1), EPISODES // AT_ONCE)
    return sum(int(count(key)) for key in keys) / EPISODES


def noisy(u):
    noise = np.random.default_rng(u[0].view(np.uint64)).normal(size=len(u))
    return 4 * 2**0.5 - u.sum(axis=1) / 2**0.5 + noise


def cases():
    simulate = runpy.run_path(str(Path(__file__).parents[1] / "examples/cart_pole.py"))["simulate"]
    cost = mj.keyed(simulate)
    pole = case("gymnax's CartPole-v1", cost, cost.dim, monte_carlo(simulate), 40_000, 20)
    subset = pole.options | {"method": mj.SubsetSimulation()}
    box = mj.blackbox(noisy, batched=True)
    return [
        pole,
        dataclasses.replace(pole, method="subset simulation", options=subset),
        case("a black box with its own noise", box, 2, norm.sf(4), 200_000, 20),
    ]


if __name__ == "__main__":
    use_compilation_cache(CACHE)
    _table.show(_experiment.run(cases(), run_stepwise, RESULTS / "keyed.json", environment()))
