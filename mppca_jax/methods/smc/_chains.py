"""Markov chains run side by side, one step per batch, and the population that they fill."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._numerics import normalize
from .._markov import pcn, resample, tuned
from .._protocol import Plan
from .._sizes import batch_within

# Fewer chains cannot tune their step by the share that is accepted.
LEAST_CHAINS = 16
# The step with which a level starts, at most (Papaioannou et al. 2015).
_FIRST_STEP = 0.6


def chain_length(fraction: float) -> int:
    return max(round(1 / fraction), 2)


def count_chains(
    num_samples: int | None, wanted: float, fraction: float, budget: int | None, multiple: int
) -> int:
    """How many chains make a population of `num_samples`, or else of about `wanted`."""
    length = chain_length(fraction)
    if num_samples is not None:
        return max(num_samples // length, 2)
    return batch_within(budget, max(wanted / length, LEAST_CHAINS), multiple)


class Chains(eqx.Module):
    """The chains' present samples, and those recorded at this level.

    Attributes:
        position: the row of the population to fill next; negative during burn-in.
        step: that of the pCN move.
    """

    x: Float[Array, "chains dim"]
    margins: Float[Array, "chains margins"]
    population: Float[Array, "length chains dim"]
    population_margins: Float[Array, "length chains margins"]
    position: Int[Array, ""]
    step: Float[Array, ""]

    @classmethod
    def start(cls, plan: Plan, length: int) -> Self:
        x = jnp.zeros((length, plan.batch_size, plan.dim))
        margins = jnp.zeros((length, plan.batch_size, plan.num_margins))
        return cls(x[0], margins[0], x, margins, jnp.zeros((), int), jnp.ones(()))

    @property
    def full(self) -> Bool[Array, ""]:
        return self.position >= len(self.population)

    @property
    def samples(self) -> Float[Array, "n dim"]:
        return self.population.reshape(-1, self.x.shape[1])

    @property
    def costs(self) -> Float[Array, " n"]:
        return jnp.min(self.population_margins, axis=2).ravel()

    def propose(self, key: PRNGKeyArray) -> Float[Array, "chains dim"]:
        return pcn(key, self.x, self.step)

    def move(self, accepted: Bool[Array, " chains"], x: Array, margins: Array) -> Self:
        """Take the accepted samples, record the chains, and tune the step."""
        x = jnp.where(accepted[:, None], x, self.x)
        margins = jnp.where(accepted[:, None], margins, self.margins)
        row = jnp.clip(self.position, 0, len(self.population) - 1)
        return type(self)(
            x,
            margins,
            self.population.at[row].set(x),
            self.population_margins.at[row].set(margins),
            self.position + 1,
            tuned(self.step, jnp.mean(accepted.astype(float))),
        )

    def reseed(self, key: PRNGKeyArray, weights: Array, burn_in: int = 0) -> tuple[Self, Array]:
        """Start new chains by systematic resampling; also give the chain each one came from."""
        count = len(self.x)
        # Chain by chain, so that each chain gets its fair number of offspring.
        by_chain = weights.reshape(-1, count).T.ravel()
        parent, row = jnp.divmod(resample(key, normalize(by_chain), count), len(self.population))
        chains = dataclasses.replace(
            self,
            x=self.population[row, parent],
            margins=self.population_margins[row, parent],
            position=jnp.asarray(-burn_in, int),
            step=jnp.minimum(self.step, _FIRST_STEP),
        )
        return chains, parent

    def repeats(self) -> Float[Array, ""]:
        """How many samples of a chain are worth one independent sample."""
        between = jnp.sum(jnp.var(jnp.mean(self.population, axis=0), axis=0))
        total = jnp.sum(jnp.var(self.population, axis=(0, 1)))
        return jnp.maximum(len(self.population) * between / jnp.maximum(total, 1e-20), 1)
