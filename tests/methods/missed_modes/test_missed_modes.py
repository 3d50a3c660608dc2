"""The parts that find, follow and measure unexplained failures, each alone."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize
from scipy.stats import ncx2, norm

from mppca_jax.diagnostics import detection_limit
from mppca_jax.methods.missed_modes import (
    IDLE,
    LINE,
    LINE_SIZE,
    Follower,
    Measurement,
    ScaleDescent,
    Search,
    cloud_size,
)
from mppca_jax.methods.missed_modes._following import nearest_beyond
from tests.helpers import approx

DIM = 12
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0].astype(np.float32)
line, cloud = jax.jit(lambda f: f.line(LINE_SIZE)), jax.jit(Follower.cloud, static_argnums=2)
after_line, after_cloud = jax.jit(Follower.after_line), jax.jit(Follower.after_cloud)


def followed(margin, failure):
    """The end of the way from a failure, in the margin's own axes, and the evaluations."""
    follower, count = Follower.at(jnp.asarray(AXES @ failure, float)), 0
    while follower.stage != IDLE:
        on_a_line, key = follower.stage == LINE, jax.random.key(count)
        x = line(follower) if on_a_line else cloud(follower, key, cloud_size(DIM, 8))
        costs = jnp.asarray(margin(np.asarray(x) @ AXES), float)
        follower = (after_line if on_a_line else after_cloud)(follower, x, costs)
        count += len(x)
    assert follower.found
    return np.asarray(follower.guess) @ AXES, count


def far_out(*first):
    return np.r_[first, 3 * np.random.default_rng(1).normal(size=DIM - len(first))]


@pytest.mark.parametrize(
    ("margin", "failure", "design_point", "most"),
    [
        (lambda u: np.tanh(4 - u[:, 0]), [6], [4], 40),
        (lambda u: 2.5 - u[:, :3].min(axis=1), [3, 5, 7], [2.5, 2.5, 2.5], 160),
        (lambda u: np.hypot(u[:, 0] - 5, u[:, 1]) - 1, [5.3, 0.6], [4], 200),
        (lambda u: 4 + 0.3 * u[:, 1] ** 2 - u[:, 0], [8, 2], [4], 200),
    ],
    ids=["half-space", "corner", "ball", "parabola"],
)
def test_a_failure_is_followed_to_its_design_point(margin, failure, design_point, most):
    found, count = followed(margin, far_out(*failure))
    assert np.linalg.norm(found - np.pad(design_point, (0, DIM - len(design_point)))) < 0.7
    assert np.linalg.norm(found) == approx(np.linalg.norm(design_point), rel=0.04)
    assert count <= most


def test_signs_alone_lead_near_the_design_point():
    found, _ = followed(lambda u: np.where(u[:, 0] > 4, -1, 1), far_out(6))
    assert np.linalg.norm(found - 4 * np.eye(DIM)[0]) < 2


@pytest.mark.parametrize("rough", [False, True])
def test_a_guess_far_beyond_the_boundary_leads_back_to_it(rough):
    """The whole line fails, so only the origin is known to be safe."""
    deep = Follower.at(jnp.asarray(20 * AXES[:, 0]))
    deep = replace(deep, guess=0.5 * deep.guess, rough=jnp.bool_(rough), num_clouds=jnp.int32(5))
    x = line(deep)
    costs = 4 - x @ AXES[:, 0]
    assert np.all(costs < 0)
    moved = after_line(deep, x, costs)
    assert not moved.found
    assert moved.guess @ AXES[:, 0] == approx(4.2)


def test_the_order_of_the_failures_leads_nearer_than_signs_do():
    def squared_error(rough):
        ends = [
            followed(lambda u: rough(4 - u[:, 0]), far_out(b))[0] for b in np.arange(5, 9, 0.25)
        ]
        return np.mean(np.sum((np.array(ends) - 4 * np.eye(DIM)[0]) ** 2, axis=1))

    assert squared_error(lambda g: np.ceil(2 * g)) < 0.8 * squared_error(np.sign)


@given(st.integers(0, 2**32 - 1))
def test_the_nearest_point_beyond_planes_is_scipys(seed):
    rng = np.random.default_rng(seed)
    normals, offsets = rng.normal(size=(4, 8)), rng.uniform(-1, 4, 4)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    beyond = optimize.LinearConstraint(normals, offsets)
    exact = optimize.minimize(lambda x: x @ x, np.zeros(8), constraints=beyond).x
    found = jax.jit(nearest_beyond)(jnp.asarray(normals, float), jnp.asarray(offsets, float))
    np.testing.assert_allclose(found, exact, atol=0.01)


@pytest.mark.parametrize(("scale", "count"), [(1.0, 500.0), (3.0, 120.0), (4.0, 2000.0)])
def test_a_half_space_at_the_detection_limit_is_met_19_times_in_20(scale, count):
    distance = norm.isf(float(detection_limit(jnp.asarray(scale), jnp.asarray(count))))
    assert norm.cdf(distance / scale) ** count == approx(0.05, rel=1e-3)


