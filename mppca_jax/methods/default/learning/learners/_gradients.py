"""Tangent planes from the cost's own gradient."""

from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, PRNGKeyArray

from ....._numerics import by_rows, normalize, relative_weights
from ...._protocol import GRADIENTS
from ...._settings import Settings
from ...search import Modes
from .._learner import Lesson
from ._tangents import Chosen, Tangents, num_slopes

# Gradients must leave room for the round that tries their planes, and for the samples that gain.
_DIFFERENTIATING = 0.6


class GradientPlanes(Tangents):
    """The first fit spends half of its gradients at failures that the search left unexplained.

    Those lie in every mode, while a round's samples lie where the proposal has been already.
    """

    unexplained: Chosen
    route: ClassVar[int] = GRADIENTS

    @classmethod
    def serves(cls, run: Settings) -> bool:
        return run.gradients and run.has_tangents

    @classmethod
    def empty(cls, run: Settings) -> Self:
        none = jnp.zeros(num_slopes(run))
        x = jnp.zeros((len(none), run.plan.dim))
        return cls.with_no_planes(
            run, unexplained=Chosen(x, none.astype(int), none, none - jnp.inf)
        )

    def given(self, modes: Modes) -> Self:
        count, empty = len(self.unexplained.x), self.unexplained.log_weights
        tables = jnp.where(modes.unexplained[:, None], modes.x, 0), modes.margin, modes.cost
        x, margin, costs = (_spaced(table, count) for table in tables)
        return replace(self, unexplained=Chosen(x, margin, costs, empty))

    def chosen(self, run: Settings, lesson: Lesson) -> Chosen:
        own = super().chosen(run, lesson)
        waits = jnp.any(self.unexplained.x != 0, axis=1) & (self.num_fits == 0)
        return by_rows(waits & (own.log_weights == -jnp.inf), self.unexplained, own)

    def wants(self, run: Settings, lesson: Lesson) -> Array:
        affordable = run.affords(lesson.spent, run.plan.batch_size, _DIFFERENTIATING)
        return super().wants(run, lesson) & affordable

    @classmethod
    def num_gradients(cls, run: Settings) -> int:
        return num_slopes(run)

    def gradients_at(self, run: Settings, lesson: Lesson) -> tuple[Array, Array]:
        return self.chosen(run, lesson)[:2]

    def fitted(self, run: Settings, lesson: Lesson, key: PRNGKeyArray, gradients: Array) -> Self:
        chosen = self.chosen(run, lesson)
        planes = self.joined(lesson, chosen, gradients)
        used = planes.used.astype(float)
        # A failure's own plane stands for its part of the probability, which fills gaps.
        masses = normalize(relative_weights(chosen.log_weights / 2))
        claims = jnp.pad(masses, (0, len(self.offsets))) + jnp.sum(planes.weights, axis=1)
        claims = (planes.guessed_claims() + claims * used) * planes.trust**0.25
        # Where failure bulges toward the origin, every tangent lies too far out. So they all
        # retreat until as much lies beyond them as fails.
        beyond = jax.nn.logsumexp(log_ndtr(-planes.offsets), b=used / planes.shared)
        lacking = jnp.maximum(lesson.level.log_least - beyond, 0)
        offsets = jnp.sqrt(jnp.maximum(planes.offsets**2 - 2 * jnp.nan_to_num(lacking), 0.25))
        return replace(planes, offsets=offsets).thinned(claims, len(self.offsets), key)


def _spaced(table: Array, count: int) -> Array:
    """Its first rows at every other place among `count`, and zeros elsewhere."""
    rows = jnp.zeros((count, *table.shape[1:]), table.dtype)
    return rows.at[: 2 * len(table) : 2].set(table[: (count + 1) // 2])
