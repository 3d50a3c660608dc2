"""Mixtures of independent inputs, with their own chances, fitted to the elite by EM."""

from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..... import _random
from ....._numerics import divide, matmul, normalize, pick
from .....inputs import FEW_CELLS, Parts
from .....proposals import Products, WithParts, cells_of, log_ratios_at
from ...._protocol import INDEPENDENT
from ...._settings import Settings
from ...search import Modes
from .._learner import Learner, Lesson, summed, tempered, worth
from .._pooling import log_ratios_for, smoothed

# Mixtures of so many components are fitted side by side, and the shares then choose among them.
# Tables of few cells are small enough for the larger ones.
_SIZES, _LARGER_SIZES = (1, 3, 12), (1, 8, 32)
_ITERATIONS = 4
# The heaviest so many samples are kept for a fit.
_MOST_SAMPLES = 1024
# The samples of earlier rounds count for this much at each later one.
_FADING = 0.7
# Beside a proposal with a lower variance than this, a first fit is not worth its time. Nor is a
# later one, with under this share.
_GOOD_VARIANCE, _IN_USE = 4.0, 0.08
# But weights cannot show what is never drawn. So after cut sets it insists on a fit for each of
# these shares of the search's failures that they fall short of explaining.
_EXPLAINED = 0.97, 0.9, 0.8
# It then also keeps this share of the proposal.
_RESERVE = 0.25


class IndependentInputs(Learner):
    """The mixtures, and the failures that they were fitted to.

    Attributes:
        counts: how many equally weighted samples each row of `x` is worth.
        fits_owed: how many more it insists on.
        is_needed: whether the search left failures that only it may cover.
    """

    weights: Array
    parts: Parts
    log_ratios: Float[Array, "dim cells components"]
    x: Float[Array, "samples dim"]
    counts: Float[Array, " samples"]
    fits_owed: Array
    is_needed: Array
    route: ClassVar[int] = INDEPENDENT
    exported_as: ClassVar[type] = WithParts

    @classmethod
    def serves(cls, run: Settings) -> bool:
        return run.has_parts

    @classmethod
    def empty(cls, run: Settings) -> Self:
        dim, size = run.plan.dim, min(run.plan.batch_size, _MOST_SAMPLES)
        table = jnp.zeros((dim, run.plan.num_cells, sum(_sizes(run.plan.num_cells))))
        parts = Parts.blank(dim, run.plan.num_cells)
        return cls(
            table[0, 0],
            parts,
            table,
            jnp.zeros((size, dim)),
            jnp.zeros(size),
            jnp.zeros((), int),
            jnp.bool_(False),
        )

    def given(self, modes: Modes) -> Self:
        """A saved table serves only the cells that it was made for."""
        system = modes.system
        assert system is not None
        weights = jnp.where(jnp.all(self.parts.edges == system.parts.edges), self.weights, 0)
        gaps = modes.explained_share < jnp.array(_EXPLAINED)
        follows = system.cut_sets.used[0] & ~modes.withheld
        owed = jnp.sum(gaps.at[0].max(~system.are_all) & follows, dtype=int)
        return replace(
            self, parts=system.parts, weights=weights, fits_owed=owed, is_needed=gaps[0] & follows
        )

    def warmed(self, saved: WithParts) -> Self:
        model = saved.products
        if model.log_ratios.shape != self.log_ratios.shape:
            return self
        parts = replace(self.parts, edges=model.edges)
        return replace(self, weights=model.weights, parts=parts, log_ratios=model.log_ratios)

    @property
    def reserve(self) -> Array:
        return jnp.where(self.is_needed, _RESERVE, 0).astype(float)

    def insists(self, lesson: Lesson) -> Array:
        return (self.fits_owed > 0) & jnp.any(lesson.level.targets > -jnp.inf)

    def wants(self, run: Settings, lesson: Lesson) -> Array:
        poor = ~lesson.level.arrived | (lesson.variance > _GOOD_VARIANCE)
        needed = jnp.where(lesson.share > 0, lesson.share > _IN_USE, poor)
        return (needed | (self.fits_owed > 0)) & jnp.any(lesson.level.targets > -jnp.inf)

    def fitted(self, run: Settings, lesson: Lesson, key: PRNGKeyArray, gradients: None) -> Self:
        both = jnp.concatenate([tempered(lesson.level.targets), _FADING * self.counts])
        counts, rows = lax.top_k(both, len(self.counts))
        x = jnp.concatenate([lesson.batch.x, self.x])[rows]
        cells, sizes = cells_of(self.parts.edges, x), _sizes(run.plan.num_cells)
        same_mixture = np.equal.outer(*[np.repeat(np.arange(len(sizes)), sizes)] * 2).astype(
            x.dtype
        )

        def iterate(_: int, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            own = _memberships(now[0], sizes) * counts
            table = log_ratios_for(
                self.parts, x, cells, (own * jnp.minimum(worth(own), worth(counts))).T
            )
            weights = divide(jnp.sum(own, axis=1), jnp.sum(counts))
            return log_ratios_at(table, cells) + jnp.log(weights)[:, None], table, weights

        start = self._likeness(x, cells, counts, key), self.log_ratios, self.weights
        _, table, weights = lax.fori_loop(0, _ITERATIONS, iterate, start)
        weights = normalize(weights * (matmul(same_mixture, self.weights) + 0.1))
        # Failures are of use to the next fit too, but the elite of a higher threshold is not.
        counts = jnp.where(lesson.level.arrived, counts, 0)
        return replace(
            self,
            weights=weights,
            log_ratios=table,
            x=x,
            counts=counts,
            fits_owed=self.fits_owed - 1,
        )

    def _likeness(self, x: Array, cells: Array, counts: Array, key: PRNGKeyArray) -> Array:
        """Of each sample to one that is drawn for each component, by what stands out in that."""
        parts = self.parts
        x = jnp.where(parts.is_discrete, 2 * jnp.sign(cells - parts.median_cells).astype(float), x)
        seeds = x[pick(counts, _random.uniform(key, self.weights.shape))]
        seeds = jnp.where(parts.is_discrete, seeds, smoothed(parts, seeds.T, jnp.ones(())).T)
        return (matmul(seeds, x.T) - jnp.sum(seeds**2, axis=1, keepdims=True) / 2) / 2

    def log_ratio(self, x: Array) -> Array:
        return self.exported(0).log_ratio(x)

    def sums_of_ratios(self, x: Array, log_factors: Array) -> Array:
        return summed(self.exported(0).component_log_ratios(x), log_factors)

    def explains(self, x: Array, least: Array) -> Array:
        """Each input of a widened sample adds to its ratio, whether or not it is why that fails."""
        return jnp.zeros(len(x), bool)

    def draw(self, quantiles: Array, noise: Array, key: PRNGKeyArray) -> Array:
        return self.exported(0).draw(quantiles, noise, key)

    def exported(self, rank: int) -> Products:
        return Products(self.weights, self.parts.edges, self.parts.is_discrete, self.log_ratios)


def _memberships(log_densities: Float[Array, "components n"], sizes: tuple[int, ...]) -> Array:
    mixtures = jnp.split(log_densities, np.cumsum(sizes)[:-1])
    return jnp.concatenate([jax.nn.softmax(rows, axis=0) for rows in mixtures])


def _sizes(num_cells: int) -> tuple[int, ...]:
    return _LARGER_SIZES if num_cells <= FEW_CELLS else _SIZES
