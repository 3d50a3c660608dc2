"""The accuracy and the intervals of the further questions: python -m benchmarks.questions [NAME...]

Each case has a closed form or a quadrature for its answer. The tests use the same cases.
"""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, stats

import mppca_jax as mj
from mppca_jax import analysis

from .common import environment, save

SEEDS = 100


def scores(found, errors, truth, ok, evaluations):
    """Over all seeds and values. `holds` is the share of the 95% intervals of `ok` runs."""
    found, errors, ok = np.array(found), np.array(errors), np.array(ok)
    return {
        "runs": len(ok),
        "ok": int(ok.sum()),
        "rmse": float(np.sqrt(np.mean((found / truth - 1) ** 2))),
        "holds": float(np.mean((np.abs(found - truth) <= 1.96 * errors)[ok])),
        "evaluations": float(np.mean(evaluations)),
    }


def scored(ask, truth, seeds=SEEDS, name="probability", index=...):
    answers = (ask(jax.random.key(seed)) for seed in range(seeds))
    rows = [
        (np.array(getattr(a, name))[index], np.array(a.std_error)[index], a.ok, a.num_evaluations)
        for a in answers
    ]
    found, errors, ok, evaluations = zip(*rows, strict=True)
    return scores(found, errors, truth, ok, evaluations)


# A dike, against the water's level.
PERIOD, WAVE, CREST = (
    mj.inputs.by_moments("lognormal", *moments) for moments in ((6, 2), (3, 1), (10, 0.05))
)
LEVELS = np.linspace(-2, 7.5, 20)


@functools.cache
def dike_inputs():
    return mj.Inputs({"h": stats.expon(0.5), "Tp": PERIOD, "Hs": WAVE, "crest": CREST})


def dike(x):
    return x["crest"] - x["h"] - x["Tp"] / 3 * (9.81 * x["Hs"] / (2 * np.pi)) ** 0.5


def dike_probability(level):
    """The run-up is a product of lognormals, and so is one itself."""
    (t_mean, t_std), (w_mean, w_std) = (
        (np.log(d.median()), np.log(d.ppf(stats.norm.cdf(1)) / d.median())) for d in (PERIOD, WAVE)
    )
    median = np.exp(t_mean + w_mean / 2) / 3 * (9.81 / (2 * np.pi)) ** 0.5
    z, weights = np.polynomial.hermite_e.hermegauss(21)
    room = CREST.ppf(stats.norm.cdf(z)) - np.asarray(level)[..., None]
    return (
        stats.lognorm.sf(room, np.hypot(t_std, w_std / 2), scale=median) @ weights / weights.sum()
    )


def dike_curve(budget, seeds):
    def ask(key):
        return analysis.fragility(dike, dike_inputs(), "h", LEVELS, key=key, max_evaluations=budget)

    return scored(ask, dike_probability(LEVELS), seeds)


def dike_alone():
    """The price of one estimate whose 95% interval is within 5%, at the rarest level."""
    inputs = mj.Inputs({"h": LEVELS[0], "Tp": PERIOD, "Hs": WAVE, "crest": CREST})
    return scored(
        lambda key: mj.estimate(dike, inputs, key=key, target_cov=0.025),
        dike_probability(LEVELS[0]),
        20,
    )


SUM_LEVELS = np.linspace(0, 3, 20)


def sum_curve():
    """100 inputs, from 3e-7 to 2e-2."""

    def cost(x):
        return 5 - x[0] - jnp.sum(x[1:]) / 10

    def ask(key):
        return analysis.fragility(cost, 101, "x[0]", SUM_LEVELS, key=key, max_evaluations=80_000)

    return scored(ask, stats.norm.sf(5 - SUM_LEVELS), 10)


# A walk with a closed form: each of 40 steps fails on its own, and later ones more often.
BARRIERS = np.linspace(4.2, 3.6, 40).astype(np.float32)


