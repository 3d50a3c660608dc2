"""What is each part of the default worth? python -m benchmarks.ablation [PART...]

Each part is taken out in turn, and the benchmark that it is there for is run without it. A phase
has a switch. A single rule is edited out of a copy of the package. Run the calibration first, since
its results serve as those with every part.
"""

import json
import subprocess
import sys
import warnings

import jax
import numpy as np

import mppca_jax as mj

from . import accuracy, calibration
from .common import RESULTS, edited_checkout, save

FOLLOWING, SEARCH = "methods/adaptive/_following.py", "methods/missed_modes/_search.py"
# For each part: its benchmark, and its switch or its edit. A benchmark is a row of the calibration,
# or a group and a case of the accuracy benchmark.
PARTS = {
    "the search": ("box5000", "search"),
    "following": ("box5000", "follow"),
    "measuring": ("rough20000", "measure"),
    "the second search": ("awkward/a swing-up that is watched late", "recount"),
    "subset simulation": ("modes_scalar/pendulum_d200", "subset"),
    "levels at threshold 0": ("few_evaluations/Oscillator 200", "refinement"),
    "planes from gradients": ("modes_jax/lognormal_sum_d50", "gradients"),
    "planes from regression": ("modes_margins/relay_d240", "regression"),
    "the search's pilot": (
        "modes_jax/lognormal_sum_d50",
        ("methods/adaptive/_starting.py", "run.num_descending > 0", "False"),
    ),
    "keeping the search's newest failures": (
        "many",
        (SEARCH, "[failed, self.kept]", "[0.5 * failed, self.kept]"),
    ),
    "following roughly": (
        "rough",
        ("methods/missed_modes/_following.py", "select(jagged & ~self.rough,", "select(False,"),
    ),
    "the limit on following's price": (
        "modes_jax/duffing_passage_d400",
        (FOLLOWING, "_FAIR_BATCHES = 1000, 2", "_FAIR_BATCHES = 10**9, 2"),
    ),
    "a price that grows with the batch": (
        "more20000",
        (FOLLOWING, "_FAIR_BATCHES = 1000, 2", "_FAIR_BATCHES = 1000, 0"),
    ),
    "widening the chains again": (
        "rough20000",
        ("methods/missed_modes/_scale_descent.py", "_LAG = 2", "_LAG = 0"),
    ),
    "dropping design points that explain little": (
        "modes_scalar/duffing_passage_d400",
        (FOLLOWING, "_LEAST_EXPLAINED = 0.6", "_LEAST_EXPLAINED = -1"),
    ),
    "no `ok` while a notable measurement is left": (
        "rough20000",
        ("methods/adaptive/_deciding.py", "NOTABLE_SHARE if", "MISSED_SHARE if"),
    ),
    "the Pareto fit in the error bar": (
        "box2000",
        ("methods/_sums.py", "bounded / (1 - bounded)", "0 * bounded"),
    ),
    "frequencies in the fit": (
        "f16/F-16, two margins",
        ("proposals/_shrinkage.py", "_LEAST_DIM = 32", "_LEAST_DIM = 10**9"),
    ),
}
# The F-16's errors have a long tail, so it needs more seeds.
PROBLEMS, SEEDS, F16_SEEDS = 200, 8, 30


def measured(benchmark, without=()):
    method = mj.CrossEntropy(_without=tuple(without))
    if benchmark in calibration.ROWS:
        seeds = range(calibration.FIRST_SEED, calibration.FIRST_SEED + PROBLEMS)
        return calibration.score(calibration.ROWS[benchmark], seeds, method)
    group, name = benchmark.split("/")
    (case,) = (case for case in accuracy.GROUPS[group]() if case.problem == name)
    seeds = F16_SEEDS if group == "f16" else SEEDS
    results = [
        mj.estimate(case.cost, case.inputs, key=jax.random.key(seed), method=method, **case.options)
        for seed in range(seeds)
    ]
    errors = np.array([float(result.probability) / case.reference - 1 for result in results])
    sizes = np.array([float(result.std_error) / case.reference for result in results])
    wrong = np.array([bool(r.ok) for r in results]) & (np.abs(errors) > np.maximum(0.15, 4 * sizes))
    return {
        "runs": seeds,
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "std_error": float(np.median(sizes)),
        "wrong": int(wrong.sum()),
    }


def without(benchmark, way):
    if isinstance(way, str):
        return measured(benchmark, [way])
    with edited_checkout(*way) as folder:
        command = [sys.executable, "-m", "benchmarks.ablation", "--measure", benchmark]
        return json.loads(subprocess.check_output(command, cwd=folder))


def main(parts):
    whole = json.loads((RESULTS / "calibration.json").read_text())
    for part in parts:
        benchmark, way = PARTS[part]
        whole[benchmark] = whole.get(benchmark) or measured(benchmark)
        figures = {
            "benchmark": benchmark,
            "with": whole[benchmark],
            "without": without(benchmark, way),
        }
        print(part, figures, flush=True)
        save("ablation.json", part, figures)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mj.UnreliableEstimateWarning)
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measured(sys.argv[2])))
    else:
        main(sys.argv[1:] or PARTS)
