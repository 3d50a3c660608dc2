"""Do the tests notice a fault? python -m benchmarks.mutations [NUMBER...]

Each line below is broken in a copy of the checkout, and the named tests must then fail.
"""

import subprocess
import sys

from .common import edited_checkout

SUMS, LEARNING = "methods/test_sums.py", "methods/adaptive/test_learning.py"
PHASES, POLICY = "methods/adaptive/test_phases.py", "methods/adaptive/test_policy.py"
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
    ("methods/adaptive/_reservoir.py", "jnp.log(count / len(x))", "jnp.log(count)", LEARNING),
    ("methods/adaptive/_settings.py", "budget - size) - size", "budget) - size", POLICY),
    ("methods/adaptive/_policy.py", "~facts.reached_failure", "facts.reached_failure", POLICY),
    ("methods/adaptive/_sampling.py", ".in_rows(len(x))", "", PHASES),
    ("methods/adaptive/phases/_level.py", "(failures) - jnp.log(size)", "(failures)", PHASES),
    ("methods/adaptive/phases/_trend.py", "number / (number + 1)", "number / number", PHASES),
    ("methods/adaptive/phases/_thresholds.py", "log_weights + balance", "log_weights", PHASES),
    ("methods/adaptive/learning/_tangents.py", "= -divide(slopes,", "= divide(slopes,", LEARNING),
    ("methods/adaptive/learning/_shares.py", "density) ** 2", "density) ** 1", LEARNING),
    ("proposals/_planes.py", "jnp.log(share / spread)", "jnp.log(share)", LEARNING),
    ("proposals/_blend.py", "rest + jnp.log1p(-share)", "rest", LEARNING),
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
