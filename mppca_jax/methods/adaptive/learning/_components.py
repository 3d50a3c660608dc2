"""The fitted components, which are refitted to each level."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...._numerics import matmul, normalize, relative_weights, select
from ....proposals import Fit, Model
from ..._fitting import MixtureMethod, with_weights
from ..phases import Elite, Levels

# A component with less than this share of its margin's probability is dropped.
_LEAST_SHARE = 1e-4
# One sample is no cluster.
_LEAST_SIZE = 2
# A component's weights are uneven if they are worth less than this share of its samples.
_UNEVEN = 0.2


class Components(eqx.Module):
    """The fitted model, and the expected squared error of each mean."""

    model: Model
    errors: Array

    @classmethod
    def start(cls, model: Model) -> Self:
        return cls(model, jnp.zeros_like(model.weights))

    def refitted(self, method: MixtureMethod, x: Array, levels: Levels, key: PRNGKeyArray) -> Self:
        elite, thin = levels.elite, levels.thresholds.arrived
        found = method._fit(key, x, elite.targets, self.model, scores=elite.scores, thin=thin)
        model = _allotted(found, elite, levels.arrived) if method._is_guarded else found.model
        return type(self)(select(jnp.sum(found.sizes) > 0, model, self.model), found.errors)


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
