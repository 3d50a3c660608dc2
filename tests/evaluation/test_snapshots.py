"""A run computes the cost as it is now, and keeps little of it afterwards."""

import argparse
import dataclasses
import gc
import random
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from scipy import sparse
from scipy.stats import norm

import mppca_jax as mj
from mppca_jax.evaluation import as_it_is_now
from tests.helpers import assert_holds, compiled_names

PLAIN = {"key": jax.random.key(0), "max_evaluations": 20_000, "method": mj.MonteCarlo()}
SHIFT = 0.0
settings = types.SimpleNamespace(gains=[1.0])


def shifted(u):
    return u + SHIFT * settings.gains[0]


def step(state, row):
    return state + shifted(row)


def rolled(x):
    return 1 - mj.stepping.rollout(step, jnp.zeros_like(x), x[:, None])[:, 0, 0]


class Rolled(eqx.Module):
    limit: float

    def batch(self, x):
        return self.limit + rolled(x)

    def __call__(self, u):
        return self.batch(u[None])[0]


def below_one(x):
    return 1 - x[0]


@pytest.mark.parametrize(
    ("cost", "inputs"),
    [
        (below_one, mj.Inputs.from_transform(shifted, 1)),
        (below_one, mj.Inputs([shifted])),
        (mj.blackbox(lambda x: 1 - x[:, 0], batched=True), mj.Inputs([shifted])),
        (lambda u: rolled(u[None])[0], 1),
        (Rolled(0.0), 1),
    ],
    ids=["transform", "marginal", "black box", "rollout", "module"],
)
def test_changed_global_is_seen(cost, inputs, monkeypatch, key):
    for shift, gain in [(0.0, 1.0), (0.5, 1.0), (0.5, -1.0)]:
        monkeypatch.setattr(sys.modules[__name__], "SHIFT", shift)
        settings.gains[0] = gain
        result = mj.estimate(cost, inputs, **PLAIN)
        assert_holds(result, norm.sf(1 - shift * gain))
        if inputs != 1:
            assert 1 <= result.sample_failures(key, 1000).min() < 1.01


@dataclasses.dataclass(slots=True)
class Slotted:
    limit: float


class InALoop(eqx.Module):
    scale: float

    def __call__(self, u):
        return self.scale * jax.lax.scan(less_the_limit, 0 * u[0], u)[0]


def less_the_limit(_, u):
    return HELD.limit - u, None


HELD = Slotted(0.0)


@pytest.mark.parametrize("held", [argparse.Namespace(limit=0.0), Slotted(0.0)])
@pytest.mark.parametrize("cost", [InALoop(1.0), lambda u: InALoop(1.0)(u)], ids=["module", "plain"])
def test_a_setting_that_a_loop_reads_from_any_object_is_seen(held, cost, monkeypatch):
    monkeypatch.setitem(globals(), "HELD", held)
    for held.limit in (2.0, 1.0):
        assert_holds(mj.estimate(cost, 1, **PLAIN), norm.sf(held.limit))


def test_a_changed_function_or_sparse_matrix_is_seen():
    setting = argparse.Namespace(reduce=jnp.min, matrix=sparse.eye_array(2, format="csr"))

    def cost(u):
        return setting.reduce(1 - setting.matrix.toarray().astype("f") @ u)

    assert_holds(mj.estimate(cost, 2, **PLAIN), 1 - norm.cdf(1) ** 2)
    setting.reduce = jnp.max
    assert_holds(mj.estimate(cost, 2, **PLAIN), norm.sf(1) ** 2)
    setting.matrix = 2 * setting.matrix
    assert_holds(mj.estimate(cost, 2, **PLAIN), norm.sf(0.5) ** 2)


def test_a_callback_made_while_tracing_sees_a_changed_value():
    def cost(u):
        limit = setting["limit"]
        return jax.pure_callback(lambda u: limit - u, u[0], u[0], vmap_method="expand_dims")

    for setting in ({"limit": 2}, {"limit": 1}):
        assert_holds(mj.estimate(cost, 1, **PLAIN), norm.sf(setting["limit"]))


