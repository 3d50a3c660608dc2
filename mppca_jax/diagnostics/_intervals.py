"""A result's interval and reliability index, each one program, so that printing it is quick."""

import functools
import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array


@functools.partial(jax.jit, static_argnames="tail")
def interval(
    p: Array, log_p: Array, cov: Array, std_error: Array, num_plain: Array, tail: float
) -> tuple[Array, Array]:
    """The interval that leaves `tail` of the chance on each side."""
    z = -statistics.NormalDist().inv_cdf(tail)
    inside = jnp.isfinite(log_p) & (p < 1)
    safe = jnp.where(inside, 1 - p, 1)
    log_odds, width = log_p - jnp.log(safe), jnp.where(inside, z * cov / safe, 0)
    bound = -jnp.expm1(math.log(tail) / num_plain.astype(p.dtype))
    low = jnp.where(p < 1, 0, jnp.maximum(1 - jnp.maximum(bound, z * std_error), 0))
    high = jnp.where(p < 1, bound, 1)
    return (
        jnp.where(inside, jnp.exp(jax.nn.log_sigmoid(log_odds - width)), low),
        jnp.where(inside, jnp.exp(jax.nn.log_sigmoid(log_odds + width)), high),
    )


def reliability_index(p: Array, log_p: Array | None = None) -> Array:
    """The beta for which `p` is Phi(-beta). `log_p` serves where `p` underflows."""
    return _index(p, np.zeros(p.shape, p.dtype) if log_p is None else log_p)


@jax.jit
def _index(p: Array, log_p: Array) -> Array:
    # The first terms of Mills' ratio give five digits.
    square = -2 * jnp.minimum(log_p, -50)
    far = jnp.sqrt(square - jnp.log(2 * jnp.pi * (square - jnp.log(2 * jnp.pi * square) + 2)))
    return jnp.where(jnp.isfinite(log_p) & (log_p < -70), far, -ndtri(p))


def detection_limit(scale: Array, count: Array) -> Array:
    """The least probability of a half-space that so many such samples meet 19 times in 20."""
    chance = -jnp.expm1(math.log(0.05) / count)
    return jnp.where(chance < 0.5, ndtr(scale * ndtri(chance)), chance)