def steps_apart():
    def ask(key):
        return analysis.failure_by_time(
            mj.estimate(lambda x: BARRIERS - x, 40, key=key, max_evaluations=20_000)
        )

    steps = [0, 9, 19, 39]
    return scored(ask, 1 - np.cumprod(stats.norm.cdf(BARRIERS))[steps], index=steps)


def steps_of_a_process():
    """The same steps, as a process."""
    process = mj.process(
        lambda key: {"step": jnp.zeros((), int), "margin": jnp.ones(())},
        lambda state, key: {
            "step": state["step"] + 1,
            "margin": jnp.asarray(BARRIERS)[state["step"]] - jax.random.normal(key),
        },
        lambda state: state["margin"],
        len(BARRIERS),
    )

    def ask(key):
        return analysis.failure_by_time(mj.estimate(process, key=key, max_evaluations=40_000))

    steps = [9, 19, 39]
    return scored(ask, 1 - np.cumprod(stats.norm.cdf(BARRIERS))[steps], 30, index=steps)


def depth(threshold=0.0, method=None):
    def ask(key):
        result = mj.estimate(
            lambda x: 3.719 - x[0], 2, key=key, max_evaluations=20_000, method=method
        )
        return analysis.shortfall(result, threshold)

    index = 3.719 - threshold
    return scored(ask, stats.norm.pdf(index) / stats.norm.sf(index) - index, name="mean")


STRENGTH = stats.weibull_min(3, scale=10)


def inspected_probability():
    def part(high):
        return integrate.quad(lambda x: STRENGTH.pdf(x) * stats.norm.pdf(x - 6), 0, high)[0]

    return part(2) / part(30)


def inspection(key, wrap=lambda cost: cost):
    return analysis.given(
        wrap(lambda x: x["strength"] - 2),
        mj.Inputs({"strength": STRENGTH}),
        lambda x: -((x["strength"] - 6) ** 2) / 2,
        key=key,
        max_evaluations=20_000,
    )


def measured_sum(key):
    """Three of 30 inputs are measured with an error of 0.3, far from where they were expected."""
    return analysis.given(
        lambda x: 26 - jnp.sum(x),
        30,
        lambda x: -jnp.sum((x[:3] - 2) ** 2) / (2 * 0.09),
        key=key,
        max_evaluations=20_000,
    )


MEASURED_SUM = stats.norm.sf(26, 6 / 1.09, (27 + 3 * 0.09 / 1.09) ** 0.5)

# The short column.
COLUMN_BOUNDS, COLUMN_TARGET = {"b": (5, 15), "h": (15, 25)}, 0.00621
YIELD = mj.inputs.by_moments("lognormal", 5, 0.5)


def column(p, x):
    b, h = p["b"], p["h"]
    return 1 - 4 * x["M"] / (b * h**2 * x["Y"]) - (x["P"] / (b * h * x["Y"])) ** 2


def column_probability(b, h):
    """Given the force and the yield stress, the moment is normal."""
    z, weights = np.polynomial.hermite_e.hermegauss(31)
    force, stress = 500 + 100 * z[:, None], YIELD.median() * np.exp(np.log(1.01) ** 0.5 * z)
    most = (1 - (force / (b * h * stress)) ** 2) * b * h**2 * stress / 4
    chances = stats.norm.sf(most, 2000 + 200 * z[:, None], 400 * 0.75**0.5)
    return weights @ chances @ weights / weights.sum() ** 2


def column_area():
    """Depth is worth more than width, so the best column is as deep as it may be."""
    return 25 * optimize.brentq(lambda b: column_probability(b, 25) - COLUMN_TARGET, 5, 15)


def column_design(key):
    marginals = {"P": stats.norm(500, 100), "M": stats.norm(2000, 400), "Y": YIELD}
    return analysis.design(
        lambda p: p["b"] * p["h"],
        mj.blackbox(column),
        mj.Inputs(marginals, {("P", "M"): 0.5}),
        COLUMN_BOUNDS,
        target=COLUMN_TARGET,
        key=key,
        max_evaluations=500,
    )


