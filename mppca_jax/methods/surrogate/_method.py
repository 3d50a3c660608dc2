"""`Surrogate`: its sizes, and its steps, which serve the samples that `_stages.py` chooses."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ... import _checks, _random
from ..._numerics import divide, matmul, select, sort
from ...proposals import MPPCA
from .._protocol import (
    GRADIENT_PRICE,
    SURROGATE,
    Batch,
    Differentiate,
    Method,
    Outcome,
    Plan,
    Simulate,
    Step,
    Think,
)
from .._records import Failures, History, nan_margin, safe_but_for_nans
from .._sizes import require_budget
from ._pace import MOST_EVALUATIONS, MOST_FITTED, MOST_INPUTS, Pace, enough_for_a_target
from ._stages import advance
from ._state import Gradients, State, Surveyed
from .models import Stages

# Each batch costs a fit of the model. Six are the fewest with every stage.
_BATCHES, _LEAST_BATCHES = 20, 6
_LEAST_EVALUATIONS = 30
# So many directions give the share that a run reaches to about 1%.
_DIRECTIONS = 500
# Descents and probes take no more gradients than these.
_MOST_GRADIENTS = 1500


class Surrogate(Method):
    """For costly simulators: learn a cheap model of the cost, and check it by simulation.

    The model is the `coarse` one if `estimate` was given that. Otherwise it is a Gaussian process
    for up to 10 inputs, and for more a paraboloid at each design point, from gradients or from
    differences. The last evaluations are drawn at random and correct the model's probability
    without bias, so the error bar takes in the model's own error. It thinks in NumPy, for some
    seconds a run; under `jit` that is a callback.

    It takes up to 1,000 inputs, and budgets from 30 to 10,000. With no budget, a run ends at 280
    evaluations and 60 more for each input.

    Attributes:
        num_samples: samples per batch, at most a sixth of the budget. By default about a twentieth
            of it, and a multiple of a black box's workers. The way to a design point takes
            smaller batches, and the checks of a large budget larger ones.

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
        usual = min(2 * enough_for_a_target(dim), MOST_EVALUATIONS)
        budget = max_evaluations or max(usual, least)
        if dim > MOST_INPUTS or (max_evaluations or 0) > MOST_EVALUATIONS:
            raise ValueError(
                f"Surrogate takes up to {MOST_INPUTS:,} inputs and {MOST_EVALUATIONS:,} "
                f"evaluations; got {dim:,} and {budget:,}. Use CrossEntropy()."
            )
        require_budget(self, budget, max(least, _LEAST_EVALUATIONS), "hundreds")
        paced = min(max_evaluations or budget // 2, MOST_FITTED)
        wanted = math.ceil(max(paced // _BATCHES, 2) / workers) * workers
        return self.num_samples or min(wanted, budget // _LEAST_BATCHES), budget

    def init(self, plan: Plan) -> State:
        empty = State.empty(plan.max_batches, plan.batch_size, plan.dim, plan.num_margins)
        if _takes_gradients(plan):
            rows = min(plan.budget // GRADIENT_PRICE, _MOST_GRADIENTS)
            empty = empty._replace(gradients=Gradients.empty(rows, plan.dim))
        return jax.tree.map(jnp.asarray, empty)

    def _knowing(self, plan: Plan, state: State, known: tuple[Array, ...]) -> State:
        return state._replace(surveyed=Surveyed(*known))

    def make_steps(self, plan: Plan) -> list[Step]:
        pace, steps = Pace(plan), []
        for larger, size in itertools.pairwise([2**30, *pace.batch_sizes]):
            fits = functools.partial(_fills, functools.partial(_num_waiting, pace), size, larger)
            steps.append(Simulate(size, functools.partial(_proposed, pace, size), _absorbed, fits))
        blocks = sorted({pace.small, 1}, reverse=True) if _takes_gradients(plan) else []
        for larger, size in itertools.pairwise([2**30, *blocks]):
            fits = functools.partial(_fills, _num_waiting_gradients, size, larger)
            steps.append(Differentiate(size, functools.partial(_asked, size), _with_slopes, fits))
        return [*steps, Think(functools.partial(_thought, pace), _is_stale, on_host=True)]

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


def _takes_gradients(plan: Plan) -> bool:
    return plan.gradients and Pace(plan).is_guided


def _is_stale(state: State) -> Array:
    return state.stale


def _fills(waiting: Callable[[State], Array], size: int, larger: int, state: State) -> Array:
    return (waiting(state) >= size) & (waiting(state) < larger) & ~state.stale


def _num_first(pace: Pace) -> int:
    return pace.small if pace.is_guided else Stages(pace.plan).num_first


def _num_waiting(pace: Pace, state: State) -> Array:
    """The first samples are drawn in the step itself, since no thought may precede them."""
    return jnp.maximum(state.samples.chosen, _num_first(pace)) - state.samples.count


def _num_waiting_gradients(state: State) -> Array:
    assert state.gradients is not None
    return state.gradients.chosen - state.gradients.count


def _proposed(pace: Pace, size: int, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    """The chosen samples; at the start, random directions at radii out to sqrt(dim + 30).

    A guided run only descends from one of those, so they keep to half of that.
    """
    dim, samples = pace.plan.dim, state.samples
    reach = (samples.count + jnp.arange(size) + 1).astype(float) / _num_first(pace)
    noise, radii = _random.normal(key, (size, dim)), jnp.sqrt(reach * (dim + 30))
    radii /= 1 + pace.is_guided
    x = noise * (radii / jnp.linalg.norm(noise, axis=1))[:, None]
    first = x, jax.scipy.special.log_ndtr(-radii)
    waiting = _rows((samples.x, samples.log_weights), samples.count, size)
    return select(samples.chosen > samples.count, waiting, first)


def _rows(tables: tuple[Array, Array], start: Array, size: int) -> tuple[Array, Array]:
    first, second = (jax.lax.dynamic_slice_in_dim(table, start, size) for table in tables)
    return first, second


def _written(table: Array, rows: Array, start: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(table, rows.astype(table.dtype), start, 0)


def _absorbed(state: State, batch: Batch, key: PRNGKeyArray) -> State:
    """A model waits for all that it asked for. Checks are judged as they come in."""
    samples, new = state.samples, (batch.x, batch.margins, batch.log_weights)
    tables = (_written(*pair, samples.count) for pair in zip(samples, new, strict=False))
    samples = type(samples)(*tables, count=samples.count + len(batch.x), chosen=samples.chosen)
    stale = (samples.count >= samples.chosen) | (state.forecast.first > 0)
    return state._replace(samples=samples, stale=stale)


def _asked(size: int, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    assert state.gradients is not None
    return _rows(state.gradients[:2], state.gradients.count, size)


def _with_slopes(state: State, slopes: Array, key: PRNGKeyArray) -> State:
    table = state.gradients
    assert table is not None
    table = table._replace(
        slopes=_written(table.slopes, slopes, table.count), count=table.count + len(slopes)
    )
    return state._replace(gradients=table, stale=table.count >= table.chosen)


def _thought(pace: Pace, state: State, seed: np.ndarray) -> State:
    # Under `vmap`, a callback runs out of turn too.
    if not state.stale or state.samples.count < _num_first(pace):
        return state._replace(stale=False)
    given, large = (
        state.samples.margins,
        {"population": state.population, "surveyed": state.surveyed},
    )
    state = state._replace(**dict.fromkeys(large))
    state = jax.tree.map(lambda a: np.array(a, float if a.dtype.kind == "f" else None), state)
    margins = state.samples.margins
    margins[np.abs(margins) >= -nan_margin(given) / 2] *= np.inf
    # On matrices this small, BLAS's threads double the time, and make digits depend on the cores.
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        state = advance(pace, state._replace(**large), np.random.default_rng(seed))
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
