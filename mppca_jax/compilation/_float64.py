"""Run a function in 64 bits, to see what float32 does to it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from .. import _checks
from ._bounded import bounded_jit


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
