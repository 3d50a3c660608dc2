import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import mppca_jax as mj
from mppca_jax.bench import _config
from mppca_jax.driver._job import make_job
from mppca_jax.inputs._inputs import as_inputs
from tests.helpers import Plane

METHODS = [mj.CrossEntropy, mj.SequentialIS, mj.SubsetSimulation, mj.MonteCarlo]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda u: u[0] > 3, "boolean.*at most 0"),
        (lambda u: jnp.outer(u, u), "matrix.*ravel"),
        (lambda u: 3 - u[:, 0], "expect a batch.*batched=True"),
        (lambda u: 3 - u.sum(axis=1), "expect a batch"),
        (lambda u: 3 - np.linalg.norm(u), "cannot trace.*blackbox"),
        (lambda u: 3 - math.exp(u[0]), "cannot trace"),
        (lambda u: 1.0 if u[0] > 0 else 0.0, "cannot trace"),
        (lambda u: None, "NoneType"),
        (lambda u: {"a": u[0], "b": "text"}, "b"),
        (lambda u: u[:0], "no margins"),
        (lambda u: jnp.fft.fft(u), "real number"),
        (3.0, "cost must be a function"),
    ],
)
def test_bad_costs(key, method, cost, message):
    with pytest.raises(TypeError, match=message):
        mj.estimate(cost, 4, key=key, method=method())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"key": jax.random.split(jax.random.key(0))}, "one key"),
        ({"inputs": -3}, "dimension.*at least 1"),
        ({"inputs": 2.5}, "whole number"),
        ({"inputs": True}, "whole number"),
        ({"inputs": {"a": 1}}, "mj.Inputs"),
        ({"method": mj.CrossEntropy}, "instance"),
        ({"method": "ce"}, "instance"),
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"max_evaluations": math.inf}, "max_evaluations"),
        ({"max_evaluations": 1e12}, "limit of 2,147,483,647"),
        ({"target_cov": 5}, "target_cov"),
        ({"target_cov": math.nan}, "target_cov"),
        ({"mesh": 4}, "mesh"),
        ({"warm_start": "file.npz"}, "warm_start"),
    ],
)
def test_bad_arguments(key, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.estimate(Plane(3.0), **{"inputs": 2, "key": key} | arguments)


@pytest.mark.parametrize(
    ("cls", "settings"),
    [
        (mj.CrossEntropy, {"elite_fraction": 1.5}),
        (mj.CrossEntropy, {"proposal": "vae"}),
        (mj.CrossEntropy, {"rank": -1}),
        (mj.CrossEntropy, {"rank": 2, "proposal": "gmm"}),
        (mj.SequentialIS, {"kernel": "hmc"}),
        (mj.SubsetSimulation, {"num_samples": 3}),
        (mj.MonteCarlo, {"num_samples": "many"}),
    ],
)
def test_bad_method_settings(cls, settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        cls(**settings)


@pytest.mark.parametrize(
    ("dim", "method"),
    [
        *((10**11, method()) for method in METHODS),
        *((1000, method(num_samples=10**9)) for method in METHODS),
        (10**6, mj.CrossEntropy(proposal="gmm")),
        (100, mj.CrossEntropy(num_components=10**7)),
    ],
)
def test_settings_that_cannot_fit_in_memory(key, dim, method):
    with pytest.raises(ValueError, match=r"limit on this device is [\d.,]+ GiB"):
        mj.estimate(Plane(3.0), dim, key=key, method=method, max_evaluations=2e9)


@pytest.mark.parametrize("method", METHODS)
@given(budget=st.integers(2000, 10**9), dim=st.integers(1, 3000))
def test_plans_spend_the_budget_and_never_more(key, method, budget, dim):
    plan = make_job(as_inputs(dim), key, method(), budget, None, None).plan
    assert 0.92 * budget <= plan.batch_size * plan.max_batches <= budget


@given(budget=st.integers(80, 10**7), dim=st.integers(1, 5000), multiple=st.sampled_from([8, 24]))
def test_batches_leave_little_of_a_budget(budget, dim, multiple):
    size, cap = mj.CrossEntropy().schedule(dim, budget, multiple)
    assert cap == budget and size % multiple == 0
    assert budget < 1000 or budget // size >= 14


def test_input_past_a_limit_is_refused_at_once(tmp_path):
    nested = functools.reduce(lambda inner, _: [inner], range(5000), 1.0)
    nested_dict = functools.reduce(lambda inner, _: {"a": inner}, range(5000), 1.0)
    for entry in (stats.norm(np.zeros(10**7)), nested, nested_dict):
        with pytest.raises((TypeError, ValueError), match="Input 'a'"):
            mj.Inputs({"a": entry})
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        mj.process(abs, abs, abs, 1e8)
    for text in ("seed = " + "[" * 5000 + "]" * 5000, "seed" + ".a" * 5000 + " = 1"):
        (tmp_path / "c.toml").write_text(text)
        with pytest.raises(_config.ConfigError, match=r"nested|seed"):
            _config.read(tmp_path / "c.toml")
