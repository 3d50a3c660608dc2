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

from .common import FIRST_RELEASE, ROOT, main, package_at

EXAMPLE = """
import jax, mppca_jax as mj
def cost(x):
    return 3.5 - abs(x.sum()) / 10
print(mj.estimate(cost, 100, key=jax.random.key(0)))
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
    own["MPPCA_JAX_CACHE"] = scratch / "steps"
    started = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", code], cwd=scratch, env=kept | own)
    return time.perf_counter() - started, output


def medians(one_round, count):
    """The first round only writes bytecode."""
    with tempfile.TemporaryDirectory() as scratch:
        rounds = []
        for _ in range(count + 1):
            shutil.rmtree(Path(scratch, "steps"), ignore_errors=True)
            rounds.append(one_round(Path(scratch)))
    return {name: float(np.median([times[name] for times in rounds[1:]])) for name in rounds[0]}


def example():
    with package_at(FIRST_RELEASE) as old:
        return medians(
            lambda scratch: {
                "first_release": python(EXAMPLE, scratch, old)[0],
                "cold": python(EXAMPLE, scratch)[0],
                "later": python(EXAMPLE, scratch)[0],
            },
            3,
        )


def imports():
    lines = {"base": "import jax, equinox", "ours": "import mppca_jax"}
    return medians(lambda scratch: {k: python(line, scratch)[0] for k, line in lines.items()}, 11)


MEASUREMENTS = {
    "example": example,
    "again": lambda: medians(lambda scratch: json.loads(python(AGAIN, scratch)[1]), 3),
    "imports": imports,
}

if __name__ == "__main__":
    main("startup.json", MEASUREMENTS)
