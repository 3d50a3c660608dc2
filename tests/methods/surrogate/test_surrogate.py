"""Hundreds of evaluations: the surrogate under every driver, and when the default takes it."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from scipy.stats import norm

import mppca_jax as mj
from benchmarks.costly import unfit_costs
from mppca_jax import analysis
from mppca_jax.analysis import plots
from mppca_jax.driver._job import make_job
from mppca_jax.inputs._inputs import as_inputs
from tests import simulators
from tests.helpers import DATA, Plane, approx, assert_holds, quietly

INPUTS = mj.Inputs({"strength": stats.norm(30, 4), "load": stats.norm(15, 3)})
OPTIONS = {"key": jax.random.key(0), "max_evaluations": 80}


def margin(x):
    return x["strength"] - x["load"]


class Logged:
    """Two margins in unlike units. The first has a mode on each side."""

    def __init__(self, limit=None):
        self.seen, self.limit = [], limit

    def __call__(self, u):
        if len(self.seen) == self.limit:
            raise KeyboardInterrupt
        self.seen.append(tuple(u))
        return [1e6 * (3.5**2 - u[0] ** 2), 3.2 - u[1]]


SHARES = np.array([2 * norm.sf(3.5), norm.sf(3.2)])


@pytest.fixture(scope="module")
def logged():
    return mj.estimate(mj.blackbox(cost := Logged()), 2, **OPTIONS), cost.seen


def small(cost, **options):
    return quietly(mj.estimate, mj.blackbox(cost, batched=True), 2, **OPTIONS | options)


def test_margins_get_their_own_probabilities(logged):
    result, seen = logged
    assert_holds(result, SHARES.sum())
    assert (result.route, result.num_evaluations, len(seen)) == ("surrogate", 80, 80)
    np.testing.assert_allclose(result.margin_probabilities, SHARES, rtol=0.03)
    # No check disagreed, and the error bar still allows for what 28 of them can miss.
    assert 1 / 28 < result.cov < 0.05


def test_only_simulated_failures_are_handed_back(logged, key):
    result, seen = logged
    modes = analysis.failure_modes(result)
    failures = np.asarray(result.sample_failures(key, 2000), float)
    for u in (*failures, *(mode.typical.astype(float) for mode in modes)):
        assert tuple(u) in seen and min(Logged()(u)) <= 0
    shares = SHARES / SHARES.sum()
    assert np.mean(failures[:, 1] >= 3.2) == approx(shares[1], abs=0.04)
    expected = [shares[1], shares[0] / 2, shares[0] / 2]
    np.testing.assert_allclose([mode.share for mode in modes], expected, atol=0.03)
    assert [mode.margin for mode in modes] == [1, 0, 0]


@pytest.mark.slow
def test_analysis_of_named_inputs(tmp_path, key):
    mj.save(tmp_path / "r.npz", mj.estimate(mj.blackbox(margin), INPUTS, **OPTIONS))
    result = mj.load(tmp_path / "r.npz")
    assert analysis.rank_inputs(result) == approx({"strength": 0.64, "load": 0.36}, abs=0.03)
    curve, truth = analysis.exceedance_curve(result, [0, 5, 10]), norm.sf([3, 2, 1])
    np.testing.assert_allclose(curve.probability, truth, rtol=0.1)
    assert np.all((curve.low < truth) & (truth < curve.high))
    assert analysis.threshold_for(result, norm.sf(2)) == approx(5, abs=0.2)
    probability = analysis.differentiable_probability(
        lambda shift, x: margin(x) + shift, INPUTS, result, key=key
    )
    assert jax.grad(probability)(0.0) == approx(-norm.pdf(3) / 5, rel=0.05)
    for name in ("convergence", "weights", "modes", "exceedance"):
        assert len(getattr(plots, name)(result).lines[0].get_xdata()) > 5
    pyplot.close("all")


def test_ask_and_tell_gives_the_same_answer(logged, tmp_path):
    run = mj.Run(2, **OPTIONS)
    while not run.done:
        batch = run.ask()
        mj.save(tmp_path / "run.npz", run)
        run = mj.load(tmp_path / "run.npz")
        run.tell([Logged()(u) for u in batch])
    assert run.result().probability == logged[0].probability


def test_a_small_batchs_costs_cannot_be_told_twice():
    run = mj.Run(2, **OPTIONS)
    run.tell(costs := 3 - run.ask()[:, 0])
    run.ask()
    with pytest.raises(ValueError, match="told already"):
        run.tell(costs)


@pytest.mark.slow
def test_sampling_starts_warm_from_a_surrogates_proposal(logged, key):
    box, proposal = mj.blackbox(Logged()), logged[0].proposal
    result = mj.estimate(box, 2, key=key, max_evaluations=4000, warm_start=proposal)
    assert_holds(result, SHARES.sum())


def test_a_checkpoint_resumes_with_other_workers(logged, tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyboardInterrupt):
        mj.estimate(mj.blackbox(Logged(limit=42)), 2, **options)
    with ThreadPoolExecutor(3) as executor:
        box = mj.blackbox(cost := Logged(), executor=executor)
        result = mj.estimate(box, 2, assume_same_model=True, **options)
    assert result.probability == logged[0].probability
    assert len(cost.seen) - result.num_retries == 80 - 42


def test_an_interrupt_while_thinking_loses_no_simulation(logged, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    options, first, second = OPTIONS | {"checkpoint": tmp_path / "run.npz"}, Logged(), Logged()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("mppca_jax.methods.surrogate.models.learnt", interrupted)
        mj.estimate(mj.blackbox(first), 2, **options)
    result = mj.estimate(mj.blackbox(second), 2, **options)
    assert result.probability == logged[0].probability
    assert len(first.seen) + len(second.seen) - result.num_retries == 80


def test_float64_with_progress(capsys):
    with jax.enable_x64(True):
        result = small(lambda x: 1e200 * (7 - x[:, 0]), progress=True)
        assert_holds(result, norm.sf(7))
    assert "80/80 evaluations" in capsys.readouterr().err


def test_batches_fill_the_workers():
    with ThreadPoolExecutor(6) as executor:
        result = mj.estimate(mj.blackbox(margin, executor=executor), INPUTS, **OPTIONS)
    assert_holds(result, norm.sf(3))
    assert set(result.history.num_samples.tolist()) == {6} and result.num_evaluations == 78


@pytest.mark.slow
def test_a_jax_cost_inside_and_outside_jit():
    outside = mj.estimate(Plane(3.0), 2, **OPTIONS)
    assert_holds(outside, norm.sf(3))

    def run(distance, method):
        return mj.estimate(Plane(distance), 2, method=method, **OPTIONS)

    inside = jax.jit(jax.vmap(lambda d: run(d, mj.Surrogate())))(jnp.array([3.0, 4.0]))
    np.testing.assert_allclose(inside.probability, norm.sf([3, 4]), rtol=0.02)
    assert "callback" not in str(jax.make_jaxpr(lambda d: run(d, None).probability)(3.0))


@pytest.mark.parametrize(
    "dim, budget, target, kind, surrogate",
    [
        (2, 9999, None, "compiled", True),
        (2, 10_000, None, "black box", False),
        (2, 200, None, "traced", False),
        (100, 150, None, "black box", False),
        (100, 150, None, "compiled", True),
        (100, None, None, "black box", True),
        (100, 50_000, 0.1, "black box", True),
        (2000, None, None, "black box", False),
        (2, None, None, "compiled", False),
        (2, None, 0.1, "compiled", True),
    ],
)
def test_the_defaults_choice(dim, budget, target, kind, surrogate, key):
    job = make_job(as_inputs(dim), key, None, budget, target, None, kind=kind)
    assert isinstance(job.method, mj.Surrogate) == surrogate


def test_no_budget_stops_once_the_checks_agree(key):
    result = mj.estimate(mj.blackbox(margin), INPUTS, key=key)
    assert_holds(result, norm.sf(3))
    assert result.num_evaluations <= 200 and result.cov <= 0.05


@pytest.mark.slow
def test_no_budget_goes_on_to_sampling_if_they_do_not(key, tmp_path):
    cost, truth = unfit_costs(2)["noise"]
    calls = []

    def counted(x):
        if sum(calls) > 2000 and 0 not in calls:
            calls.append(0)
            raise KeyboardInterrupt
        calls.append(len(x))
        return cost(x)

    box, path = mj.blackbox(counted, batched=True), tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        mj.estimate(box, 2, key=key, checkpoint=path)
    result = mj.estimate(box, 2, key=key, checkpoint=path)
    assert_holds(result, truth)
    assert result.route != "surrogate"
    assert sum(calls) == result.num_evaluations + result.num_retries


@pytest.mark.slow
def test_a_cost_that_does_not_fit_is_not_confidently_wrong():
    ratios = []
    for name in ("a step", "noise", "a hidden mode", "a steep second mode"):
        cost, truth = unfit_costs(2)[name]
        for seed in range(2):
            result = small(cost, key=jax.random.key(seed))
            ratios.append(float(result.probability / truth))
            low, high = result.confidence_interval(0.99)
            assert 1 / 4 < ratios[-1] < 4 or low <= truth <= high
            if result.status not in (mj.Status.POOR_SURROGATE, mj.Status.MISSED_MODE):
                assert_holds(result, truth, 0.99)
    assert 1 / 3 < np.median(ratios) < 3


@pytest.mark.slow
def test_a_steep_second_mode_is_within_reach():
    """About half of the runs answer it, and rounding decides which."""
    cost, truth = unfit_costs(2)["a steep second mode"]
    results = (small(cost, key=jax.random.key(seed)) for seed in range(12))
    assert_holds(next(result for result in results if result.ok), truth, 0.99)


def test_checks_that_agree_on_a_step_prove_little():
    result = small(lambda x: np.where(x[:, 0] > 1, -1.0, 1.0))
    assert result.status == mj.Status.POOR_SURROGATE and result.cov > 0.6 / 28**0.5 / 1.2


def test_a_failure_that_the_surrogate_only_memorises_is_not_passed_over():
    """It is flagged, or followed until it proves to be a dead end."""
    calls = []

    def cost(x):
        calls.append(np.array(x))
        return np.where(
            (len(calls) == 6) & (np.arange(len(x)) == np.argmin(x[:, 0])), -1, 3 - x[:, 0]
        )

    box, options = mj.blackbox(cost, batched=True), OPTIONS | {"max_evaluations": 200}
    result = quietly(mj.estimate, box, 10, **options)
    if result.status not in (mj.Status.MISSED_MODE, mj.Status.POOR_SURROGATE):
        lone, later = calls[5][np.argmin(calls[5][:, 0])], np.concatenate(calls[6:])
        cosines = later @ lone / np.linalg.norm(later, axis=1) / np.linalg.norm(lone)
        assert np.sum(cosines > 0.8) >= 20
        assert_holds(result, norm.sf(3))


@pytest.mark.parametrize(
    "cost, truth",
    [
        (lambda x: 1e30 * (3 - x[:, 0]), norm.sf(3)),
        (lambda x: 1e-30 * (7 - x[:, 0]), norm.sf(7)),
        (lambda x: np.exp(9) - np.exp(3 * x[:, 0]), norm.sf(3)),
        (lambda x: x[:, 0] - 3, norm.cdf(3)),
        (lambda x: np.where(x[:, 1] > 6, np.nan, 3 - x[:, 0]), norm.sf(3)),
        (lambda x: 0 * x[:, 0], 1),
    ],
    ids=["huge", "tiny and rare", "steep", "likely", "far NaN", "always"],
)
@pytest.mark.slow
def test_extreme_costs(cost, truth):
    result = small(cost)
    assert_holds(result, truth)
    assert result.probability == approx(truth, rel=0.03)


def test_nothing_fails_or_nans_matter():
    never = small(lambda x: 1 + x[:, 0] ** 2)
    assert (never.status, never.probability) == (mj.Status.NO_FAILURE_FOUND, 0)
    assert (
        small(lambda x: np.where(x[:, 0] > 3.2, np.nan, 3 - x[:, 0])).status == mj.Status.NAN_COSTS
    )


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"max_evaluations": 20}, "needs at least 30"),
        ({"method": mj.Surrogate(num_samples=20)}, "needs at least 120"),
        ({"method": mj.Surrogate(), "max_evaluations": 20_000}, "up to 1,000 inputs and 10,000"),
    ],
)
def test_bad_sizes(options, cause):
    with pytest.raises(ValueError, match=cause):
        small(lambda x: x[:, 0], **options)


@pytest.mark.parametrize(
    "name, budget, route",
    [
        ("v2_checkpoint_small_330", 1600, "fitted components"),
        ("v3_checkpoint_surrogate_90", 200, "surrogate"),
    ],
)
@pytest.mark.slow
def test_stored_checkpoints_go_on_as_they_began(name, budget, route, tmp_path, key):
    """Each name ends with the calls that were made before the run was interrupted."""
    path, box = shutil.copy(DATA / f"{name}.npz", tmp_path), mj.blackbox(simulators.logged)
    simulators.calls.update(seen=[], limit=None)
    result = quietly(mj.estimate, box, 2, key=key, max_evaluations=budget, checkpoint=path)
    assert result.route == route
    assert result.probability == approx(1 - norm.cdf(3) ** 2, rel=0.15)
    new = len(simulators.calls["seen"]) - result.num_retries
    assert new == result.num_evaluations - int(name.split("_")[-1])


def test_a_larger_budget_looks_further(key):
    box = mj.blackbox(lambda x: 4 - x[:, 0], batched=True)
    result = mj.estimate(box, 6, key=key, max_evaluations=4800)
    assert_holds(result, norm.sf(4))
    assert result.detection_limit < 1e-3 * result.probability
