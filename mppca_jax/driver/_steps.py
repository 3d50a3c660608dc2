"""The loop of every run, as pure functions. Both drivers amount to this:

carry = start(job)
while (index := upcoming(carry, job)) != DONE:
    answer = the cost at propose(carry, job, index), unless the step only thinks
    carry = take(carry, job, index, answer)
return finish(outcome_of(carry, job), carry)
"""

import dataclasses
import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import _checks, _random
from .._numerics import matmul, when
from .._result import Result, UnreliableEstimateWarning
from ..diagnostics import WIDEST_COV, Status, detection_limit, verdict
from ..methods import (
    Batch,
    Differentiate,
    Outcome,
    Plan,
    Simulate,
    Surveyed,
    Think,
    nan_margin,
    think,
)
from ._job import SMALLER, Job

DONE = -1
# NaNs are harmless if those of any one batch stand for less than this share of the probability.
_HARMLESS_NAN = 1e-4
# A standard error can be this many times less than its estimate, and must not underflow either.
_LEAST_NORMAL = 1e4


class Carry(eqx.Module):
    """The method's state, and what the driver counts for it."""

    state: Any
    position: Array  # the index of the first step whose turn in this round is still to come
    num_steps: Array
    num_evaluations: Array
    num_gradients: Array
    num_nan: Array
    nan_example: Array
    nan_log_weight: Array


def bytes_needed(job: Job) -> int:
    """About what a run's state and working arrays take, found without allocating any."""
    leaves = jax.tree.leaves(eqx.filter_eval_shape(start, job))
    state = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)
    return 3 * state + 4 * job.method.working_size(job.plan)


def require_memory(job: Job, num_devices: int = 1) -> None:
    _checks.fits_in_memory(bytes_needed(job) / num_devices, SMALLER)


def start(job: Job) -> Carry:
    return start_within(job, job.method._shape_of(job.plan) or job.plan)


def start_within(job: Job, plan: Plan) -> Carry:
    method, none = job.method, jnp.zeros((), int)
    state = method.init(plan) if job.warm_start is None else method.warm_init(plan, job.warm_start)
    known = job.surveyed if plan.coarse else job.parts
    state = state if known is None else method._knowing(plan, state, known)
    state = jax.tree.map(jnp.asarray, state)  # a Python number would compile anew at each step
    no_nan = jnp.zeros(plan.dim), jnp.asarray(-jnp.inf, float)
    return Carry(state, none, none, none, none, none, *no_nan)


def most_rounds(job: Job) -> int:
    """If each round simulates. A method that only thinks is stopped after as many."""
    return job.plan.budget // min(step.price for step in job.steps if step.price)


def upcoming(carry: Carry, job: Job) -> Array:
    """The index of the next step that is due, or `DONE` if there is none that the run may take."""
    steps = job.steps
    due = jnp.stack([jnp.asarray(step.when(carry.state), bool) for step in steps])
    turns = (jnp.arange(len(steps)) - carry.position) % len(steps)
    index = jnp.argmin(jnp.where(due, turns, len(steps))).astype(int)
    price = jnp.array([step.price for step in steps])[index]
    allowed = price <= job.plan.budget - carry.num_evaluations
    allowed &= carry.num_steps // len(steps) <= most_rounds(job)
    done = job.method.done(job.plan, carry.state)
    return jnp.where(jnp.any(due) & allowed & jnp.logical_not(done), index, DONE)


def propose(carry: Carry, job: Job, index: int) -> tuple[Array, Array]:
    """Samples, with their log-weights or with the margins to differentiate."""
    step = job.steps[index]
    assert not isinstance(step, Think)
    return step.propose(carry.state, _random.fold_in(job.key, 2 * carry.num_steps))


def update_key(carry: Carry, job: Job) -> PRNGKeyArray:
    return _random.fold_in(job.key, 2 * carry.num_steps + 1)


def take(carry: Carry, job: Job, index: int, answer: Any) -> Carry:
    """Take a step, given its `Batch` or its slopes. Slopes of None were not taken, and are free."""
    step, key = job.steps[index], update_key(carry, job)
    price, gradients = step.price, 0
    match step:
        case Simulate():
            # A stored batch may have been sized by another release, or for another device.
            carry, price = _with_nans(carry, answer), len(answer.x)
            low = nan_margin(answer.margins)
            margins = jnp.clip(answer.margins, low / 2, -low / 2)
            margins = jnp.where(jnp.isnan(answer.margins), low, margins)
            state = step.update(carry.state, Batch(answer.x, margins, answer.log_weights), key)
        case Differentiate() if answer is None:
            state, price = step.update(carry.state, jnp.zeros((step.size, job.plan.dim)), key), 0
        case Differentiate():
            state, gradients = step.update(carry.state, answer, key), step.size
        case Think():
            state = think(step, carry.state, key)
    return dataclasses.replace(
        counted(carry, price),
        state=state,
        position=jnp.full_like(carry.position, index + 1),
        num_gradients=carry.num_gradients + gradients,
    )


