"""Compile functions of the user's code, which a sweep makes anew for every run."""

import functools
from typing import Any, cast

import equinox as eqx
import jax

from .. import _checks
from ._memory import Function, kept


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


def bounded_jit(function: Function, most: int = 32, donates: bool = False) -> Function:
    """`equinox.filter_jit`, but only the last `most` programs stay in memory.

    Args:
        donates: the function may overwrite its first argument.
    """

    @kept(most)
    def compiled(_static: Any, _types: tuple[type, ...]) -> Any:
        # Equal snapshots may hold different functions, so any new trace takes that of its own call.
        def traced(donated: list[Any], others: list[Any], static: Any) -> tuple[Any, _Static]:
            structure, fixed = static
            leaves = eqx.combine(donated + others, list(fixed))
            arrays, rest = eqx.partition(
                function(*jax.tree.unflatten(structure, leaves)), eqx.is_array
            )
            return arrays, _Static(rest)

        traced.__name__ = function.__name__
        return jax.jit(traced, donate_argnums=0, static_argnums=2)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays, fixed = eqx.partition(leaves, eqx.is_array)
        program = compiled(static := (structure, tuple(fixed)), tuple(map(type, fixed)))
        count = structure.children()[0].num_leaves if donates else 0
        try:
            arrays, rest = program(arrays[:count], arrays[count:], static)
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
