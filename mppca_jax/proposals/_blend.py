"""Fitted components and planes in one mixture."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import _random
from .._numerics import when
from ._defended import Defended
from ._mixture import LOG_TWO_PI
from ._mppca import MPPCA
from ._planes import Planes
from ._user import Model


class Blend(eqx.Module):
    """`plane_share` of the samples from `planes`, if there are any, and the rest from `fitted`."""

    fitted: Defended | Model
    planes: Planes | None
    plane_share: Float[Array, ""]

    def num_fitted(self, size: int) -> Int[Array, ""]:
        """How many rows of a batch `fitted` draws. They come first."""
        return jnp.maximum(jnp.round((1 - self.plane_share) * size), 1).astype(int)

    def in_rows(self, size: int) -> "Blend":
        """The density of a batch of this size, whose share is rounded to whole rows."""
        return Blend(self.fitted, self.planes, (size - self.num_fitted(size)).astype(float) / size)

    def draw(
        self, key: PRNGKeyArray, size: int, prior: Array | None = None
    ) -> Float[Array, "size dim"]:
        """A batch. Where `prior` is true, it is the standard normal noise that would make one."""
        fitted, planes = self.fitted, self.planes
        if not isinstance(fitted, Defended):
            return fitted.sample(key, (size,))
        choice_key, noise_key = _random.split(key)
        uniforms = _random.uniform(choice_key, (2, size))
        noise = _random.normal(noise_key, (size, fitted.core.dim))
        rows = jnp.arange(size) >= self.num_fitted(size)

        def coloured(noise: Array) -> Array:
            x = fitted.coloured(uniforms[0], noise)
            if (own := planes) is None:
                return x
            return when(
                self.plane_share > 0,
                lambda x: jnp.where(rows[:, None], own.coloured(uniforms, noise), x),
                x,
            )

        return coloured(noise) if prior is None else when(~prior, coloured, noise)

    def with_unit_widths(self) -> "Blend":
        """With each fitted component as wide as the prior."""
        assert isinstance(self.fitted, Defended)
        core = self.fitted.core
        ones = jnp.ones_like(core.variances), jnp.ones_like(core.noise_variance)
        core = MPPCA(core.weights, core.means, core.basis, *ones)
        return eqx.tree_at(lambda blend: blend.fitted.core, self, core)

    def log_ratio(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """log(density / standard normal)."""
        fitted, planes, share = self.fitted, self.planes, self.plane_share
        if not isinstance(fitted, Defended):
            return fitted.log_prob(x) + 0.5 * (jnp.sum(x**2, axis=1) + x.shape[1] * LOG_TWO_PI)
        if planes is None:
            return fitted.log_ratio(x)

        def with_planes(rest: Array) -> Array:
            return jnp.logaddexp(rest + jnp.log1p(-share), planes.log_ratio(x) + jnp.log(share))

        return when(share > 0, with_planes, fitted.log_ratio(x))

    def flattened(self, num_planes: int) -> Model:
        """The same density, if at most `num_planes` have weight. The planes come last."""
        if not isinstance(self.fitted, Defended):
            return self.fitted
        fitted, share = self.fitted.flattened(), self.plane_share
        if self.planes is None:
            return fitted
        planes = self.planes.flattened(num_planes, fitted.rank)
        both = jax.tree.map(lambda *fields: jnp.concatenate(fields), fitted, planes)
        weights = jnp.concatenate([(1 - share) * fitted.weights, share * planes.weights])
        return eqx.tree_at(lambda model: model.weights, both, weights)
