"""How long a newcomer waits, in new processes: python -m benchmarks.startup [NAME...]"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from .common import BASELINE, ROOT, main, package_at

EXAMPLE = """
import jax, mppca_jax as mj
def cost(x):
    return 3.5 - abs(x.sum()) / 10
print(mj.estimate(cost, 100, key=jax.random.key(0)))
"""
F16 = """
import jax, mppca_jax as mj
print(mj.estimate(mj.problems.F16GCAS(), 202, key=jax.random.key(0), max_evaluations=40_000))
"""
F16_UNDER_JIT = """
import time, jax, mppca_jax as mj
jet, started = mj.problems.F16GCAS(), time.perf_counter()
run = jax.jit(lambda key: mj.estimate(jet, key=key, max_evaluations=40_000))
run.lower(jax.random.key(0)).compile()
print(time.perf_counter() - started)
"""
BENCH = """
import resource, runpy
try:
    runpy.run_module("mppca_jax.bench", run_name="__main__")
finally:
    print(sum(resource.getrusage(resource.RUSAGE_SELF)[:2]))
"""
AGAIN = """
import json, time, jax, mppca_jax as mj
def call(limit, budget):
    started = time.perf_counter()
    cost = lambda x: limit - abs(x.sum()) / 10
    str(mj.estimate(cost, 100, key=jax.random.key(0), max_evaluations=budget))
    return time.perf_counter() - started
first, edited, budget = call(3.5, None), call(3.6, None), call(3.6, 45_000)
print(json.dumps({"first": first, "edited": edited, "budget": budget}))
"""


def python(code, scratch, package=ROOT):
    """The seconds and the output of a process, with bytecode as an installed package has it."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "MPPCA_", "PYTHON"))}
    own = {"PYTHONPATH": package, "PYTHONPYCACHEPREFIX": scratch / "bytecode"}
    own["XDG_CACHE_HOME"] = scratch / "caches" / Path(package).name
    started = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", code], cwd=scratch, env=kept | own)
    return time.perf_counter() - started, output


def medians(one_round, count):
    with tempfile.TemporaryDirectory() as scratch:
        python(EXAMPLE, Path(scratch))  # which writes the bytecode
        rounds = []
        for _ in range(count):
            shutil.rmtree(Path(scratch, "caches"), ignore_errors=True)
            rounds.append(one_round(Path(scratch)))
    return {name: float(np.median([times[name] for times in rounds])) for name in rounds[0]}


def cold_and_later(code, count):
    def one_round(scratch):
        packages = {"baseline_": old, "": ROOT}
        return {
            prefix + name: python(code, scratch, package)[0]
            for name in ("cold", "later")
            for prefix, package in packages.items()
        }

    with package_at(BASELINE) as old:
        return medians(one_round, count)


def readme():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    return cold_and_later(text.split("```python")[1].split("```")[0], 2)


def f16_under_jit():
    """Tracing and compiling the whole run as one program."""

    def one_round(scratch):
        packages = {"baseline": old, "ours": ROOT}
        return {name: float(python(F16_UNDER_JIT, scratch, at)[1]) for name, at in packages.items()}

    with package_at(BASELINE) as old:
        return medians(one_round, 1)


def bench():
    """What `make bench` runs, with nothing cached."""
    with tempfile.TemporaryDirectory() as scratch:
        seconds, output = python(BENCH, Path(scratch))
    return {"seconds": seconds, "cpu_seconds": float(output.splitlines()[-1])}


def imports():
    lines = {"base": "import jax, equinox", "ours": "import mppca_jax"}
    return medians(lambda scratch: {k: python(line, scratch)[0] for k, line in lines.items()}, 11)


MEASUREMENTS = {
    "example": lambda: cold_and_later(EXAMPLE, 2),
    "readme": readme,
    "f16": lambda: cold_and_later(F16, 1),
    "f16_under_jit": f16_under_jit,
    "bench": bench,
    "again": lambda: medians(lambda scratch: json.loads(python(AGAIN, scratch)[1]), 3),
    "imports": imports,
}

if __name__ == "__main__":
    main("startup.json", MEASUREMENTS)
