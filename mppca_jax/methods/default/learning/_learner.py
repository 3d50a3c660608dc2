"""What a learner is. To add one, write a file in `learners/` and list its class there."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...._numerics import divide, effective_size, relative_weights
from ....proposals import MPPCA
from ..._levels import Level
from ..._protocol import Batch
from ..._settings import Settings
from ...missed_modes import LARGEST_LOG
from ..search import Modes

# Weights are raised to the first of these powers that leaves them worth this share of the samples.
_POWERS, _WORTH = (1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0), 0.2


class Lesson(NamedTuple):
    """The last round, as a learner sees it.

    Attributes:
        variance: the relative variance that the proposal's weights promise without a new fit.
        share: the learner's part of the proposal, or 0 if it has offered nothing.
    """

    batch: Batch
    level: Level
    variance: Array
    share: Array
    spent: Array


class Learner(eqx.Module):
    """A density that is a mixture of parts, and the way in which it learns.

    Attributes:
        weights: of the parts. They sum to 1, or are all 0 while it has nothing to offer. The
            stage sets them again after each round; a table of them by whole rows and columns.
        route: what a result calls it.
        exported_as: the class of what `exported` gives, and `warmed` takes.
    """

    weights: eqx.AbstractVar[Float[Array, " *parts"]]
    route: ClassVar[int]
    exported_as: ClassVar[type] = MPPCA

    @classmethod
    def serves(cls, run: Settings) -> bool:
        """Whether this run has a use for it."""
        return True

    @classmethod
    @abc.abstractmethod
    def empty(cls, run: Settings) -> Self:
        """With nothing to offer yet."""

    @abc.abstractmethod
    def log_ratio(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """log(density / prior)."""

    @abc.abstractmethod
    def sums_of_ratios(self, x: Array, log_factors: Float[Array, " n"]) -> Float[Array, " *parts"]:
        """For each part, its density over the prior's, `summed` with these factors."""

    @abc.abstractmethod
    def draw(self, quantiles: Float[Array, " n"], noise: Array, key: PRNGKeyArray) -> Array:
        """A sample for each standard normal row, from the part at that quantile of `weights`."""

    @abc.abstractmethod
    def exported(self, rank: int) -> Any:
        """The same density as an `MPPCA` of this rank, for the result."""

    # To learn from the search, from an earlier run, or from a round, override these.

    def given(self, modes: Modes) -> Self:
        return self

    def warmed(self, saved: Any) -> Self:
        return self

    def wants(self, run: Settings, lesson: Lesson) -> Array:
        """Whether a fit to this round is worth its price."""
        return jnp.bool_(False)

    def insists(self, lesson: Lesson) -> Array:
        """Whether its fit is worth another round, however good the proposal looks without it."""
        return jnp.bool_(False)

    def fitted(self, run: Settings, lesson: Lesson, key: PRNGKeyArray, gradients: Any) -> Self:
        return self

    @classmethod
    def num_gradients(cls, run: Settings) -> int:
        """How many a fit takes, at the samples and of the margins that `gradients_at` gives."""
        return 0

    def gradients_at(self, run: Settings, lesson: Lesson) -> tuple[Array, Array]:
        raise NotImplementedError

    def explains(self, x: Float[Array, "n dim"], least: Array) -> Bool[Array, " n"]:
        """Whether it could have drawn failures like these, which come from a widened prior."""
        return self.log_ratio(x) > least

    @property
    def reserve(self) -> Array | float:
        """A share that it keeps for failures that the rounds may be too short to draw."""
        return 0.0

    @property
    def num_components(self) -> Array:
        return jnp.sum(self.weights > 0, dtype=int)


def summed(log_ratios: Float[Array, "parts n"], log_factors: Float[Array, " n"]) -> Array:
    return jnp.sum(jnp.exp(jnp.minimum(log_ratios + log_factors, LARGEST_LOG)), axis=1)


def tempered(log_weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Weights that add up to their effective size. A few heavy ones would teach a fit nothing."""
    elite = log_weights > -jnp.inf
    each = relative_weights(jnp.where(elite, jnp.outer(jnp.array(_POWERS), log_weights), -jnp.inf))
    weights = each[jnp.argmax(effective_size(each) >= _WORTH * jnp.sum(elite, dtype=float))]
    return weights * worth(weights)


def worth(weights: Array) -> Array:
    """The factor that makes each row add up to its effective size."""
    return divide(jnp.sum(weights, -1, keepdims=True), jnp.sum(weights**2, -1, keepdims=True))
