"""Estimate for a cost of inputs: size the run and choose a driver."""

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
from ..driver import Job, cleared_if_exact, make_job, run_as_one_program
from ..evaluation import BlackBox, CostError, as_it_is_now, require_precision
from ..inputs import Inputs, as_inputs, on_device
from ..keys import Keyed
from ..methods import Method, Surrogate
from ..proposals import GMM, MPPCA
from ..seeds import Seeded
from ._host import run_from_python


def require_python(traced: bool, mesh: Mesh | None) -> None:
    """For a black box or a checkpoint."""
    if mesh is not None:
        raise ValueError(
            "mesh works only with a JAX cost and no checkpoint; a black box takes an executor."
        )
    if traced:
        raise ValueError(
            "A black box or a checkpoint needs Python between batches: call estimate "
            "outside jit and vmap."
        )


def estimate_of_inputs(
    cost: Callable[[Any], Any],
    inputs: int | Inputs,
    key: PRNGKeyArray,
    method: Method | None,
    max_evaluations: int | None,
    target_cov: float | None,
    progress: bool,
    mesh: Mesh | None,
    checkpoint: str | os.PathLike | None,
    warm_start: MPPCA | GMM | None,
) -> Result:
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
        require_python(traced, mesh)
    compilable = None if isinstance(cost, BlackBox) else _compilable(cost, job)
    checks = 0 if compilable is None else require_precision(compilable, job.inputs)
    if traced or mesh is not None:
        narrow = dataclasses.replace(job, inputs=on_device(job.inputs))
        result = run_as_one_program(compilable, narrow, mesh, bool(progress))
    else:
        result = run_from_python(cost, compilable, job, bool(progress), checkpoint)
    checks += cost.num_trials if isinstance(cost, Seeded) else 0
    result = dataclasses.replace(result, num_retries=result.num_retries + checks)
    if isinstance(cost, Keyed | Seeded) and job.inputs.transform is None:
        result = dataclasses.replace(result, _variables=cost.variables)
    if compilable is not None and not traced:
        result = cleared_if_exact(result, compilable, job.inputs)
    return result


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
