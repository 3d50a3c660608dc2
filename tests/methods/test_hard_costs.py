"""Costs of the kinds that break reliability methods, under every method."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import mppca_jax as mj
from tests.helpers import approx, assert_holds, optimized, quietly

COSTS = {
    "always": lambda u: u[0] - 5000,
    "common": lambda u: 0.5 - u[0],
    "origin fails": lambda u: -1 - u[0],
    "never": lambda u: 1 + u[0] ** 2,
    "constant": lambda u: jnp.ones(()),
    "plane": lambda u: 3 - u[0],
    "plateau": lambda u: jnp.minimum(1, 3 - u[0]),
    "pass or fail": lambda u: jnp.sign(3 - u[0]),
    "steps": lambda u: jnp.ceil(3 - u[0]),
    "infinite": lambda u: jnp.where(u[0] > 3, -jnp.inf, jnp.where(u[0] < 0, jnp.inf, 3 - u[0])),
    "only infinite": lambda u: jnp.where(u[0] > 3, -jnp.inf, jnp.inf).astype(float),
    "large": lambda u: 1e6 * (3 - u[0]),
    "small": lambda u: 1e-6 * (3 - u[0]),
    "very rare": lambda u: 10 - u[0],
    "too rare": lambda u: 14 - u[0],
    "out of reach": lambda u: 60 - u[0],
    "rare pass or fail": lambda u: jnp.sign(5 - u[0]),
    "nan": lambda u: jnp.where(u[0] > 2.5, jnp.nan, 3 - u[0]),
    "far nan": lambda u: jnp.where(u[0] < -9, jnp.nan, 5.5 - u[0]),
}
TRUTHS = {"common": norm.sf(0.5), "origin fails": norm.cdf(1)} | dict.fromkeys(
    ["plane", "plateau", "pass or fail", "steps", "infinite", "only infinite"], norm.sf(3)
)
METHODS = {
    "ce": mj.CrossEntropy(),
    "sis": mj.SequentialIS(),
    "subset": mj.SubsetSimulation(),
    "mc": mj.MonteCarlo(),
}
BUDGET = 120_000
every_method = pytest.mark.parametrize("method", METHODS)


class Chosen(eqx.Module):
    """All the costs in one program, so that each method compiles once."""

    index: jax.Array

    def __call__(self, u):
        return jax.lax.switch(self.index, list(COSTS.values()), u)


@optimized()
def run(name, method, seed=0, budget=BUDGET):
    cost = Chosen(jnp.asarray(list(COSTS).index(name)))
    result = quietly(
        mj.estimate,
        cost,
        1,
        key=jax.random.key(seed),
        method=METHODS[method],
        max_evaluations=budget,
    )
    assert result.num_evaluations <= budget
    return result


@every_method
@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.slow
def test_interval_holds_the_truth(name, method):
    result = run(name, method)
    assert_holds(result, TRUTHS[name])
    assert 0 < result.cov < 0.15
    assert int(result.num_evaluations) > 13 / 14 * BUDGET  # less than a batch is left


@every_method
def test_always_failing(method):
    result = run("always", method)
    low, high = result.confidence_interval()
    assert result.ok
    assert result.probability == high == 1
    assert 1 - low == approx(1 - 0.025 ** (1 / int(result.num_evaluations)), rel=0.1)
    assert result.num_evaluations <= BUDGET // 10


@every_method
@pytest.mark.parametrize("name", ["never", "constant"])
def test_never_failing(name, method):
    result = run(name, method)
    assert result.status == mj.Status.NO_FAILURE_FOUND
    assert "no failure was found" in result.message
    assert result.num_evaluations <= BUDGET // 2
    assert result.std_error > 0
    assert result.confidence_interval()[1] > 1e-5
    with pytest.raises(ValueError, match="no failure"):
        result.sample_failures(jax.random.key(0), 1)


@every_method
@pytest.mark.parametrize("name", ["large", "small"])
def test_units_of_the_cost_do_not_matter(name, method):
    assert run(name, method).probability == approx(run("plane", method).probability, rel=2e-3)


@every_method
def test_nans_are_counted_as_failures(method):
    result = run("nan", method)
    assert result.status == mj.Status.NAN_COSTS
    assert result.probability == approx(norm.sf(2.5), rel=0.12)
    assert result.nan_example[0] > 2.5
    assert f"{int(result.num_nan)} costs were NaN" in result.message


def test_monte_carlo_counts_every_nan():
    result = run("nan", "mc")
    assert result.num_nan == round(float(result.probability) * int(result.num_evaluations))


def test_nan_that_only_a_search_reaches_is_reported_but_harmless():
    result = run("far nan", "ce")
    assert_holds(result, norm.sf(5.5))
    assert "costs were NaN" in result.message


@pytest.mark.parametrize("method", ["ce", "sis"])
@pytest.mark.slow
def test_tiny_probability_in_float32(method):
    result = run("very rare", method, budget=BUDGET if method == "ce" else 400_000)
    assert_holds(result, norm.sf(10))
    assert float(result.probability) == approx(norm.sf(10), rel=0.1)
    assert result.std_error > 0


def test_underflow_is_never_a_confident_zero():
    result = run("too rare", "ce")
    assert result.status == mj.Status.UNDERFLOW
    assert result.log_probability == approx(norm.logsf(14), abs=0.1)


def test_pass_or_fail_beyond_the_reach_of_plain_samples():
    assert_holds(run("rare pass or fail", "ce"), norm.sf(5))


@pytest.mark.parametrize("method", ["ce", "sis", "subset"])
def test_budget_that_ends_before_the_threshold_reaches_zero(method):
    assert run("out of reach", method).status == mj.Status.NOT_CONVERGED


@pytest.mark.parametrize("method", ["ce", "sis", "subset"])
def test_budget_of_twenty_is_refused(method):
    with pytest.raises(ValueError, match="max_evaluations=20 is too small"):
        run("plane", method, budget=20)


def test_budget_of_twenty_is_not_ok_for_monte_carlo():
    assert run("common", "mc", budget=20).status == mj.Status.TOO_FEW_FAILURES


@every_method
@pytest.mark.slow
def test_error_bars_match_the_spread_over_seeds(method):
    results = [run("plane", method, seed) for seed in range(60)]
    scores = np.array([(r.probability - norm.sf(3)) / r.std_error for r in results])
    assert 0.75 < scores.std() < 1.3
    assert abs(scores.mean()) < 0.5


def test_subset_error_bar_allows_for_correlation():
    """The formula for independent samples, applied to the same levels, is clearly too small."""
    result = run("plane", "subset")
    samples, passes = (
        int(result.history.num_samples[0]),
        BUDGET // int(result.history.num_evaluations[2]),
    )
    assert result.cov > 1.3 * np.sqrt((9 + 9 + 0.01 / norm.sf(3) - 1) / samples / (passes + 1))
