"""A surrogate that chooses the simulations, and fresh simulations that correct it."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ... import _checks, _random
from ..._numerics import divide, matmul, sort
from ...proposals import MPPCA
from .._protocol import SURROGATE, Batch, Method, Outcome, Plan, Simulate, Step, Think
from .._records import Failures, History, nan_margin, safe_but_for_nans
from .._sizes import require_budget
from ._stages import MOST_PACED, Stages, advance, enough_for_a_target
from ._state import State

# Each batch costs a fit of the model. Six are the fewest with every stage.
_BATCHES, _LEAST_BATCHES = 20, 6
_LEAST_EVALUATIONS, _MOST_EVALUATIONS, _MOST_INPUTS = 30, 10_000, 500
# So many directions give the share that a run reaches to about 1%.
_DIRECTIONS = 500


class Surrogate(Method):
    """For costly simulators: learn a Gaussian process of the cost, and check it by simulation.

    The last evaluations, up to a third, are drawn at random and correct the surrogate's probability
    without bias, so the error bar takes in the surrogate's own error. It thinks in NumPy, for some
    seconds a run; under `jit` that is a callback.

    It takes up to 500 inputs, and budgets from 30 to 10,000. With no budget, a run ends at 280
    evaluations and 60 more for each input.

    Attributes:
        num_samples: samples per batch, at most a sixth of the budget. By default about a twentieth
            of it, and a multiple of a black box's workers.

    Example:
        ```python
        method = mj.Surrogate()
        print(mj.estimate(lambda x: 3 - x[0], 2, key=key, max_evaluations=100, method=method))
        ```
    """

    num_samples: int | None = eqx.field(
        static=True, default=None, converter=_checks.optional_count("num_samples")
    )

    def schedule(self, dim: int, max_evaluations: int | None, multiple: int) -> tuple[int, int]:
        return self.schedule_for_workers(dim, max_evaluations, multiple, 1)

    def schedule_for_workers(
        self, dim: int, max_evaluations: int | None, multiple: int, workers: int
    ) -> tuple[int, int]:
        least = _LEAST_BATCHES * (self.num_samples or 1)
        budget = max_evaluations or max(2 * enough_for_a_target(dim), least)
        if dim > _MOST_INPUTS or (max_evaluations or 0) > _MOST_EVALUATIONS:
            raise ValueError(
                f"Surrogate takes up to {_MOST_INPUTS} inputs and {_MOST_EVALUATIONS:,} "
                f"evaluations; got {dim} and {budget:,}. Use CrossEntropy()."
            )
        require_budget(self, budget, max(least, _LEAST_EVALUATIONS, 2 * dim), "hundreds")
        paced = min(max_evaluations or budget // 2, MOST_PACED)
        wanted = math.ceil(max(paced // _BATCHES, 2) / workers) * workers
        return self.num_samples or min(wanted, budget // _LEAST_BATCHES), budget

    def init(self, plan: Plan) -> State:
        empty = State.empty(plan.max_batches, plan.batch_size, plan.dim, plan.num_margins)
        return jax.tree.map(jnp.asarray, empty)

    def make_steps(self, plan: Plan) -> list[Step]:
        simulate = Simulate(plan.batch_size, functools.partial(_proposed, plan), _absorbed)
        return [simulate, _thinking(plan)]

    def done(self, plan: Plan, state: State) -> Array:
        return state.done

    def working_size(self, plan: Plan) -> int:
        return 2**16 * (8 * plan.dim + plan.num_margins)

    def progress(self, state: State) -> tuple[Array, float, Array]:
        trace, size = state.verdict.trace, len(state.samples.x) // len(state.verdict.trace)
        return (batch := state.samples.count // size), 0.0, trace[batch - 1]

    def finish(self, plan: Plan, state: State) -> Outcome:
        verdict, (weights, means, variances) = state.verdict, map(jnp.asarray, state.proposal)
        probabilities, count = verdict.probabilities, state.samples.count
        covs = jnp.where(probabilities > 0, divide(verdict.errors, probabilities), jnp.inf)
        flat = jnp.zeros((len(weights), plan.dim, 0))
        return Outcome(
            log_probability=jnp.log(probabilities[0]),
            cov=covs[0],
            status=verdict.status,
            margin_log_probabilities=jnp.log(probabilities[1:]),
            margin_covs=covs[1:],
            effective_sample_size=1 / (covs[0] ** 2 + 1e-9),
            # Where everything fails, the checks are drawn from about the prior.
            num_plain=jnp.where(probabilities[0] >= 1, count - state.forecast.first, 0),
            proposal=MPPCA(weights, means, flat, flat[:, 0], variances),
            history=_history(plan, state),
            failures=_failures(state),
            detection_limit=_detection_limit(state),
            route=SURROGATE,
            predicted=state.population,
        )


def _thinking(plan: Plan) -> Think:
    return Think(functools.partial(_thought, plan), lambda state: state.stale, on_host=True)


def _stages(plan: Plan) -> Stages:
    return Stages(plan.dim, plan.batch_size, plan.budget, plan.target_cov)


def _waiting(state: State, size: int) -> list[Array]:
    x, _, log_weights, count, _ = state.samples
    return [jax.lax.dynamic_slice_in_dim(table, count, size) for table in (x, log_weights)]


def _proposed(plan: Plan, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    """The chosen samples; at the start, random directions at radii out to sqrt(dim + 30)."""
    size, dim, count = plan.batch_size, plan.dim, state.samples.count
    reach = (count + jnp.arange(size) + 1).astype(float) / _stages(plan).num_first
    noise, radii = _random.normal(key, (size, dim)), jnp.sqrt(reach * (dim + 30))
    x = noise * (radii / jnp.linalg.norm(noise, axis=1))[:, None]
    log_weights = jax.scipy.special.log_ndtr(-radii)
    waiting, chosen = _waiting(state, size), state.samples.chosen > count
    return jnp.where(chosen, waiting[0], x), jnp.where(chosen, waiting[1], log_weights)


def _absorbed(state: State, batch: Batch, key: PRNGKeyArray) -> State:
    samples = state.samples
    tables = (
        jax.lax.dynamic_update_slice_in_dim(table, rows.astype(table.dtype), samples.count, 0)
        for table, rows in zip(samples, (batch.x, batch.margins, batch.log_weights), strict=False)
    )
    samples = type(samples)(*tables, count=samples.count + len(batch.x), chosen=samples.chosen)
    return state._replace(samples=samples, stale=jnp.bool_(True))


def _thought(plan: Plan, state: State, seed: np.ndarray) -> State:
    if not state.stale:  # under `vmap`, a callback runs out of turn too
        return state
    given = state.samples.margins
    state = jax.tree.map(lambda a: np.array(a, float if a.dtype.kind == "f" else None), state)
    margins = state.samples.margins
    margins[np.abs(margins) >= -nan_margin(given) / 2] *= np.inf
    # On matrices this small, BLAS's threads double the time, and make digits depend on the cores.
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        state = advance(_stages(plan), state, np.random.default_rng(seed))
    return state._replace(samples=state.samples._replace(margins=given))


def _detection_limit(state: State) -> Array:
    """The safe samples were chosen, so half-spaces in random directions are tried on them."""
    x, margins, _, count, _ = state.samples
    safe = (jnp.min(margins, axis=1) > 0) & (jnp.arange(len(x)) < count)
    normals = np.random.default_rng(0).normal(size=(x.shape[1], _DIRECTIONS))
    along = matmul(x, jnp.asarray(normals / np.linalg.norm(normals, axis=0), x.dtype))
    reach = jnp.max(along, axis=0, where=safe[:, None], initial=-jnp.inf)
    return jax.scipy.special.ndtr(-sort(reach)[_DIRECTIONS // 20])


def _failures(state: State) -> Failures:
    x, margins, *_ = state.samples
    unknown = safe_but_for_nans(margins)
    tables = x, jnp.log(state.verdict.shares), jnp.argmin(margins, axis=1).astype(int), unknown
    return Failures(*(table[None] for table in tables))


def _history(plan: Plan, state: State) -> History:
    """A row for each batch. The samples were chosen, so they stand for no threshold."""
    shape, rows = (plan.max_batches, plan.batch_size), jnp.ones(plan.max_batches, int)
    return dataclasses.replace(
        History.empty(*shape),
        length=state.samples.count // plan.batch_size,
        log_probability=jnp.log(state.verdict.trace),
        num_evaluations=jnp.cumsum(rows) * plan.batch_size,
        num_samples=rows * plan.batch_size,
        costs=jnp.min(state.samples.margins, axis=1).reshape(shape),
        valid_below=jnp.full(plan.max_batches, -jnp.inf, float),
    )
