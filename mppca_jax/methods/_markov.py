"""The three operations of resample-and-move, for particles that are standard normal rows."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import _random
from .._numerics import pick

# The best rate for a random walk in one dimension (Roberts and Rosenthal 2001), which
# Papaioannou et al. (2015) found best for these moves too.
TARGET_ACCEPTANCE = 0.44
# So that chains in a very thin region still move.
_LEAST_STEP = 1e-3


def resample(key: PRNGKeyArray, weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Systematic resampling: each particle gets its expected offspring, rounded up or down."""
    return pick(weights, (jnp.arange(count, dtype=float) + _random.uniform(key, ())) / count)


def pcn(key: PRNGKeyArray, x: Float[Array, "n dim"], step: Array) -> Float[Array, "n dim"]:
    """The preconditioned Crank-Nicolson move (Cotter et al. 2013), which keeps the prior.

    It is also called conditional sampling. A step of 1 gives independent samples.
    """
    return jnp.sqrt(1 - step**2) * x + step * _random.normal(key, x.shape)


def tuned(step: Array, acceptance: Array, target: float = TARGET_ACCEPTANCE) -> Array:
    """The step of `pcn` for the next move, after this share of the last was accepted."""
    return jnp.clip(step * jnp.exp(acceptance - target), _LEAST_STEP, 1)
