"""Named margins, the summary of a result, sensitivities, and analysis that does not mislead."""

import dataclasses
import io
import json
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from matplotlib.figure import Figure
from scipy import integrate, special, stats
from scipy.stats import norm

import mppca_jax as mj
from mppca_jax import analysis
from mppca_jax.inputs import by_moments
from tests.helpers import DATA, Plane, approx, assert_holds, quietly

PLAIN = {"key": jax.random.key(0), "max_evaluations": 192, "method": mj.MonteCarlo(num_samples=96)}
USUAL = {"key": jax.random.key(0), "max_evaluations": 24_000}
Pair = namedtuple("Pair", "yielding buckling")


@dataclasses.dataclass
class Record:
    yielding: float
    buckling: float


def drawn(plot, result):
    ax = plot(result, Figure().add_subplot())
    ax.figure.savefig(io.BytesIO())
    return ax


@pytest.mark.parametrize(
    "pack, names, order",
    [
        (lambda a, b, c: {"z": a, "deck": {"y": b, "x": c}}, "deck.x deck.y z", [2, 1, 0]),
        (lambda a, b, c: Pair(a, [b, c]), "yielding buckling[0] buckling[1]", [0, 1, 2]),
        (lambda a, b, c: Record(a, (b, c)), "buckling[0] buckling[1] yielding", [1, 2, 0]),
        (lambda a, b, c: (a, [b, c]), "0 1[0] 1[1]", [0, 1, 2]),
    ],
)
def test_any_pytree_is_the_same_margins_with_names(pack, names, order):
    def cost(u):
        return pack(1 - u[0], 0.5 - u[1], u[0])

    plain = mj.estimate(lambda u: [1 - u[0], 0.5 - u[1], u[0]], 2, **PLAIN)
    assert plain.margin_names == ("margin 0", "margin 1", "margin 2")
    for result in (mj.estimate(cost, 2, **PLAIN), mj.estimate(mj.blackbox(cost), 2, **PLAIN)):
        assert result.margin_names == tuple(names.split())
        np.testing.assert_array_equal(
            result.margin_probabilities, plain.margin_probabilities[np.array(order)]
        )


def columns(u):
    return {"stress": 1 - u[..., 0], "drift": 2 - u}


def test_names_pass_through_every_driver(tmp_path):
    options = {name: PLAIN[name] for name in ("max_evaluations", "method")}
    results = [
        jax.jit(lambda key: mj.estimate(columns, 2, key=key, **options))(PLAIN["key"]),
        mj.estimate(mj.blackbox(columns, batched=True), 2, checkpoint=tmp_path / "a", **PLAIN),
        mj.load(tmp_path / "a").result(),
    ]
    run = mj.Run(2, **PLAIN)
    run.tell([columns(row) for row in run.ask()])
    with pytest.raises(TypeError, match="same margins"):
        run.tell({"stress": run.ask()[:, 0], "sway": run.ask()})
    run.tell(columns(run.ask()))
    mj.save(tmp_path / "b", run.result())
    for result in (*results, mj.load(tmp_path / "b")):
        assert result.margin_names == ("drift[0]", "drift[1]", "stress")
        np.testing.assert_allclose(result.margin_probabilities, results[0].margin_probabilities)


@pytest.mark.parametrize("wrap", [lambda cost: cost, mj.blackbox])
@pytest.mark.parametrize(
    "cost, text",
    [
        (lambda u: {"a": u[0], "b": u[1] > 0}, "margin 'b'.*boolean"),
        (lambda u: {"a": u[0], "b": None}, "margin 'b'.*real number"),
        (lambda u: {"a": u[0], "b": "fine"}, "margin 'b'.*real number"),
        (lambda u: {}, "no margins"),
    ],
)
def test_bad_margins_are_named(wrap, cost, text):
    with pytest.raises(TypeError, match=text):
        mj.estimate(wrap(cost), 2, **PLAIN)


