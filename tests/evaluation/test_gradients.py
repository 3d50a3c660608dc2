"""Gradients that a black box, another program or the user gives."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm

import mppca_jax as mj
from benchmarks.costly import lognormal_sum
from mppca_jax.evaluation import GradientReader
from mppca_jax.inputs import exact_values
from tests.helpers import approx, assert_holds

# The sum of the loads' logarithms is normal with a deviation of 1.5, and the limit's is 2.
INPUTS = mj.Inputs(
    {"loads": stats.lognorm(np.full(25, 0.3)), "limit": stats.norm(10, 2), "g": 9.81}
)
TRUTH, OPTIONS = norm.sf(4), {"key": jax.random.key(0), "max_evaluations": 200}


def margin(x):
    return x["limit"] - np.log(x["loads"]).sum(axis=-1)


def gradient(x):
    return {"loads": -1 / x["loads"], "limit": np.ones_like(x["limit"])}


def both(x):
    return margin(x), gradient(x)


def run(function=margin, options=(), **box):
    return mj.estimate(mj.blackbox(function, **box), INPUTS, **OPTIONS | dict(options))


@pytest.fixture(scope="module")
def expected():
    return run(gradient=gradient)


def test_gradients_in_the_users_units_are_used_and_counted(expected):
    calls = {"margin": 0, "gradient": 0}

    def counted(function):
        def call(x):
            calls[function.__name__] += 1
            return function(x)

        return call

    result = run(counted(margin), gradient=counted(gradient))
    assert_holds(result, TRUTH)
    assert result.cov < 0.04 and result.num_gradients == calls["gradient"] - 1 > 0
    assert calls["margin"] + 3 * calls["gradient"] == result.num_evaluations + result.num_retries


@pytest.mark.parametrize("batched", [False, True])
def test_a_solver_that_gives_both_runs_once_for_a_sample(batched, expected):
    seen = []

    def solver(x):
        seen.extend(row.tobytes() for row in np.atleast_2d(x["loads"]))
        return both(x)

    assert run(solver, gradient=True, batched=batched).probability == expected.probability
    assert len(set(seen[:100])) == 100  # the checks, which come last, may repeat a sample


@pytest.mark.parametrize("always", [False, True])
def test_ask_and_tell(always, expected, tmp_path):
    asked = mj.Run(INPUTS, gradient=True, **OPTIONS)
    with pytest.raises(ValueError, match="wants gradients"):
        asked.tell(margin(asked.ask()))
    while not asked.done:
        x = asked.ask()
        if not always:
            mj.save(tmp_path / "run.npz", asked)
            asked = mj.load(tmp_path / "run.npz")
        asked.tell(margin(x), gradient(x) if always or asked.wants_gradients else None)
    assert asked.result().probability == expected.probability


@pytest.mark.parametrize(
    "wrong, cause",
    [
        (lambda x: gradient(x) | {"limit": -1.0}, "When 'limit' moves"),
        (lambda x: gradient(x) | {"loads": -2 / x["loads"]}, "When 'loads' moves"),
        (lambda x: {"limit": 1.0}, "When 'loads' moves"),
        (lambda x: {"load": -1 / x["loads"]}, "inputs' names.*'load'"),
        (lambda x: np.ones(26), "inputs' names"),
        (lambda x: gradient(x) | {"loads": np.ones(24)}, r"shape \(25,\)"),
        (lambda x: [gradient(x), gradient(x)], "1 margins, and the gradient is of 2"),
        (lambda x: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_wrong_gradient_is_refused_at_the_start(wrong, cause):
    calls = []
    with pytest.raises(TypeError, match=cause):
        run(lambda x: calls.append(x) or margin(x), gradient=wrong)
    assert len(calls) < 30


def test_both_must_be_a_pair():
    with pytest.raises(ValueError, match=r"tuple \(margins, gradient\)"):
        run(gradient=True)


def test_a_solver_that_prints_few_digits_passes():
    assert_holds(run(lambda x: round(margin(x), 2) + 0.005, gradient=gradient), TRUTH)


def test_a_gradient_that_fails_now_and_then_makes_no_sample_fail():
    calls = []

    def flaky(x):
        calls.append(0)
        return 1 / 0 if len(calls) in (4, 5) else gradient(x)

    result = run(gradient=flaky, retries=0)
    assert_holds(result, TRUTH)
    assert result.num_nan == 0


@pytest.mark.parametrize("shape", ["number", "vector", "names"])
def test_the_chain_rule_agrees_with_jax(shape):
    field = mj.inputs.field(
        np.arange(6), lambda r: np.exp(-r / 3), marginal=stats.gamma(3), terms=4
    )
    stated = {
        "a": stats.gumbel_r(3),
        "b": stats.weibull_min(2),
        "field": field,
        "n": stats.poisson(3),
    }
    inputs = mj.Inputs(
        stated | {"kind": mj.inputs.categories({"x": 0.5, "y": 0.5})}, {("a", "b"): 0.5}
    )

    def cost(x):
        one, many = x["a"] * x["b"] ** 2, jnp.sin(x["field"][:3]) * x["a"]
        return {"number": one, "vector": many, "names": {"sag": one, "heat": many}}[shape]

    def flat(u):
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(cost(inputs(u)))])

    u, reader = np.random.default_rng(0).normal(size=(1, inputs.dim)), GradientReader(inputs)
    real = {
        name: jnp.asarray(exact_values(inputs, u)[name][0], float) for name in ("a", "b", "field")
    }
    (rows,) = reader.read(jax.jacobian(cost)(real), None)
    found = reader.pulled_back(u.repeat(len(rows), axis=0), rows)
    np.testing.assert_allclose(
        found, jax.jacobian(flat)(jnp.asarray(u[0], float)), atol=2e-3, rtol=2e-3
    )


def test_a_checkpoint_repeats_no_gradient(expected, tmp_path):
    calls = []

    def interrupted(x):
        calls.append(0)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return gradient(x)

    options = {"checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyboardInterrupt):
        run(gradient=interrupted, options=options)
    with pytest.raises(ValueError, match="another gradient"):
        run(options=options)
    result = run(gradient=interrupted, options=options)
    assert result.probability == expected.probability
    assert len(calls) == result.num_gradients + 2  # the trial, and the call that was interrupted


@pytest.mark.slow
@pytest.mark.parametrize("box", [{"function": both, "gradient": True}, {"gradient": gradient}])
def test_in_worker_processes(box):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_holds(run(executor=executor, **box), TRUTH)


@pytest.mark.slow
def test_an_external_program_gives_both_in_one_run(tmp_path):
    (script := tmp_path / "solver.py").write_text(
        "import math\nloads = [float(word) for word in '{{loads}}'.split()]\n"
        "print({{limit}} - sum(map(math.log, loads)), *(-1 / load for load in loads))\n"
    )

    def numbers(folder):
        return np.loadtxt(folder / "output.log")

    box = mj.external(
        [sys.executable, "-S", "solver.py"],
        [script],
        lambda folder, x: numbers(folder)[0],
        gradient=lambda folder, x: {"limit": 1.0, "loads": numbers(folder)[1:]},
        folder=tmp_path / "runs",
    )
    result = mj.estimate(box, INPUTS, **OPTIONS)
    assert_holds(result, TRUTH)
    assert result.num_gradients > 0


@pytest.mark.slow
def test_sampling_uses_them_too(key):
    def terms(x):
        return np.exp(np.log(1.04) ** 0.5 * x) / 1.04**0.5

    dim, _, truth = lognormal_sum(40)
    box = mj.blackbox(
        lambda x: dim + 0.6 * dim**0.5 - np.sum(terms(x), axis=1),
        gradient=lambda x: -(np.log(1.04) ** 0.5) * terms(x),
        batched=True,
    )
    result = mj.estimate(box, dim, key=key, max_evaluations=24_000)
    assert_holds(result, truth)
    assert result.num_gradients > 0 and result.route != "surrogate"


def test_a_design_point_takes_fewer_runs_than_one_difference_would(expected):
    box, (mode, *_) = mj.blackbox(margin, gradient=gradient), mj.analysis.failure_modes(expected)
    point = mj.analysis.design_point(box, INPUTS, mode)
    assert point.converged and point.reliability_index == approx(4, abs=0.01)
    assert point.num_evaluations < INPUTS.dim


def test_a_design_point_runs_a_solver_that_gives_both_once_at_each_point(expected):
    seen, (mode, *_) = [], mj.analysis.failure_modes(expected)
    box = mj.blackbox(lambda x: seen.append(x["loads"].tobytes()) or both(x), gradient=True)
    point = mj.analysis.design_point(box, INPUTS, mode)
    assert point.converged and point.reliability_index == approx(4, abs=0.01)
    assert len(set(seen)) == len(seen)


def test_a_design_point_refuses_a_wrong_gradient(expected):
    box = mj.blackbox(margin, gradient=lambda x: gradient(x) | {"limit": 2.0})
    with pytest.raises(TypeError, match=r"gradient disagrees.*'limit'"):
        mj.analysis.design_point(box, INPUTS, mj.analysis.failure_modes(expected)[0])
