"""What a method is, ours and a user's alike: pure functions over a state of fixed shape."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import _checks
from ..diagnostics import Status
from ..proposals import GMM, MPPCA, Model
from ._records import Failures, History, Predicted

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
    "design points",
    "splitting",
    "cut sets",
    "independent inputs",
    "quadratic axes",
)
FITTED, GRADIENTS, REGRESSION, SUBSET, SURROGATE, DESIGN_POINTS, SPLITTING = range(1, 8)
CUT_SETS, INDEPENDENT, QUADRATIC = range(8, 11)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The sizes and limits of one run, all known before tracing.

    Attributes:
        dim: the number of standard normal inputs.
        num_margins: of each sample.
        batch_size: as the method's `schedule` gave it.
        max_batches: the driver stops after this many, so the budget cannot be exceeded.
        target_cov: the coefficient of variation to stop at, or None to spend the budget.
        multiple: a batch divides among the devices if its size is a multiple of this.
        gradients: whether the driver can differentiate the cost.
        num_cells: for the default method, the cells of each input of a system of parts; else 0.
        mostly_discrete: whether at least half of that system's inputs are discrete.
        coarse: for the surrogate, whether it has a coarse model.
        sampling_budget: for a surrogate that the default chose, the evaluations that it and
            sampling may spend together if it gives up; else 0.

    Example:
        ```python
        plan = mj.methods.Plan(dim=2, num_margins=1, batch_size=100, max_batches=5, target_cov=None)
        print(plan.budget)  # 500
        ```
    """

    dim: int
    num_margins: int
    batch_size: int
    max_batches: int
    target_cov: float | None
    multiple: int = 8
    gradients: bool = False
    num_cells: int = 0
    mostly_discrete: bool = False
    coarse: bool = False
    sampling_budget: int = 0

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
    """Evaluated samples, with log(prior / proposal) for the density that drew them.

    Attributes:
        x: a row of standard normals for each sample.
        margins: a row of margins for each.
        log_weights: those that `propose` gave.

    Example:
        ```python
        def update(state, batch, key):  # adds up the weights of the failures
            failed = batch.margins.min(axis=1) <= 0
            return state + jnp.sum(jnp.where(failed, jnp.exp(batch.log_weights), 0))

        update(0.0, mj.methods.Batch(jnp.zeros((8, 2)), -jnp.ones((8, 1)), jnp.zeros(8)), key)
        ```
    """

    x: Float[Array, "n dim"]
    margins: Float[Array, "n margins"]
    log_weights: Float[Array, " n"]

    @classmethod
    def empty(cls, plan: Plan) -> Self:
        """Zeros, in the shape of one batch."""
        size = plan.batch_size
        return cls(
            jnp.zeros((size, plan.dim)), jnp.zeros((size, plan.num_margins)), jnp.zeros(size)
        )


def _always(state: Any) -> bool:
    return True


@dataclasses.dataclass(frozen=True)
class Simulate:
    """A step that has `size` samples evaluated.

    Attributes:
        size: the number of samples.
        propose: `propose(state, key)` gives the samples, and log(prior / proposal) at each.
        update: `update(state, batch, key)` gives the state after their `Batch`.
        when: `when(state)` says whether the step is taken in this round.

    Example:
        ```python
        step = mj.methods.Simulate(
            100,
            lambda state, key: (jax.random.normal(key, (100, 2)), jnp.zeros(100)),
            lambda state, batch, key: state + jnp.sum(batch.margins <= 0),
        )
        ```
    """

    size: int
    propose: Callable[[Any, PRNGKeyArray], tuple[Array, Array]]
    update: Callable[[Any, Batch, PRNGKeyArray], Any]
    when: Callable[[Any], Any] = _always

    @property
    def price(self) -> int:
        """The evaluations that it counts as."""
        return self.size


@dataclasses.dataclass(frozen=True)
class Differentiate:
    """A step that has the gradient of one margin taken at each of `size` samples.

    A method may list it only if `plan.gradients` is true.

    Attributes:
        size: the number of samples.
        propose: `propose(state, key)` gives the samples, and the index of a margin for each.
        update: `update(state, gradients, key)` gives the state after them. A gradient that could
            not be taken is 0 or NaN.
        when: `when(state)` says whether the step is taken in this round.

    Example:
        ```python
        at_the_origin = mj.methods.Differentiate(
            1,
            lambda state, key: (jnp.zeros((1, 2)), jnp.zeros(1, int)),
            lambda state, gradients, key: gradients[0],
        )
        ```
    """

    size: int
    propose: Callable[[Any, PRNGKeyArray], tuple[Array, Array]]
    update: Callable[[Any, Float[Array, "size dim"], PRNGKeyArray], Any]
    when: Callable[[Any], Any] = _always

    @property
    def price(self) -> int:
        """The evaluations that it counts as."""
        return GRADIENT_PRICE * self.size


