"""Subset simulation within the default method: as a check on the proposal, or in its place."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..diagnostics import Status
from ._base import Batch, Outcome, Plan
from ._course import chain_variance
from ._subset import SubsetSimulation, SubsetState
from ._witnesses import Witnesses, scaled, uncovered

# Short passes fill what is left of a budget better than long ones.
_METHOD = SubsetSimulation(elite_fraction=0.2)
_CHAINS_PER_BATCH = 1 / 8
_LEAST_CHAINS = 16
# One heavy sample can make a level's estimate this much too high.
_LOG_SLACK = math.log(4)


class Fallback(NamedTuple):
    """The method's steps, sized so that a level of chains fits in one batch of the run."""

    plan: Plan

    @classmethod
    def within(cls, plan: Plan) -> "Fallback | None":
        chains = int(plan.batch_size * _CHAINS_PER_BATCH) // plan.multiple * plan.multiple
        if chains < _LEAST_CHAINS:
            return None
        return cls(dataclasses.replace(plan, batch_size=chains, max_batches=plan.budget // chains))

    def init(self) -> SubsetState:
        return _METHOD.init(self.plan)

    def propose(self, state: SubsetState, key: PRNGKeyArray) -> tuple[Array, Array]:
        x = _METHOD.propose(self.plan, state, key)
        return x, _METHOD.log_weights(state, x)

    def update(
        self, state: SubsetState, batch: Batch, spent: Array, key: PRNGKeyArray
    ) -> SubsetState:
        state = dataclasses.replace(state, num_batches=-(-spent // self.plan.batch_size))
        return _METHOD.update(self.plan, state, batch.x, batch.margins, key)

    @staticmethod
    def progress(state: SubsetState) -> tuple[Array, Array, Array]:
        return _METHOD.progress(state)

    def is_done(self, state: SubsetState) -> Array:
        return _METHOD.done(self.plan, state)

    def finish(self, state: SubsetState) -> Outcome:
        return _METHOD.finish(self.plan, state)

    def is_astray(self, state: SubsetState, known: Array) -> Array:
        """Whether the chains have passed far below a `known` log-probability without failing."""
        return state.descent.log_probability < known - 2 * _LOG_SLACK

    def witnesses(self, state: SubsetState, size: int) -> Witnesses:
        """The failures of the first pass, which owe nothing to any proposal."""
        stored = state.failures.resized((size,))
        found = jnp.isfinite(stored.log_weights)
        log_masses = jnp.where(found, self.finish(state).log_probability, -jnp.inf)
        return Witnesses(stored.x, log_masses, jnp.zeros(size, int), jnp.sum(found, dtype=float))

    def is_beaten(
        self, state: SubsetState, witnesses: Witnesses, log_ratios: Array, known: Array, left: Array
    ) -> Array:
        """Whether a proposal, with log-probability `known`, does better with what is `left`.

        Its error is that of the failures which it covers, and all of those which it does not.
        """
        outcome, log_probability = (
            self.finish(state),
            jnp.maximum(witnesses.log_probability, known - _LOG_SLACK),
        )
        shares = witnesses.shares * scaled(witnesses.log_probability, -log_probability)
        missed = uncovered(log_ratios, log_probability)
        moment = jnp.where(missed, 0, shares / scaled(log_ratios, log_probability))
        error = jnp.sum(moment) / jnp.maximum(left, 1) + jnp.sum(jnp.where(missed, shares, 0)) ** 2
        spent = jnp.sum(state.history.num_samples).astype(float)
        # One pass knows little of its own error, or of the proposal's tail: so a clear win.
        variance = jnp.minimum(outcome.cov**2 * spent, chain_variance(log_probability))
        return (witnesses.count == 0) | (2 * error < variance / (spent + left))

    def in_place_of(self, state: SubsetState, other: Outcome) -> Outcome:
        """The outcome of the chains, in the shapes of the outcome of importance sampling."""
        outcome = self.finish(state)
        assert other.failures and other.history and outcome.failures and outcome.history
        # An importance sample can be too low, but hardly too high.
        gap = other.log_probability - outcome.log_probability
        contradicted = (other.cov < 0.2) & (
            gap > 4 * jnp.hypot(other.cov, jnp.minimum(outcome.cov, 1))
        )
        # Of the levels before the chains, only the first still speaks for the prior.
        levels, valid_below = other.history, other.history.valid_below
        levels = dataclasses.replace(levels, valid_below=valid_below.at[1:].set(-jnp.inf))
        return dataclasses.replace(
            outcome,
            status=jnp.where(contradicted, Status.MISSED_MODE.value, outcome.status),
            pareto_k=jnp.zeros(()),
            num_plain=other.num_plain,
            proposal=other.proposal,
            history=levels.extended(outcome.history),
            failures=outcome.failures.resized(other.failures.log_weights.shape),
            num_samples=jnp.zeros(()),
            route=jnp.int32(outcome.route),
        )
