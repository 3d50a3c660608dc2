"""The protocol between a method and the drivers."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import _checks
from ..diagnostics import Status
from ..proposals import GMM, MPPCA
from ..surrogates import Predicted
from ._records import Failures, History

# Reverse-mode differentiation takes about three times the work of the function itself.
GRADIENT_PRICE = 3
# Files store the index of a route: add new ones at the end.
ROUTES = (
    "other",
    "fitted components",
    "gradient planes",
    "regression planes",
    "subset simulation",
    "surrogate",
)
FITTED, GRADIENTS, REGRESSION, SUBSET, SURROGATE = range(1, 6)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The sizes and limits of one run, all known before tracing.

    Attributes:
        max_batches: the driver stops after this many, so the budget cannot be exceeded.
        target_cov: the coefficient of variation to stop at, or None to spend the budget.
        multiple: a batch divides among the devices if its size is a multiple of this.
        gradients: whether the driver can differentiate the cost.
    """

    dim: int
    num_margins: int
    batch_size: int
    max_batches: int
    target_cov: float | None
    multiple: int = 8
    gradients: bool = False

    @property
    def budget(self) -> int:
        """The most evaluations that the driver allows."""
        return self.batch_size * self.max_batches

    @property
    def _target(self) -> Array:
        """`target_cov`, or 0 for none. Steps that many runs share get it in this form."""
        return jnp.asarray(0 if self.target_cov is None else self.target_cov, float)

    def _is_met(self, cov: Array) -> Array:
        return (self._target > 0) & (cov <= self._target)

    def _is_missed(self, cov: Array) -> Array:
        return (self._target > 0) & (cov > self._target)


class Batch(eqx.Module):
    """Evaluated samples, with log(prior / proposal) for the density that drew them."""

    x: Float[Array, "n dim"]
    margins: Float[Array, "n margins"]
    log_weights: Float[Array, " n"]


class Simulate(NamedTuple):
    """A step that has `size` samples evaluated."""

    size: int
    propose: Callable[[Any, PRNGKeyArray], tuple[Array, Array]]  # samples and their log-weights
    update: Callable[[Any, Batch, PRNGKeyArray], Any]

    @property
    def price(self) -> int:
        return self.size


class Differentiate(NamedTuple):
    """A step that has the slope of one margin taken at each of `size` samples."""

    size: int
    propose: Callable[[Any, PRNGKeyArray], tuple[Array, Array]]  # samples and a margin for each
    update: Callable[[Any, Float[Array, "size dim"], PRNGKeyArray], Any]

    @property
    def price(self) -> int:
        return GRADIENT_PRICE * self.size


class Think(NamedTuple):
    """A step that needs no simulation. `on_host`, it takes NumPy arrays and a seed for its key."""

    update: Callable[[Any, Any], Any]
    on_host: bool = False

    @property
    def price(self) -> int:
        return 0

    def from_host(self, state: Any, seed: Array) -> Any:
        """The next state, in the types of this one. Under a trace it comes by a callback."""

        def update(*given: Any) -> Any:
            old, seed = jax.tree.map(np.asarray, given)
            with np.errstate(over="ignore", under="ignore"):
                new = self.update(old, seed)
                return jax.tree.map(lambda a, b: np.asarray(a).astype(b.dtype), new, old)

        if _checks.is_traced((state, seed)):
            return jax.pure_callback(update, state, state, seed, vmap_method="sequential")
        return jax.tree.map(jnp.array, update(state, seed))


Step = Simulate | Differentiate | Think


class Outcome(eqx.Module):
    """What a method found. Only the first two fields are required.

    Attributes:
        cov: the standard error over the probability.
        num_plain: how many independent samples of the prior were evaluated. They bound the
            probability when no sample fails, or all do.
        num_samples: how many independent samples the estimate is the mean of, if it is one.
        route: which of the built-in ways gave the estimate; leave it at 0.
        predicted: a surrogate's samples; leave it out.
    """

    log_probability: Float[Array, ""]
    cov: Float[Array, ""]
    status: Array | Status = Status.OK
    margin_log_probabilities: Float[Array, " margins"] | None = None
    margin_covs: Float[Array, " margins"] | None = None
    effective_sample_size: Float[Array, ""] | None = None
    pareto_k: Float[Array, ""] | None = None
    num_plain: Array | int = 0
    proposal: MPPCA | GMM | None = None
    history: History | None = None
    failures: Failures | None = None
    num_samples: Array | float = 0.0
    route: Array | int = 0
    predicted: Predicted | None = None


