"""Fragility, failure by time, shortfall, updating and design, against exact answers."""

import dataclasses
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from matplotlib.figure import Figure
from scipy import integrate, stats
from scipy.stats import norm

import mppca_jax as mj
from benchmarks import questions
from mppca_jax import analysis
from mppca_jax.analysis._design_step import Bounds
from mppca_jax.inputs import as_inputs, exact_values, held
from tests.helpers import DATA, Plane, approx, quietly

KEY = jax.random.key(0)
PLAIN = {"key": KEY, "max_evaluations": 40_000, "method": mj.MonteCarlo()}
UNRELIABLE = mj.UnreliableEstimateWarning


def assert_within(found, errors, truth, most):
    """Within four standard errors, which are under the share `most` of the truth."""
    assert np.all(np.abs(found - truth) < 4 * errors), (found, errors, truth)
    assert np.all(errors < most * truth)


def drawn(plot, answer):
    ax = plot(answer, Figure().add_subplot())
    ax.figure.savefig(io.BytesIO())
    return ax


@pytest.fixture(scope="module")
def dike():
    values = [4, -2, 0, 2, 6, 8]
    return analysis.fragility(
        questions.dike, questions.dike_inputs(), "h", values, key=KEY, max_evaluations=600
    )


def test_the_dikes_reference_is_that_of_plain_monte_carlo():
    rng = np.random.default_rng(0)
    laws = {"Tp": questions.PERIOD, "Hs": questions.WAVE, "crest": questions.CREST}
    x = {name: law.rvs(500_000, rng) for name, law in laws.items()}
    assert np.mean(questions.dike(x | {"h": 2}) <= 0) == approx(
        questions.dike_probability(2), rel=0.03
    )


def test_fragility_of_a_dike(dike):
    assert dike.ok and dike.num_evaluations <= 600
    np.testing.assert_allclose(dike.probability, questions.dike_probability(dike.values), rtol=0.05)
    truth = integrate.quad(lambda h: np.exp(0.5 - h) * questions.dike_probability(h), 0.5, 9.5)[0]
    assert_within(*dike.integrate(stats.expon(0.5)), truth + np.exp(-9), 0.1)
    assert str(dike).splitlines()[1].startswith("4 ")
    assert drawn(analysis.plots.fragility, dike).get_xlabel() == "h"


def test_an_integral_says_when_it_is_extrapolated(dike):
    with pytest.warns(UNRELIABLE, match="outside the curve's values, -2 to 8"):
        probability, error = dike.integrate(norm(-4, 1))
    assert error > 0.3 * probability


def test_a_name_stays_text(dike):
    named = dataclasses.replace(dike, name="<b>$a_$")
    assert "<b>" not in named._repr_html_()
    assert drawn(analysis.plots.fragility, named).get_xlabel() == "<b>$a_$"


@pytest.mark.slow
def test_fragility_by_sampling_a_black_box():
    calls = []

    def cost(x):
        calls.append(len(x))
        return 4 - x[:, 0] - x[:, 1:].sum(axis=1) / 4

    values = np.linspace(0, 2, 9)
    box = mj.blackbox(cost, batched=True)
    curve = analysis.fragility(box, 17, "x[0]", values, key=KEY, max_evaluations=24_000)
    assert curve.ok and sum(calls) == curve.num_evaluations <= 24_000
    assert_within(curve.probability, curve.std_error, norm.sf(4 - values), 0.06)


@pytest.mark.parametrize("inputs", [3, mj.Inputs([norm(), lambda z: z, norm()])])
def test_a_held_input_among_functions_reaches_a_jax_cost(inputs):
    result = mj.estimate(lambda x: x[0] - x[1], held(as_inputs(inputs), "x[0]", 1.5), **PLAIN)
    assert_within(result.probability, result.std_error, norm.sf(1.5), 0.05)


def test_a_value_with_no_failure_is_not_ok():
    box = mj.blackbox(lambda x: max(x["crest"], 1) - x["level"])
    inputs = mj.Inputs({"level": 0.0, "crest": norm(5, 1)})
    with pytest.warns(UNRELIABLE, match="Not ok where level is 0"):
        curve = analysis.fragility(box, inputs, "level", [0, 3], key=KEY, max_evaluations=200)
    assert not curve.ok and curve.results[0].status == mj.Status.NO_FAILURE_FOUND
    assert curve.probability[1] == approx(norm.sf(2), rel=0.1)


