"""Elementwise maps from standard normal variables to marginals, which run under `jit`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped

from ._quantiles import LIMIT, STEPS_PER_UNIT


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
        # Near a kink the cubic overshoots; the true quantile never leaves its cell.
        return value + jax.lax.stop_gradient(jnp.clip(value, b, c) - value)


class Piecewise(eqx.Module):
    """Linear interpolation between knots, which close in on each gap or kink of a density."""

    knots: Float[Array, "tables knots"]
    tables: Float[Array, "tables knots"]
    rows: Int[Array, " n"]

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        z = jnp.clip(z, -LIMIT, LIMIT - 1 / STEPS_PER_UNIT)
        cell = _passed(self.knots, z, "right") - 1
        (start, low), (end, high) = (
            [table[self.rows, cell + offset].astype(z.dtype) for table in (self.knots, self.tables)]
            for offset in (0, 1)
        )
        return low + (high - low) * ((z - start) / (end - start))


class Discrete(eqx.Module):
    """A staircase: variable i takes `values[rows[i], k]` once z has passed k of its edges."""

    values: Shaped[Array, "tables support"]
    edges: Float[Array, "tables support-1"]
    rows: Int[Array, " n"]

    def __call__(self, z: Float[Array, " n"]) -> Shaped[Array, " n"]:
        return self.values[self.rows, _passed(self.edges, z, "left")]


class Custom(eqx.Module):
    """The user's own function of one standard normal number."""

    function: Callable[[Array], Any]

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return jax.vmap(self.function)(z).astype(z.dtype).reshape(z.shape)


class Normal(eqx.Module):
    """The standard normals as they are, for a later step."""

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return z


Marginal = Continuous | Piecewise | Discrete | Custom | Normal


def _passed(edges: Float[Array, "tables k"], z: Float[Array, " n"], side: str) -> Int[Array, " n"]:
    """How many edges each z lies beyond, where the variables take the tables in turn."""
    search = jax.vmap(lambda edges, z: jnp.searchsorted(edges, z, side))
    return search(edges.astype(z.dtype), z.reshape(-1, len(edges)).T).T.ravel()
