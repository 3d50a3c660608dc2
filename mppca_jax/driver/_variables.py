"""Put a result into the user's variables, and flag it if the numbers, not the model, decided it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _checks
from .._numerics import pick, relative_weights
from .._result import Result
from ..compilation import bounded_jit, in_float64
from ..diagnostics import Status, detection_limit, verdict
from ..evaluation import (
    NUM_SAMPLES,
    Snapshot,
    fail_in_float64,
    has_flat_parts,
    ties_are_rounding,
    underflows,
)
from ..inputs import Inputs, beyond_the_data, each, exact_values, has_steps, on_device, saturated
from ..methods import Failures, History, nan_margin

# A step of the margin that holds this share of the failures can move the estimate by as much.
_TIED_SHARE = 0.03


def of_jax_cost(result: Result, inputs: Inputs) -> Result:
    inputs = on_device(inputs)
    result = with_plain_limit(result) if has_steps(inputs) else result
    result = dataclasses.replace(result, _cholesky=inputs.cholesky, _variables=inputs.variables)
    index = -1
    if inputs.transform is not None:
        example, values, index = _transformed(inputs, result.nan_example, result.failures)
        result = dataclasses.replace(result, nan_example=example, _failure_values=values)
    status, index = _verdict(result.status_code, index, result.history)
    return _within_the_data(
        dataclasses.replace(result, status_code=status, _saturated=index), inputs
    )


def of_black_box(result: Result, inputs: Inputs) -> Result:
    """With the values in 64 bits, as the simulator had them."""
    result = with_plain_limit(result) if has_steps(inputs) else result
    cholesky = None if inputs.cholesky is None else jnp.asarray(inputs.cholesky)
    result = dataclasses.replace(result, _cholesky=cholesky, _variables=inputs.variables)
    if inputs.transform is None:
        return result
    example = jax.tree.map(
        lambda leaf: leaf[0, ...], exact_values(inputs, result.nan_example[None])
    )
    result = dataclasses.replace(result, nan_example=example)
    if (failures := result.failures) is None:
        return result
    values = exact_values(inputs, np.asarray(failures.x).reshape(-1, inputs.dim))
    values = jax.tree.map(
        lambda leaf: leaf.reshape(*failures.margin.shape, *leaf.shape[1:]), values
    )
    if (index := in_float64(saturated, inputs, np.asarray(_typical(failures), float))) is None:
        index = saturated(on_device(inputs), _typical(failures))
    status, index = _verdict(result.status_code, int(index), None)
    result = dataclasses.replace(
        result, _failure_values=values, status_code=status, _saturated=index
    )
    return _within_the_data(result, inputs)


def _within_the_data(result: Result, inputs: Inputs) -> Result:
    if not inputs._measured or result.failures is None:
        return result
    index = beyond_the_data(inputs, _typical(result.failures)).astype(jnp.int32)
    status = verdict({Status.BEYOND_THE_DATA: index >= 0}, result.status_code)
    index = jnp.where(status == Status.BEYOND_THE_DATA.value, index, result._saturated)
    return dataclasses.replace(result, status_code=status, _saturated=index)


def of_errors(errors: tuple[tuple[Any, str], ...], inputs: Inputs) -> tuple[tuple[Any, str], ...]:
    """A log's errors, with each sample as plain numbers in the user's variables."""
    ready = [error for error in errors if not isinstance(error[0], np.ndarray)]
    if not (raw := errors[len(ready) :]):
        return errors
    values = exact_values(inputs, np.array([x for x, _ in raw]))
    rows = (jax.tree.map(lambda leaf, i=i: leaf[i].tolist(), values) for i in range(len(raw)))
    return (*ready, *zip(rows, (text for _, text in raw), strict=True))


def with_rounding_checked(result: Result, cost: Snapshot, inputs: Inputs, traced: bool) -> Result:
    """Margins that underflow or tie are no fault if they do so in float64 too.

    Under a trace that cannot be tried. There ties are a fault in a cost that has no flat parts.
    """
    if (failures := result.failures) is None or failures.least is None:
        return result
    if not (traced and has_flat_parts(cost.code.program, inputs)):
        tied, many = (_ties if traced else _compiled_ties)(failures)
        many &= result.ok & (result.probability < 1)
        if not traced and many:
            result = dataclasses.replace(result, num_retries=result.num_retries + NUM_SAMPLES)
            many = ties_are_rounding(cost, inputs, _typical(tied), np.asarray(tied.least))
        if traced or many:
            status = verdict({Status.ROUNDING: jnp.asarray(many)}, result.status_code)
            index = jnp.where(many, -2, result._saturated)
            return dataclasses.replace(result, status_code=status, _saturated=index)
    if traced or result.status != Status.ROUNDING or result._saturated >= 0:
        return result
    result = dataclasses.replace(result, num_retries=result.num_retries + NUM_SAMPLES)
    if fail_in_float64(cost, inputs, _typical(failures)):
        return dataclasses.replace(result, status_code=jnp.int32(Status.OK))
    return result


def _ties(failures: Failures) -> tuple[Failures, Array]:
    """The failures that share the margin nearest to 0, and whether they are many and distinct."""
    assert failures.least is not None
    weights, names = relative_weights(failures.log_weights.ravel()), failures.x[..., 0].ravel()
    top = jnp.max(jnp.where(failures.log_weights > -jnp.inf, failures.least, -jnp.inf))
    same = (failures.least.ravel() == top) & (weights > 0) & (top > nan_margin(top) / 4)
    many = jnp.sum(jnp.where(same, weights, 0)) > _TIED_SHARE * jnp.sum(weights)
    many &= jnp.any(same & (names != names[jnp.argmax(same)]))  # chains repeat their states
    log_weights = jnp.where(same.reshape(failures.margin.shape), failures.log_weights, -jnp.inf)
    return dataclasses.replace(failures, log_weights=log_weights, least=top), many


_compiled_ties = jax.jit(_ties)


def with_plain_limit(result: Result) -> Result:
    """The detection limit of the samples of the prior, which holds for an event of any shape.

    That of a search holds for flat boundaries, and discrete inputs or noise have none.
    """
    limit = detection_limit(jnp.ones(()), result._num_plain.astype(float))
    return dataclasses.replace(result, detection_limit=limit)


def with_unsteered_noise(result: Result) -> Result:
    """Only the samples of the prior looked for a failure that needs a rare value of such noise."""
    result = with_plain_limit(result)
    fault = {Status.UNSTEERED_NOISE: result.detection_limit > result.probability}
    return dataclasses.replace(result, status_code=verdict(fault, result.status_code))


@jax.jit
def _typical(failures: Failures) -> Array:
    """A few failures, drawn by weight; or the origin if there is none."""
    count, weights = NUM_SAMPLES, relative_weights(failures.log_weights.ravel())
    chosen = pick(weights, (jnp.arange(count, dtype=weights.dtype) + 0.5) / count)
    return jnp.where(jnp.any(weights > 0), failures.x[jnp.divmod(chosen, failures.x.shape[1])], 0)


@bounded_jit
def _transformed(inputs: Inputs, example: Array, failures: Failures | None) -> tuple[Any, Any, Any]:
    if failures is None:
        return inputs(example), None, -1
    values = jax.vmap(lambda x: each(inputs, x))(failures.x)
    return inputs(example), values, saturated(inputs, _typical(failures))


def _verdict(status: Array, index: Any, history: History | None) -> tuple[Array, Array]:
    """Arrays on one device are judged in NumPy, which needs no compiling."""
    index = index.astype(np.int32) if hasattr(index, "astype") else np.int32(index)
    given = status, index, history and (history.costs, history.length)
    if _checks.is_traced(given) or len(status.devices()) > 1:
        return _compiled_with_rounding(*given)
    return jax.device_put(_with_rounding(*jax.device_get(given)))


def _with_rounding(status: Any, index: Any, levels: tuple[Any, Any] | None) -> tuple[Any, Any]:
    """A saturated input explains any other fault. An underflow only overrules OK."""
    rounded = index >= 0
    if levels is not None:
        costs, length = levels
        real = (np.arange(len(costs), dtype=length.dtype) < length)[:, None]
        rounded |= underflows(costs, real) & (status == Status.OK.value)
    return verdict({Status.ROUNDING: rounded}, status), index


_compiled_with_rounding = jax.jit(_with_rounding)
