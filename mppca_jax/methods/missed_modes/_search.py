"""Look for failure modes by their distance, wherever the cost may lead.

A search samples the prior with every input scaled by s > 1. A mode at distance b from the origin
then fails with chance Phi(-b / s), whatever the dimension and however the cost slopes on the way.
In high dimension these samples' weights say nothing, so none enters the estimate. Their failures
are kept until something explains them.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Bool, Float

from ..._numerics import divide, matmul
from ...diagnostics import detection_limit

# The first scale meets a mode of 1e-7 once in 25 samples, and a narrow one about once in 200.
# Beyond the last, simulators often break down. Below the least, a search shows nothing new.
_LEAST_SCALE, _FIRST_SCALE, _LAST_SCALE = 1.15, 3.0, 4.0
# The scale moves by this factor while the share that fails is outside this range. With more
# failures, the known modes hide the others.
_STEP, _FEW, _MANY = 1.15, 0.15, 0.6
# If a smaller share fails, the search goes on until the scale is at its last.
_HARDLY_ANY = 0.02
# So many safe samples would have met a narrow mode five times. A small budget stops at
# this many batches.
_ENOUGH, _MOST_BATCHES = 1000, 5
# So many failures of the prior itself show a mode with 5% of the probability, 19 times in 20.
_PLENTY = 60
# A second search widens the prior by this share of the first one's widening. Few modes then fail
# together, and a count says nearly as much as a weight.
_NEARER = 1 / 3
# Half of a batch may fail, and a small batch is repeated.
_LEAST_SLOTS = 1024
# A design point explains the failures behind its plane up to e^this times its own weight.
SLACK = 2.0


class Search(eqx.Module):
    """The search so far.

    Attributes:
        is_near: whether it has started again at a smaller scale.
        scale: that of the next batch.
        num_samples: those drawn so far, and `num_safe` of them did not fail.
        x: the failures, in the slots that are `kept`.
        followed: those that were followed in vain, or to a design point.
        closeness: to the nearest design point's plane; see `closeness_to`.
        covered: those that the proposal explains.
        num_as_wide: the safe samples of at least that scale.
        limit: the least probability of a half-space that it would have met 19 times in 20.
    """

    is_due: Bool[Array, ""]
    had_a_pilot: Bool[Array, ""]
    is_near: Bool[Array, ""]
    scale: Float[Array, ""]
    num_samples: Float[Array, ""]
    num_safe: Float[Array, ""]
    num_as_wide: Float[Array, ""]
    x: Float[Array, "slots dim"]
    kept: Bool[Array, " slots"]
    followed: Bool[Array, " slots"]
    closeness: Float[Array, " slots"]
    covered: Bool[Array, " slots"]
    limit: Float[Array, ""]

    @classmethod
    def start(cls, size: int, dim: int, is_due: bool, has_a_pilot: bool) -> Self:
        slots = min(max(size // 2, _LEAST_SLOTS), _MOST_BATCHES * size)
        none, zero = jnp.zeros(slots, bool), jnp.zeros(())
        counts = (
            jnp.bool_(is_due),
            jnp.bool_(not has_a_pilot),
            jnp.bool_(False),
            zero + _FIRST_SCALE,
            zero,
            zero,
            zero,
        )
        return cls(
            *counts,
            jnp.zeros((slots, dim)),
            none,
            none,
            jnp.full(slots, -jnp.inf, float),
            none,
            zero + 1,
        )

    def after_the_prior(self, num_failed: Array) -> Self:
        return replace(self, is_due=self.is_due & (num_failed < _PLENTY))

    def ladder(self, size: int) -> Float[Array, " size"]:
        """The scales of a small pilot, half of which climbs up from the prior's."""
        return jnp.minimum(1 + (self.scale - 1) * jnp.linspace(0, 2, size), self.scale)

    def after_the_pilot(self, failed: Bool[Array, " n"]) -> Self:
        """Where modes are many, the ladder fails from some scale on. That is the one to keep."""
        row = jnp.maximum(jnp.sum(~failed) - 1, 0)
        scale = jnp.maximum(self.ladder(len(failed))[row], _LEAST_SCALE)
        return replace(self, scale=scale, had_a_pilot=jnp.bool_(True))

    def with_batch(self, x: Float[Array, "n dim"], failed: Bool[Array, " n"]) -> Self:
        # The slots fill while the scale is too large, when known modes hide the others. So new
        # failures take the place of old ones.
        kept, rows = lax.top_k(jnp.concatenate([failed, self.kept]).astype(float), len(self.kept))
        safe, samples = jnp.sum(~failed, dtype=float), self.num_samples + len(x)
        share = 1 - (self.num_safe + safe) / samples
        factor = jnp.where(share < _FEW, _STEP, jnp.where(share > _MANY, 1 / _STEP, 1))
        scale = jnp.where(share < _HARDLY_ANY, _LAST_SCALE, self.scale * factor)
        scale = jnp.clip(scale, _LEAST_SCALE, _LAST_SCALE)
        due = (self.num_safe + safe < _ENOUGH) | ((share < _HARDLY_ANY) & (scale > self.scale))
        due &= ~self.is_near & (samples < _MOST_BATCHES * len(x))
        # The limit counts only safe samples, since a known mode may hide another in the rest.
        # They are less spread than all are, since the furthest fail.
        as_wide = self.num_as_wide + safe
        spread = jnp.sqrt(divide(jnp.sum(jnp.mean(x**2, axis=1), where=~failed), safe))
        return replace(
            self,
            is_due=due,
            scale=jnp.where(due, scale, self.scale),
            num_samples=samples,
            num_safe=self.num_safe + safe,
            num_as_wide=jnp.where(scale > self.scale, 0, as_wide),
            x=jnp.concatenate([x, self.x])[rows],
            kept=kept > 0,
            limit=jnp.minimum(self.limit, detection_limit(spread, as_wide)),
        )

    def nearer(self) -> Self:
        """Started again, for one batch. How far it has looked still stands."""
        fresh = self.start(1, 1, is_due=True, has_a_pilot=False)
        return replace(
            fresh,
            is_near=jnp.bool_(True),
            scale=1 + (self.scale - 1) * _NEARER,
            x=self.x,
            closeness=jnp.full_like(self.closeness, -jnp.inf),
            limit=self.limit,
            **dict.fromkeys(("kept", "followed", "covered"), jnp.zeros_like(self.kept)),
        )

    @property
    def log_counted(self) -> Array:
        """`log_guessed`, if the search was near enough for that to count."""
        return jnp.where(self.is_near, self.log_guessed, -jnp.inf)

    @property
    def log_guessed(self) -> Array:
        """The log-probability of a half-space that fails as often as the unexplained do."""
        return log_ndtr(self.scale * ndtri(self.unexplained_rate))

    @property
    def unexplained_rate(self) -> Array:
        """Their share of all the samples."""
        return self.failing_share * self.unexplained_share

    @property
    def is_crowded(self) -> Bool[Array, ""]:
        return self.failing_share > _FEW

    @property
    def unexplained(self) -> Bool[Array, " slots"]:
        return self.kept & (self.closeness < -SLACK) & ~self.covered

    @property
    def waiting(self) -> Bool[Array, " slots"]:
        """The unexplained failures that have yet to be followed."""
        return self.unexplained & ~self.followed

    @property
    def failing_share(self) -> Array:
        return divide(self.num_samples - self.num_safe, self.num_samples)

    @property
    def unexplained_share(self) -> Array:
        """Of the failures."""
        return divide(jnp.sum(self.unexplained, dtype=float), jnp.sum(self.kept, dtype=float))


def closeness_to(design_point: Float[Array, " dim"], x: Float[Array, "n dim"]) -> Array:
    """log(weight at the design point / weight at x), for a unit Gaussian at the design point."""
    return matmul(x, design_point) - jnp.sum(design_point**2)
