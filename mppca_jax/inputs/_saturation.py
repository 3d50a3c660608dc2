"""Whether the inputs still follow their standard normals where the failures lie.

Far out in a tail, `1 - cdf(u)` or a bounded variable moves in steps of the float type, and the
probability is then that of a step's edge. Measurements end at their extremes.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._names import labels
from .._numerics import matmul
from ._inputs import Inputs
from ._marginals import Continuous, Custom, Discrete, Piecewise
from ._named import Named

# A coordinate beyond `_FAR` is moved so that its tail's probability changes by `_NUDGE`.
_FAR, _NUDGE = 2.0, 0.04
# An input is saturated if that does not move it in this share of the failures.
_STUCK = 0.25
# The share of the failures, beyond its own chance, that an extreme measurement may have.
_AT_THE_EDGE = 0.5


def saturated(inputs: Inputs, x: Float[Array, "n dim"]) -> Int[Array, ""]:
    """The index of an input that is saturated at these failures, or -1."""
    z = x if inputs.cholesky is None else matmul(x, inputs.cholesky.astype(x.dtype).T)
    nudges = jnp.where(jnp.abs(z) > _FAR, _NUDGE / z, 0)
    try:
        stuck = jax.vmap(lambda z, nudge: _stuck(inputs.transform, z, nudge))(z, nudges)
    except Exception:  # the user's function has no derivative to be held against
        return jnp.asarray(-1, int)
    shares = jnp.mean((stuck & (nudges != 0)).astype(x.dtype), axis=0)
    return jnp.where(jnp.max(shares) > _STUCK, jnp.argmax(shares), -1).astype(int)


def beyond_the_data(inputs: Inputs, x: Float[Array, "n dim"]) -> Int[Array, ""]:
    """The index of a `measured` input of which these failures mostly take one extreme, or -1.

    The next measurement is as likely to lie beyond that extreme as to repeat it.
    """
    assert isinstance(inputs.transform, Named)
    z = x if inputs.cholesky is None else matmul(x, inputs.cholesky.astype(x.dtype).T)
    is_measured = jnp.array([name in inputs._measured for name in labels(inputs.variables)])
    excess = jnp.zeros(inputs.dim, x.dtype)
    for block, columns in inputs.transform.blocks:
        if isinstance(block, Discrete) and block.edges.size:
            edge, chance = block.edges[0, -1].astype(x.dtype), 1 / block.values.shape[1]
            shares = jnp.mean(jnp.stack([z, -z])[..., columns] > edge, axis=1, dtype=x.dtype)
            excess = excess.at[columns].set((jnp.max(shares, axis=0) - chance) / (1 - chance))
    excess = jnp.where(is_measured, excess, 0)
    return jnp.where(jnp.max(excess) > _AT_THE_EDGE, jnp.argmax(excess), -1).astype(int)


def _stuck(transform: object, z: Array, nudge: Array) -> Bool[Array, " dim"]:
    if not isinstance(transform, Named):
        still, expected, frozen = _response(transform, z, nudge)
        stuck = jnp.any(frozen) | (jnp.any(expected) & jnp.all(still))
        return stuck & (jnp.abs(z) == jnp.max(jnp.abs(z)))
    stuck = jnp.zeros(len(z), bool)
    for block, columns in transform.blocks:
        if isinstance(block, Continuous | Piecewise):
            stuck = stuck.at[columns].set(block(z[columns]) == block((z + nudge)[columns]))
        elif isinstance(block, Custom):
            still, expected, _ = _response(block, z[columns], nudge[columns])
            stuck = stuck.at[columns].set(still & expected)
    return stuck


def _response(function: object, z: Array, nudge: Array) -> tuple[Array, Array, Array]:
    """Which outputs stay still, which have a slope, and which stay still against a steep one."""

    def flat(z: Array) -> Array:
        leaves = jax.tree.leaves(function(z))  # pyright: ignore[reportCallIssue]
        return jnp.concatenate([jnp.ravel(leaf).astype(z.dtype) for leaf in leaves])

    value, change = jax.jvp(flat, (z,), (nudge,))
    still = (flat(z + nudge) == value) & ~jnp.isnan(change)
    steep = jnp.isinf(change) | (jnp.abs(change) > 8 * jnp.finfo(z.dtype).eps * jnp.abs(value))
    return still, change != 0, still & steep
