"""JAX's own random numbers, bit for bit, drawn in one pass over memory.

On a CPU, JAX runs the Threefry hash as a loop that writes whole arrays in each of its five turns.
Written out, the hash and the conversion to floats are one kernel, which is about twice as fast.
Other devices and other kinds of key are left to JAX.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jaxtyping import Array, PRNGKeyArray

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def _hash(key: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), of counters below 2^32."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = jnp.broadcast_to(key[0], counter.shape), counter + key[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            left += right
            right = left ^ (right << bits | right >> (32 - bits))
        left, right = left + schedule[turn % 3], right + (schedule[(turn + 1) % 3] + turn)
    return left, right


def _counters(shape: tuple[int, ...]) -> Array:
    # Summed by axis, so that each device of a mesh can count its own rows.
    strides = (np.uint32(math.prod(shape[axis + 1 :])) for axis in range(len(shape)))
    terms = (lax.broadcasted_iota(np.uint32, shape, axis) * s for axis, s in enumerate(strides))
    return sum(terms, jnp.uint32(0))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if math.prod(shape) > 2**32:
        return threefry_prng_impl.random_bits(key, width, shape)
    left, right = _hash(key, _counters(shape))
    if width == 64:
        return left.astype(np.uint64) << 32 | right.astype(np.uint64)
    return (left ^ right).astype(f"uint{width}")


_WRITTEN_OUT = define_prng_impl(
    key_shape=(2,),
    seed=threefry_prng_impl.seed,
    split=lambda key, shape: jnp.stack(_hash(key, _counters(shape)), axis=-1),
    fold_in=lambda key, data: jnp.stack(_hash(key, data)),
    random_bits=_bits,
)


def _written_out(function: Callable[..., Array], key: PRNGKeyArray, *arguments: Any) -> Array:
    if jax.default_backend() != "cpu" or jax.random.key_impl(key) != "threefry2x32":
        return function(key, *arguments)

    def compute() -> Array:
        own = jax.random.wrap_key_data(jax.random.key_data(key), impl=_WRITTEN_OUT)
        return function(own, *arguments)

    # A branch that is always taken keeps the hash in a kernel of its own. Otherwise XLA repeats it
    # in each kernel that uses the values, and in some of them it takes exponential time to compile.
    like = jax.eval_shape(compute)
    return lax.cond(lax.optimization_barrier(True), compute, lambda: jnp.zeros_like(like))


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any = float) -> Array:
    return _written_out(jax.random.normal, key, shape, dtype)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any = float) -> Array:
    return _written_out(jax.random.uniform, key, shape, dtype)


def _derived(function: Callable, key: PRNGKeyArray, argument: Any) -> PRNGKeyArray:
    data = _written_out(lambda key: jax.random.key_data(function(key, argument)), key)
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    return _derived(jax.random.split, key, count)


def fold_in(key: PRNGKeyArray, data: Array) -> PRNGKeyArray:
    return _derived(jax.random.fold_in, key, data)


def scrambled(words: Array) -> Array:
    """A one-to-one hash of 32-bit words: the finaliser of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        words = (words ^ words >> shift) * np.uint32(factor)
    return words ^ words >> 16
