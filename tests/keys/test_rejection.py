import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import special, stats

import mppca_jax as mj
from mppca_jax.keys._rejection import log_gamma_quantile, poisson_quantile
from tests.helpers import approx

SCORES = np.linspace(-7, 7, 29)


def grid(parameters):
    return np.meshgrid(np.array(parameters, float), SCORES)


def test_gamma_quantiles_hold_in_both_tails(dtype):
    shape, z = grid([0.05, 0.3, 1, 2.5, 30, 400, 600, 1e5])
    x = np.exp(np.asarray(jax.jit(log_gamma_quantile)(shape, z), float))
    back = np.where(
        z > 0,
        -special.ndtri(special.gammaincc(shape, x)),
        special.ndtri(special.gammainc(shape, x)),
    )
    np.testing.assert_allclose(back, z, atol=1e-2 if dtype == "float32" else 1e-6)


def test_a_gamma_quantile_has_the_right_derivatives():
    def exact(shape, z):
        return np.log(stats.gamma(shape).ppf(stats.norm.cdf(z)))

    slopes = jax.jit(jax.grad(log_gamma_quantile, (0, 1)))(2.5, 1.5)
    assert slopes[0] == approx((exact(2.501, 1.5) - exact(2.499, 1.5)) / 0.002, rel=1e-3)
    assert slopes[1] == approx((exact(2.5, 1.501) - exact(2.5, 1.499)) / 0.002, rel=1e-3)


def test_poisson_quantiles():
    rate, z = grid([1e-6, 0.3, 4, 77, 450, 600, 3e4])
    law = stats.poisson(rate)
    expected = np.where(z > 0, law.isf(stats.norm.sf(z)), law.ppf(stats.norm.cdf(z)))
    errors = np.abs(jax.jit(poisson_quantile)(rate, z) - expected)
    assert errors.max() <= 1 and np.mean(errors) < 0.02
    assert poisson_quantile(jnp.array([0.0, -1.0]), jnp.ones(2)).tolist() == [0, -1]


def test_each_draw_is_an_input_that_reaches_its_tail():
    def simulate(key):
        first, second, third, fourth = random.split(key, 4)
        counts = random.poisson(fourth, 2.0, (3,)).astype(float)
        return random.gamma(first, 2.0), random.beta(second, 2.0, 8.0), random.t(third, 9.0), counts

    cost, tail = mj.keyed(simulate), stats.norm.sf(5)
    gamma, beta, t, counts = cost.replay(jnp.full(8, 5.0))
    two, eight, half_nine = (stats.gamma(shape).isf(tail) for shape in (2, 8, 4.5))
    expected = two, two / (two + eight), 5 * (4.5 / half_nine) ** 0.5
    np.testing.assert_allclose([gamma, beta, t], expected, rtol=1e-4)
    assert counts.tolist() == [stats.poisson(2).isf(tail)] * 3


def test_keys_under_vmap_keep_their_rates():
    rates = jnp.array([[1.0, 20, 300], [4000, 5, 60]])
    cost = mj.keyed(lambda key: jax.vmap(random.poisson)(random.split(key), rates).ravel())
    assert cost(jnp.zeros(6)).tolist() == rates.ravel().tolist()


def test_one_key_for_two_draws_is_left_to_jax():
    with pytest.warns(UserWarning, match="stay noise"):
        mj.keyed(lambda key: random.gamma(key, 2.0) - random.gamma(key, 3.0))
