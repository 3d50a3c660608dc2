"""Failures kept from earlier batches, on which a proposal is judged before it is used."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._numerics import bulk_size, normalize, relative_weights
from .._records import offered

# The effective size is taken without the three heaviest weights, so it needs more than that.
_FEW = 4


class Reservoir(eqx.Module):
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
        """Offer a batch, whose safe samples have log-weight -inf."""
        count = bulk_size(log_weights)
        log_masses = log_weights + jnp.log(count / len(x))
        total, (x, ids) = offered(key, self.log_masses, log_masses, (self.x, self.ids), (x, ids))
        return type(self)(x, total, ids, self.count + count)

    @property
    def log_probability(self) -> Float[Array, ""]:
        return jax.nn.logsumexp(self.log_parts)

    @property
    def log_parts(self) -> Float[Array, " n"]:
        """The log of the probability that each one stands for."""
        return self.log_masses - jnp.log(jnp.maximum(self.count, 1))

    @property
    def is_telling(self) -> Array:
        """Whether the failures are enough to judge a proposal by."""
        return self.count > _FEW

    @property
    def shares(self) -> Float[Array, " n"]:
        """Each one's part of the failure probability."""
        return normalize(relative_weights(self.log_masses))
