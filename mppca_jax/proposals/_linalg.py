"""Small factorisations that take one matrix at a time on a CPU.

There, jaxlib hands a batch of matrices to its thread pool and blocks a thread of that same pool
until they are done. As many such calls at once as there are threads, as with several virtual
devices, never return.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array


def _one_at_a_time(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    single = sequential_vmap(lambda matrix: function(matrix))

    def apply(matrices: Array) -> Any:
        if jax.default_backend() != "cpu":
            return function(matrices)
        return single(matrices) if matrices.ndim == 2 else jax.lax.map(apply, matrices)

    return apply


cholesky = _one_at_a_time(jnp.linalg.cholesky)
eigh = _one_at_a_time(jnp.linalg.eigh)
qr = _one_at_a_time(jnp.linalg.qr)
svd = _one_at_a_time(functools.partial(jnp.linalg.svd, full_matrices=False))
