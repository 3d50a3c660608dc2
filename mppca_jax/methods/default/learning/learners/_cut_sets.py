"""A component for each cut set that was found."""

from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ....._numerics import effective_size, normalize, relative_weights, select
from .....proposals import CutSets, WithParts
from ...._protocol import CUT_SETS
from ...._settings import Settings
from ...cutting import no_cut_sets
from ...search import Modes
from .._learner import Learner, Lesson, summed

# The first shares of the layers.
_PROFILE = 0.55, 0.3, 0.15
# A set claims its chance to this power, since it may stand for unfound ones too.
_POWER = 0.9
# The least likely sets are left out while they hold under this share together.
_NEGLIGIBLE = 1e-3
# An elite that is worth fewer samples than this no longer follows the probability.
_LOST = 5


class BrokenParts(Learner):
    weights: Array
    sets: CutSets
    route: ClassVar[int] = CUT_SETS
    exported_as: ClassVar[type] = WithParts

    @classmethod
    def serves(cls, run: Settings) -> bool:
        return run.has_parts

    @classmethod
    def empty(cls, run: Settings) -> Self:
        sets = no_cut_sets(run)
        return cls(sets.weights, sets)

    def given(self, modes: Modes) -> Self:
        assert modes.system is not None
        found = type(self)(0 * self.weights, modes.system.cut_sets)
        found = select(modes.withheld, found, found._offered())
        return select(found.sets.used[0], found, self)

    def warmed(self, saved: WithParts) -> Self:
        sets = saved.cut_sets
        fits = jax.tree.map(jnp.shape, sets) == jax.tree.map(jnp.shape, self.sets)
        return type(self)(sets.weights, sets) if fits else self

    def insists(self, lesson: Lesson) -> Array:
        """Withheld sets are offered once the levels have arrived, or have lost their way."""
        lost = effective_size(relative_weights(lesson.level.targets)) < _LOST
        return self.sets.used[0] & (lesson.share == 0) & (lesson.level.arrived | lost)

    def wants(self, run: Settings, lesson: Lesson) -> Array:
        return self.insists(lesson)

    def fitted(self, run: Settings, lesson: Lesson, key: PRNGKeyArray, gradients: None) -> Self:
        return self._offered()

    def _offered(self) -> Self:
        masses = normalize(relative_weights(self.sets.log_masses))
        claims = jnp.where(jnp.cumsum(masses[::-1])[::-1] > _NEGLIGIBLE, masses**_POWER, 0)
        profile = normalize(jnp.array(_PROFILE[: self.weights.shape[1]]))
        return replace(self, weights=jnp.outer(normalize(claims), profile))

    @property
    def num_components(self) -> Array:
        return jnp.sum(jnp.any(self.weights > 0, axis=1), dtype=int)

    def log_ratio(self, x: Array) -> Array:
        return self.exported(0).log_ratio(x)

    def sums_of_ratios(self, x: Array, log_factors: Array) -> Array:
        def visit(block: CutSets, start: Array, table: Array) -> Array:
            sums = summed(block.layer_log_ratios(x).reshape(-1, len(x)), log_factors)
            return lax.dynamic_update_slice_in_dim(
                table, sums.reshape(block.weights.shape), start, 0
            )

        return self.sets.over_blocks(visit, jnp.zeros_like(self.weights))

    def draw(self, quantiles: Array, noise: Array, key: PRNGKeyArray) -> Array:
        return self.exported(0).draw(quantiles, noise)

    def exported(self, rank: int) -> CutSets:
        return replace(self.sets, weights=self.weights)
