"""The final batches grow with the budget, and the answer stays right."""

import numpy as np
import pytest
from scipy.stats import norm

import mppca_jax as mj
from tests.helpers import approx, assert_holds

BUDGET, CHANCES = 1_500_000, norm.sf([3, 3.5])
TRUTH = 1 - np.prod(1 - CHANCES)


def batch_sizes(run, path=None):
    sizes = []
    while not run.done:
        sizes.append(len(x := run.ask()))
        if path and sizes[-1] > BUDGET / 64 > sizes[-2]:
            mj.save(path, run)
        run.tell([3, 3.5] - x)
    return sizes


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.slow
def test_large_batches_give_the_estimate_and_fair_failures(backend, key, request):
    if backend == "gpu":
        request.getfixturevalue("as_on_a_gpu")
    sizes = batch_sizes(run := mj.Run(2, key=key, max_evaluations=BUDGET))
    assert BUDGET / 64 < sizes[-1] <= BUDGET / 32
    result = run.result()
    assert 0.96 * BUDGET < sum(sizes) == result.num_evaluations <= BUDGET
    assert_holds(result, TRUTH)
    assert result.cov < 0.002
    x = np.asarray(result.sample_failures(key, 20_000))
    assert np.mean(x[:, 1] > 3.5) == approx(CHANCES[1] / TRUTH, rel=0.1)
    assert np.mean(x[x[:, 0] > 3, 0]) == approx(norm.pdf(3) / CHANCES[0], abs=0.015)
    assert mj.analysis.threshold_for(result, norm.sf(4) + norm.sf(4.5)) == approx(-1, abs=0.05)


@pytest.mark.slow
def test_a_near_target_is_not_overshot_by_a_large_batch(key):
    run = mj.Run(2, key=key, max_evaluations=BUDGET, target_cov=0.004)
    sizes = batch_sizes(run)
    assert run.result().ok and 0.0036 < run.result().cov <= 0.004
    assert sizes[-1] <= 5000


@pytest.mark.slow
def test_a_large_batch_that_waits_is_taken_where_batches_are_smaller(key, tmp_path, monkeypatch):
    batch_sizes(mj.Run(2, key=key, max_evaluations=BUDGET), path := tmp_path / "run")
    monkeypatch.setattr("mppca_jax.methods._cross_entropy._CPU_BULK_NUMBERS", 0)
    before = (run := mj.load(path)).num_evaluations
    sizes = batch_sizes(run)
    assert sizes[0] == 8 * sizes[1]
    assert run.result().num_evaluations == before + sum(sizes)
    assert_holds(run.result(), TRUTH)
