"""Fit components to the samples of a level or of a probe."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._numerics import divide, effective_size, matmul, normalize, relative_weights, select
from ..proposals import GMM, MPPCA
from ..proposals._guarded import Fit
from . import _probe
from ._base import Batch
from ._fitting import DEFAULT_COMPONENTS, with_weights
from ._tracks import Tracks, followed

_LEAST_FAILURES = 10
# A component with less than this share of its margin's probability is dropped.
_LEAST_SHARE = 1e-4


class Fitter(NamedTuple):
    fit: Callable[..., Fit]
    elite_fraction: float
    guarded: bool
    explores: bool


class Levels(eqx.Module):
    """The fitted model, and how far down each margin it has come.

    Attributes:
        errors: the expected squared error of each mean, by which the model flatters its own data.
        log_failure: the last level's estimate, or -inf if it had too few failures.
        log_guess: the estimate to be expected, from the pace of the levels so far.
        scouting: whether the model holds components from a probe that no level has weighed.
    """

    model: MPPCA | GMM
    errors: Array
    tracks: Tracks
    log_failure: Array
    log_guess: Array
    scouting: Array

    @classmethod
    def start(cls, model: MPPCA | GMM, num_margins: int) -> Self:
        none = jnp.asarray(-jnp.inf, float)
        tracks = Tracks.start(num_margins)
        return cls(model, jnp.zeros_like(model.weights), tracks, none, none, jnp.bool_(False))

    def lowered(self, fitter: Fitter, batch: Batch, num_own: Array, own_log_weights: Array) -> "Lesson":
        """Lower the thresholds by a level, of which the model drew the first `num_own` rows.

        Planes aim at 0 at once and may miss, so until failure is reached the model goes by its own
        rows alone, with `own_log_weights`.
        """
        values, rows = followed(batch.margins), jnp.arange(len(batch.x))
        threshold, moving, spread = self.tracks.quantiles(
            values[:, rows % num_own], fitter.elite_fraction, fitter.explores
        )
        if fitter.explores:
            reached = self.tracks.reached(values, batch.log_weights)
            threshold, moving = jnp.where(reached, 0, threshold), moving | reached
        alone = (num_own < len(rows)) & jnp.any((threshold > 0) & moving & self.tracks.following)
        own_log_weights += jnp.log(len(rows) / num_own.astype(float))
        log_weights = jnp.where(
            alone, jnp.where(rows < num_own, own_log_weights, -jnp.inf), batch.log_weights
        )
        failures = jnp.where(jnp.min(values, axis=0) <= 0, batch.log_weights, -jnp.inf)
        found = jnp.sum(jnp.isfinite(failures), dtype=float) >= min(_LEAST_FAILURES, len(rows) // 20 + 1)
        log_failure = jnp.where(found, jax.nn.logsumexp(failures) - jnp.log(len(rows)), -jnp.inf)
        tracks, targets = self.tracks.advance(values, threshold, moving, log_weights, log_failure)
        return Lesson(tracks, targets, _scores(values, tracks.threshold, spread), failures, log_failure)

    def sighted(self, fitter: Fitter, batch: Batch, strays: Array) -> "Lesson":
        """What to fit in a probe: its elite on the way down, and at the bottom its `strays`."""
        values, early = followed(batch.margins), ~self.tracks.arrived
        quantiles, moving, spread = self.tracks.quantiles(values, fitter.elite_fraction, True)
        limits = jnp.where(early & moving, quantiles, 0)
        novel = jnp.where(early, jnp.any(values <= limits[:, None], axis=0), strays)
        return Lesson(
            self.tracks.resumed(jnp.any(values <= 0, axis=1)),
            jnp.where(novel, 0, -jnp.inf).astype(values.dtype),
            _scores(values, limits, spread),
            jnp.full_like(batch.log_weights, -jnp.inf),
            self.log_failure,
        )

    def refitted(
        self, fitter: Fitter, lesson: "Lesson", x: Array, scale: Array, key: PRNGKeyArray
    ) -> Self:
        """After a level, or after a probe if `scale` is over 1.

        The two share one call to the fit, which is most of the compiled program.
        """
        probing, previous, tracks = scale > 1, self.model, lesson.tracks
        if fitter.explores:
            x, previous = x / scale, with_weights(previous, jnp.where(probing, 0, previous.weights))
        many_scouts = self.scouting & (jnp.sum(self.model.weights > 0) > DEFAULT_COMPONENTS)
        fit = fitter.fit(
            key,
            x,
            lesson.targets,
            previous,
            scores=lesson.scores,
            thin=tracks.arrived,
            bold=probing | many_scouts,
        )
        model = _allotted(fit, lesson) if fitter.guarded else fit.model
        after = type(self)(
            select(jnp.sum(fit.sizes) > 0, model, self.model),
            fit.errors,
            tracks,
            lesson.log_failure,
            tracks.guess_since(self.tracks),
            jnp.bool_(False),
        )
        if not fitter.explores:
            return after
        assert isinstance(self.model, MPPCA) and isinstance(fit.model, MPPCA)
        model, scouting = _probe.with_scouts(self.model, fit.model, fit.sizes, scale)
        scouted = dataclasses.replace(self, model=model, tracks=tracks, scouting=scouting)
        return select(probing, select(scouting, scouted, self), after)

    @property
    def is_pending(self) -> Array:
        """Whether a margin that could matter has yet to reach 0."""
        tracks = self.tracks
        return jnp.any((tracks.threshold > 0) & (tracks.log_probability > self.log_failure + jnp.log(0.01)))


class Lesson(NamedTuple):
    """What one batch has to teach the fit."""

    tracks: Tracks
    targets: Array  # the log-weights to fit to
    scores: Array  # each margin's height above its threshold, in units of its spread
    failures: Array  # the log-weights of the failures
    log_failure: Array

    @classmethod
    def empty(cls, size: int, num_margins: int) -> Self:
        tracks, none = Tracks.start(num_margins), jnp.zeros(size)
        return cls(tracks, none, jnp.zeros((len(tracks.threshold), size)), none, jnp.zeros(()))

    @property
    def log_probability(self) -> Array:
        """Of reaching the thresholds."""
        tracks = self.tracks
        reached = jnp.where(tracks.arrived, self.log_failure, jax.nn.logsumexp(tracks.log_probability))
        return jnp.minimum(reached, 0)

    @property
    def variance(self) -> Array:
        """The relative variance of the failures' weights, on samples that no fit had seen."""
        return len(self.failures) / effective_size(relative_weights(self.failures)) - 1

    @property
    def effective_size(self) -> Array:
        return effective_size(relative_weights(self.targets))


def _scores(values: Array, limits: Array, spread: Array) -> Array:
    limits, spread = limits[:, None], spread[:, None]
    scores = jnp.clip(divide(values - limits, spread), -10, 10)
    return jnp.where(spread > 0, scores, jnp.where(values > limits, 1, -1))


def _allotted(fit: Fit, lesson: Lesson) -> MPPCA | GMM:
    """The fitted model without its negligible components, and with each one's true share."""
    weights, elite = fit.model.weights, jnp.isfinite(lesson.targets).astype(float)
    # A scout's uneven weights understate its share by orders of magnitude.
    uneven = fit.sizes < 0.2 * matmul(fit.memberships, elite)
    kept = weights > jnp.where(uneven, _LEAST_SHARE**2, _LEAST_SHARE)
    kept &= fit.sizes >= jnp.minimum(2, jnp.max(fit.sizes))
    # The fit gave every margin the same total; the estimate wants each mode's true share.
    shares = normalize(matmul(fit.memberships, relative_weights(lesson.failures)))
    shares = jnp.where(lesson.tracks.arrived, shares + _LEAST_SHARE * weights, weights)
    return with_weights(fit.model, normalize(jnp.where(kept, shares, 0)))
