"""Fit a saved proposal into the fixed shape of a new run's model."""

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics import normalize
from ..proposals import MPPCA

MAX_COMPONENTS = 32


def reshaped(saved: MPPCA, like: MPPCA, kept: int) -> MPPCA:
    """The `kept` heaviest distinct components of `saved`, in the shape of `like`.

    They are made no narrower than the noise, since the failures may have moved.
    """
    saved = jax.tree.map(lambda field: jnp.asarray(field, float), saved)
    same = jnp.all(saved.means[:, None] == saved.means, axis=2)
    first = jnp.argmax(same, axis=1) == jnp.arange(saved.num_components)
    weights = jnp.where(first, jnp.sum(jnp.where(same, saved.weights, 0), axis=1), 0)
    weights, order = lax.top_k(weights, min(kept, saved.num_components))
    count, rank = len(order), min(like.rank, saved.rank)
    noise = like.noise_variance.at[:count].set(saved.noise_variance[order])
    variances = jnp.zeros_like(like.variances).at[:count, :rank].set(saved.variances[order, :rank])
    return MPPCA(
        jnp.zeros_like(like.weights).at[:count].set(normalize(weights)),
        like.means.at[:count].set(saved.means[order]),
        like.basis.at[:count, :, :rank].set(saved.basis[order, :, :rank]),
        jnp.maximum(variances, noise[:, None]),
        noise,
    )
