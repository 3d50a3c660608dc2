"""What the largest importance weights say about those that were not drawn."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Above this shape an importance sample is unreliable (Vehtari et al. 2024).
HEAVY_PARETO_K = 0.7
# The tail is the largest 3 sqrt(n) weights, as in that paper, but enough for a stable fit.
_TAIL_FACTOR, _LEAST_TAIL = 3, 50
# Fewer weights than this, or ones that differ by less, have no tail to fit.
_FEWEST, _EQUAL = 5, 1e-4
# Zhang and Stephens take 20 + sqrt(n) points, which is under this for any tail that is kept.
_GRID = 40


def pareto_shape(largest: Float[Array, " tail"], effective_size: Array) -> Float[Array, ""]:
    """The shape k of a generalised Pareto fit to the largest weights, given as descending logs.

    The estimator is that of Zhang and Stephens (2009). The variance is infinite above k = 0.5,
    and estimates are unreliable above 0.7 (Vehtari et al. 2024). Equal weights give 0.
    """
    available = jnp.sum(jnp.isfinite(largest)) - 1
    size = jnp.minimum(
        jnp.maximum(_TAIL_FACTOR * jnp.sqrt(effective_size), _LEAST_TAIL).astype(available.dtype),
        available,
    )
    weights = jnp.exp(largest - jnp.where(jnp.isfinite(largest[0]), largest[0], 0))
    excess = jnp.maximum(weights - weights[size], 0)
    quartile = excess[size - 1 - size // 4]
    usable = (size >= _FEWEST) & (quartile > 0) & (excess[0] > _EQUAL)
    excess, quartile = (
        jnp.where(usable, excess, 1),
        jnp.where(usable, jnp.maximum(quartile, 1e-20), 1),
    )
    count = jnp.maximum(size, 1).astype(excess.dtype)

    def shape(rate: Array) -> Array:
        return jnp.sum(jnp.log1p(-rate[..., None] * excess), axis=-1) / count

    rates = 1 / excess[0] + (1 - jnp.sqrt(_GRID / (jnp.arange(_GRID, dtype=float) + 0.5))) / (
        3 * quartile
    )
    shapes = shape(rates)
    likelihood = jnp.where(shapes == 0, -jnp.inf, count * (jnp.log(-rates / shapes) - shapes - 1))
    return jnp.where(usable, shape(jnp.sum(jax.nn.softmax(likelihood) * rates)), 0)
