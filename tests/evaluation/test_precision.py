"""The user's numbers reach the simulator unchanged, or the run says that they cannot."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats
from scipy.stats import norm

import mppca_jax as mj
from tests.helpers import approx, assert_holds, quietly

OPTIONS = {"key": jax.random.key(0), "max_evaluations": 24_000}
WITHOUT = mj.CrossEntropy(gradients=False)
NORMAL, SMALL = norm(), norm(0, 0.05)
MODULI = stats.rv_discrete(values=([190e9, 200e9, 210e9], [0.25, 0.5, 0.25]))
STRAIN = {"E": MODULI, "F": norm(1e4, 1e3)}, lambda x: 7e-8 - x["F"] / x["E"], 1.370e-4
WINDOW = (
    {"open": 2460000.13, "close": 2460000.37, "a": SMALL, "b": SMALL},
    lambda x: x["close"] - x["open"] - x["a"] - x["b"],
    3.44e-4,
)
TINY = (
    {"A": norm(6e-19, 2e-19), "B": norm(2e-18, 2e-19)},
    lambda x: x["B"] * 1e-27 - x["A"] * 1e-27,
    3.72e-7,
)
OFFSET = {"t": norm(1e6, 0.01), "b": NORMAL}, lambda x: 1e6 + 0.035 - x["t"], norm.sf(3.5)


def run(cost, inputs, **options):
    """Two inputs and one margin for all, so that the steps compile once."""
    inputs = mj.Inputs(inputs) if isinstance(inputs, dict) else inputs
    return quietly(mj.estimate, cost, inputs, **OPTIONS | {"method": WITHOUT} | options)


@pytest.mark.parametrize(("marginals", "cost", "truth"), [STRAIN, WINDOW, TINY, OFFSET])
@pytest.mark.slow
def test_black_box_gets_float64(marginals, cost, truth, key):
    result = run(mj.blackbox(cost, batched=True), marginals)
    assert_holds(result, truth)
    assert result.cov < 0.05
    assert np.all(cost(result.sample_failures(key, 100)) <= 0)


def test_run_hands_out_true_values_also_after_a_load(tmp_path):
    serials = stats.rv_discrete(values=([2**60 + 1, 2**60 + 3], [0.5, 0.5]))
    marginals = {"serial": serials, "time": 1.7e9 + 1e-6, "count": 2**40, "far": norm(1e200, 1e190)}
    mj.save(tmp_path / "run", mj.Run(mj.Inputs(marginals), method=WITHOUT, **OPTIONS))
    batch = mj.load(tmp_path / "run").ask()
    assert set(batch["serial"].tolist()) == {2**60 + 1, 2**60 + 3}
    assert (batch["time"][0], batch["count"][0]) == (1.7e9 + 1e-6, 2**40)
    assert np.std(batch["far"] / 1e190) == approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("marginals", "cost", "name"),
    [
        (*WINDOW[:2], "close"),
        (*TINY[:2], "A"),
        (*OFFSET[:2], "t"),
        ({"n": 2**40, "a": NORMAL, "b": NORMAL}, lambda x: x["a"], "n"),
        ({"n": stats.poisson(3, loc=2**31), "a": NORMAL}, lambda x: x["a"], "n"),
        ({"big": norm(1e40, 1e39), "a": NORMAL}, lambda x: x["a"], "big"),
        (
            {"n": 50_000, "a": NORMAL, "b": NORMAL},
            lambda x: (x["n"] ** 2).astype(float) / 1e9 - x["a"],
            "n",
        ),
    ],
)
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_jax_cost_that_float32_changes_is_refused(marginals, cost, name, wrap):
    inputs = mj.Inputs(marginals)
    with pytest.raises(ValueError, match=f"'{name}'.*jax_enable_x64"):
        wrap(lambda: run(cost, inputs))()


@pytest.mark.slow
def test_jax_cost_that_float32_can_bear_runs():
    assert_holds(run(STRAIN[1], STRAIN[0]), STRAIN[2])
    light = {"c": 299_792_458.0, "a": NORMAL, "b": NORMAL}
    result = run(lambda x: x["c"] / 1e8 - x["a"], light)
    assert_holds(result, norm.sf(2.99792458))
    assert result.num_retries == 64


def test_integers_beyond_float32_stay_whole():
    inputs = mj.Inputs({"n": stats.randint(2**24, 2**24 + 4)})
    assert set(inputs.sample(jax.random.key(0), 99)["n"].tolist()) == set(range(2**24, 2**24 + 4))


@pytest.mark.parametrize(
    "cost",
    [
        lambda u: 1e-30 * (3 - u[0]) * 1e-20,
        lambda u: 1e-37 * (3 - u[0]),
        lambda u: jnp.exp(-30 * u[0]),
    ],
)
def test_margin_that_underflows_is_flagged(cost):
    result = run(cost, 2)
    assert result.status == mj.Status.ROUNDING
    assert "margin underflows" in result.message


def test_margin_that_is_truly_zero_fails():
    assert_holds(run(lambda u: jnp.maximum(3 - u[0], 0), 2), norm.sf(3))
    result = run(lambda u: jnp.maximum(u[0] - 50, 0), 2)
    assert result.ok and result.probability == 1


def exponential(u):
    return -jnp.log(1 - ndtr(u))


@pytest.mark.parametrize(
    ("inputs", "cost", "name"),
    [
        (mj.Inputs.from_transform(exponential, 2), lambda x: 15 - x[1], "x[1]"),
        (mj.Inputs.from_transform(exponential, 2), lambda x: 20 - x[1], "x[1]"),
        (mj.Inputs({"a": NORMAL, "wait": exponential}), lambda x: 15 - x["wait"], "wait"),
        (mj.Inputs({"a": NORMAL, "p": stats.uniform()}), lambda x: 1 - x["p"] - 2e-7, "p"),
    ],
)
def test_input_that_saturates_where_the_failures_lie_is_flagged(inputs, cost, name):
    result = run(cost, inputs)
    assert result.status == mj.Status.ROUNDING
    assert f"Input {name} moves only in coarse steps" in result.message


def test_saturation_elsewhere_or_on_purpose_is_no_fault():
    inputs = mj.Inputs.from_transform(exponential, 2)
    assert_holds(run(lambda x: 8 - x[1], inputs), np.exp(-8))
    assert_holds(run(mj.blackbox(lambda x: 15 - x[:, 1], batched=True), inputs), np.exp(-15))
    assert_holds(run(lambda x: 3.5 - x[1], mj.Inputs.from_transform(jnp.floor, 2)), norm.sf(4))
    assert not run(mj.blackbox(lambda x: 36 - x[:, 1], batched=True), inputs).ok


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_rare_class_is_found_in_any_order(order):
    chances, capacities = np.array([[0.6, 1e-4, 0.3999], [5.5, 1, 5.5]])[:, order]
    marginals = {"kind": stats.rv_discrete(values=([0, 1, 2], chances)), "load": NORMAL}
    box = mj.blackbox(lambda x: capacities[x["kind"]] - x["load"], batched=True)
    assert_holds(run(box, marginals), 1.588e-5)


@pytest.mark.parametrize("shift", [0, 1e-3])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_margin_that_rounding_cuts_into_steps_is_flagged(shift, wrap):
    def cost(x):
        return (101325.0 + 2e-2) - (101325.0 + 1e-2 * x[0]) + shift

    result = wrap(lambda: run(cost, 2, method=mj.MonteCarlo()))()
    assert result.status == mj.Status.ROUNDING and "coarse steps" in result.message
    assert wrap(lambda: run(lambda x: jnp.floor(3 - x[0]), 2, method=mj.MonteCarlo()))().ok


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: mj.blackbox(f, batched=True)])
def test_an_answer_that_rests_on_an_extreme_measurement_is_flagged(wrap):
    data = np.random.default_rng(0).normal(30, 2, 30)

    def given(load):
        return run(wrap(lambda x: x["R"] - x["S"]), {"R": mj.inputs.measured(data), "S": load})

    result = given(norm(data.min() - 1, 0.1))
    assert result.status == mj.Status.BEYOND_THE_DATA and "It is R" in result.message
    assert_holds(given(norm(0, 10)), norm.sf(data / 10).mean())
