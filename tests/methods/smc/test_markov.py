"""Resampling and the pCN move."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, strategies as st
from scipy import stats

from mppca_jax.methods._markov import TARGET_ACCEPTANCE, pcn, resample, tuned
from tests.helpers import approx


@given(seed=st.integers(0, 99))
def test_each_particle_gets_its_expected_offspring_rounded(seed):
    weights = np.random.default_rng(seed).dirichlet(np.full(30, 0.5))
    rows = resample(jax.random.key(seed), jnp.asarray(weights), 100)
    assert np.all(np.abs(np.bincount(rows, minlength=30) - 100 * weights) < 1.001)


def test_pcn_keeps_the_prior(key):
    x = np.random.default_rng(0).normal(size=(20_000, 1))
    moved = pcn(key, jnp.asarray(x), jnp.asarray(0.6))
    assert stats.kstest(moved[:, 0], "norm").pvalue > 0.001
    assert np.corrcoef(x[:, 0], moved[:, 0])[0, 1] == approx(0.8, abs=0.01)


def test_the_step_grows_while_too_many_moves_are_accepted():
    low, same, high = tuned(jnp.asarray(0.5), jnp.array([0.1, TARGET_ACCEPTANCE, 0.9]))
    assert low < same == 0.5 < high