def test_version_4_files_keep_names_and_labels():
    result, run = mj.load(DATA / "v4_result.npz"), mj.load(DATA / "v4_run.npz")
    assert result.margin_names == ("grip", "sway") and result.probability == approx(
        91 / 192, rel=1e-6
    )
    assert set(result.sample_failures(PLAIN["key"], 99)["road"].label) == {"dry", "wet"}
    batch = run.ask()
    assert set(batch["road"]) == {"dry", "wet"} and batch["bumps"].shape == (96, 5)
    run.tell(np.c_[batch["bumps"][:, 0], batch["bumps"][:, 1]])
    assert run.result().margin_names == ("grip", "sway")


def three_ways(u):
    return {"$_load{$": 3.5 - u[0], "_wind": 3.7 - u[1], "a": 5.4 - u[2], "b": 5.5 - u[3]}


@pytest.fixture(scope="module")
def named():
    return mj.estimate(three_ways, 10, **USUAL)


def test_summary(named):
    summary = json.loads(json.dumps(named.to_dict(), allow_nan=False))
    assert summary["status"] == "OK" and summary["num_evaluations"] == named.num_evaluations
    assert summary["reliability_index"] == approx(norm.isf(summary["probability"]), rel=1e-5)
    assert summary["reliability_interval"] == approx(
        norm.isf(summary["confidence_interval"][::-1]), rel=1e-5
    )
    assert summary["margins"][1]["name"] == "_wind"
    assert summary["margins"][1]["probability"] == approx(norm.sf(3.7), rel=0.1)
    assert "_wind 0.0001" in repr(named)
    rows = [line.split() for line in repr(named.history).splitlines()]
    assert len(rows) == named.history.length + 1 and rows[-1][-1] == f"{named.num_evaluations:,}"
    nothing = quietly(mj.estimate, Plane(9.0), 2, **PLAIN).to_dict()
    assert nothing["reliability_index"] is None and json.dumps(nothing, allow_nan=False)


@given(index=st.floats(-3, 37))
def test_reliability_index_outlives_the_probability(named, index):
    log = jnp.float32(norm.logsf(index))
    result = dataclasses.replace(named, log_probability=log, probability=jnp.exp(log))
    assert result.reliability_index == approx(index, abs=1e-3)


def test_modes_have_names_and_negligible_ones_are_one_entry(named):
    modes = analysis.failure_modes(named)
    assert [mode.name for mode in modes] == ["$_load{$", "_wind", "other"]
    assert sum(mode.share for mode in modes) == approx(1, rel=1e-9)
    texts = [text.get_text() for text in drawn(analysis.plots.modes, named).get_legend().texts]
    assert [text.split(", ")[1] for text in texts] == ["$_load{$", "_wind", "other"]
    assert analysis.design_point(three_ways, 10, modes[1]).reliability_index == approx(
        3.7, abs=0.01
    )


@pytest.mark.slow
def test_a_series_is_one_mode_with_its_timing():
    limits = 4 + ((np.arange(40) - 25) / 15) ** 2

    def cost(u):
        return {"sway": jnp.asarray(limits, u.dtype) - u[:40], "anchor": 3.8 - u[40]}

    result = mj.estimate(cost, 41, **USUAL)
    series, anchor = analysis.failure_modes(result)
    assert (series.name, anchor.name, anchor.timing) == ("sway", "anchor", None)
    truth = norm.sf(limits) / norm.sf(limits).sum()
    np.testing.assert_allclose(np.cumsum(series.timing), np.cumsum(truth), atol=0.03)
    assert drawn(analysis.plots.modes, result).get_title() == "When it fails"
    assert "and 37 less likely" in repr(result)