def test_a_search_widens_until_it_meets_failures_and_keeps_them(key):
    search, x = Search.start(400, 2, True, False), jax.random.normal(key, (400, 2))
    scales, failures = [], 0
    while search.is_due:
        scales.append(float(search.scale))
        failed = scales[-1] * x[:, 0] > 7.5
        search, failures = (
            jax.jit(Search.with_batch)(search, scales[-1] * x, failed),
            failures + failed.sum(),
        )
    assert scales == [3, 4, 4] and search.kept.sum() == failures
    assert np.all(search.x[search.kept, 0] > 7.5) and search.unexplained_share == 1
    explained = replace(search, covered=search.kept)
    assert explained.unexplained_share == 0


def descended(descent, key, fails=lambda x: x[:, 0] > 4):
    def step(descent, key):
        x = descent.propose(jax.random.fold_in(key, 0))
        moved = descent.update(x, fails(x), key)
        return jax.lax.cond(descent.is_running, lambda: moved, lambda: descent), None

    return jax.lax.scan(step, descent, jax.random.split(key, 150))[0]


# A one-sided descent puts the slab and the ball 10 to 100 times too low.
@pytest.mark.parametrize(
    ("fails", "probability", "factor"),
    [
        (lambda x: x[:, 0] > 4, norm.sf(4), 2),
        (lambda x: abs(x[:, 0] - 4.4) < 0.6, norm.sf(3.8) - norm.sf(5), 5),
        (lambda x: jnp.hypot(x[:, 0] - 4.5, x[:, 1]) < 0.9, ncx2.cdf(0.81, 2, 4.5**2), 5),
    ],
    ids=["half-space", "slab", "ball"],
)
def test_a_measurement_finds_the_probability_of_a_searchs_failures(fails, probability, factor, key):
    x = 3 * jax.random.normal(key, (20_000, 20))
    scale, bar, log_share = jnp.asarray(3.0), jnp.asarray(-30.0), jnp.log(np.mean(fails(x)))
    start = Measurement.idle(1000, 20).seeded(key, x, fails(x), scale, log_share, bar)
    measured = descended(start, key, fails)
    assert measured.contradicts and measured.precision == 1
    assert measured.log_bound == approx(np.log(probability), abs=np.log(factor))


@pytest.mark.parametrize(("claimed", "contradicts"), [(1.0, False), (1e-3, True)])
def test_scale_descent_exposes_an_estimate_that_is_far_too_low(claimed, contradicts, key):
    check = descended(ScaleDescent.idle(1000, 20).begun(jnp.log(claimed * norm.sf(4))), key)
    assert not check.is_running and check.contradicts == contradicts
    assert check.log_bound == approx(norm.logsf(4 * np.sqrt(check.precision)), abs=0.8)


def test_the_detection_limit_goes_by_the_spread_of_the_safe_samples():
    x = 3 * np.random.default_rng(0).normal(size=(600, DIM)).astype(np.float32)
    failed = np.linalg.norm(x[:, :3], axis=1) > 4.5
    search = Search.start(600, DIM, True, False).with_batch(jnp.asarray(x), jnp.asarray(failed))
    distance, safe = norm.isf(float(search.limit)), x[~failed]
    assert norm.cdf(distance / np.sqrt(np.mean(safe**2))) ** len(safe) == approx(0.05, rel=0.01)


def test_a_full_search_still_takes_in_new_failures():
    first, second = np.random.default_rng(0).normal(size=(2, 1200, DIM)).astype(np.float32)
    search = Search.start(1200, DIM, True, False).with_batch(first, jnp.ones(1200, bool))
    assert search.kept.all()
    search = search.with_batch(second, jnp.arange(1200) % 4 == 0)
    assert search.kept.all() and np.isin(second[::4, 0], search.x[:, 0]).all()


def test_a_measurement_costs_about_its_price(key):
    x = 3 * np.random.default_rng(0).normal(size=(2000, DIM)).astype(np.float32)
    log_share, (scale, bar) = np.log(np.mean(x[:, 0] > 5)), jnp.array([3.0, -80.0])
    start = Measurement.idle(64, DIM).seeded(
        key, jnp.asarray(x), x[:, 0] > 5, scale, log_share, bar
    )
    propose, update, chains, spent = (
        jax.jit(Measurement.propose),
        jax.jit(Measurement.update),
        start,
        0,
    )
    while chains.is_running:
        first, second = jax.random.split(jax.random.fold_in(key, spent))
        tried = propose(chains, first)
        chains, spent = update(chains, tried, tried[:, 0] > 5, second), spent + len(tried)
    assert spent == approx(start.price(log_share - norm.logsf(5)), rel=0.4)
