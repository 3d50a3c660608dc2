"""A proposal class of the user's own."""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .....proposals import UserProposal
from ...._protocol import FITTED
from ...._settings import Settings
from ...._sums import log_prior
from .._learner import Learner, Lesson, summed


class OwnProposal(Learner):
    weights: Array
    model: UserProposal
    route: ClassVar[int] = FITTED
    exported_as: ClassVar[type] = UserProposal

    @classmethod
    def serves(cls, run: Settings) -> bool:
        return isinstance(run.method.proposal, type)

    @classmethod
    def empty(cls, run: Settings) -> Self:
        model = run.method._prior(run.plan, run.plan.batch_size)
        assert isinstance(model, UserProposal)
        return cls(jnp.zeros(1), model)

    def warmed(self, saved: UserProposal) -> Self:
        return replace(self, weights=(saved.prior_share < 1)[None].astype(float), model=saved)

    def insists(self, lesson: Lesson) -> Array:
        """The result shows it, so it is fitted at least once."""
        return (lesson.share == 0) & jnp.isfinite(lesson.level.log_failure)

    def wants(self, run: Settings, lesson: Lesson) -> Array:
        return jnp.any(lesson.level.targets > -jnp.inf)

    def fitted(self, run: Settings, lesson: Lesson, key: PRNGKeyArray, gradients: None) -> Self:
        fit = run.method._fit(key, lesson.batch.x, lesson.level.targets, self.model)
        return replace(self, weights=jnp.ones(1), model=fit.model)

    def log_ratio(self, x: Array) -> Array:
        return self.model.log_prob(x) - log_prior(x)

    def sums_of_ratios(self, x: Array, log_factors: Array) -> Array:
        return summed(self.log_ratio(x)[None], log_factors)

    def draw(self, quantiles: Array, noise: Array, key: PRNGKeyArray) -> Array:
        return self.model.sample(key, len(noise))

    def exported(self, rank: int) -> UserProposal:
        return self.model
