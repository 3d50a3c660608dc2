"""One pass: weighted particles go through the steps, and are resampled before each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import _random
from .._numerics import normalize, relative_weights
from ._resampling import novelty, resampled
from ._score import Score, features_of

# Novelty looks at the margin and at so many other numbers, which are drawn anew for each pass.
_NOVEL_FEATURES = 8


class Particles(NamedTuple):
    """Episodes at one moment.

    Attributes:
        states: None where they are not needed, or are Python objects.
        seen: the arrays of each state that the score reads and a path keeps.
    """

    states: Any
    seen: Any
    margins: Float[Array, "n margins"]
    ended: Bool[Array, " n"]

    @property
    def failed(self) -> Array:
        """A margin of NaN fails too."""
        return ~jnp.all(self.margins > 0, axis=-1)

    @property
    def running(self) -> Array:
        return ~self.failed & ~self.ended


class Tree(NamedTuple):
    """The family tree of a pass. Row t of the other fields belongs to row t + 1 of `particles`."""

    particles: Particles
    parents: Int[Array, "steps n"]
    weights: Float[Array, "steps n"]

    @property
    def failing_weights(self) -> Float[Array, "steps n"]:
        """Their sum is an unbiased estimate of the probability."""
        return jnp.where(self.particles.failed[1:], self.weights, 0)


class Guide(NamedTuple):
    """What decides a pass's resampling.

    Attributes:
        exploration: the share of the effort that goes by novelty, and not by the score.
    """

    score: Score
    exploration: Array
    key: PRNGKeyArray


def selected(
    guide: Guide, particles: Particles, weights: Array, steps_done: Array, count: int
) -> tuple[Array, Array]:
    """The parents and weights of the `count` particles that take the next step."""
    features = features_of(particles.seen, particles.margins)
    log_chance, log_deviation = guide.score(features, steps_done)
    wanted = normalize(relative_weights(jnp.log(weights) + log_chance + log_deviation))
    numbers = features.numbers.T
    if len(numbers) > 1 + _NOVEL_FEATURES:
        others = 1 + jax.random.permutation(guide.key, len(numbers) - 1)[:_NOVEL_FEATURES]
        numbers = jnp.concatenate([numbers[:1], numbers[others]])
    exploration = jnp.where(guide.score.is_trained, guide.exploration, 1)
    shares = (1 - exploration) * wanted + exploration * novelty(numbers, weights)
    ranks = jnp.where(guide.score.is_trained, log_chance, numbers[0])
    key = _random.fold_in(guide.key, steps_done)
    parents, factors = resampled(key, shares, ranks, count)
    return parents, weights[parents] * factors


def first_selected(guide: Guide, starts: Particles, count: int) -> tuple[Array, Array]:
    """No later step can mend a poor set of starts, so more are drawn than are kept."""
    weights = jnp.full(len(starts.margins), 1 / len(starts.margins), float)
    guide = guide._replace(key=_random.fold_in(guide.key, jnp.int32(guide.score.num_steps)))
    return selected(guide, starts, weights, jnp.int32(0), count)


def rows_of(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def traced_pass(
    guide: Guide,
    starts: Particles,
    step: Callable[[Any, PRNGKeyArray], Particles],
    count: int,
    key: PRNGKeyArray,
) -> Tree:
    """A pass as one `lax.scan`. `step` advances a batch of states."""

    def advance(carry: tuple[Particles, Array], steps_done: Array) -> Any:
        parents, weights = selected(guide, *carry, steps_done, count)
        particles = step(rows_of(carry[0].states, parents), _random.fold_in(key, steps_done))
        level = particles._replace(states=None), parents, weights
        return (particles, jnp.where(particles.running, weights, 0)), level

    rows, weights = first_selected(guide, starts, count)
    roots, steps = rows_of(starts, rows), jnp.arange(guide.score.num_steps, dtype=jnp.int32)
    _, (later, parents, weights) = lax.scan(advance, (roots, weights), steps)
    roots = roots._replace(states=None)
    particles = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), roots, later)
    return Tree(particles, parents, weights)
