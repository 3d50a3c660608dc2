"""The parts of the default method, each alone and against a closed form."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats
from scipy.stats import norm

from mppca_jax.methods import Plan, _course, _warm_start, _weighing
from mppca_jax.methods._course import Course, Findings, Limits
from mppca_jax.methods._least_squares import LeastSquares
from mppca_jax.methods._probe import Probe
from mppca_jax.methods._shrinking import Shrinking
from mppca_jax.methods._tally import Tally
from mppca_jax.methods._tangents import Tangents, tangent_planes
from mppca_jax.methods._witnesses import Witnesses
from mppca_jax.proposals._blend import Blend
from mppca_jax.proposals._defended import Defended
from mppca_jax.proposals._shrinkage import shrunk

from .helpers import approx
from .test_proposals import dense_log_prob, random_mppca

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
    fitted = Defended(random_mppca(3, offset=0.5), *map(jnp.asarray, (0.8, 0.2, 1.0)))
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
    witnesses = Witnesses.empty(2000, DIM).add(jax.random.key(0), x, log_weights, jnp.arange(2000))
    assert witnesses.log_probability == approx(log_weights[0], rel=1e-4)
    guess = jnp.full(1, 0.5), replace(two.planes, weights=two.used.astype(float) / 4)
    useless = jnp.zeros((1, 2000))
    fitted, planes = jax.jit(_weighing.improved)(guess, two, useless, 0.04, witnesses)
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


@pytest.mark.parametrize("distance", [3.5, 5.0])
def test_recall_bounds_the_probability_of_the_strays(distance, key):
    x = 2.5 * jax.random.normal(key, (20_000, 2))
    probe = replace(Probe.empty(20_000, 2, 1), scale=jnp.asarray(2.5))
    probe = probe.drawn(x, probe.ids, x[:, 0] > distance)
    assert probe.doubt(jnp.zeros(())) == 1
    probe = jax.jit(lambda probe: probe.recalled(probe.recall(key)[:, 0] > distance))(probe)
    assert 0.7 < probe.doubt(jnp.zeros(())) / norm.sf(distance) < 8


@pytest.mark.parametrize(("claimed", "contradicts"), [(1.0, False), (1e-3, True)])
def test_shrinking_exposes_an_estimate_that_is_far_too_low(claimed, contradicts, key):
    def step(check, key):
        x = check.propose(jax.random.fold_in(key, 0))
        return jax.lax.cond(
            check.is_running, lambda: check.update(x, x[:, 0] > 4, key), lambda: check
        ), None

    first = Shrinking.idle(1000, 20).begun(jnp.log(claimed * norm.sf(4)))
    check = jax.lax.scan(step, first, jax.random.split(key, 60))[0]
    assert not check.is_running and check.contradicts == contradicts
    assert check.log_bound == approx(norm.logsf(4 * np.sqrt(check.precision)), abs=0.8)


def test_discounted_tally_is_a_weighted_mean(key):
    weights, zeros = np.random.default_rng(0).exponential(size=(2, 500)), jnp.zeros((500, 1))

    @jax.jit
    def tallies(factor):
        empty = Tally.empty(plan := Plan(1, 1, 500, 2, None))
        tally = empty.add(key, zeros, zeros, jnp.log(weights[0])).discounted(factor)
        tally = tally.add(key, zeros, zeros, jnp.log(weights[1]))
        return tally, empty.holding(tally.outcome(plan))

    for factor in (0.0, 0.5):
        tally, rebuilt = tallies(factor)
        mean = np.average(weights.mean(axis=1), weights=[factor, 1])
        error = np.sqrt((factor**2 * weights[0].var() + weights[1].var()) / 500) / (1 + factor)
        for found in (tally, rebuilt):
            assert np.exp(found.log_probabilities[0]) == approx(mean, rel=1e-4)
            assert found.covs[0] == approx(error / mean, rel=0.08)


@pytest.mark.parametrize(
    ("history", "findings", "purpose"),
    [
        ({}, {}, "FINAL"),
        ({"variances": [5.0, 9.0]}, {}, "LEVEL"),
        ({"variances": [5.0, 9.0], "spent": 11_000}, {}, "FINAL"),
        ({}, {"probe_owed": True}, "PROBE"),
        ({}, {"on_trial": True, "probe_owed": True}, "LEVEL"),
        ({}, {"doubt": 0.2}, "RECALL"),
        ({}, {"doubt": 0.2, "recalled": True}, "CHAINS"),
        ({}, {"doubt": 0.05, "recalled": True}, "FINAL"),
        ({"variances": [900.0, 900.0]}, {}, "CHAINS"),
        ({"variances": [900.0, 9.0]}, {}, "LEVEL"),
        ({"settled": 0, "slow_levels": 2}, {"arrived": False, "crowded": True}, "CHAINS"),
        ({"settled": 0, "slow_levels": 2}, {"arrived": False}, "LEVEL"),
    ],
)
def test_course(history, findings, purpose):
    history = {
        "spent": 5000,
        "settled": 3,
        "variances": [0.5, 2.0],
        "bulk_variances": [1.0, 1.0],
    } | history
    course = replace(Course.start(), **{name: jnp.asarray(v) for name, v in history.items()})
    found = dict.fromkeys(Findings._fields, False) | {
        "arrived": True,
        "log_probability": -9.0,
        "doubt": 0.0,
    }
    found = Findings(**{name: jnp.asarray(value) for name, value in (found | findings).items()})
    limits = Limits(Plan(10, 1, 1000, 16, None), 40, explores=True, has_chains=True)
    assert course.decided(limits, found).purpose == getattr(_course, purpose)


@pytest.mark.parametrize("smooth", [True, False])
def test_shrinkage_finds_a_smooth_mean_and_spares_a_rough_one(smooth):
    rng, dim, error = np.random.default_rng(0), 200, 0.02
    truth = np.sin(np.arange(dim) / 20) * (np.arange(dim) % 2) if smooth else rng.normal(size=dim)
    truth *= 3 / np.linalg.norm(truth)
    means = jnp.asarray(truth + error**0.5 * rng.normal(size=(100, dim)))
    found, _ = jax.jit(shrunk)(means, 0 * means, dim, jnp.full(100, error))
    plain = 1 / (1 / 9 + 1 / (dim * error))  # the least error of one factor for all directions
    assert np.mean(np.sum((found - truth) ** 2, axis=1)) < plain * (0.4 if smooth else 1.06)
