"""Markov chains run side by side, one step per batch, and the population that they fill."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import _random
from .._numerics import normalize, pick
from ._base import Plan, batch_within

_TARGET_ACCEPTANCE = 0.44


def chain_length(fraction: float) -> int:
    return max(round(1 / fraction), 2)


def count_chains(
    num_samples: int | None, wanted: float, fraction: float, budget: int | None, multiple: int
) -> int:
    """How many chains make a population of `num_samples`, or else of about `wanted`."""
    length = chain_length(fraction)
    if num_samples is not None:
        return max(num_samples // length, 2)
    return batch_within(budget, max(wanted / length, 16), multiple)


class Chains(eqx.Module):
    """The chains' present samples, and those recorded at this level.

    Attributes:
        position: the row of the population to fill next; negative during burn-in.
        step: sqrt(1 - r^2) in the conditional-sampling move v = r u + sqrt(1 - r^2) z
            (Papaioannou et al. 2015). At 1 the samples are independent draws from the prior.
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
        return jnp.sqrt(1 - self.step**2) * self.x + self.step * _random.normal(key, self.x.shape)

    def move(self, accepted: Bool[Array, " chains"], x: Array, margins: Array) -> Self:
        """Take the accepted samples, record the chains, and adapt the step toward 44% accepted."""
        x = jnp.where(accepted[:, None], x, self.x)
        margins = jnp.where(accepted[:, None], margins, self.margins)
        row = jnp.clip(self.position, 0, len(self.population) - 1)
        step = self.step * jnp.exp(jnp.mean(accepted.astype(float)) - _TARGET_ACCEPTANCE)
        return type(self)(
            x,
            margins,
            self.population.at[row].set(x),
            self.population_margins.at[row].set(margins),
            self.position + 1,
            jnp.clip(step, 1e-3, 1),
        )

    def reseed(self, key: PRNGKeyArray, weights: Array, burn_in: int = 0) -> tuple[Self, Array]:
        """Start new chains by systematic resampling; also give the chain each one came from."""
        count = len(self.x)
        uniforms = (jnp.arange(count, dtype=float) + _random.uniform(key, ())) / count
        # Chain by chain, so that each chain gets its fair number of offspring.
        by_chain = weights.reshape(-1, count).T.ravel()
        parent, row = jnp.divmod(pick(normalize(by_chain), uniforms), len(self.population))
        chains = dataclasses.replace(
            self,
            x=self.population[row, parent],
            margins=self.population_margins[row, parent],
            position=jnp.asarray(-burn_in, int),
            step=jnp.minimum(self.step, 0.6),
        )
        return chains, parent

    def repeats(self) -> Float[Array, ""]:
        """How many samples of a chain are worth one independent sample."""
        between = jnp.sum(jnp.var(jnp.mean(self.population, axis=0), axis=0))
        total = jnp.sum(jnp.var(self.population, axis=(0, 1)))
        return jnp.maximum(len(self.population) * between / jnp.maximum(total, 1e-20), 1)
