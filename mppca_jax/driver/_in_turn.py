"""Take the members of a `vmap` one after another, where that is faster than all at once."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.core import eval_jaxpr
from jax.custom_batching import sequential_vmap

Tree = TypeVar("Tree")


def in_turn(function: Callable[[], Tree]) -> Tree:
    """`function()`. On one CPU, it becomes a loop if any array that it reads is under `vmap`.

    Runs in lockstep overflow a CPU's caches, copy their whole state at each step, and all simulate
    until the slowest is done. With several devices the members may be sharded, and a loop would
    leave all but one device idle.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    call = functools.partial(eval_jaxpr, traced.jaxpr)
    # Callbacks, checks, references and sums over the members all need the ordinary `vmap`.
    leaves = call(traced.consts) if traced.effects else _looped(list(traced.consts), call=call)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


@eqx.filter_custom_jvp
def _looped(arrays: Any, *, call: Callable) -> Any:
    return sequential_vmap(call)(arrays)


@_looped.def_jvp
def _differentiate(primals: Any, tangents: Any, *, call: Callable) -> Any:
    # `sequential_vmap` has no reverse mode, even where every derivative is stopped.
    return eqx.filter_jvp(call, primals, tangents)
