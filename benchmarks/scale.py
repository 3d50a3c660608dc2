"""Memory and growth: python -m benchmarks.scale [NAME...]"""

import collections
import json
import os
import re
import resource
import subprocess
import sys

import jax
import numpy as np
import psutil

import mppca_jax as mj
from mppca_jax.problems import Branches, Scalar

from . import many_modes_suite
from .accuracy import least
from .common import main
from .timing import alternate


def program(cost, dim, budget):
    run = jax.jit(lambda: mj.estimate(cost, dim, key=jax.random.key(0), max_evaluations=budget))
    return run.lower().compile()


def branches(dim, budget):
    return program(Scalar(Branches(dim)), dim, budget)


def memory(compiled):
    statistics = compiled.memory_analysis()
    return statistics.temp_size_in_bytes + statistics.output_size_in_bytes


def growth(small, large):
    times = alternate({"small": small, "large": large}, rounds=3)
    return {
        **times,
        "time_ratio": times["large"] / times["small"],
        "memory_ratio": memory(large) / memory(small),
    }


def dimension():
    """Both runs spend the same budget, so the ratio is also that of the time per evaluation."""
    return growth(branches(200, 60_000), branches(2000, 60_000))


def samples():
    return growth(branches(200, 60_000), branches(200, 600_000))


def time_steps():
    """A first passage as a scalar cost, with an input for each of 100 or 1,000 steps."""
    cost = least(many_modes_suite.PROBLEMS["duffing_passage_d400"][1])
    return growth(program(cost, 100, 40_000), program(cost, 1000, 40_000))


def margins():
    """200 or 2,000 planes in random directions among 100 inputs."""

    def planes(count):
        normals = np.random.default_rng(0).normal(size=(count, 100)).astype(np.float32)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return program(lambda x: 5 - normals @ x, 100, 40_000)

    return growth(planes(200), planes(2000))


def on_devices(cost, dim, budget, count):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:count]), ("devices",)) if count > 1 else None
    options = {"key": jax.random.key(0), "max_evaluations": budget, "mesh": mesh}
    return jax.jit(lambda: mj.estimate(cost, dim, **options).probability).lower().compile()


def two_devices_here():
    """A whole default run on an oscillator of many small steps, which XLA runs on one core."""

    def cost(u):
        def step(state, force):
            def substep(_, state):
                x, v = state
                v += 0.002 * (force - 0.3 * v - jax.numpy.sin(x))
                return x + 0.002 * v, v

            return jax.lax.fori_loop(0, 100, substep, state), None

        return 1.8 - jax.lax.scan(step, (0.0, 0.0), u)[0][0]

    times = alternate(
        {name: on_devices(cost, 100, 20_000, n) for name, n in (("one", 1), ("two", 2))}
    )
    return times | {"speedup": times["one"] / times["two"]}


def collectives_here():
    """Those in the text of the whole program, most of which run only once in a level."""
    dim, margins, *_ = many_modes_suite.PROBLEMS["pendulum_d200"]
    text = on_devices(least(margins), dim, 20_000, 8).as_text()
    kinds = "all-gather|all-reduce|all-to-all|collective-permute"
    return dict(collections.Counter(re.findall(rf" ({kinds})(?:-start)?\(", text)))


def in_subprocess(function, devices=1):
    code = (
        f"import json; from benchmarks import scale; print(json.dumps(scale.{function.__name__}()))"
    )
    return json.loads(
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
        )
    )


def hundred_million_here():
    problem = Branches(200)
    result = branches(problem.dim, 102_000_000)()
    return {
        "evaluations": int(result.num_evaluations),
        "peak_gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "relative_error": float(result.probability) / problem.reference_probability - 1,
        "cov": float(result.cov),
    }


def sweep_here():
    """The default method on 200 new lambdas."""
    process, figures = psutil.Process(), {}
    for count in range(1, 201):
        mj.estimate(lambda x, i=count: 3 + i / 400 - x.sum() / 10, 100, key=jax.random.key(0))
        if count in (50, 200):
            figures[f"megabytes_{count}"] = process.memory_info().rss / 1e6
            figures[f"maps_{count}"] = len(process.memory_maps(grouped=False))
    return figures


MEASUREMENTS = {
    # First, since a process inherits its parent's peak of memory.
    "hundred_million": lambda: in_subprocess(hundred_million_here),
    "dimension": dimension,
    "samples": samples,
    "time_steps": time_steps,
    "margins": margins,
    "two_devices": lambda: in_subprocess(two_devices_here, 2),
    "collectives": lambda: in_subprocess(collectives_here, 8),
    "sweep": lambda: in_subprocess(sweep_here),
}

if __name__ == "__main__":
    main("scale.json", MEASUREMENTS)
