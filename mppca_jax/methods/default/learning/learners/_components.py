"""Low-rank Gaussians, from the guarded fit to each round's elite."""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ....._numerics import normalize, select
from .....proposals import MPPCA, Defended
from ...._fitting import allotted
from ...._protocol import FITTED
from ...._settings import Settings
from ...._warm_start import saved_components
from ...search import Modes
from .._learner import Learner, Lesson, summed
from .._planes import is_plane


class Components(Learner):
    """Each part is a component together with its defensive one.

    Attributes:
        model: the last fit, toward whose means the next one is shrunk.
    """

    weights: Array
    model: MPPCA
    reach: Array
    route: ClassVar[int] = FITTED

    @classmethod
    def serves(cls, run: Settings) -> bool:
        return run.method.proposal == "mppca"

    @classmethod
    def empty(cls, run: Settings) -> Self:
        model = run.method._prior(run.plan, run.plan.batch_size)
        assert isinstance(model, MPPCA)
        return cls(0 * model.weights, model, jnp.ones(()))

    def given(self, modes: Modes) -> Self:
        """Design points have no sampling noise, so the first fit starts from them."""
        model, count = self.model, self.model.num_components
        points = jnp.pad(modes.points, ((0, count), (0, 0)))[:count]
        found = normalize(jnp.any(points != 0, axis=1).astype(float))
        seeded = replace(model, weights=found, means=points)
        return replace(
            self,
            model=select(
                (found[0] > 0) & ~modes.withheld & ~jnp.any(self.weights > 0), seeded, model
            ),
        )

    def warmed(self, saved: MPPCA) -> Self:
        model, any_found = saved_components(saved, self.model, is_plane(saved))
        return replace(self, weights=jnp.where(any_found, model.weights, 0), model=model)

    def wants(self, run: Settings, lesson: Lesson) -> Array:
        return jnp.any(lesson.level.targets > -jnp.inf)

    def fitted(self, run: Settings, lesson: Lesson, key: PRNGKeyArray, gradients: None) -> Self:
        level, method = lesson.level, run.method
        fit = method._fit(key, lesson.batch.x, level.targets, self.model, **level.guards)
        model = allotted(fit, level)
        sampler = method._sampler(model, level.arrived, 0.0)
        assert isinstance(model, MPPCA) and isinstance(sampler, Defended)
        return type(self)(sampler.core.weights, model, sampler.reach)

    @property
    def _defended(self) -> Defended:
        return Defended(replace(self.model, weights=self.weights), self.reach, jnp.zeros(()))

    def log_ratio(self, x: Array) -> Array:
        return self._defended.log_ratio(x)

    def sums_of_ratios(self, x: Array, log_factors: Array) -> Array:
        return summed(self._defended.component_log_ratios(x), log_factors)

    def explains(self, x: Array, least: Array) -> Array:
        """Far out, a wide component would claim every failure. So each has the prior's width."""
        ones = jnp.ones_like(self.model.variances), jnp.ones_like(self.weights)
        plain = replace(self.model, variances=ones[0], noise_variance=ones[1])
        return replace(self, model=plain).log_ratio(x) > least

    def draw(self, quantiles: Array, noise: Array, key: PRNGKeyArray) -> Array:
        return self._defended.coloured(quantiles, noise)

    def exported(self, rank: int) -> MPPCA:
        return self._defended.flattened()
