"""Accuracy and interval coverage with one set of defaults: python -m benchmarks.accuracy [GROUP...]

Each group is saved as it goes, and resumes.
"""

import dataclasses
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy.integrate import quad
from scipy.stats import ncx2, norm

import mppca_jax as mj
from mppca_jax.bench import _cases, _config, _experiment, _table, _trials
from mppca_jax.bench.__main__ import CACHE, use_compilation_cache
from mppca_jax.inputs._inputs import as_inputs
from mppca_jax.problems import F16GCAS, Branches, Oscillator, Scalar

from . import many_modes_suite
from .common import RESULTS, environment
from .reliability_suite import PROBLEMS

# From 2 million samples of unit Gaussians at SciPy's nine design points; s.e. 0.2%.
CLASSIFIER = 1.464e-4
# By quadrature over the walk's state, step by step.
PASSAGE = 1.7055e-3
# By plain Monte Carlo on 10 million samples; s.e. 1.8%.
SWING_UP = 3.094e-4


def misleading(u):
    """The cost falls fastest toward the mode that matters least."""
    return jnp.minimum(4.6 - u[0], 8 * (3.3 - u[1]))


def case(label, cost, dim, reference, budget, trials=10):
    return _cases.Case(
        label,
        "default",
        cost,
        as_inputs(dim),
        reference,
        {"max_evaluations": budget},
        range(trials),
    )


def built_in(label, problem, budget, trials=10):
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
    """It also scores `sample_failures` against plain Monte Carlo's failures."""
    plain = built_in("F-16, two margins", F16GCAS(), 40_000, 30)
    return [dataclasses.replace(plain, score="failures", num_references=3000)]


def large():
    dim, cost, p, _ = PROBLEMS["linear_d1000"]
    return [case("linear_d1000", cost, dim, p, 200_000, 5)]


def few_evaluations():
    return [
        built_in("Branches 40", Scalar(Branches(40)), 6000, 50),
        built_in("Oscillator 200", Scalar(Oscillator(200)), 6000, 50),
    ]


def least(margins):
    return lambda u: jnp.min(margins(u))


def as_black_box(cost):
    compiled = jax.jit(jax.vmap(cost))
    return mj.blackbox(lambda x: compiled(x.astype(np.float32)), batched=True, chunk_size=10**6)


def suite(way):
    """benchmarks/many_modes_suite.py, given to the estimator in one of four ways."""
    cases = []
    for name, (dim, margins, p, _) in many_modes_suite.PROBLEMS.items():
        scalar = case(name, least(margins), dim, p, 40_000, 20)
        changes = {
            "JAX, scalar": {},
            "black box, margins": {"cost": as_black_box(margins)},
            "black box, scalar": {"cost": as_black_box(scalar.cost)},
            "subset simulation": {"options": scalar.options | {"method": mj.SubsetSimulation()}},
        }[way]
        if way != "black box, margins" or len(margins(jnp.zeros(dim))) > 1:
            cases.append(dataclasses.replace(scalar, method=way, **changes))
    return cases


def planes(distances, dim, reduce=jnp.min):
    """Planes in random orthogonal directions: their cost, its dimension and its probability."""
    normals = np.random.default_rng(0).normal(size=(dim, 40))
    directions, distances = np.linalg.qr(normals)[0].T[: len(distances)], np.array(distances)

    def cost(u):
        return reduce(jnp.asarray(distances, u.dtype) - jnp.asarray(directions, u.dtype) @ u)

    return cost, dim, 1 - np.prod(norm.cdf(distances))


def classifier(dim=64, classes=10):
    """A random two-layer network, which must keep its class under noise: a margin per rival."""
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(dim, dim)) / 8, rng.normal(size=(classes, dim)) / 6
    clean = rng.normal(size=dim)
    top = np.argmax(second @ np.tanh(first @ clean))
    gaps = second[top] - np.delete(second, top, axis=0)

    def margins(u):
        hidden = jnp.tanh(jnp.asarray(first, u.dtype) @ (jnp.asarray(clean, u.dtype) + u / 4))
        return 1.1 + jnp.asarray(gaps, u.dtype) @ hidden

    return margins