def controller(gain, x):
    """A first-order plant under proportional control, with 100 gusts and 100 sensor errors."""

    def step(state, noise):
        return state - gain * (state + 0.1 * noise[0]) + 0.1 * noise[1], None

    return 0.9 - jnp.abs(jax.lax.scan(step, 0 * x[0], x.reshape(-1, 2))[0])


def controller_probability(gain):
    variance = 0.01 * (1 + gain**2) * (1 - (1 - gain) ** 200) / (1 - (1 - gain) ** 2)
    return 2 * stats.norm.sf(0.9 / variance**0.5)


def controller_gain():
    return optimize.brentq(lambda gain: np.log(controller_probability(gain) / 1e-4), 0.02, 0.6)


def controller_alone():
    """The price of one estimate with no budget."""
    cost = functools.partial(controller, 0.1)
    return scored(lambda key: mj.estimate(cost, 200, key=key), controller_probability(0.1), 5)


def controller_design(key):
    return analysis.design(
        lambda gain: gain,
        controller,
        200,
        (0.02, 0.6),
        target=1e-4,
        key=key,
        max_evaluations=100_000,
    )


def two_members(p, x):
    """Their units differ a thousandfold, and the best design lies inside the bounds."""
    return jnp.array([p[0] - x[0], 1000 * (p[1] - x[1])])


def two_members_probability(p):
    return 1 - np.prod(stats.norm.cdf(p))


def two_members_price():
    def price(first):
        return first + 4 * stats.norm.ppf(0.999 / stats.norm.cdf(first))

    return optimize.minimize_scalar(price, bounds=(3.1, 6)).fun


def two_members_design(key):
    return analysis.design(
        lambda p: p[0] + 4 * p[1],
        two_members,
        2,
        [(2, 7), (1, 5)],
        target=1e-3,
        key=key,
        max_evaluations=50_000,
    )


def designs(ask, probability, target, best, seeds):
    """The error is the objective's. `worst` is the largest true probability over the target."""
    found = [ask(jax.random.key(seed)) for seed in range(seeds)]
    ok = np.array([d.ok for d in found])
    truths = np.array([probability(d.parameters) for d in found])
    low, high = np.array([d.result.confidence_interval() for d in found]).T
    return {
        "runs": seeds,
        "ok": int(ok.sum()),
        "rmse": float(np.sqrt(np.mean([(d.objective / best - 1) ** 2 for d in found]))),
        "holds": float(np.mean(((low <= truths) & (truths <= high))[ok])),
        "evaluations": float(np.mean([d.num_evaluations for d in found])),
        "worst": float(truths[ok].max() / target),
    }


CASES = {
    "one estimate of the dike": dike_alone,
    "one estimate of the controller": controller_alone,
    "fragility: the dike, by sampling": lambda: dike_curve(40_000, SEEDS),
    "fragility: the dike, by surrogates": lambda: dike_curve(2_000, 3),
    "fragility: a sum of 100 inputs": sum_curve,
    "failure_by_time: 40 margins": steps_apart,
    "failure_by_time: a process": steps_of_a_process,
    "shortfall: from 0": depth,
    "shortfall: from a margin of 1": lambda: depth(1.0),
    "shortfall: after subset simulation": lambda: depth(method=mj.SubsetSimulation()),
    "given: an inspection": lambda: scored(inspection, inspected_probability()),
    "given: 3 of 30 inputs measured": lambda: scored(measured_sum, MEASURED_SUM, 30),
    "design: the short column": lambda: designs(
        column_design, lambda p: column_probability(**p), COLUMN_TARGET, column_area(), SEEDS
    ),
    "design: a controller's gain": lambda: designs(
        controller_design, controller_probability, 1e-4, controller_gain(), 10
    ),
    "design: two members": lambda: designs(
        two_members_design, two_members_probability, 1e-3, two_members_price(), 10
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", mj.UnreliableEstimateWarning)
    for name in (name for name in CASES if name.startswith(tuple(sys.argv[1:]) or "")):
        print(name, figures := CASES[name](), flush=True)
        save("questions.json", name, figures | {"environment": environment()})
