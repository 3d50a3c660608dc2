"""The last stage: sample the frozen proposal for the rest of the budget."""

from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ... import _random
from .._protocol import Batch, Outcome, Simulate
from .._records import History
from .._settings import Settings
from .._stages import Stage
from .._sums import Sums
from ._verdict import Findings
from .learning import Learning, Proposal


class Sampling(Stage):
    spent: Array
    proposal: Proposal
    sums: Sums
    history: History
    findings: Findings

    @classmethod
    def empty(cls, run: Settings) -> Self:
        return cls.after(jnp.zeros((), int), Learning.empty(run), Findings.none(run))

    @classmethod
    def after(cls, spent: Array, learning: Learning, findings: Findings) -> Self:
        sums = replace(learning.sums, unexplained=findings.unexplained)
        return cls(spent, learning.proposal, sums, learning.history, findings)

    @classmethod
    def steps(cls, run: Settings) -> list[Simulate]:
        return [Simulate(run.final_size, partial(_draw, run), partial(_count, run))]

    def is_over(self, run: Settings) -> Array:
        return self.sums.is_certain | run.method._enough(run.plan, self.sums)

    def outcome(self, run: Settings) -> Outcome:
        findings, plain = self.findings, self.proposal.prior_share == 1
        return self.sums.outcome(
            run.plan,
            findings.unresolved,
            saw_failure=findings.saw_failure,
            num_plain=jnp.where(plain, self.sums.num_samples.astype(int), findings.num_plain),
            detection_limit=findings.detection_limit,
            proposal=self.proposal.exported(run.method._rank(run.plan)),
            history=self.history,
            route=self.proposal.route,
        )


def _draw(run: Settings, sampling: Sampling, key: PRNGKeyArray) -> tuple[Array, Array]:
    """A large batch is several, row by row in turn, so that each device keeps its own rows."""
    size = run.plan.batch_size
    if run.final_size == size:
        return sampling.proposal.draw(key, size)
    one, keys = (
        partial(sampling.proposal.draw, size=size),
        _random.split(key, run.final_size // size),
    )
    # All at once would overflow a CPU's caches, and take three times as long.
    drawn = lax.map(one, keys) if jax.default_backend() == "cpu" else jax.vmap(one)(keys)
    x, log_weights = (jnp.swapaxes(part, 0, 1) for part in drawn)
    return x.reshape(run.final_size, -1), log_weights.ravel()


def _count(run: Settings, sampling: Sampling, batch: Batch, key: PRNGKeyArray) -> Sampling:
    sums = sampling.sums.add(key, batch.x, batch.margins, batch.log_weights)
    stride = len(batch.x) // run.plan.batch_size
    history = sums.record(
        sampling.history,
        batch.margins[::stride],
        batch.log_weights[::stride],
        num_components=sampling.proposal.num_components,
        num_evaluations=sampling.spent,
    )
    return replace(sampling, sums=sums, history=history)
