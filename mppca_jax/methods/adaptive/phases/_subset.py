"""Subset simulation within the default method: as a check on the proposal, or in its place."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ....diagnostics import Status
from ..._protocol import Batch, Outcome, Plan
from ...missed_modes import contradicts, coverage, uncovered
from ...smc import LEAST_CHAINS, SubsetSimulation, SubsetState
from .._reservoir import Reservoir
from ._level import Levels
from ._trend import Trend

# Short passes fill what is left of a budget better than long ones.
_METHOD = SubsetSimulation(elite_fraction=0.2)
# So that a level of chains, which takes five moves, fits in one batch of the run.
_CHAINS_PER_BATCH = 1 / 8
# One heavy sample can make a level's estimate this much too high.
_LOG_SLACK = math.log(4)
# A level understates the variance of its weights by these factors, since heavy tails hide from
# one batch, and best from one of fitted components alone.
_UNDERSTATED_BY_PLANES, _UNDERSTATED = 2, 5
# One pass knows little of its own error, or of the proposal's tail, so the proposal must win by
# this.
_CLEAR_WIN = 2
# An importance sample with a larger error is no evidence against the chains.
_TRUSTED_COV = 0.2


def chain_variance(log_probability: Array) -> Array:
    """The squared relative error of subset simulation, times its evaluations.

    Each of its L = log10(1 / P) levels gets a share 1 / L of them, and adds a variance of 9 that
    correlation along the chains about triples (Au and Beck 2001).
    """
    return 27 * jnp.maximum(log_probability / math.log(0.1), 1) ** 2


def beats_the_proposal(levels: Levels, trend: Trend, mostly_planes: Array) -> Array:
    """Whether chains promise a smaller error than the proposal of the last two levels."""
    variance, of_chains = jnp.min(trend.variances), chain_variance(levels.log_failure)
    factor = jnp.where(mostly_planes, _UNDERSTATED_BY_PLANES, _UNDERSTATED)
    # Planes need no levels to settle, so they are judged as soon as they reach failure.
    ready = trend.is_settled | (levels.arrived & mostly_planes & (variance > of_chains))
    return ready & trend.has_slowed & (factor * variance > of_chains)


class SubsetPhase(eqx.Module):
    """The chains, and whether their first pass has been held against the proposal."""

    chains: SubsetState
    reviewed: Array

    def awaits_review(self, known: Array) -> Array:
        """After a pass, or once it is far below a `known` log-probability and has not failed."""
        astray = self.chains.descent.log_probability < known - 2 * _LOG_SLACK
        return ((self.chains.num_stored > 0) | astray) & ~self.reviewed

    def progress(self) -> tuple[Array, Array, Array]:
        return _METHOD.progress(self.chains)


class Subset(NamedTuple):
    """Subset simulation's steps, sized for a run of the default method."""

    plan: Plan

    @classmethod
    def within(cls, plan: Plan) -> "Subset | None":
        chains = int(plan.batch_size * _CHAINS_PER_BATCH) // plan.multiple * plan.multiple
        if chains < LEAST_CHAINS:
            return None
        return cls(dataclasses.replace(plan, batch_size=chains, max_batches=plan.budget // chains))

    def init(self) -> SubsetPhase:
        """Without its own check for missed modes, which the run has made already."""
        chains = _METHOD.init(self.plan)
        return SubsetPhase(
            dataclasses.replace(chains, check=chains.check.waived()), jnp.bool_(False)
        )

    def propose(self, state: SubsetPhase, key: PRNGKeyArray) -> tuple[Array, Array]:
        x = _METHOD.propose(self.plan, state.chains, key)
        return x, _METHOD.log_weights(state.chains, x)

    def update(
        self, state: SubsetPhase, batch: Batch, spent: Array, key: PRNGKeyArray
    ) -> SubsetPhase:
        chains = dataclasses.replace(state.chains, num_batches=-(-spent // self.plan.batch_size))
        chains = _METHOD.update(self.plan, chains, batch.x, batch.margins, key)
        return SubsetPhase(chains, state.reviewed)

    def is_done(self, state: SubsetPhase) -> Array:
        return _METHOD.done(self.plan, state.chains)

    def finish(self, state: SubsetPhase) -> Outcome:
        return _METHOD.finish(self.plan, state.chains)

    def failures(self, state: SubsetPhase, size: int) -> Reservoir:
        """The failures of the first pass, which owe nothing to any proposal."""
        stored = state.chains.failures.resized((size,))
        found = jnp.isfinite(stored.log_weights)
        log_masses = jnp.where(found, self.finish(state).log_probability, -jnp.inf)
        return Reservoir(stored.x, log_masses, jnp.zeros(size, int), jnp.sum(found, dtype=float))

    def is_beaten(
        self, state: SubsetPhase, failures: Reservoir, log_ratios: Array, known: Array, left: Array
    ) -> Array:
        """Whether a proposal, with log-probability `known`, does better with what is `left`.

        Its error is that of the failures which it covers, and all of those which it does not.
        """
        outcome, log_probability = (
            self.finish(state),
            jnp.maximum(failures.log_probability, known - _LOG_SLACK),
        )
        shares = failures.shares * coverage(failures.log_probability, -log_probability)
        missed = uncovered(log_ratios, log_probability)
        moment = jnp.where(missed, 0, shares / coverage(log_ratios, log_probability))
        error = jnp.sum(moment) / jnp.maximum(left, 1) + jnp.sum(jnp.where(missed, shares, 0)) ** 2
        spent = jnp.sum(state.chains.history.num_samples).astype(float)
        variance = jnp.minimum(outcome.cov**2 * spent, chain_variance(log_probability))
        return (failures.count == 0) | (_CLEAR_WIN * error < variance / (spent + left))

    def in_place_of(self, state: SubsetPhase, other: Outcome, missed: Array) -> Outcome:
        """The outcome of the chains, in the shapes of the outcome of importance sampling."""
        outcome = self.finish(state)
        assert other.failures and other.history and outcome.failures and outcome.history
        # An importance sample can be too low, but hardly too high.
        cov = jnp.hypot(other.cov, jnp.minimum(outcome.cov, 1))
        contradicted = contradicts(other.log_probability, outcome.log_probability, cov)
        contradicted &= other.cov < _TRUSTED_COV
        # Of the levels before the chains, only the first still speaks for the prior.
        levels, valid_below = other.history, other.history.valid_below
        levels = dataclasses.replace(levels, valid_below=valid_below.at[1:].set(-jnp.inf))
        return dataclasses.replace(
            outcome,
            status=jnp.where(contradicted | missed, Status.MISSED_MODE.value, outcome.status),
            pareto_k=jnp.zeros(()),
            num_plain=other.num_plain,
            detection_limit=other.detection_limit,
            proposal=other.proposal,
            history=levels.extended(outcome.history),
            failures=outcome.failures.resized(other.failures.log_weights.shape),
            num_samples=jnp.zeros(()),
            route=jnp.int32(outcome.route),
        )
