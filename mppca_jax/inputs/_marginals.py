"""Elementwise maps from standard normal variables to marginals, which run under `jit`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ._scipy import LIMIT, STEPS_PER_UNIT


class Continuous(eqx.Module):
    """Cubic interpolation in tables of quantiles. Variable i uses row `rows[i]`."""

    tables: Float[Array, "tables grid"]
    rows: Int[Array, " n"]

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        reach = LIMIT * STEPS_PER_UNIT
        position = jnp.clip(z * STEPS_PER_UNIT, 1 - reach, reach - 2)
        cell = jnp.floor(position)
        t, index = position - cell, cell.astype(jnp.int32) + reach
        a, b, c, d = (
            self.tables[self.rows, index + offset].astype(z.dtype) for offset in (-1, 0, 1, 2)
        )
        bend = (2 - t) * ((a - b) + (c - b)) + (1 + t) * ((b - c) + (d - c))
        value = b + t * (c - b) - t * (1 - t) * bend / 6
        # Near a kink or a jump the cubic overshoots; the true quantile never leaves its cell.
        return value + jax.lax.stop_gradient(jnp.clip(value, b, c) - value)


class Discrete(eqx.Module):
    """A staircase: variable i takes `values[rows[i], k]` once z has passed k of its edges."""

    values: Float[Array, "tables support"]
    edges: Float[Array, "tables support-1"]
    rows: Int[Array, " n"]

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        by_table = z.reshape(-1, len(self.edges)).T
        steps = jax.vmap(jnp.searchsorted)(self.edges.astype(z.dtype), by_table).T.ravel()
        return self.values[self.rows, steps].astype(z.dtype)


class Custom(eqx.Module):
    """The user's own function of one standard normal number."""

    function: Callable[[Array], Any]

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return jax.vmap(self.function)(z).astype(z.dtype).reshape(z.shape)
