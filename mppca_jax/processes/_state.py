"""A run of splitting between two passes, and the result that it gives."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _random
from .._numerics import divide, select
from .._result import Result
from ..diagnostics import LEAST_EFFECTIVE_SIZE, Status, verdict
from ..driver import Carry, finish
from ..methods import SPLITTING, Failures, Outcome, offered
from ._passes import Guide, Particles, Tree, rows_of
from ._paths import Paths, drawn_from, empty_paths
from ._score import Score, features_of
from ._sizes import SOUND_PARTICLES, Sizes

# The share of the effort that goes by novelty, while the score learns and afterwards.
_EXPLORING, _GUARDING = 0.5, 0.1
# Fewer passes could meet a target by luck.
_LEAST_FOR_A_TARGET = 16
# The effective failures that `ok` needs if the passes have fewer than `SOUND_PARTICLES`.
_LEAST_SIZE_OF_SMALL_PASSES = 100
# Sums of weights are exact to about this share.
_ROUNDING = 1e-5


class Summary(NamedTuple):
    """What a pass found.

    Attributes:
        estimates: of the probability, and then of each margin's.
        nan_example: what was seen of a state with a margin of NaN, if there was one.
    """

    estimates: Float[Array, " 1+margins"]
    paths: Paths
    num_nan: Array
    nan_weight: Array
    nan_example: Any


def summarised(tree: Tree, num_paths: int, key: PRNGKeyArray) -> tuple[Tree, Summary]:
    """The tree as the score sees it, and its summary."""
    particles, weights = tree.particles, tree.failing_weights
    margins = particles.margins[1:]
    nan = jnp.any(jnp.isnan(margins), axis=-1) & (weights > 0)
    step, slot = jnp.divmod(jnp.argmax(nan), nan.shape[1])
    summary = Summary(
        jnp.append(
            jnp.sum(weights), jnp.sum(jnp.where(margins > 0, 0, weights[..., None]), (0, 1))
        ),
        drawn_from(tree, num_paths, key),
        jnp.sum(nan, dtype=int),
        jnp.sum(jnp.where(nan, weights, 0)),
        rows_of(particles.seen, (step + 1, slot)),
    )
    features = jax.vmap(features_of)(particles.seen, particles.margins)
    return tree._replace(particles=particles._replace(seen=features)), summary


class State(eqx.Module):
    """Checkpoints store these fields by name.

    Attributes:
        variances: for the last two passes that learnt, the relative variance that the score saw.
        estimates: a row of `Summary.estimates` for each pass so far.
    """

    key: PRNGKeyArray
    score: Score
    variances: Float[Array, " 2"]
    num_passes: Array
    estimates: Float[Array, "passes 1+margins"]
    paths: Paths
    num_nan: Array
    nan_weight: Array
    nan_example: Any


def first_state(sizes: Sizes, particle: Particles, key: PRNGKeyArray) -> State:
    score_key, key = jax.random.split(key)
    features = jax.eval_shape(features_of, particle.seen, particle.margins)
    return State(
        key,
        Score.untrained(score_key, features, sizes.num_steps),
        jnp.full(2, jnp.inf, float),
        jnp.zeros((), int),
        jnp.zeros((sizes.max_passes, 1 + particle.margins.shape[1])),
        empty_paths(particle, sizes.slots, sizes.num_steps),
        jnp.zeros((), int),
        jnp.zeros(()),
        jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), particle.seen),
    )


def guide_of(sizes: Sizes, state: State, index: Array) -> Guide:
    """For the pass of this number."""
    exploration = jnp.where(index < sizes.num_learning, _EXPLORING, _GUARDING).astype(float)
    return Guide(state.score, exploration, _random.fold_in(state.key, 2 * index))


def recorded(sizes: Sizes, state: State, summary: Summary) -> State:
    turn = state.num_passes - sizes.num_learning
    group, offer = turn % sizes.slots[0], summary.paths
    held, key = rows_of(state.paths, group), _random.fold_in(state.key, 2 * state.num_passes + 1)
    log_offered = jnp.where(turn >= 0, offer.log_weights, -jnp.inf)
    total, winners = offered(key, held.log_weights, log_offered, held, offer)
    winners = winners._replace(log_weights=total)
    return replace(
        state,
        num_passes=state.num_passes + 1,
        estimates=state.estimates.at[state.num_passes].set(summary.estimates),
        paths=jax.tree.map(lambda table, row: table.at[group].set(row), state.paths, winners),
        num_nan=state.num_nan + summary.num_nan,
        nan_weight=jnp.maximum(state.nan_weight, summary.nan_weight),
        nan_example=select(state.num_nan > 0, state.nan_example, summary.nan_example),
    )


def mean_of_passes(state: State, first: Any, last: Any) -> tuple[Array, Array]:
    """The means of these passes' estimates, and their relative standard errors."""
    rows = jnp.arange(len(state.estimates))[:, None]
    counted = (rows >= first) & (rows < last)
    count = jnp.sum(counted, dtype=float)
    means = divide(jnp.sum(jnp.where(counted, state.estimates, 0), axis=0), count)
    squares = jnp.where(counted, divide(state.estimates, means[None]) - 1, 0) ** 2
    # Student's quantile over the normal one, at 97.5%, since the variance is only estimated.
    widening = 1 + divide(1.3, count - 1)
    covs = widening * jnp.sqrt(divide(jnp.sum(squares, axis=0), count * (count - 1)))
    return means, jnp.where((means > 0) & (count > 1), covs, jnp.inf)


