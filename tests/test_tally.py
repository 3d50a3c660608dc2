"""The streamed sums, the checks on the weights, and the store of failures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra import numpy as arrays
from scipy import stats

import mppca_jax as mj
from mppca_jax._numerics import pick, sort
from mppca_jax.diagnostics import pareto_shape
from mppca_jax.methods import Failures, Plan
from mppca_jax.methods._base import next_threshold
from mppca_jax.methods._tally import Tally

from .helpers import approx, optimized


@jax.jit
def tally_of(log_weights):
    size = log_weights.shape[1]
    plan, zeros = Plan(1, 1, size, 1, None), jnp.zeros((size, 1))
    tally = jax.lax.scan(
        lambda t, row: (t.add(jax.random.key(0), zeros, zeros, row), None),
        Tally.empty(plan),
        log_weights,
    )[0]
    return tally, tally.outcome(plan)


@optimized()
def test_float32_sums_stay_accurate_over_many_batches():
    log_weights = np.random.default_rng(0).uniform(-51, -50, (20_000, 4)).astype(np.float32)
    weights, (tally, _) = (
        np.exp(log_weights.astype(float) - log_weights.max()),
        tally_of(log_weights),
    )
    np.testing.assert_allclose(tally.sums[:, 0], [weights.sum(), (weights**2).sum()], rtol=5e-7)
    assert tally.covs[0] == approx(stats.sem(weights.ravel()) / weights.mean(), rel=1e-4)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_shape_matches_scipy(shape):
    weights = np.sort(stats.genpareto(shape).rvs(5000, random_state=0))[::-1][:200]
    expected = stats.genpareto.fit(weights[:199] - weights[199], floc=0)[0]
    assert pareto_shape(jnp.log(weights), jnp.asarray(1e4)) == approx(expected, abs=0.04)


def test_statuses_of_the_weights():
    def status(weights):
        return mj.Status(int(tally_of(np.log(weights).reshape(5, -1))[1].status))

    quantiles = (np.arange(5000) + 0.5) / 5000
    assert status(1 + quantiles) == mj.Status.OK
    assert status(quantiles**-0.9) == mj.Status.HEAVY_TAILS
    assert status(quantiles**-2) == mj.Status.TOO_FEW_FAILURES


def test_earlier_failures_reveal_a_missed_mode():
    tally, _ = tally_of(np.log(1e-3 * np.random.default_rng(0).uniform(0, 2, (5, 1000))))
    masses = jnp.log(jnp.full(10, 2e-5))

    def outcome(masses, weight):
        return tally.witnessed(masses, jnp.full(10, np.log(weight))).outcome(
            Plan(1, 1, 1000, 5, None)
        )

    assert outcome(masses, 25.0).status == mj.Status.MISSED_MODE.value
    assert outcome(masses - 5, 25.0).status == mj.Status.OK.value  # they are negligible
    assert outcome(masses, 1e-3).cov == approx(tally.covs[0])  # the proposal covers them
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


@given(
    arrays.arrays(
        np.float32, 30, elements=st.floats(width=32, allow_nan=False, allow_subnormal=False)
    )
)
def test_sort_by_bits(values):
    np.testing.assert_array_equal(sort(jnp.asarray(values)), np.sort(values))


@given(
    arrays.arrays(
        np.float32, 100, elements=st.sampled_from([0.0, 0.0, 2.0**-30, 0.25, 1e4])
    ).filter(np.any)
)
def test_pick_never_takes_zero_weight(weights):
    assert np.all(weights[pick(jnp.asarray(weights), jnp.linspace(0, 1, 500))] > 0)
    assert np.all(weights[pick(jnp.asarray(weights), jnp.linspace(0, 1, 5))] > 0)


@pytest.mark.parametrize(("size", "count"), [(9, 500), (300, 3), (300, 500)])
def test_pick_inverts_the_cumulative_sum(size, count):
    generator = np.random.default_rng(0)
    weights, uniforms = generator.integers(0, 4, size), generator.random(count)
    expected = np.searchsorted(np.cumsum(weights), uniforms * weights.sum(), side="right")
    np.testing.assert_array_equal(
        pick(jnp.asarray(weights, float), jnp.asarray(uniforms)), expected
    )


@pytest.mark.parametrize(
    ("costs", "wanted", "threshold"),
    [
        ([1, 2, 3, 4, 5, 6], 2, 2),
        ([1, 2, 3, 4, 5, 6], 6, 6),
        ([1, 2, 2, 2, 5, 6], 2, 2),
        ([1, 2, 2, 2, 2, 6], 2, 1),
        ([2, 2, 2, 2, 2, 6], 2, 2),
        ([-3, -1, 3, 4, 5, 6], 2, 0),
    ],
)
def test_threshold_steps_below_a_plateau(costs, wanted, threshold):
    assert next_threshold(jnp.array(costs, float), wanted, 1)[0] == threshold
