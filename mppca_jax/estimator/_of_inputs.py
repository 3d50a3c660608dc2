"""Estimate for a cost of inputs: size the run and choose a driver."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .. import _checks
from .._result import Result
from ..driver import (
    make_job,
    run_as_one_program,
    with_plain_limit,
    with_rounding_checked,
    with_unsteered_noise,
)
from ..evaluation import BlackBox, as_it_is_now, require_precision
from ..inputs import Inputs, Seeding, as_inputs, on_device
from ..keys import Keyed
from ..methods import Surrogate
from ..seeds import Seeded
from ..storage import stored_dim
from ._coarse import survey_of
from ._host import run_from_python
from ._request import Request


def estimate_of_inputs(
    cost: Callable[[Any], Any], inputs: int | Inputs, request: Request
) -> Result:
    mesh, method, warm_start = request.mesh, request.method, request.warm_start
    if mesh is not None and isinstance(method, Surrogate):
        raise ValueError("Surrogate takes no mesh, since its batches are too small to shard.")
    if (coarse := request.coarse) is not None:
        _require_a_pair(cost, request)
        warm_start = None  # it serves the coarse model's search
    traced = _checks.is_traced((cost, coarse, inputs, request.key, method, request.warm_start))
    traced = traced or _checks.is_tracing()
    if isinstance(cost, BlackBox) or request.checkpoint is not None:
        request.require_python(traced)
    if isinstance(cost, Seeded) and inputs == cost.dim and request.checkpoint:
        cost = cost.cut_to(stored_dim(request.checkpoint))
        inputs = cost.dim
    kind = "traced" if traced or mesh is not None else "compiled"
    kind = "black box" if isinstance(cost, BlackBox) else kind
    limits, devices = (request.max_evaluations, request.target_cov), mesh.size if mesh else 1
    inputs = as_inputs(inputs)
    is_bare = inputs.transform is None and inputs.dim == getattr(cost, "dim", None)
    drawn = cost.variables if isinstance(cost, Keyed | Seeded) and is_bare else ()
    job = make_job(
        inputs,
        request.key,
        method,
        *limits,
        warm_start,
        devices,
        kind=kind,
        drawn=drawn,
        told_gradients=isinstance(cost, BlackBox) and cost.gradient is not None,
        has_coarse=coarse is not None,
    )
    compilable = None if isinstance(cost, BlackBox) else as_it_is_now(cost, job.inputs)
    checks = 0 if compilable is None else require_precision(compilable, job.inputs)
    if coarse is not None:
        job = job.with_coarse(survey_of(estimate_of_inputs, inputs, request))
    if traced or mesh is not None:
        narrow = dataclasses.replace(job, inputs=on_device(job.inputs))
        result = run_as_one_program(compilable, narrow, mesh, request.progress)
    else:
        result = run_from_python(cost, compilable, job, request)
    checks += cost.num_trials if isinstance(cost, Seeded) else 0
    result = dataclasses.replace(result, num_retries=result.num_retries + checks)
    if compilable is not None:
        result = with_rounding_checked(result, compilable, job.inputs, traced)
    result = dataclasses.replace(result, _variables=drawn or result._variables)
    if isinstance(cost, Keyed | Seeded) and cost.noise:
        return with_unsteered_noise(result)
    if any(isinstance(step, Seeding) for step in getattr(job.inputs.transform, "steps", ())):
        return with_plain_limit(result)
    return result


def _require_a_pair(cost: Any, request: Request) -> None:
    coarse = request.coarse
    if not callable(coarse):
        raise TypeError(f"coarse must be a cost of the same inputs; got {coarse!r}.")
    if not isinstance(request.method, Surrogate | None) or request.mesh is not None:
        raise ValueError(
            "coarse is a cheap model for the Surrogate, so it takes no other method and no mesh."
        )
    dims = [getattr(each, "dim", None) for each in (cost, coarse)]
    if None not in dims and dims[0] != dims[1]:
        raise ValueError(f"coarse must take the cost's own {dims[0]} inputs; it takes {dims[1]}.")
