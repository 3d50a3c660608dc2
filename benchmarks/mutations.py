"""Do the tests notice a fault? python -m benchmarks.mutations [NUMBER...]

Each line below is broken in a copy of the checkout, and the named tests must then fail.
"""

import subprocess
import sys

from .common import edited_checkout

SUMS, LEARNING = "methods/test_sums.py", "methods/default/test_learning.py"
LEARN = "methods/default/learning"
PARTS = "methods/default/test_parts.py"
SMC, PROTOCOL = "methods/smc", "methods/test_protocol.py"
# The file, its right text, the wrong text, and the tests.
MUTATIONS = [
    ("methods/_sums.py", "margins.T]) <= 0", "margins.T]) < 0", SUMS),
    ("methods/_sums.py", "[rescale, rescale**2]", "[rescale, rescale]", SUMS),
    ("methods/_sums.py", "[factor, factor**2]", "[factor, factor]", SUMS),
    ("methods/_sums.py", "bounded / (1 - bounded)", "0 * bounded", SUMS),
    ("methods/_records.py", "chance.shape) < chance", "chance.shape) > chance", SUMS),
    ("methods/_markov.py", "jnp.sqrt(1 - step**2)", "(1 - step**2)", SMC),
    ("methods/_markov.py", "acceptance - target", "target - acceptance", SMC),
    ("methods/_levels.py", "(each[0]) - math.log(size)", "(each[0])", "methods/default"),
    ("methods/_thresholds.py", "log_weights + balance", "log_weights", LEARNING),
    (f"{LEARN}/learners/_tangents.py", "= -divide(slopes,", "= divide(slopes,", LEARNING),
    (f"{LEARN}/_planes.py", "- jnp.log(spread)[:, None]", "", LEARNING),
    (
        f"{LEARN}/_proposal.py",
        "log_ratio(x) + jnp.log(self._parts[index])",
        "log_ratio(x)",
        LEARNING,
    ),
    ("proposals/_cut_sets.py", "(-sets._heights)", "(-sets._heights - 0.1)", PARTS),
    ("proposals/_cells.py", "near - uniform * (near - far)", "near * (1 - uniform)", PARTS),
    ("diagnostics/_intervals.py", "z * cov / safe", "cov / safe", "diagnostics"),
    ("driver/_steps.py", "price <= job.plan.budget", "0 < job.plan.budget", PROTOCOL),
]


def is_noticed(file, right, wrong, tests):
    with edited_checkout(file, right, wrong) as folder:
        command = [sys.executable, "-m", "pytest", "-x", "-m", "not slow", f"tests/{tests}"]
        return subprocess.run(command, cwd=folder, capture_output=True).returncode == 1


if __name__ == "__main__":
    missed = 0
    for number in list(map(int, sys.argv[1:])) or range(len(MUTATIONS)):
        file, _, wrong, _ = mutation = MUTATIONS[number]
        missed += not (noticed := is_noticed(*mutation))
        print(f"{number:<4}{'noticed' if noticed else 'MISSED':<9}{file}: {wrong}", flush=True)
    sys.exit(missed > 0)
