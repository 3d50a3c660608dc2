"""Black boxes with hundreds of evaluations: python -m benchmarks.costly [GROUP...]

Each group is saved as it goes, and resumes. The group `pystra` needs Python 3.12 and Pystra 2.
"""

import dataclasses
import sys
import zlib

import jax.numpy as jnp
import numpy as np
from scipy.stats import ncx2, norm

import mppca_jax as mj
from mppca_jax.bench import _experiment, _table
from mppca_jax.bench.__main__ import CACHE, use_compilation_cache

from .accuracy import as_black_box, case, run_stepwise
from .common import RESULTS, environment
from .reliability_suite import PROBLEMS

SEEDS = 20
EASY = ("RP22", "RP75", "four_branch", "R-S", "axial_beam")


def lognormal_sum(dim):
    """Inputs of mean 1 and deviation 0.2. The references are by convolution."""
    variance = np.log(1.04)

    def cost(u):
        return dim + 0.6 * dim**0.5 - jnp.sum(jnp.exp(float(variance) ** 0.5 * u - variance / 2))

    return dim, cost, {40: 1.981e-3, 100: 1.735e-3}[dim]


def smooth():
    small = {name: problem[:3] for name, problem in PROBLEMS.items() if problem[0] <= 10}
    rows = [(name, small[name], 80) for name in EASY]
    rows += [(name, small[name], 1000 if "damped" in name else 200) for name in small]
    rows += [(f"lognormal_sum_d{d}", lognormal_sum(d), n) for d, n in ((40, 400), (100, 800))]
    return [
        case(name, as_black_box(cost), dim, p, budget, SEEDS if budget < 1000 else SEEDS // 2)
        for name, (dim, cost, p), budget in sorted(rows, key=lambda row: row[2])
    ]


def noise(x):
    """A standard normal number for each row, which no function of the row's values foretells."""
    return np.array([np.random.default_rng(zlib.crc32(row.tobytes())).normal() for row in x])


def unfit_costs(dim):
    """Costs of two orthogonal directions `a` and `b` that no smooth surrogate fits."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, 2)))[0]
    either = 1 - norm.cdf(3.2) * norm.cdf(3.5)
    costs = {
        "a step": (lambda a, b, x: np.where(a > 3, -1.0, 1.0), norm.sf(3)),
        "noise": (lambda a, b, x: 3.3 - a + 0.4 * noise(x), norm.sf(3.3 / 1.16**0.5)),
        "a hidden mode": (lambda a, b, x: np.where(b > 3.2, -1, 3.5 - a), either),
        "a steep second mode": (lambda a, b, x: np.minimum(20 * (3.2 - b), 3.5 - a), either),
        "a hidden island": (
            lambda a, b, x: np.where(np.hypot(a + 3, b) < 1, -1, 3 - a),
            norm.sf(3) + ncx2.cdf(1, 2, 9),
        ),
    }
    return {
        name: (lambda x, cost=cost: cost(*(x @ axes).T, x), p) for name, (cost, p) in costs.items()
    }


def unfit():
    return [
        case(name, mj.blackbox(cost, batched=True), dim, p, budget)
        for dim, budget in ((2, 80), (5, 200), (10, 200), (5, None))
        for name, (cost, p) in unfit_costs(dim).items()
    ]


def pystra():
    """Five seeds of each case of 200 evaluations. Pystra stops sooner if its own rule says so."""
    cases = (case for case in smooth() if case.options["max_evaluations"] == 200)
    return [dataclasses.replace(case, method="Pystra", seeds=range(5)) for case in cases]


GROUPS = {"smooth": smooth, "unfit": unfit, "pystra": pystra}

if __name__ == "__main__":
    use_compilation_cache(CACHE)
    for group in sys.argv[1:] or ("smooth", "unfit"):
        runner = run_stepwise
        if group == "pystra":
            from .peer_pystra import run as runner
        path = RESULTS / f"costly_{group}.json"
        _table.show(_experiment.run(GROUPS[group](), runner, path, environment()))
