"""Closed loops and queues: python -m benchmarks.processes [GROUP[/PROBLEM]...]

Each row is saved as it ends.
"""

import json
import runpy
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import leggauss

import mppca_jax as mj
from mppca_jax.bench.__main__ import CACHE, use_compilation_cache

from . import accuracy, gymnasium_loops, multilevel_splitting, process_suite, random_chains
from .common import ROOT, save
from .scores import figures
from .timing import alternate

BUDGET, SMALL_BUDGET, SEEDS, CHAINS, FIRST_CHAIN = 40_000, 10_000, 20, 100, 200_000
EPISODES = 50_000_000


def swing_up():
    """`accuracy.swing_up`, step by step. Its state counts the steps, since it is watched late."""

    def start(key):
        angle, rate = jax.random.uniform(key, (2,), minval=-1)
        return jnp.pi * angle, rate, 0

    def lean_of(angle):
        return jnp.arctan2(jnp.sin(angle), jnp.cos(angle))

    def step(state, key):
        angle, rate, count = state
        cos, energy = jnp.cos(angle), rate**2 / 2 + 15 * (jnp.cos(angle) - 1)
        pump = jnp.where(rate < 0, energy, -energy)
        torque = jnp.clip(jnp.where(cos > 0.85, -10 * lean_of(angle) - 2 * rate, pump), -2, 2)
        torque = jnp.clip(torque + 0.8 * jax.random.normal(key), -2, 2)
        rate = jnp.clip(rate + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        return angle + 0.05 * rate, rate, count + 1

    def margin(state):
        return 0.23 - jnp.where(state[2] >= 100, jnp.abs(lean_of(state[0])), 0)

    return process_suite.Process(start, step, margin, 159, accuracy.SWING_UP, "")


def drawn_at_start():
    """A walk whose drift is drawn once. Its end, which alone is watched, has variance 1.08."""

    def step(state, key):
        drift, position, count = state
        return drift, position + (drift + 2 * jax.random.normal(key)) / 50, count + 1

    def margin(state):
        return jnp.where(state[2] == 50, 5 * 1.08**0.5 - state[1], 9.0)

    return process_suite.Process(
        lambda key: (jax.random.normal(key), 0.0, 0), step, margin, 50, 2.8665e-7, "Phi(-5)."
    )


PROBLEMS = process_suite.PROCESSES | {"swing_up": swing_up, "drawn_at_start": drawn_at_start}


def stated(name):
    return PROBLEMS[name]() if callable(PROBLEMS[name]) else PROBLEMS[name]


def repeated(cost, truth, budget, seeds=SEEDS, **options):
    runs, seconds = [], []
    for key in map(jax.random.key, range(seeds)):
        started = time.perf_counter()
        runs.append((mj.estimate(cost, key=key, max_evaluations=budget, **options), truth))
        seconds.append(time.perf_counter() - started)
    return figures(runs) | {"probability": truth, "seconds": float(np.median(seconds))}


def episodes_of(process):
    """A function that counts the failures among plain episodes, from rows of keys."""

    def count(keys):
        return jnp.sum(jax.vmap(process)(keys).min(axis=1) <= 0)

    return jax.jit(lambda keys: jax.lax.map(count, keys).sum())


def references(name):
    count, at_once = episodes_of(mj.process(*stated(name)[:4])), (250, 2000)
    keys = jax.random.split(jax.random.key(2**31 - 2), EPISODES // np.prod(at_once))
    failures = sum(int(count(jax.random.split(key, at_once))) for key in keys)
    return {"failures": failures, "episodes": EPISODES}


def suite(name):
    problem = stated(name)
    return repeated(mj.process(*problem[:4]), problem.probability, BUDGET)


def small(name):
    """Splitting and subset simulation with a small budget."""
    problem = stated(name)
    process, rest = mj.process(*problem[:4]), (problem.probability, SMALL_BUDGET)
    return {
        "ours": repeated(process, *rest, method=mj.Splitting()),
        "subset": repeated(mj.keyed(process), *rest, method=mj.SubsetSimulation()),
    }


def gymnasium(name):
    process = gymnasium_loops.PROCESSES[name]()
    rest = stated(f"gymnax_{name}").probability, SMALL_BUDGET, 4
    episodes = gymnasium_loops.whole_episodes(process)
    return {
        "ours": repeated(mj.blackbox(process), *rest),
        "subset": repeated(episodes, *rest, method=mj.SubsetSimulation()),
    }


def multilevel(name):
    problem = stated(name)
    runs = [
        multilevel_splitting.estimate(problem, problem.probability, BUDGET, s) for s in range(10)
    ]
    estimates, spent = np.array(runs).T
    rmse = float(np.sqrt(np.mean((estimates / problem.probability - 1) ** 2)))
    return {"runs": len(runs), "rmse": rmse, "evaluations": float(spent.mean())}


def chains(name, first=FIRST_CHAIN, count=CHAINS):
    runs = []
    for seed in range(first, first + count):
        process, truth = random_chains.chain(seed)
        result = mj.estimate(process, key=jax.random.key(seed), max_evaluations=int(name))
        runs.append((result, truth))
    return figures(runs)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def long_wait(customers, gap, service, limit, size=400):
    """The chance of a wait over `limit`, by quadrature of Lindley's recursion."""
    nodes, weights = leggauss(size)
    y, weights = limit * (nodes + 1) / 2, limit * weights / 2
    x, rises = np.append(0, y)[:, None], service / (service + gap)
    density = np.exp(np.where(y > x, (x - y) / service, (y - x) / gap)) / (service + gap)
    moves = np.hstack([(1 - rises) * np.exp(-x / gap), density * weights])
    chance = np.zeros(size + 1)
    for _ in range(customers - 1):
        chance = rises * np.exp((x[:, 0] - limit) / service) + moves @ chance
    return chance[0]


def simpy(_):
    model, limit = example("simpy_queue"), 23.5
    truth = long_wait(*(model[name] for name in ("CUSTOMERS", "MEAN_GAP", "MEAN_SERVICE")), limit)
    return repeated(mj.seeded(lambda rng: limit - model["waits"](rng)), truth, BUDGET, 6)


def speed(name):
    """Warm seconds of a run, and of simulating as many plain episodes."""
    process, key = mj.process(*stated(name)[:4]), jax.random.key(0)
    keys = jax.random.split(key, (20, BUDGET // 20))
    plain = episodes_of(process)
    return alternate(
        {
            "episodes": lambda: plain(keys),
            "default": lambda: mj.estimate(process, key=key, max_evaluations=BUDGET),
            "splitting": lambda: mj.estimate(
                process, key=key, max_evaluations=BUDGET, method=mj.Splitting()
            ),
        },
        rounds=3,
    )


GYMNAX = "gymnax_cartpole", "gymnax_pendulum"
GROUPS = {
    "references": (references, GYMNAX),
    "suite": (suite, PROBLEMS),
    "chains": (chains, ["40000", "10000"]),
    "small": (small, GYMNAX),
    "gymnasium": (gymnasium, gymnasium_loops.PROCESSES),
    "simpy": (simpy, ["queue"]),
    "multilevel": (multilevel, PROBLEMS),
    "speed": (speed, ["gymnax_cartpole"]),
}

if __name__ == "__main__":
    use_compilation_cache(CACHE)
    warnings.simplefilter("ignore", mj.UnreliableEstimateWarning)
    for argument in sys.argv[1:] or GROUPS:
        group, _, only = argument.partition("/")
        measure, names = GROUPS[group]
        for name in [only] if only else names:
            found = measure(name)
            print(group, name, json.dumps(found), flush=True)
            save("processes.json", f"{group}/{name}", found)
