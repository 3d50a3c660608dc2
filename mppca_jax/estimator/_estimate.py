"""`estimate`: check the arguments and choose a driver."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .. import _checks
from .._result import Result
from ..driver import Job, cleared_if_exact, make_job, run_as_one_program, warn_if_unreliable
from ..evaluation import BlackBox, CostError, as_it_is_now, flat_mesh, require_precision
from ..inputs import Inputs, as_inputs, on_device
from ..keys import Keyed
from ..methods import Method, Surrogate
from ..proposals import GMM, MPPCA
from ._host import run_from_python


def estimate(
    cost: Callable[[Any], Any],
    inputs: int | Inputs,
    *,
    key: PRNGKeyArray,
    method: Method | None = None,
    max_evaluations: int | None = None,
    target_cov: float | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    warm_start: MPPCA | GMM | None = None,
) -> Result:
    """Estimate the probability that any margin of `cost` is at most 0.

    With a JAX cost and no checkpoint, this runs inside `jit`, `vmap` and `scan`, as one program.
    Outside them its steps are compiled apart from the cost, and kept for the next cost of the same
    size. A numerical outcome never raises: check `result.ok`.

    Args:
        cost: maps one sample to a margin, or to a vector or any pytree of them. It is a JAX
            function, an Equinox module or a `blackbox`. If it has a `batch` method, that is called
            on whole batches.
        inputs: the number of standard normal inputs, an `Inputs`, or an OpenTURNS distribution.
        method: by default `CrossEntropy()`; or, outside `jit` and with no `mesh` or `warm_start`,
            `Surrogate()` for a budget under 2,000 with at least 4 evaluations per input. A black
            box of up to 10 inputs with no budget tries the surrogate first.
        max_evaluations: alone, it is spent in whole batches. It is never exceeded. A gradient
            counts as 3.
        target_cov: stop once the standard error is this share of the probability. With neither
            limit it is 0.05, within the method's cap.
        progress: show the level, threshold, evaluations and running estimate.
        mesh: devices over which to shard the samples.
        checkpoint: a file that keeps the run as it goes, and from which it resumes.
        warm_start: the `proposal` of an earlier result, to start from.
    """
    if not callable(cost):
        raise TypeError(f"cost must be a function of one sample; got {cost!r}.")
    mesh = flat_mesh(mesh)
    if mesh is not None and isinstance(method, Surrogate):
        raise ValueError("Surrogate takes no mesh, since its batches are too small to shard.")
    devices = 1 if mesh is None else mesh.size
    traced = _checks.is_traced((cost, inputs, key, method, warm_start)) or _checks.is_tracing()
    kind = "traced" if traced or mesh is not None else "compiled"
    kind = "black box" if isinstance(cost, BlackBox) else kind
    job = make_job(
        as_inputs(inputs), key, method, max_evaluations, target_cov, warm_start, devices, kind=kind
    )
    if isinstance(cost, BlackBox) or checkpoint is not None:
        if mesh is not None:
            raise ValueError(
                "mesh works only with a JAX cost and no checkpoint; a black box takes an executor."
            )
        if traced:
            raise ValueError(
                "A black box or a checkpoint needs Python between batches: call estimate "
                "outside jit and vmap."
            )
    compilable = None if isinstance(cost, BlackBox) else _compilable(cost, job)
    checks = 0 if compilable is None else require_precision(compilable, job.inputs)
    if traced or mesh is not None:
        narrow = dataclasses.replace(job, inputs=on_device(job.inputs))
        result = run_as_one_program(compilable, narrow, mesh, bool(progress))
    else:
        result = run_from_python(cost, compilable, job, bool(progress), checkpoint)
    result = dataclasses.replace(result, num_retries=result.num_retries + checks)
    if isinstance(cost, Keyed) and job.inputs.transform is None:
        result = dataclasses.replace(result, _variables=cost.variables)
    if compilable is not None and not traced:
        result = cleared_if_exact(result, compilable, job.inputs)
    return warn_if_unreliable(result)


def _compilable(cost: Any, job: Job) -> Any:
    """The cost as it is now, with a module's floats as arrays, so that new ones do not compile."""
    if not any(isinstance(leaf, float) for leaf in jax.tree.leaves(cost)):
        return as_it_is_now(cost, job.inputs)
    lifted = jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, cost)
    try:
        job.for_cost(lifted := as_it_is_now(lifted, job.inputs))
    except (CostError, TypeError):  # the cost needs them in Python, say for a shape
        return as_it_is_now(cost, job.inputs)
    return lifted
