"""The whole run, simulator included, as one `lax.scan`."""

from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.sharding import Mesh

from .._numerics import when
from .._result import Result
from ..evaluation import _traced
from . import _steps
from ._progress import Display, snapshot


@eqx.filter_jit
def run(cost: Any, job: _steps.Job, mesh: Mesh | None, progress: bool) -> Result:
    job = job.with_margins(_traced.count_margins(cost, job.inputs))
    _steps.require_memory(job, 1 if mesh is None else mesh.size)
    display = Display(job)

    def step(carry: _steps.Carry) -> _steps.Carry:
        x = _traced.sharded(_steps.propose(job, carry), mesh)
        carry = _steps.absorb(
            job, carry, x, _no_gradient(_traced.evaluate(cost, job.inputs, x, mesh))
        )
        if progress:
            jax.debug.callback(display.show, *snapshot(job, carry))
        return carry

    def step_if_active(carry: _steps.Carry, _: None) -> tuple[_steps.Carry, None]:
        return when(_steps.active(job, carry), step, carry), None

    carry, _ = lax.scan(step_if_active, _steps.start(job), length=job.plan.max_batches)
    if progress:
        jax.debug.callback(lambda _: display.close(), carry.num_batches)
    return _placed(_steps.finish(job, carry), mesh)


@jax.custom_jvp
def _no_gradient(margins: jax.Array) -> jax.Array:
    return margins


@_no_gradient.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "estimate counts failures, so its derivative would be silently wrong. Use "
        "mj.analysis.differentiable_probability, or apply jax.lax.stop_gradient to the parameters."
    )


def _placed(result: Result, mesh: Mesh | None) -> Result:
    """Give every device the summary, and leave the stored failures where they were drawn."""
    if mesh is None or result.failures is None:
        return _traced.replicated(result, mesh)

    def samples(result: Result) -> list[Any]:
        return jax.tree.leaves((result.failures.x, result._failure_values))  # pyright: ignore[reportOptionalMemberAccess]

    kept = [_traced.sharded(leaf, mesh, axis=1) for leaf in samples(result)]
    return eqx.tree_at(samples, _traced.replicated(result, mesh), kept)
