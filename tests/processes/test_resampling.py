import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

from mppca_jax.processes._learning import _rescaling
from mppca_jax.processes._resampling import novelty, resampled

COUNT, REPEATS = 32, 4000


@jax.jit
def repeated(shares, ranks):
    keys = jax.random.split(jax.random.key(0), REPEATS)
    return jax.vmap(lambda key: resampled(key, shares, ranks, COUNT))(keys)


@pytest.mark.parametrize("size", [COUNT, 4 * COUNT])
@given(seed=st.integers(0, 2**31), spread=st.floats(0, 2), dead=st.floats(0, 0.9))
def test_each_particle_keeps_its_expected_weight(size, seed, spread, dead):
    rng = np.random.default_rng(seed)
    shares = np.exp(spread * rng.uniform(-1, 1, size)) * (np.arange(size) >= int(dead * size))
    shares /= shares.sum()
    parents, factors = map(np.asarray, repeated(shares.astype("f"), rng.normal(size=size)))
    kept = np.bincount(parents.ravel(), factors.ravel(), size) / REPEATS
    alive = shares > 0
    deviations = np.sqrt(1 / np.minimum(COUNT * shares[alive], 1) / REPEATS)
    assert np.all(np.abs(kept[alive] - 1) < 5 * deviations) and not kept[~alive].any()


def test_particles_near_their_share_are_left_alone_and_the_dead_are_replaced():
    shares = np.linspace(0.6, 1.4, COUNT, dtype="f") / COUNT
    parents, factors = repeated(shares, -shares)
    assert np.all(np.sort(parents) == np.arange(COUNT)) and np.all(factors == 1)
    parents, factors = repeated((np.arange(COUNT) < 4).astype("f") / 4, shares)
    assert np.all(np.bincount(parents[0]) == 8) and np.all(factors == 1 / 8)


def test_novelty_gives_a_rare_value_as_much_as_a_common_one():
    features = jnp.array([[1.0, 1, 1, 1], [0, 0, 0, 5]])
    shares = novelty(features, jnp.array([0.5, 0.5, 0, 1e-9]))
    np.testing.assert_allclose(shares, [0.25, 0.25, 0, 0.5], atol=1e-3)


def test_a_light_particles_luck_does_not_rescale_its_bin():
    bins, ratios = jnp.array([0, 0, 1, 1, 1]), jnp.array([1, 1e4, 1, 2, 99])
    factors = _rescaling(bins, ratios, jnp.array([1, 1e-9, 1, 3, 0]))
    np.testing.assert_allclose(factors[:3], [2, 1.5, 1], rtol=1e-4)


def test_neighbouring_labels_are_each_novel():
    shares = novelty(jnp.array([[0.0, 1, 60]]), jnp.array([1, 1e-9, 1]))
    np.testing.assert_allclose(shares, 1 / 3, rtol=1e-4)
