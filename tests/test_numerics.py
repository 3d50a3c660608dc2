"""Sorting and picking, against NumPy."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra import numpy as arrays

from mppca_jax._numerics import argmin, pick, sort, sums_by


@given(
    arrays.arrays(
        np.float32, 30, elements=st.floats(width=32, allow_nan=False, allow_subnormal=False)
    )
)
def test_sort_by_bits(values):
    np.testing.assert_array_equal(sort(jnp.asarray(values)), np.sort(values))


@given(
    arrays.arrays(
        np.float32, 100, elements=st.sampled_from([0.0, 0.0, 2.0**-30, 0.25, 1e4])
    ).filter(np.any)
)
def test_pick_never_takes_zero_weight(weights):
    assert np.all(weights[pick(jnp.asarray(weights), jnp.linspace(0, 1, 500))] > 0)
    assert np.all(weights[pick(jnp.asarray(weights), jnp.linspace(0, 1, 5))] > 0)


@pytest.mark.parametrize(("size", "count"), [(9, 500), (300, 3), (300, 500)])
def test_pick_inverts_the_cumulative_sum(size, count):
    generator = np.random.default_rng(0)
    weights, uniforms = generator.integers(0, 4, size), generator.random(count)
    expected = np.searchsorted(np.cumsum(weights), uniforms * weights.sum(), side="right")
    np.testing.assert_array_equal(
        pick(jnp.asarray(weights, float), jnp.asarray(uniforms)), expected
    )


@given(arrays.arrays(np.float32, (4, 7), elements=st.sampled_from([-np.inf, -1, 0, 2, np.inf])))
def test_argmin_takes_the_first_of_equals(rows):
    np.testing.assert_array_equal(argmin(jnp.asarray(rows)), np.argmin(rows, axis=1))


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@given(seed=st.integers(0, 1000), columns=st.sampled_from([(), (3,)]))
def test_sums_by_group_equal_numpy(backend, seed, columns):
    rng = np.random.default_rng(seed)
    groups = rng.choice(rng.choice(9, rng.integers(1, 9)), 37)
    values = (rng.random((37, *columns)).T * 10.0 ** -(3 * groups)).T.astype(np.float32)
    np.add.at(expected := np.zeros((9, *columns)), groups, values)
    with mock.patch("jax.default_backend", lambda: backend):
        found = sums_by(jnp.asarray(groups), jnp.asarray(values), 9)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
