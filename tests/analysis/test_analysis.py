import io
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import prdc
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.stats import norm
from sklearn.cluster import KMeans

import mppca_jax as mj
from benchmarks.reliability_suite import PROBLEMS
from mppca_jax import analysis
from mppca_jax.analysis import plots
from mppca_jax.bench._scores import trajectories
from mppca_jax.evaluation import CostError
from mppca_jax.problems import F16GCAS, Branches, Oscillator, Scalar
from tests.helpers import Plane, approx, assert_holds, optimized

BRANCHES = Scalar(Branches(40))
NAMED = mj.Inputs(
    {"$unused_{$": norm(), "load": norm(10, 3), "wind": norm([0] * 7, 1), "strength": norm(30, 4)}
)


def margin(x):
    return x["strength"] - x["load"]


@pytest.fixture(scope="module")
def branches():
    return mj.estimate(BRANCHES, 40, key=jax.random.key(0), max_evaluations=24_000)


@pytest.fixture(scope="module")
def named():
    return mj.estimate(margin, NAMED, key=jax.random.key(0), max_evaluations=24_000)


@pytest.fixture(scope="module")
@optimized()
def f16():
    return mj.estimate(F16GCAS(), 202, key=jax.random.key(0), max_evaluations=60_000)


def test_branches_has_four_equal_modes(branches):
    modes = analysis.failure_modes(branches)
    assert [mode.rank for mode in modes] == [1] * 4
    for mode in modes:
        assert abs(mode.share - 0.25) < 3.5 * mode.share_error < 0.03
        assert BRANCHES(mode.typical) <= 0
    assert len({int(jnp.argmin(Branches(40)(mode.typical))) for mode in modes}) == 4
    point = analysis.design_point(BRANCHES, 40, modes[0])
    assert point.converged
    np.testing.assert_allclose(np.abs(point.input), 3.5 / np.sqrt(40), atol=2e-3)


def test_sparse_corners_do_not_join_the_sides_of_a_square():
    def cost(u):
        return 3 - jnp.max(jnp.abs(u[:2]))

    for seed in range(8):
        result = mj.estimate(cost, 40, key=jax.random.key(seed), max_evaluations=24_000)
        shares = [mode.share for mode in analysis.failure_modes(result)]
        assert shares == approx([0.25] * 4, abs=0.04)


@pytest.mark.slow
def test_three_unequal_modes(key):
    dim, cost, truth, _ = PROBLEMS["three_modes_d200"]
    result = mj.estimate(cost, dim, key=key, max_evaluations=60_000)
    assert_holds(result, truth)
    shares = [mode.share for mode in analysis.failure_modes(result)]
    np.testing.assert_allclose(shares, norm.sf([5, 5.2, 5.5]) / truth, rtol=0.12)


@pytest.mark.slow
def test_curved_mode_has_its_rank_and_design_point(key):
    dim, cost, truth, _ = PROBLEMS["paraboloid_d100"]
    result = mj.estimate(cost, dim, key=key, max_evaluations=50_000)
    assert_holds(result, truth)
    (mode,) = analysis.failure_modes(result)
    assert mode.rank == 3
    assert analysis.design_point(cost, dim, mode).reliability_index == approx(1, abs=2e-3)


@pytest.mark.slow
def test_f16_has_a_stall_and_two_collisions(f16):
    assert f16.probability == approx(6.16e-4, rel=0.12)
    modes = analysis.failure_modes(f16)[:3]
    assert sorted((mode.margin, round(mode.centre[0] / 2)) for mode in modes) == [
        (0, -1),
        (0, 1),
        (1, 0),
    ]
    assert sum(mode.share for mode in modes) > 0.95


@optimized()
@pytest.mark.slow
def test_stalls_alone_score_worse_in_trajectory_space(f16):
    x = f16.sample_failures(jax.random.key(1), 6000)
    paths = np.asarray(trajectories(F16GCAS(), x))
    reference, both = analysis.ReferenceSet(paths[:1000]), paths[1000:]
    stalls = both[both[..., 0].min(axis=1) > 0]
    assert reference.coverage(stalls) < 0.45 < 0.75 < reference.coverage(both)
    assert reference.ndb(both) < 0.2 < 0.7 < reference.ndb(stalls)


