"""What the default method learns from a batch, each part alone and against a closed form."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats
from scipy.stats import norm

from mppca_jax.methods.adaptive import _warm_start
from mppca_jax.methods.adaptive._reservoir import Reservoir
from mppca_jax.methods.adaptive.learning import LeastSquares, Tangents, improved_shares
from mppca_jax.methods.adaptive.learning._tangents import tangent_planes
from mppca_jax.proposals._blend import Blend
from mppca_jax.proposals._defended import Defended
from tests.helpers import approx
from tests.proposals.test_proposals import dense_log_prob, random_mppca

DIM = 7


@jax.jit
def tangents_to(distances, axes, x):
    """The tangents at `x` of the planes x[axis] = distance."""
    normals = jax.nn.one_hot(axes, DIM)
    costs = distances - jnp.sum(normals * x, axis=1)
    return Tangents.empty(64, len(x), DIM).add(
        x, costs, -normals, jnp.arange(len(x)), False, 0.0, 1.0
    )


@pytest.fixture(scope="module")
def two():
    axes = np.arange(40) % 2
    x = np.random.default_rng(0).normal(size=(40, DIM)) + 2
    return tangents_to(jnp.asarray(3.0 + axes), axes, jnp.asarray(x))


@given(seed=st.integers(0, 99), unit=st.sampled_from([1e-30, 1.0, 1e30]))
def test_tangent_of_a_plane_is_that_plane_in_any_unit(seed, unit):
    rng = np.random.default_rng(seed)
    normal, offset = stats.uniform_direction(DIM).rvs(random_state=rng), rng.uniform(1, 6)
    x = rng.normal(size=(20, DIM))
    x += np.outer(offset + rng.uniform(-1.9, 1.9, 20) - x @ normal, normal)
    slopes = np.tile(-unit * normal, (20, 1))
    slopes[:2] = [[np.nan], [0]]
    normals, offsets, _, short, valid = jax.jit(tangent_planes)(
        x, unit * (offset - x @ normal), slopes, 1.0
    )
    assert valid.tolist() == [False] * 2 + [True] * 18 and not short[2:].any()
    np.testing.assert_allclose(normals[2:], np.tile(normal, (18, 1)), atol=1e-5)
    np.testing.assert_allclose(offsets[2:], offset, atol=1e-4)


def test_equal_planes_are_kept_once(two):
    assert two.used.sum() == 2 and two.are_exact
    assert sorted(two.planes.offsets[:2].tolist()) == approx([3, 4], abs=1e-5)


def test_blend_has_the_density_of_its_samples_and_survives_a_warm_start(two, key):
    fitted = Defended(random_mppca(3, offset=0.5), *map(jnp.asarray, (0.8, 0.2)))
    planes = replace(two.planes, weights=two.planes.weights.at[:2].set(jnp.array([0.75, 0.25])))
    blend = Blend(fitted, planes, jnp.asarray(0.6))
    x, flat = jax.jit(lambda: blend.draw(key, 50_000))(), blend.flattened(64)
    expected = dense_log_prob(flat, x[::1000])
    ratios = jax.jit(Blend.log_ratio)(blend, x[::1000])
    np.testing.assert_allclose(ratios + norm.logpdf(x[::1000]).sum(axis=1), expected, atol=2e-3)
    np.testing.assert_allclose(flat.log_prob(x[::1000]), expected, atol=2e-3)
    direct = flat.sample(jax.random.key(1), 50_000)
    assert stats.ks_2samp(flat.log_prob(x), flat.log_prob(direct)).pvalue > 0.001

    again, share = jax.jit(_warm_start.planes)(flat, Tangents.empty(64, 0, DIM))
    assert share == approx(0.6, rel=1e-5)
    for name in ("weights", "normals", "offsets"):
        np.testing.assert_allclose(
            getattr(again.planes, name)[:2], getattr(planes, name)[:2], atol=1e-5
        )


def test_thinning_keeps_the_weight_of_a_crowd_of_light_planes(key):
    tangents = Tangents.empty(64, 192, 1)
    weights = jnp.concatenate([jnp.full(56, 0.5 / 56), jnp.full(200, 0.5 / 200)])
    planes = replace(
        tangents.planes, weights=weights, offsets=(jnp.arange(256) >= 56).astype(float)
    )
    kept = jax.jit(jax.vmap(lambda key: tangents.thinned(key, planes).planes))(
        jax.random.split(key, 100)
    )
    assert np.all((kept.weights > 0).sum(axis=1) == 64)
    assert np.mean((kept.weights * kept.offsets).sum(axis=1)) == approx(0.5, abs=0.02)


def test_weighing_moves_the_shares_toward_the_modes_probabilities(two):
    rng = np.random.default_rng(0)
    x, share = rng.normal(size=(2000, DIM)), norm.sf(3) / norm.sf([3, 4]).sum()
    axes = (rng.random(2000) > share).astype(int)
    x[np.arange(2000), axes] = stats.truncnorm(3 + axes, np.inf).rvs(random_state=rng)
    log_weights = jnp.full(2000, np.log(norm.sf([3, 4]).sum()), float)
    reservoir = Reservoir.empty(2000, DIM).add(jax.random.key(0), x, log_weights, jnp.arange(2000))
    assert reservoir.log_probability == approx(log_weights[0], rel=1e-4)
    guess = jnp.full(1, 0.5), replace(two.planes, weights=two.used.astype(float) / 4)
    useless = jnp.zeros((1, 2000))
    fitted, planes = jax.jit(improved_shares)(guess, two, useless, 0.04, reservoir)
    near = int(np.argmin(two.planes.offsets[:2]))
    assert fitted[0] < 0.13 and planes.weights[near] > 0.75 and planes.weights[1 - near] > 0.04
    assert planes.profile[0] > 0.5  # the boundaries are flat
    np.testing.assert_allclose(planes.offsets[:2], two.planes.offsets[:2], atol=0.1)


def test_least_squares_matches_numpy():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 500, DIM))
    margins = 3 + x @ rng.normal(size=(DIM, 3)) + rng.normal(size=(2, 500, 3))
    margins = margins.clip(-3, 9) * [1e-6, 1, 1e6]
    fit = jax.jit(
        lambda x, y: (
            LeastSquares.empty(DIM, 3).add(x[0], y[0]).add(x[1], y[1]).slopes(jnp.arange(3))
        )
    )
    rows = np.c_[x.reshape(-1, DIM), np.ones(1000)]
    expected = np.linalg.lstsq(rows, margins.reshape(-1, 3))[0][:-1].T
    np.testing.assert_allclose(fit(x, margins), expected, rtol=0.01)


@pytest.mark.parametrize("regressed", [False, True])
def test_planes_that_stop_short_are_exact_only_if_each_sample_gave_its_own_slope(regressed):
    x, slopes = jnp.zeros((8, DIM)), -jax.nn.one_hot(jnp.zeros(8, int), DIM)
    add = jax.jit(lambda t: t.add(x, jnp.full(8, 9.0), slopes, jnp.arange(8), regressed, 0.0, 1.0))
    found = add(Tangents.empty(64, 8, DIM))
    assert found.used.sum() == 1 and found.are_exact != regressed
