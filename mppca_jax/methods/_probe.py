"""Look for failure modes that following the cost did not lead to.

One batch is drawn from the prior with every input scaled by s > 1. A mode at distance beta from
the origin then fails with probability Phi(-beta / s), so modes show up in order of their distance,
whatever the cost does on the way to them. In high dimension its weights say nothing, so its
failures are only counted, and none enters the estimate.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from .._numerics import divide, normalize
from ..proposals import MPPCA
from ._witnesses import uncovered

# The scale puts a mode as likely as the known ones at this many standard deviations.
_DISTANCE = 1.7
_LARGEST_SCALE = 3.0
_SMALLEST_USEFUL_SCALE = 1.1
# When the cost leads nowhere, the scale starts here and rises by 1 up to the last.
_FIRST_BLIND_SCALE, _LAST_BLIND_SCALE = 2.0, 4.0
_LEAST_STRAYS = 4


class Probe(eqx.Module):
    """The last probe: its scale, which is 1 before the first, and its samples that failed."""

    scale: Float[Array, ""]
    x: Float[Array, "n dim"]
    failed: Bool[Array, " n"]
    ids: Int[Array, " n"]

    @classmethod
    def empty(cls, size: int, dim: int) -> Self:
        return cls(jnp.ones(()), jnp.zeros((size, dim)), jnp.zeros(size, bool), jnp.zeros(size, int))

    def next_scale(self, log_probability: Array, guessed: Array) -> tuple[Array, Bool[Array, ""]]:
        """The scale for another probe, and whether that one would reach further than the last.

        Args:
            log_probability: of failure, or -inf if the cost has led nowhere.
            guessed: whether that is only extrapolated from levels above 0.
        """
        scale = scale_for(log_probability)
        blind = jnp.maximum(jnp.minimum(self.scale + 1, _LAST_BLIND_SCALE), _FIRST_BLIND_SCALE)
        scale = jnp.where(guessed, jnp.maximum(scale, _FIRST_BLIND_SCALE), scale)
        scale = jnp.where(jnp.isfinite(log_probability), scale, blind)
        further = scale > jnp.where(self.scale == 1, _SMALLEST_USEFUL_SCALE, 1.15 * self.scale)
        # A probe of which a tenth failed has reached far enough, whatever its scale.
        return scale, further & (jnp.mean(self.failed.astype(float)) < 0.1)

    def strays(self, log_ratios: Array, log_probability: Array) -> Bool[Array, " n"]:
        """The failures that a proposal q leaves uncovered, from log(q / p) at each sample."""
        return self.failed & uncovered(log_ratios, log_probability)

    def share(self, strays: Array) -> Float[Array, ""]:
        """Their share of the failures, or 0 if they are too few to tell."""
        count = jnp.sum(strays, dtype=float)
        return jnp.where(count < _LEAST_STRAYS, 0, divide(count, jnp.sum(self.failed, dtype=float)))


def scale_for(log_probability: Array) -> Array:
    probability = jnp.exp(jnp.clip(log_probability, -30, -1))
    return jnp.minimum(-ndtri(probability) / _DISTANCE, _LARGEST_SCALE)


def with_scouts(
    model: MPPCA, clusters: MPPCA, sizes: Array, scale: Array
) -> tuple[MPPCA, Array]:
    """The mixture with a unit Gaussian at each cluster, and whether there was any.

    `clusters` were fitted to the probe's failures divided by `scale`.
    """
    real = (sizes >= 2) & (jnp.sum(clusters.means**2, axis=1) > 0.3)
    scouts = MPPCA(
        jnp.where(real, normalize(sizes), 0),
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
