"""Many rank-1 components, each the standard normal moved out to a plane."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...._numerics import divide, matmul, normalize, over_blocks, pick
from ....proposals import MPPCA
from ..search import SLACK
from ._learner import Learner, summed

# In units of 1 / offset, the mean and spread of a Gaussian for the bulk of an exponential tail.
# Nearer than the last, the prior's tail is no longer exponential.
_FLAT_MEAN, _FLAT_SPREAD, _NEAR = 0.55, 0.45, 1.5
# The mean and spread of the middle layer, about midway in logs between the other two.
_BENT = 0.42
# Within 0.01, Phi(x) is the logistic function of this times x (Haley 1952).
_LOGISTIC = 1.7
# Added to the variance between two planes, which is 0 where they are parallel.
_LEAST_VARIANCE = 0.02


class _Block(NamedTuple):
    weights: Array
    normals: Array
    offsets: Array


class Planes(Learner):
    """Planes normal . x = offset, each with three layers: Gaussians along its normal.

    The first layer hugs a flat boundary, beyond which the prior falls off within 1 / offset. The
    second serves a boundary that bends. The third is as wide as the prior, and bounds the weights.

    Those in use come first, and the rest have an offset of 0. They are handled `block` at a time,
    so that empty slots cost nothing.
    """

    weights: Float[Array, "planes 3"]
    normals: Float[Array, "planes dim"]
    offsets: Float[Array, " planes"]
    block: int = eqx.field(static=True)

    @classmethod
    def with_slots(cls, slots: int, dim: int, block: int, **more: Any) -> Self:
        slots = -(-slots // block) * block
        return cls(jnp.zeros((slots, 3)), jnp.zeros((slots, dim)), jnp.zeros(slots), block, **more)

    def through(self, points: Float[Array, "k dim"]) -> Self:
        """With the planes through these design points, while there is room."""
        points = jnp.pad(points, ((0, len(self.offsets)), (0, 0)))[: len(self.offsets)]
        offsets = jnp.linalg.norm(points, axis=1)
        return replace(self, normals=divide(points, offsets[:, None]), offsets=offsets)

    @property
    def num_components(self) -> Array:
        return jnp.sum(self.used, dtype=float).astype(int)

    @property
    def used(self) -> Bool[Array, " planes"]:
        return self.offsets > 0

    def overlaps(self, cosines: Float[Array, "planes planes"]) -> Float[Array, " planes"]:
        """How many planes a sample beyond each one lies beyond (Au and Beck 2001)."""
        depths = self.offsets + 1 / jnp.maximum(self.offsets, 1)
        gaps = (depths[:, None] * cosines - self.offsets) / jnp.sqrt(
            1 + _LEAST_VARIANCE - cosines**2
        )
        return jnp.maximum(jnp.sum(lax.logistic(_LOGISTIC * gaps), axis=1, where=self.used), 1)

    def sums_of_ratios(self, x: Array, log_factors: Array) -> Float[Array, "planes 3"]:
        def visit(block: _Block, start: Array, table: Array) -> Array:
            terms = _log_ratios(matmul(block.normals, x.T), block.offsets)
            sums = jnp.stack([summed(term, log_factors) for term in terms], axis=1)
            return lax.dynamic_update_slice_in_dim(table, sums, start, 0)

        return self._over_blocks(visit, jnp.zeros_like(self.weights))

    def log_ratio(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        def visit(block: _Block, _: Array, total: Array) -> Array:
            terms = _log_ratios(matmul(block.normals, x.T), block.offsets)
            top = jnp.max(terms[2], axis=0)  # no layer is over a few times as dense as the widest
            layers = zip(block.weights.T, terms, strict=True)
            density = sum(weights[:, None] * jnp.exp(term - top) for weights, term in layers)
            return jnp.logaddexp(total, top + jnp.log(jnp.sum(density, axis=0)))

        return self._over_blocks(visit, jnp.full(len(x), -jnp.inf, float))

    def explains(self, x: Float[Array, "n dim"], least: Array) -> Bool[Array, " n"]:
        """A widened sample comes close to some plane of a crowd by chance, so it must reach one."""
        beyond = self.offsets[:, None] * (matmul(self.normals, x.T) - self.offsets[:, None])
        return jnp.any((beyond >= -SLACK) & self._vouching(least)[:, None], axis=0)

    def _vouching(self, least: Array) -> Bool[Array, " planes"]:
        return self.used

    def draw(self, quantiles: Float[Array, " n"], noise: Array, key: PRNGKeyArray) -> Array:
        chosen = pick(self.weights.ravel(), quantiles)
        normals = self.normals[chosen // 3]
        along = jnp.sum(normals * noise, axis=1)
        means, spreads = (
            jnp.stack(table, axis=1).ravel()[chosen] for table in _layers(self.offsets)
        )
        return noise + (means + (spreads - 1) * along)[:, None] * normals

    def exported(self, rank: int) -> MPPCA:
        """A component for each layer. At rank 0 only the widest may have weight."""
        means, spreads = (
            jnp.stack(table, axis=1).reshape(-1, 1) for table in _layers(self.offsets)
        )
        normals = jnp.repeat(self.normals, 3, axis=0)
        return MPPCA(
            self.weights.ravel(),
            means * normals,
            jnp.pad(normals[..., None], ((0, 0), (0, 0), (0, rank)))[..., :rank],
            jnp.pad(spreads**2, ((0, 0), (0, rank)), constant_values=1)[:, :rank],
            jnp.ones(len(normals)),
        )

    def _over_blocks(self, visit: Callable[[_Block, Array, Array], Array], start: Array) -> Array:
        tables = _Block(self.weights, self.normals, self.offsets)
        return over_blocks(tables, self.num_components, self.block, visit, start)


def _layers(offsets: Float[Array, " k"]) -> tuple[list[Array], list[Array]]:
    """The means of the three layers, and their spreads."""
    unit, ones = 1 / jnp.maximum(offsets, _NEAR), jnp.ones_like(offsets)
    means = [offsets + _FLAT_MEAN * unit, offsets + _BENT, offsets]
    return means, [_FLAT_SPREAD * unit, _BENT * ones, ones]


def _log_ratios(along: Float[Array, "k n"], offsets: Float[Array, " k"]) -> list[Array]:
    return [
        0.5 * (along**2 - ((along - mean[:, None]) * (1 / spread)[:, None]) ** 2)
        - jnp.log(spread)[:, None]
        for mean, spread in zip(*_layers(offsets), strict=True)
    ]


def saved_planes(saved: MPPCA, count: int) -> tuple[Float[Array, " count"], Array]:
    """The weights and design points of an exported proposal's heaviest planes."""
    widest = is_plane(saved) & jnp.all(saved.variances == 1, axis=1)
    weights = jnp.pad(jnp.where(widest, saved.weights, 0), (0, count))
    weights, order = lax.top_k(weights, count)
    return normalize(weights), jnp.where(weights[:, None] > 0, saved.means[order], 0)


def is_plane(saved: MPPCA) -> Bool[Array, " components"]:
    """Which components differ from the prior only along their own mean, their first direction."""
    if saved.rank == 0:
        return jnp.zeros(saved.num_components, bool)
    along = jnp.sum(saved.means * saved.basis[..., 0], axis=1)
    along = along > 0.9999 * jnp.linalg.norm(saved.means, axis=1)
    return along & (saved.noise_variance == 1) & jnp.all(saved.basis[..., 1:] == 0, axis=(1, 2))
