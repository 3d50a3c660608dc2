"""The streamed sums, the checks on the weights, and the store of failures."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mppca_jax as mj
from mppca_jax.methods import Failures, Plan
from mppca_jax.methods._sums import Sums, failing
from tests.helpers import approx, optimized


@jax.jit
def sums_of(log_weights):
    size = log_weights.shape[1]
    plan, zeros = Plan(1, 1, size, 1, None), jnp.zeros((size, 1))
    sums = jax.lax.scan(
        lambda t, row: (t.add(jax.random.key(0), zeros, zeros, row), None),
        Sums.empty(plan),
        log_weights,
    )[0]
    return sums, sums.outcome(plan)


@optimized()
def test_float32_sums_stay_accurate_over_many_batches():
    log_weights = np.random.default_rng(0).uniform(-51, -50, (20_000, 4)).astype(np.float32)
    weights, (sums, _) = (
        np.exp(log_weights.astype(float) - log_weights.max()),
        sums_of(log_weights),
    )
    np.testing.assert_allclose(sums.totals[:, 0], [weights.sum(), (weights**2).sum()], rtol=5e-7)
    assert sums.covs[0] == approx(stats.sem(weights.ravel()) / weights.mean(), rel=1e-4)


def test_statuses_of_the_weights():
    def status(weights):
        return mj.Status(int(sums_of(np.log(weights).reshape(5, -1))[1].status))

    quantiles = (np.arange(5000) + 0.5) / 5000
    assert status(1 + quantiles) == mj.Status.OK
    assert status(quantiles**-0.9) == mj.Status.HEAVY_TAILS
    assert status(quantiles**-2) == mj.Status.TOO_FEW_FAILURES


def test_earlier_failures_reveal_a_missed_mode():
    sums, _ = sums_of(np.log(1e-3 * np.random.default_rng(0).uniform(0, 2, (5, 1000))))
    masses = jnp.log(jnp.full(10, 2e-5))

    def outcome(masses, weight):
        return sums.with_unexplained(
            log_masses=masses, log_weights=jnp.full(10, np.log(weight))
        ).outcome(Plan(1, 1, 1000, 5, None))

    assert outcome(masses, 25.0).status == mj.Status.MISSED_MODE.value
    assert outcome(masses - 5, 25.0).status == mj.Status.OK.value  # they are negligible
    assert outcome(masses, 1e-3).cov == approx(sums.covs[0])  # the proposal covers them
    assert outcome(masses, 5e-3).cov == approx(0.2, rel=0.03)  # it did not draw their like


def test_full_store_stays_properly_weighted():
    def add(failures, key):
        x = 1 + jax.random.normal(key, (4000, 1))
        return failures.add(jax.random.fold_in(key, 1), jnp.asarray(0), x, 1 - x, -x[:, 0]), None

    failures = jax.lax.scan(
        add, Failures.empty(4000, 1, 1), jax.random.split(jax.random.key(0), 50)
    )[0]
    mean = np.average(failures.x.ravel(), weights=np.exp(failures.log_weights.ravel()))
    assert mean == approx(stats.truncnorm(1, np.inf).mean(), abs=0.025)


def test_discounted_sums_are_a_weighted_mean(key):
    weights, zeros = np.random.default_rng(0).exponential(size=(2, 500)), jnp.zeros((500, 1))

    @jax.jit
    def both(factor):
        empty = Sums.empty(plan := Plan(1, 1, 500, 2, None))
        sums = empty.add(key, zeros, zeros, jnp.log(weights[0])).discounted(factor)
        sums = sums.add(key, zeros, zeros, jnp.log(weights[1]))
        return sums, empty.holding(sums.outcome(plan))

    for factor in (0.0, 0.5):
        sums, rebuilt = both(factor)
        mean = np.average(weights.mean(axis=1), weights=[factor, 1])
        error = np.sqrt((factor**2 * weights[0].var() + weights[1].var()) / 500) / (1 + factor)
        for found in (sums, rebuilt):
            assert np.exp(found.log_probabilities[0]) == approx(mean, rel=1e-4)
            assert found.covs[0] == approx(error / mean, rel=0.08)


def test_a_margin_of_exactly_zero_fails():
    assert failing(jnp.array([[0.0, 1.0], [1.0, 1e-30]])).tolist() == [[1, 0], [1, 0], [0, 0]]


def test_a_heavy_tail_widens_the_error_bar():
    sums, outcome = sums_of(np.log(((np.arange(5000) + 0.5) / 5000) ** -0.6).reshape(5, -1))
    shape, largest = outcome.pareto_k, 1 / sums.totals[0, 0]
    assert shape == approx(0.6, abs=0.05)
    assert outcome.cov == approx(np.hypot(sums.covs[0], shape / (1 - shape) * largest), rel=1e-4)
