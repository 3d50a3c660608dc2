"""Call NumPy from a JAX program, in 64 bits and with slopes by differences."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Float

from .._numerics import matmul

Rows = Callable[[np.ndarray], np.ndarray]
_STEP = 1e-5


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def on_host(
    function: Rows, size: int, smooth: tuple[int, ...], x: Float[Array, " k"]
) -> Float[Array, " size"]:
    """`function`, from rows of k numbers to rows of `size`. Only `smooth` columns have a slope."""
    return _called(function, size, x)


@on_host.defjvp
def _differentiate(
    function: Rows, size: int, smooth: tuple[int, ...], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    value = on_host(function, size, smooth, *primals)
    if not smooth:
        return value, jnp.zeros_like(value)

    def slopes(x: np.ndarray) -> np.ndarray:
        columns = []
        for column in smooth:
            step = np.zeros_like(x)
            step[:, column] = _STEP * np.where(x[:, column] == 0, 1, np.abs(x[:, column]))
            columns.append((function(x + step) - function(x - step)) / (2 * step[:, [column]]))
        return np.nan_to_num(np.concatenate(columns, axis=1), posinf=0, neginf=0)

    jacobian = _called(slopes, len(smooth) * size, jax.lax.stop_gradient(primals[0]))
    return value, matmul(tangents[0][np.array(smooth)], jacobian.reshape(-1, size))


def _called(function: Rows, size: int, x: Array) -> Array:
    """Numbers cross as bits, since a callback's thread may round float64 to JAX's default."""
    dtype, words = np.dtype(x.dtype), x.dtype.itemsize // 4

    def call(bits: Any) -> np.ndarray:
        given = np.ascontiguousarray(bits).view(dtype)
        with np.errstate(all="ignore"):
            values = function(given.reshape(-1, given.shape[-1]).astype(float))
            return (
                np.ascontiguousarray(values, dtype).view(np.uint32).reshape(*given.shape[:-1], -1)
            )

    def fill(_: Any, out: Any, bits: Any) -> None:
        np.asarray(out)[...] = call(bits)

    like, bits = jax.ShapeDtypeStruct((size * words,), np.uint32), x.view(np.uint32)
    if jax.default_backend() != "cpu":
        return jax.pure_callback(call, like, bits, vmap_method="expand_dims").view(dtype)
    # `pure_callback` copies a large argument on another thread, and a mesh leaves it none.
    return buffer_callback(fill, like, vmap_method="expand_dims")(bits).view(dtype)
