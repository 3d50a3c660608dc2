"""The whole run, simulator included, as one `lax.scan`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from .._numerics import when
from .._result import Result
from ..evaluation import _traced
from . import _steps
from ._in_turn import in_turn
from ._progress import Display, snapshot

_Loop = tuple[_steps.Carry, jax.Array]


@eqx.filter_jit
def run(cost: Any, job: _steps.Job, mesh: Mesh | None, progress: bool) -> Result:
    job = job.with_margins(_traced.count_margins(cost, job.inputs))
    _steps.require_memory(job, 1 if mesh is None else mesh.size)
    return in_turn(lambda: _scan(cost, job, mesh, progress))


def _scan(cost: Any, job: _steps.Job, mesh: Mesh | None, progress: bool) -> Result:
    display = Display(job)

    # The flag is carried, so that the turns after the last batch compute nothing.
    def step(loop: _Loop) -> _Loop:
        x = _traced.sharded(_steps.propose(job, loop[0]), mesh)
        margins = _no_gradient(_traced.evaluate(cost, job.inputs, x, mesh))
        carry = _steps.absorb(job, loop[0], x, margins)
        if progress:
            jax.debug.callback(display.show, *snapshot(job, carry))
        return carry, _steps.active(job, carry)

    def step_if_active(loop: _Loop, _: None) -> tuple[_Loop, None]:
        return when(loop[1], step, loop), None

    first = _steps.start(job), jnp.bool_(True)
    (carry, _), _ = lax.scan(step_if_active, first, length=job.plan.max_batches)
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
