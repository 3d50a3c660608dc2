"""Follow each margin down to 0 with a threshold of its own."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from .._numerics import divide, sort
from ._base import next_threshold

# With more margins than this, only their minimum is followed.
MAX_TRACKS = 16
_LEAST_ELITE = 10
_MAX_STALLS = 3
# A level is progress if it lowers the log-probability by this much.
_PROGRESS = 0.3
# A margin is let go once it is proven this much less likely than the failures already found.
_NEGLIGIBLE = 1e-5


def followed(margins: Float[Array, "n margins"]) -> Float[Array, "tracks n"]:
    return margins.T if margins.shape[1] <= MAX_TRACKS else jnp.min(margins, axis=1)[None]


class Tracks(eqx.Module):
    """Each margin's threshold, the probability of reaching it, and whether it is still followed."""

    threshold: Float[Array, " tracks"]
    log_probability: Float[Array, " tracks"]
    lowest: Float[Array, " tracks"]
    stalls: Int[Array, " tracks"]
    following: Bool[Array, " tracks"]

    @classmethod
    def start(cls, num_margins: int) -> Self:
        zeros = jnp.zeros(num_margins if num_margins <= MAX_TRACKS else 1)
        return cls(zeros + jnp.inf, zeros, zeros, zeros.astype(int), zeros == 0)

    @property
    def arrived(self) -> Bool[Array, ""]:
        """Whether no margin has further to go."""
        return jnp.all(self.threshold == 0)

    def resumed(self, failed: Bool[Array, " tracks"]) -> Self:
        """Follow again the margins that were seen to fail."""
        zeros = jnp.zeros_like(self.stalls)
        return type(self)(
            self.threshold,
            self.log_probability,
            jnp.zeros_like(self.lowest),
            zeros,
            self.following | failed,
        )

    def quantiles(
        self, values: Float[Array, "tracks n"], fraction: float, eager: bool
    ) -> tuple[Array, Array, Array]:
        """The threshold that each margin's elite reaches, whether it can move, and its spread.

        If `eager`, a threshold drops to 0 once half of its elite has failed.
        """
        size = values.shape[1]
        # A margin's components draw only their share of the samples, so its elite is as small.
        sharing = jnp.clip(jnp.sum(self.threshold > 0), 1, 4).astype(float)
        wanted = jnp.ceil(fraction * size / sharing - 1e-3).astype(int)
        least = min(_LEAST_ELITE, max(int(fraction * size / 4), 1))
        ordered = sort(values)
        threshold, moving = jax.vmap(lambda row: next_threshold(row, wanted, least))(ordered)
        if eager:
            threshold = jnp.where(ordered[:, wanted // 2] <= 0, 0, threshold)
        return threshold, moving, ordered[:, size // 2] - ordered[:, size // 50]

    def _stepped(self, before: Self) -> Bool[Array, " tracks"]:
        return (self.threshold > 0) & jnp.isfinite(before.threshold) & (before.threshold > 0)

    def slow_since(self, before: Self, fraction: float) -> Bool[Array, ""]:
        """Whether a margin gained less than its elite should."""
        gain = before.log_probability - self.log_probability
        return jnp.any(self._stepped(before) & (gain < -jnp.log(1.25 * fraction)))

    def guess_since(self, before: Self) -> Array:
        """The log-probability of failure, if each margin keeps its pace in normal quantiles."""
        now, then = (-ndtri(jnp.exp(t.log_probability.clip(-30, -0.1))) for t in (self, before))
        distance = now + self.threshold * divide(now - then, before.threshold - self.threshold)
        distance = jnp.where(self._stepped(before), distance, now)
        return -0.5 * jnp.min(jnp.where(self.following, distance, jnp.inf)) ** 2 - 2

    def advance(
        self, values: Array, threshold: Array, moving: Array, log_weights: Array, log_failure: Array
    ) -> tuple[Self, Float[Array, " n"]]:
        """The tracks at the given `quantiles`, and log-weights with the same total for each elite.

        `log_failure` is the log-probability of the failures that are known, or -inf.
        """
        size = values.shape[1]

        def log_mass(elite: Array) -> Array:
            return jax.nn.logsumexp(jnp.where(elite, log_weights, -jnp.inf), axis=1) - jnp.log(size)

        log_probability = log_mass(values <= threshold[:, None])
        stuck = (threshold > 0) & (log_probability > self.lowest - _PROGRESS)
        stalls = jnp.where(stuck, self.stalls + 1, 0)
        matters = log_probability > log_failure + jnp.log(_NEGLIGIBLE)
        following = self.following & moving & matters & (stalls < _MAX_STALLS)
        threshold = jnp.where(following, threshold, 0)

        elite = values <= threshold[:, None]
        log_probability = log_mass(elite)
        # The few failures of a margin that was let go count only for what they weigh.
        total = jnp.where(following, log_probability, jnp.maximum(log_probability, log_failure))
        elite &= (following | jnp.isfinite(log_failure))[:, None]
        balance = jax.nn.logsumexp(jnp.where(elite, -total[:, None], -jnp.inf), axis=0)
        lowest = jnp.minimum(self.lowest, jnp.where(following, log_probability, 0))
        return type(self)(
            threshold, log_probability, lowest, stalls, following
        ), log_weights + balance