def test_correlated_and_conditional_inputs_follow_the_held_one():
    marginals = {
        "a": stats.lognorm(0.5),
        "b": norm(1, 2),
        "c": mj.inputs.conditional(lambda a: norm(10 * a, 1)),
    }
    inputs = held(mj.Inputs(marginals, {("a", "b"): 0.6}), "a", np.e)  # a score of 2
    x = exact_values(inputs, np.r_[np.zeros((1, 3)), np.eye(3)])
    np.testing.assert_allclose(x["a"], np.e)
    np.testing.assert_allclose(x["b"], 1 + 2 * (0.6 * 2 + np.array([0, 0, 0.8, 0])), rtol=1e-3)
    np.testing.assert_allclose(x["c"], 10 * np.e + np.array([0, 0, 0, 1]), rtol=1e-4)


@pytest.mark.parametrize(
    ("marginals", "name", "read"),
    [
        ([2.0, norm(), norm()], "x[1]", lambda x: x[1]),
        ({"wind": norm(np.zeros(3))}, "wind[2]", lambda x: x["wind"][2]),
        ({"count": stats.poisson(2)}, "count", lambda x: x["count"]),
        ({"level": 0, "crest": norm()}, "level", lambda x: x["level"]),
    ],
)
def test_any_number_among_the_inputs_can_be_held(marginals, name, read):
    inputs = held(mj.Inputs(marginals), name, 7)
    assert read(inputs(jnp.ones(inputs.dim))) == 7


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"name": "lod"}, "'lod' is not one of the inputs' numbers, such as load"),
        ({"name": "count", "values": [0.5]}, "whole numbers"),
        ({"name": "road"}, "a category"),
        ({"values": [-1]}, "only at values that it takes"),
        ({"values": [np.nan]}, "finite numbers"),
        ({"max_evaluations": 10}, "at least 40"),
        ({"inputs": mj.Inputs.from_transform(jnp.exp, 2)}, "argument of the cost"),
    ],
)
def test_fragility_explains_bad_input(changes, words):
    marginals = {"load": stats.expon(), "wind": norm(), "count": stats.poisson(2)}
    marginals["road"] = mj.inputs.categories({"dry": 0.5, "wet": 0.5})
    arguments = {"inputs": mj.Inputs(marginals, {("load", "wind"): 0.5}), "name": "load"}
    arguments |= {"values": [1], "key": KEY, "max_evaluations": 100} | changes
    with pytest.raises(ValueError, match=words):
        analysis.fragility(lambda x: 1.0, **arguments)


def test_failure_by_time_counts_the_first_failure_and_not_the_worst():
    """The later margins have larger units, so they are the least wherever they fail too."""
    result = mj.estimate(lambda x: jnp.array([1.0, 10, 100]) * (1 - x), 3, **PLAIN)
    times = analysis.failure_by_time(result)
    assert times.ok and times.probability[-1] == approx(result.probability, rel=1e-6)
    assert_within(times.probability, times.std_error, 1 - norm.cdf(1) ** np.arange(1, 4), 0.03)
    assert_within(times.hazard_rate, times.hazard_rate_error, norm.sf(1), 0.03)
    assert "hazard rate" in str(times)
    assert drawn(analysis.plots.failure_by_time, result).get_yscale() == "log"


@pytest.mark.slow
def test_failure_by_time_of_a_resistance_that_decays():
    time = np.arange(51.0)
    covariance = 0.25 * np.exp(-(((time[:, None] - time) / 10) ** 2))
    inputs = mj.Inputs({"R": norm(5, 0.3), "S": mj.inputs.field(time, covariance, mean=3)})
    result = mj.estimate(
        lambda x: x["R"] - 0.01 * jnp.arange(51.0) - x["S"], inputs, key=KEY, max_evaluations=40_000
    )
    times, steps, rng = analysis.failure_by_time(result), [0, 10, 25, 50], np.random.default_rng(0)
    paths = (
        rng.multivariate_normal(2 - 0.01 * time, covariance + 0.09, 200_000) for _ in range(10)
    )
    truth = np.mean(
        [np.mean(np.minimum.accumulate(p, axis=1)[:, steps] <= 0, axis=0) for p in paths], 0
    )
    errors = np.hypot(times.std_error[steps], np.sqrt(truth / 2e6))
    assert_within(times.probability[steps], errors, truth, 0.1)


