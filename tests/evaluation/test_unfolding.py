"""The margins behind a scalar cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mppca_jax.evaluation._traced import Unfolded

FOLDED = {
    "least": (lambda u: jnp.min(3 - u), 6),
    "band": (lambda u: 2 - jnp.abs(u).max(), 12),
    "scaled": (lambda u: -(3 * jnp.max(u.reshape(2, 3)) / 2 - u[0]), 6),
    "factor of either sign": (lambda u: u[0] * jnp.min(u), 6),
    "nested": (lambda u: jnp.minimum(jax.jit(lambda u: 1 - u.max())(u), u[:2].min()), 8),
    "rows": (lambda u: jnp.min(u.reshape(2, 3).min(axis=0) + jnp.arange(3.0)), 6),
    "all must fail": (lambda u: jnp.max(u), 1),
    "two extremes": (lambda u: u.min() - u.max(), 1),
    "complex": (lambda u: 9 - jnp.abs(jnp.fft.fft(u)).max(), 6),
    "integers": (lambda u: u.astype(jnp.uint8).min().astype(float), 1),
}


@pytest.mark.parametrize(("cost", "count"), FOLDED.values(), ids=FOLDED)
def test_unfolded_margins_have_the_cost_as_their_least(cost, count, key):
    x = jax.random.normal(key, (50, 6))
    parts = jax.jit(Unfolded(cost).batch)(x)
    assert parts.shape == (50, count)
    np.testing.assert_allclose(parts.min(axis=1), jax.vmap(cost)(x), atol=1e-6)
