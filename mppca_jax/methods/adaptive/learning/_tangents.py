"""Find modes as tangent planes: one sample and its slope give a whole mode."""

import math
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .... import _random
from ...._numerics import divide, matmul, normalize, sort
from ....proposals import BLOCK, Planes, block
from ..._protocol import Batch
from ..phases import followed

# A tangent is followed this far ahead of the leading samples, and this far behind its own.
_AHEAD = _BEHIND = 2.0
# A plane is refuted if this many times more lies beyond it than fails at all, and no use if it is
# nearer to the origin than this.
_REFUTED, _NEAREST = 20, 0.5
# Planes are the same if the weights under one vary by less than this in the other's mode.
_SAME = 0.1
# The leading samples are the furthest one in this many along their own normals.
_LEADING_ONE_IN = 10
# The planes are exact if this share of them came from more than one sample.
_CONFIRMED = 0.9
# A system over time has up to a mode for each input, and gets half as many planes again. Their
# densities take most of a run's time, which sets the cap. A few inputs need only so many each.
_USUAL_PLANES, _MOST_PLANES, _PLANES_PER_INPUT = 1024, 2048, 32


class Origins(eqx.Module):
    """Where each plane came from.

    Attributes:
        offsets: as they were found, before weighing moved them.
        steps: how far each lies ahead of its sample.
        short: whether it stops short of where its tangent reaches 0.
        owners: the id of the one sample that gave it, or -1 if several did.
        regressed: whether its slope came from regression, not from a gradient.
        followed: whether it lies at a design point that a failure was followed to.
    """

    offsets: Float[Array, " slots"]
    steps: Float[Array, " slots"]
    short: Bool[Array, " slots"]
    owners: Int[Array, " slots"]
    regressed: Bool[Array, " slots"]
    followed: Bool[Array, " slots"]