def test_failure_by_time_of_a_process():
    result = mj.load(DATA / "v6_result_process.npz")
    times = quietly(analysis.failure_by_time, result)
    weights = np.exp(np.asarray(result.failures.log_weights, float))
    for step, probability in zip(times.steps, times.probability, strict=True):
        failed = np.asarray(result._path_margins)[..., step] <= 0
        expected = float(result.probability) * np.average(failed, weights=weights)
        assert probability == approx(expected, rel=1e-5)


@pytest.mark.parametrize("cost", [Plane(1.0), lambda x: {"a": 1 - x, "b": 1 + x}])
def test_failure_by_time_needs_one_series(cost):
    with pytest.raises(ValueError, match="one array of margins"):
        analysis.failure_by_time(mj.estimate(cost, 3, **PLAIN))


@pytest.fixture(scope="module")
def plane():
    return mj.estimate(Plane(3.719), 2, key=KEY, max_evaluations=24_000)


@pytest.mark.parametrize("threshold", [0, -0.3, 1])
def test_shortfall(plane, threshold):
    found, edge = analysis.shortfall(plane, threshold), 3.719 - threshold
    truth = integrate.quad(lambda u: (u - edge) * norm.pdf(u), edge, 12)[0] / norm.sf(edge)
    assert found.ok and "mean shortfall" in str(found)
    assert_within(found.mean, found.std_error, truth, 0.15)


def test_shortfall_is_not_ok_without_grounds(plane, dike):
    with pytest.warns(UNRELIABLE, match="too few"):
        assert not analysis.shortfall(plane, float(plane.failures.least.min()) + 0.01).ok
    with pytest.raises(ValueError, match="no sample at or below -50"):
        analysis.shortfall(plane, -50)
    with pytest.warns(UNRELIABLE, match="surrogate's prediction"):
        assert not analysis.shortfall(dike.results[0]).ok
    crash = mj.estimate(lambda x: jnp.where(x[0] > 2, -jnp.inf, 1 - x[0]), 3, **PLAIN)
    with pytest.warns(UNRELIABLE, match="-inf or NaN"):
        assert analysis.shortfall(crash).mean == np.inf


@pytest.mark.parametrize("wrap", [lambda cost: cost, mj.blackbox], ids=["jax", "black box"])
@pytest.mark.slow
def test_given_a_measurement(wrap):
    updated = questions.inspection(KEY, wrap)
    assert updated.ok and updated.num_evaluations <= 20_000
    assert questions.inspected_probability() == approx(3.54e-6, rel=0.01)
    assert_within(updated.probability, updated.std_error, questions.inspected_probability(), 0.05)
    evidence = integrate.quad(
        lambda x: questions.STRENGTH.pdf(x) * np.exp(-((x - 6) ** 2) / 2), 0, 30
    )
    assert updated.log_evidence == approx(np.log(evidence[0]), abs=0.1)


@pytest.mark.slow
def test_given_a_proof_load_that_was_survived():
    def survived(x):
        return jnp.where(x[0] > -1, 0, -jnp.inf)

    updated = analysis.given(
        lambda x: 4 + x[0] - x[1], 2, survived, key=KEY, max_evaluations=20_000
    )
    truth = integrate.quad(lambda r: norm.pdf(r) * norm.sf(4 + r), -1, 9)[0] / norm.cdf(1)
    assert updated.ok
    assert_within(updated.probability, updated.std_error, truth, 0.06)


@pytest.mark.slow
def test_given_data_beyond_the_first_bound():
    updated = questions.measured_sum(KEY)
    assert updated.ok
    assert_within(updated.probability, updated.std_error, questions.MEASURED_SUM, 0.15)


def test_given_explains_bad_input():
    with pytest.raises(ValueError, match="one number"):
        analysis.given(Plane(3.0), 2, lambda x: -(x**2), key=KEY, max_evaluations=2000)
    with pytest.raises(ValueError, match="max_evaluations"):
        analysis.given(Plane(3.0), 2, lambda x: -x[0], key=KEY, max_evaluations=200)


