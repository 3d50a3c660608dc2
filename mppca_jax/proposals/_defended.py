"""An MPPCA with defensive components, which keep the importance weights bounded."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _random
from .._numerics import pick, relative_weights
from ._mixture import LOG_TWO_PI
from ._mppca import MPPCA, centred, colour, log_density, project

# The share of each component that goes to its defensive one. It costs at most a factor of 1.7 in
# the second moment where the narrow one was right.
_WIDE_SHARE = 0.4


class Defended(eqx.Module):
    """Each component of `core`, a defensive one with no narrow direction, and the prior.

    A component alone gives weights of infinite variance once it is under half as wide as the
    prior. With a defensive one beside it, it can be as thin as the failure region. The two share
    one projection of the samples, so this is half the work of the equal `MPPCA`.

    Attributes:
        reach: a defensive mean over its component's. Below 1, it also covers the smaller modes
            that branch off on the way out from the origin.
    """

    core: MPPCA
    reach: Float[Array, ""]
    prior_share: Float[Array, ""]

    def _wide_variances(self) -> Array:
        return jnp.maximum(self.core.variances, jnp.minimum(self.core.noise_variance, 1)[:, None])

    def flattened(self) -> MPPCA:
        """The same density: the components, then the defensive ones, then the prior."""
        core, share = self.core, 1 - self.prior_share
        prior_variance = jnp.ones(1, share.dtype)
        weights = [share * part * core.weights for part in (1 - _WIDE_SHARE, _WIDE_SHARE)]
        return MPPCA(
            jnp.concatenate([*weights, self.prior_share[None]]),
            jnp.concatenate([core.means, self.reach * core.means, jnp.zeros_like(core.means[:1])]),
            jnp.concatenate([core.basis, core.basis, jnp.zeros_like(core.basis[:1])]),
            jnp.concatenate(
                [core.variances, self._wide_variances(), jnp.tile(prior_variance, (1, core.rank))]
            ),
            jnp.concatenate([core.noise_variance, core.noise_variance, prior_variance]),
        )

    def sample(self, key: PRNGKeyArray, shape: tuple[int]) -> Float[Array, "n dim"]:
        choice_key, noise_key = _random.split(key)
        noise = _random.normal(noise_key, (*shape, self.core.dim))
        return self.coloured(_random.uniform(choice_key, shape), noise)

    def coloured(self, uniforms: Float[Array, " n"], noise: Float[Array, "n dim"]) -> Array:
        """Turn a uniform number and a standard normal row into each sample."""
        flat, count = self.flattened(), self.core.num_components
        choice = pick(flat.weights, uniforms)
        component = jnp.where(choice < count, choice, choice - count)
        reach = jnp.where(choice < count, 1, self.reach)
        return colour(
            self.core, noise, component, flat.variances[choice], flat.noise_variance[choice], reach
        )

    def component_log_ratios(self, x: Float[Array, "n dim"]) -> Float[Array, "components n"]:
        """log(density / standard normal) of each component together with its defensive one."""
        core, lengths, products = self.core, jnp.sum(x**2, axis=1), project(self.core, x)
        own, wide = (
            log_density(core, *centred(core, lengths, products, reach), variances)
            for reach, variances in ((1, core.variances), (self.reach, self._wide_variances()))
        )
        both = jnp.logaddexp(own + math.log(1 - _WIDE_SHARE), wide + math.log(_WIDE_SHARE))
        return both + 0.5 * (lengths + core.dim * LOG_TWO_PI)

    def log_ratio(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """log(density / standard normal). It is exactly 0 for the standard normal itself."""
        share = self.prior_share
        fitted = jnp.log((1 - share) * self.core.weights)[:, None] + self.component_log_ratios(x)
        joint = jnp.concatenate([fitted, jnp.full_like(fitted[:1], jnp.log(share))])
        return jnp.max(joint, axis=0) + jnp.log(jnp.sum(relative_weights(joint, axis=0), axis=0))

    def log_prob(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return self.log_ratio(x) - 0.5 * (jnp.sum(x**2, axis=1) + x.shape[1] * LOG_TWO_PI)
