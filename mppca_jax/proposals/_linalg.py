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
from jax.lax import linalg
from jaxtyping import Array


def _one_at_a_time(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    single = sequential_vmap(lambda matrix: function(matrix))

    def apply(matrices: Array) -> Any:
        if jax.default_backend() != "cpu":
            return function(matrices)
        return single(matrices) if matrices.ndim == 2 else jax.lax.map(apply, matrices)

    return apply


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """`jnp.linalg.eigh` for a positive semi-definite matrix.

    Above 25 rows, LAPACK's routine can wake OpenBLAS's threads, which then spin on the simulator's
    cores for a tenth of a second. The singular value decomposition by QR leaves them asleep.
    """
    if jax.default_backend() != "cpu" or len(matrix) <= 25:
        return jnp.linalg.eigh(matrix)
    # A NaN can make that routine loop for ever.
    finite = jnp.isfinite(jnp.sum(matrix))
    symmetric = jnp.where(finite, (matrix + matrix.T) / 2, 0)
    vectors, values, _ = linalg.svd(symmetric, algorithm=linalg.SvdAlgorithm.QR)
    return jnp.where(finite, values[::-1], jnp.nan), vectors[:, ::-1]


cholesky = _one_at_a_time(jnp.linalg.cholesky)
eigh = _one_at_a_time(_eigh)
qr = _one_at_a_time(jnp.linalg.qr)
svd = _one_at_a_time(functools.partial(jnp.linalg.svd, full_matrices=False))