@pytest.mark.slow
def test_given_impossible_data():
    with pytest.raises(ValueError, match="No sample agrees"):
        analysis.given(Plane(3.0), 2, lambda x: -jnp.inf + x[0], key=KEY, max_evaluations=20_000)


def test_the_columns_reference_is_that_of_plain_monte_carlo():
    rng = np.random.default_rng(0)
    force, moment = rng.multivariate_normal([500, 2000], [[1e4, 2e4], [2e4, 16e4]], 10**6).T
    x = {"P": force, "M": moment, "Y": questions.YIELD.rvs(10**6, rng)}
    found = np.mean(questions.column({"b": 8.668, "h": 25}, x) <= 0)
    assert found == approx(questions.column_probability(8.668, 25), rel=0.04)


def test_design_of_the_short_column(monkeypatch):
    calls, column = [], questions.column
    monkeypatch.setattr(questions, "column", lambda p, x: calls.append(p) or column(p, x))
    best = questions.column_design(KEY)
    assert best.ok and len(calls) == best.num_evaluations <= 500
    assert best.objective == approx(questions.column_area(), rel=0.01)
    assert questions.column_probability(**best.parameters) <= questions.COLUMN_TARGET
    assert "meets the target" in str(best)


def test_design_says_when_the_bounds_allow_none():
    with pytest.warns(UNRELIABLE, match="No design .* meets the target of 0.0001"):
        best = analysis.design(
            lambda p: p, lambda p, x: p - x[0], 2, (1, 3), target=1e-4, key=KEY, max_evaluations=500
        )
    assert not best.ok and best.parameters == approx(3, rel=1e-6)


def test_design_stops_at_the_bound_if_all_are_safe_enough():
    box = mj.blackbox(lambda p, x: p - x[0])
    best = analysis.design(lambda p: p, box, 2, (3, 4), target=0.01, key=KEY, max_evaluations=500)
    assert best.ok and best.parameters == approx(3, rel=1e-6)


@pytest.mark.slow
def test_design_of_a_controller():
    best = questions.controller_design(KEY)
    assert best.ok and best.num_evaluations <= 100_000
    assert best.parameters == approx(questions.controller_gain(), rel=0.03)


@pytest.mark.slow
def test_design_with_margins_in_different_units():
    best = questions.two_members_design(KEY)
    assert best.ok and best.objective == approx(questions.two_members_price(), rel=0.01)


@given(st.floats(0, 1), st.floats(-1e6, 1e6), st.floats(1e-3, 1e6))
def test_parameters_keep_to_their_bounds_and_form(share, low, width):
    pair, point = (low, low + width), np.array([share])
    values = Bounds(pair)(point), Bounds([pair])(point)[0], Bounds({"a": pair})(point)["a"]
    assert len(set(values)) == 1 and pair[0] <= values[0] <= pair[1]


@pytest.mark.parametrize("bounds", [{}, [], (2, 1), {"a": 1}, [(0, np.inf)], [(0, 1, 2)], "ab"])
def test_bad_bounds(bounds):
    with pytest.raises(ValueError, match="pairs"):
        analysis.design(sum, min, 2, bounds, target=0.1, key=KEY, max_evaluations=500)


def test_shortfall_of_a_very_heavy_tail_is_not_ok(key):
    inputs = mj.Inputs([stats.pareto(1.1), stats.norm()])
    result = mj.estimate(lambda x: 1e3 - x[0], inputs, key=key, max_evaluations=24_000)
    with pytest.warns(mj.UnreliableEstimateWarning, match="HEAVY_TAILS"):
        assert not mj.analysis.shortfall(result).ok


def test_design_with_a_parameter_that_the_cost_rounds(key):
    def cost(p, x):
        return jnp.round(4 * p) / 4 - x[0]

    options = {"target": 1e-5, "key": key, "max_evaluations": 600}
    best = quietly(mj.analysis.design, lambda p: p, cost, 2, (2, 6), **options)
    assert best.ok and round(4 * best.parameters) in (18, 19)


@pytest.mark.slow
def test_a_likelihood_of_nan_is_named(key):
    with pytest.raises(ValueError, match="log_likelihood is NaN"):
        mj.analysis.given(
            lambda x: 3 - x[0], 2, lambda x: jnp.log(x[1]), key=key, max_evaluations=20_000
        )
