"""A field that keeps only its leading terms."""

import jax
import numpy as np
import pytest
from scipy import stats

import mppca_jax as mj
from mppca_jax.inputs import exact_values, field
from tests.helpers import approx

POINTS = np.linspace(0, 1, 60)
# Its deviation grows along the line, so its terms are not those of its correlation.
MATRIX = np.outer(1 + POINTS, 1 + POINTS) * np.exp(-np.abs(POINTS[:, None] - POINTS) / 0.3)


@pytest.mark.parametrize("options", [{"terms": 1}, {"terms": 7}, {"variance": 0.9}, {"terms": 99}])
def test_it_is_the_best_of_its_rank_and_says_what_it_lacks(options):
    entry = field(POINTS, MATRIX, **options)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(MATRIX))
    count = min(options.get("terms") or np.sum(np.cumsum(values) < 0.9 * values.sum()) + 1, 60)
    inputs = mj.Inputs({"f": entry})
    assert inputs.dim == entry.terms == count
    rows = exact_values(inputs, np.eye(count))["f"]
    best = vectors[:, :count] * values[:count] @ vectors[:, :count].T
    np.testing.assert_allclose(rows.T @ rows, best, atol=1e-9)
    assert entry.lost_variance == approx(values[count:].sum() / values.sum(), abs=1e-9)
    assert entry.worst_lost_variance == approx(
        np.max(1 - np.diag(best) / np.diag(MATRIX)), abs=1e-9
    )
    assert f"{entry.lost_variance:.2%}" in repr(entry)


def test_every_value_keeps_its_marginal():
    entry = field(POINTS, MATRIX, marginal=stats.gamma(3), terms=2)
    values = np.asarray(mj.Inputs({"f": entry}).sample(jax.random.key(0), 20_000)["f"])
    assert entry.lost_variance > 0.2
    assert min(stats.kstest(values[:, i], stats.gamma(3).cdf).pvalue for i in (0, 30)) > 1e-3


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"terms": 3, "variance": 0.9}, "not both"),
        ({"terms": 0}, "terms"),
        ({"terms": 2.5}, "terms"),
        ({"variance": 95}, "variance"),
    ],
)
def test_bad_truncations(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        field(POINTS, MATRIX, **options)
