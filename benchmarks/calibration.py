"""How often is an `ok` result wrong? python -m benchmarks.calibration [ROW...]

Each row runs the default method once on each of 200 random problems with exact answers, and is
saved as it ends. To try a change, pass --first with an unused seed, so that the problems are fresh;
then nothing is saved.
"""

import argparse
import functools
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import mppca_jax as mj

from .common import environment, save
from .random_problems import Problem, coarse_model, problem
from .scores import is_wrong

# The seeds below this were used while the rules were set.
FIRST_SEED = 10_000_000


class Row(NamedTuple):
    way: str
    dim: int
    budget: int | None
    family: str = "plain"
    seen: int = 0  # so many of its first problems led to a change, and are passed over


ROWS = {
    "box300": Row("black box", 12, 300, seen=200),
    "jax400": Row("JAX", 100, 400, seen=200),
    "two_models": Row("black box, with a coarse model", 12, 300),
    "two_models100": Row("black box, with a coarse model", 100, 300),
    "box2000": Row("black box", 12, 2000),
    "box5000": Row("black box", 12, 5000),
    "jax5000": Row("JAX", 12, 5000),
    "box5000_50": Row("black box", 50, 5000),
    "box20000": Row("black box", 100, 20_000),
    "jax20000": Row("JAX", 100, 20_000),
    "arrays": Row("black box, through `Inputs`", 100, 20_000),
    "jit": Row("under jit", 12, 5000),
    "open": Row("black box", 12, None),
    "warm": Row("warm start", 12, 5000),
    "inputs": Row("black box", 12, 5000, "other inputs"),
    "rough": Row("black box", 12, 5000, "jumps and noise"),
    "rough20000": Row("black box", 100, 20_000, "jumps and noise"),
    "many": Row("black box", 50, 20_000, "many events"),
    "shapes": Row("JAX", 100, 20_000, "other shapes"),
    "more": Row("black box", 12, 5000, "more shapes"),
    "more20000": Row("JAX", 100, 20_000, "more shapes", seen=200),
    "held": Row("black box", 12, 5000, "held out"),
    "held20000": Row("JAX", 100, 20_000, "held out"),
}
# The rows whose detection limit is checked, and on how many problems.
PLANTED = {"box300": 20, "box2000": 100, "box20000": 100}


class InJax(eqx.Module):
    problem: Problem

    def __call__(self, x):
        return self.problem(x)


@eqx.filter_jit
def under_jit(cost, dim, **options):
    return mj.estimate(cost, dim, **options)


@functools.cache
def as_an_array(dim):
    """Standard normals that were stated together, which the default takes for a system of parts."""
    return mj.Inputs([norm(np.zeros(dim))])


def run(row, seed, method=None):
    """The result on one problem, that problem, and its probability."""
    made, truth = problem(row.family, seed, row.dim, 2 if row.way == "warm start" else 1)
    options = {"key": jax.random.key(seed), "max_evaluations": row.budget, "method": method}
    box = functools.partial(mj.blackbox, batched=True, chunk_size=10**6)
    if row.way == "warm start":
        earlier = box(made.without_the_first_event().cost)
        options["warm_start"] = mj.estimate(
            earlier, row.dim, **options | {"key": jax.random.key(~seed)}
        ).proposal
    if row.way.endswith("coarse model"):
        options["coarse"] = box(coarse_model(made, seed))
    if row.way.endswith("`Inputs`"):
        return mj.estimate(box(made.cost), as_an_array(row.dim), **options), made, truth
    if row.way.startswith(("black box", "warm start")):
        return mj.estimate(box(made.cost), row.dim, **options), made, truth
    estimate = under_jit if row.way == "under jit" else mj.estimate
    return estimate(InJax(jax.tree.map(jnp.asarray, made)), row.dim, **options), made, truth


def score(row, seeds, method=None, show=False):
    records = []
    for seed in seeds:
        result, made, truth = run(row, seed, method)
        (low, high), ratio = result.confidence_interval(), float(result.probability) / truth
        wrong = is_wrong(result, truth)
        ok, holds = bool(result.ok), bool(low <= truth <= high)
        records.append(
            (ok, ok and holds, ok and wrong, abs(ratio - 1), int(result.num_evaluations))
        )
        if show and (not ok or wrong or abs(ratio - 1) > 0.2):
            words = result.status.name, "WRONG" * (ok and wrong), result.route
            print(f"  {seed} {ratio:.2f} +- {float(result.cov):.2f}", *words, f"| {made}")
    ok, holds, wrong, errors, evaluations = map(np.array, zip(*records, strict=True))
    return {
        "problems": len(ok),
        "ok": float(ok.mean()),
        "wrong": int(wrong.sum()),
        "hold": float(holds.sum() / max(ok.sum(), 1)),
        "close": float(np.mean(ok & (errors < 0.1))),
        "median_error": float(np.median(errors)),
        "evaluations": float(np.median(evaluations)),
    }


def planted(row, seeds):
    """How often a run meets a half-space whose probability is the run's own detection limit.

    Until a sample lands in it, a planted mode changes nothing. So it is enough to keep the samples
    of a run without it, and to try half-spaces in random directions on those.
    """
    met = []
    for seed in seeds:
        made, seen = problem(row.family, seed, row.dim)[0], []

        def cost(x, made=made, seen=seen):
            seen.append(np.array(x))
            return made.cost(x)

        box = mj.blackbox(cost, batched=True, chunk_size=10**6)
        result = mj.estimate(box, row.dim, key=jax.random.key(seed), max_evaluations=row.budget)
        x, normals = np.concatenate(seen), np.random.default_rng(seed).normal(size=(row.dim, 50))
        reach = x[made.cost(x) > 0] @ (normals / np.linalg.norm(normals, axis=0))
        met.append(reach.max(axis=0) > norm.isf(float(result.detection_limit)))
    return float(np.mean(met))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)}, or planted")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first problem's seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--show", action="store_true", help="list the runs that went badly")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mj.UnreliableEstimateWarning)
    for name in given.rows or [*ROWS, "planted"]:
        first = given.first + (ROWS[name].seen if name in ROWS else 0)
        seeds = range(first, first + given.count)
        if name == "planted":
            figures = {row: planted(ROWS[row], seeds[:count]) for row, count in PLANTED.items()}
        else:
            figures = score(ROWS[name], seeds, show=given.show)
        print(name, *(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)
        if given.first == FIRST_SEED:
            stated = ROWS[name]._asdict() if name in ROWS else {}
            save("calibration.json", name, stated | figures | {"environment": environment()})


if __name__ == "__main__":
    main()
