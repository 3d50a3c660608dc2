"""The last stage where no proposal covers the failures: subset simulation."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._protocol import Batch, Outcome, Plan, Simulate
from .._settings import Settings
from .._stages import Stage
from ..smc import LEAST_CHAINS, SubsetSimulation, SubsetState

# Short passes fill what is left of a budget better than long ones.
_METHOD = SubsetSimulation(elite_fraction=0.2)
# A level of chains, which takes five moves, then fits in one batch of the run.
_BATCH_PER_CHAIN = 8
# A pass needs the rest of the budget.
_LATEST_START = 0.75


class Chains(Stage):
    spent: Array
    state: SubsetState

    @staticmethod
    def can_start(run: Settings, spent: Array) -> Array:
        return run.affords(spent, 0, _LATEST_START) & (_plan(run).batch_size >= LEAST_CHAINS)

    @classmethod
    def empty(cls, run: Settings) -> Self:
        """Without its own check for missed modes, which the run has made already."""
        state = _METHOD.init(_plan(run))
        return cls(jnp.zeros((), int), replace(state, check=state.check.waived()))

    @classmethod
    def steps(cls, run: Settings) -> list[Simulate]:
        plan = _plan(run)

        def propose(chains: Chains, key: PRNGKeyArray) -> tuple[Array, Array]:
            x = _METHOD.propose(plan, chains.state, key)
            return x, _METHOD.log_weights(chains.state, x)

        def update(chains: Chains, batch: Batch, key: PRNGKeyArray) -> Chains:
            state = replace(chains.state, num_batches=(chains.spent - 1) // plan.batch_size)
            return replace(chains, state=_METHOD.update(plan, state, batch.x, batch.margins, key))

        return [Simulate(plan.batch_size, propose, update)]

    def is_over(self, run: Settings) -> Array:
        return _METHOD.done(_plan(run), self.state)

    def outcome(self, run: Settings) -> Outcome:
        return _METHOD.finish(_plan(run), self.state)

    def progress(self) -> tuple[Array, Array, Array]:
        return _METHOD.progress(self.state)


def _plan(run: Settings) -> Plan:
    chains = run.in_rows(run.plan.batch_size / _BATCH_PER_CHAIN)
    return replace(run.plan, batch_size=chains, max_batches=run.plan.budget // chains)
