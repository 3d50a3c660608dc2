"""One Gaussian that is wide along the axes of a quadratic fit to the margin.

A sum of squares fails in every direction of a subspace. The elite alone is far too small to show
tens of axes, but the margins of all the samples so far can.
"""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ....._numerics import divide, effective_size, matmul, normalize, relative_weights, sort, when
from .....proposals import MPPCA, WithParts, eigh
from ...._protocol import QUADRATIC
from ...._settings import Settings
from .._learner import Learner, Lesson, summed, tempered

# The fit has dim^2 / 2 unknowns, which the kept samples must come near to.
_MOST_INPUTS, _MOST_SAMPLES, _MOST_BATCHES = 200, 8192, 6
_MOST_AXES = 64
# Conjugate gradients, stopped early and with a ridge, since the unknowns may outnumber the samples.
_ITERATIONS, _RIDGE = 12, 0.02
# Margins are clipped to so many times their interquartile range.
_CLIP = 10
# The variances along the axes are averaged over ranks that differ by about this share.
_SMOOTHING = 0.15
# It is fitted while the weights of the elite are worth under this share of it, or while it has this
# share of the proposal.
_UNEVEN, _IN_USE = 0.1, 0.15
# A linear margin moves the mean of the first elite by a square of 2.8. This much shows a trend.
_TREND = 0.8


