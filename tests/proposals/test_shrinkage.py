"""Shrinkage of noisy means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mppca_jax.proposals._shrinkage import shrunk


@pytest.mark.parametrize("smooth", [True, False])
def test_shrinkage_finds_a_smooth_mean_and_spares_a_rough_one(smooth):
    rng, dim, error = np.random.default_rng(0), 200, 0.02
    truth = np.sin(np.arange(dim) / 20) * (np.arange(dim) % 2) if smooth else rng.normal(size=dim)
    truth *= 3 / np.linalg.norm(truth)
    means = jnp.asarray(truth + error**0.5 * rng.normal(size=(100, dim)))
    found, _ = jax.jit(shrunk)(means, 0 * means, dim, jnp.full(100, error))
    plain = 1 / (1 / 9 + 1 / (dim * error))  # the least error of one factor for all directions
    assert np.mean(np.sum((found - truth) ** 2, axis=1)) < plain * (0.4 if smooth else 1.06)
