"""The fitted components: refitted to each level, and joined by scouts from a probe."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._numerics import divide, matmul, normalize, relative_weights, select
from ..proposals import GMM, MPPCA, Fit, eigh
from ._fitting import DEFAULT_COMPONENTS, with_weights
from ._levels import Lesson, Levels

# A component with less than this share of its margin's probability is dropped.
_LEAST_SHARE = 1e-4


class Components(eqx.Module):
    """The fitted model.

    Attributes:
        errors: the expected squared error of each mean.
        scouting: whether it holds components from a probe, which no level has weighed yet.
    """

    model: MPPCA | GMM
    errors: Array
    scouting: Array

    @classmethod
    def start(cls, model: MPPCA | GMM) -> Self:
        return cls(model, jnp.zeros_like(model.weights), jnp.bool_(False))

    @property
    def line_a_curve(self) -> Array:
        """Whether nearly all are in use, and they outnumber the directions of their span twice."""
        count, size = jnp.sum(self.model.weights > 0, dtype=float), self.model.num_components
        return ~self.scouting & (count >= size - 1) & (count > 2 * jnp.sum(self.span() ** 2))

    def span(self) -> Array:
        """Orthonormal or zero rows: the directions in which the means spread beyond the prior."""
        means = (
            self.model.means * jnp.sqrt(normalize((self.model.weights > 0).astype(float)))[:, None]
        )
        values, vectors = eigh(matmul(means, means.T))
        return (
            matmul(vectors.T, means)
            * divide(1, jnp.sqrt(jnp.where(values > 1, values, 0)))[:, None]
        )

    def refitted(
        self,
        fit: Callable[..., Fit],
        guarded: bool,
        lesson: Lesson,
        x: Array,
        levels: Levels,
        scale: Array,
        key: PRNGKeyArray,
    ) -> Self:
        """After a level, or after a probe if `scale` is over 1.

        The two share one call to `fit`, which is the largest part of the compiled program.
        """
        probing, previous = scale > 1, self.model
        if guarded:
            x, previous = x / scale, with_weights(previous, jnp.where(probing, 0, previous.weights))
        many_scouts = self.scouting & (jnp.sum(self.model.weights > 0) > DEFAULT_COMPONENTS)
        options = {
            "scores": lesson.scores,
            "thin": levels.tracks.arrived,
            "bold": probing | many_scouts,
        }
        found = fit(key, x, lesson.targets, previous, **options)
        model = _allotted(found, lesson, levels.arrived) if guarded else found.model
        model = select(jnp.sum(found.sizes) > 0, model, self.model)
        after = type(self)(model, found.errors, jnp.bool_(False))
        return select(probing, self._with_scouts(found, scale), after) if guarded else after

    def _with_scouts(self, found: Fit, scale: Array) -> Self:
        """With a unit Gaussian at each cluster of the probe's samples over `scale`."""
        model, centres = self.model, found.model.means
        assert isinstance(model, MPPCA)
        real = (found.sizes >= 2) & (jnp.sum(centres**2, axis=1) > 0.3)
        scouts = MPPCA(
            jnp.where(real, normalize(found.sizes), 0),
            scale * centres,
            jnp.zeros_like(model.basis),
            jnp.ones_like(model.variances),
            jnp.ones_like(model.noise_variance),
        )
        both = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), model, scouts)
        weights, kept = lax.top_k(both.weights, model.num_components)
        both = with_weights(jax.tree.map(lambda field: field[kept], both), normalize(weights))
        return select(jnp.any(real), replace(self, model=both, scouting=jnp.bool_(True)), self)


def _allotted(fit: Fit, lesson: Lesson, arrived: Array) -> MPPCA | GMM:
    """The fitted model without its negligible components, and with each one's true share."""
    weights, elite = fit.model.weights, jnp.isfinite(lesson.targets).astype(float)
    # A scout's uneven weights understate its share by orders of magnitude.
    uneven = fit.sizes < 0.2 * matmul(fit.memberships, elite)
    kept = weights > jnp.where(uneven, _LEAST_SHARE**2, _LEAST_SHARE)
    kept &= fit.sizes >= jnp.minimum(2, jnp.max(fit.sizes))
    # The fit gave every margin the same total; the estimate wants each mode's true share.
    shares = normalize(matmul(fit.memberships, relative_weights(lesson.failures)))
    shares = jnp.where(arrived, shares + _LEAST_SHARE * weights, weights)
    return with_weights(fit.model, normalize(jnp.where(kept, shares, 0)))
