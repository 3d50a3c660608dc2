"""What is timed, each beside the least work that it must do."""

import collections
import gzip
import json
import resource
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp

import mppca_jax as mj
from mppca_jax import _random
from mppca_jax._numerics import matmul
from mppca_jax.problems import F16GCAS, Branches, Oscillator
from mppca_jax.proposals import _mixture

from ..timing import alternate
from .checks import KEY, judged, require

DIM, COMPONENTS, RANK = 200, 8, 8
EACH_RUN = 40_000
# A limit's batches fill a GPU, or fit in a CPU's caches.
LIMIT_ROWS = 1024 if jax.default_backend() == "cpu" else 2**19
SECONDS_OF_ROUNDS = 4


class Timed(NamedTuple):
    """Two functions of the same arguments.

    Attributes:
        arguments: makes them. That waits until this row has the device to itself.
        judge: checks our answer, and gives its figures. `samples` among them replaces the size.
    """

    ours: Callable
    limit: Callable
    arguments: Callable
    judge: Callable


def _in_batches(size, function):
    """A function of a key, which sums `function(key, rows)` over `size` rows in all."""
    count = -(-size // LIMIT_ROWS)
    rows = -(-size // count)
    return lambda key: jax.lax.map(lambda k: function(k, rows), jax.random.split(key, count)).sum()


def _failures(problem, x):
    return jnp.sum(problem.batch(x).min(axis=1) <= 0)


def _default_run(problem, size, slack):
    def judge(result):
        figures = judged(result, problem.reference_probability, slack)
        return figures | {"samples": int(result.num_evaluations)}

    def simulated(key, rows):
        return _failures(problem, _random.normal(key, (rows, problem.dim)))

    def run(key):
        return mj.estimate(problem, key=key, max_evaluations=size)

    return Timed(run, _in_batches(size, simulated), lambda: (KEY,), judge)


def branches(size):
    return _default_run(Branches(40), size, slack=0.001)


def oscillator(size):
    return _default_run(Oscillator(200), size, slack=0.02)


def f16(size):
    """Its limit draws nothing. A shift keeps the compiler from doing one batch for all."""
    timed = _default_run(problem := F16GCAS(), size, slack=0.04)

    def limit(key, x):
        def rolled(key, rows):
            return _failures(problem, x[:rows] + 1e-3 * _random.uniform(key, ()))

        return _in_batches(size, rolled)(key)

    def arguments():
        return KEY, jax.random.normal(KEY, (min(size, LIMIT_ROWS), problem.dim))

    return Timed(lambda key, _: timed.ours(key), limit, arguments, timed.judge)


def many_runs(size):
    problem = Branches(40)

    def run(key):
        result = mj.estimate(problem, key=key, max_evaluations=EACH_RUN)
        return result.probability, result.std_error, result.ok, result.num_evaluations

    def judge(answer):
        probabilities, errors, ok, evaluations = answer
        holds = ok & (abs(probabilities - problem.reference_probability) < 4 * errors)
        require(holds.mean() > 0.95, f"Only {holds.mean():.0%} of the runs are ok and right.")
        error = float(probabilities.mean()) / problem.reference_probability - 1
        return {"error": error, "samples": int(evaluations.sum())}

    def runs(key):
        return jax.vmap(run)(jax.random.split(key, size // EACH_RUN))

    return branches(size)._replace(ours=runs, judge=judge)


def _mixture_and_samples(size):
    means = 4 * jnp.eye(COMPONENTS, DIM)
    basis = jnp.linalg.qr(jax.random.normal(KEY, (COMPONENTS, DIM, RANK)))[0]
    ones = jnp.ones(COMPONENTS)
    model = mj.MPPCA(ones / COMPONENTS, means, basis, jnp.full((COMPONENTS, RANK), 2.0), ones)
    x = jax.random.normal(KEY, (size, DIM)) + means[jnp.arange(size) % COMPONENTS]
    return model, x, jnp.sum(x**2, axis=1), jnp.ones((COMPONENTS * (RANK + 1), DIM))


def _finite(answer):
    require(all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(answer)), "It is not finite.")
    return {}


def em_step(size):
    def step(model, x, squares, _):
        return _mixture.em_step(model, x, squares, jnp.full(size, 1 / size), jnp.full(DIM, 1e-12))

    def products(_, x, __, directions):
        return matmul(matmul(directions, x.T), x)

    return Timed(step, products, lambda: _mixture_and_samples(size), _finite)


def density(size):
    return Timed(
        lambda model, x, *_: model.log_prob(x),
        lambda _, x, __, directions: matmul(directions, x.T),
        lambda: _mixture_and_samples(size),
        _finite,
    )


def _compiled(function, timed):
    return jax.jit(function).lower(*jax.eval_shape(timed.arguments)).compile()


def measured(timed, size, wait_for_turn):
    started = time.perf_counter()
    ours = _compiled(timed.ours, timed)
    figures = {"compile_seconds": time.perf_counter() - started}
    limit = _compiled(timed.limit, timed)
    wait_for_turn()
    arguments = timed.arguments()
    figures |= {"samples": size} | timed.judge(ours(*arguments)) | {"peak_bytes": _peak_bytes()}
    functions = {"ours": lambda: ours(*arguments), "limit": lambda: limit(*arguments)}
    times = alternate(functions, 15, within=SECONDS_OF_ROUNDS)
    # A run may leave a little of its budget.
    least = times["limit"] * figures["samples"] / size
    return figures | {"seconds": times["ours"], "limit": least, "ratio": times["ours"] / least}


def _peak_bytes():
    """On a CPU it is that of the whole process, the compiler's included."""
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return on_device or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def profiled(size, path, wait_for_turn):
    """Keep the trace of a warm run on Branches 40, and give the operations that took longest."""
    run = _compiled((timed := branches(size)).ours, timed)
    wait_for_turn()
    figures = timed.judge(run(KEY))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            jax.block_until_ready(run(KEY))
        shutil.copy(next(Path(folder).rglob("perfetto_trace.json.gz")), path)
    totals = collections.Counter()
    for event in json.loads(gzip.decompress(path.read_bytes()))["traceEvents"]:
        if "hlo_op" in event.get("args", {}):
            totals[event["name"]] += event.get("dur", 0) / 1e6
    require(totals, "The profile holds no operation. JAX's profiler needs CUPTI on a GPU.")
    return figures | {"longest": dict(totals.most_common(15))}
