"""A user's own proposal class."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import mppca_jax as mj
from tests.helpers import Plane, approx, assert_holds, assert_same_answer


class Shifted(eqx.Module):
    mean: jax.Array

    @classmethod
    def fit(cls, x, weights, *, key):
        return cls(weights @ x)

    def log_prob(self, x):
        return norm.logpdf(x, self.mean).sum(axis=-1)

    def sample(self, key, shape):
        return self.mean + jax.random.normal(key, (*shape, len(self.mean)))


OPTIONS = {
    "key": jax.random.key(0),
    "method": mj.CrossEntropy(proposal=Shifted, gradients=False),
    "max_evaluations": 8000,
}


@pytest.fixture(scope="module")
def result():
    return mj.estimate(Plane(4.0), 2, **OPTIONS)


def test_it_is_fitted_to_the_failures_and_mixed_with_the_prior(result, key):
    assert_holds(result, stats.norm.sf(4))
    mean = result.proposal.model.mean
    np.testing.assert_allclose(mean, [stats.truncnorm(4, np.inf).mean(), 0], atol=0.3)
    x = result.proposal.sample(key, 20_000)
    density = 0.04 * stats.norm.pdf(x).prod(axis=1) + 0.96 * stats.norm.pdf(x, mean).prod(axis=1)
    np.testing.assert_allclose(np.exp(result.proposal.log_prob(x)), density, rtol=1e-4)
    assert np.mean(np.asarray(x[:, 0]) < 0) == approx(0.02, abs=0.004)


@pytest.mark.slow
def test_runs_and_results_are_stored(result, tmp_path):
    run = mj.Run(2, **OPTIONS)
    run.tell(4 - run.ask()[:, 0])
    mj.save(tmp_path / "file", run)
    run = mj.load(tmp_path / "file")
    while not run.done:
        run.tell(4 - run.ask()[:, 0])
    mj.save(tmp_path / "file", run.result())
    assert_same_answer(loaded := mj.load(tmp_path / "file"), result)
    assert isinstance(loaded.proposal.model, Shifted)


@pytest.mark.slow
def test_under_jit(result):
    assert_same_answer(jax.jit(lambda: mj.estimate(Plane(4.0), 2, **OPTIONS))(), result)


def test_in_sequential_importance_sampling(key):
    method = mj.SequentialIS(proposal=Shifted)
    assert_holds(mj.estimate(Plane(4.0), 2, key=key, method=method), stats.norm.sf(4))


class Unsummed(Shifted):
    def log_prob(self, x):
        return norm.logpdf(x, self.mean)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"proposal": Plane}, r"lacks fit\(x, weights"),
        ({"proposal": Shifted(np.zeros(2))}, "not an instance"),
        ({"proposal": Shifted, "rank": 2}, "not passed to a proposal of your own"),
        ({"proposal": Unsummed}, "must give the shapes"),
    ],
)
def test_bad_proposals(settings, cause, key):
    with pytest.raises((TypeError, ValueError), match=cause):
        mj.estimate(Plane(4.0), 2, key=key, method=mj.CrossEntropy(**settings))
