"""The state of following: which failure is next, what all would cost, and what is left."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...._numerics import divide
from ...missed_modes import IDLE, SLACK, Follower, Measurement, Search, closeness_to

# Later design points explain fewer failures, so earlier ones count for this much less each time.
_FADING = 0.75
# A flat boundary takes one cloud, and a bent one up to six.
_USUAL_CLOUDS = 3
# Before any is known, as if half a design point had explained 40% of them.
_FIRST_YIELDS = 0.5, 0.2
# Chains settle on a few modes of a crowd. A design point that explains less than this share of the
# failures that they began at is one of those, and the probability that they measured still stands.
_ALONE = 0.1


class Following(eqx.Module):
    """Following so far.

    At first the search's failures are followed. After a measurement, the ends of its chains are,
    since they lie where the unexplained probability is.

    Attributes:
        row: of the failure that is being followed, in the search's and then the chains' rows.
        yields: the fading sums of 1 and of the share of the other waiting failures explained.
        untested: whether a design point that matters has had no level yet.
        ends: the chains' ends that nothing explains, and `ends_waiting` those not yet followed.
    """

    follower: Follower
    row: Array
    count: Array
    evaluations: Array
    yields: Array
    untested: Array
    descent: Measurement
    is_measured: Array
    ends: Array
    ends_waiting: Array

    @classmethod
    def start(cls, chains: int, dim: int) -> Self:
        none, no, ends = jnp.zeros((), int), jnp.bool_(False), jnp.zeros(chains, bool)
        counts = Follower.at(jnp.zeros(dim), IDLE), none, none, none, jnp.array(_FIRST_YIELDS)
        return cls(*counts, no, Measurement.idle(chains, dim), no, ends, ends)

    def waiting(self, search: Search) -> Array:
        measured = self.is_measured
        return jnp.concatenate([search.waiting & ~measured, self.ends_waiting & measured])

    def price_of(self, waiting: Array, cloud_size: int) -> Array:
        """The evaluations that following so many would take, at the pace so far."""
        share = divide(self.yields[1], self.yields[0])
        each = jnp.maximum(
            divide(self.evaluations.astype(float), self.count.astype(float)),
            jnp.where(self.count > 0, 1, _USUAL_CLOUDS) * cloud_size,
        )
        return each * waiting / jnp.maximum(share * waiting, 1)

    def at_the_next(self, search: Search) -> Self:
        """At the waiting failure that the design points so far explain least."""
        closeness, slots = jnp.pad(search.closeness, (0, len(self.ends))), len(search.x)
        row = jnp.argmin(jnp.where(self.waiting(search), closeness, jnp.inf)).astype(int)
        failure = jnp.where(row < slots, search.x[row], self.descent.z[row - slots])
        return replace(self, row=row, follower=Follower.at(failure))

    def at_the_end(self, search: Search) -> tuple[Self, Search]:
        """With the failure crossed off, and all that its design point explains."""
        waiting, point, slots = self.waiting(search), self.follower.guess, len(search.x)
        own = jnp.arange(len(waiting)) == self.row
        closeness = jnp.concatenate([closeness_to(point, x) for x in (search.x, self.descent.z)])
        closeness = jnp.where(self.follower.found, jnp.where(own, 0, closeness), -jnp.inf)
        traced, others = closeness >= -SLACK, waiting & ~own
        share = divide(jnp.sum(traced & others, dtype=float), jnp.sum(others, dtype=float))
        seeds = search.unexplained
        alone = jnp.sum(traced[:slots] & seeds, dtype=float) >= _ALONE * jnp.sum(seeds, dtype=float)
        following = replace(
            self,
            count=self.count + 1,
            yields=_FADING * self.yields + jnp.stack([jnp.ones(()), share]),
            ends=self.ends & ~(traced[slots:] & alone),
            ends_waiting=self.ends_waiting & ~(traced | own)[slots:],
        )
        return following, replace(
            search,
            closeness=jnp.maximum(search.closeness, closeness[:slots]),
            followed=search.followed | own[:slots],
        )

    def measured(self, uncovered: Array) -> Self:
        """After a descent, of whose ends the proposal leaves these `uncovered`."""
        ends = uncovered & self.descent.contradicts
        return replace(self, is_measured=jnp.bool_(True), ends=ends, ends_waiting=ends)

    @property
    def log_left(self) -> Array:
        """The log of the probability that is measured, and still unexplained."""
        return self.descent.log_bound + jnp.log(jnp.mean(self.ends.astype(float)))
