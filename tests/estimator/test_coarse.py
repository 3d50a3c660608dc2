"""A coarse model searches and learns, and the fine one corrects it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import mppca_jax as mj
from tests.helpers import approx, assert_holds, quietly

OPTIONS = {"key": jax.random.key(0), "max_evaluations": 200, "coarse_evaluations": 48_000}
TRUTH = norm.sf(4)


def fine(x):
    return 4 - x[..., :4].sum(axis=-1) / 2


def shifted(x):
    return 1e3 * (fine(x) + 0.2 + 0.05 * x[..., 5])


class Counted:
    def __init__(self, margin, limit=np.inf):
        self.margin, self.limit, self.calls = margin, limit, 0

    def __call__(self, x):
        if self.calls + len(x) > self.limit:
            raise KeyboardInterrupt
        self.calls += len(x)
        return self.margin(x)


def run(cost=fine, coarse=shifted, **options):
    cost, coarse = (mj.blackbox(each, batched=True) for each in (cost, coarse))
    return quietly(mj.estimate, cost, 40, coarse=coarse, **OPTIONS | options)


def test_the_answer_is_the_fine_models_and_both_are_counted(tmp_path):
    result = run(cost := Counted(fine), coarse := Counted(shifted))
    assert_holds(result, TRUTH)
    assert result.cov < 0.07 and result.num_evaluations == cost.calls == 200
    assert 45_000 < result.num_coarse_evaluations == coarse.calls <= 48_000
    assert np.all(fine(result.sample_failures(OPTIONS["key"], 50)) <= 0)
    # So few fine runs cannot have looked as far as the coarse ones.
    assert result.detection_limit > 1e-8
    mj.save(tmp_path / "result.npz", result)
    assert f"{coarse.calls:,}" in str(mj.load(tmp_path / "result.npz"))


def test_a_poor_model_leaves_no_bias():
    def poor(x):
        return 4.2 - (0.95 * x[:, :4].sum(axis=1) / 2 + 0.3 * np.sin(3 * x[:, 4:]).sum(axis=1) / 4)

    results = [
        run(coarse=poor, key=jax.random.key(seed), max_evaluations=400) for seed in range(12)
    ]
    ratios = np.array([float(result.probability) / TRUTH for result in results])
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std(ddof=1) / 12**0.5 < 0.3


def test_a_mode_that_the_coarse_model_lacks_is_learnt_or_else_flagged():
    def both(x):
        return np.minimum(fine(x), 3.8 - x[:, 9])

    assert_holds(run(both, max_evaluations=600), TRUTH + norm.sf(3.8))
    jumping = run(lambda x: np.where(x[:, 9] > 3.5, -1, fine(x)))
    assert jumping.status == mj.Status.MISSED_MODE


def test_a_coarse_model_that_never_fails_or_fails_elsewhere_misleads_nobody():
    assert_holds(run(coarse=lambda x: 1 + x[:, 0] ** 2, max_evaluations=400), TRUTH)
    elsewhere = run(coarse=lambda x: 4 - x[:, 9], max_evaluations=400)
    low, high = elsewhere.confidence_interval(0.999)
    assert not elsewhere.ok or low < TRUTH < high


def test_the_models_may_have_other_margins_and_be_of_other_kinds():
    cost = mj.blackbox(lambda x: {"main": fine(x), "remote": 9 - x[..., 7]}, batched=True)
    result = mj.estimate(cost, 40, coarse=shifted, **OPTIONS)
    assert_holds(result, TRUTH)
    assert result.margin_names == ("main", "remote")
    assert result.margin_probabilities[0] == approx(result.probability, rel=1e-3)


@pytest.mark.parametrize("limits", [(np.inf, 9000), (np.inf, 35_000), (90, np.inf)])
def test_a_checkpoint_repeats_no_run_of_either(limits, tmp_path):
    first, second = [Counted(fine, limits[0]), Counted(shifted, limits[1])], None
    options = {"checkpoint": tmp_path / "run.npz", "assume_same_model": True}
    with pytest.raises(KeyboardInterrupt):
        run(*first, **options)
    result = run(*(second := [Counted(fine), Counted(shifted)]), **options)
    assert result.probability == run().probability
    assert first[0].calls + second[0].calls == result.num_evaluations
    assert first[1].calls + second[1].calls == result.num_coarse_evaluations


def test_a_checkpoint_is_refused_for_another_coarse_model_or_none(tmp_path):
    run(checkpoint=(path := tmp_path / "run.npz"))
    with pytest.raises(ValueError, match="another model"):
        run(coarse=lambda x: fine(x) + 0.1, checkpoint=path)
    with pytest.raises(ValueError, match="another coarse model"):
        mj.estimate(
            mj.blackbox(fine, batched=True),
            40,
            key=OPTIONS["key"],
            max_evaluations=200,
            checkpoint=path,
        )


@pytest.mark.slow
def test_under_jit():
    def estimate(shift):
        return mj.estimate(lambda x: fine(x) + shift, 40, coarse=shifted, **OPTIONS)

    result = jax.jit(estimate)(jnp.asarray(0.1))
    assert_holds(result, norm.sf(4.1))
    assert result.num_coarse_evaluations > 45_000


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"coarse": 3}, "coarse must be a cost"),
        ({"coarse": shifted, "method": mj.CrossEntropy()}, "no other method"),
        ({"coarse": shifted, "coarse_evaluations": 10}, "coarse_evaluations"),
        ({}, "give coarse= too"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        mj.estimate(fine, 40, **OPTIONS | options)
