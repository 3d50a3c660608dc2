"""The proposal that a result shows for a system of parts."""

import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _random
from .._numerics import normalize, pick
from ._cut_sets import CutSets
from ._mixture import LOG_TWO_PI
from ._mppca import MPPCA
from ._products import Products


class WithParts(MPPCA):
    """Gaussians, and the densities that serve parts. `log_prob` and `sample` are those of them all.

    Attributes:
        shares: of the Gaussians that the fields of `MPPCA` describe, and then of each field below.
        wide: one more Gaussian, of a higher rank.
    """

    shares: Float[Array, " kinds"]
    cut_sets: CutSets
    products: Products
    wide: MPPCA | None = None

    @classmethod
    def joining(cls, gaussians: MPPCA, others: Sequence[tuple[Array, Any]]) -> Self:
        """From Gaussians whose weights add up to their share, and the other fields with theirs."""
        shares = jnp.stack([jnp.sum(gaussians.weights), *(share for share, _ in others)])
        fields: dict[str, Any] = vars(gaussians) | {"weights": normalize(gaussians.weights)}
        fields |= zip(
            ("cut_sets", "products", "wide"), (model for _, model in others), strict=False
        )
        return cls(**fields, shares=shares)

    @property
    def gaussians(self) -> MPPCA:
        return MPPCA(self.weights, self.means, self.basis, self.variances, self.noise_variance)

    def _log_density(self, x: Array) -> Array:
        prior = -0.5 * (jnp.sum(x**2, axis=1) + self.dim * LOG_TWO_PI)
        each = [self.gaussians._log_density(x)]
        each += [prior + part.log_ratio(x) for part in (self.cut_sets, self.products)]
        each += [] if self.wide is None else [self.wide._log_density(x)]
        return jax.nn.logsumexp(jnp.stack(each) + jnp.log(self.shares)[:, None], axis=0)

    @eqx.filter_jit
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        keys, size, dtype = _random.split(key, 4), math.prod(shape), self.means.dtype
        kind, quantiles = _random.uniform(keys[0], (2, size), dtype)
        noise = _random.normal(keys[1], (size, self.dim), dtype)
        each = [self.gaussians._sample(keys[2], (size,)), self.cut_sets.draw(quantiles, noise)]
        each += [self.products.draw(quantiles, noise, keys[3])]
        each += [] if self.wide is None else [self.wide._sample(keys[2], (size,))]
        return jnp.stack(each)[pick(self.shares, kind), jnp.arange(size)].reshape(*shape, self.dim)
