"""The checks for missed modes, each alone."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm

from mppca_jax.methods.missed_modes import ScaleDescent, Search, hidden_half_spaces
from tests.gaussian_process.test_process import modelled
from tests.helpers import approx


@pytest.mark.parametrize("distance", [3.5, 5.0])
def test_contraction_bounds_the_probability_of_unexplained_failures(distance, key):
    x = 2.5 * jax.random.normal(key, (20_000, 2))
    search = replace(Search.empty(20_000, 2, 1), scale=jnp.asarray(2.5))
    search = search.drawn(x, search.ids, x[:, 0] > distance)
    assert search.unexplained_share(jnp.zeros(())) == 1
    search = jax.jit(lambda search: search.contracted(search.contraction(key)[:, 0] > distance))(
        search
    )
    assert 0.7 < search.unexplained_share(jnp.zeros(())) / norm.sf(distance) < 8


@pytest.mark.parametrize(("claimed", "contradicts"), [(1.0, False), (1e-3, True)])
def test_scale_descent_exposes_an_estimate_that_is_far_too_low(claimed, contradicts, key):
    def step(check, key):
        x = check.propose(jax.random.fold_in(key, 0))
        return jax.lax.cond(
            check.is_running, lambda: check.update(x, x[:, 0] > 4, key), lambda: check
        ), None

    first = ScaleDescent.idle(1000, 20).begun(jnp.log(claimed * norm.sf(4)))
    check = jax.lax.scan(step, first, jax.random.split(key, 60))[0]
    assert not check.is_running and check.contradicts == contradicts
    assert check.log_bound == approx(norm.logsf(4 * np.sqrt(check.precision)), abs=0.8)


@pytest.mark.parametrize("distance, matters", [(3.2, True), (6.0, False)])
def test_a_hidden_half_space_is_weighed(distance, matters):
    def cost(x):
        return np.where(x[:, 1:].sum(axis=1) / 2 > distance, -1, 3.5 - x[:, 0])

    rng = np.random.default_rng(0)
    exact, candidates = modelled(lambda x: 3.5 - x[:, 0], 5, 150, rng, scale=3.5)
    exact.surprising = (cost(exact.x) <= 0) & ~exact.failed
    exact.failed = cost(exact.x) <= 0
    assert exact.surprising.any()
    hidden = hidden_half_spaces(exact, candidates, rng).probability
    assert (hidden > stats.norm.sf(3.2) / 3) if matters else (hidden < stats.norm.sf(3.5) / 50)
