"""A level: how far down a batch brings each margin, and which samples a fit is to learn from."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import bulk_size, divide, effective_size, relative_weights, trimmed
from ._protocol import Batch
from ._sums import Sums, failing
from ._thresholds import Thresholds, followed

# Failures that give a rough probability, to a third; and effective ones that a fit can start from.
_LEAST_FAILURES, _ENOUGH = 10, 20
# A small batch need only have one failure in this many samples.
_ONE_IN = 20
# Scores are clipped, so that a few wild costs do not decide a regression on them.
_LARGEST_SCORE = 10
# A margin matters to the estimate from this share of the probability on.
_MATTERS = 0.02


class Level(eqx.Module):
    """What the last batch showed.

    Attributes:
        arrived: whether the levels have reached failure. Single margins may have further to go.
        log_failure: the batch's estimate, or -inf if it had too few failures.
        targets: the log-weights of the elite, which a fit learns from, and -inf elsewhere.
        scores: each margin's height above its threshold, in units of its spread.
        failures: the log-weights of the failures, and -inf elsewhere.
    """

    thresholds: Thresholds
    arrived: Array
    log_failure: Array
    targets: Float[Array, " n"]
    scores: Float[Array, "thresholds n"]
    failures: Float[Array, " n"]

    @classmethod
    def start(cls, size: int, num_margins: int) -> Self:
        thresholds, none = Thresholds.start(num_margins), jnp.full(size, -jnp.inf, float)
        scores = jnp.zeros((len(thresholds.value), size))
        return cls(thresholds, jnp.bool_(False), none[0], none, scores, none)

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
    def log_least(self) -> Array:
        """The batch's estimate without its heaviest weights. It is hardly ever too high."""
        return jax.nn.logsumexp(trimmed(self.failures)) - math.log(len(self.failures))

    @property
    def variance(self) -> Array:
        """The relative variance of the batch's weights."""
        return len(self.failures) / effective_size(relative_weights(self.failures)) - 1

    @property
    def columns(self) -> dict[str, Array]:
        """Its row of a `History`."""
        above = jax.nn.logsumexp(self.thresholds.log_probability)
        return {
            "threshold": jnp.max(self.thresholds.value),
            "log_probability": jnp.minimum(jnp.where(self.arrived, self.log_failure, above), 0),
            "effective_sample_size": effective_size(relative_weights(self.targets)),
        }

    @property
    def guards(self) -> dict[str, Array]:
        """What a guarded fit needs beside the `targets`."""
        return {"scores": self.scores, "thin": self.thresholds.arrived}

    def progress(self, sums: Sums) -> tuple[Array, Array]:
        """The threshold and the running estimate, for display."""
        log_estimate = jnp.where(sums.num_samples > 0, sums.log_probabilities[0], self.log_failure)
        return jnp.max(self.thresholds.value), jnp.exp(log_estimate)

    def lowered(self, batch: Batch, fraction: float, eager: bool = False) -> Self:
        """After one more batch. If `eager`, enough failures take a margin to 0."""
        values, size, old = followed(batch.margins), len(batch.x), self.thresholds
        events = failing(values.T)
        each = jnp.where(events, batch.log_weights, -jnp.inf)
        counts = jnp.sum(events, axis=1, dtype=float)
        found = counts[0] >= min(_LEAST_FAILURES, size // _ONE_IN + 1)
        log_failure = jnp.where(found, jax.nn.logsumexp(each[0]) - math.log(size), -jnp.inf)
        # Where failures were enough to fit to before, a few still are.
        sizes = jnp.where(jnp.append(self.arrived, old.value == 0), counts, bulk_size(each))
        enough = eager & (sizes >= min(_ENOUGH, size / _ONE_IN))

        threshold, moving, spread = old.quantiles(values, fraction, eager)
        threshold, moving = jnp.where(enough[1:], 0, threshold), moving | enough[1:]
        new, targets = old.advance(values, threshold, moving, batch.log_weights, log_failure)
        scores = _scores(values, new.value[:, None], spread[:, None])
        return type(self)(new, enough[0] | new.arrived, log_failure, targets, scores, each[0])


def _scores(values: Array, limits: Array, spread: Array) -> Array:
    scores = jnp.clip(divide(values - limits, spread), -_LARGEST_SCORE, _LARGEST_SCORE)
    return jnp.where(spread > 0, scores, jnp.where(values > limits, 1, -1))
