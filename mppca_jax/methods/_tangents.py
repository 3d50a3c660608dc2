"""Find modes as tangent planes: one sample and its slope give a whole mode."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import _random
from .._numerics import divide, matmul, sort
from ..proposals._planes import BLOCK, Planes, block
from ._base import Batch
from ._tracks import followed

MAX_PLANES = 1024
# A tangent is trusted this far ahead of the leading samples, and this far behind its own.
_AHEAD, _BEHIND = 2.0, 2.0
# Once failures are known, a safe sample gives a plane only from this close to the boundary.
_NEAR = 1.0
# A plane nearer to the origin than this is no better than the prior.
_NEAREST = 0.5
# Planes are the same if the weights under one vary by less than this in the other's mode.
_SAME = 0.1
_PARALLEL = 0.7


class Tangents(eqx.Module):
    """Planes, and where each came from.

    Attributes:
        offsets: as they were found; weighing moves those of `planes`.
        owners: the id of the one sample that gave the plane, or -1 if several did.
        short: whether the plane stops short of where its tangent reaches 0.
        regressed: whether its slope came from regression, not from a gradient.
        most: how many planes a proposal may have. The further slots take new ones.
    """

    planes: Planes
    offsets: Float[Array, " slots"]
    owners: Int[Array, " slots"]
    short: Bool[Array, " slots"]
    regressed: Bool[Array, " slots"]
    most: int = eqx.field(static=True)

    @classmethod
    def empty(cls, most: int, spare: int, dim: int) -> Self:
        slots = -(-(most + max(spare, 1)) // BLOCK) * BLOCK
        no = jnp.zeros(slots, bool)
        return cls(Planes.empty(slots, dim), jnp.zeros(slots), jnp.full(slots, -1, int), no, no, most)

    @property
    def used(self) -> Bool[Array, " slots"]:
        return self.planes.weights > 0

    def own(self, index: Array, ids: Int[Array, " n"]) -> Bool[Array, "block n"]:
        """Which samples gave each plane of a block. None may vouch for its own plane."""
        return block(self.owners, index)[:, None] == ids

    def add(self, x: Array, costs: Array, slopes: Array, ids: Array, regressed: bool, near: Array) -> Self:
        """Add the planes that are new, with a weight that only marks them as used."""
        normals, offsets, valid, short = tangent_planes(x, costs, slopes)
        valid &= ~near | (offsets < jnp.sum(normals * x, axis=1) + _NEAR)
        old, used = self.planes, self.used

        def same(cosines: Array, others: Array) -> Array:
            # At distance b, a turn or a step of the plane by e / b changes a log-weight by e.
            scale = offsets[:, None] * others
            return scale * (2 * (1 - cosines) + (offsets[:, None] - others) ** 2) < _SAME

        cosines = matmul(normals, old.normals.T)
        further = (cosines > _PARALLEL) & valid[:, None]
        used &= ~(self.short & jnp.any(further, axis=0))
        known = same(cosines, self.offsets) & used & valid[:, None]
        order = jnp.arange(len(x))
        twins = same(matmul(normals, normals.T), offsets) & valid & (order[:, None] != order)
        fresh = valid & ~jnp.any(known, axis=1) & ~jnp.any(twins & (order[:, None] > order), axis=1)

        def join(*parts: Array) -> Array:
            return jnp.concatenate(parts)

        both = type(self)(
            Planes(
                join(jnp.where(used, old.weights, 0), jnp.where(fresh, 1e-10, 0).astype(x.dtype)),
                join(old.normals, normals),
                join(old.offsets, offsets),
                old.profile,
            ),
            join(self.offsets, offsets),
            join(
                jnp.where(jnp.any(known, axis=0), -1, self.owners),
                jnp.where(jnp.any(twins, axis=1), -1, ids),
            ),
            join(self.short, short),
            join(self.regressed, jnp.full(len(x), regressed)),
            self.most,
        )
        return both._ranked(both.planes.weights, len(used))

    def with_weights(self, weights: Array) -> Self:
        return eqx.tree_at(lambda tangents: tangents.planes.weights, self, weights)

    def thinned(self, key: PRNGKeyArray, planes: Planes) -> Self:
        """With the same planes weighed and moved, of which at most `most` are kept.

        Priority sampling (Duffield, Lund and Thorup 2007) keeps each region's expected weight,
        where keeping the heaviest would drop the regions that many light planes share.
        """
        weights = planes.weights
        priorities = weights / (1 - _random.uniform(key, weights.shape))
        bar = lax.top_k(priorities, self.most + 1)[0][-1]
        weights = jnp.where(priorities > bar, jnp.maximum(weights, bar), 0)
        shaped = dataclasses.replace(self, planes=planes)
        return shaped._ranked(divide(weights, jnp.sum(weights)), len(weights))

    def _ranked(self, weights: Array, slots: int) -> Self:
        weights, order = lax.top_k(weights, slots)
        planes = self.planes
        return type(self)(
            dataclasses.replace(
                planes, weights=weights, normals=planes.normals[order], offsets=planes.offsets[order]
            ),
            self.offsets[order],
            self.owners[order],
            self.short[order],
            self.regressed[order],
            self.most,
        )


def tangent_planes(
    x: Float[Array, "n dim"], costs: Float[Array, " n"], slopes: Float[Array, "n dim"]
) -> tuple[Array, Array, Array, Array]:
    """The planes a . x = b where the tangents reach 0; which are usable; and which stop short."""
    largest = jnp.max(jnp.abs(slopes), axis=1)
    valid = jnp.all(jnp.isfinite(slopes), axis=1) & (largest > 0)
    slopes = divide(jnp.where(valid[:, None], slopes, 0), largest[:, None])  # so no square overflows
    lengths = jnp.linalg.norm(slopes, axis=1)
    normals = -divide(slopes, lengths[:, None])
    along = jnp.sum(normals * x, axis=1)
    offsets = along + jnp.maximum(divide(divide(costs, largest), lengths), -_BEHIND)
    leading = sort(jnp.where(valid, along, 0))[-1 - jnp.sum(valid, dtype=int) // 10]
    limit = jnp.maximum(leading + _AHEAD, along)
    short, offsets = offsets > limit, jnp.minimum(offsets, limit)
    valid &= offsets > _NEAREST
    return normals, jnp.where(valid, offsets, 0), valid, short


def chosen(batch: Batch, urgency: Array, pending: Array, count: int) -> tuple[Array, Array]:
    """Which `count` samples get a plane, as a row within each group; and of which margin.

    The batch is cut into groups of neighbouring rows, so that no sample leaves its device. Each
    group serves one margin in turn, with its sample that is lowest there. Once that margin is not
    `pending`, the group gives its most urgent failure instead, if it has one.
    """
    values = grouped(followed(batch.margins).T, count)
    track = jnp.arange(count) % values.shape[2]
    lowest = jnp.argmin(jnp.take_along_axis(values, track[:, None, None], axis=2)[..., 0], axis=1)
    urgency = grouped(jnp.where(jnp.min(batch.margins, axis=1) <= 0, urgency, -jnp.inf), count)
    fails = (jnp.max(urgency, axis=1) > -jnp.inf) & ~pending[track]
    row = jnp.where(fails, jnp.argmax(urgency, axis=1), lowest)
    margins = picked(batch.margins, row)
    # Of margins over time, the first to fail is the cause, and the later ones its aftermath.
    margin = jnp.argmin(jnp.maximum(margins, 0), axis=1)
    return row, margin if values.shape[2] == 1 else jnp.where(fails, margin, track)


def grouped(rows: Array, count: int) -> Array:
    return rows[: len(rows) // count * count].reshape(count, -1, *rows.shape[1:])


def picked(rows: Array, row: Int[Array, " count"]) -> Array:
    """One row of each group."""
    groups = grouped(rows, len(row))
    index = row.reshape(-1, *[1] * rows.ndim)
    return jnp.take_along_axis(groups, index, axis=1)[:, 0]