def target(radius):
    return (lambda u: jnp.hypot(u[0] - 0.6, u[1]) - radius), 2, ncx2.cdf(radius**2, 2, 0.36)


def overlap(u):
    return jnp.maximum(u[0] - 3.5, 3.49 - u[0])


def thin_slab():
    """It bends, so no Gaussian can be as thin. x1^2 + x2^2 is exponential with mean 2."""
    inside = quad(lambda r: np.exp(-r / 2) / 2 * (norm.sf(3.49 + r) - norm.sf(3.51 + r)), 0, 9)[0]
    return (lambda u: jnp.abs(3.5 - u[0] + u[1] ** 2 + u[2] ** 2) - 0.01), 3, inside


def short_passage(u):
    """A random walk that forgets a tenth of itself each step, and must stay below 8.5."""
    return 8.5 - jnp.max(jax.lax.scan(lambda s, noise: (0.9 * s + noise,) * 2, 0 * u[0], u)[1])


def swing_up(u):
    """A pendulum from a random start, swung up by a noisy motor, and watched only from step 100.

    Two thirds of its failures are late swing-ups, toward which no slope leads.
    """

    def step(state, noise):
        angle, rate = state
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        lean, energy = jnp.arctan2(sin, cos), rate**2 / 2 + 15 * (cos - 1)
        pump = jnp.where(rate < 0, energy, -energy)
        torque = jnp.clip(jnp.where(cos > 0.85, -10 * lean - 2 * rate, pump), -2, 2) + 0.8 * noise
        rate = jnp.clip(rate + 0.05 * (15 * sin + 3 * jnp.clip(torque, -2, 2)), -8, 8)
        return (angle + 0.05 * rate, rate), lean

    angle, rate = 2 * ndtr(u[:2]) - 1
    leans = jax.lax.scan(step, (jnp.pi * angle, rate), u[2:])[1]
    return 0.23 - jnp.max(jnp.abs(jax.lax.stop_gradient(leans[100:])))


def awkward():
    """Costs that easily mislead an estimator, most with no budget."""
    rivals = classifier()
    return [
        case(label, *problem, budget)
        for label, problem, budget in [
            ("a target of radius 0.05", target(0.05), None),
            ("a target of radius 0.005", target(0.005), None),
            ("two events with a thin overlap", (overlap, 3, norm.sf(3.49) - norm.sf(3.5)), None),
            ("7 unequal planes", planes(np.linspace(4.8, 5.2, 7), 60), None),
            ("30 planes", planes([4.5] * 30, 60), None),
            ("5 planes and 30 negligible ones", planes([3.5] * 5 + [5.5] * 30, 60), None),
            ("a first passage of 40 inputs", (short_passage, 40, PASSAGE), None),
            ("a classifier, 9 margins", (rivals, 64, CLASSIFIER), 20_000),
            ("a classifier, their minimum", (least(rivals), 64, CLASSIFIER), 20_000),
            ("a thin slab that bends", thin_slab(), 60_000),
            ("a swing-up that is watched late", (swing_up, 162, SWING_UP), 40_000),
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


def run_stepwise(case, seeds):
    for record in _trials.runner(jax.devices()[:1], None, CACHE, fused=False)(case, seeds):
        yield record | {"margins": record["margins"][:2]}  # some costs have thousands


GROUPS = {
    "small": small,
    "f16": f16,
    "large": large,
    "few_evaluations": few_evaluations,
    "modes_jax": lambda: suite("JAX, scalar"),
    "modes_margins": lambda: suite("black box, margins"),
    "modes_scalar": lambda: suite("black box, scalar"),
    "modes_subset": lambda: suite("subset simulation"),
    "awkward": awkward,
    "openturns": openturns,
}

if __name__ == "__main__":
    use_compilation_cache(CACHE)
    for group in sys.argv[1:] or GROUPS:
        runner = run_stepwise
        if group == "openturns":
            from .peer import run as runner
        _table.show(
            _experiment.run(
                GROUPS[group](), runner, RESULTS / f"accuracy_{group}.json", environment()
            )
        )