class Tangents(eqx.Module):
    """The planes of the proposal, at most `most`, and spare slots for new ones."""

    planes: Planes
    origins: Origins
    most: int = eqx.field(static=True)

    @classmethod
    def empty(cls, most: int, spare: int, dim: int) -> Self:
        slots = -(-(most + max(spare, 1)) // BLOCK) * BLOCK
        zeros, no = jnp.zeros(slots), jnp.zeros(slots, bool)
        return cls(
            Planes.empty(slots, dim),
            Origins(zeros, zeros, no, jnp.full(slots, -1, int), no, no),
            most,
        )

    @property
    def used(self) -> Bool[Array, " slots"]:
        return self.planes.weights > 0

    @property
    def stop_short(self) -> Bool[Array, ""]:
        """Whether most of the weight is on planes that stop short."""
        return jnp.sum(jnp.where(self.origins.short, self.planes.weights, 0)) > 0.5

    @property
    def are_exact(self) -> Bool[Array, ""]:
        """Whether there are planes, and nearly all of them came from more than one sample."""
        # Regression gives all samples one slope, so those that stop short agree whatever is true.
        agreed = (self.origins.owners < 0) & ~(self.origins.short & self.origins.regressed)
        confirmed = jnp.sum(self.used & agreed, dtype=float)
        return confirmed > _CONFIRMED * jnp.sum(self.used, dtype=float)

    def own(self, index: Array, ids: Int[Array, " n"]) -> Bool[Array, "block n"]:
        """Which samples gave each plane of a block. None may vouch for its own plane."""
        return block(self.origins.owners, index)[:, None] == ids

    def add(
        self,
        x: Array,
        costs: Array,
        slopes: Array,
        ids: Array,
        regressed: bool,
        log_ceiling: Array,
        boldness: Array,
    ) -> Self:
        """Add the planes that are new.

        Args:
            log_ceiling: the most that the log-probability of failure is thought to be.
            boldness: how many times further than at first to follow a tangent.
        """
        normals, offsets, steps, short, valid = tangent_planes(x, costs, slopes, boldness)
        valid &= log_ndtr(-offsets) < log_ceiling + math.log(_REFUTED)
        old, origins, order = self.planes, self.origins, jnp.arange(len(x))

        def same(other_normals: Array, others: Array, present: Array) -> Array:
            # At distance b, a turn or a step of the plane by e / b changes a log-weight by e.
            gaps = 2 * (1 - matmul(normals, other_normals.T)) + (offsets[:, None] - others) ** 2
            return (offsets[:, None] * others * gaps < _SAME) & valid[:, None] & present

        known = same(old.normals, origins.offsets, self.used)
        repeated = same(normals, offsets, valid) & (order[:, None] != order)
        fresh = (
            valid & ~jnp.any(known, axis=1) & ~jnp.any(repeated & (order[:, None] > order), axis=1)
        )
        origins = replace(origins, owners=jnp.where(jnp.any(known, axis=0), -1, origins.owners))
        owners = jnp.where(jnp.any(repeated, axis=1), -1, ids)
        new = Origins(
            offsets, steps, short, owners, jnp.full(len(x), regressed), jnp.zeros(len(x), bool)
        )
        return replace(self, origins=origins)._with(fresh, normals, new)

    def with_design_point(self, point: Float[Array, " dim"]) -> Self:
        offset, no = jnp.linalg.norm(point)[None], jnp.zeros(1, bool)
        new = Origins(offset, 0 * offset, no, jnp.full(1, -1, int), no, ~no)
        return self._with(~no, divide(point, offset)[None], new)

    def _with(self, fresh: Array, normals: Array, new: Origins) -> Self:
        """With the `fresh` ones, at a weight that only marks them as used."""
        rows = jax.tree.map(
            lambda *parts: jnp.concatenate(parts),
            (self.planes.weights, self.planes.normals, self.planes.offsets, self.origins),
            (jnp.where(fresh, 1e-10, 0).astype(normals.dtype), normals, new.offsets, new),
        )
        return self._heaviest_of(*rows)

    def with_weights(self, weights: Array) -> Self:
        return self._heaviest_of(weights, self.planes.normals, self.planes.offsets, self.origins)

    def thinned(self, key: PRNGKeyArray, planes: Planes) -> Self:
        """With the same planes weighed and moved, of which at most `most` are kept.

        Priority sampling (Duffield, Lund and Thorup 2007) keeps each region's expected weight,
        where keeping the heaviest would drop the regions that many light planes share.
        """
        weights = planes.weights
        priorities = weights / (1 - _random.uniform(key, weights.shape))
        bar = lax.top_k(priorities, self.most + 1)[0][-1]
        weights = jnp.where(priorities > bar, jnp.maximum(weights, bar), 0)
        shaped = replace(self, planes=planes)
        return shaped._heaviest_of(normalize(weights), planes.normals, planes.offsets, self.origins)

    def _heaviest_of(
        self, weights: Array, normals: Array, offsets: Array, origins: Origins
    ) -> Self:
        weights, order = lax.top_k(weights, len(self.planes.weights))
        normals, offsets, origins = jax.tree.map(lambda a: a[order], (normals, offsets, origins))
        return type(self)(
            Planes(weights, normals, offsets, self.planes.profile), origins, self.most
        )


def most_planes(dim: int, batch_size: int) -> int:
    return min(max(_USUAL_PLANES, 3 * dim // 2), _MOST_PLANES, _PLANES_PER_INPUT * dim, batch_size)


def tangent_planes(
    x: Float[Array, "n dim"],
    costs: Float[Array, " n"],
    slopes: Float[Array, "n dim"],
    boldness: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """The planes a . x = b where the tangents reach 0: a, b, step, if it is short, if usable."""
    largest = jnp.max(jnp.abs(slopes), axis=1)
    valid = jnp.all(jnp.isfinite(slopes), axis=1) & (largest > 0)
    # Scaled first, so that no square overflows.
    slopes = divide(jnp.where(valid[:, None], slopes, 0), largest[:, None])
    lengths = jnp.linalg.norm(slopes, axis=1)
    normals = -divide(slopes, lengths[:, None])
    along = jnp.sum(normals * x, axis=1)
    offsets = along + jnp.maximum(divide(divide(costs, largest), lengths), -_BEHIND)
    leading = sort(jnp.where(valid, along, 0))[-1 - jnp.sum(valid, dtype=int) // _LEADING_ONE_IN]
    limit = jnp.maximum(leading + boldness * _AHEAD, along)
    short, offsets = offsets > limit, jnp.minimum(offsets, limit)
    valid &= offsets > _NEAREST
    return normals, jnp.where(valid, offsets, 0), jnp.where(valid, offsets - along, 0), short, valid


def chosen(batch: Batch, pending: Array, count: int) -> tuple[Array, Array]:
    """Which `count` samples get a plane, as a row within each group; and of which margin.

    The batch is cut into groups of neighbouring rows, which spreads the choice over all of it. Each
    group serves one margin in turn, with its sample that is lowest there. Once that margin is not
    `pending`, the group gives its heaviest failure instead, if it has one.
    """
    values = grouped(followed(batch.margins).T, count)
    turn = jnp.arange(count) % values.shape[2]
    lowest = jnp.argmin(jnp.take_along_axis(values, turn[:, None, None], axis=2)[..., 0], axis=1)
    heaviness = grouped(
        jnp.where(jnp.min(batch.margins, axis=1) <= 0, batch.log_weights, -jnp.inf), count
    )
    fails = (jnp.max(heaviness, axis=1) > -jnp.inf) & ~pending[turn]
    row = jnp.where(fails, jnp.argmax(heaviness, axis=1), lowest)
    margins = picked(batch.margins, row)
    # Of margins over time, the first to fail is the cause, and the later ones its aftermath.
    margin = jnp.argmin(jnp.maximum(margins, 0), axis=1)
    return row, margin if values.shape[2] == 1 else jnp.where(fails, margin, turn)


def grouped(rows: Array, count: int) -> Array:
    return rows[: len(rows) // count * count].reshape(count, -1, *rows.shape[1:])


def picked(rows: Array, row: Int[Array, " count"]) -> Array:
    """One row of each group."""
    groups = grouped(rows, len(row))
    index = row.reshape(-1, *[1] * rows.ndim)
    return jnp.take_along_axis(groups, index, axis=1)[:, 0]
