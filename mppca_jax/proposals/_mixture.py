"""What `MPPCA` and `GMM` share: batching, and the loop of weighted EM."""

import abc
import math
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _checks, _random
from .._numerics import matmul, normalize, pick, relative_weights
from . import _clustering

LOG_TWO_PI = math.log(2 * math.pi)


class Mixture(eqx.Module):
    """A mixture of Gaussians with `weights` that sum to 1, and `means`."""

    weights: eqx.AbstractVar[Float[Array, " components"]]
    means: eqx.AbstractVar[Float[Array, "components dim"]]

    @property
    def dim(self) -> int:
        return self.means.shape[-1]

    @property
    def num_components(self) -> int:
        return self.means.shape[-2]

    def log_prob(self, x: Float[Array, "*batch dim"]) -> Float[Array, " *batch"]:
        """The log-density, over any leading axes."""
        x = jnp.asarray(x)
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"x must have a last axis of size {self.dim}; got shape {x.shape}.")
        return self._log_prob(x)

    @eqx.filter_jit
    def _log_prob(self, x: Array) -> Array:
        rows = x.reshape(-1, self.dim).astype(self.means.dtype)
        return self._log_density(rows).reshape(x.shape[:-1])

    def _log_density(self, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return jax.nn.logsumexp(self._expect(x, jnp.sum(x**2, axis=1))[0], axis=0)

    def sample(
        self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()
    ) -> Float[Array, "... dim"]:
        """Independent samples, of shape `(*shape, dim)`."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        return self._sample(_checks.random_key(key), shape)

    @eqx.filter_jit
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        choice_key, noise_key = _random.split(key)
        size, dtype = math.prod(shape), self.means.dtype
        component = pick(self.weights, _random.uniform(choice_key, (size,), dtype))
        noise = _random.normal(noise_key, (size, self.dim), dtype)
        return self._colour(noise, component).reshape(*shape, self.dim)

    @abc.abstractmethod
    def _colour(self, noise: Array, component: Array) -> Array:
        """Turn standard normal rows into samples of the given components."""

    @abc.abstractmethod
    def _expect(self, x: Array, lengths: Array) -> tuple[Float[Array, "components n"], Any]:
        """log(weight x density) for each component and row, and what `_maximize` can reuse.

        `lengths` are the rows' squared lengths, which EM computes only once.
        """

    @abc.abstractmethod
    def _maximize(self, x: Array, shares: Array, reused: Any, floor: Array) -> Self:
        """The M step. Each row of `shares` sums to 1; `floor` bounds each variable's variance."""


Model = TypeVar("Model", bound=Mixture)


def checked_data(x: Any, weights: Any) -> tuple[Array, Array]:
    x = jnp.asarray(x)
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(f"x must be a matrix with one row per sample; got shape {x.shape}.")
    x = x if x.dtype in (jnp.float32, jnp.float64) else x.astype(float)
    weights = jnp.ones(len(x), x.dtype) if weights is None else jnp.asarray(weights, x.dtype)
    if weights.shape != x.shape[:1]:
        raise ValueError(f"weights must have shape {x.shape[:1]}; got {weights.shape}.")
    valid_weights = jnp.all(jnp.isfinite(weights) & (weights >= 0)) & jnp.any(weights > 0)
    valid_rows = jnp.all(jnp.isfinite(x) | (weights == 0)[:, None])
    if not _checks.is_traced(valid_weights) and not valid_weights:
        raise ValueError("weights must be finite, at least 0 and not all 0.")
    if not _checks.is_traced(valid_rows) and not valid_rows:
        raise ValueError("x has NaN or infinite values; remove those rows or give them weight 0.")
    return x, weights


def em_step(
    model: Model, x: Array, lengths: Array, weights: Array, floor: Array
) -> tuple[Model, Array]:
    """The next model, and the mean log-likelihood of this one. `weights` sum to 1."""
    joint, reused = model._expect(x, lengths)
    relative = relative_weights(joint, axis=0)
    total = jnp.sum(relative, axis=0)
    likelihood = jnp.sum(jnp.where(weights > 0, weights * (jnp.max(joint, 0) + jnp.log(total)), 0))
    responsibility = relative * jnp.where(weights > 0, weights / total, 0)
    mass = jnp.sum(responsibility, axis=1)
    updated = model._maximize(x, normalize(responsibility), reused, floor)

    def keep_if_empty(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(mass > 1e-30, range(1, new.ndim)), new, old)

    updated = jax.tree.map(keep_if_empty, updated, model)
    return eqx.tree_at(lambda m: m.weights, updated, normalize(mass)), likelihood


@eqx.filter_jit
def fit(
    start: Any,
    x: Array,
    weights: Array,
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    max_iterations: int,
    tolerance: float,
) -> Any:
    """Run EM from k-means. `start(key, means, variance, *shape[1:])` builds the first model."""
    weights = normalize(weights / jnp.max(weights))
    x = jnp.where(weights[:, None] > 0, x, 0)
    centre = matmul(weights, x)
    x = jnp.where(weights[:, None] > 0, x - centre, 0)
    # Variances stay above the data's rounding error, so duplicate points give a finite density.
    precision = jnp.finfo(x.dtype)
    floor = precision.eps**2 * (1e3 * matmul(weights, x**2) + centre**2) + precision.tiny**0.5

    seed_key, start_key = _random.split(key)
    empty = jnp.zeros((shape[0], x.shape[1]), x.dtype)
    means = _clustering.seed(seed_key, x.T, weights, empty, jnp.zeros(shape[0], bool), candidates=4)
    means, _ = _clustering.lloyd(x.T, weights, means, steps=3)
    nearest = _clustering.nearest(x.T, means)
    spread = matmul(weights, (x - matmul(nearest.T, means)) ** 2)
    model = start(start_key, means, jnp.mean(spread + floor), *shape[1:])
    lengths = jnp.sum(x**2, axis=1)

    def unsettled(carry: tuple) -> Array:
        _, iteration, last, before = carry
        moving = jnp.abs(last - before) > tolerance * jnp.maximum(jnp.abs(last), 1)
        return (iteration < max_iterations) & ((iteration < 5) | moving)

    def iterate(carry: tuple) -> tuple:
        model, iteration, last, _ = carry
        model, likelihood = em_step(model, x, lengths, weights, floor)
        return model, iteration + 1, likelihood, last

    zero = jnp.zeros((), x.dtype)
    model, *_ = lax.while_loop(unsettled, iterate, (model, 0, zero, zero))
    return eqx.tree_at(lambda m: m.means, model, model.means + centre)
