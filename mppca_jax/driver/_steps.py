"""The pure steps that every driver takes: start, propose, absorb and finish."""

import dataclasses
import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _checks, _random
from .._numerics import matmul, when
from .._result import Result, UnreliableEstimateWarning
from .._status import Status
from ..inputs import Inputs
from ..methods import CrossEntropy, Method, Plan
from ..methods._base import first_status
from ..proposals import GMM, MPPCA

_DEFAULT_TARGET_COV = 0.05
_MAX_EVALUATIONS = 2**31 - 1
# A NaN is harmless if its importance weight is this far below the failure probability.
_HARMLESS_NAN = 1e-4


class Job(eqx.Module):
    """Everything that defines a run, apart from its cost."""

    method: Method
    inputs: Inputs
    key: PRNGKeyArray
    warm_start: MPPCA | GMM | None
    plan: Plan = eqx.field(static=True)

    def with_margins(self, num_margins: int) -> "Job":
        return dataclasses.replace(
            self, plan=dataclasses.replace(self.plan, num_margins=num_margins)
        )


class Carry(eqx.Module):
    """The method's state, and what the driver counts for it."""

    state: Any
    num_batches: Array
    num_nan: Array
    nan_example: Array
    nan_log_weight: Array


def make_job(
    inputs: Inputs,
    key: Any,
    method: Any,
    max_evaluations: Any,
    target_cov: Any,
    warm_start: Any,
    num_devices: int = 1,
) -> Job:
    """Check the arguments and size the run, for one margin until the cost has been seen."""
    key, method = _checks.random_key(key), CrossEntropy() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as mj.CrossEntropy(); got {method!r}.")
    if max_evaluations is not None:
        max_evaluations = _checks.count("max_evaluations", max_evaluations)
        if max_evaluations > _MAX_EVALUATIONS:
            raise ValueError(
                f"max_evaluations is over the limit of {_MAX_EVALUATIONS:,}; average several runs."
            )
    if target_cov is not None:
        target_cov = _checks.between("target_cov", target_cov, 0, 1)
    elif max_evaluations is None:
        target_cov = _DEFAULT_TARGET_COV
    if warm_start is not None:
        if not isinstance(warm_start, MPPCA | GMM):
            raise TypeError(
                "warm_start must be a proposal, such as result.proposal; got a "
                f"{type(warm_start).__name__}."
            )
        if warm_start.dim != inputs.dim:
            raise ValueError(
                f"warm_start has dimension {warm_start.dim}, but the inputs have {inputs.dim}."
            )
    size, cap = method.schedule(inputs.dim, max_evaluations, math.lcm(8, num_devices))
    cap = min(cap, max_evaluations or _MAX_EVALUATIONS)
    # Before any tracing, which itself takes long for absurd sizes.
    _checks.fits_in_memory(8 * 4 * size * inputs.dim / num_devices, _SMALLER)
    if size > cap:
        raise ValueError(f"max_evaluations={cap} is less than one batch of {size} samples.")
    if size % num_devices:
        raise ValueError(
            f"A batch of {size} samples does not divide among {num_devices} devices; change "
            "num_samples."
        )
    return Job(method, inputs, key, warm_start, Plan(inputs.dim, 1, size, cap // size, target_cov))


_SMALLER = "Lower the dimension, or the method's num_samples, num_components, rank or max_levels."


def require_memory(job: Job, num_devices: int = 1) -> None:
    """Refuse a run whose state and working arrays cannot fit, without allocating any."""
    leaves = jax.tree.leaves(eqx.filter_eval_shape(start, job))
    state = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)
    working = 4 * job.method.working_size(job.plan)
    _checks.fits_in_memory((3 * state + working) / num_devices, _SMALLER)


def start(job: Job) -> Carry:
    method, plan, none = job.method, job.plan, jnp.zeros((), int)
    state = method.init(plan) if job.warm_start is None else method.warm_init(plan, job.warm_start)
    return Carry(state, none, none, jnp.zeros(plan.dim), jnp.asarray(-jnp.inf, float))


def active(job: Job, carry: Carry) -> Array:
    return (carry.num_batches < job.plan.max_batches) & jnp.logical_not(
        job.method.done(job.plan, carry.state)
    )


def propose(job: Job, carry: Carry) -> Float[Array, "batch dim"]:
    return job.method.propose(
        job.plan, carry.state, _random.fold_in(job.key, 2 * carry.num_batches)
    )


def absorb(job: Job, carry: Carry, x: Array, margins: Float[Array, "batch margins"]) -> Carry:
    invalid = jnp.any(jnp.isnan(margins), axis=1)
    num_invalid = jnp.sum(invalid, dtype=float).astype(int)  # XLA sums floats in fewer kernels
    # Outside the branch, so that the compiler shares it with a method that needs it anyway.
    log_weights = job.method.log_weights(carry.state, x)

    def note_nan(seen: tuple[Array, Array]) -> tuple[Array, Array]:
        first = matmul(jax.nn.one_hot(jnp.argmax(invalid), len(x), dtype=x.dtype), x)
        heaviest = jnp.max(jnp.where(invalid, log_weights, -jnp.inf))
        return jnp.where(carry.num_nan > 0, seen[0], first), jnp.maximum(seen[1], heaviest)

    example, log_weight = when(num_invalid > 0, note_nan, (carry.nan_example, carry.nan_log_weight))
    huge = jnp.finfo(margins.dtype).max / 8
    margins = jnp.clip(jnp.where(jnp.isnan(margins), -huge, margins), -huge, huge)
    key = _random.fold_in(job.key, 2 * carry.num_batches + 1)
    state = job.method.update(job.plan, carry.state, x, margins, key)
    return Carry(state, carry.num_batches + 1, carry.num_nan + num_invalid, example, log_weight)


def finish(job: Job, carry: Carry) -> Result:
    outcome, inputs = job.method.finish(job.plan, carry.state), job.inputs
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
    status = first_status(
        (carry.nan_log_weight > log_probability + math.log(_HARMLESS_NAN), Status.NAN_COSTS),
        (outcome.status != Status.OK.value, outcome.status),
        (~jnp.isfinite(log_probability), Status.NO_FAILURE_FOUND),
        (probability < 1e4 * jnp.finfo(probability.dtype).tiny, Status.UNDERFLOW),
    )
    failures = outcome.failures
    transformed = failures is not None and inputs.transform is not None
    return Result(
        probability=probability,
        log_probability=log_probability,
        std_error=std_error(probability, outcome.cov),
        cov=outcome.cov,
        margin_probabilities=margins,
        margin_std_errors=std_error(margins, covs),
        num_evaluations=carry.num_batches * job.plan.batch_size,
        status_code=status,
        effective_sample_size=outcome.effective_sample_size,
        pareto_k=outcome.pareto_k,
        proposal=outcome.proposal,
        history=outcome.history,
        num_nan=carry.num_nan,
        nan_example=inputs(carry.nan_example),
        failures=failures,
        _num_plain=num_plain,
        _failure_values=jax.vmap(jax.vmap(inputs))(failures.x)
        if failures and transformed
        else None,
        _cholesky=inputs.cholesky,
        _variables=inputs.variables,
    )


def warn_if_unreliable(result: Result) -> Result:
    if not _checks.is_traced(result) and (int(result.status_code) or int(result.num_nan)):
        warnings.warn(result.message, UnreliableEstimateWarning, stacklevel=3)
    return result
