"""The phases of the default method, each alone."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mppca_jax as mj
from mppca_jax.methods import Batch, Plan
from mppca_jax.methods._quantiles import next_threshold
from mppca_jax.methods.adaptive.phases import Levels, Trend, beats_the_proposal
from tests.helpers import approx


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


def level(margins, log_weights=0.0, before=None):
    size, count = margins.shape
    batch = Batch(jnp.zeros((size, 1)), jnp.asarray(margins, float), jnp.zeros(size) + log_weights)
    before = Levels.start(size, count) if before is None else before
    return jax.jit(lambda: before.lowered(batch, 0.12, True, jnp.asarray(size), jnp.zeros(size)))()


NORMAL = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]


def test_a_level_lowers_the_threshold_to_its_elite():
    levels = level(4 - NORMAL)
    assert levels.thresholds.value[0] == approx(4 - stats.norm.isf(0.12), abs=0.01)
    assert np.exp(levels.log_probability) == approx(0.12, rel=0.01)
    assert np.sum(np.isfinite(levels.elite.targets)) == 240 and not levels.arrived


def test_a_level_that_reaches_failure_knows_its_probability_and_variance():
    x = 4 + NORMAL
    levels = level(4 - x, jnp.asarray(8 - 4 * x[:, 0], float), level(4 - NORMAL))
    assert levels.arrived and levels.thresholds.value[0] == 0
    assert np.exp(levels.log_failure) == approx(stats.norm.sf(4), rel=0.01)
    exact = np.exp(16) * stats.norm.sf(8) / stats.norm.sf(4) ** 2 - 1
    assert levels.elite.variance == approx(exact, rel=0.01)


def test_margins_get_the_same_total_in_the_fit():
    levels = level(np.c_[4 - NORMAL, 1 + NORMAL])
    weights = np.exp(levels.elite.targets)
    assert weights[:1000].sum() == approx(weights[1000:].sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("at_zero", "bulk", "factor"),
    [(1, [1.0, 1.0], 0), (3, [1.0, 1.0], 0.75**0.5), (3, [1.0, 20.0], 0.1)],
)
def test_earlier_levels_count_for_less(at_zero, bulk, factor):
    trend = replace(
        Trend.start(), levels_at_zero=jnp.asarray(at_zero), bulk_variances=jnp.array(bulk)
    )
    assert trend.discount(jnp.asarray(5)) == approx(factor, abs=1e-6)


@pytest.mark.parametrize(
    ("variances", "wins"), [([900.0, 900.0], True), ([900.0, 9.0], False), ([5.0, 9.0], False)]
)
def test_chains_take_over_only_from_a_proposal_that_stays_poor(variances, wins):
    levels = replace(Levels.start(8, 1), arrived=jnp.bool_(True), log_failure=jnp.asarray(-9.0))
    trend = Trend(*map(jnp.asarray, (0, 3, variances, [1.0, 1.0])))
    assert beats_the_proposal(levels, trend, jnp.bool_(False)) == wins


def test_weights_are_those_of_the_rows_that_each_part_really_draws(key):
    """A share of 0.26 in ten rows is three rows, and the density must say so."""
    method, plan = mj.CrossEntropy(), Plan(2, 1, 10, 16, None)
    state = method.init(plan)
    tangents = state.tangents.with_design_point(jnp.array([3.0, 0.0]))
    tangents = tangents.with_weights(tangents.used.astype(float))
    x = 2 * jax.random.normal(key, (10, 2))
    weights = [
        method.log_weights(replace(state, tangents=tangents, plane_share=jnp.asarray(share)), x)
        for share in (0.26, 0.3)
    ]
    np.testing.assert_allclose(*weights, atol=1e-5)
