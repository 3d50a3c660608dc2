"""A Duffing oscillator under random forcing."""

import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _checks
from .._numerics import matmul
from ._base import Problem, even_dimension

_MASS = 1000.0
_DAMPING = 200 * math.pi
_STIFFNESS = 1000 * (2 * math.pi) ** 2
TIME_STEP = 0.004
_UPPER_LIMIT = 0.1


class _Variant(NamedTuple):
    lower_limit: float
    first_harmonic: int
    num_steps: int
    probability: float  # by plain Monte Carlo, +-0.3%, for dim = 100 and 200


_VARIANTS = {
    "table": _Variant(-0.05, 0, 499, 9.42e-4),
    "text": _Variant(-0.06, 1, 500, 6.27e-4),
    "demange-chryst": _Variant(-0.06, 0, 499, 4.27e-4),
}


class Oscillator(Problem):
    """m u'' + c u' + k (u + u^3) = -m s sum_i (x_i cos w_i t + x_(dim/2+i) sin w_i t).

    The margins keep the last displacement between two limits. Integration is by explicit Euler.

    Attributes:
        dim: the number of inputs, which is even.
        variant: "table" is behind the paper's figures, "text" is what its text states, and
            "demange-chryst" follows Demange-Chryst et al. (2024).
        damping: c. As a JAX array it can be vmapped over and differentiated.

    Example:
        ```python
        paths = mj.problems.Oscillator(100).trajectories(jax.random.normal(key, (3, 100)))
        ```
    """

    dim: int = eqx.field(static=True, converter=even_dimension)
    variant: Literal["table", "text", "demange-chryst"] = eqx.field(static=True, default="table")
    damping: float | Array = _DAMPING

    def __check_init__(self) -> None:
        _checks.one_of("variant", self.variant, list(_VARIANTS))

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and highest safe displacement at the end."""
        return _VARIANTS[self.variant].lower_limit, _UPPER_LIMIT

    @property
    def reference_probability(self) -> float | None:
        known = self.dim in (100, 200) and isinstance(self.damping, float)
        return _VARIANTS[self.variant].probability if known and self.damping == _DAMPING else None

    def batch(self, xs: Float[Array, "n dim"]) -> Float[Array, "n 2"]:
        last, _ = self._integrate(xs, record=False)
        return jnp.stack([self.limits[1] - last, last - self.limits[0]], axis=1)

    def trajectories(self, xs: Float[Array, "n dim"]) -> Float[Array, "n time"]:
        """The displacement after each step of 0.004 s."""
        return self._integrate(xs, record=True)[1].T

    def _integrate(self, xs: Array, record: bool) -> tuple[Array, Array]:
        xs, variant = self._samples(xs), _VARIANTS[self.variant]
        spacing = 30 * math.pi / self.dim
        frequencies = spacing * (variant.first_harmonic + np.arange(self.dim // 2))
        phases = np.outer(TIME_STEP * np.arange(variant.num_steps), frequencies)
        waves = -math.sqrt(0.01 * spacing) * np.hstack([np.cos(phases), np.sin(phases)])
        forcing = matmul(jnp.asarray(waves, xs.dtype), xs.T)
        friction = jnp.asarray(self.damping / _MASS, xs.dtype)

        def step(state: tuple[Array, Array], force: Array) -> tuple[tuple[Array, Array], Array]:
            position, velocity = state
            acceleration = (
                force - friction * velocity - _STIFFNESS / _MASS * (position + position**3)
            )
            position = position + TIME_STEP * velocity
            return (position, velocity + TIME_STEP * acceleration), position if record else force[
                :0
            ]

        start = jnp.zeros_like(xs[:, 0])
        (position, _), path = lax.scan(step, (start, start + 1.5), forcing)
        return position, path