def test_design_point_and_ranking_by_name(named):
    (mode,) = analysis.failure_modes(named)
    point = analysis.design_point(margin, NAMED, mode)
    assert point.reliability_index == approx(4, abs=2e-3)
    assert point.input["load"] == approx(10 + 3 * 4 * 0.6, abs=0.02)
    ranks = analysis.rank_inputs(named)
    assert list(ranks)[:2] == ["strength", "load"]
    assert ranks == approx({"strength": 0.64, "load": 0.36, "wind": 0, "$unused_{$": 0}, abs=0.02)
    assert analysis.rank_inputs(named, {"both": ["load", 9], "gust": ["wind[1]"]}) == approx(
        {"both": 1, "gust": 0}, abs=0.01
    )
    with pytest.raises(ValueError, match="not an input"):
        analysis.rank_inputs(named, {"group": ["lode"]})


@pytest.mark.parametrize("method", [mj.MonteCarlo(), mj.SubsetSimulation()], ids=["mc", "subset"])
def test_ranking_sees_modes_whose_shifts_cancel(key, method):
    result = mj.estimate(
        lambda u: 2.5 - jnp.abs(u[3]), 6, key=key, method=method, max_evaluations=200_000
    )
    assert analysis.rank_inputs(result)["x[3]"] > 0.98
    assert len(analysis.failure_modes(result)) == 2


def test_exceedance_curve_and_its_inverse(branches):
    curve = analysis.exceedance_curve(branches, level=0.999)
    truth = 1 - (1 - 2 * norm.sf(3.5 - curve.thresholds)) ** 2
    assert truth[0] > 0.45
    assert np.all((curve.low < truth) & (truth < curve.high) & (curve.high < 2.5 * curve.low))
    assert analysis.threshold_for(branches, 1e-2) == approx(3.5 - norm.isf(1e-2 / 4), abs=0.06)
    assert np.isnan(analysis.exceedance_curve(branches, [-9]).probability[0])
    with pytest.raises(ValueError, match="outside"):
        analysis.threshold_for(branches, 1e-30)


@pytest.mark.parametrize(
    "method",
    [mj.SequentialIS(), mj.SubsetSimulation(), mj.MonteCarlo()],
    ids=["sis", "subset", "mc"],
)
@pytest.mark.slow
def test_exceedance_curve_of_other_methods(key, method):
    curve = analysis.exceedance_curve(
        mj.estimate(Plane(3.0), 2, key=key, method=method, max_evaluations=60_000), level=0.999
    )
    truth = norm.sf(3 - curve.thresholds)
    assert np.all((curve.low < truth) & (truth < curve.high))


def test_gradient_on_a_linear_problem(named, key):
    probability = analysis.differentiable_probability(
        lambda p, x: 1e3 * (p["factor"] * x["strength"] - x["load"]), NAMED, named, key=key
    )

    def truth(factor):
        return jax.scipy.stats.norm.sf((30 * factor - 10) / jnp.sqrt(16 * factor**2 + 9))

    value, gradient = jax.value_and_grad(probability)({"factor": 1.0})
    assert value == approx(norm.sf(4), rel=0.03)
    assert gradient["factor"] == approx(jax.grad(truth)(1.0), rel=0.05)


@pytest.mark.slow
def test_gradient_on_two_modes_of_different_units(key):
    def cost(limits, u):
        return jnp.array([limits[0] - u[0], 50 * (limits[1] + u[0])])

    limits = jnp.array([3.0, 3.2])
    result = mj.estimate(lambda u: cost(limits, u), 4, key=key)
    gradient = jax.jit(jax.grad(analysis.differentiable_probability(cost, 4, result, key=key)))(
        limits
    )
    np.testing.assert_allclose(gradient, -norm.pdf(limits), rtol=0.05)


def test_metrics_match_independent_implementations():
    rng = np.random.default_rng(0)
    real, generated = (
        rng.normal(size=(1500, 5)),
        rng.normal(size=(1200, 5)) * [1, 1, 1, 0.5, 1] + 0.2,
    )
    reference = analysis.ReferenceSet(real)
    draws = np.random.default_rng(1).integers(1200, size=(25, 1000))
    expected = [
        prdc.compute_prdc(real[r], generated[g], 5)["coverage"]
        for r, g in zip(reference._draws, draws, strict=True)
    ]
    assert reference.coverage(generated) == approx(np.mean(expected), abs=1e-3)

    bins = KMeans(40, n_init=1, random_state=0).fit(reference._features(real))
    counts = np.array(
        [np.bincount(bins.predict(reference._features(s)), minlength=40) for s in (real, generated)]
    ).T
    differ = [
        stats.chi2_contingency([row, [1500, 1200] - row], correction=False).pvalue < 0.05
        for row in counts
    ]
    assert reference.ndb(generated) == np.mean(differ) > 0.2
    assert analysis.average_nll(real) == approx(-norm.logpdf(real).sum(axis=1).mean())
    assert analysis.relative_error(1.1, 2.0) == approx(-0.45)
    assert np.isnan(
        [
            reference.coverage(real[:999]),
            reference.ndb(real[:999]),
            analysis.average_nll(real[:999]),
        ]
    ).all()


