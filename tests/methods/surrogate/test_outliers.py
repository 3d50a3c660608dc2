import numpy as np

from mppca_jax.methods.surrogate._outliers import following, outliers
from tests.gaussian_process.test_process import modelled


def test_only_surprises_outside_the_main_mode_are_outliers():
    rng = np.random.default_rng(0)
    model, candidates = modelled(lambda x: 3.5 - x[:, 0], 5, 150, rng, scale=3.5)
    assert len(outliers(model, candidates, 0, rng)) == 0
    beside = (model.x[:, 1] > 5) & (model.x[:, 0] < 0)
    model.surprising = model.failed | beside
    assert beside.any()
    assert {tuple(x) for x in outliers(model, candidates, 0, rng)} >= set(
        map(tuple, model.x[beside])
    )
    assert np.all(outliers(model, candidates, 0, rng)[:, 0] < 3.5)


def test_moves_from_an_outlier_lead_toward_the_origin():
    x = following(12 * np.eye(2, 5), np.random.default_rng(0), 400)
    for own in (x[::2, 0], x[1::2, 1]):
        assert 3 < own.min() < 7 and 11 < own.max() < 13
