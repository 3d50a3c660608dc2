"""Train the score on the family tree of a pass, by temporal differences."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _random
from .._numerics import divide, normalize, pick, select, sums_by, when
from ._passes import Tree, rows_of
from ._resampling import bins_of
from ._score import Features, Network, Score

# A return trusts the next step's return by this much, and the score for the rest.
_TRACE = 0.9
_BINS, _MOST_OVER_WEIGHTED = 24, 2
# For each pass: how often the targets are worked out, and the updates on each set of them.
_SWEEPS, _UPDATES, _BATCH = 2, 150, 256
_LEARNING_RATE = 1e-2
# The score is never exact, so no step is taken to change the chance by less than this share.
_LEAST_DEVIATION = 0.1
# States whose chance is below this share of the probability are all alike to the estimate.
_NEGLIGIBLE = 0.01
# The loss is linear in the log of a target that is over e^10 times its prediction.
_CAP = 10.0


class Targets(NamedTuple):
    """For each step of each particle: what its parent's score should have been.

    Attributes:
        surprises: each of the two over what the score says now.
    """

    chances: Float[Array, "steps n"]
    variances: Float[Array, "steps n"]  # relative
    surprises: Float[Array, "steps n 2"]


def trained(score: Score, tree: Tree, rate: Array, key: PRNGKeyArray) -> tuple[Score, Array]:
    """The score after this pass, and the relative variance that it sees in the pass's estimate.

    Args:
        tree: what it has seen of its particles is their `Features`.
        rate: the share of the full learning rate.
    """
    features, probability = tree.particles.seen, jnp.sum(tree.failing_weights)

    def sweep(carry: tuple[Score, Array], key: PRNGKeyArray) -> tuple[tuple[Score, Array], None]:
        targets, variance = _targets(carry[0], tree, features, probability)
        return (_fitted(carry[0], tree, features, targets, rate, key), variance), None

    def train(carry: tuple[Score, Array]) -> tuple[Score, Array]:
        numbers = features.numbers[1:].reshape(tree.weights.size, -1)
        fresh = score.standardised_for(numbers, tree.weights.ravel() > 0)
        first = select(score.is_trained, score, fresh), carry[1]
        return lax.scan(sweep, first, jax.random.split(key, _SWEEPS))[0]

    return when(probability > 0, train, (score, jnp.asarray(jnp.inf, float)))


def _targets(
    score: Score, tree: Tree, features: Features, probability: Array
) -> tuple[Targets, Array]:
    """Go back through the tree, from the last step to the first.

    Returns alone would carry news of a failure back by about ten steps a sweep. So at each step the
    score is also rescaled, within bins of like score, to agree with the step after it.
    """
    count, floor = tree.weights.shape[1], _NEGLIGIBLE * probability

    def back(later: tuple[Array, ...], level: tuple) -> tuple[tuple, tuple]:
        steps_done, own, parents, weights, failed, running = level
        # Three values of each child's chance: its return, its rescaled score, and its score.
        returns, rescaled, raw = (jnp.where(running, v, failed.astype(float)) for v in later)
        used = (weights > 0).astype(float)
        log_chance, log_deviation = score(own, steps_done)
        chance, children = jnp.exp(log_chance), sums_by(parents, used, count)
        ranks = jnp.where(score.is_trained, log_chance, own.numbers[:, 0])
        bins = bins_of(ranks, children > 0, _BINS)
        factors = _rescaling(bins[parents], rescaled / chance[parents], weights)
        mine = jnp.minimum(chance * factors[bins], 1)
        mean = divide(sums_by(parents, used * returns, count), children)
        mixed = jnp.where(children > 0, _TRACE * mean + (1 - _TRACE) * mine, mine)
        change = jnp.minimum((raw + floor) / (chance[parents] + floor), 1e6) - 1
        variance = jnp.sum((weights / probability * (rescaled - mine[parents])) ** 2)
        wanted = returns + floor, change**2 + _LEAST_DEVIATION**2
        said = jnp.column_stack([chance, jnp.exp(2 * log_deviation)])[parents]
        surprises = jnp.minimum(jnp.column_stack(wanted) / said, math.exp(_CAP))
        targets = Targets(*wanted, used[:, None] * surprises)
        return (mixed, mine, chance), (targets, variance)

    steps, particles = jnp.arange(len(tree.weights), dtype=jnp.int32), tree.particles
    levels = steps, rows_of(features, slice(-1)), tree.parents, tree.weights
    levels = *levels, particles.failed[1:], particles.running[1:]
    targets, variances = lax.scan(back, (jnp.zeros(count),) * 3, levels, reverse=True)[1]
    return targets, jnp.sum(variances)


def _rescaling(bins: Array, ratios: Array, weights: Array) -> Array:
    """Each bin's mean ratio, or 1 if it is empty.

    The plain mean is the less noisy. But one light particle's luck could then raise the score of
    every earlier step far above the pass's own estimate, so the mean by weight limits it.
    """
    counts = jnp.column_stack([(weights > 0).astype(float), weights])
    sums = sums_by(bins, jnp.hstack([counts * ratios[:, None], counts]), _BINS)
    plain, weighted = divide(sums[:, :2], sums[:, 2:]).T
    return jnp.where(sums[:, 2] > 0, jnp.minimum(plain, _MOST_OVER_WEIGHTED * weighted), 1)


def _divergence(target: Array, log_mean: Array) -> Array:
    """Itakura and Saito's. It is blind to scale, and least where the prediction is the mean."""
    gap = jnp.log(target) - log_mean
    return jnp.exp(jnp.minimum(gap, _CAP)) * (1 + jnp.maximum(gap - _CAP, 0)) - gap


