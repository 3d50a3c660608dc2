"""Tangent planes from one least-squares fit of every margin to all the samples so far.

It needs no gradient, and it sees through switches to which a gradient is blind.
"""

from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, PRNGKeyArray

from ....._numerics import divide, matmul
from .....proposals import cholesky, shrunk
from ...._protocol import REGRESSION, Batch
from ...._records import first_to_fail, nan_margin
from ...._settings import Settings
from ...._thresholds import MAX_THRESHOLDS
from .._learner import Lesson
from ._tangents import Chosen, Tangents

# The sums take dim^2 numbers, and their factorisation dim^3 operations.
MAX_REGRESSED_DIM = 4096
# Margins are clipped to this many mean deviations, or to this times their distance from 0.
_CLIP, _PAST_ZERO = 5.0, 1.2


class LeastSquares(eqx.Module):
    """The normal equations of the margins on the inputs and a constant."""

    inputs: Float[Array, "dim+1 dim+1"]
    products: Float[Array, "margins dim+1"]
    squares: Float[Array, " margins"]
    centres: Float[Array, " margins"]
    scales: Float[Array, " margins"]

    @classmethod
    def empty(cls, dim: int, num_margins: int) -> Self:
        none, products = jnp.zeros(num_margins), jnp.zeros((num_margins, dim + 1))
        return cls(jnp.zeros((dim + 1, dim + 1)), products, none, none, none)

    def add(self, x: Float[Array, "n dim"], margins: Float[Array, "n margins"]) -> Self:
        """Margins are clipped to their range in the first batch, widened to take in 0.

        What a system does after it has failed is then no more than a failure.
        """
        first, real = self.inputs[-1, -1] == 0, jnp.abs(margins) < -nan_margin(x) / 2
        count = jnp.sum(real, axis=0, dtype=x.dtype)
        centres = jnp.sum(divide(jnp.where(real, margins, 0), count), axis=0)
        centres = jnp.where(first, centres, self.centres)
        scales = jnp.sum(divide(jnp.where(real, jnp.abs(margins - centres), 0), count), axis=0)
        scales = jnp.where(first, scales, self.scales)
        limits = jnp.maximum(_CLIP * scales, _PAST_ZERO * jnp.abs(centres))
        responses = divide(jnp.clip(margins - centres, -limits, limits), scales)
        rows = jnp.pad(x, ((0, 0), (0, 1)), constant_values=1)
        return type(self)(
            self.inputs + matmul(rows.T, rows),
            self.products + matmul(responses.T, rows),
            self.squares + jnp.sum(responses**2, axis=0),
            centres,
            scales,
        )

    def slopes(self, margin: Array) -> Float[Array, "k dim"]:
        """The slopes of the given margins."""
        size = len(self.inputs)
        factor = cholesky(self.inputs + jnp.eye(size, dtype=self.inputs.dtype))
        products = self.products[margin]
        fitted = cho_solve((factor, True), products.T).T
        spare = jnp.maximum(self.inputs[-1, -1] - size, size / 4)
        residual = jnp.maximum(self.squares[margin] - jnp.sum(fitted * products, axis=1), 0)
        slopes = fitted[:, :-1]
        slopes, _ = shrunk(slopes, 0 * slopes, size - 1, residual / spare**2)
        return self.scales[margin, None] * slopes


class RegressionPlanes(Tangents):
    sums: LeastSquares
    route: ClassVar[int] = REGRESSION

    @classmethod
    def serves(cls, run: Settings) -> bool:
        return run.plan.num_margins > 1 and run.plan.dim <= MAX_REGRESSED_DIM and run.has_tangents

    @classmethod
    def empty(cls, run: Settings) -> Self:
        return cls.with_no_planes(run, sums=LeastSquares.empty(run.plan.dim, run.plan.num_margins))

    def wants(self, run: Settings, lesson: Lesson) -> Array:
        """Each round makes the slopes more exact, and costs no evaluation."""
        return super().wants(run, lesson) | (lesson.share > 0.5)

    def fitted(self, run: Settings, lesson: Lesson, key: PRNGKeyArray, gradients: None) -> Self:
        sums = self.sums.add(lesson.batch.x, lesson.batch.margins)
        chosen, many = self.chosen(run, lesson), run.plan.num_margins > MAX_THRESHOLDS
        chosen = _nearest(lesson.batch, sums.scales, len(self.offsets)) if many else chosen
        planes = self.joined(lesson, chosen, sums.slopes(chosen.margin))
        # The earlier planes have noisier slopes.
        claims = planes.guessed_claims() * jnp.where(jnp.any(planes.weights > 0, 1), 0.3, 1)
        return replace(planes, sums=sums).thinned(claims, len(self.offsets), key)


def _nearest(batch: Batch, scales: Array, count: int) -> Chosen:
    """The margins that came nearest to 0, each with its nearest sample, so that none is left out.

    A failure counts only for its first margin to fail, since the later ones may be its aftermath.
    """
    cause = first_to_fail(batch.margins)[0][:, None] == jnp.arange(len(scales))
    counts = cause | (jnp.min(batch.margins, axis=1, keepdims=True) > 0)
    distances = jnp.where(counts & (scales > 0), jnp.abs(batch.margins) / scales, jnp.inf)
    margin = lax.top_k(-jnp.min(distances, axis=0), min(count, len(scales)))[1]
    rows = jnp.argmin(distances, axis=0)[margin]
    return Chosen(batch.x[rows], margin, batch.margins[rows, margin], batch.log_weights[rows])
