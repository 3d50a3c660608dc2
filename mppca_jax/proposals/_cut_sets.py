"""A mixture in which each component breaks a few parts, and leaves the rest to the prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Bool, Float, Int

from .._numerics import Tree, over_blocks, pick
from ._cells import score_between

# A continuous member's threshold moves with the other inputs, so each layer lowers it by this much.
SLACKS = 0.07, 0.3, 0.8
BLOCK = 64


class CutSets(eqx.Module):
    """Sets of inputs that make the system fail once each lies beyond its threshold.

    Those in use come first. They are handled a block at a time, so empty slots cost nothing.

    Attributes:
        members: the positions of the inputs.
        thresholds: as normal scores. A negative one is passed downward, and 0 marks no member.
        is_step: whether the member is discrete, so that its threshold is exact.
        log_layers: the log of each layer's chance under the prior.
    """

    weights: Float[Array, "sets layers"]
    members: Int[Array, "sets order"]
    thresholds: Float[Array, "sets order"]
    is_step: Bool[Array, "sets order"]
    log_layers: Float[Array, "sets layers"]

    @classmethod
    def none(cls, slots: int, order: int, with_layers: bool) -> Self:
        weights, table = (
            jnp.zeros((slots, len(SLACKS) if with_layers else 1)),
            jnp.zeros((slots, order)),
        )
        return cls(weights, table.astype(int), table, table.astype(bool), weights)

    def of(self, members: Array, thresholds: Array, is_step: Array) -> Self:
        """Other sets, with as many layers."""
        none = jnp.zeros((len(members), self.weights.shape[1]))
        sets = type(self)(none, members, thresholds, is_step, none)
        return replace(sets, log_layers=jnp.sum(log_ndtr(-sets._heights), axis=2))

    @property
    def used(self) -> Bool[Array, " sets"]:
        return self.thresholds[:, 0] != 0

    @property
    def count(self) -> Array:
        return jnp.sum(self.used, dtype=float).astype(int)

    @property
    def log_masses(self) -> Float[Array, " sets"]:
        """The prior's chance of each."""
        return jnp.where(self.used, self.log_layers[:, 0], -jnp.inf)

    @property
    def _slacks(self) -> Float[Array, " layers"]:
        return jnp.array(SLACKS[: self.weights.shape[1]])

    @property
    def _heights(self) -> Float[Array, "sets layers order"]:
        slacks = jnp.where(self.is_step[:, None], 0, self._slacks[:, None])
        return jnp.where(self.thresholds != 0, jnp.abs(self.thresholds), -jnp.inf)[:, None] - slacks

    def holding(self, x: Float[Array, "n dim"]) -> Bool[Array, "sets layers n"]:
        """Which samples lie in each layer of each set."""
        beyond = jnp.sign(self.thresholds)[..., None] * x.T[self.members]
        depths = beyond - jnp.abs(self.thresholds)[..., None]
        depths = jnp.where(self.is_step[..., None] & (depths < 0), -jnp.inf, depths)
        return (jnp.min(depths, axis=1)[:, None] >= -self._slacks[:, None]) & self.used[
            :, None, None
        ]

    def layer_log_ratios(self, x: Float[Array, "n dim"]) -> Float[Array, "sets layers n"]:
        return jnp.where(self.holding(x), -self.log_layers[..., None], -jnp.inf)

    def log_ratio(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """log(density / prior)."""

        def added(block: Self, _: Array, total: Array) -> Array:
            terms = block.layer_log_ratios(x) + jnp.log(block.weights)[..., None]
            return jnp.logaddexp(total, jax.nn.logsumexp(terms, axis=(0, 1)))

        return self.over_blocks(added, jnp.full(len(x), -jnp.inf, x.dtype))

    def hold(self, x: Float[Array, "n dim"]) -> Bool[Array, " n"]:
        """Which samples lie in the first layer of some set."""
        return self.over_blocks(
            lambda block, _, seen: seen | jnp.any(block.holding(x)[:, 0], axis=0),
            jnp.zeros(len(x), bool),
        )

    def draw(self, quantiles: Float[Array, " n"], noise: Float[Array, "n dim"]) -> Array:
        """A sample for each standard normal row, from the layer at that quantile of `weights`."""
        sets, layers = jnp.divmod(pick(self.weights.ravel(), quantiles), self.weights.shape[1])
        rows, signs = jnp.arange(len(noise))[:, None], jnp.sign(self.thresholds[sets])
        uniform, heights = ndtr(noise[rows, self.members[sets]]), self._heights[sets, layers]
        scores = signs * score_between(heights, jnp.inf, jnp.minimum(uniform, 1 - 1e-7))
        columns = jnp.where(signs != 0, self.members[sets], noise.shape[1])
        return noise.at[rows, columns].set(scores, mode="drop")

    def over_blocks(self, visit: Callable[[Self, Array, Tree], Tree], start: Tree) -> Tree:
        """Fold `visit(block, its first row, value)` over the blocks in use."""
        return over_blocks(self, self.count, BLOCK, visit, start)
