"""Find modes as tangent planes: one sample and its slope give a whole mode.

A system that can fail at any moment has a mode for every moment, which are too many to follow.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from ..... import _random
from ....._numerics import divide, matmul, normalize, relative_weights, sort
from .....proposals import MPPCA
from ...._protocol import GRADIENT_PRICE
from ...._records import first_to_fail
from ...._settings import Settings
from ...._thresholds import followed
from .._learner import Lesson
from .._planes import Planes, saved_planes

# The first shares of the three layers.
_PROFILE = 0.2, 0.5, 0.3
# A system over time has up to a mode for each input, and gets half as many planes again. Their
# densities take most of a run's time, which sets the cap.
_MOST_PLANES, _BLOCK = 2048, 64
# Fewer inputs get the planes that this many operations a sample pay for: one for each input, and so
# many for the layers.
_WORK, _WORK_OF_LAYERS = 80_000, 60
# A unit Gaussian at one design point has a variance of about 4. Twice that shows gaps.
_POOR_VARIANCE = 8.0
# Planes are found so many times at most, and again only while they have this share.
_MOST_FITS, _IN_USE = 4, 0.12
# A tangent is followed this far ahead of the leading tenth of the samples, or behind its own.
_REACH = 2.0
# A plane is refuted if this many times more lies beyond it than fails at all, and no use if it is
# nearer to the origin than this.
_REFUTED, _NEAREST = 20, 0.5
# Planes are neighbours from the first cosine on, and the same from the second.
_NEIGHBOURS, _SAME = 0.3, 0.998


def _num_slots(run: Settings) -> int:
    wanted = max(3 * run.plan.dim // 2, _WORK // (run.plan.dim + _WORK_OF_LAYERS))
    return -(-min(wanted, _MOST_PLANES, run.plan.batch_size) // _BLOCK) * _BLOCK


def num_slopes(run: Settings) -> int:
    """Those of one fit. As gradients, they cost a batch at most."""
    return run.in_rows(min(run.plan.batch_size / GRADIENT_PRICE, _num_slots(run)))


class Chosen(NamedTuple):
    """Samples, each with the index and the value of one margin, and its log-weight if it failed."""

    x: Array
    margin: Array
    costs: Array
    log_weights: Array


class Tangents(Planes):
    """A subclass says where the slopes come from.

    Attributes:
        found: the offset of each plane's own tangent, and the `trust` that this deserves.
        shared: how many planes each one overlapped at the last fit, itself included.
    """

    found: Float[Array, " planes"]
    trust: Float[Array, " planes"]
    shared: Float[Array, " planes"]
    num_fits: Array

    @classmethod
    def with_no_planes(cls, run: Settings, **more: Any) -> Self:
        none = jnp.zeros(_num_slots(run))
        fields = {"found": none, "trust": none, "shared": none + 1, "num_fits": jnp.zeros((), int)}
        return cls.with_slots(len(none), run.plan.dim, _BLOCK, **fields, **more)

    def wants(self, run: Settings, lesson: Lesson) -> Array:
        poor = ~lesson.level.arrived | (lesson.variance > _POOR_VARIANCE)
        useful = (self.num_fits == 0) | (lesson.share > _IN_USE)
        return poor & useful & (self.num_fits < _MOST_FITS)

    def _vouching(self, least: Array) -> Array:
        """Those at which a failure would be drawn often enough, by them or their neighbours.

        Nothing has checked a tangent. It may be one face of a corner, which then lies far beyond
        it, with all of its failures, and is never drawn.
        """
        return self.offsets**2 / 2 + jnp.log(jnp.sum(self.weights, axis=1) * self.shared) > least

    def chosen(self, run: Settings, lesson: Lesson) -> Chosen:
        """The samples that get a plane.

        The batch is cut into groups of neighbouring rows, which spreads the choice over all of it.
        Each group serves one margin in turn, with its sample that is lowest there. Once that margin
        has reached 0, the group gives its heaviest failure instead, if it has one.
        """
        batch, count = lesson.batch, num_slopes(run)

        def grouped(rows: Array) -> Array:
            return rows[: len(rows) // count * count].reshape(count, -1, *rows.shape[1:])

        values, heaviness = grouped(followed(batch.margins).T), grouped(lesson.level.failures)
        turn = jnp.arange(count) % values.shape[2]
        lowest = jnp.argmin(jnp.take_along_axis(values, turn[:, None, None], 2)[..., 0], axis=1)
        fails = (jnp.max(heaviness, axis=1) > -jnp.inf) & (lesson.level.thresholds.value[turn] == 0)
        row = jnp.where(fails, jnp.argmax(heaviness, axis=1), lowest)[:, None, None]
        x, margins = (
            jnp.take_along_axis(grouped(t), row, 1)[:, 0] for t in (batch.x, batch.margins)
        )
        margin, _ = first_to_fail(margins)
        margin = margin if values.shape[2] == 1 else jnp.where(fails, margin, turn)
        costs = jnp.take_along_axis(margins, margin[:, None], axis=1)[:, 0]
        return Chosen(x, margin, costs, jnp.where(fails, jnp.max(heaviness, axis=1), -jnp.inf))

    def joined(self, lesson: Lesson, chosen: Chosen, slopes: Array) -> Self:
        """A longer table, with the new planes before the old.

        Where the boundary bends, one tangent's offset is mostly noise. So each plane takes the mean
        of its neighbours'.
        """
        ceiling = jnp.logaddexp(lesson.level.log_failure, -math.log(len(lesson.batch.x)))
        new, old = _tangents(chosen, slopes, ceiling), (self.normals, self.found, self.trust)
        normals, found, trust = map(jnp.concatenate, zip(new, old, strict=True))
        cosines, used, order = matmul(normals, normals.T), trust > 0, jnp.arange(len(trust))
        near = jnp.where(cosines > _NEIGHBOURS, jnp.exp(3 * (cosines - 1)), 0)
        used &= ~jnp.any((cosines > _SAME) & used & (order < order[:, None]), axis=1)
        planes = replace(
            self,
            weights=jnp.pad(self.weights, ((len(slopes), 0), (0, 0))),
            normals=normals,
            offsets=jnp.where(used, divide(matmul(near, trust * found), matmul(near, trust)), 0),
            found=found,
            trust=trust,
        )
        return replace(planes, shared=planes.overlaps(cosines))

    def guessed_claims(self) -> Array:
        """Each plane's part of the probability, but no more than the median plane's.

        A tangent that misleads is often the nearest of all.
        """
        median = sort(jnp.where(self.used, self.offsets, 1e9))[self.num_components // 2]
        logs = jnp.where(self.used, -(jnp.maximum(self.offsets, median) ** 2) / 2, -jnp.inf)
        even = jnp.where(self.used, 1 / self.shared, 0)
        return normalize(relative_weights(logs) * even) + 0.2 * normalize(even)

    def thinned(self, claims: Array, count: int, key: PRNGKeyArray) -> Self:
        """With `count` planes, drawn by priority sampling (Duffield, Lund and Thorup 2007).

        That keeps each region's expected weight, where keeping the heaviest would drop the regions
        that many light planes share.
        """
        priorities, rows = lax.top_k(claims / (1 - _random.uniform(key, claims.shape)), count + 1)
        rows, kept = rows[:-1], (priorities[:-1] > 0).astype(float)
        claims = normalize(jnp.maximum(claims[rows], priorities[-1]) * kept)
        profile = normalize(jnp.sum(self.weights, axis=0) + jnp.array(_PROFILE) / 2)
        return replace(
            self,
            weights=jnp.outer(claims, profile),
            normals=self.normals[rows],
            offsets=self.offsets[rows] * kept,
            found=self.found[rows],
            trust=self.trust[rows] * kept,
            shared=self.shared[rows],
            num_fits=self.num_fits + 1,
        )

    def warmed(self, saved: MPPCA) -> Self:
        """A few planes are left to the search, which takes them as design points."""
        claims, points = saved_planes(saved, len(self.offsets))
        claims, points = (jnp.where(claims[_BLOCK - 1] > 0, table, 0) for table in (claims, points))
        planes, weights = self.through(points), jnp.outer(claims, jnp.array(_PROFILE))
        return replace(planes, weights=weights, found=planes.offsets, trust=1e-2 * jnp.sign(claims))


def _tangents(chosen: Chosen, slopes: Array, log_ceiling: Array) -> tuple[Array, ...]:
    """The planes a . x = b where the tangents reach 0: a, b, and a trust that is 0 for no plane."""
    largest = jnp.max(jnp.abs(slopes), axis=1)
    valid = jnp.all(jnp.isfinite(slopes), axis=1) & (largest > 0)
    # Scaled first, so that no square overflows.
    slopes = divide(jnp.where(valid[:, None], slopes, 0), largest[:, None])
    lengths = jnp.linalg.norm(slopes, axis=1)
    normals = -divide(slopes, lengths[:, None])
    along = jnp.sum(normals * chosen.x, axis=1)
    offsets = along + jnp.maximum(divide(divide(chosen.costs, largest), lengths), -_REACH)
    leading = sort(jnp.where(valid, along, 0))[-1 - jnp.sum(valid, dtype=int) // 10]
    limit = jnp.maximum(leading + _REACH, along)
    # An offset counts for less the further its tangent was followed. One that stops short is only a
    # bound, and of those the furthest counts most.
    trust = jnp.where(
        offsets > limit, 1e-12 * jnp.exp(2 * limit), (1 + (offsets - along) ** 2) ** -2
    )
    offsets = jnp.minimum(offsets, limit)
    beyond = log_ndtr(-offsets)
    valid &= (offsets > _NEAREST) & (beyond < log_ceiling + math.log(_REFUTED))
    return normals, jnp.where(valid, offsets, 0), jnp.where(valid, trust, 0)
