"""Evidence that an importance sample is too low, from failures that it did not draw itself."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...diagnostics import MISSED_SHARE

# A failure is uncovered if its importance weight would be this many times the probability. A batch
# has about as many samples, so one such failure would double a batch's estimate.
UNCOVERED = 1000.0
# Two sound estimates differ by this many standard errors once in 30,000 runs.
_STANDARD_ERRORS = 4
# Caps a log-ratio, so that its square fits in float32.
LARGEST_LOG = 20


def coverage(log_ratios: Array, log_probability: Array) -> Array:
    """P q / p, the inverse of a failure's weight relative to the mean weight."""
    return jnp.exp(jnp.minimum(log_ratios + log_probability, LARGEST_LOG))


def uncovered(log_ratios: Array, log_probability: Array) -> Array:
    return coverage(log_ratios, log_probability) < 1 / UNCOVERED


def contradicts(log_other: Array, log_probability: Array, cov: Array) -> Bool[Array, ""]:
    """Whether another estimate is higher than their joint coefficient of variation allows."""
    return log_other - log_probability > _STANDARD_ERRORS * cov


class Unexplained(eqx.Module):
    """What the checks hand to an importance sample, for its error bar and its status.

    Attributes:
        log_masses: for each earlier failure, the probability that it stood for when it was drawn.
        log_weights: its weight under the final proposal.
        share: the most of the probability that a search suggests is uncovered.
    """

    log_masses: Float[Array, " n"]
    log_weights: Float[Array, " n"]
    share: Float[Array, ""]

    @classmethod
    def none(cls, size: int) -> Self:
        nothing = jnp.full(size, -jnp.inf, float)
        return cls(nothing, nothing, jnp.zeros(()))

    def _share_above(self, log_weight: Array, log_probability: Array) -> Array:
        masses = jnp.where(self.log_weights > log_weight, self.log_masses, -jnp.inf)
        found = log_probability > -jnp.inf
        return jnp.sum(jnp.exp(masses - jnp.where(found, log_probability, jnp.inf)))

    def allowance(self, log_probability: Array, largest_log_weight: Array) -> Array:
        """A relative standard error for what lies beyond the largest weight that was drawn."""
        return jnp.maximum(self._share_above(largest_log_weight, log_probability), self.share / 2)

    def is_a_missed_mode(
        self, log_probability: Array, cov: Array, num_samples: Array
    ) -> Bool[Array, ""]:
        """Whether earlier failures stand for probability that the final samples could not find.

        One is not covered if drawing it now would alone move the estimate by two standard errors.
        A mode is missed if such failures add up to as much, and to a notable share.
        """
        heavy = log_probability + jnp.log(2 * cov * num_samples)
        return self._share_above(heavy, log_probability) > jnp.maximum(2 * cov, MISSED_SHARE)
