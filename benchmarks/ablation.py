"""What is each part of the default worth? python -m benchmarks.ablation [PART...]

Each part is edited out of a copy of the package, and the benchmark that it is there for is run
with it and without it.
"""

import json
import subprocess
import sys
import warnings

import jax

import mppca_jax as mj

from . import accuracy, calibration, systems
from .common import edited_checkout, save
from .scores import figures

SEARCH, CHECK = "methods/default/search/_stage.py", "methods/default/_check.py"
FOLDER = "methods/default/learning/learners"
LEARNERS = f"{FOLDER}/__init__.py"
# For each part: its benchmark, and the edit that takes it out. A benchmark is a row of the
# calibration, a family of systems, or a group and a case of the accuracy benchmark.
PARTS = {
    "following": ("box5000", (SEARCH, "return affordable & ", "return False & ")),
    "following roughly": (
        "rough",
        ("methods/default/search/_following.py", "select(jagged & ~self.rough,", "select(False,"),
    ),
    "tolerating gaps between planes": (
        "box2000",
        ("methods/default/search/_modes.py", "_GAP_SLACK = 0.05,", "_GAP_SLACK = 0.0,"),
    ),
    "withholding design points that explain little": (
        "modes_scalar/pendulum_d200",
        (SEARCH, "_EARLY = 0.9,", "_EARLY = -1,"),
    ),
    "planes from gradients": (
        "modes_jax/lognormal_sum_d50",
        (LEARNERS, "    GradientPlanes,\n", ""),
    ),
    "planes from regression": (
        "modes_margins/relay_d240",
        (LEARNERS, "    RegressionPlanes,\n", ""),
    ),
    "unfolding": (
        "modes_jax/relay_d240",
        ("methods/_cross_entropy.py", "wanted = self.gradients and", "wanted = False and"),
    ),
    "fitted components": (
        "more",
        (f"{FOLDER}/_components.py", "return jnp.any(lesson", "return False & jnp.any(lesson"),
    ),
    "cut sets": (
        "systems/fault_tree",
        ("methods/default/_run.py", "cut, needs_cut_sets)", "cut, lambda _: False)"),
    ),
    "independent inputs": (
        "systems/heavy_tails",
        (f"{FOLDER}/_independent.py", "return (needed |", "return False & (needed |"),
    ),
    "quadratic axes": (
        "systems/energy",
        (f"{FOLDER}/_quadratic.py", "return when(needed,", "return when(needed & False,"),
    ),
    "the check": ("rough", (CHECK, "select(count > 0,", "select(False,")),
    "the check's count": (
        "awkward/a swing-up that is watched late",
        (CHECK, "_NEARER = 0.04,", "_NEARER = 2.0,"),
    ),
    "subset simulation": (
        "modes_scalar/pendulum_d200",
        ("methods/default/_chains.py", "_LATEST_START = 0.75", "_LATEST_START = 0.0"),
    ),
    "the Pareto fit in the error bar": (
        "box2000",
        ("methods/_sums.py", "bounded / (1 - bounded)", "0 * bounded"),
    ),
}
PROBLEMS, SEEDS = 200, 8
SAMPLING = mj.CrossEntropy()  # with a small budget, the default would try a surrogate first


def measured(benchmark):
    if benchmark in calibration.ROWS:
        seeds = range(calibration.FIRST_SEED, calibration.FIRST_SEED + PROBLEMS)
        return calibration.score(calibration.ROWS[benchmark], seeds, SAMPLING)
    group, name = benchmark.split("/")
    if group == "systems":  # the even seeds have 48 inputs
        seeds = range(calibration.FIRST_SEED, calibration.FIRST_SEED + 2 * SEEDS, 2)
        return figures(systems.run("box", name, seed) for seed in seeds)
    (case,) = (case for case in accuracy.GROUPS[group]() if case.problem == name)
    options = case.options | {"method": SAMPLING}
    runs = (
        mj.estimate(case.cost, case.inputs, key=jax.random.key(s), **options) for s in range(SEEDS)
    )
    return figures((result, case.reference) for result in runs)


def without(benchmark, way):
    with edited_checkout(*way) as folder:
        command = [sys.executable, "-m", "benchmarks.ablation", "--measure", benchmark]
        return json.loads(subprocess.check_output(command, cwd=folder))


def main(parts):
    whole = {}
    for part in parts:
        benchmark, way = PARTS[part]
        whole[benchmark] = whole.get(benchmark) or measured(benchmark)
        found = {
            "benchmark": benchmark,
            "with": whole[benchmark],
            "without": without(benchmark, way),
        }
        print(part, found, flush=True)
        save("ablation.json", part, found)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mj.UnreliableEstimateWarning)
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measured(sys.argv[2])))
    else:
        main(sys.argv[1:] or PARTS)