@dataclasses.dataclass(frozen=True)
class Think:
    """A step that needs no simulation.

    Attributes:
        update: `update(state, key)` gives the next state.
        when: `when(state)` says whether the step is taken in this round.
        on_host: `update` is not traced. It gets NumPy arrays, and a seed in place of the key.

    Example:
        ```python
        halve = mj.methods.Think(lambda state, key: state / 2, when=lambda state: state > 1)
        ```
    """

    update: Callable[[Any, Any], Any]
    when: Callable[[Any], Any] = _always
    on_host: bool = False

    @property
    def price(self) -> int:
        """The evaluations that it counts as."""
        return 0


Step = Simulate | Differentiate | Think


def think(step: Think, state: Any, key: PRNGKeyArray) -> Any:
    """The state after a `Think`. Under a trace, one `on_host` is reached by a callback."""
    if not step.on_host:
        return step.update(state, key)

    def update(*given: Any) -> Any:
        old, seed = jax.tree.map(np.asarray, given)
        with np.errstate(over="ignore", under="ignore"):
            new = step.update(old, seed)
            return jax.tree.map(lambda a, b: np.asarray(a).astype(b.dtype), new, old)

    seed = jax.random.key_data(key)
    if _checks.is_traced((state, seed)):
        return jax.pure_callback(update, state, state, seed, vmap_method="sequential")
    return jax.tree.map(jnp.array, update(state, seed))


class Outcome(eqx.Module):
    """What a method found. Only the first two fields are required.

    Attributes:
        log_probability: that of the estimate.
        cov: the standard error over the probability.
        status: a `Status`, or its number.
        margin_log_probabilities: the same for each margin, with `margin_covs`.
        effective_sample_size: as in `Result`. So are `pareto_k`, `proposal`, `history` and
            `failures`.
        num_plain: how many independent samples of the prior were evaluated. They bound the
            probability when no sample fails, or all do.
        num_samples: how many independent samples the estimate is the mean of, if it is one.
        route: which of the built-in ways gave the estimate; leave it at 0.
        predicted: a surrogate's samples; leave it out.
        detection_limit: as in `Result`, if the method looked further than `num_plain` samples do.

    Example:
        ```python
        outcome = mj.methods.Outcome(log_probability=jnp.log(1e-4), cov=jnp.asarray(0.05))
        ```
    """

    log_probability: Float[Array, ""]
    cov: Float[Array, ""]
    status: Array | Status = Status.OK
    margin_log_probabilities: Float[Array, " margins"] | None = None
    margin_covs: Float[Array, " margins"] | None = None
    effective_sample_size: Float[Array, ""] | None = None
    pareto_k: Float[Array, ""] | None = None
    num_plain: Array | int = 0
    proposal: Model | None = None
    history: History | None = None
    failures: Failures | None = None
    num_samples: Array | float = 0.0
    route: Array | int = 0
    predicted: Predicted | None = None
    detection_limit: Array | float = 1.0

    @property
    def unresolved(self) -> Array:
        """The status if more samples of the same proposal would not mend it, or else OK."""
        faults = jnp.array([Status.NOT_CONVERGED, Status.STALLED, Status.MISSED_MODE], jnp.int32)
        status = jnp.asarray(self.status, jnp.int32)
        return jnp.where(jnp.any(status == faults), status, Status.OK.value)


