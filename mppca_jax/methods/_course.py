"""Judge what the next batch of the default method is for. docs/method.md has the rules in words.

Nothing here touches a sample. Each rule reads a few numbers, above all the relative variance of
the weights in the last level, whose samples its proposal had not seen.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..diagnostics import MISSED_SHARE
from ._base import Plan

LEVEL, PROBE, RECALL, FINAL, CHAINS, STOPPED = range(6)
# The percentage of the budget within which each may happen.
_REACHING, _REFINING, _DIFFERENTIATING = 80, 67, 40
# Below these variances, another level and another batch of gradients have little left to gain.
_WORTH_A_LEVEL, _WORTH_GRADIENTS = 1.0, 8.0
# The rounds that planes get to reach failure. One that stops short of 0 counts half.
_TRIES = 2
# The share of the proposal from which planes are worth further gradients.
_IN_USE = 0.3
# The levels at threshold 0 that a proposal gets to settle, before it is judged, and in all.
_SETTLING, _MOST_REFITS = 2, 6
# Shares of a probe's failures that are uncovered: worth a look, enough to start the estimate
# afresh, and too many for scouts.
_NOTABLE, _UPSETTING, _SWAMPED = 0.015, 0.05, 0.3


class Limits(NamedTuple):
    plan: Plan
    max_levels: int
    explores: bool
    has_chains: bool


class Reading(NamedTuple):
    """What a batch showed."""

    arrived: Array
    upset: Array
    slow: Array
    variance: Array
    bulk_variance: Array
    planes_lead: Array  # the planes' samples came nearer to failure than the components'
    plane_share: Array
    gradient_share: Array  # the part of it that gradients gave
    doubt: Array


class Findings(NamedTuple):
    """What is known of the proposal for the next batch."""

    arrived: Array
    pending: Array  # a margin that could matter has yet to reach 0
    log_probability: Array  # -inf without failures to speak of
    doubt: Array
    recalled: Array
    crowded: Array  # many of the probe's samples failed
    probe_owed: Array
    on_trial: Array  # it holds parts from a probe, which no level has weighed
    has_planes: Array
    mostly_planes: Array


class Course(eqx.Module):
    """What the next batch is for, and the little of the past that the rules need."""

    purpose: Array
    level: Array  # batches drawn before the final ones
    spent: Array
    slow_levels: Array
    settled: Array  # levels at threshold 0 since the last one above it, or the last trial
    variances: Array  # in the last level, and in the one before
    bulk_variances: Array  # the same without the heaviest weights
    doubt: Array  # as the last batch showed it
    plane_tries: Array
    seeks_planes: Array  # whether the last batch is to give planes
    takes_gradients: Array  # and whether they are worth paying for
    checked_by_chains: Array

    @classmethod
    def start(cls) -> Self:
        none, no, unknown = jnp.zeros((), int), jnp.bool_(False), jnp.full(2, jnp.inf, float)
        zero = jnp.zeros(())
        return cls(none + LEVEL, none, none, none, none, unknown, unknown, zero, zero, no, no, no)

    @property
    def variance(self) -> Array:
        return self.variances[0]

    @property
    def is_settled(self) -> Array:
        return self.settled > _SETTLING

    @property
    def boldness(self) -> Array:
        """Each round of planes that stopped short doubles how far the next may reach."""
        return jnp.where(self.settled > 0, 1, 4**self.plane_tries)

    @property
    def enters_the_estimate(self) -> Array:
        return (self.purpose == LEVEL) | (self.purpose == FINAL)

    @property
    def discount(self) -> Array:
        """The factor on the batches so far. The one that first reached 0 is dropped.

        Levels count by the square root of their number (Owen and Zhou 2020), and for far less while
        the variance is still falling fast. That is read from the bulk of the weights, since a
        factor that saw the heaviest would favour the batches that missed them.
        """
        number = jnp.maximum(self.settled, 1).astype(float)
        factor = jnp.minimum(
            jnp.sqrt(number / (number + 1)), 2 * self.bulk_variances[0] / self.bulk_variances[1]
        )
        factor = jnp.where(self.settled > 1, factor, jnp.where(self.level > 1, 0, 1))
        return jnp.where(self.purpose == LEVEL, jnp.nan_to_num(factor), 1)

    def affords(self, limits: Limits, percent: int) -> Array:
        """Whether one more batch fits in this part of the budget, and leaves a final one."""
        size, budget = limits.plan.batch_size, limits.plan.budget
        part = budget // 100 * percent + budget % 100 * percent // 100  # which cannot overflow
        fits = self.spent <= jnp.minimum(part, budget - size) - size
        return fits & (self.level < limits.max_levels)

    def _batches_left(self, plan: Plan, variance: Array) -> Array:
        left = (plan.budget - self.spent).astype(float) / plan.batch_size
        needed = variance / plan._target**2 / plan.batch_size
        return jnp.where(plan._target > 0, jnp.minimum(left, needed), left)

    def after(self, limits: Limits, read: Reading) -> Self:
        """Note a batch, and decide whether it gives planes."""
        level, probe = self.purpose == LEVEL, self.purpose == PROBE
        trying = (self.plane_tries == 0) | ((self.plane_tries < _TRIES) & read.planes_lead)
        seeks = level & jnp.where(read.arrived, read.plane_share > 0, trying)
        seeks |= probe & (read.doubt > _NOTABLE) & (read.plane_share > _IN_USE)
        pays = read.variance > _WORTH_GRADIENTS
        pays &= self._batches_left(limits.plan, read.variance) > 4
        pays &= self.affords(limits, _DIFFERENTIATING) & ~self.is_settled
        wanted = jnp.where(read.arrived, (read.gradient_share > _IN_USE) & (probe | pays), True)
        return replace(
            self,
            slow_levels=self.slow_levels + (level & read.slow).astype(int),
            settled=jnp.where(
                level,
                jnp.where(read.arrived, jnp.where(read.upset, 1, self.settled + 1), 0),
                self.settled,
            ),
            variances=jnp.where(level, jnp.stack([read.variance, self.variance]), self.variances),
            bulk_variances=jnp.where(
                level, jnp.stack([read.bulk_variance, self.bulk_variances[0]]), self.bulk_variances
            ),
            doubt=read.doubt,
            seeks_planes=seeks,
            takes_gradients=seeks & wanted & self.affords(limits, _REFINING),
        )

    def wants_a_fit(self, arrived: Array, planes_are_exact: Array, doubt: Array) -> Array:
        """Components are fitted unless a probe found nothing, or flat boundaries need none."""
        spared = jnp.where(arrived, self.variance < _WORTH_GRADIENTS, self.level == 1)
        level = (self.purpose == LEVEL) & ~(planes_are_exact & spared)
        rescouts = (self.purpose == RECALL) & (doubt > _NOTABLE) & (doubt < _SWAMPED)
        return level | rescouts | ((self.purpose == PROBE) & (~arrived | (doubt > 0)))

    def has_gaps(self, arrived: Array) -> Array:
        """Whether the last level reached failure, but covered it poorly."""
        return arrived & (self.purpose == LEVEL) & (self.variance > _WORTH_GRADIENTS)

    def tried_planes(self, arrived: Array, any_found: Array, short: Array) -> Self:
        used = jnp.where(any_found, jnp.where(short, 0.5, 1), _TRIES)
        tries = self.plane_tries + jnp.where(self.seeks_planes & ~arrived, used, 0)
        return replace(self, plane_tries=tries)

    def decided(self, limits: Limits, found: Findings) -> Self:
        """With the purpose of the next batch, which is that of the first rule that holds."""
        going_down = ~found.arrived & self.affords(limits, _REACHING)
        if not limits.explores:
            return replace(self, purpose=jnp.where(going_down, LEVEL, FINAL).astype(int))
        lost = ~found.arrived & ~found.has_planes & (self.slow_levels > 0)
        empty = found.arrived & ~jnp.isfinite(found.log_probability)
        # Heavy tails hide from a batch, and best from one of fitted components alone.
        margin = jnp.where(found.mostly_planes, 2, 5)
        beaten = margin * jnp.min(self.variances) > chain_variance(found.log_probability)
        beaten &= self.bulk_variances[0] > self.bulk_variances[1] / 2  # and not still falling fast
        # Planes need no levels to settle, so they are judged as soon as they reach failure.
        beaten &= self.is_settled | (
            found.arrived
            & found.mostly_planes
            & (jnp.min(self.variances) > chain_variance(found.log_probability))
        )
        hopeless = empty | beaten | (lost & found.crowded & (self.slow_levels > 1))
        refines = self._batches_left(limits.plan, self.variance) > 1
        refines &= (self.variance > _WORTH_A_LEVEL) & self.affords(limits, _REFINING)
        refines &= self.settled < _MOST_REFITS
        refines |= found.pending & self.affords(limits, _REFINING)
        judged = (self.settled >= _SETTLING) | ~refines
        recalls = judged & (found.doubt > _NOTABLE) & ~found.recalled & ~hopeless
        chains = hopeless | (judged & (found.doubt > MISSED_SHARE) & found.recalled)
        rules = [
            (found.on_trial & self.affords(limits, _REACHING), LEVEL),
            (found.probe_owed & (found.arrived | lost) & self.affords(limits, 100), PROBE),
            (recalls & self.affords(limits, 100), RECALL),
            (chains & limits.has_chains & self.affords(limits, _REFINING), CHAINS),
            (empty, STOPPED),
            (going_down | refines, LEVEL),
        ]
        purpose = jnp.select([holds for holds, _ in rules], [then for _, then in rules], FINAL)
        # A trial of modes that could matter starts the estimate afresh.
        settled = jnp.where(self.doubt > _UPSETTING, 0, jnp.minimum(self.settled, 1))
        return replace(
            self,
            purpose=purpose.astype(int),
            settled=jnp.where(found.on_trial, settled, self.settled),
        )


def chain_variance(log_probability: Array) -> Array:
    """The squared relative error of subset simulation, times its evaluations.

    Each of its L = log10(1 / P) levels gets a share 1 / L of them, and adds a variance of 9 that
    correlation along the chains about triples (Au and Beck 2001).
    """
    return 27 * jnp.maximum(log_probability / math.log(0.1), 1) ** 2
