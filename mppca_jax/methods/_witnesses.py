"""Failures kept from earlier batches, on which a proposal is judged before it is used."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import _random
from .._numerics import bulk_size, normalize, relative_weights

# A failure is uncovered if its importance weight would be this many times the probability.
UNCOVERED = 1000.0
_FEW = 4


class Witnesses(eqx.Module):
    """Weighted failures, one for each row of a batch. An empty slot has log-mass -inf.

    Attributes:
        ids: the number of each sample within the run, by which its own plane is left out.
        count: how many failures the batches were worth. Each batch counts in proportion to its own.
    """

    x: Float[Array, "n dim"]
    log_masses: Float[Array, " n"]
    ids: Int[Array, " n"]
    count: Float[Array, ""]

    @classmethod
    def empty(cls, size: int, dim: int) -> Self:
        none = jnp.full(size, -jnp.inf, float)
        return cls(jnp.zeros((size, dim)), none, jnp.zeros(size, int), jnp.zeros(()))

    def add(self, key: PRNGKeyArray, x: Array, log_weights: Array, ids: Array) -> Self:
        """Offer a batch, whose safe samples have log-weight -inf.

        Two failures in one slot draw lots by mass, and the winner carries both masses.
        """
        count = bulk_size(log_weights)
        log_masses = log_weights + jnp.log(count / len(x))
        total = jnp.logaddexp(self.log_masses, log_masses)
        chance = jnp.exp(log_masses - jnp.where(jnp.isfinite(total), total, 0))
        wins = _random.uniform(key, chance.shape) < chance
        return type(self)(
            jnp.where(wins[:, None], x, self.x),
            total,
            jnp.where(wins, ids, self.ids),
            self.count + count,
        )

    @property
    def log_probability(self) -> Float[Array, ""]:
        return jax.nn.logsumexp(self.log_parts)

    @property
    def log_parts(self) -> Float[Array, " n"]:
        """The log of the probability that each one stands for."""
        return self.log_masses - jnp.log(jnp.maximum(self.count, 1))

    @property
    def are_telling(self) -> Array:
        """Whether they are enough to judge a proposal by."""
        return self.count > _FEW

    @property
    def shares(self) -> Float[Array, " n"]:
        """Each one's part of the failure probability."""
        return normalize(relative_weights(self.log_masses))


def scaled(log_ratios: Array, log_probability: Array) -> Array:
    """P q / p, the inverse of a failure's weight relative to the mean weight."""
    return jnp.exp(jnp.minimum(log_ratios + log_probability, 20))


def uncovered(log_ratios: Array, log_probability: Array) -> Array:
    return scaled(log_ratios, log_probability) < 1 / UNCOVERED
