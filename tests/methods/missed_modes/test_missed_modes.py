"""Chains bound or measure the probability behind the failures of a widened prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ncx2, norm

from mppca_jax.diagnostics import detection_limit
from mppca_jax.methods.missed_modes import Measurement, ScaleDescent
from tests.helpers import approx


@pytest.mark.parametrize(("scale", "count"), [(1.0, 500.0), (3.0, 120.0), (4.0, 2000.0)])
def test_a_half_space_at_the_detection_limit_is_met_19_times_in_20(scale, count):
    distance = norm.isf(float(detection_limit(jnp.asarray(scale), jnp.asarray(count))))
    assert norm.cdf(distance / scale) ** count == approx(0.05, rel=1e-3)


def descended(descent, key, fails=lambda x: x[:, 0] > 4):
    def step(descent, key):
        x = descent.propose(jax.random.fold_in(key, 0))
        moved = descent.update(x, fails(x), key)
        return jax.lax.cond(descent.is_running, lambda: moved, lambda: descent), None

    return jax.lax.scan(step, descent, jax.random.split(key, 150))[0]


# A one-sided descent puts the slab and the ball 10 to 100 times too low.
@pytest.mark.parametrize(
    ("fails", "probability", "factor"),
    [
        (lambda x: x[:, 0] > 4, norm.sf(4), 2),
        (lambda x: abs(x[:, 0] - 4.4) < 0.6, norm.sf(3.8) - norm.sf(5), 5),
        (lambda x: jnp.hypot(x[:, 0] - 4.5, x[:, 1]) < 0.9, ncx2.cdf(0.81, 2, 4.5**2), 5),
    ],
    ids=["half-space", "slab", "ball"],
)
def test_a_measurement_finds_the_probability_of_a_searchs_failures(fails, probability, factor, key):
    x = 3 * jax.random.normal(key, (20_000, 20))
    scale, bar, log_share = jnp.asarray(3.0), jnp.asarray(-30.0), jnp.log(np.mean(fails(x)))
    start = Measurement.idle(1000, 20).seeded(key, x, fails(x), scale, log_share, bar)
    measured = descended(start, key, fails)
    assert measured.contradicts and measured.precision == 1
    assert measured.log_bound == approx(np.log(probability), abs=np.log(factor))


@pytest.mark.parametrize(("claimed", "contradicts"), [(1.0, False), (1e-3, True)])
def test_scale_descent_exposes_an_estimate_that_is_far_too_low(claimed, contradicts, key):
    check = descended(ScaleDescent.idle(1000, 20).begun(jnp.log(claimed * norm.sf(4))), key)
    assert not check.is_running and check.contradicts == contradicts
    assert check.log_bound == approx(norm.logsf(4 * np.sqrt(check.precision)), abs=0.8)
