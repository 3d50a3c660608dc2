"""The correction of a model by its checks."""

import numpy as np
from scipy import stats

import mppca_jax as mj
from mppca_jax.methods.surrogate import _checks, _verdict
from mppca_jax.methods.surrogate._state import State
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
