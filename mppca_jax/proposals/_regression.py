"""The slope of a response within each cluster, by least squares."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics import divide, matmul, normalize
from ._shrinkage import shrunk

# Each step of conjugate gradients multiplies the squared error by about dim / n.
_STEPS = 4
# With fewer samples than these and a few more, those steps gain too little.
_LEAST_SAMPLES_PER_DIMENSION, _SPARE_SAMPLES = 1.5, 10


def slopes(
    x: Float[Array, "n dim"], responses: Float[Array, "k n"], members: Float[Array, "k n"]
) -> tuple[Float[Array, "k dim"], Float[Array, " k"]]:
    """The unit direction of each cluster's linear fit, and its expected squared error.

    A cluster with too few members, or a constant response, gets zeros and an infinite error.
    """
    shares = normalize(members)
    centres = matmul(shares, x)
    responses -= jnp.sum(shares * responses, axis=1, keepdims=True)

    def power(rows: Array) -> Array:
        return jnp.sum(shares * rows**2, axis=1, keepdims=True)

    def step(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        slope, residual, direction, last_size = carry
        gradient = matmul(shares * residual, x)
        size = jnp.sum(gradient**2, axis=1, keepdims=True)
        direction = gradient + divide(size, last_size) * direction
        change = matmul(direction, x.T) - jnp.sum(direction * centres, axis=1, keepdims=True)
        length = divide(size, power(change))
        return slope + length * direction, residual - length * change, direction, size

    zeros = jnp.zeros((len(members), x.shape[1]), x.dtype)
    slope, residual, *_ = lax.fori_loop(0, _STEPS, step, (zeros, responses, zeros, zeros[:, :1]))
    size, count = jnp.sum(slope**2, axis=1), jnp.sum(members, axis=1)
    ratio = x.shape[1] / jnp.maximum(count, _LEAST_SAMPLES_PER_DIMENSION * x.shape[1])
    error = divide(power(residual)[:, 0], size) * ratio / (1 - ratio) ** 2 + ratio**_STEPS
    usable = count > _LEAST_SAMPLES_PER_DIMENSION * x.shape[1] + _SPARE_SAMPLES
    slope, left = shrunk(slope, 0 * slope, x.shape[1], jnp.minimum(error, 1) * size / x.shape[1])
    size = jnp.sum(slope**2, axis=1)
    direction = divide(slope, jnp.sqrt(jnp.where(usable, size, 0))[:, None])
    return direction, jnp.where(usable & (size > 0), divide(left, size), jnp.inf)
