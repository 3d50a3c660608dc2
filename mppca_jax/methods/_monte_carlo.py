"""Plain Monte Carlo."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import _checks, _random
from .._numerics import sort, when
from ._protocol import Method, Outcome, Plan
from ._quantiles import has_floor
from ._records import History
from ._sizes import batch_within, require_budget
from ._sums import Sums

_DEFAULT_CAP = 10_000_000
_HISTORY_ROWS = 32


class MonteCarloState(eqx.Module):
    sums: Sums
    history: History
    hopeless: Array


class MonteCarlo(Method):
    """Independent samples of the prior, streamed in constant memory.

    With no budget, a run ends at 10 million evaluations.

    Attributes:
        num_samples: samples per batch; by default up to 8,192.

    Example:
        ```python
        method = mj.MonteCarlo()
        print(mj.estimate(lambda x: 2 - x[0], 2, key=key, max_evaluations=24_000, method=method))
        ```
    """

    num_samples: int | None = eqx.field(
        static=True, default=None, converter=_checks.optional_count("num_samples")
    )

    def schedule(self, dim: int, max_evaluations: int | None, multiple: int) -> tuple[int, int]:
        budget = max_evaluations or _DEFAULT_CAP
        wanted = min(8192, 4e6 / dim, max(budget / 10, min(budget, 100)))
        size = self.num_samples or batch_within(budget, wanted, multiple)
        require_budget(self, budget, size)
        return size, budget

    def init(self, plan: Plan) -> MonteCarloState:
        history = History.empty(min(plan.max_batches, _HISTORY_ROWS), plan.batch_size)
        return MonteCarloState(Sums.empty(plan), history, jnp.bool_(False))

    def propose(self, plan: Plan, state: MonteCarloState, key: PRNGKeyArray) -> Array:
        return _random.normal(key, (plan.batch_size, plan.dim))

    def update(
        self, plan: Plan, state: MonteCarloState, x: Array, margins: Array, key: PRNGKeyArray
    ) -> MonteCarloState:
        log_weights = jnp.zeros(len(x))
        sums = state.sums.add(key, x, margins, log_weights)
        spent = sums.num_batches * plan.batch_size
        history = sums.record(
            state.history, margins, log_weights, num_evaluations=spent, valid_below=jnp.inf
        )
        # A pass-or-fail cost looks hopeless until its first failure, so it gets a fifth of the
        # budget. Had the whole budget been enough, that would almost surely have held a failure.
        due = (sums.num_batches == -(-plan.max_batches // 5)) & (sums.totals[0, 0] == 0)
        hopeless = when(due, lambda _: has_floor(sort(jnp.min(margins, axis=1))), jnp.bool_(False))
        return MonteCarloState(sums, history, hopeless)

    def done(self, plan: Plan, state: MonteCarloState) -> Array:
        sums = state.sums
        always_fails = (sums.totals[0, 0] == sums.num_samples) & (sums.num_samples >= 100)
        return state.hopeless | always_fails | sums.meets(plan)

    def finish(self, plan: Plan, state: MonteCarloState) -> Outcome:
        spent = state.sums.num_batches * plan.batch_size
        return state.sums.outcome(plan, num_plain=spent, history=state.history)

    def progress(self, state: MonteCarloState) -> tuple[int, float, Array]:
        return 0, 0.0, jnp.exp(state.sums.log_probabilities[0])
