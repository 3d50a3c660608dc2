"""Accuracy and interval coverage with one set of defaults: python -m benchmarks.accuracy [GROUP...]

Each group is saved as it goes, and resumes.
"""

import dataclasses
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chi2, norm

import mppca_jax as mj
from mppca_jax.bench import _cases, _config, _experiment, _table, _trials
from mppca_jax.bench.__main__ import CACHE, use_compilation_cache
from mppca_jax.inputs._inputs import as_inputs
from mppca_jax.problems import F16GCAS, Branches, Oscillator, Scalar

from .common import RESULTS, environment
from .reliability_suite import PROBLEMS


def misleading(u):
    """The cost falls fastest toward the mode that matters least."""
    return jnp.minimum(4.6 - u[0], 8 * (3.3 - u[1]))


def case(label, cost, dim, reference, budget, trials=50):
    return _cases.Case(
        label,
        "default",
        cost,
        as_inputs(dim),
        reference,
        {"max_evaluations": budget},
        range(trials),
    )


def built_in(label, problem, budget, trials=50):
    return case(label, problem, problem.dim, problem.reference_probability, budget, trials)


def small():
    return [
        built_in("Branches 40", Scalar(Branches(40)), 20_000),
        built_in("Branches 100", Scalar(Branches(100)), 30_000),
        built_in("Oscillator 200", Scalar(Oscillator(200)), 30_000),
        case("misleading_d80", misleading, 80, 4.855e-4, 30_000),
        *(
            case(name, cost, dim, p, 60_000)
            for name, (dim, cost, p, _) in PROBLEMS.items()
            if dim <= 300
        ),
    ]


def f16():
    return [
        built_in("F-16, two margins, 40k", F16GCAS(), 40_000, 30),
        built_in("F-16, two margins, 70k", F16GCAS(), 70_000, 30),
        built_in("F-16, scalar", Scalar(F16GCAS()), 80_000, 30),
    ]


def large():
    linear, sdof = (
        case(name, cost, dim, p, 200_000)
        for name, (dim, cost, p, _) in PROBLEMS.items()
        if dim > 300
    )
    # The default gives up on sdof_d1501, and advises subset simulation.
    advised = sdof.options | {"method": mj.SubsetSimulation()}
    return [
        dataclasses.replace(linear, seeds=range(10)),
        dataclasses.replace(sdof, seeds=range(3)),
        dataclasses.replace(sdof, method="subset simulation", options=advised, seeds=range(10)),
    ]


def rank0():
    """Problems whose failures are narrow, or have no direction, fitted with no low-rank part."""
    options = {"max_evaluations": 60_000, "method": mj.CrossEntropy(rank=0)}
    names = ("paraboloid_d100", "shell_d100")
    return [
        dataclasses.replace(c, method="rank 0", options=options)
        for c in small()
        if c.problem in names
    ]


def planes(distances, dim, reduce=jnp.min):
    """Planes in random orthogonal directions: their cost, its dimension and its probability."""
    normals = np.random.default_rng(0).normal(size=(dim, 40))
    directions, distances = np.linalg.qr(normals)[0].T[: len(distances)], np.array(distances)

    def cost(u):
        return reduce(jnp.asarray(distances, u.dtype) - jnp.asarray(directions, u.dtype) @ u)

    return cost, dim, 1 - np.prod(norm.cdf(distances))


def many_modes():
    """Where the default is weakest."""
    sphere = (lambda u: 5.5 - jnp.linalg.norm(u[:5])), 30, chi2.sf(5.5**2, 5)
    return [
        case(label, *problem, budget, 30)
        for label, problem, budget in [
            ("8 planes, scalar", planes([4.2] * 8, 100), 60_000),
            ("10 planes, scalar", planes([4.5] * 10, 40), 40_000),
            ("16 planes, scalar", planes([4.2] * 16, 100), 60_000),
            ("16 planes, margins", planes([4.2] * 16, 100, jnp.ravel), 60_000),
            ("7 unequal planes, to 5%", planes(np.linspace(4.8, 5.2, 7), 60), None),
            ("5 planes and 30 negligible ones", planes([3.5] * 5 + [5.5] * 30, 50), 60_000),
            ("a sphere in 5 of the inputs", sphere, 40_000),
        ]
    ]


def openturns():
    """Ten seeds of each case in configs/ours.toml, and of each here up to 300 dimensions."""
    config = Path(__file__).parents[1] / "configs" / "ours.toml"
    compared = [
        dataclasses.replace(c, problem=f"{c.problem} (paper)")
        for c in _cases.build(_config.read(config), config.parent)
        if c.method == "default"
    ]
    return [
        dataclasses.replace(c, method="OpenTURNS", seeds=range(10), score=None)
        for c in (*compared, *small())
    ]


GROUPS = {
    "small": small,
    "f16": f16,
    "large": large,
    "rank0": rank0,
    "many_modes": many_modes,
    "openturns": openturns,
}

if __name__ == "__main__":
    use_compilation_cache(CACHE)
    for group in sys.argv[1:] or GROUPS:
        runner = _trials.runner(jax.devices()[:1], None, CACHE)
        if group == "openturns":
            from .peer import run as runner
        _table.show(
            _experiment.run(
                GROUPS[group](), runner, RESULTS / f"accuracy_{group}.json", environment()
            )
        )
