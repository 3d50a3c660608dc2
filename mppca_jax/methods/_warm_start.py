"""Take the components of a saved proposal, in the fixed shape of a new run's."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._numerics import divide, matmul, normalize, select
from ..proposals import MPPCA

# The failures may have moved since a proposal was saved, so much of the first batch is the prior.
WARM_PRIOR_SHARE = 0.3
# Directions with this cosine differ only by rounding in float32.
_PARALLEL = 0.9999


def saved_components(
    saved: MPPCA, like: MPPCA, skipped: Bool[Array, " components"] | bool = False
) -> tuple[MPPCA, Array]:
    """The heaviest of them in the shape of `like`, or else `like`; and whether there were any.

    Of those in one direction, such as a component and its defensive one, the heaviest stands for
    all. None is left narrower than the noise, since the failures may have moved.
    """
    is_prior = jnp.all(saved.means == 0, axis=1) & jnp.all(saved.variances == 1, axis=1)
    skipped |= is_prior & (saved.noise_variance == 1)
    count = min(4 * like.num_components, saved.num_components)
    weights, order = lax.top_k(jnp.where(skipped, 0, saved.weights), count)
    means = saved.means[order]
    directions = divide(means, jnp.linalg.norm(means, axis=1, keepdims=True))
    same = (matmul(directions, directions.T) > _PARALLEL) | jnp.all(means[:, None] == means, axis=2)
    first = jnp.argmax(same, axis=1) == jnp.arange(count)
    weights = jnp.where(first, jnp.sum(jnp.where(same, weights, 0), axis=1), 0)
    weights, kept = lax.top_k(weights, min(like.num_components, count))
    order, count, rank = order[kept], len(kept), min(like.rank, saved.rank)
    noise = like.noise_variance.at[:count].set(saved.noise_variance[order])
    variances = jnp.tile(noise[:, None], like.rank)
    model = MPPCA(
        jnp.zeros_like(like.weights).at[:count].set(normalize(weights)),
        like.means.at[:count].set(saved.means[order]),
        like.basis.at[:count, :, :rank].set(saved.basis[order, :, :rank]),
        variances.at[:count, :rank].max(saved.variances[order, :rank]),
        noise,
    )
    return select(weights[0] > 0, model, like), weights[0] > 0
