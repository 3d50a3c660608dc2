"""Reduce one failure to a cut set, by whether samples fail and nothing else.

The broken parts are put in an order. A bisection finds the shortest run of first parts that still
fails. Its last part is needed, so it is held, and the same is done for the parts before it. Then
each member that has more than two values is moved back, cell by cell, as far as it still fails.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...._numerics import select
from ....inputs import Parts
from ....proposals import bounds, cells_of

SCOUTING, BISECTING, LOWERING, FOUND, SAFE, IN_A_SUM = range(6)


class Reduction(eqx.Module):
    """The way from one sample to its cut set.

    Attributes:
        broken: the score of each input while it is broken; `ordinary` is that while it is not.
        turns: each input's place in the order.
        raised: the members that have yet to be moved back. The first of them is being moved.
        safe: with `failing`, the ends of the bisection. They count first parts, or else cells from
            the median's.
    """

    stage: Int[Array, ""]
    broken: Float[Array, " dim"]
    ordinary: Float[Array, " dim"]
    turns: Int[Array, " dim"]
    needed: Bool[Array, " dim"]
    raised: Bool[Array, " dim"]
    safe: Int[Array, ""]
    failing: Int[Array, ""]

    @classmethod
    def of(cls, broken: Array, ordinary: Array, turns: Array, count: Array) -> Self:
        """It begins by trying the first `count` parts."""
        none, zero = jnp.zeros(len(turns), bool), jnp.zeros((), int)
        return cls(zero + SCOUTING, broken, ordinary, turns, none, none, zero - 1, count)

    @property
    def has_ended(self) -> Array:
        return self.stage >= FOUND

    @property
    def is_a_guess(self) -> Array:
        """Whether it began from a whole set, and so has no order to bisect."""
        return jnp.all(self.turns == 0, axis=-1)

    @property
    def _tried(self) -> Array:
        return jnp.where(self.stage == SCOUTING, self.failing, (self.safe + self.failing) // 2)

    def sample(self, parts: Parts) -> Float[Array, " dim"]:
        lowering = self.stage == LOWERING
        broken = jnp.where(lowering, self._lowered(parts, self._tried), self.broken)
        is_broken = self.needed | (~lowering & (self.turns < self._tried))
        return jnp.where(is_broken, broken, self.ordinary)

    def _lowered(self, parts: Parts, distance: Array) -> Float[Array, " dim"]:
        """With the moving member in the middle of the cell that is so far from the median's."""
        member = jnp.argmax(self.raised)
        edges, sign = parts.edges[member], jnp.where(self.broken[member] > 0, 1, -1)
        low, high = (ends[parts.median_cells[member] + sign * distance] for ends in bounds(edges))
        middle = (jnp.maximum(low, high - 1) + jnp.minimum(high, low + 1)) / 2
        return jnp.where(jnp.arange(len(self.broken)) == member, middle, self.broken)

    def after(self, parts: Parts, failed: Array, most: int) -> Self:
        """After its sample. A cut set of over `most` members is given up."""
        tried = self._tried
        moved = replace(
            self,
            stage=jnp.maximum(self.stage, BISECTING),
            safe=jnp.where(failed, self.safe, tried),
            failing=jnp.where(failed, tried, self.failing),
        )
        closed = select(self.stage == LOWERING, moved._with_level(parts), moved._with_member(most))
        closed = select(closed.stage == LOWERING, closed._at_next_member(parts), closed)
        closed = replace(closed, stage=jnp.where(moved._is_a_sum(parts), IN_A_SUM, closed.stage))
        moved = select(moved.failing - moved.safe == 1, closed, moved)
        stage = jnp.where((self.stage == SCOUTING) & ~failed, SAFE, moved.stage)
        return replace(moved, stage=stage)

    def _is_a_sum(self, parts: Parts) -> Array:
        """Whether the last of several many-valued members can hardly move, once the others have."""
        member, many = jnp.argmax(self.raised), self.needed & parts.has_many
        is_last = (self.stage == LOWERING) & (jnp.sum(self.raised) == 1) & many[member]
        stays = self._distances(parts)[member] - self.failing <= 1
        return is_last & stays & (jnp.sum(many) > 1)

    def _distances(self, parts: Parts) -> Int[Array, " dim"]:
        return jnp.abs(cells_of(parts.edges, self.broken[None])[0] - parts.median_cells)

    def _with_member(self, most: int) -> Self:
        needed = self.needed | (self.turns == self.failing - 1)
        stage = jnp.where(self.failing <= 1, LOWERING, BISECTING)
        stage = jnp.where(jnp.sum(needed) > most, IN_A_SUM, stage).astype(int)
        ends = {"safe": 0 * self.safe - 1, "failing": self.failing - 1}
        return replace(self, stage=stage, needed=needed, raised=needed, **ends)

    def _with_level(self, parts: Parts) -> Self:
        raised = self.raised & (jnp.arange(len(self.raised)) != jnp.argmax(self.raised))
        return replace(self, broken=self._lowered(parts, self.failing), raised=raised)

    def _at_next_member(self, parts: Parts) -> Self:
        distances = self._distances(parts)
        raised = self.raised & (distances > 1)
        stage = jnp.where(jnp.any(raised), LOWERING, FOUND).astype(int)
        ends = {"safe": 0 * self.safe, "failing": distances[jnp.argmax(raised)]}
        return replace(self, stage=stage, raised=raised, **ends)

    def cut_set(self, parts: Parts, most: int) -> tuple[Array, Array]:
        """Its members, and the inner edge of the cell of each, which is 0 for no member."""
        present, members = lax.top_k(self.needed.astype(float), most)
        scores, edges = self.broken[members], parts.edges[members]
        inner = cells_of(edges, scores[None])[0] - (scores > 0).astype(int)
        heights = jnp.maximum(jnp.abs(edges[jnp.arange(most), inner]), 1e-30)
        return members.astype(int), jnp.where(present > 0, jnp.sign(scores) * heights, 0)
