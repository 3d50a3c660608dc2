"""The next threshold on the way down to failure, from sorted costs."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Costs lie on a floor if their lowest tenth is within this share of their distance from 0. Levels
# of that size would need dozens of steps to reach it.
_FLAT = 0.03


def has_floor(ordered: Float[Array, "... n"]) -> Bool[Array, "..."]:
    """Whether sorted costs pile up on a positive lowest value, with no tail toward failure."""
    size = ordered.shape[-1]
    lowest, tenth, middle = ordered[..., 0], ordered[..., size // 10], ordered[..., size // 2]
    return (lowest > 0) & (tenth - lowest <= jnp.minimum(_FLAT * lowest, middle - tenth))


def next_threshold(
    ordered: Float[Array, " n"], wanted: Array | int, least: int
) -> tuple[Array, Array]:
    """The cost that `wanted` of the sorted costs reach, or 0; and whether that is any progress.

    On a plateau the threshold moves below it, provided that `least` samples lie there.
    """
    quantile = ordered[wanted - 1]
    halfway = jnp.minimum((len(ordered) + wanted) // 2, len(ordered) - 1)
    tied = (wanted < len(ordered)) & (ordered[halfway] <= quantile)
    below = jnp.argmax(ordered >= quantile)
    threshold = jnp.where(tied, ordered[jnp.maximum(below - 1, 0)], quantile)
    flat = (quantile > 0) & ((tied & (below < least)) | has_floor(ordered))
    return jnp.maximum(threshold, 0), ~flat