def test_analysis_of_a_poor_run_says_so():
    result = quietly(mj.estimate, Plane(2.0), 2, **PLAIN)
    assert not result.ok and 0 < result.effective_sample_size < 10
    for function in (
        analysis.rank_inputs,
        analysis.exceedance_curve,
        lambda result: analysis.threshold_for(result, 0.3),
        lambda result: analysis.sensitivities(result, 2),
        analysis.failure_modes,
    ):
        with pytest.warns(mj.UnreliableEstimateWarning, match="not ok") as caught:
            found = function(result)
        assert caught[0].filename == __file__
    assert found[0].share_error > 0.09
    for name in ("convergence", "weights", "modes", "ranking", "exceedance"):
        assert "TOO_FEW_FAILURES" in drawn(getattr(analysis.plots, name), result).get_title()


def test_equal_inputs_do_not_stand_out_and_the_curve_never_falls():
    result = mj.estimate(lambda x: 3.5 - abs(x.sum()) / 40**0.5, 40, **USUAL)
    ranks = analysis.rank_inputs(result)
    scores = [(share - 1 / 40) / ranks.errors[name] for name, share in ranks.items()]
    assert 0.7 < np.std(scores) < 1.3
    assert drawn(analysis.plots.ranking, result).get_title() == "No input stands out"
    curve = analysis.exceedance_curve(result, np.linspace(-0.5, 3, 701), level=0.999)
    assert np.all(np.diff(curve.probability) >= 0)
    assert curve.probability[100] == approx(result.probability, rel=1e-5)
    truth = 2 * norm.sf(3.5 - curve.thresholds)
    assert np.all((curve.low < truth) & (truth < curve.high))


def slopes_of(probability, mean, std):
    step = 1e-4 * std
    return [
        (probability(mean + a, std + b) - probability(mean - a, std - b)) / (2 * step)
        for a, b in ((step, 0), (0, step))
    ]


def assert_slopes(found, truth, widest):
    for value, error, exact in zip(found[2:6:2], found[3:6:2], truth, strict=True):
        assert abs(value - exact) < 3.5 * error < widest * abs(exact)


FAMILIES = "normal lognormal gumbel weibull frechet gamma beta uniform exponential"


@pytest.mark.parametrize("family", FAMILIES.split())
@pytest.mark.slow
def test_sensitivities_of_a_black_box_match_closed_forms(family):
    options = {"bounds": (0, 30)} if family == "beta" else {}

    def probability(mean, std):
        load = by_moments(family, mean, std, **options)
        z = np.linspace(-8, 8, 4001)
        x = np.where(z < 0, load.ppf(special.ndtr(z)), load.isf(special.ndtr(-z)))
        return integrate.trapezoid(norm.pdf(z) * norm.cdf(x, 22, 2.5), z)

    load = by_moments(family, 10, 2, **options)
    inputs = mj.Inputs({"load": load, "limit": norm(22, 2.5), "idle": norm(np.zeros(8))})
    box = mj.blackbox(lambda x: x["limit"] - x["load"], batched=True)
    result = mj.estimate(box, inputs, **USUAL)
    assert_holds(result, probability(10, 2))
    found = analysis.sensitivities(result, inputs)
    assert found["load"][:2] == approx((10, 2), rel=1e-4)
    assert_slopes(found["load"], slopes_of(probability, 10, 2), widest=0.5)
    assert abs(found["idle[3]"].by_mean) < 3.5 * found["idle[3]"].by_mean_error


@pytest.mark.slow
def test_sensitivities_under_correlation_leave_out_what_has_none():
    marginals = {
        "a": norm(1, 2),
        "b": norm(0, 1),
        "count": stats.poisson(2),
        "wild": stats.cauchy(),
    }
    inputs = mj.Inputs(marginals | {"idle": norm(np.zeros(6))}, {("a", "b"): 0.5})
    result = mj.estimate(lambda x: 10 - x["a"] - x["b"], inputs, **USUAL)
    found = analysis.sensitivities(result, inputs)
    assert list(found)[:3] == ["a", "b", "idle[0]"]
    truth = slopes_of(lambda m, s: norm.sf(10, m, (s**2 + 1 + s) ** 0.5), 1, 2)
    assert_slopes(found["a"], truth, widest=0.1)
