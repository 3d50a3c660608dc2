"""The whole run, simulator included, as one program, with a loop for each stage of the method."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.sharding import Mesh

from .._numerics import repeat_while, when
from .._result import Result
from ..compilation import bounded_jit
from ..evaluation import evaluate, replicated, sharded, slopes
from ..methods import Batch, Differentiate, Think
from . import _steps, _variables
from ._in_turn import in_turn
from ._job import Job
from ._progress import Display, snapshot

_Loop = tuple[_steps.Carry, jax.Array]


def _run(cost: Any, job: Job, mesh: Mesh | None, progress: bool) -> Result:
    job = job.for_cost(cost)
    _steps.require_memory(job, 1 if mesh is None else mesh.size)
    result = in_turn(lambda: _looped(job.view_of(cost), job, mesh, progress))
    return dataclasses.replace(_steps.with_counts_of(job, result), _margins=job.margin_layout)


# On a CPU each such program takes thousands of memory maps, so few are kept.
run_as_one_program = bounded_jit(_run, most=4)


def _looped(cost: Any, job: Job, mesh: Mesh | None, progress: bool) -> Result:
    display, steps = Display(job.plan.budget), job.steps

    def answer(index: int, carry: _steps.Carry) -> Any:
        if isinstance(steps[index], Think):
            return None
        x, rest = _steps.propose(carry, job, index)
        x = sharded(x, mesh)
        if isinstance(steps[index], Differentiate):
            return lax.stop_gradient(slopes(cost, job.inputs, x, rest, mesh))
        return Batch(x, _no_gradient(evaluate(cost, job.inputs, x, mesh)), rest)

    def take(index: int, carry: _steps.Carry) -> _steps.Carry:
        carry = _with_whole_models(_steps.take(carry, job, index, answer(index, carry)), mesh)
        if progress:
            jax.debug.callback(display.show, *snapshot(carry, job))
        return carry

    def take_one(stage: range, loop: _Loop) -> _Loop:
        carry, chosen = loop
        for index in stage:
            taking = functools.partial(take, index)
            carry = when(chosen == index, taking, carry) if len(stage) > 1 else taking(carry)
        return carry, _steps.upcoming(carry, job)

    def is_in(stage: range, loop: _Loop) -> jax.Array:
        return (loop[1] >= stage.start) & (loop[1] < stage.stop)

    carry = _steps.start(job)
    loop = carry, _steps.upcoming(carry, job)
    for stage in job.method._stages(job.plan) or [range(len(steps))]:
        goes_on, turn = functools.partial(is_in, stage), functools.partial(take_one, stage)
        loop = repeat_while(goes_on, turn, loop)
    carry = loop[0]
    if progress:
        jax.debug.callback(lambda _: display.close(), carry.num_steps)
    return _placed(
        _variables.of_jax_cost(_steps.finish(_steps.outcome_of(carry, job), carry), job.inputs),
        mesh,
    )


def _with_whole_models(carry: _steps.Carry, mesh: Mesh | None) -> _steps.Carry:
    """Every device needs all of a proposal. Left sharded, it would be gathered at each use."""

    def is_model(part: Any) -> bool:
        return getattr(part, "is_replicated", False)

    def placed(part: Any) -> Any:
        return replicated(part, mesh) if is_model(part) else part

    return jax.tree.map(placed, carry, is_leaf=is_model)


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
        return replicated(result, mesh)

    def samples(result: Result) -> list[Any]:
        return jax.tree.leaves((result.failures.x, result._failure_values))  # pyright: ignore[reportOptionalMemberAccess]

    kept = [sharded(leaf, mesh, axis=1) for leaf in samples(result)]
    return eqx.tree_at(samples, replicated(result, mesh), kept)
