"""The correction of a model by its checks."""

import jax
import numpy as np
import pytest
from scipy import stats

import mppca_jax as mj
from mppca_jax.methods.surrogate import _checks, _verdict
from mppca_jax.methods.surrogate._state import State
from tests import simulators
from tests.gaussian_process.test_process import modelled
from tests.helpers import approx


def test_checks_correct_a_wrong_model_and_their_intervals_hold():
    """The model is of a plane at 3, and the simulator's is at 2.8."""
    rng, truth, found = np.random.default_rng(0), stats.norm.sf(2.8), []
    _, candidates = modelled(lambda x: 3 - x[:, 0], 2, 20, rng)
    chances, state = _checks.chances(candidates), State.empty(1, 301, 2, 1)
    assert chances.sum() == approx(1) and chances.min() > 0
    for _ in range(200):
        rows = rng.choice(len(chances), 301, p=chances)
        x, weights = candidates.x[rows], np.log(candidates.masses / chances)[rows]
        forecast = state.forecast._replace(
            first=1, probabilities=np.full(2, candidates.probability), fails=x[:, [0, 0]] >= 3
        )
        samples = state.samples._make((x, 2.8 - x[:, :1], weights, 301, 301))
        verdict = _verdict.judged(state._replace(samples=samples, forecast=forecast), None).verdict
        found.append((verdict.probabilities[0], verdict.errors[0]))
    estimates, errors = np.transpose(found)
    assert estimates.mean() == approx(truth, rel=0.02)
    assert 0.9 < np.mean(np.abs(estimates - truth) < 1.96 * errors) < 0.99


def test_a_mode_that_was_not_learnt_is_flagged_however_little_the_model_foretold():
    state = State.empty(1, 101, 2, 1)
    forecast = state.forecast._replace(first=1, probabilities=np.full(2, 1e-12), hidden=1e-12)
    samples = state.samples._make(
        (np.zeros((101, 2)), -np.ones((101, 1)), np.full(101, -9.0), 101, 101)
    )
    verdict = _verdict.judged(state._replace(samples=samples, forecast=forecast), None).verdict
    assert verdict.probabilities[0] == approx(np.exp(-9), rel=1e-6)
    assert verdict.status == mj.Status.MISSED_MODE


@pytest.mark.parametrize("size", [1, 7, 40, 60])
def test_checks_are_distinct_and_each_is_drawn_as_often_as_its_weight_assumes(size):
    rng = np.random.default_rng(size)
    chances = _checks._capped(rng.dirichlet(np.full(60, 0.2)), size)
    drawn = [_checks._systematic(chances, rng.permutation(60), size, rng) for _ in range(2000)]
    assert all(len(set(rows)) == size for rows in drawn)
    assert np.bincount(np.ravel(drawn), minlength=60) / 2000 == approx(size * chances, abs=0.05)


def test_a_model_that_is_sure_simulates_no_sample_twice():
    simulators.calls.update(seen=[], limit=None)
    box = mj.blackbox(simulators.logged)
    result = mj.estimate(box, 2, key=jax.random.key(0), max_evaluations=2400)
    assert result.route == "surrogate"
    assert result.probability == approx(1 - stats.norm.cdf(3) ** 2, rel=0.03)
    assert len(set(simulators.calls["seen"])) == result.num_evaluations