def counted(carry: Carry, price: int) -> Carry:
    """Count a step of so many evaluations, and leave the state as it is."""
    steps, evaluations = carry.num_steps + 1, carry.num_evaluations + price
    return dataclasses.replace(carry, num_steps=steps, num_evaluations=evaluations)


def _with_nans(carry: Carry, batch: Batch) -> Carry:
    x, invalid = batch.x, jnp.any(jnp.isnan(batch.margins), axis=1)
    count = jnp.sum(invalid, dtype=float).astype(int)  # XLA sums floats in fewer kernels

    def note(seen: tuple[Array, Array]) -> tuple[Array, Array]:
        first = matmul(jax.nn.one_hot(jnp.argmax(invalid), len(x), dtype=x.dtype), x)
        mass = jax.nn.logsumexp(jnp.where(invalid, batch.log_weights, -jnp.inf)) - math.log(len(x))
        return jnp.where(carry.num_nan > 0, seen[0], first), jnp.maximum(seen[1], mass)

    example, log_weight = when(count > 0, note, (carry.nan_example, carry.nan_log_weight))
    return dataclasses.replace(
        carry, num_nan=carry.num_nan + count, nan_example=example, nan_log_weight=log_weight
    )


def outcome_of(carry: Carry, job: Job) -> Outcome:
    outcome = job.method.finish(job.plan, carry.state)
    too_wide = jnp.isfinite(outcome.cov) & (outcome.cov > jnp.maximum(WIDEST_COV, job.plan._target))
    too_wide &= jnp.asarray(outcome.status == Status.OK.value)
    status = verdict({Status.TOO_FEW_FAILURES: too_wide}, outcome.status)
    outcome = dataclasses.replace(outcome, status=status)
    if not job.unfolded:
        return outcome
    assert outcome.failures
    only = 0 * outcome.failures.margin
    return dataclasses.replace(
        outcome,
        margin_log_probabilities=outcome.log_probability[None],
        margin_covs=outcome.cov[None],
        failures=dataclasses.replace(outcome.failures, margin=only, first_failed=only),
    )


def finish(outcome: Outcome, carry: Carry) -> Result:
    """The result in standard normal space, which `_variables.py` completes."""
    log_probability = jnp.minimum(outcome.log_probability, 0)
    probability, num_plain = jnp.exp(log_probability), jnp.asarray(outcome.num_plain, int)

    def std_error(probability: Array, cov: Array) -> Array:
        # When no sample fails or all do, the sample variance is 0, but the uncertainty is not.
        error = probability * jnp.where(jnp.isfinite(cov), cov, 0)
        unresolved = ~jnp.isfinite(cov) | ((error == 0) & (probability == 1))
        return jnp.where(unresolved, 1 / (1 + num_plain.astype(error.dtype)), error)

    margins, covs = outcome.margin_log_probabilities, outcome.margin_covs
    if margins is None or covs is None:
        margins, covs = log_probability[None], jnp.asarray(outcome.cov)[None]
    margins = jnp.exp(jnp.minimum(margins, 0))
    plain_limit = detection_limit(jnp.ones(()), num_plain.astype(float))
    faults = {
        Status.NAN_COSTS: carry.nan_log_weight > log_probability + math.log(_HARMLESS_NAN),
        # A method that saw failures, and has an estimate of 0, says so by a status of its own.
        Status.NO_FAILURE_FOUND: ~jnp.isfinite(log_probability)
        & (outcome.status == Status.OK.value),
        Status.UNDERFLOW: probability < _LEAST_NORMAL * jnp.finfo(probability.dtype).tiny,
    }
    return Result(
        probability=probability,
        log_probability=log_probability,
        std_error=std_error(probability, outcome.cov),
        cov=outcome.cov,
        margin_probabilities=margins,
        margin_std_errors=std_error(margins, covs),
        num_evaluations=carry.num_evaluations,
        num_gradients=carry.num_gradients,
        num_coarse_evaluations=0 * carry.num_gradients,
        route_code=jnp.asarray(outcome.route, jnp.int32),
        status_code=verdict(faults, outcome.status),
        effective_sample_size=outcome.effective_sample_size,
        pareto_k=outcome.pareto_k,
        proposal=outcome.proposal,
        history=outcome.history,
        num_nan=carry.num_nan,
        nan_example=carry.nan_example,
        failures=outcome.failures,
        detection_limit=jnp.minimum(outcome.detection_limit, plain_limit),
        _num_plain=num_plain,
        _failure_values=None,
        _cholesky=None,
        _variables=(),
        _predicted=outcome.predicted,
    )


def with_counts_of(job: Job, result: Result) -> Result:
    """With the evaluations that were made before the job's own."""
    if job.earlier:
        result = dataclasses.replace(result, num_evaluations=result.num_evaluations + job.earlier)
    if job.surveyed is None:
        return result
    return dataclasses.replace(
        result, num_coarse_evaluations=Surveyed(*job.surveyed).num_evaluations
    )


def warn_if_unreliable(result: Result) -> Result:
    if not _checks.is_traced(result) and result._deserves_a_warning:
        warnings.warn(result.message, UnreliableEstimateWarning, stacklevel=3)
    return result
