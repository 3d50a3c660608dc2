"""Simulators with noise of their own: python -m benchmarks.keyed [GROUP...]

The group `references` is plain Monte Carlo on the untouched simulators, and comes first.
"""

import dataclasses
import json
import runpy
import sys
from pathlib import Path

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import mppca_jax as mj
from mppca_jax.bench import _experiment, _table
from mppca_jax.bench.__main__ import CACHE, use_compilation_cache

from .accuracy import case, run_stepwise
from .common import RESULTS, environment

EPISODES, AT_ONCE = 8_000_000, 2000
REFERENCES = RESULTS / "keyed_references.json"
EXAMPLE = Path(__file__).parents[1] / "examples" / "gymnax_pendulum.py"
POLE, PARAMS = gymnax.make("CartPole-v1")


def cart_pole(key):
    """A noisy linear policy, whose pushes are all or nothing."""

    def step(carry, key):
        observation, state = carry
        policy_key, step_key = jax.random.split(key)
        push = observation @ jnp.array([0.05, 0.1, 1, 0.3]) + 0.12 * jax.random.normal(policy_key)
        observation, state, *_, info = POLE.step(step_key, state, (push > 0).astype(int), PARAMS)
        return (observation, state), info["final_observation"][2]

    reset_key, steps_key = jax.random.split(key)
    _, angles = jax.lax.scan(step, POLE.reset(reset_key, PARAMS), jax.random.split(steps_key, 100))
    return PARAMS.theta_threshold_radians - jnp.max(jnp.abs(angles))


SIMULATORS = {"Pendulum-v1": runpy.run_path(str(EXAMPLE))["simulate"], "CartPole-v1": cart_pole}


def monte_carlo(simulate):
    count = jax.jit(lambda key: (jax.vmap(simulate)(jax.random.split(key, AT_ONCE)) <= 0).sum())
    keys = jax.random.split(jax.random.key(2**31 - 1), EPISODES // AT_ONCE)
    return {"failures": sum(int(count(key)) for key in keys), "episodes": EPISODES}


def environments():
    for name, counted in json.loads(REFERENCES.read_text()).items():
        cost = mj.keyed(SIMULATORS[name])
        default = case(name, cost, cost.dim, counted["failures"] / counted["episodes"], 40_000, 60)
        subset = default.options | {"method": mj.SubsetSimulation()}
        yield from (default, dataclasses.replace(default, method="subset", options=subset))


def noisy(u):
    noise = np.random.default_rng(u[0].view(np.uint64)).normal(size=len(u))
    return 4 * 2**0.5 - u.sum(axis=1) / 2**0.5 + noise


def black_box():
    yield case("own noise", mj.blackbox(noisy, batched=True), 2, norm.sf(4), 200_000, 20)


GROUPS = {"environments": environments, "black_box": black_box}

if __name__ == "__main__":
    use_compilation_cache(CACHE)
    for group in sys.argv[1:] or ("references", *GROUPS):
        if group == "references":
            counted = {name: monte_carlo(simulate) for name, simulate in SIMULATORS.items()}
            REFERENCES.write_text(json.dumps(counted, indent=1) + "\n")
        else:
            path = RESULTS / f"keyed_{group}.json"
            _table.show(_experiment.run(list(GROUPS[group]()), run_stepwise, path, environment()))
