"""Failing paths: traced back through a family tree, and kept in a table of fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..methods import resample
from ._passes import Particles, Tree, rows_of


class Paths(NamedTuple):
    """Weighted episodes from their start on. After its failure, a path stays as it is.

    Attributes:
        least: the least margin at each moment.
        margin: the index of the least margin at the failure.
        unknown: whether the failure is only a margin of NaN.
    """

    seen: Any
    least: Float[Array, "... moments"]
    log_weights: Float[Array, "..."]
    margin: Int[Array, "..."]
    unknown: Bool[Array, "..."]


def paths_of(episodes: Particles, log_weights: Float[Array, " n"]) -> Paths:
    """From episodes along the first axis, with their moments along the second."""
    failed = episodes.failed.at[:, 0].set(False)
    last, rows = jnp.argmax(failed, axis=1), jnp.arange(len(failed))
    moments = jnp.minimum(jnp.arange(failed.shape[1], dtype=last.dtype)[None], last[:, None])
    seen, margins = rows_of((episodes.seen, episodes.margins), (rows[:, None], moments))
    return Paths(
        seen,
        jnp.min(margins, axis=-1),
        jnp.where(jnp.any(failed, axis=1), log_weights, -jnp.inf),
        jnp.argmin(margins[:, -1], axis=-1).astype(int),
        ~jnp.any(margins[:, -1] <= 0, axis=-1),
    )


def drawn_from(tree: Tree, count: int, key: PRNGKeyArray) -> Paths:
    """So many of a pass's failures, by weight. They share the pass's estimate evenly."""
    weights = tree.failing_weights
    chosen = resample(key, weights.ravel(), count).astype(jnp.int32)
    steps, slots = jnp.divmod(chosen, weights.shape[1])

    def back(slots: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        step, parents = level
        return jnp.where(step <= steps, parents[slots], slots), slots

    levels = jnp.arange(len(weights), dtype=jnp.int32), tree.parents
    roots, later = lax.scan(back, slots, levels, reverse=True)
    moments = jnp.arange(len(weights) + 1, dtype=jnp.int32)[None]
    episodes = rows_of(tree.particles, (moments, jnp.concatenate([roots[None], later]).T))
    return paths_of(episodes, jnp.full(count, jnp.log(jnp.sum(weights) / count)))


def empty_paths(particle: Particles, slots: tuple[int, int], num_steps: int) -> Paths:
    shape = *slots, num_steps + 1
    seen = jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape[1:], leaf.dtype), particle.seen)
    none = jnp.full(slots, -jnp.inf, float)
    return Paths(seen, jnp.zeros(shape), none, jnp.zeros(slots, int), jnp.zeros(slots, bool))
