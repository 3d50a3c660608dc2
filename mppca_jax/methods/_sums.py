"""Plain importance sampling, streamed in constant memory, and the checks on its weights."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._numerics import divide
from ..diagnostics import (
    HEAVY_PARETO_K,
    LEAST_EFFECTIVE_SIZE,
    Status,
    pareto_shape,
    verdict,
)
from ..proposals import LOG_TWO_PI
from ._protocol import Outcome, Plan
from ._records import Failures, History
from .missed_modes import Unexplained

# The largest weights that are kept for the Pareto fit, which takes 3 sqrt(n) of them.
_TAIL_SIZE = 200
# A heavy tail matters once a single sample holds this share of the estimate.
_NOTABLE_SHARE = 0.08


def log_prior(x: Float[Array, "n dim"]) -> Float[Array, " n"]:
    return -0.5 * (jnp.sum(x**2, axis=1) + x.shape[1] * LOG_TWO_PI)


def failing(margins: Float[Array, "n margins"]) -> Bool[Array, "1+margins n"]:
    """Which samples fail at all, then which fail each margin."""
    return jnp.concatenate([jnp.min(margins, axis=1)[None], margins.T]) <= 0


class Sums(eqx.Module):
    """Sums of the weights and of their squares, for any failure and then for each margin.

    The sums are relative to exp(`shift`), so no probability is too small, and compensated (Kahan),
    so float32 stays accurate over many batches.

    Attributes:
        lost: what rounding has taken from `totals`.
        largest: the largest log-weights of failures, in descending order.
        forgone: the batches that `discounted` took off the count, by their factors and by the
            squares of those.
    """

    num_batches: Int[Array, ""]
    shift: Float[Array, " events"]
    totals: Float[Array, "2 events"]
    lost: Float[Array, "2 events"]
    largest: Float[Array, " tail"]
    failures: Failures
    forgone: Float[Array, " 2"]
    unexplained: Unexplained

    @classmethod
    def empty(cls, plan: Plan, num_earlier: int = 1) -> Self:
        sums = jnp.zeros((2, 1 + plan.num_margins))
        return cls(
            jnp.zeros((), int),
            jnp.full_like(sums[0], -jnp.inf),
            sums,
            sums,
            jnp.full(_TAIL_SIZE, -jnp.inf, float),
            Failures.empty(plan.batch_size, plan.dim, plan.max_batches),
            jnp.zeros(2),
            Unexplained.none(num_earlier),
        )

    def holding(self, outcome: Outcome) -> Self:
        """Empty sums, filled with equal weights that give the same estimates and errors."""
        assert (
            outcome.failures
            and outcome.margin_covs is not None
            and outcome.margin_log_probabilities is not None
        )
        count = jnp.asarray(outcome.num_samples, float)
        covs = jnp.append(outcome.cov, outcome.margin_covs)
        sizes = jnp.where(jnp.isfinite(covs), divide(count, count * covs**2 + 1), 0)
        log_probabilities = jnp.append(outcome.log_probability, outcome.margin_log_probabilities)
        batches = count / self.failures.x.shape[1]
        return dataclasses.replace(
            self,
            num_batches=jnp.ceil(batches).astype(int),
            shift=jnp.where(sizes > 0, log_probabilities + jnp.log(divide(count, sizes)), -jnp.inf),
            totals=jnp.stack([sizes, sizes]),
            failures=outcome.failures.resized(self.failures.log_weights.shape),
            forgone=jnp.full(2, jnp.ceil(batches) - batches),
        )

    def with_unexplained(self, **fields: Array) -> Self:
        return dataclasses.replace(
            self, unexplained=dataclasses.replace(self.unexplained, **fields)
        )

    def discounted(self, factor: Array) -> Self:
        """Let the batches so far count `factor` times as much as those to come."""
        log_factor, powers = jnp.log(factor), jnp.stack([factor, factor**2])
        batches, sums = self.num_batches.astype(float), jnp.where(factor > 0, self.totals, 0)
        return dataclasses.replace(
            self,
            shift=self.shift + log_factor,
            totals=sums,
            lost=jnp.where(factor > 0, self.lost, 0),
            largest=self.largest + log_factor,
            failures=dataclasses.replace(
                self.failures, log_weights=self.failures.log_weights + log_factor
            ),
            forgone=batches - powers * (batches - self.forgone),
        )

    def add(self, key: PRNGKeyArray, x: Array, margins: Array, log_weights: Array) -> Self:
        """With one more batch, or with several that were drawn as one."""
        batches = len(x) // self.failures.x.shape[1]
        terms = jnp.where(failing(margins), log_weights, -jnp.inf)
        shift = jnp.maximum(self.shift, jnp.max(terms, axis=1))
        finite_shift = jnp.where(jnp.isfinite(shift), shift, 0)
        weights, rescale = (
            jnp.exp(terms - finite_shift[:, None]),
            jnp.exp(self.shift - finite_shift),
        )
        rescale = jnp.stack([rescale, rescale**2])
        added = (
            jnp.stack([jnp.sum(weights, axis=1), jnp.sum(weights**2, axis=1)]) + self.lost * rescale
        )
        before = self.totals * rescale
        sums = before + added
        return type(self)(
            self.num_batches + batches,
            shift,
            sums,
            added - (sums - before),
            lax.top_k(jnp.concatenate([self.largest, terms[0]]), _TAIL_SIZE)[0],
            self.failures.add(key, self.num_batches // batches, x, margins, log_weights),
            self.forgone,
            self.unexplained,
        )

    @property
    def num_samples(self) -> Float[Array, ""]:
        return self._counts[0]

    @property
    def _counts(self) -> Float[Array, " 2"]:
        return (self.num_batches.astype(float) - self.forgone) * self.failures.x.shape[1]

    @property
    def log_probabilities(self) -> Float[Array, " events"]:
        mean = jnp.where(
            self.totals[0] == self.num_samples, 1, divide(self.totals[0], self.num_samples)
        )
        return self.shift + jnp.log(mean)

    @property
    def effective_sizes(self) -> Float[Array, " events"]:
        return divide(self.totals[0] ** 2, self.totals[1])

    @property
    def covs(self) -> Float[Array, " events"]:
        variance = divide(1, self.effective_sizes) - divide(self._counts[1], self.num_samples**2)
        return jnp.where(self.totals[0] > 0, jnp.sqrt(jnp.maximum(variance, 0)), jnp.inf)

    @property
    def is_certain(self) -> Bool[Array, ""]:
        """Whether these are samples of the prior, and all of them failed."""
        everything = jnp.all(self.totals[:, 0] == self.num_samples)
        return everything & (self.shift[0] == 0)

    @property
    def columns(self) -> dict[str, Array]:
        """Their row of a `History`."""
        return {
            "threshold": jnp.zeros(()),
            "log_probability": self.log_probabilities[0],
            "effective_sample_size": self.effective_sizes[0],
        }

    def meets(self, plan: Plan) -> Bool[Array, ""]:
        if plan.target_cov is None:
            return jnp.bool_(False)
        return plan._is_met(self._tail()[1]) & (self.effective_sizes[0] >= LEAST_EFFECTIVE_SIZE)

    def _tail(self) -> tuple[Array, Array]:
        """The weights' Pareto shape k, and the coefficient of variation widened for the tail.

        The sample variance cannot see the probability that lies beyond the largest weight drawn,
        so it is added as a further error. The Pareto fit puts it at k / (1 - k) times that weight,
        and the checks for missed modes give a second estimate; the larger counts.
        """
        shape = pareto_shape(self.largest, self.effective_sizes[0])
        bounded = jnp.clip(shape, 0, HEAVY_PARETO_K)
        unseen = jnp.maximum(
            divide(bounded / (1 - bounded), self.totals[0, 0]),
            self.unexplained.allowance(self.log_probabilities[0], self.largest[0]),
        )
        return shape, jnp.hypot(self.covs[0], unseen)

    def record(
        self, history: History, margins: Array, log_weights: Array, **scalars: Array | float
    ) -> History:
        """`history` with a row for the batch that was just added."""
        return history.append(jnp.min(margins, axis=1), log_weights, **self.columns | scalars)

    def outcome(
        self,
        plan: Plan,
        unresolved: Array | Status = Status.OK,
        missed: Array | bool = False,
        saw_failure: Array | bool = False,
        **fields: Any,
    ) -> Outcome:
        """The estimate, with its status.

        Args:
            unresolved: how the adaptation ended, if not well.
            missed: the method's own evidence of a missed mode.
            saw_failure: whether any sample failed during the adaptation.
        """
        empty = self.totals[0, 0] == 0
        size, (shape, cov) = self.effective_sizes[0], self._tail()
        missed |= self.unexplained.is_a_missed_mode(
            self.log_probabilities[0], self.covs[0], self.num_samples
        )
        faults = {
            Status.NO_FAILURE_FOUND: empty & jnp.logical_not(saw_failure),
            Status.MISSED_MODE: missed | empty,
            Status.TOO_FEW_FAILURES: size < LEAST_EFFECTIVE_SIZE,
            Status.HEAVY_TAILS: (shape > HEAVY_PARETO_K) & (_NOTABLE_SHARE * self.totals[0, 0] < 1),
            Status.TARGET_NOT_REACHED: plan._is_missed(cov),
        }
        return Outcome(
            self.log_probabilities[0],
            cov,
            verdict(faults, unresolved),
            self.log_probabilities[1:],
            self.covs[1:],
            size,
            shape,
            failures=self.failures,
            num_samples=self.num_samples,
            **fields,
        )
