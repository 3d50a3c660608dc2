"""Subset simulation within the default method: as a check on the proposal, or in its place."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._status import Status
from ._base import Batch, Outcome, Plan, first_status
from ._records import Failures, History
from ._subset import SubsetSimulation, SubsetState
from ._witnesses import Witnesses, scaled, uncovered

# Short passes fill what is left of a budget better than long ones.
_METHOD = SubsetSimulation(elite_fraction=0.2)
_CHAINS_PER_BATCH = 1 / 8
_LEAST_CHAINS = 16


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

    def propose(self, state: SubsetState, key: PRNGKeyArray) -> Array:
        return _METHOD.propose(self.plan, state, key)

    def log_weights(self, state: SubsetState) -> Array:
        return jnp.full(self.plan.batch_size, state.descent.log_probability)

    def update(
        self, state: SubsetState, batch: Batch, spent: Array, key: PRNGKeyArray
    ) -> SubsetState:
        state = dataclasses.replace(state, num_batches=-(-spent // self.plan.batch_size))
        return _METHOD.update(self.plan, state, batch.x, batch.margins, key)

    @staticmethod
    def progress(state: SubsetState) -> tuple[Array, Array, Array]:
        return _METHOD.progress(state)

    def finish(self, state: SubsetState) -> Outcome:
        return _METHOD.finish(self.plan, state)

    def witnesses(self, state: SubsetState, size: int) -> Witnesses:
        """The failures of the first pass, which owe nothing to any proposal."""
        x, log_weights = (
            _resized(part, (size,), fill) for part, fill in _fields(state.failures)[:2]
        )
        count = jnp.sum(jnp.isfinite(log_weights), dtype=float)
        log_masses = jnp.where(
            jnp.isfinite(log_weights), self.finish(state).log_probability, -jnp.inf
        )
        return Witnesses(x, log_masses, jnp.full(size, -2, int), count)

    def is_beaten(
        self, state: SubsetState, witnesses: Witnesses, log_ratios: Array, known: Array, left: Array
    ) -> Array:
        """Whether a proposal, with log-probability `known`, does better with what is `left`.

        Its error is that of the failures which it covers, and all of those which it does not.
        """
        outcome, log_probability = self.finish(state), jnp.maximum(witnesses.log_probability, known)
        shares = witnesses.shares * scaled(witnesses.log_probability, -log_probability)
        missed = uncovered(log_ratios, log_probability)
        moment = jnp.where(missed, 0, shares / scaled(log_ratios, log_probability))
        error = jnp.sum(moment) / left + jnp.sum(jnp.where(missed, shares, 0)) ** 2
        spent = jnp.sum(state.history.num_samples).astype(float)
        return (witnesses.count == 0) | (error < outcome.cov**2 * spent / (spent + left))

    def in_place_of(self, state: SubsetState, other: Outcome) -> Outcome:
        """The outcome of the chains, in the shapes of the outcome of importance sampling."""
        outcome = self.finish(state)
        assert other.failures and other.history and outcome.failures and outcome.history
        # An importance sample can be too low, but hardly too high.
        gap = other.log_probability - outcome.log_probability
        contradicted = (other.cov < 0.2) & (
            gap > 4 * jnp.hypot(other.cov, jnp.minimum(outcome.cov, 1))
        )
        slots = other.failures.log_weights.shape
        return dataclasses.replace(
            outcome,
            status=first_status((contradicted, Status.MISSED_MODE), (True, outcome.status)),
            route=jnp.int32(outcome.route),
            pareto_k=jnp.zeros(()),
            num_plain=other.num_plain,
            proposal=other.proposal,
            history=_joined(other.history, outcome.history),
            failures=Failures(
                *(_resized(part, slots, fill) for part, fill in _fields(outcome.failures))
            ),
        )


def _fields(failures: Failures) -> list[tuple[Array, float]]:
    return [(failures.x, 0), (failures.log_weights, -jnp.inf), (failures.margin, 0)]


def _resized(table: Array, slots: tuple[int, ...], fill: float) -> Array:
    """The first slots of a table of failures, padded if there are too few."""
    rows, count = table.reshape(-1, *table.shape[2:]), math.prod(slots)
    padding = [(0, max(count - len(rows), 0))] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding, constant_values=fill)[:count].reshape(*slots, *rows.shape[1:])


def _joined(levels: History, chains: History) -> History:
    """The chains' rows after the levels', of which only the first still speaks for the prior."""
    first = jnp.arange(len(levels.valid_below)) == 0
    levels = dataclasses.replace(levels, valid_below=jnp.where(first, levels.valid_below, -jnp.inf))

    def append(row: Array, history: History) -> History:
        fields = {name: column[row] for name, column in vars(chains).items() if name != "length"}
        del fields["num_samples"]
        return history.append(**fields)

    return jax.lax.fori_loop(0, chains.length, append, levels)
