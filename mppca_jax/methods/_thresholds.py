"""Follow each margin down to 0 with a threshold of its own."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics import sort
from ._quantiles import next_threshold

# With more margins than this, each would have too small an elite, and only their least is followed.
MAX_THRESHOLDS = 16
# The margins that are above 0 share the elite, but no further than this, or each gets too few.
_MOST_SHARING = 4
# A threshold steps below a plateau if this many samples lie there, or a quarter of a small elite.
_LEAST_ELITE = 10
# One level without progress may be chance, and this many in a row are not.
_MAX_STALLS = 3
# A level is slow if the probability falls by less than this times the elite's share.
_SLOW = 1.25
# A margin's spread runs from its median down to the cost that one sample in this many reaches.
_SPREAD_TAIL = 50
# A level is progress if it lowers the log-probability by this much.
_PROGRESS = 0.3
# A margin is let go once it is proven this much less likely than the failures already found.
_NEGLIGIBLE = 1e-5


def followed(margins: Float[Array, "n margins"]) -> Float[Array, "thresholds n"]:
    return margins.T if margins.shape[1] <= MAX_THRESHOLDS else jnp.min(margins, axis=1)[None]


class Thresholds(eqx.Module):
    """Each margin's threshold, the probability of reaching it, and whether it is still followed."""

    value: Float[Array, " thresholds"]
    log_probability: Float[Array, " thresholds"]
    lowest: Float[Array, " thresholds"]
    stalls: Int[Array, " thresholds"]
    following: Bool[Array, " thresholds"]

    @classmethod
    def start(cls, num_margins: int) -> Self:
        zeros = jnp.zeros(num_margins if num_margins <= MAX_THRESHOLDS else 1)
        return cls(zeros + jnp.inf, zeros, zeros, zeros.astype(int), zeros == 0)

    @property
    def arrived(self) -> Bool[Array, ""]:
        """Whether no margin has further to go."""
        return jnp.all(self.value == 0)

    def quantiles(
        self, values: Float[Array, "thresholds n"], fraction: float, eager: bool
    ) -> tuple[Array, Array, Array]:
        """The threshold that each margin's elite reaches, whether it can move, and its spread.

        If `eager`, a threshold drops to 0 once half of its elite has failed.
        """
        size = values.shape[1]
        # A margin's components draw only their share of the samples, so its elite is as small.
        sharing = jnp.clip(jnp.sum(self.value > 0), 1, _MOST_SHARING).astype(float)
        wanted = jnp.ceil(fraction * size / sharing - 1e-3).astype(int)
        least = min(_LEAST_ELITE, max(int(fraction * size / 4), 1))
        ordered = sort(values)
        threshold, moving = jax.vmap(lambda row: next_threshold(row, wanted, least))(ordered)
        if eager:
            threshold = jnp.where(ordered[:, wanted // 2] <= 0, 0, threshold)
        return threshold, moving, ordered[:, size // 2] - ordered[:, size // _SPREAD_TAIL]

    def slow_since(self, before: Self, fraction: float) -> Bool[Array, ""]:
        """Whether a margin gained less than its elite should."""
        gain = before.log_probability - self.log_probability
        stepped = (self.value > 0) & jnp.isfinite(before.value) & (before.value > 0)
        return jnp.any(stepped & (gain < -jnp.log(_SLOW * fraction)))

    def advance(
        self, values: Array, threshold: Array, moving: Array, log_weights: Array, log_failure: Array
    ) -> tuple[Self, Float[Array, " n"]]:
        """These at the given `quantiles`, and log-weights with the same total for each elite.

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
