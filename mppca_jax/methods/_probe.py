"""Look for failure modes that following the cost did not lead to.

One batch is drawn from the prior with every input scaled by s > 1. A mode at distance beta from
the origin then fails with probability Phi(-beta / s), so modes show up in order of their distance,
whatever the cost does on the way to them. Failures that no component points at are clustered, and
their centres join the mixture as scouts. The next level weighs them and drops those that do not
matter. No probe sample enters the estimate.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics import matmul, normalize
from ..proposals import MPPCA

# The scale puts a mode as likely as the known ones at this many standard deviations.
_DISTANCE = 1.7
_LARGEST_SCALE = 3.0
_SMALLEST_USEFUL_SCALE = 1.1
# When the cost leads nowhere, the scale starts here and rises by 1 up to the last.
FIRST_BLIND_SCALE, LAST_BLIND_SCALE = 2.0, 4.0
_EXPLAINED_REACH = 0.85


def scale_for(log_probability: Array) -> tuple[Array, Bool[Array, ""]]:
    """The probe's scale, and whether failure is rare enough for a probe to show anything new."""
    probability = jnp.exp(jnp.clip(log_probability, -30, -1))
    scale = jnp.minimum(-jax.scipy.special.ndtri(probability) / _DISTANCE, _LARGEST_SCALE)
    return scale, scale >= _SMALLEST_USEFUL_SCALE


def explained(model: MPPCA, x: Float[Array, "n dim"]) -> Bool[Array, " n"]:
    """Which samples lie about as far along some component's direction as its mean does."""
    lengths = jnp.sum(model.means**2, axis=1, keepdims=True)
    shifted = (model.weights[:, None] > 0) & (lengths > 1)
    return jnp.any(shifted & (matmul(model.means, x.T) > _EXPLAINED_REACH * lengths), axis=0)


def with_scouts(
    model: MPPCA, clusters: MPPCA, sizes: Array, scale: Array, num_failures: Array
) -> tuple[MPPCA, Array]:
    """The mixture with a unit Gaussian at each cluster, and whether there was any.

    `clusters` were fitted to the probe's failures divided by `scale`.
    """
    real = (sizes >= 2) & (jnp.sum(clusters.means**2, axis=1) > 0.3)
    scouts = MPPCA(
        jnp.where(real, sizes / jnp.maximum(num_failures, 1), 0),
        scale * clusters.means,
        jnp.zeros_like(model.basis),
        jnp.ones_like(model.variances),
        jnp.ones_like(model.noise_variance),
    )
    both = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), model, scouts)
    weights, kept = lax.top_k(both.weights, model.num_components)
    both = jax.tree.map(lambda field: field[kept], both)
    return MPPCA(
        normalize(weights), both.means, both.basis, both.variances, both.noise_variance
    ), jnp.any(real)
