"""Find the few directions in which weighted samples provably differ from isotropic noise."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _random
from .._numerics import divide, matmul
from . import _linalg

# The single inputs and the narrow directions that are looked for: about as many as the default
# rank.
_NUM_AXES, _NUM_NARROW = 4, 3
# Pure noise passes the test of an input once in exp(this / 2), or 150, fits.
_AXIS_EVIDENCE = 10
# A space of 32 directions resolves the few eigenvalues that lie beyond the noise edge.
_KRYLOV_BLOCK, _KRYLOV_DEPTH = 4, 8
# How far beyond the edge of pure noise an eigenvalue must lie, as a factor.
_EDGE_MARGIN = 1.12


def orthonormal_rows(rows: Float[Array, "m dim"]) -> Float[Array, "m dim"]:
    """Orthonormal rows with the same span, padded with zero rows."""
    rows = divide(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))
    values, vectors = _linalg.eigh(matmul(rows, rows.T))
    scale = divide(1, jnp.sqrt(jnp.where(values > 1e-3, values, 0)))
    return matmul(scale[:, None] * vectors.T, rows)


def without(rows: Array, orthonormal: Array) -> Array:
    """What is left of `rows` outside the span of `orthonormal`."""
    return rows - matmul(matmul(rows, orthonormal.T), orthonormal)


def noise_edges(dim: Array | int, size: Array, margin: float = _EDGE_MARGIN) -> tuple[Array, Array]:
    """The range of the sample eigenvalues of unit noise (Marchenko and Pastur), with a margin."""
    ratio = jnp.sqrt(jnp.asarray(dim, size.dtype) / jnp.maximum(size, 1e-3))
    return jnp.maximum(1 - ratio, 0) ** 2 / margin, (1 + ratio) ** 2 * margin


def axes(
    x: Float[Array, "n dim"], weights: Float[Array, " n"], size: Array
) -> Float[Array, "a dim"]:
    """Unit rows for the few single inputs whose mean or variance has provably changed, else zeros.

    Testing an axis takes about log(dim) samples, where finding a free direction takes about dim.
    """
    dim = x.shape[1]
    mean, square = matmul(weights, x), matmul(weights, x**2)
    # Twice the log-likelihood ratio against N(0, 1): chi-squared with 2 degrees of freedom.
    evidence = size * (square - 1 - jnp.log(jnp.maximum(square - mean**2, 1e-3)))
    evidence, chosen = lax.top_k(evidence, min(_NUM_AXES, dim))
    return jnp.where(
        evidence[:, None] > 2 * math.log(dim) + _AXIS_EVIDENCE,
        jax.nn.one_hot(chosen, dim, dtype=x.dtype),
        0,
    )


def informative(
    key: PRNGKeyArray,
    x: Float[Array, "n dim"],
    weights: Float[Array, " n"],
    known: Float[Array, "m dim"],
    hints: Float[Array, "h dim"],
    num_wide: int,
    size: Array,
) -> Float[Array, "r dim"]:
    """Orthonormal or zero rows: `known`, the mean, and both ends of the spectrum beyond noise.

    `weights` sum to 1 and are worth `size` independent samples. `known` is orthonormal, and the
    search starts near the span of `hints`.
    """
    dim = x.shape[1]
    if dim <= len(known) + 1 + num_wide + _NUM_NARROW:
        return jnp.eye(dim, dtype=x.dtype)
    mean = matmul(weights, x)[None]
    for _ in range(2):  # the second pass removes the rounding error of the first
        mean -= jnp.sum(jnp.sum(mean * known, axis=1, keepdims=True) * known, axis=0)
    fixed = jnp.concatenate([known, divide(mean, jnp.linalg.norm(mean))])

    def second_moment(rows: Array) -> Array:
        return matmul(matmul(rows, x.T) * weights, x)

    if dim <= 2 * _KRYLOV_BLOCK * _KRYLOV_DEPTH:
        space = without(jnp.eye(dim, dtype=x.dtype), fixed)
        images = matmul(space, matmul(x.T * weights, x))
        trace = jnp.trace(images)
    else:
        space, images = _krylov(key, second_moment, fixed, hints)
        trace = matmul(weights, jnp.sum(x**2, axis=1) - jnp.sum(matmul(fixed, x.T) ** 2, axis=0))
    # The mean eigenvalue outside `fixed` stands in for directions that `space` lacks.
    free = dim - jnp.sum(fixed**2)
    lacking = jnp.eye(len(space), dtype=x.dtype) - matmul(space, space.T)
    values, vectors = _linalg.eigh(matmul(images, space.T) + lacking * trace / free)
    ends = jnp.array([*range(_NUM_NARROW), *range(-min(num_wide, len(space) // 2), 0)])
    values, directions = values[ends], matmul(vectors[:, ends].T, space)
    bulk = (trace - jnp.sum(values)) / (free - len(ends))
    low, high = noise_edges(free, size)
    # With few samples the ends hold most of the trace even for pure noise, and `bulk` is too low.
    high *= jnp.maximum(bulk, jnp.minimum(trace / free, 1 + 4 * bulk * free / size))
    proven = ((values < low * bulk) | (values > high)) & (jnp.sum(directions**2, axis=1) > 0.5)
    return jnp.concatenate([fixed, jnp.where(proven[:, None], directions, 0)])


def _krylov(
    key: PRNGKeyArray, operator: Callable[[Array], Array], fixed: Array, hints: Array
) -> tuple[Array, Array]:
    """A block Krylov basis orthogonal to `fixed`, and the operator applied to it."""
    dim, dtype = fixed.shape[1], fixed.dtype
    mixing = _random.normal(key, (_KRYLOV_BLOCK, dim + len(hints)), dtype)
    start = mixing[:, :dim] / dim**0.5 + matmul(mixing[:, dim:], hints)

    def extend(carry: tuple[Array, Array], depth: Array) -> tuple[tuple[Array, Array], Array]:
        space, block = carry
        block = orthonormal_rows(without(without(block, space), space))
        image = operator(block)
        return (
            lax.dynamic_update_slice_in_dim(space, block, depth * _KRYLOV_BLOCK, 0),
            image,
        ), image

    size = _KRYLOV_BLOCK * _KRYLOV_DEPTH
    space = jnp.concatenate([jnp.zeros((size, dim), dtype), fixed])
    (space, _), images = lax.scan(extend, (space, start), jnp.arange(_KRYLOV_DEPTH))
    return space[:size], images.reshape(size, dim)
