"""Many rank-1 components, each the standard normal moved out to a plane."""

from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics import matmul, pick
from ._mppca import MPPCA

Tree = TypeVar("Tree")
# Planes are handled this many at a time, so that empty slots cost nothing.
BLOCK = 64
# The first shares of a plane's three layers, before failures show how flat the boundary is.
PROFILE = 0.2, 0.5, 0.3
# In units of 1 / offset, the mean and spread of a Gaussian for the bulk of an exponential tail. The
# wider layers cover the rest. Nearer than the last, the prior's tail is no longer exponential.
_FLAT_MEAN, _FLAT_SPREAD, _NEAR = 0.55, 0.45, 1.5
# The mean and spread of the middle layer, about midway in logs between the other two.
_BENT = 0.42


def layers(offsets: Float[Array, " k"]) -> tuple[Float[Array, "3 k"], Float[Array, "3 k"]]:
    """The means and spreads of three Gaussians along the normal of each plane.

    The first hugs a flat boundary, beyond which the prior falls off within 1 / offset. The second
    serves a boundary that bends. The third is as wide as the prior, and so bounds the weights.
    """
    unit = 1 / jnp.maximum(offsets, _NEAR)
    bent = jnp.full_like(unit, _BENT)
    spreads = jnp.stack([_FLAT_SPREAD * unit, bent, jnp.ones_like(unit)])
    return offsets + jnp.stack([_FLAT_MEAN * unit, bent, jnp.zeros_like(unit)]), spreads


def layer_log_ratios(along: Float[Array, "k n"], offsets: Array, shares: Array) -> list[Array]:
    """For each layer, log(share x density / standard normal) at the coordinates `along`."""
    return [
        0.5 * (along**2 - ((along - mean[:, None]) * (1 / spread)[:, None]) ** 2)
        + jnp.log(share / spread)[:, None]
        for mean, spread, share in zip(*layers(offsets), shares, strict=True)
    ]


class Planes(eqx.Module):
    """A mixture over planes normal . x = offset. Along every other direction it is the prior.

    The number of slots is a multiple of `BLOCK`, and those with weight come first.
    """

    weights: Float[Array, " planes"]
    normals: Float[Array, "planes dim"]
    offsets: Float[Array, " planes"]
    profile: Float[Array, " 3"]

    @classmethod
    def empty(cls, slots: int, dim: int) -> Self:
        return cls(jnp.zeros(slots), jnp.zeros((slots, dim)), jnp.zeros(slots), jnp.array(PROFILE))

    def over_blocks(self, visit: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
        """Fold `visit(index, value)` over the blocks that hold any weight."""
        count = jnp.sum(self.weights > 0, dtype=float).astype(int)
        return lax.fori_loop(0, (count + BLOCK - 1) // BLOCK, visit, start)

    def log_ratio(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """log(density / standard normal)."""

        def visit(index: Array, total: Array) -> Array:
            along = matmul(block(self.normals, index), x.T)
            terms = jnp.stack(layer_log_ratios(along, block(self.offsets, index), self.profile))
            terms += jnp.log(block(self.weights, index))[:, None]
            top = jnp.maximum(jnp.max(terms, axis=(0, 1)), -1e30)
            return jnp.logaddexp(total, top + jnp.log(jnp.sum(jnp.exp(terms - top), axis=(0, 1))))

        return self.over_blocks(visit, jnp.full(len(x), -jnp.inf, x.dtype))

    def closeness(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """How far each row lies beyond the plane that is nearest, in units of 1 / offset."""

        def visit(index: Array, best: Array) -> Array:
            offsets, used = (block(row, index)[:, None] for row in (self.offsets, self.weights > 0))
            beyond = offsets * (matmul(block(self.normals, index), x.T) - offsets)
            return jnp.maximum(best, jnp.max(jnp.where(used, beyond, -jnp.inf), axis=0))

        return self.over_blocks(visit, jnp.full(len(x), -jnp.inf, x.dtype))

    def coloured(self, uniforms: Float[Array, "2 n"], noise: Float[Array, "n dim"]) -> Array:
        """Turn two uniform numbers and a standard normal row into each sample."""
        plane, layer = pick(self.weights, uniforms[0]), pick(self.profile, uniforms[1])
        normals = self.normals[plane]
        along = jnp.sum(normals * noise, axis=1)
        means, spreads = layers(self.offsets)
        moved = means[layer, plane] + spreads[layer, plane] * along
        return noise + (moved - along)[:, None] * normals

    def flattened(self, count: int, rank: int) -> MPPCA:
        """The first `count` planes, as a component for each layer.

        At rank 0 only the widest layer is right, so the others must have no weight.
        """
        means, spreads = (table.T.reshape(-1, 1) for table in layers(self.offsets[:count]))
        normals, variances = jnp.repeat(self.normals[:count], len(self.profile), axis=0), spreads**2
        return MPPCA(
            jnp.outer(self.weights[:count], self.profile).ravel(),
            means * normals,
            jnp.pad(normals[..., None], ((0, 0), (0, 0), (0, rank)))[..., :rank],
            jnp.pad(variances, ((0, 0), (0, rank)), constant_values=1)[:, :rank],
            jnp.ones(len(normals)),
        )


def block(rows: Array, index: Array) -> Array:
    return lax.dynamic_slice_in_dim(rows, index * BLOCK, BLOCK, allow_negative_indices=False)


def with_block(rows: Array, index: Array, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(
        rows, values, index * BLOCK, 0, allow_negative_indices=False
    )
