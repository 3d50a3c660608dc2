"""The Gaussian process and its sampler, against scikit-learn, differences and closed forms."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from mppca_jax.gaussian_process import Model, _process, draw_candidates, fit_proposal
from mppca_jax.gaussian_process._process import Kernel, Process
from tests.helpers import approx

SEEDS = st.integers(0, 1000)


def modelled(cost, dim, size, rng, scale=2.5):
    x = scale * rng.standard_normal((size, dim))
    model = Model(x, cost(x).reshape(size, -1), size)
    return model, draw_candidates(model, fit_proposal(model, rng), rng, 2**14)


@given(SEEDS)
def test_posterior_is_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    x, new, y = rng.normal(size=(15, 3)), rng.normal(size=(5, 3)), rng.normal(size=(15, 1))
    lengths = rng.uniform(0.5, 3, 3)
    kernel = Kernel(np.array([0.6, 0, 0, 0.9, 2, 0.1]), np.diag(1 / lengths))
    dot = kernels.DotProduct(0, "fixed")
    same = (
        1
        + 0.2 * dot
        + 0.1 * dot**2
        + 2 * kernels.Matern(lengths, nu=2.5)
        + kernels.WhiteKernel(0.1)
    )
    theirs, ours = (
        GaussianProcessRegressor(same, optimizer=None).fit(x, y),
        Process(x, y, kernel, 1e9),
    )
    (mean, deviation), (expected, spread) = ours.predict(new), theirs.predict(new, return_std=True)
    np.testing.assert_allclose(mean[:, 0], expected, atol=1e-6)
    scale = np.sqrt(np.mean(y * theirs.alpha_))
    np.testing.assert_allclose(deviation[:, 0], scale * spread, rtol=1e-6)
    covariance = theirs.predict(new, return_cov=True)[1]
    np.testing.assert_allclose(
        ours.correlation(new), covariance / np.outer(spread, spread), atol=1e-6
    )


@given(SEEDS)
def test_gradients_are_those_of_differences(seed):
    rng = np.random.default_rng(seed)
    x, y, parameters = rng.normal(size=(12, 3)), rng.normal(size=(12, 2)), rng.normal(size=10)
    grams = np.array([*(h @ h.T for h in _process._hermite(x)), _process._products(x, x)])

    def surprise(parameters):
        return _process._surprise(parameters, x, y, grams, 1.0)

    expected = optimize.approx_fprime(parameters, lambda p: surprise(p)[0], 1e-6)
    np.testing.assert_allclose(surprise(parameters)[1], expected, atol=1e-3)
    process = Process(x, y, Kernel(np.exp(parameters[:6]), rng.normal(size=(3, 3)) / 2), 2.0)
    at = rng.normal(size=3)
    expected = optimize.approx_fprime(at, lambda u: process.predict(u[None])[0][0, 1], 1e-6)
    np.testing.assert_allclose(process.tangents(at[None], np.array([1]))[1][0], expected, atol=1e-3)


@given(SEEDS)
def test_surprises_are_those_of_a_process_without_the_rows(seed):
    rng = np.random.default_rng(seed)
    x, y, group = rng.normal(size=(14, 2)), rng.normal(size=(14, 1)), rng.random(14) < 0.3
    kernel = Kernel(np.array([0.6, 0, 0, 0, 2, 0.1]), np.eye(2))
    whole = Process(x, y, kernel, 1e9)
    for row, found in enumerate(whole.surprising(group)[:, 0]):
        rest = ~group if group[row] else np.arange(14) != row
        other = Process(x[rest], y[rest], kernel, 1e9)
        mean, deviation = (value.item() for value in other.predict(x[[row]]))
        unsure = mean > -2 * deviation * (whole._scales / other._scales).item()
        assert found == (y[row, 0] <= 0 and mean > y[row, 0] + _process._CLEARLY and unsure)


def test_a_ridge_across_the_axes_is_learnt():
    rng, axis = np.random.default_rng(0), np.ones(8) / 8**0.5
    x, new = rng.normal(size=(2, 100, 8))
    process = Process.fit(x, np.sin(2 * x @ axis)[:, None] + (x @ axis)[:, None])
    errors = process.unwarped(process.predict(new)[0][:, 0]) - np.sin(2 * new @ axis) - new @ axis
    assert np.median(np.abs(errors)) < 0.1


@pytest.mark.parametrize(
    "cost, dim, truth",
    [
        (lambda x: 7 - x.sum(axis=1) / 20**0.5, 20, stats.norm.sf(7)),
        (lambda x: 25 - np.sum(x**2, axis=1), 3, stats.chi2.sf(25, 3)),
        (
            lambda x: 3 - np.r_[np.eye(6), -np.eye(6)].dot(x.T).T,
            6,
            1 - (1 - 2 * stats.norm.sf(3)) ** 6,
        ),
        (lambda x: np.where(x[:, 0] > 4, -np.inf, 3 - x[:, 0]), 2, stats.norm.sf(3)),
        (lambda x: np.where(x[:, 0] < -1, np.inf, 3 - x[:, 0]), 2, stats.norm.sf(3)),
    ],
    ids=["far plane", "sphere", "twelve margins", "collapse", "not run"],
)
def test_sampling_the_model_gives_its_probability(cost, dim, truth):
    _, candidates = modelled(cost, dim, 80, np.random.default_rng(0))
    assert candidates.probability == approx(truth, rel=0.08)


def test_a_jump_shows_beside_a_smooth_mode():
    x = 3 * np.random.default_rng(0).normal(size=(60, 2))
    smooth = 2 - x[:, :1]
    assert Model(x, smooth, 60).jumps < 0.3
    assert Model(x, np.where(x[:, 1:] > 3, -1, smooth), 60).jumps == 1
    assert Model(x, 0 * smooth, 60).jumps == 0
