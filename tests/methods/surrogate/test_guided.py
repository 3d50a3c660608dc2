"""Many inputs and few runs: paraboloids at the design points, and their links."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

import mppca_jax as mj
from benchmarks.costly_models import MODELS, TROUGH
from mppca_jax.methods.surrogate.models import _link
from mppca_jax.methods.surrogate.models._following import Tangent
from mppca_jax.methods.surrogate.models._paraboloids import Paraboloid, Paraboloids
from tests.helpers import approx, assert_holds, quietly

DIM = 30
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, 3)))[0]


def beyond_a_parabola(offset, curvature):
    return integrate.quad(lambda u: norm.pdf(u) * norm.sf(offset + curvature * u**2 / 2), -9, 9)[0]


def run(margin, budget=600, seed=0, **options):
    """Of a margin of three directions, as a plain black box."""
    box = mj.blackbox(lambda x: margin(*(x @ AXES).T), batched=True)
    return quietly(
        mj.estimate, box, DIM, key=jax.random.key(seed), max_evaluations=budget, **options
    )


@pytest.mark.parametrize("seed", range(4))
def test_samples_of_paraboloids_are_weighted_as_the_prior(seed):
    rng = np.random.default_rng(seed)
    offsets, curvature = rng.uniform(3, 4, 2), rng.uniform(-0.15, 2)
    first, second = (
        Tangent(b * a, a, b, 0, AXES[:0]) for b, a in zip(offsets, AXES.T, strict=False)
    )
    guide = Paraboloids(
        [Paraboloid(first, AXES[:, 2:], np.array([curvature])), Paraboloid.flat(second)]
    )
    drawn = guide.draw(rng.uniform(-0.2, 0.2, 2), rng, 40_000)
    truth = beyond_a_parabola(offsets[0], curvature) + norm.sf(offsets[1])
    assert drawn.masses @ (drawn.distance <= 0) == approx(truth, rel=0.05)
    assert drawn.masses.sum() == approx(1, rel=0.05)


def test_a_link_finds_the_few_terms_that_the_guide_lacks():
    rng = np.random.default_rng(0)
    x, guessed = rng.normal(size=(2, 200, DIM)), rng.uniform(-0.6, 0.6, (2, 200))
    true = guessed - 0.1 + 0.1 * (x[..., 7] ** 2 - 1) + 0.1 * x @ AXES[:, 0]
    noisy = 50 * (true[0] + 0.02 * rng.normal(size=200))
    link = _link.fitted(x[0], guessed[0], noisy[:, None], AXES)
    assert np.std(link.distance(x[1], guessed[1]) - true[1]) < 0.025
    assert link.scatter == approx(0.02, rel=0.3) and link.slope == approx(50, rel=0.15)


@pytest.mark.parametrize(
    "margin, truth",
    [
        (lambda a, b, c: 1e6 * (4 + 0.1 * b**2 - a), beyond_a_parabola(4, 0.2)),
        (lambda a, b, c: np.exp(2) - np.exp(a / 2), norm.sf(4)),
        (lambda a, b, c: np.minimum(4 - a, 4.2 + a), norm.sf(4) + norm.sf(4.2)),
        (lambda a, b, c: np.minimum(4 - a, 20 * (3.8 - b)), norm.sf(4) + norm.sf(3.8)),
        (lambda a, b, c: np.minimum(4 - a, 2), norm.sf(4)),
        (lambda a, b, c: np.round(4 - a, 4), norm.sf(4)),
        (lambda a, b, c: a - 1, norm.cdf(1)),
    ],
    ids=["curved", "exponential", "two limits", "a steep mode", "capped", "printed", "likely"],
)
def test_differences_answer_a_plain_black_box(margin, truth):
    result = run(margin)
    assert_holds(result, truth)
    assert result.route == "surrogate" and result.cov < 0.06 and result.num_evaluations == 600


def test_each_margin_gets_its_probability_and_its_mode():
    result = run(lambda a, b, c: np.c_[1e3 * (4 - a), 3.8 - b])
    shares = norm.sf([4, 3.8])
    np.testing.assert_allclose(result.margin_probabilities, shares, rtol=0.1)
    modes = mj.analysis.failure_modes(result)
    assert [mode.margin for mode in modes] == [1, 0]
    assert modes[0].share == approx(shares[1] / shares.sum(), abs=0.05)


@pytest.mark.parametrize(
    "margin",
    [
        lambda a, b, c: np.where(b > 3.5, -1, 4 - a),
        lambda a, b, c: np.where(a > 4, -1.0, 1.0),
        lambda a, b, c: np.where(b > 3.5, np.nan, 4 - a),
    ],
    ids=["a jump to another mode", "pass or fail", "NaN"],
)
def test_what_no_slope_leads_to_is_flagged(margin):
    assert not run(margin).ok


def test_nothing_fails():
    result = run(lambda a, b, c: 1 + a**2)
    assert (result.status, result.probability) == (mj.Status.NO_FAILURE_FOUND, 0)


def test_a_target_spends_hundreds_and_not_thousands():
    result = run(lambda a, b, c: 4 + 0.05 * b**2 - a, None, target_cov=0.1)
    assert_holds(result, beyond_a_parabola(4, 0.1))
    assert result.cov <= 0.1 and result.num_evaluations < 600


def test_more_runs_do_better_across_two_thousand():
    covs = [run(lambda a, b, c: 4 + 0.05 * b**2 - a, n).cov for n in (600, 2000, 5000)]
    assert covs[0] > covs[1] > covs[2]


@pytest.mark.slow
def test_sampling_takes_over_within_the_budget(key, tmp_path):
    calls = []

    def cost(x):
        calls.append(len(x))
        if len(calls) == 25:
            raise KeyboardInterrupt
        return np.where(x @ AXES[:, 1] > 3.5, -1, 4 - x @ AXES[:, 0])

    box, path = mj.blackbox(cost, batched=True), tmp_path / "run.npz"
    options = {"key": key, "max_evaluations": 9000, "checkpoint": path}
    with pytest.raises(KeyboardInterrupt):
        mj.estimate(box, DIM, **options)
    result = mj.estimate(box, DIM, **options)
    assert_holds(result, norm.sf(3.5) + norm.sf(4))
    assert result.route != "surrogate" and 8000 < result.num_evaluations <= 9000
    assert sum(calls) - calls[24] == result.num_evaluations + result.num_retries
    assert mj.estimate(box, DIM, **options).probability == result.probability


def test_a_jax_costs_gradients_give_the_curvature(key):
    model = MODELS["seepage"]
    with jax.numpy_dtype_promotion("standard"):
        result = mj.estimate(lambda x: model.fine(x, jnp), model.dim, key=key, max_evaluations=400)
    assert_holds(result, model.probability)
    assert result.cov < 0.08 and result.num_gradients > 10


@pytest.mark.slow
def test_a_sharp_trough_in_500_inputs(key):
    result = mj.estimate(lambda x: TROUGH.fine(x, jnp), 500, key=key, max_evaluations=600)
    assert_holds(result, beyond_a_parabola(4, 5))
    assert result.cov < 0.06


def test_a_stored_run_whose_questions_were_others_still_ends_well(monkeypatch):
    asked = mj.Run(25, key=jax.random.key(0), max_evaluations=200)
    while asked.num_evaluations < 20:
        asked.tell(2.5 - asked.ask().sum(axis=1) / 5)
    monkeypatch.setattr("mppca_jax.methods.surrogate._laboratory._DIFFERENCE", 0.5)
    while not asked.done:
        asked.tell(2.5 - asked.ask().sum(axis=1) / 5)
    assert_holds(asked.result(), norm.sf(2.5))


@pytest.mark.parametrize("budget", [30, 60, 80])
def test_a_budget_too_small_for_a_gradient_is_kept_and_flagged(budget):
    result = run(lambda a, b, c: 4 - a, budget, method=mj.Surrogate())
    assert result.num_evaluations == budget
    low, high = result.confidence_interval()
    assert not result.ok or low < norm.sf(4) < high