class Method(eqx.Module):
    """An estimator as two pure halves: propose a batch, and take its costs.

    The state is any pytree of arrays whose shapes stay fixed. Samples are in standard normal
    space. Margins arrive finite: NaN and -inf as a very low number, +inf as a very high one.
    """

    @abc.abstractmethod
    def schedule(self, dim: int, max_evaluations: int | None, multiple: int) -> tuple[int, int]:
        """The batch size, ideally a multiple of `multiple`, and the most evaluations to spend."""

    @abc.abstractmethod
    def init(self, plan: Plan) -> Any:
        """The first state. Its first batch must not depend on `plan.num_margins`."""

    @abc.abstractmethod
    def propose(self, plan: Plan, state: Any, key: PRNGKeyArray) -> Float[Array, "batch dim"]:
        """The samples to evaluate next."""

    @abc.abstractmethod
    def update(
        self,
        plan: Plan,
        state: Any,
        x: Float[Array, "batch dim"],
        margins: Float[Array, "batch margins"],
        key: PRNGKeyArray,
    ) -> Any:
        """The state after seeing the margins of the proposed samples."""

    @abc.abstractmethod
    def done(self, plan: Plan, state: Any) -> Bool[Array, ""]:
        """Whether to stop before the budget ends."""

    @abc.abstractmethod
    def finish(self, plan: Plan, state: Any) -> Outcome:
        """The estimate from any state, finished or not."""

    def warm_init(self, plan: Plan, proposal: MPPCA | GMM) -> Any:
        """The first state, starting from an earlier run's proposal."""
        raise ValueError(f"{type(self).__name__} takes no warm_start; use CrossEntropy().")

    def log_weights(self, state: Any, x: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        """log(prior / proposal) of the proposed samples, if known. It tells if a NaN matters."""
        return jnp.zeros(len(x))

    def working_size(self, plan: Plan) -> int:
        """About how many numbers a step holds beside its state, for the memory check."""
        return plan.batch_size * (6 * plan.dim + 4 * plan.num_margins)

    def progress(self, state: Any) -> tuple[Any, Any, Any]:
        """The level, its threshold and the running estimate, for display."""
        return 0, 0.0, 0.0

    def _schedule_for(
        self, dim: int, max_evaluations: int | None, multiple: int, workers: int
    ) -> tuple[int, int]:
        """`schedule`, for a simulator that runs so many samples at once."""
        return self.schedule(dim, max_evaluations, multiple)

    def _steps(self, plan: Plan) -> tuple[Step, ...]:
        """The kinds of step that a run can take. Outside a trace, each is compiled on first use."""

        def propose(state: Any, key: PRNGKeyArray) -> tuple[Array, Array]:
            x = self.propose(plan, state, key)
            return x, self.log_weights(state, x)

        def update(state: Any, batch: Batch, key: PRNGKeyArray) -> Any:
            return self.update(plan, state, batch.x, batch.margins, key)

        return (Simulate(plan.batch_size, propose, update),)

    def _next(self, plan: Plan, state: Any) -> Array | int:
        """The index of the step to take now."""
        return 0

    def _usual_steps(self, plan: Plan) -> list[int]:
        """The indices of the steps that nearly every run takes, to be compiled ahead."""
        return [0]

    def _shape_of(self, plan: Plan) -> Plan | None:
        """A plan that sizes the state for many budgets, if the steps take the limits as arrays."""
        return None

    @property
    def _wants_gradients(self) -> bool:
        return False

    def _wanted_parts(self, dim: int) -> range:
        """The numbers of margins into which a scalar JAX cost is worth unfolding."""
        return range(0)

    def _resumed(self, plan: Plan, fresh: Any, so_far: Outcome, spent: int) -> Any:
        """A state that goes on from a saved outcome, when the saved state is of another layout."""
        raise ValueError(
            f"This run holds a state that {type(self).__name__} no longer has. Resume it with "
            "the code that saved it."
        )


def batch_within(budget: int | None, wanted: float, multiple: int, spare: float = 0) -> int:
    """A multiple of `multiple`, at most a fifth below `wanted`, that best divides `budget`.

    A remainder up to the share `spare` of the budget is as good as none.
    """
    largest = max(int(wanted) // multiple, 1) * multiple
    if budget is None:
        return largest
    sizes = range(largest, int(0.8 * largest), -multiple)
    return min(sizes, key=lambda size: max(budget % size, spare * budget))


def require_budget(
    method: Method, budget: int | None, needed: int, usual: str = "thousands"
) -> None:
    if budget is not None and budget < needed:
        raise ValueError(
            f"max_evaluations={budget} is too small: {type(method).__name__} needs at least "
            f"{needed} with these settings, and usually {usual}."
        )


def has_floor(ordered: Float[Array, "... n"]) -> Bool[Array, "..."]:
    """Whether sorted costs pile up on a positive lowest value, with no tail toward failure."""
    size = ordered.shape[-1]
    lowest, tenth, middle = ordered[..., 0], ordered[..., size // 10], ordered[..., size // 2]
    return (lowest > 0) & (tenth - lowest <= jnp.minimum(0.03 * lowest, middle - tenth))


def next_threshold(
    ordered: Float[Array, " n"], wanted: Array | int, least: int
) -> tuple[Array, Array]:
    """The cost that `wanted` of the sorted costs reach, or 0; and whether that is any progress.

    On a plateau the threshold moves below it, provided that `least` samples lie there.
    """
    quantile = ordered[wanted - 1]
    halfway = jnp.minimum((len(ordered) + wanted) // 2, len(ordered) - 1)
    tied = (wanted < len(ordered)) & (ordered[halfway] <= quantile)
    below = jnp.argmax(ordered >= quantile)
    threshold = jnp.where(tied, ordered[jnp.maximum(below - 1, 0)], quantile)
    flat = (quantile > 0) & ((tied & (below < least)) | has_floor(ordered))
    return jnp.maximum(threshold, 0), ~flat
