"""The whole run, simulator included, as one `lax.scan`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.sharding import Mesh

from .._numerics import when
from .._result import Result
from ..compilation import bounded_jit
from ..evaluation import evaluate, replicated, sharded, slopes
from ..methods import Batch, Differentiate, Think
from . import _steps, _variables
from ._in_turn import in_turn
from ._job import Job
from ._progress import Display, snapshot

_Loop = tuple[_steps.Carry, jax.Array]
# On a GPU even an idle turn waits for the host.
_LONGEST_LOOP = 256


def _run(cost: Any, job: Job, mesh: Mesh | None, progress: bool) -> Result:
    job = job.for_cost(cost)
    _steps.require_memory(job, 1 if mesh is None else mesh.size)
    result = in_turn(lambda: _scan(job.view_of(cost), job, mesh, progress))
    return dataclasses.replace(result, _margins=job.margin_layout)


# On a CPU each such program takes thousands of memory maps, so few are kept.
run_as_one_program = bounded_jit(_run, most=4)


def _scan(cost: Any, job: Job, mesh: Mesh | None, progress: bool) -> Result:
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

    def take_one(loop: _Loop) -> _Loop:
        carry, chosen = loop
        for index in range(len(steps)):
            carry = when(chosen == index, functools.partial(take, index), carry)
        return carry, _steps.upcoming(carry, job)

    def repeated(function: Callable[[_Loop], _Loop], times: int, loop: _Loop) -> _Loop:
        # The next index is carried, so that the turns after the last step compute nothing.
        def turn(loop: _Loop, _: None) -> tuple[_Loop, None]:
            return when(loop[1] != _steps.DONE, function, loop), None

        return lax.scan(turn, loop, length=times)[0]

    # A run takes a few of the turns that it could. Nested loops pass over the rest quickly.
    turns, loops = (_steps.most_rounds(job) + 1) * len(steps), take_one
    depth = max(math.ceil(math.log(turns, _LONGEST_LOOP)), 2)
    for _ in range(depth):
        loops = functools.partial(repeated, loops, int(turns ** (1 / depth)) + 1)
    carry = _steps.start(job)
    carry, _ = loops((carry, _steps.upcoming(carry, job)))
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
