"""A follower leads a failure to the design point of its mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize

from mppca_jax.methods.default.search._following import (
    IDLE,
    LINE,
    LINE_SIZE,
    Follower,
    cloud_size,
    nearest_beyond,
)
from tests.helpers import approx

DIM = 12
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0].astype(np.float32)
line, cloud = jax.jit(lambda f: f.line(LINE_SIZE)), jax.jit(Follower.cloud, static_argnums=2)
after_line, after_cloud = jax.jit(Follower.after_line), jax.jit(Follower.after_cloud)


def followed(margin, failure):
    """The end of the way from a failure, in the margin's own axes, and the evaluations."""
    follower, count = Follower.at(jnp.asarray(AXES @ failure, float), LINE), 0
    while follower.stage != IDLE:
        on_a_line, signs = follower.stage == LINE, np.random.default_rng(count).random(DIM) < 0.5
        x = line(follower) if on_a_line else cloud(follower, signs, cloud_size(DIM, 8))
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
        (lambda u: 4 - u[:, 0], [20], [4], 200),
    ],
    ids=["half-space", "corner", "ball", "parabola", "from deep inside"],
)
def test_a_failure_is_followed_to_its_design_point(margin, failure, design_point, most):
    found, count = followed(margin, far_out(*failure))
    assert np.linalg.norm(found - np.pad(design_point, (0, DIM - len(design_point)))) < 0.7
    assert np.linalg.norm(found) == approx(np.linalg.norm(design_point), rel=0.04)
    assert count <= most


def test_signs_alone_lead_near_the_design_point():
    found, _ = followed(lambda u: np.where(u[:, 0] > 4, -1, 1), far_out(6))
    assert np.linalg.norm(found - 4 * np.eye(DIM)[0]) < 2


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
