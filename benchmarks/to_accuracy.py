"""The warm time to reach an RMSE, beside peers: python -m benchmarks.to_accuracy [NAME...]

Our side runs under `jit`. A side that errs by more than the target has its time scaled up by the
square-root law, and none is scaled down. Of a side's budgets, the quickest counts.
"""

import contextlib
import os
import subprocess
import sys
import time

import jax
import numpy as np

import mppca_jax as mj
from mppca_jax.problems import Branches, Oscillator

from . import many_modes_suite, peer
from .accuracy import least
from .common import BASELINE, ROOT, main, package_at

BUDGETS = (10_000, 20_000, 40_000)
# For each budget and seed that it reads, it gives the seconds, the probability and the bytes.
WORKER = """
import functools, runpy, sys, time, jax, mppca_jax as mj
from mppca_jax import problems
name, dim, suite = sys.argv[1], int(sys.argv[2]), runpy.run_path(sys.argv[3])["PROBLEMS"]
if name in suite:
    cost = lambda x: suite[name][1](x).min()
else:
    cost = problems.Scalar(getattr(problems, name)(dim))
@functools.cache
def program(budget):
    run = lambda key: mj.estimate(cost, dim, key=key, max_evaluations=budget).probability
    return jax.jit(run).lower(jax.random.key(0)).compile()
for line in sys.stdin:
    budget, seed = map(int, line.split())
    run, key, started = program(budget), jax.random.key(seed), time.perf_counter()
    probability = float(run(key))
    seconds = time.perf_counter() - started
    print(seconds, probability, run.memory_analysis().temp_size_in_bytes, flush=True)
"""


def race(sides, truth, target, seeds):
    """For each name and budget, a function from a seed to its seconds and its probability."""
    for run in sides.values():
        run(0)
    runs, best = np.array([[run(seed)[:2] for run in sides.values()] for seed in range(seeds)]), {}
    for (name, budget), (seconds, found) in zip(sides, runs.transpose(1, 2, 0), strict=True):
        rmse = float(np.sqrt(np.mean((found / truth - 1) ** 2)))
        scaled = float(np.median(seconds)) * max(rmse / target, 1) ** 2
        if name not in best or scaled < best[name]["seconds"]:
            best[name] = {"seconds": scaled, "rmse": rmse, "budget": budget}
    return best


def timed(probability):
    def run(seed):
        started = time.perf_counter()
        found = float(probability(seed))
        return time.perf_counter() - started, found

    return run


def numpy_pendulum(x):
    angle, rate, most = np.zeros((3, len(x)))
    for sensor, gust in np.ascontiguousarray(x.T).reshape(-1, 2, len(x)):
        torque = np.clip(-18 * (angle + 0.06 * sensor) - 5 * rate, -3, 3)
        rate = rate + 0.05 * (10 * np.sin(angle) + torque + 1.28 * gust)
        angle = angle + 0.05 * rate
        most = np.maximum(most, np.abs(angle))
    return np.pi / 4 - most


def numpy_duffing(x):
    u, v, most = np.zeros((3, len(x)))
    for noise in np.ascontiguousarray(x.T):
        v = v + 0.05 * (-0.2 * v - u - 0.5 * u * u * u) + 0.02**0.5 * noise
        u = u + 0.05 * v
        most = np.maximum(most, np.abs(u))
    return 2.55 - most


def against_subset_simulation(name, numpy_cost):
    dim, margins, truth, _ = many_modes_suite.PROBLEMS[name]
    cost, x = least(margins), np.random.default_rng(0).normal(size=(5, dim))
    np.testing.assert_allclose(numpy_cost(x), jax.vmap(cost)(x.astype(np.float32)), atol=1e-4)

    def ours(**options):
        run = jax.jit(lambda key: mj.estimate(cost, dim, key=key, **options).probability)
        return timed(lambda seed: run(jax.random.key(seed)))

    def theirs(seed):
        return peer.subset_sampling(numpy_cost, dim, seed, 5000)[0].getProbabilityEstimate()

    sides = {
        **{("ours", budget): ours(max_evaluations=budget) for budget in BUDGETS[1:]},
        ("subset", 160_000): ours(method=mj.SubsetSimulation(), max_evaluations=160_000),
        ("openturns", 20_000): timed(theirs),
    }
    return race(sides, truth, 0.03, 20)


@contextlib.contextmanager
def both_packages(name, dim, budgets):
    """The sides of a race between the checkout and the baseline, each in a process of its own."""

    def start(package):
        command = [sys.executable, "-c", WORKER, name, str(dim), many_modes_suite.__file__]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        return subprocess.Popen(
            command, cwd=package, env=os.environ | {"PYTHONPATH": package}, **pipes
        )

    def side(worker, budget):
        def run(seed):
            print(budget, seed, file=worker.stdin, flush=True)
            return tuple(map(float, worker.stdout.readline().split()))

        return run

    with package_at(BASELINE) as folder, start(ROOT) as new, start(folder) as old:
        workers = {"ours": new, "baseline": old}
        yield {(label, n): side(workers[label], n) for label in workers for n in budgets}


def against_baseline(problem):
    with both_packages(type(problem).__name__, problem.dim, BUDGETS[:2]) as sides:
        return race(sides, problem.reference_probability, 0.01, 30)


def many_planes(name):
    """The time and working memory of a run that holds 1,000 planes or more, whatever its error."""
    with both_packages(name, many_modes_suite.PROBLEMS[name][0], BUDGETS[2:]) as sides:
        runs = np.median([[run(seed) for run in sides.values()] for seed in range(3)], axis=0)
    return {
        label: {"seconds": seconds, "megabytes": size / 1e6}
        for (label, _), (seconds, _, size) in zip(sides, runs.tolist(), strict=True)
    }


MEASUREMENTS = {
    "pendulum_d200": lambda: against_subset_simulation("pendulum_d200", numpy_pendulum),
    "duffing_passage_d400": lambda: against_subset_simulation(
        "duffing_passage_d400", numpy_duffing
    ),
    "Branches 40": lambda: against_baseline(Branches(40)),
    "Oscillator 200": lambda: against_baseline(Oscillator(200)),
    "planes of pendulum_d200": lambda: many_planes("pendulum_d200"),
    "planes of linear_passage_d1501": lambda: many_planes("linear_passage_d1501"),
}

if __name__ == "__main__":
    main("to_accuracy.json", MEASUREMENTS)
