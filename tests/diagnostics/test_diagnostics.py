"""The diagnostics, each alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mppca_jax as mj
from mppca_jax.diagnostics import advice, interval, pareto_shape, verdict
from tests.helpers import approx


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_shape_matches_scipy(shape):
    weights = np.sort(stats.genpareto(shape).rvs(5000, random_state=0))[::-1][:200]
    expected = stats.genpareto.fit(weights[:199] - weights[199], floc=0)[0]
    assert pareto_shape(jnp.log(weights), jnp.asarray(1e4)) == approx(expected, abs=0.04)


@pytest.mark.parametrize(
    ("status", "route", "num_margins", "remedies"),
    [
        ("MISSED_MODE", "fitted components", 1, ["a margin for each"]),
        ("MISSED_MODE", "gradient planes", 4, []),
        ("MISSED_MODE", "surrogate", 1, ["samples instead", "a margin for each"]),
        ("TOO_FEW_FAILURES", "fitted components", 1, []),
    ],
)
def test_advice_fits_the_run(status, route, num_margins, remedies):
    said = advice(mj.Status[status], route, num_margins)
    known = ["samples instead", "a margin for each"]
    assert said.startswith(status) and [words for words in known if words in said] == remedies


@pytest.mark.parametrize("array", [bool, jnp.bool_])
def test_a_fault_comes_before_those_that_it_can_cause(array):
    faults = {mj.Status.HEAVY_TAILS: array(True), mj.Status.MISSED_MODE: array(True)}
    assert verdict(faults | {mj.Status.NAN_COSTS: array(False)}) == mj.Status.MISSED_MODE.value
    assert verdict(faults, mj.Status.NOT_CONVERGED) == mj.Status.NOT_CONVERGED.value


def test_every_status_can_be_the_verdict():
    assert [verdict({status: True}) for status in mj.Status] == list(mj.Status)


def test_interval_of_a_small_probability_is_lognormal():
    p, cov = jnp.asarray(1e-6), jnp.asarray(0.1)
    found = interval(p, jnp.log(p), cov, p * cov, jnp.asarray(100), 0.025)
    np.testing.assert_allclose(found, stats.lognorm(0.1, scale=1e-6).interval(0.95), rtol=1e-4)
