"""The fitted components: refitted to each level, and joined by new ones from a search."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ...._numerics import divide, matmul, normalize, relative_weights, select
from ....proposals import MPPCA, Fit, Model, eigh
from ..._fitting import DEFAULT_COMPONENTS, MixtureMethod, with_weights
from ..phases import Elite, Levels

# A component with less than this share of its margin's probability is dropped.
_LEAST_SHARE = 1e-4
# One sample is no cluster.
_LEAST_SIZE = 2
# A cluster of a search this near to the origin, squared, is only the bulk of the prior.
_NEAREST = 0.3
# A component's weights are uneven if they are worth less than this share of its samples.
_UNEVEN = 0.2


class Components(eqx.Module):
    """The fitted model.

    Attributes:
        errors: the expected squared error of each mean.
        untested: whether it holds components from a search, which no level has weighed yet.
    """

    model: Model
    errors: Array
    untested: Array

    @classmethod
    def start(cls, model: Model) -> Self:
        return cls(model, jnp.zeros_like(model.weights), jnp.bool_(False))

    @property
    def line_a_curve(self) -> Array:
        """Whether nearly all are in use, and they outnumber the directions of their span twice."""
        count, size = jnp.sum(self.model.weights > 0, dtype=float), self.model.num_components
        return ~self.untested & (count >= size - 1) & (count > 2 * jnp.sum(self.span() ** 2))

    def span(self) -> Array:
        """Orthonormal or zero rows: the directions in which the means spread beyond the prior."""
        assert isinstance(self.model, MPPCA)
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
        method: MixtureMethod,
        elite: Elite,
        x: Array,
        levels: Levels,
        scale: Array,
        key: PRNGKeyArray,
    ) -> Self:
        """After a level, or after a search if `scale` is over 1.

        The two share one call to the fit, which is the largest part of the compiled program.
        """
        searching, previous, guarded = scale > 1, self.model, method._is_guarded
        if guarded:
            x, previous = (
                x / scale,
                with_weights(previous, jnp.where(searching, 0, previous.weights)),
            )
        many_new = self.untested & (jnp.sum(self.model.weights > 0) > DEFAULT_COMPONENTS)
        options = {
            "scores": elite.scores,
            "thin": levels.thresholds.arrived,
            "bold": searching | many_new,
        }
        found = method._fit(key, x, elite.targets, previous, **options)
        model = _allotted(found, elite, levels.arrived) if guarded else found.model
        model = select(jnp.sum(found.sizes) > 0, model, self.model)
        after = type(self)(model, found.errors, jnp.bool_(False))
        return select(searching, self._with_new(found, scale), after) if guarded else after

    def _with_new(self, found: Fit, scale: Array) -> Self:
        """With a unit Gaussian at each cluster of the search's samples over `scale`."""
        assert isinstance(self.model, MPPCA) and isinstance(found.model, MPPCA)
        model, centres = self.model, found.model.means
        real = (found.sizes >= _LEAST_SIZE) & (jnp.sum(centres**2, axis=1) > _NEAREST)
        new = MPPCA(
            jnp.where(real, normalize(found.sizes), 0),
            scale * centres,
            jnp.zeros_like(model.basis),
            jnp.ones_like(model.variances),
            jnp.ones_like(model.noise_variance),
        )
        both = jax.tree.map(lambda *fields: jnp.concatenate(fields), model, new)
        weights, kept = lax.top_k(both.weights, model.num_components)
        both = with_weights(jax.tree.map(lambda field: field[kept], both), normalize(weights))
        return select(jnp.any(real), replace(self, model=both, untested=jnp.bool_(True)), self)


def _allotted(fit: Fit, elite: Elite, arrived: Array) -> Model:
    """The fitted model without its negligible components, and with each one's true share."""
    weights, members = fit.model.weights, jnp.isfinite(elite.targets).astype(float)
    # A new component's uneven weights understate its share by orders of magnitude.
    uneven = fit.sizes < _UNEVEN * matmul(fit.memberships, members)
    kept = weights > jnp.where(uneven, _LEAST_SHARE**2, _LEAST_SHARE)
    kept &= fit.sizes >= jnp.minimum(_LEAST_SIZE, jnp.max(fit.sizes))
    # The fit gave every margin the same total; the estimate wants each mode's true share.
    shares = normalize(matmul(fit.memberships, relative_weights(elite.failures)))
    shares = jnp.where(arrived, shares + _LEAST_SHARE * weights, weights)
    return with_weights(fit.model, normalize(jnp.where(kept, shares, 0)))
