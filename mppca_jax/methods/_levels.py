"""Read a batch: how far down it brings each margin, and which samples the fit is to learn from."""

import math
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import bulk_size, divide, effective_size, relative_weights
from ._base import Batch
from ._tracks import Tracks, followed

_LEAST_FAILURES, _ENOUGH = 10, 20
_LEADING = 0.5
# A margin matters to the estimate from this share of the probability on.
_MATTERS = 0.02


class Lesson(eqx.Module):
    """What one batch has to teach.

    Attributes:
        targets: the log-weights to fit to.
        scores: each margin's height above its threshold, in units of its spread.
        failures: the log-weights of the failures, and -inf elsewhere.
    """

    targets: Float[Array, " n"]
    scores: Float[Array, "tracks n"]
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
        log_guess: the estimate to be expected from the pace of the levels.
        slow: whether the last level gained less than its elite should.
    """

    tracks: Tracks
    arrived: Array
    upset: Array
    log_failure: Array
    log_guess: Array
    slow: Array
    lesson: Lesson

    @classmethod
    def start(cls, size: int, num_margins: int) -> Self:
        tracks, none, zeros = (
            Tracks.start(num_margins),
            jnp.asarray(-jnp.inf, float),
            jnp.zeros(size),
        )
        no = jnp.bool_(False)
        lesson = Lesson(zeros, jnp.zeros((len(tracks.threshold), size)), zeros)
        return cls(tracks, no, no, none, none, no, lesson)

    @property
    def is_pending(self) -> Array:
        """Whether a margin that could matter has yet to reach 0."""
        matters = self.tracks.log_probability > self.log_failure + math.log(_MATTERS)
        return jnp.any((self.tracks.threshold > 0) & matters)

    @property
    def log_probability(self) -> Array:
        """Of reaching the thresholds."""
        above = jax.nn.logsumexp(self.tracks.log_probability)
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
        found = jnp.sum(failed, dtype=float) >= min(_LEAST_FAILURES, size // 20 + 1)
        log_failure = jnp.where(found, jax.nn.logsumexp(failures) - jnp.log(size), -jnp.inf)
        arrived = eager & are_enough(failures, self.arrived)

        alone = ~arrived & (num_own < size)
        own_log_weights += jnp.where(
            rows < num_own, jnp.log(size / num_own.astype(float)), -jnp.inf
        )
        log_weights = jnp.where(alone, own_log_weights, batch.log_weights)
        own = values[:, jnp.where(alone, rows % num_own, rows)]
        threshold, moving, spread = self.tracks.quantiles(own, fraction, eager)
        each = jnp.where(values <= 0, log_weights, -jnp.inf)
        reached = eager & are_enough(each, self.tracks.threshold == 0)
        tracks, targets = self.tracks.advance(
            values, jnp.where(reached, 0, threshold), moving | reached, log_weights, log_failure
        )
        fresh = (tracks.threshold == 0) & (self.tracks.threshold > 0) & self.arrived
        return type(self)(
            tracks,
            arrived | tracks.arrived,
            jnp.any(fresh & (tracks.log_probability > log_failure + math.log(_MATTERS))),
            log_failure,
            tracks.guess_since(self.tracks),
            tracks.slow_since(self.tracks, fraction),
            Lesson(targets, _scores(values, tracks.threshold, spread), failures),
        )

    def are_led_by(self, batch: Batch, num_own: Array) -> Array:
        """Whether the samples after the first `num_own` reach the thresholds far more often."""
        below = jnp.any(followed(batch.margins) <= self.tracks.threshold[:, None], axis=0)
        others = jnp.arange(len(below)) >= num_own
        return jnp.sum(below & others, dtype=float) > _LEADING * jnp.sum(others, dtype=float)

    def sighted(self, batch: Batch, fraction: float, strays: Array) -> Self:
        """After a probe. The fit learns from its elite on the way down, and then from `strays`."""
        values = followed(batch.margins)
        quantiles, moving, spread = self.tracks.quantiles(values, fraction, True)
        limits = jnp.where(~self.arrived & moving, quantiles, 0)
        novel = jnp.where(self.arrived, strays, jnp.any(values <= limits[:, None], axis=0))
        none = jnp.full_like(batch.log_weights, -jnp.inf)
        return replace(
            self,
            tracks=self.tracks.resumed(jnp.any(values <= 0, axis=1)),
            slow=jnp.bool_(False),
            lesson=Lesson(jnp.where(novel, 0, none), _scores(values, limits, spread), none),
        )


def are_enough(log_weights: Float[Array, "... n"], were: Array) -> Array:
    """Whether these failures are enough to fit to. Where they `were` before, a few still are."""
    count = jnp.sum(log_weights > -jnp.inf, axis=-1, dtype=float)
    return jnp.where(were, count, bulk_size(log_weights)) >= min(
        _ENOUGH, log_weights.shape[-1] / 20
    )


def _scores(values: Array, limits: Array, spread: Array) -> Array:
    limits, spread = limits[:, None], spread[:, None]
    scores = jnp.clip(divide(values - limits, spread), -10, 10)
    return jnp.where(spread > 0, scores, jnp.where(values > limits, 1, -1))