def _estimates(sizes: Sizes, state: State) -> tuple[Array, Array]:
    """Of the passes that count, as `mean_of_passes` gives them.

    Skewed passes tend to be low and alike together. So the probability's error is no less than the
    score expects, which it works out from every step of every particle.
    """
    means, covs = mean_of_passes(state, sizes.num_learning, state.num_passes)
    count = jnp.maximum(state.num_passes - sizes.num_learning, 1).astype(float)
    expected = jnp.mean(state.variances, where=jnp.isfinite(state.variances))
    return means, covs.at[0].max(jnp.sqrt(jnp.nan_to_num(expected) / count))


def meets_target(sizes: Sizes, state: State) -> Array:
    cov = _estimates(sizes, state)[1][0]
    enough = state.num_passes >= sizes.num_learning + _LEAST_FOR_A_TARGET
    return enough & (cov <= (sizes.target_cov or -1))


def with_paths(result: Result, paths: Paths) -> Result:
    """A process has no inputs, so its failures are only their paths."""
    none = jnp.zeros((*paths.margin.shape, 0))
    failures = Failures(none, paths.log_weights, paths.margin, paths.unknown)
    return replace(result, failures=failures, _failure_values=paths.seen, _path_margins=paths.least)


def result_of(sizes: Sizes, state: State) -> Result:
    means, covs = _estimates(sizes, state)
    sound = sizes.num_particles >= SOUND_PARTICLES
    least = LEAST_EFFECTIVE_SIZE if sound else _LEAST_SIZE_OF_SMALL_PASSES
    certain = means > 1 - _ROUNDING
    log_means, size = jnp.where(certain, 0, jnp.log(means)), jnp.maximum(covs[0], _ROUNDING) ** -2
    faults = {
        Status.TOO_FEW_FAILURES: (size < least) & jnp.any(state.estimates > 0),
        Status.TARGET_NOT_REACHED: (covs[0] > (sizes.target_cov or jnp.inf)) & (means[0] > 0),
    }
    outcome = Outcome(
        log_means[0],
        covs[0],
        verdict(faults),
        log_means[1:],
        covs[1:],
        size,
        num_plain=jnp.where(certain[0], sizes.num_particles, 0),
        route=SPLITTING,
    )
    none, spent = jnp.zeros((), int), state.num_passes * sizes.price
    nans = state.num_nan, state.nan_example, jnp.log(state.nan_weight)
    return with_paths(finish(outcome, Carry(None, none, none, spent, none, *nans)), state.paths)
