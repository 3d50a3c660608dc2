"""How the levels have been going: whether another would pay, and how much each counts.

The measure is the relative variance of a level's weights, on samples that its proposal had not
seen. With a variance V, n more samples would give a relative error of sqrt(V / n).
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ._level import Levels

# The best Gaussian beyond a plane leaves a variance of about 1, so below that little is left to
# gain.
_WORTH_A_LEVEL = 1.0
# The levels at threshold 0 that a proposal gets before it is judged, and in all. The first was
# drawn before the fit had seen a failure, and after six the variance only wanders.
_SETTLING, _MOST_REFITS = 2, 6
# A variance that falls by this factor in a level is still falling fast.
_FAST = 2


class Trend(eqx.Module):
    """The little of the levels' past that the rules need."""

    slow_levels: Array
    levels_at_zero: Array  # since the last one above 0, or since new parts were added
    variances: Array  # in the last level, and in the one before
    bulk_variances: Array  # the same without the heaviest weights

    @classmethod
    def start(cls) -> Self:
        none, unknown = jnp.zeros((), int), jnp.full(2, jnp.inf, float)
        return cls(none, none, unknown, unknown)

    def after(self, levels: Levels) -> Self:
        return type(self)(
            self.slow_levels + levels.slow.astype(int),
            jnp.where(levels.arrived, jnp.where(levels.upset, 1, self.levels_at_zero + 1), 0),
            jnp.stack([levels.elite.variance, self.variances[0]]),
            jnp.stack([levels.elite.bulk_variance, self.bulk_variances[0]]),
        )

    def before_testing(self, untested: Array) -> Self:
        """With an `untested` mode, the levels so far were too low, and it has to settle again."""
        return replace(self, levels_at_zero=jnp.where(untested, 0, self.levels_at_zero))

    @property
    def variance(self) -> Array:
        return self.variances[0]

    @property
    def may_be_judged(self) -> Array:
        return self.levels_at_zero >= _SETTLING

    @property
    def is_settled(self) -> Array:
        return self.levels_at_zero > _SETTLING

    @property
    def may_improve(self) -> Array:
        return (self.variance > _WORTH_A_LEVEL) & (self.levels_at_zero < _MOST_REFITS)

    @property
    def has_slowed(self) -> Array:
        return self.bulk_variances[0] > self.bulk_variances[1] / _FAST

    def discount(self, num_batches: Array) -> Array:
        """After a level, the factor on the batches so far. The one that first reached 0 is dropped.

        Levels count by the square root of their number (Owen and Zhou 2020), and for far less while
        the variance is still falling fast. That is read from the bulk of the weights, since a
        factor that saw the heaviest would favour the batches that missed them.
        """
        number = jnp.maximum(self.levels_at_zero, 1).astype(float)
        factor = jnp.minimum(
            jnp.sqrt(number / (number + 1)), _FAST * self.bulk_variances[0] / self.bulk_variances[1]
        )
        first = jnp.where(num_batches > 1, 0, 1)  # the prior's own batch is as good as any
        return jnp.nan_to_num(jnp.where(self.levels_at_zero > 1, factor, first))