def test_plots_draw_the_result(named):
    figure = Figure()
    functions = (plots.convergence, plots.weights, plots.modes, plots.ranking, plots.exceedance)
    axes = [plot(named, ax) for plot, ax in zip(functions, figure.subplots(5), strict=True)]
    figure.savefig(io.BytesIO())  # a name that is not valid mathtext must still draw
    assert axes == figure.axes
    assert axes[0].lines[0].get_ydata()[-1] == approx(named.probability, rel=1e-5)
    assert axes[1].lines[0].get_ydata().sum() == approx(1)
    assert axes[2].get_legend().texts[0].get_text() == "100.0%, margin 0"
    assert axes[3].get_yticklabels()[-1].get_text() == "strength"
    assert axes[4].lines[0].get_ydata()[-1] == approx(norm.sf(4), rel=0.1)


def test_trajectory_plot_colours_failures():
    x = np.random.default_rng(0).normal(size=(5, 100))
    ax = plots.trajectories(Oscillator(100), x[:1], x[1:], Figure().add_subplot())
    assert [line.get_color() == plots._RED for line in ax.lines] == [False] * 4 + [True]
    np.testing.assert_allclose(
        ax.lines[-1].get_ydata(), Oscillator(100).trajectories(x[:1])[0], atol=1e-6
    )


def test_black_box_design_point_counts_its_simulations(named):
    calls = []

    def counted(x):
        calls.append(x)
        return margin(x)

    (mode,) = analysis.failure_modes(named)
    with ThreadPoolExecutor(2) as executor:
        point = analysis.design_point(mj.blackbox(counted, executor=executor), NAMED, mode)
    value, _, index, converged, count = point
    assert converged and index == approx(4, abs=2e-3)
    assert value["load"] == approx(10 + 3 * 4 * 0.6, abs=0.02)
    assert count == len(calls) < 6 * (NAMED.dim + 2)
    for found in (point, analysis.design_point(margin, NAMED, mode)):
        first = dict(list(found.importance_factors.items())[:2])
        assert first == approx({"strength": 0.64, "load": 0.36}, abs=1e-3)


def started_at(*centre):
    return analysis.Mode(1.0, 0.0, 0.0, 0, 1, None, np.array(centre), np.array(centre))


@pytest.mark.parametrize(
    "cost, index",
    [
        (lambda u: 3 - u[0] + 2 * u[1] ** 2, 3),  # the plain HLRF steps diverge here
        (lambda u: 1e-20 * (3 - u[0] * u[1]), 6**0.5),
        (lambda u: np.exp(3 - u[0]) - 1, 3),
        (lambda u: u[0] - 5, -5),
    ],
)
def test_black_box_design_point_on_curved_boundaries(cost, index):
    point = analysis.design_point(mj.blackbox(cost), 2, started_at(4.5, 0.8))
    assert point.converged and point.reliability_index == approx(index, abs=5e-3)


@pytest.mark.parametrize("cost", [lambda u: np.sign(3 - u[0]), lambda u: np.nan])
def test_black_box_with_no_slope_has_no_design_point(cost):
    assert not analysis.design_point(mj.blackbox(cost), 2, started_at(3.5, 0.1)).converged


def test_design_point_of_a_black_box_that_always_raises_names_the_error():
    with pytest.raises(CostError, match="ZeroDivisionError"):
        analysis.design_point(mj.blackbox(lambda u: 1 / 0), 2, started_at(3.5, 0.1))


def test_importance_factors_of_correlated_inputs_ignore_their_order():
    marginals = {"a": stats.norm(0, 3), "b": stats.norm(0, 4)}
    for names in ("ab", "ba"):
        inputs = mj.Inputs({name: marginals[name] for name in names}, {("a", "b"): 0.5})
        box = mj.blackbox(lambda x: 20 - x["a"] - x["b"])
        point = analysis.design_point(box, inputs, started_at(3.0, 3.0))
        assert point.reliability_index == approx(20 / 37**0.5, abs=2e-3)
        assert point.importance_factors == approx({"b": 0.64, "a": 0.36}, abs=1e-3)
