"""Weighted k-means with fixed shapes. Points are columns, which vectorises over the samples."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import _random
from .._numerics import divide, matmul, pick


def seed(
    key: PRNGKeyArray,
    points: Float[Array, "dim n"],
    weights: Float[Array, " n"],
    centres: Float[Array, "k dim"],
    given: Bool[Array, " k"],
    candidates: int = 1,
) -> Float[Array, "k dim"]:
    """Fill the centres that are not `given` by k-means++ (Arthur and Vassilvitskii 2007)."""
    lengths = jnp.sum(points**2, axis=0)

    def distances(centres: Array) -> Array:
        return jnp.maximum(lengths - 2 * closeness(points, centres), 0)

    def place(gap: Array, slot: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        centre, is_given, uniforms = slot
        chosen = pick(weights * jnp.where(jnp.isinf(gap), 1, gap + 1e-20), uniforms)
        options = points[:, chosen].T
        gaps = jnp.minimum(gap, distances(options))
        best = jnp.argmin(matmul(gaps, weights)) if candidates > 1 else 0
        return jnp.where(is_given, gap, gaps[best]), jnp.where(is_given, centre, options[best])

    gap = jnp.min(jnp.where(given[:, None], distances(centres), jnp.inf), axis=0)
    uniforms = _random.uniform(key, (len(centres), candidates), points.dtype)
    return lax.scan(place, gap, (centres, given, uniforms))[1]


def closeness(points: Float[Array, "dim n"], centres: Float[Array, "k dim"]) -> Float[Array, "k n"]:
    """-|point - centre|^2 / 2, up to a term that is the same for every centre."""
    return matmul(centres, points) - 0.5 * jnp.sum(centres**2, axis=1, keepdims=True)


def nearest(points: Float[Array, "dim n"], centres: Float[Array, "k dim"]) -> Float[Array, "k n"]:
    """Each point's share in each centre: 1 in the nearest, split on a tie."""
    scores = closeness(points, centres)
    best = (scores == jnp.max(scores, axis=0)).astype(points.dtype)
    return best / jnp.sum(best, axis=0)


def lloyd(
    points: Float[Array, "dim n"], weights: Float[Array, " n"], centres: Array, steps: int
) -> tuple[Float[Array, "k dim"], Float[Array, " k"]]:
    """The centres and their total weights after some steps of k-means."""

    def move(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = nearest(points, carry[0]) * weights
        mass = jnp.sum(shares, axis=1)
        moved = divide(matmul(shares, points.T), mass[:, None])
        return jnp.where(mass[:, None] > 0, moved, carry[0]), mass

    return lax.fori_loop(0, steps, move, (centres, jnp.zeros_like(centres[:, 0])))


def merge(
    centres: Float[Array, "k dim"], sizes: Float[Array, " k"], reach: float, noise: Array
) -> tuple[Float[Array, "k dim"], Float[Array, " k"]]:
    """Join the closest pair, again and again, while that adds less variance than `reach`.

    A centre of n points has a squared error of `noise` / n, which is no evidence of a separate
    cluster. A centre that was joined to another is left with size 0.
    """
    slots = jnp.arange(len(sizes))

    def join(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centres, sizes = carry
        error = divide(noise, sizes)
        gaps = jnp.sum((centres[:, None] - centres) ** 2, axis=2) - error[:, None] - error
        # However small a cluster is, it stays apart at 3 standard deviations.
        gaps *= jnp.maximum(divide(sizes[:, None] * sizes, (sizes[:, None] + sizes) ** 2), 1 / 9)
        gaps = jnp.where(
            (slots[:, None] < slots) & (sizes[:, None] > 0) & (sizes > 0), gaps, jnp.inf
        )
        closest = jnp.argmin(gaps)
        close = jnp.min(gaps) < reach
        keeps, leaves = (close & (slots == slot) for slot in jnp.divmod(closest, len(sizes)))
        pair = jnp.where(keeps | leaves, sizes, 0)
        joined = divide(jnp.sum(pair[:, None] * centres, axis=0), jnp.sum(pair))
        sizes = jnp.where(keeps, jnp.sum(pair), jnp.where(leaves, 0, sizes))
        return jnp.where(keeps[:, None], joined, centres), sizes

    return lax.fori_loop(0, len(sizes) - 1, join, (centres, sizes))
