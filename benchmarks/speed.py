"""Speeds against baselines, timed in alternation: python -m benchmarks.speed [NAME...]"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm
from sklearn.mixture import GaussianMixture

import mppca_jax as mj
from mppca_jax import _random
from mppca_jax.evaluation._traced import evaluate
from mppca_jax.inputs._inputs import as_inputs
from mppca_jax.problems import F16GCAS, Branches, Oscillator, Scalar
from mppca_jax.proposals import _mixture
from mppca_jax.stepping._rollout import plain_rollout

from . import slow_simulator
from .common import main
from .second_system import pendulum_step
from .timing import alternate

KEY = jax.random.key(0)
BRANCHES, OSCILLATOR = Scalar(Branches(40)), Scalar(Oscillator(200))
PAPER = mj.CrossEntropy(10_000, 0.2, explore=False, num_components=8, rank=8, final_samples=10_000)


def ratio(times, numerator, denominator):
    return times | {"ratio": times[numerator] / times[denominator]}


def jitted(function, *arguments):
    compiled = jax.jit(function)
    return lambda: compiled(*arguments)


def f16_rollouts():
    problem, x = F16GCAS(), jax.random.normal(KEY, (4096, 202))
    times = alternate(
        {"vmap": jitted(jax.vmap(problem), x), "batch": jitted(lambda x: problem.batch(x), x)}
    )
    return ratio(times, "vmap", "batch")


def pendulum_rollouts():
    data = jax.random.normal(KEY, (4096, 4)), jax.random.normal(KEY, (4096, 100, 2))
    plain = jax.vmap(lambda *one: plain_rollout(pendulum_step, *one, 30, lambda state: state))
    fast = jitted(lambda *data: mj.stepping.rollout(pendulum_step, *data, substeps=30), *data)
    return ratio(alternate({"vmap": jitted(plain, *data), "rollout": fast}), "vmap", "rollout")


def estimator(problem, **options):
    return lambda key: mj.estimate(problem, problem.dim, key=key, **options)


def overhead(problem, **options):
    """A warm run against drawing as many normals, in the same batches, and evaluating them."""
    run = jitted(estimator(problem, **options), KEY)
    result = run()
    size = result.failures.x.shape[1]

    keys = jax.random.split(KEY, int(result.num_evaluations) // size)

    def baseline(normal):
        def draw(key):
            return evaluate(problem, as_inputs(problem.dim), normal(key, (size, problem.dim)))

        return jitted(lambda keys: jax.lax.map(draw, keys), keys)

    times = alternate(
        {"run": run, "baseline": baseline(jax.random.normal), "own": baseline(_random.normal)}, 41
    )
    return ratio(times, "run", "baseline") | {"own_ratio": times["run"] / times["own"]}


def f16_overhead():
    """From Python, as most call it, against the rollouts of as many samples."""
    problem, seeds = F16GCAS(), iter(range(100))
    x, batch = jax.random.normal(KEY, (2496, 202)), jax.jit(lambda x: problem.batch(x))

    def run():
        key = jax.random.key(next(seeds))
        return mj.estimate(problem, key=key, max_evaluations=40_000).probability

    times = alternate({"run": run, "rollouts": lambda: [batch(x) for _ in range(16)]}, 9)
    return ratio(times, "run", "rollouts")


def em_iteration():
    size, dim, components, rank = 10_000, 200, 8, 8
    x = jax.random.normal(KEY, (size, dim)) + jnp.repeat(
        jnp.eye(components, dim) * 4, size // components, axis=0
    )
    model = mj.MPPCA.fit(x, key=KEY, num_components=components, rank=rank, max_iterations=2)
    step = jitted(
        _mixture.em_step,
        model,
        x,
        jnp.sum(x**2, axis=1),
        jnp.full(size, 1 / size),
        jnp.full(dim, 1e-12),
    )
    directions, factors = (
        jnp.ones((components * (rank + 1), dim)),
        jnp.ones((components * (rank + 1), size)),
    )
    products = jitted(lambda x, a, b: (a @ x.T, b @ x), x, directions, factors)
    data, full = np.asarray(x), GaussianMixture(components, max_iter=1, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        full.fit(data)
    # `fit` would add an E step of its own. BLAS threads spin after a call, so it gets its own turn.
    against_full = alternate(
        {
            "ours": lambda: [step() for _ in range(20)],
            "sklearn": lambda: full._m_step(data, full._e_step(data)[1]),
        },
        21,
    )
    times = ratio(alternate({"ours": step, "products": products}, 41), "ours", "products")
    return times | {
        "sklearn": against_full["sklearn"],
        "speedup": 20 * against_full["sklearn"] / against_full["ours"],
    }


def vmapped():
    """With a target and no budget, so that runs end early and the level cap is not reached."""

    def probability(cap):
        return lambda key: (
            estimator(BRANCHES, method=mj.CrossEntropy(max_levels=cap))(key).probability
        )

    keys, one = jax.random.split(KEY, 32), jax.jit(probability(40))
    listed = list(keys)
    times = alternate(
        {
            "loop": lambda: [one(key) for key in listed],
            "vmap": jitted(jax.vmap(probability(40)), keys),
            "high_cap": jitted(jax.vmap(probability(200)), keys),
        },
        41,
    )
    return ratio(times, "vmap", "loop") | {"cap_ratio": times["high_cap"] / times["vmap"]}


def black_box():
    """A simulator that computes for 10 ms a call. `costly.py` times the surrogate's own work."""

    def run(executor=None):
        box = mj.blackbox(slow_simulator.cost, executor=executor)
        return mj.estimate(box, 10, key=KEY, method=mj.CrossEntropy(), max_evaluations=480)

    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        times = alternate(
            {
                "bare": lambda: [slow_simulator.cost(x) for x in np.zeros((480, 10))],
                "serial": run,
                "two_workers": lambda: run(pool),
            },
            3,
        )
    return ratio(times, "serial", "bare") | {"speedup": times["serial"] / times["two_workers"]}


def warm_start():
    """Evaluations to a 5% target after one of two modes has moved by 0.3; medians of 20 seeds."""

    def run(key, shift, proposal=None):
        def cost(u):
            return jnp.minimum(5 + shift - u[:25].sum() / 5, 5 - u[25:].sum() / 5)

        return mj.estimate(cost, 50, key=key, warm_start=proposal)

    saved, keys = run(KEY, 0.0).proposal, jax.random.split(KEY, 20)
    figures = {}
    for name, proposal in {"cold": None, "warm": saved}.items():
        results = jax.lax.map(lambda key, proposal=proposal: run(key, 0.3, proposal), keys)
        errors = results.probability / norm.sf([5, 5.3]).sum() - 1
        figures |= {
            name: float(np.median(results.num_evaluations)),
            f"{name}_rmse": float(np.sqrt(np.mean(errors**2))),
        }
    return ratio(figures, "warm", "cold")


MEASUREMENTS = {
    "f16_rollouts": f16_rollouts,
    "pendulum_rollouts": pendulum_rollouts,
    "default_branches": lambda: overhead(BRANCHES, max_evaluations=20_000),
    "default_oscillator": lambda: overhead(OSCILLATOR, max_evaluations=30_000),
    "default_f16": f16_overhead,
    "paper_branches": lambda: overhead(BRANCHES, method=PAPER),
    "paper_oscillator": lambda: overhead(OSCILLATOR, method=PAPER),
    "em_iteration": em_iteration,
    "vmapped": vmapped,
    "black_box": black_box,
    "warm_start": warm_start,
}

if __name__ == "__main__":
    main("speed.json", MEASUREMENTS)
