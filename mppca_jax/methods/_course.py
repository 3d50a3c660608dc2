"""Judge what the next batch of the default method is for. docs/method.md has these rules in words.

Nothing here touches a sample: each rule reads a few numbers, above all the relative variance of
the importance weights on held-out failures.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ._base import Plan

LEVEL, PROBE, FINAL, CHAINS, STOPPED = range(5)
# The share of the budget within which a level may be drawn: to reach failure, and to refine.
_REACHING, _REFINING, _DIFFERENTIATING = 0.8, 0.67, 0.35
# Below these variances, another fit and another batch of gradients have little left to gain.
_WORTH_A_FIT, _WORTH_GRADIENTS = 1.0, 8.0
# A round of planes pays if it leaves at most this share of the variance.
_PAYS = 0.7
# Planes that reach as far as their tangents get this many rounds to find failures.
_TRIES = 2
# The share of a probe's failures that the proposal may leave uncovered.
DOUBT = 0.05
_DISCOUNT = 0.8
# From this share on, they are worth a batch of gradients.
_NOTABLE = 0.01


class Limits(NamedTuple):
    plan: Plan
    max_levels: int
    explores: bool
    has_chains: bool


class Findings(NamedTuple):
    """What is known of the proposal for the next batch."""

    arrived: Array  # every threshold is 0
    log_probability: Array  # -inf without failures to speak of
    doubt: Array  # the share of the probe's failures that it leaves uncovered
    probe_owed: Array
    on_trial: Array  # it holds parts from a probe that no level has weighed
    has_planes: Array


class Course(eqx.Module):
    """What the next batch is for, and the little of the past that the rules need."""

    purpose: Array
    level: Array  # levels and probes drawn
    spent: Array
    slow_levels: Array
    plane_tries: Array
    seeks_planes: Array  # whether the last batch is to give planes
    takes_gradients: Array  # and whether they are worth paying gradients for
    at_bottom: Array  # levels at threshold 0, since the last one above it or the last scouts
    variances: Array  # of the weights in the last level, and in the one before
    checked_by_chains: Array

    @classmethod
    def start(cls) -> Self:
        none, no, unknown = jnp.zeros((), int), jnp.bool_(False), jnp.full(2, jnp.inf, float)
        return cls(none + LEVEL, none, none, none, jnp.zeros(()), no, no, none, unknown, no)

    @property
    def variance(self) -> Array:
        return self.variances[0]

    @property
    def discount(self) -> Array:
        """The factor on the batches so far, after the one just drawn.

        It is set by the place in the run alone. A factor that read a batch's weights would
        favour the batches that missed the heavy ones.
        """
        first = (self.at_bottom == 1) & (self.level > 1)
        return jnp.where(self.purpose == PROBE, 1, jnp.where(first, 0, _DISCOUNT))

    def affords(self, limits: Limits, share: float) -> Array:
        """Whether one more level fits in this share of the budget, and leaves a final batch."""
        size, budget = limits.plan.batch_size, limits.plan.budget
        fits = self.spent <= min(int(share * budget), budget - size) - size
        return fits & (self.level < limits.max_levels)

    def batches_left(self, plan: Plan, variance: Array) -> Array:
        left = (plan.budget - self.spent).astype(float) / plan.batch_size
        if plan.target_cov is None:
            return left
        return jnp.minimum(left, variance / plan.target_cov**2 / plan.batch_size)

    def after(
        self,
        limits: Limits,
        arrived: Array,
        slow: Array,
        variance: Array,
        plane_share: Array,
        strays: Array,
    ) -> Self:
        """Note a batch, and decide whether it gives planes. `strays` is as `Findings.doubt`."""
        probing, alive = self.purpose == PROBE, self.plane_tries < _TRIES
        seeks = jnp.where(
            probing, (plane_share > 0) & (strays > _NOTABLE), jnp.where(arrived, plane_share > 0, alive)
        )
        pays = (plane_share > 0.3) & (variance > _WORTH_GRADIENTS)
        pays &= self.batches_left(limits.plan, variance) > 4
        return dataclasses.replace(
            self,
            slow_levels=self.slow_levels + (slow & ~probing).astype(int),
            seeks_planes=seeks,
            takes_gradients=seeks & (probing | ~arrived | pays) & self.affords(limits, 0.6) & (probing | (self.spent < _DIFFERENTIATING * limits.plan.budget)),
            at_bottom=jnp.where(probing, self.at_bottom, jnp.where(arrived, self.at_bottom + 1, 0)),
            variances=jnp.where(probing, self.variances, jnp.stack([variance, self.variance])),
        )

    def tried_planes(self, arrived: Array, any_found: Array, short: Array) -> Self:
        """Count a round of planes on the way down. Those that stop short of 0 use half a try."""
        used = jnp.where(any_found, jnp.where(short, 0.5, 1), _TRIES)
        return dataclasses.replace(self, plane_tries=self.plane_tries + jnp.where(arrived, 0, used))

    def decided(self, limits: Limits, found: Findings) -> Self:
        going_down = ~found.arrived & self.affords(limits, _REACHING)
        if not limits.explores:
            return dataclasses.replace(self, purpose=jnp.where(going_down, LEVEL, FINAL).astype(int))
        lost = ~found.arrived & ~found.has_planes & (self.slow_levels > 0)
        empty = found.arrived & ~jnp.isfinite(found.log_probability)
        # Subset simulation is taken only once the weights have had their chance to improve.
        beaten = found.arrived & (jnp.min(self.variances) > 0.5 * chain_variance(found.log_probability))
        beaten &= self.at_bottom > 1
        doubted = found.doubt > DOUBT
        chains = (empty | doubted | beaten | (lost & (self.slow_levels > 1))) & ~self.checked_by_chains
        refines = (self.variance > _WORTH_A_FIT) & self.affords(limits, _REFINING)
        refines &= self.batches_left(limits.plan, self.variance) > 1
        rules = [
            (found.on_trial & self.affords(limits, _REACHING), LEVEL),
            (found.probe_owed & (found.arrived | lost) & self.affords(limits, 1), PROBE),
            (chains & limits.has_chains & self.affords(limits, _REFINING), CHAINS),
            (empty, STOPPED),
            (going_down | refines, LEVEL),
        ]
        purpose = jnp.select([holds for holds, _ in rules], [then for _, then in rules], FINAL)
        return dataclasses.replace(self, purpose=purpose.astype(int), at_bottom=jnp.where(found.on_trial, 0, self.at_bottom))


def chain_variance(log_probability: Array) -> Array:
    """The squared relative error of subset simulation, times its evaluations.

    Each of its L = log10(1 / P) levels gets a share 1 / L of them, and adds a variance of 9 that
    correlation along the chains about triples (Au and Beck 2001).
    """
    return 27 * jnp.maximum(log_probability / math.log(0.1), 1) ** 2
