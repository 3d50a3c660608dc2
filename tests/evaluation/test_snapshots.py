"""A run computes the cost as it is now, and keeps little of it afterwards."""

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
from scipy.stats import norm

import mppca_jax as mj
from tests.helpers import assert_holds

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


def test_global_named_like_a_field_does_not_trace_a_module_again(monkeypatch):
    traces = []

    class Limited(eqx.Module):
        limit: float

        def __call__(self, u):
            traces.append(1)
            return self.limit - u[0]

    counts = []
    for limit in (1.0, 1.5):
        monkeypatch.setitem(globals(), "limit", limit)
        assert_holds(mj.estimate(Limited(limit), 1, **PLAIN), norm.sf(limit))
        counts.append(len(traces))
    assert counts[0] == counts[1]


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