class Method(eqx.Module):
    """An estimator, as a round of steps that is repeated until it is done or the budget ends.

    Write `schedule`, `init`, `done` and `finish`, and list the round in `make_steps`. A method
    whose round is a single batch may write `propose` and `update` in place of that list.

    The state is any pytree of arrays whose shapes stay fixed. Samples are in standard normal
    space. Margins arrive finite: NaN and -inf as a very low number, +inf as a very high one.

    Example:
        ```python
        class OneBatch(mj.Method):  # plain Monte Carlo
            def schedule(self, dim, max_evaluations, multiple):
                return 1000, 1000

            def init(self, plan):
                return jnp.zeros(())

            def propose(self, plan, state, key):
                return jax.random.normal(key, (plan.batch_size, plan.dim))

            def update(self, plan, state, x, margins, key):
                return jnp.mean(jnp.where(margins.min(axis=1) <= 0, 1.0, 0.0))

            def done(self, plan, state):
                return False

            def finish(self, plan, state):
                return mj.methods.Outcome(jnp.log(state), jnp.sqrt((1 - state) / (1000 * state)))

        print(mj.estimate(lambda x: 1 - x[0], 2, key=key, method=OneBatch()))
        ```
    """

    def __check_init__(self) -> None:
        own = type(self)
        lacks_a_half = own.propose is Method.propose or own.update is Method.update
        if own.make_steps is Method.make_steps and lacks_a_half:
            raise TypeError(f"{own.__name__} must define make_steps, or both propose and update.")
        halves = {"propose", "update", "log_weights"}
        latest = vars(next(c for c in own.__mro__ if vars(c).keys() & {"make_steps", *halves}))
        if own.make_steps is not Method.make_steps and "make_steps" not in latest:
            raise TypeError(
                f"{own.__name__} inherits its steps, so its {min(halves & latest.keys())} would "
                "never be called. Override make_steps."
            )

    @abc.abstractmethod
    def schedule(self, dim: int, max_evaluations: int | None, multiple: int) -> tuple[int, int]:
        """The batch size, ideally a multiple of `multiple`, and the most evaluations to spend."""

    @abc.abstractmethod
    def init(self, plan: Plan) -> Any:
        """The first state. Its first batch must not depend on `plan.num_margins`."""

    def make_steps(self, plan: Plan) -> Sequence[Step]:
        """The steps of one round, in order. Each is taken if its `when` holds at its turn."""

        def propose(state: Any, key: PRNGKeyArray) -> tuple[Array, Array]:
            x = self.propose(plan, state, key)
            return x, self.log_weights(state, x)

        def update(state: Any, batch: Batch, key: PRNGKeyArray) -> Any:
            return self.update(plan, state, batch.x, batch.margins, key)

        return [Simulate(plan.batch_size, propose, update)]

    @abc.abstractmethod
    def done(self, plan: Plan, state: Any) -> Bool[Array, ""]:
        """Whether to stop before the budget ends. It is asked before every step."""

    @abc.abstractmethod
    def finish(self, plan: Plan, state: Any) -> Outcome:
        """The estimate from any state, finished or not."""

    # In place of `make_steps`.

    def propose(self, plan: Plan, state: Any, key: PRNGKeyArray) -> Float[Array, "batch dim"]:
        """The samples to evaluate next."""
        raise NotImplementedError(f"{type(self).__name__} is written as steps; see make_steps.")

    def update(
        self,
        plan: Plan,
        state: Any,
        x: Float[Array, "batch dim"],
        margins: Float[Array, "batch margins"],
        key: PRNGKeyArray,
    ) -> Any:
        """The state after seeing the margins of the proposed samples."""
        raise NotImplementedError(f"{type(self).__name__} is written as steps; see make_steps.")

    def log_weights(self, state: Any, x: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        """log(prior / proposal) of the proposed samples, if known. It tells if a NaN matters."""
        return jnp.zeros(len(x))

    # Optional.

    def warm_init(self, plan: Plan, proposal: MPPCA | GMM) -> Any:
        """The first state, starting from an earlier run's proposal."""
        raise ValueError(f"{type(self).__name__} takes no warm_start; use CrossEntropy().")

    def resumed_state(self, plan: Plan, fresh: Any, so_far: Outcome, spent: int) -> Any:
        """A state that goes on from a saved outcome, when the saved state is of another layout."""
        raise ValueError(
            f"This run holds a state that {type(self).__name__} no longer has. Resume it with "
            "the code that saved it."
        )

    def schedule_for_workers(
        self, dim: int, max_evaluations: int | None, multiple: int, workers: int
    ) -> tuple[int, int]:
        """`schedule`, for a black box that runs so many samples at once."""
        return self.schedule(dim, max_evaluations, multiple)

    def wanted_margins(self, dim: int) -> range:
        """A scalar JAX cost is unfolded into the values behind its minimum, if they are so many."""
        return range(0)

    def working_size(self, plan: Plan) -> int:
        """About how many numbers a step holds beside its state, for the memory check."""
        return plan.batch_size * (6 * plan.dim + 4 * plan.num_margins)

    def progress(self, state: Any) -> tuple[Any, Any, Any]:
        """The level, its threshold and the running estimate, for display."""
        return 0, 0.0, 0.0

    def _knowing(self, plan: Plan, state: Any, known: Any) -> Any:
        """The first state, with a system's parts or with the survey of a coarse model."""
        return state

    # Hints for the drivers. They change no result.

    def _stages(self, plan: Plan) -> list[range] | None:
        """The steps in groups, if the run never goes back to an earlier group."""
        return None

    def _usual_steps(self, plan: Plan) -> list[int]:
        """The indices of the steps that nearly every run takes, to be compiled ahead."""
        return [0]

    def _shape_of(self, plan: Plan) -> Plan | None:
        """A plan that sizes the state for many budgets, if the steps take the limits as arrays."""
        return None


def steps_of(method: Method, plan: Plan) -> tuple[Step, ...]:
    """A method's round, checked."""
    steps, name = tuple(method.make_steps(plan)), f"{type(method).__name__}.make_steps"
    for step in (step for step in steps if not isinstance(step, Step)):
        raise TypeError(f"{name} must list Simulate, Differentiate and Think; got {step!r}.")
    for step in (step for step in steps if not isinstance(step, Think)):
        _checks.count(f"The size of a step in {name}", step.size)
    if not any(isinstance(step, Simulate) for step in steps):
        raise ValueError(f"{name} must list at least one Simulate.")
    if not plan.gradients and any(isinstance(step, Differentiate) for step in steps):
        raise ValueError(
            f"{name} lists Differentiate, but this cost has no gradient to give. List it only if "
            "plan.gradients is true."
        )
    return steps