def test_a_mended_rule_for_the_derivative_is_seen():
    def with_slope(slope):
        cost = jax.custom_jvp(lambda u: 1 - u[0])
        cost.defjvp(lambda x, dx: (cost(*x), slope * dx[0][0]))
        return as_it_is_now(cost, mj.Inputs.from_transform(None, 1)).code

    assert with_slope(-1.0) == with_slope(-1.0) != with_slope(2.0)


def test_what_traces_the_same_is_compiled_once_and_never_from_a_stale_function():
    def checked(limit):
        return lambda u: eqx.error_if(limit() - jax.nn.relu(u[0]), u[0] > 99, "far")

    limits = [1.0]
    mj.estimate(checked(lambda: limits[0]), 1, **PLAIN)
    limits[0] = 3.0
    with compiled_names() as names:
        mj.estimate(checked(lambda: 1.0), 1, **PLAIN)
    assert not names
    other_size = PLAIN | {"method": mj.MonteCarlo(num_samples=1000)}
    assert_holds(mj.estimate(checked(lambda: 1.0), 1, **other_size), norm.sf(1))


RNG = np.random.default_rng(0)


class Noisy(eqx.Module):
    limit: float

    def __call__(self, u):
        return self.limit - u[0] + RNG.standard_normal()


@pytest.mark.parametrize(
    ("cost", "inputs"),
    [
        (lambda u: 4 - u[0] + RNG.standard_normal(), 1),
        (lambda u: jnp.min(4 - u + RNG.standard_normal(300)), 300),
        (lambda u: jax.lax.scan(lambda s, v: (s + v * random.random(), None), 0.0, u)[0], 2),
        (lambda u: u[0] + jax.random.normal(jax.random.key(RNG.integers(2**30))), 1),
        (lambda u: 4 - u[int(RNG.integers(300))], 300),
        (Noisy(4.0), 1),
        (below_one, mj.Inputs([lambda z: z + RNG.standard_normal()])),
    ],
)
def test_noise_that_jax_would_freeze_is_refused(cost, inputs):
    with pytest.raises(TypeError, match=r"freeze.*one more input"):
        mj.estimate(cost, inputs, **PLAIN)


def test_noise_from_a_fixed_seed_is_a_constant():
    result = mj.estimate(lambda u: np.random.default_rng(0).uniform() - u[0], 1, **PLAIN)
    assert_holds(result, norm.sf(np.random.default_rng(0).uniform()))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists the maps")
@pytest.mark.slow
def test_sweep_of_new_lambdas_holds_a_bounded_number_of_programs():
    def maps_after(limits):
        for limit in limits:
            mj.estimate(lambda u, limit=limit: limit - u[0], 1, **PLAIN)
        gc.collect()
        return len(psutil.Process().memory_maps(grouped=False))

    full = maps_after(np.linspace(0, 1, 40))
    assert maps_after(np.linspace(1.1, 2, 40)) < full + 40


WEIGHTS = np.ones(1, np.float32)


@jax.jit
def weighted(u):
    return jnp.sum(WEIGHTS * u)


def scanned(total, u):
    return total + WEIGHTS[0] * u, None


class Inner(eqx.Module):
    def __call__(self, u):
        return 2 - weighted(u)


@pytest.mark.parametrize(
    "cost",
    [lambda u: 2 - weighted(u), lambda u: 2 - jax.lax.scan(scanned, 0 * u[0], u)[0], Inner()],
    ids=["jit", "scan", "module"],
)
def test_an_inner_function_that_jax_has_traced_sees_a_changed_array(cost, monkeypatch):
    cost(jnp.ones(1))
    for weight in (2, 1, 2):
        monkeypatch.setattr(sys.modules[__name__], "WEIGHTS", np.full(1, weight, np.float32))
        assert_holds(mj.estimate(cost, 1, **PLAIN), norm.sf(2 / weight))
