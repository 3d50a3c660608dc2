"""Systems of parts: python -m benchmarks.systems [ROW...]

A row is a family of random_systems.py or a system of real_systems.py, with `box`, `jax` or `subset`
before it, as in box/loads. A way alone stands for all of its rows. To try a change, pass --first
with an unused seed, so that the problems are fresh; then nothing is saved.
"""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import mppca_jax as mj

from . import real_systems
from .calibration import FIRST_SEED
from .common import environment, save
from .random_systems import FAMILIES, system
from .scores import is_wrong

BUDGET = 20_000
# For each way, the problems of each family.
COUNTS = {"box": 16, "jax": 6, "subset": 8}
# For each system, its budget and its runs.
REAL = {"generators": (7000, 40), "grid": (20_000, 10), "plant": (40_000, 10)}
ROWS = [f"{way}/{family}" for way in COUNTS for family in FAMILIES] + [
    f"real/{name}" for name in REAL
]


def run(way, name, seed):
    """The result, and the true probability."""
    made = getattr(real_systems, name)() if name in REAL else system(name, seed)
    cost = mj.blackbox(functools.partial(made.cost, xp=np), batched=True, chunk_size=10**6)
    result = mj.estimate(
        functools.partial(made.cost, xp=jnp) if way == "jax" else cost,
        mj.Inputs(made.marginals),
        key=jax.random.key(seed),
        max_evaluations=REAL[name][0] if name in REAL else BUDGET,
        method=mj.SubsetSimulation() if way == "subset" else None,
    )
    return result, made.probability


def score(way, name, seeds):
    records = []
    for seed in seeds:
        result, truth = run(way, name, seed)
        (low, high), error = result.confidence_interval(), float(result.probability) / truth - 1
        wrong = is_wrong(result, truth)
        records.append((bool(result.ok), bool(low <= truth <= high), wrong, error, truth))
    ok, holds, wrong, errors, truths = map(np.array, zip(*records, strict=True))
    return {
        "runs": len(ok),
        "ok": int(ok.sum()),
        "hold": int(np.sum(ok & holds)),
        "wrong": int(np.sum(ok & wrong)),
        "close": int(np.sum(ok & (np.abs(errors) < 0.1))),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "median_error": float(np.median(np.abs(errors))),
        "probability": float(np.median(truths)),
        "errors": errors.tolist(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", default=ROWS)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first problem's seed")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mj.UnreliableEstimateWarning)
    for row in (row for row in ROWS if {row, row.split("/")[0]} & set(given.rows)):
        way, name = row.split("/")
        count = REAL[name][1] if name in REAL else COUNTS[way]
        figures = score(way, name, range(given.first, given.first + count))
        print(row, *(f"{key} {value:.3g}" for key, value in list(figures.items())[:-1]), flush=True)
        if given.first == FIRST_SEED:
            save("systems.json", row, figures | {"environment": environment()})


if __name__ == "__main__":
    main()
