"""Samples with many broken parts, in an order that puts a likely cut set first."""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .... import _random
from ....inputs import Parts
from ....proposals import CutSets, bounds, cells_of
from ._reduction import Reduction

# The prior is widened by this much. A part with a chance of 1e-9 is then met once in 25 samples.
_SCALE = 3.5
# Some cut sets fail only under a high load, so continuous inputs beside parts are up to this wide.
_LOADED = 2.0
# Some failures need a part to work, so a typical scout breaks no more than this share of the parts.
_MOST_BROKEN = 0.7


def scouts(
    parts: Parts, known: CutSets, key: PRNGKeyArray, num_broken: Array, size: int, discrete: bool
) -> Reduction:
    """Where most inputs are `discrete`, the others are not taken for parts."""
    keys, dim = _random.split(key), len(parts.edges)
    noise, uniform = _random.normal(keys[0], (size, dim)), _random.uniform(keys[1], (size, dim + 3))
    ordinary, broken, times = 0 * noise, _SCALE * noise, -jnp.abs(noise)
    if discrete:
        ordinary = jnp.where(parts.is_discrete, 0, noise * _LOADED ** uniform[:, 2:3])
        broken = jnp.where(parts.is_discrete, off_the_median(parts, broken), ordinary)
        times = _times_to_break(parts, broken, uniform[:, 3:], 1.5 * uniform[:, :1] - 0.5)
        num_broken = jnp.minimum(num_broken, _MOST_BROKEN * dim)
    turns = jnp.argsort(jnp.argsort(times, axis=1), axis=1).astype(int)
    broken = jnp.where(_would_complete(known, broken, turns), ordinary, broken)
    counts = jnp.round(num_broken * 2 ** (2 * uniform[:, 1] - 1)).clip(1, dim).astype(int)
    return jax.vmap(Reduction.of)(broken, ordinary, turns, counts)


def off_the_median(parts: Parts, scores: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
    """Those in the median's cell go just beyond it, on their own side if there is one.

    An input of one value stays at 0.
    """
    own = jnp.arange(len(parts.edges)), parts.median_cells
    low, high = (ends[own] for ends in bounds(parts.edges))
    upward = jnp.where(scores > 0, high < jnp.inf, low == -jnp.inf)
    beyond = jnp.nan_to_num(jnp.where(upward, high + 1e-3, low - 1e-3), posinf=0, neginf=0)
    return jnp.where((low < scores) & (scores <= high), beyond, scores)


def _times_to_break(parts: Parts, broken: Array, uniform: Array, powers: Array) -> Array:
    """The logs of exponential times, whose rates are the parts' chances to these powers.

    A power near 1 finds likely cut sets of many parts. One below 0 finds the rare part that fails
    the system alone.
    """
    inner = cells_of(parts.edges, broken) - (broken > 0).astype(int)
    log_chances = log_ndtr(-jnp.abs(parts.edges))[jnp.arange(len(parts.edges)), inner]
    times = jnp.log(-jnp.log1p(-uniform)) - powers * log_chances
    return jnp.where(parts.is_discrete & (broken != 0), times, jnp.inf)


def _would_complete(known: CutSets, broken: Array, turns: Int[Array, "n dim"]) -> Array:
    """The parts that come last in some known cut set. Without them, what fails is new."""

    def marked(block: CutSets, _: Array, marks: Array) -> Array:
        own = jnp.where(block.thresholds[..., None] != 0, turns.T[block.members], 0)
        last = jnp.where(block.holding(broken)[:, 0], jnp.max(own, axis=1), turns.shape[1])
        return marks.at[jnp.arange(len(turns)), last].set(True, mode="drop")

    return jnp.take_along_axis(known.over_blocks(marked, turns < 0), turns, axis=1)
