"""Compile functions of the user's code, which a sweep makes anew for every run."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from . import _checks

Function = TypeVar("Function", bound=Callable[..., Any])


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


def bounded_jit(function: Function, kept: int = 32) -> Function:
    """`equinox.filter_jit`, but only the last `kept` programs stay in memory."""

    @functools.lru_cache(kept)
    def compiled(structure: Any, fixed: tuple[Any, ...], _types: tuple[type, ...]) -> Any:
        def traced(arrays: list[Any]) -> tuple[Any, _Static]:
            leaves = [
                rest if array is None else array for array, rest in zip(arrays, fixed, strict=True)
            ]
            arrays, rest = eqx.partition(
                function(*jax.tree.unflatten(structure, leaves)), eqx.is_array
            )
            return arrays, _Static(rest)

        traced.__name__ = function.__name__
        return jax.jit(traced)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays, fixed = eqx.partition(leaves, eqx.is_array)
        try:
            arrays, rest = compiled(structure, tuple(fixed), tuple(map(type, fixed)))(arrays)
            if not _checks.is_traced(arrays):
                jax.block_until_ready(arrays)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "EquinoxRuntimeError" not in str(error):
                raise
            raise eqx.EquinoxRuntimeError(reason(error)) from None
        return eqx.combine(arrays, rest.value)

    return cast(Function, call)


def reason(error: Exception) -> str:
    """The line of a long report that says what went wrong."""
    lines = [line for line in str(error).splitlines() if "Error: " in line] or [str(error)]
    return lines[-1].split("Error: ")[-1].strip()


def in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` in 64 bits as NumPy arrays, whatever JAX's setting or trace.

    It gives None for a function that holds a tracer, or cannot be widened without a change.
    """
    with _checks.outside_traces(), jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        try:
            return jax.tree.map(np.array, _widened(function, arguments))
        except Exception:
            return None


@bounded_jit
def _widened(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    program, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    if "random_bits" in str(program):
        raise TypeError("A key gives other numbers in float64.")
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(program)())
