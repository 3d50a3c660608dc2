"""The default on random problems with exact answers, and those answers themselves."""

import jax
import numpy as np
import pytest
from scipy.stats import ncx2, norm

import mppca_jax as mj
from benchmarks import calibration, random_problems
from tests.helpers import approx, assert_holds, quietly


@pytest.mark.parametrize("shape", random_problems.SHAPES)
def test_a_shape_has_its_stated_probability(shape):
    margin, probability, span = random_problems.SHAPES[shape]
    b, c = np.array([2.0]), np.array([np.mean(span) + 0.1])
    u = np.random.default_rng(0).normal(size=(400_000, 1, random_problems.WIDTH))
    exact = probability(b[0], c[0])
    assert np.mean(margin(u, b, c, np) <= 0) == approx(exact, abs=4 * (exact / len(u)) ** 0.5)


@pytest.mark.parametrize("name", random_problems.DISTORTIONS)
def test_a_distortion_keeps_the_sign(name):
    u = 3 * np.random.default_rng(0).normal(size=(10_000, random_problems.WIDTH))
    bent = random_problems.DISTORTIONS[name](u[:, 1], u, np)
    np.testing.assert_array_equal(bent <= 0, u[:, 1] <= 0)


def run(cost, seed=0):
    box = mj.blackbox(cost, batched=True, chunk_size=10**6)
    return quietly(mj.estimate, box, 12, key=jax.random.key(seed), max_evaluations=5000)


@pytest.mark.parametrize(
    ("hidden", "probability"),
    [
        (lambda x: 2.2 - x[:, 1:4].min(axis=1), norm.sf(2.2) ** 3),
        (lambda x: np.hypot(x[:, 1] - 5.8, x[:, 2]) - 1.3, ncx2.cdf(1.3**2, 2, 5.8**2)),
    ],
    ids=["corner", "ball"],
)
@pytest.mark.slow
def test_a_mode_that_no_slope_leads_to(hidden, probability):
    result = run(lambda x: np.minimum(4.5 - x[:, 0], 50 * hidden(x)))
    assert_holds(result, norm.sf(4.5) + probability)
    assert result.route == "design points" and result.cov < 0.06


@pytest.mark.slow
def test_a_mode_that_is_planted_at_the_detection_limit_is_met():
    plain = run(lambda x: 4 - x[:, 0])
    limit = float(plain.detection_limit)
    assert limit < norm.sf(4) / 1000 and f"{limit:.0e} or more" in repr(plain)
    assert quietly(calibration.planted, calibration.ROWS["box5000"], range(20)) >= 0.8


@pytest.mark.slow
def test_ok_runs_are_right():
    figures = quietly(calibration.score, calibration.ROWS["box5000"], range(40))
    assert figures["wrong"] <= 1 and figures["hold"] >= 0.85 and figures["close"] >= 0.75


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "seed"),
    [
        ("shapes", 7020),
        ("shapes", 7034),
        ("jax20000", 7053),
        # In these, the chains measure a thirtieth of a mode that the proposal lacks.
        ("more20000", 100_072),
        ("rough20000", 100_199),
        # In these, tangent planes lie on the faces of a corner that is never drawn.
        ("more20000", 10_000_011),
        ("more20000", 10_000_041),
    ],
)
def test_slabs_and_corners_among_other_modes_are_not_lost_in_silence(row, seed):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        result, _, truth = quietly(calibration.run, calibration.ROWS[row], seed)
    if result.status != mj.Status.MISSED_MODE:
        assert_holds(result, truth)


@pytest.mark.slow
def test_shells_among_many_events_are_covered():
    """Its first batch of search fills every slot, with failures that lie in several modes."""
    result, _, truth = quietly(calibration.run, calibration.ROWS["many"], 700_070)
    assert_holds(result, truth)
    assert result.probability == approx(truth, rel=0.06)
