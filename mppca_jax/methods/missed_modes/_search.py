"""Look for failure modes that following the cost did not lead to.

A search is one batch from the prior with every input scaled by s > 1. A mode at distance beta from
the origin then fails with probability Phi(-beta / s), so modes show up in order of their distance,
whatever the cost does on the way to them. In high dimension its weights say nothing, so its
failures are only counted, and none enters the estimate.

A count cannot tell one likely mode from many unlikely ones. A contraction can: it moves the
unexplained failures back toward the origin, and sees how soon they stop failing.
"""

import math
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ... import _random
from ..._numerics import divide, pick
from ._unexplained import LARGEST_LOG, uncovered

# The scale puts a mode as likely as the known ones at this many standard deviations.
_DISTANCE = 1.7
# But where modes are many, it lets no more than this share fail in all.
_MOST_FAILING = 0.25
# Beyond this, samples lie so far out that a simulator often breaks down.
_LARGEST_SCALE = 3.0
# A search must be this much wider than the prior, or than the last search, to show anything new.
_SMALLEST_USEFUL_SCALE, _FURTHER = 1.1, 1.15
# When the cost leads nowhere, the scale starts here and rises by 1 up to the last.
_FIRST_BLIND_SCALE, _LAST_BLIND_SCALE = 2.0, 4.0
# A search of which this share failed has reached far enough, whatever its scale.
_PLENTY = 0.1
# Fewer are expected even in the tails of modes that are covered.
_LEAST_UNEXPLAINED = 4
# A contraction overstates their depth by this many standard errors.
_CAUTION = 1.5
# Outside this range of log-probabilities the scale is at its bounds anyway.
_LOG_RANGE = -30, -1


class Search(eqx.Module):
    """The last search.

    Attributes:
        scale: 1 before the first.
        unexplained: the failures that the present proposal leaves uncovered.
        scores: as in an `Elite`.
        log_fading: the log of such a failure's probability under the prior over that under the
            search, or 0 until a contraction has measured it.
    """

    scale: Float[Array, ""]
    x: Float[Array, "n dim"]
    ids: Int[Array, " n"]
    failed: Bool[Array, " n"]
    unexplained: Bool[Array, " n"]
    scores: Float[Array, "thresholds n"]
    log_fading: Float[Array, ""]

    @classmethod
    def empty(cls, size: int, dim: int, num_thresholds: int) -> Self:
        none = jnp.zeros(size, bool)
        return cls(
            jnp.ones(()),
            jnp.zeros((size, dim)),
            jnp.zeros(size, int),
            none,
            none,
            jnp.zeros((num_thresholds, size)),
            jnp.zeros(()),
        )

    def drawn(self, x: Array, ids: Array, failed: Array) -> Self:
        return type(self)(self.scale, x, ids, failed, failed, self.scores, jnp.zeros(()))

    def next_scale(
        self, log_probability: Array, guessed: Array, offset: Array
    ) -> tuple[Array, Bool[Array, ""]]:
        """The scale for another search, and whether that one would reach further than the last.

        Args:
            log_probability: of failure, or -inf if the cost has led nowhere.
            guessed: whether that is only extrapolated from levels above 0.
            offset: the distance of the known modes, if they are planes, or 0.
        """
        scale = scale_for(log_probability, offset)
        blind = jnp.clip(self.scale + 1, _FIRST_BLIND_SCALE, _LAST_BLIND_SCALE)
        scale = jnp.where(guessed, jnp.maximum(scale, _FIRST_BLIND_SCALE), scale)
        scale = jnp.where(jnp.isfinite(log_probability), scale, blind)
        further = scale > jnp.where(self.scale == 1, _SMALLEST_USEFUL_SCALE, _FURTHER * self.scale)
        return scale, further & ~self.is_crowded

    def judged(self, log_ratios: Array, log_probability: Array) -> Self:
        """With the unexplained failures of a proposal q, from log(q / p) at each sample."""
        return replace(self, unexplained=self.failed & uncovered(log_ratios, log_probability))

    @property
    def is_crowded(self) -> Bool[Array, ""]:
        return jnp.mean(self.failed.astype(float)) >= _PLENTY

    @property
    def is_contracted(self) -> Bool[Array, ""]:
        return self.log_fading < 0

    def unexplained_share(self, log_probability: Array) -> Float[Array, ""]:
        """Their share of the failures; or, after a contraction, of the probability."""
        count = jnp.sum(self.unexplained, dtype=float)
        share = divide(count, jnp.sum(self.failed, dtype=float))
        mass = (
            count
            / len(self.x)
            * jnp.exp(jnp.minimum(self.log_fading - log_probability, LARGEST_LOG))
        )
        share = jnp.where(self.is_contracted, jnp.minimum(share, mass), share)
        return jnp.where(count < _LEAST_UNEXPLAINED, 0, share)

    def contraction(self, key: PRNGKeyArray) -> Float[Array, "n dim"]:
        """Unexplained failures at scales from the search's to 1, spread evenly in 1 / scale^2."""
        size, start = len(self.x), self.scale**-2
        rows = pick(self.unexplained.astype(float), (jnp.arange(size, dtype=float) + 0.5) / size)
        precisions = start + (1 - start) * _random.uniform(key, (size,))
        return self.x[rows] * jnp.sqrt(start / precisions)[:, None]

    def contracted(self, failed: Bool[Array, " n"]) -> Self:
        """With the fading that the failures of a contraction show.

        In u = 1 / scale^2, Phi(-beta sqrt(u)) falls at the rate beta^2 / 2 + 1 / (2 u). The mean
        distance in u over which the failures go on failing is the inverse of that rate.
        """
        start, count = self.scale**-2, jnp.maximum(jnp.sum(self.unexplained, dtype=float), 1)
        share = (jnp.sum(failed, dtype=float) + 1) / len(failed)
        depth = (1 - start) * share * (1 + _CAUTION / jnp.sqrt(count))
        rate = jnp.maximum(1 / depth - 0.5 / (start + depth), 0)
        return replace(self, log_fading=-rate * (1 - start) - jnp.log(self.scale))


def scale_for(log_probability: Array, offset: Array) -> Array:
    """The scale for one mode of this probability, or for as many as make it up at `offset`."""
    log_probability = jnp.clip(log_probability, *_LOG_RANGE)
    log_modes = jnp.clip(log_probability - log_ndtr(-offset), 0, LARGEST_LOG)
    index, each = -ndtri(jnp.exp(jnp.stack([log_probability, math.log(_MOST_FAILING) - log_modes])))
    return jnp.minimum(jnp.maximum(index, offset) / jnp.maximum(each, _DISTANCE), _LARGEST_SCALE)
