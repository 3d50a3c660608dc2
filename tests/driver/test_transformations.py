"""`estimate` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy.stats import norm

import mppca_jax as mj
from tests.helpers import Counted, Plane, approx, equations

DISTANCES = jnp.array([0.0, 1.0])


def probability(cost, seed=0):
    key = jax.random.key(seed)
    return mj.estimate(cost, 1, key=key, method=mj.MonteCarlo(), target_cov=0.02).probability


def assert_planes(found, distances=DISTANCES):
    np.testing.assert_allclose(found, norm.sf(distances), rtol=0.08)


@pytest.mark.slow
def test_vmap_in_lockstep_equals_a_loop_and_skips_finished_levels(key):
    """Had a branch become a select, every step would be evaluated at each turn.

    The counter is a callback, so this is the `vmap` that a GPU runs.
    """
    counts, distances = [], jnp.array([-9.0, 2.0, 5.0])
    batch = jax.jit(jax.vmap(lambda d: mj.estimate(Counted(d, counts), 2, key=key)))(distances)
    jax.effects_barrier()
    assert batch.num_evaluations.max() / 2 < sum(counts) < batch.num_evaluations.sum() < 50_000
    for distance, result in zip(distances.tolist(), batch, strict=True):
        alone = mj.estimate(Plane(distance), 2, key=key)
        assert result.num_evaluations == alone.num_evaluations
        assert result.probability == approx(alone.probability, rel=1e-3)
    assert batch.message.count("OK") == 3


@pytest.mark.parametrize(("backend", "together"), [("cpu", False), ("gpu", True)])
def test_vmap_is_a_loop_only_on_a_cpu(monkeypatch, backend, together):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    run = jax.vmap(lambda distance: probability(lambda u: distance - jnp.tanh(u[0])))
    found = equations(jax.make_jaxpr(run)(jnp.zeros((37, 1)) + 0.5).jaxpr)
    sums = [e.invars[0].aval.shape for e in found if e.primitive.name == "reduce_sum"]
    assert sums and any(37 in shape for shape in sums) == together


def test_nested_vmap_over_keys_and_closures():
    def row(seed):
        return jax.vmap(lambda distance: probability(lambda u: distance - u[0], seed))(DISTANCES)

    table = jax.vmap(row)(jnp.arange(3))
    assert_planes(table, jnp.tile(DISTANCES, (3, 1)))
    assert len(np.unique(table)) == 6
    assert table[2, 1] == approx(probability(Plane(1.0), 2), rel=1e-6)


def test_cost_may_sum_over_the_members_of_a_vmap():
    def run(distance):
        return probability(lambda u: jax.lax.pmean(distance, "members") - u[0])

    assert_planes(jax.vmap(run, axis_name="members")(DISTANCES), [0.5, 0.5])


def test_checks_inside_the_cost_are_reported():
    def cost(u):
        checkify.check(u[0] < 2, "out of range")
        return 1 - u[0]

    error, found = checkify.checkify(lambda: probability(cost))()
    assert "out of range" in error.get()
    assert_planes(found, 1.0)


def test_inside_scan():
    assert_planes(jax.lax.scan(lambda _, d: (None, probability(Plane(d))), None, DISTANCES)[1])


def test_gradient_points_to_the_right_tool():
    with pytest.raises(TypeError, match="differentiable_probability"):
        jax.grad(lambda distance: probability(Plane(distance)))(1.0)


def test_stopped_gradient_makes_the_estimate_a_constant():
    def product(distance):
        return distance * probability(lambda u: jax.lax.stop_gradient(distance) - u[0])

    assert_planes(jax.vmap(jax.grad(product))(DISTANCES))
