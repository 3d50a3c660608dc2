"""A level: how far down a batch brings each margin, and which samples the fit is to learn from."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._numerics import bulk_size, divide, effective_size, relative_weights
from ..._protocol import Batch
from ._thresholds import Thresholds, followed

# Failures that give a rough probability, to a third; and effective ones that a fit can start from.
_LEAST_FAILURES, _ENOUGH = 10, 20
# A small batch need only have one failure in this many samples.
_ONE_IN = 20
# Planes lead if this share of their samples reach thresholds that an elite of the others reach.
_LEADING = 0.5
# Scores are clipped, so that a few wild costs do not decide a regression on them.
_LARGEST_SCORE = 10
# A margin matters to the estimate from this share of the probability on.
_MATTERS = 0.02


class Elite(eqx.Module):
    """The samples of one batch that the fit learns from.

    Attributes:
        targets: the log-weights to fit to.
        scores: each margin's height above its threshold, in units of its spread.
        failures: the log-weights of the failures, and -inf elsewhere.
    """

    targets: Float[Array, " n"]
    scores: Float[Array, "thresholds n"]
    failures: Float[Array, " n"]

    @property
    def variance(self) -> Array:
        """The relative variance of the weights, on samples that the proposal had not seen."""
        return len(self.failures) / effective_size(relative_weights(self.failures)) - 1

    @property
    def bulk_variance(self) -> Array:
        return len(self.failures) / bulk_size(self.failures) - 1

    @property
    def effective_size(self) -> Array:
        return effective_size(relative_weights(self.targets))


class Levels(eqx.Module):
    """How far down each margin has come.

    Attributes:
        arrived: whether the levels have reached failure. Single margins may have further to go.
        upset: whether the last level took a margin to 0 that adds notably to the probability.
        log_failure: the last level's estimate, or -inf if it had too few failures.
        slow: whether the last level gained less than its elite should.
    """

    thresholds: Thresholds
    arrived: Array
    upset: Array
    log_failure: Array
    slow: Array
    elite: Elite

    @classmethod
    def start(cls, size: int, num_margins: int) -> Self:
        thresholds, none, zeros = (
            Thresholds.start(num_margins),
            jnp.asarray(-jnp.inf, float),
            jnp.zeros(size),
        )
        no = jnp.bool_(False)
        elite = Elite(zeros, jnp.zeros((len(thresholds.value), size)), zeros)
        return cls(thresholds, no, no, none, no, elite)

    @property
    def is_pending(self) -> Array:
        """Whether a margin that could matter has yet to reach 0."""
        matters = self.thresholds.log_probability > self.log_failure + math.log(_MATTERS)
        return jnp.any((self.thresholds.value > 0) & matters)

    @property
    def log_known(self) -> Array:
        """The log-probability of the failures that the proposal has reached, or -inf."""
        return jnp.where(self.arrived, self.log_failure, -jnp.inf)

    @property
    def log_probability(self) -> Array:
        """Of reaching the thresholds."""
        above = jax.nn.logsumexp(self.thresholds.log_probability)
        return jnp.minimum(jnp.where(self.arrived, self.log_failure, above), 0)

    def lowered(
        self, batch: Batch, fraction: float, eager: bool, num_own: Array, own_log_weights: Array
    ) -> Self:
        """After a level, of which the fitted components drew the first `num_own` rows.

        Planes aim at 0 at once and may miss. So until failure is reached, the thresholds go by
        those rows alone, with `own_log_weights`. If `eager`, enough failures take a margin to 0.
        """
        values, size = followed(batch.margins), len(batch.x)
        failed, rows = jnp.min(values, axis=0) <= 0, jnp.arange(size)
        failures = jnp.where(failed, batch.log_weights, -jnp.inf)
        found = jnp.sum(failed, dtype=float) >= min(_LEAST_FAILURES, size // _ONE_IN + 1)
        log_failure = jnp.where(found, jax.nn.logsumexp(failures) - jnp.log(size), -jnp.inf)
        arrived = eager & are_enough(failures, self.arrived)

        alone = ~arrived & (num_own < size)
        own_log_weights += jnp.where(
            rows < num_own, jnp.log(size / num_own.astype(float)), -jnp.inf
        )
        log_weights = jnp.where(alone, own_log_weights, batch.log_weights)
        own = values[:, jnp.where(alone, rows % num_own, rows)]
        threshold, moving, spread = self.thresholds.quantiles(own, fraction, eager)
        each = jnp.where(values <= 0, log_weights, -jnp.inf)
        reached = eager & are_enough(each, self.thresholds.value == 0)
        thresholds, targets = self.thresholds.advance(
            values, jnp.where(reached, 0, threshold), moving | reached, log_weights, log_failure
        )
        fresh = (thresholds.value == 0) & (self.thresholds.value > 0) & self.arrived
        return type(self)(
            thresholds,
            arrived | thresholds.arrived,
            jnp.any(fresh & (thresholds.log_probability > log_failure + math.log(_MATTERS))),
            log_failure,
            thresholds.slow_since(self.thresholds, fraction),
            Elite(targets, _scores(values, thresholds.value, spread), failures),
        )

    def are_led_by(self, batch: Batch, num_own: Array) -> Array:
        """Whether the samples after the first `num_own` reach the thresholds far more often."""
        below = jnp.any(followed(batch.margins) <= self.thresholds.value[:, None], axis=0)
        others = jnp.arange(len(below)) >= num_own
        return jnp.sum(below & others, dtype=float) > _LEADING * jnp.sum(others, dtype=float)


def are_enough(log_weights: Float[Array, "... n"], were: Array) -> Array:
    """Whether these failures are enough to fit to. Where they `were` before, a few still are."""
    count = jnp.sum(log_weights > -jnp.inf, axis=-1, dtype=float)
    return jnp.where(were, count, bulk_size(log_weights)) >= min(
        _ENOUGH, log_weights.shape[-1] / _ONE_IN
    )


def _scores(values: Array, limits: Array, spread: Array) -> Array:
    limits, spread = limits[:, None], spread[:, None]
    scores = jnp.clip(divide(values - limits, spread), -_LARGEST_SCORE, _LARGEST_SCORE)
    return jnp.where(spread > 0, scores, jnp.where(values > limits, 1, -1))
