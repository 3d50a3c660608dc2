"""Each input's standard normal line, cut into cells at its `edges`. Unused edges are infinite."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int

# Beyond this a tail leaves float32.
_FARTHEST = 12.5


def cells_of(edges: Float[Array, "dim edges"], x: Float[Array, "n dim"]) -> Int[Array, "n dim"]:
    return passed(edges.ravel(), jnp.arange(len(edges)) * edges.shape[1], edges.shape[1], x)


def passed(table: Float[Array, " size"], starts: Array, count: int, values: Array) -> Array:
    """How many of the `count` rising entries from its start on lie below each value.

    The count must be one less than a power of two.
    """

    def halved(turn: Array, found: Array) -> Array:
        step = (count + 1) >> (turn + 1)
        entries = table.at[starts + found + step - 1].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return found + jnp.where(entries < values, step, 0)

    return lax.fori_loop(
        jnp.zeros((), int), count.bit_length(), halved, jnp.zeros(values.shape, int)
    )


def bounds(edges: Float[Array, "... edges"]) -> tuple[Array, Array]:
    """The lower and the upper end of each cell."""
    ends = jnp.full((*edges.shape[:-1], 1), jnp.inf, edges.dtype)
    return jnp.concatenate([-ends, edges], axis=-1), jnp.concatenate([edges, ends], axis=-1)


@jax.jit
def chance_between(low: Array, high: Array) -> Array:
    """For a standard normal, from the nearer tail, which has the digits."""
    near, far = _in_lower_tail(low, high)
    return jnp.maximum(ndtr(near) - ndtr(far), 0)


@jax.jit
def score_between(low: Array, high: Array, uniform: Array) -> Array:
    """A standard normal that is held between these ends, at a quantile from the nearer tail."""
    near, far = map(ndtr, _in_lower_tail(low, high))
    score = ndtri(near - uniform * (near - far))
    score = jnp.where(low > -high, -score, score).clip(-_FARTHEST, _FARTHEST)
    # Rounding must not put it on an edge, where a cost in 64 bits may see the next cell.
    room = jnp.minimum(2e-6, (high - low) / 2)
    return jnp.clip(score, low + room, high - room)


def _in_lower_tail(low: Array, high: Array) -> tuple[Array, Array]:
    mirrored = low > -high
    return jnp.where(mirrored, -low, high), jnp.where(mirrored, -high, low)
