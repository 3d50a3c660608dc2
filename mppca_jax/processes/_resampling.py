"""Which particles are copied and which are dropped, as in a weighted ensemble.

A particle that is copied shares its weight evenly among its copies, which adds no noise. One that
survives a chance of being dropped has its weight divided by that chance. So each particle's
expected weight stays what it was, whatever share of the effort it is given.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import _random
from .._numerics import divide, normalize, sums_by

# Chances are whole multiples of 2^-16, so that their running sum is exact.
_BITS = 16
_ONE = 2**_BITS
# So that such a sum fits in 32 bits.
MOST_PARTICLES = 2**13
# Dropping adds noise, so a particle is left alone while it deserves this much of a place.
_WINDOW = 0.5
# With more bins, the furthest would each get too few particles to advance.
_BINS = 24
# Whole numbers may be labels, so each has a bin of its own if they span fewer than this.
_WHOLE_BINS = 64
_LEAST_SAY = 1e-3  # for when no feature varies


def resampled(
    key: PRNGKeyArray, shares: Float[Array, " m"], ranks: Float[Array, " m"], count: int
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """The parent of each of `count` particles, and its weight over its parent's.

    Args:
        shares: of the effort, summing to 1. A particle whose share is 0 is dropped.
        ranks: particles of like rank stand in for each other, since dropping is systematic.
    """
    order = _order(ranks)
    fewer = len(shares) > count
    # Rounding up may add two survivors, for which there is no room if the particles become fewer.
    places = (count - 2 * fewer) * shares[order]
    safe = places >= (1 if fewer else _WINDOW)
    chances = jnp.where(safe, 0, jnp.ceil(places * _ONE)).astype(jnp.int32)
    offset = (_random.uniform(key, ()) * _ONE).astype(jnp.int32)
    survivors = _crossings(chances, offset) + safe.astype(jnp.int32)
    free = (count - jnp.sum(survivors)).astype(float)
    extra = normalize(_excess(jnp.where(safe, places, 0), free)) * free * _ONE
    children = survivors + _crossings(extra.astype(jnp.int32), _ONE // 2)
    factors = jnp.where(
        safe, divide(1, children.astype(float)), divide(_ONE, chances.astype(float))
    )
    ends = jnp.cumsum(children)
    rows = jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))
    used, rows = rows < len(shares), jnp.minimum(rows, len(shares) - 1)
    return order[rows], jnp.where(used, factors[rows], 0)


def _crossings(lengths: Array, offset: Array | int) -> Array:
    """How many whole numbers each stretch holds, when they are laid end to end after `offset`."""
    ends = jnp.cumsum(lengths) + offset
    return (ends >> _BITS) - ((ends - lengths) >> _BITS)


def _excess(places: Array, free: Array) -> Array:
    """By how much each exceeds the level that `free` more copies would bring the largest to."""
    level = jnp.zeros(())
    for _ in range(4):
        above = places > level
        level = divide(jnp.sum(jnp.where(above, places, 0)), free + jnp.sum(above, dtype=float))
    return jnp.maximum(places - level, 0)


def _order(ranks: Array) -> Array:
    """Nearly `argsort`. With the index in its low bits, one array of integers is sorted."""
    bits = (len(ranks) - 1).bit_length()
    packed = bins_of(ranks, jnp.isfinite(ranks), 2 ** min(31 - bits, 20)) << bits
    packed = lax.sort(packed | jnp.arange(len(ranks), dtype=jnp.int32), is_stable=False)
    return packed & (2**bits - 1)


def bins_of(values: Array, counted: Array, count: int = _BINS) -> Array:
    """Each value's bin, of `count` equal ones that span the `counted` values of the last axis."""
    low = jnp.min(values, axis=-1, where=counted, initial=jnp.inf, keepdims=True)
    high = jnp.max(values, axis=-1, where=counted, initial=-jnp.inf, keepdims=True)
    return jnp.clip((divide(values - low, high - low) * count).astype(jnp.int32), 0, count - 1)


def novelty(features: Float[Array, "features n"], weights: Float[Array, " n"]) -> Array:
    """Shares that are equal for each occupied bin of a feature, so that rare values are pursued.

    Half goes by the first feature, which is the margin. One that is the same for all has no say.
    """
    counted = (weights > 0)[None]
    rises = features - jnp.min(features, axis=1, where=counted, initial=jnp.inf, keepdims=True)
    own = jnp.clip(rises, 0, _WHOLE_BINS - 1).astype(jnp.int32)
    whole = jnp.all(own.astype(float) == rises, axis=1, where=counted, keepdims=True)
    bins = jnp.where(whole, own, bins_of(features, counted))
    varies = jnp.any((bins > 0) & counted, axis=1).astype(float)
    bins += _WHOLE_BINS * jnp.arange(len(features), dtype=jnp.int32)[:, None]
    each = jnp.broadcast_to(weights[None], bins.shape)
    masses = sums_by(bins.ravel(), each.ravel(), _WHOLE_BINS * len(features))
    shares = normalize(divide(each, masses[bins]))
    says = normalize(jnp.append(varies[0], normalize(varies[1:])) + _LEAST_SAY)
    return jnp.sum(says[:, None] * shares, axis=0)