class QuadraticAxes(Learner):
    """The Gaussian, and the last few batches.

    Attributes:
        num_seen: the samples so far. Each batch takes the rows of the oldest.
    """

    weights: Array
    model: MPPCA
    x: Float[Array, "samples dim"]
    costs: Float[Array, " samples"]
    num_seen: Array
    route: ClassVar[int] = QUADRATIC
    exported_as: ClassVar[type] = WithParts

    @classmethod
    def serves(cls, run: Settings) -> bool:
        plan = run.plan
        return run.has_parts and not plan.mostly_discrete and plan.dim <= _MOST_INPUTS

    @classmethod
    def empty(cls, run: Settings) -> Self:
        dim, size = run.plan.dim, min(run.plan.batch_size, _MOST_SAMPLES)
        rank, rows = min(dim // 2, _MOST_AXES), size * min(_MOST_SAMPLES // size, _MOST_BATCHES)
        one, x = jnp.ones(1), jnp.zeros((rows, dim))
        model = MPPCA(one, x[:1], jnp.zeros((1, dim, rank)), jnp.ones((1, rank)), one)
        return cls(0 * one, model, x, x[:, 0], jnp.zeros((), int))

    def warmed(self, saved: WithParts) -> Self:
        if saved.wide is None or saved.wide.basis.shape != self.model.basis.shape:
            return self
        return replace(self, weights=jnp.sign(saved.shares[3:]), model=saved.wide)

    def wants(self, run: Settings, lesson: Lesson) -> Array:
        return jnp.any(lesson.level.targets > -jnp.inf)

    def fitted(self, run: Settings, lesson: Lesson, key: PRNGKeyArray, gradients: None) -> Self:
        x, size, targets = lesson.batch.x, len(self.x), lesson.level.targets
        tables = (self.x, x), (self.costs, jnp.min(lesson.batch.margins, axis=1))
        kept = [jnp.concatenate([new, old])[:size] for old, new in tables]
        seen = replace(self, x=kept[0], costs=kept[1], num_seen=self.num_seen + len(x))
        worth = effective_size(relative_weights(targets)) / jnp.sum(targets > -jnp.inf, dtype=float)
        needed = (worth < _UNEVEN) | (lesson.share > _IN_USE)
        needed |= (self.num_seen == 0) & ~_has_a_trend(x, lesson.level.targets > -jnp.inf)
        return when(needed, lambda seen: seen._refitted(x, normalize(tempered(targets))), seen)

    def _refitted(self, x: Array, weights: Array) -> Self:
        curvature, slope = _quadratic(self.x, -self.costs, jnp.arange(len(self.x)) < self.num_seen)
        axes, rank = eigh(curvature)[1][:, ::-1], self.model.rank
        mean = slope * divide(matmul(matmul(weights, x), slope), jnp.sum(slope**2))
        ranks = np.log(np.arange(len(axes)) + 1)
        near = normalize(jnp.exp(-0.5 * ((ranks[:, None] - ranks) / _SMOOTHING) ** 2).astype(float))
        variances = jnp.maximum(matmul(near, matmul(weights, matmul(x - mean, axes) ** 2)), 0.7)
        noise = jnp.maximum(jnp.mean(variances[rank:]), 1)
        fields = jnp.ones(()), mean, axes[:, :rank], variances[:rank], noise
        return replace(self, weights=jnp.ones(1), model=MPPCA(*(field[None] for field in fields)))

    def log_ratio(self, x: Array) -> Array:
        model, offsets = self.model, x - self.model.means
        variances, noise, rest = model.variances[0], model.noise_variance[0], model.dim - model.rank
        along = matmul(matmul(offsets, model.basis[0]) ** 2, 1 / variances - 1 / noise)
        logs = jnp.sum(jnp.log(variances)) + rest * jnp.log(noise)
        return 0.5 * (jnp.sum(x**2 - offsets**2 / noise, axis=1) - along - logs)

    def sums_of_ratios(self, x: Array, log_factors: Array) -> Array:
        return summed(self.log_ratio(x)[None], log_factors)

    def explains(self, x: Array, least: Array) -> Array:
        """Far out, a wide Gaussian would claim every failure."""
        return jnp.zeros(len(x), bool)

    def draw(self, quantiles: Array, noise: Array, key: PRNGKeyArray) -> Array:
        model, scale = self.model, jnp.sqrt(self.model.noise_variance)
        along = matmul(noise, model.basis[0]) * (jnp.sqrt(model.variances) - scale)
        return model.means + scale * noise + matmul(along, model.basis[0].T)

    def exported(self, rank: int) -> MPPCA:
        return self.model


def _has_a_trend(x: Array, elite: Bool[Array, " n"]) -> Array:
    """Whether the elite's mean lies further out than its noise would put it."""
    count = jnp.sum(elite, dtype=float)
    return jnp.sum(matmul(elite.astype(float) / count, x) ** 2) > x.shape[1] / count + _TREND


def _quadratic(x: Array, y: Array, used: Bool[Array, " n"]) -> tuple[Array, Array]:
    """A and b of the least-squares fit y = x A x + b x + c."""
    count, dim = jnp.sum(used, dtype=float), x.shape[1]
    ordered = sort(jnp.where(used, y, jnp.finfo(y.dtype).max))
    low, middle, high = ordered[(count * jnp.array([0.25, 0.5, 0.75])).astype(int)]
    y = jnp.clip(divide(y - middle, high - low), -_CLIP, _CLIP)
    # Later batches are wide along the axes. In whitened inputs the steps converge all the same.
    values, vectors = eigh((matmul(x.T, x) + dim * jnp.eye(dim)) / (count + dim))
    whitening = vectors * values**-0.5
    z = jnp.pad(matmul(x, whitening), ((0, 0), (0, 1)), constant_values=1)
    weights = normalize(jnp.where(used, jnp.sum(z**2, axis=1) ** -2, 0))

    def correlated(values: Array) -> Array:
        return matmul(z.T * (weights * (values - matmul(weights, values))), z)

    def step(_: int, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        fit, residual, direction = now
        change = correlated(jnp.sum(matmul(z, direction) * z, axis=1)) + _RIDGE * direction
        square = jnp.sum(residual**2)
        length = divide(square, jnp.sum(direction * change))
        residual -= length * change
        turned = residual + divide(jnp.sum(residual**2), square) * direction
        return fit + length * direction, residual, turned

    first = correlated(y)
    fit = lax.fori_loop(0, _ITERATIONS, step, (0 * first, first, first))[0]
    return matmul(matmul(whitening, fit[:dim, :dim]), whitening.T), 2 * matmul(
        whitening, fit[:dim, dim]
    )
