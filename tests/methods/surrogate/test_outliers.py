import numpy as np
from scipy.stats import norm

from mppca_jax.gaussian_process import Model, draw_candidates, fit_proposal
from mppca_jax.methods.surrogate.models._outliers import following, outliers
from tests.gaussian_process.test_process import modelled


def test_only_surprises_outside_the_main_mode_are_outliers():
    rng = np.random.default_rng(0)
    model, candidates = modelled(lambda x: 3.5 - x[:, 0], 5, 150, rng, scale=3.5)
    assert len(outliers(model, candidates, 0, rng)) == 0
    beside = (model.x[:, 1] > 5) & (model.x[:, 0] < 0)
    model.surprising = lambda group: model.failed | beside
    assert beside.any()
    assert {tuple(x) for x in outliers(model, candidates, 0, rng)} >= set(
        map(tuple, model.x[beside])
    )
    assert np.all(outliers(model, candidates, 0, rng)[:, 0] < 3.5)


def test_failures_in_one_far_dip_do_not_vouch_for_each_other():
    rng = np.random.default_rng(0)
    dip = 9 * np.eye(5)[1] + 0.05 * rng.standard_normal((4, 5))
    x = np.r_[2.5 * rng.standard_normal((100, 5)), dip]
    model = Model(x, np.r_[3.5 - x[:100, 0], -np.ones(4)][:, None], 100)
    candidates = draw_candidates(model, fit_proposal(model, rng), rng, 2**12)
    assert not model.surprising(np.zeros(104, bool))[100:].any()
    assert {tuple(x) for x in outliers(model, candidates, 0, rng)} == set(map(tuple, dip))


def test_moves_around_the_far_end_of_a_mode_do_not_vouch_for_it():
    """The disc is ten times as likely as the half-space, and is met only far out."""
    far, num_lacking = np.array([[0.0, 5, 0, 5, 5, 5, 5, 5]]), 0
    for rng in map(np.random.default_rng, range(10)):
        x = 3 * rng.standard_normal((400, 8))
        x = np.r_[x[np.hypot(x[:, 1] - 5, x[:, 2]) > 4][:100], far, following(far, rng, 8)]
        costs = np.minimum(np.tanh(4.5 - x[:, 0]), 0.4 * (np.hypot(x[:, 1] - 5, x[:, 2]) - 1.2))
        model = Model(x, costs[:, None], 100)
        candidates = draw_candidates(model, fit_proposal(model, rng), rng, 2**12)
        if candidates.probability < 1.1 * norm.sf(4.5):
            num_lacking += 1
            assert len(outliers(model, candidates, 0, rng))
    assert num_lacking


def test_moves_from_an_outlier_lead_toward_the_origin():
    x = following(12 * np.eye(2, 5), np.random.default_rng(0), 400)
    for own in (x[::2, 0], x[1::2, 1]):
        assert 3 < own.min() < 7 and 11 < own.max() < 13