def _fitted(
    score: Score, tree: Tree, features: Features, targets: Targets, rate: Array, key: PRNGKeyArray
) -> Score:
    import optax

    schedule = optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, 10, _UPDATES)
    optimiser = optax.chain(
        optax.clip_by_global_norm(3),
        optax.adam(lambda n: rate * schedule(jnp.asarray(n, float)), b2=0.99),
    )
    # A rare jump can make most of a mean. So surprises are drawn more often, and count for less.
    even = normalize((tree.weights.ravel() > 0).astype(float))
    chances = even / 2 + jnp.sum(normalize(targets.surprises.reshape(-1, 2), axis=0), axis=1) / 4
    drawn = pick(chances, _random.uniform(key, (_UPDATES * _BATCH,))).reshape(_UPDATES, _BATCH)
    steps, slots = jnp.divmod(drawn.astype(jnp.int32), tree.weights.shape[1])
    batches = (
        rows_of(features, (steps, tree.parents[steps, slots])),
        steps,
        rows_of(targets, (steps, slots)),
        divide(even[drawn], chances[drawn]),
    )

    def loss(
        network: Network, own: Features, steps: Array, wanted: Targets, counts: Array
    ) -> Array:
        log_chance, log_deviation = replace(score, network=network)(own, steps)
        losses = _divergence(wanted.chances, log_chance)
        # Before there is a chance to speak of, its changes mean nothing.
        losses += jnp.where(
            score.is_trained, _divergence(wanted.variances, 2 * log_deviation) / 8, 0
        )
        return jnp.mean(counts * losses)

    def update(carry: tuple, batch: tuple) -> tuple[tuple, None]:
        slopes = jax.grad(loss)(carry[0], *batch)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes integers and floats
            changes, moments = optimiser.update(slopes, carry[1])
        return (optax.apply_updates(carry[0], changes), moments), None

    first = score.network, optimiser.init(score.network)  # pyright: ignore[reportArgumentType]
    (network, _), _ = lax.scan(update, first, batches)
    return replace(score, network=network, is_trained=jnp.bool_(True))
