"""Four linear failure modes."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._base import Problem, even_dimension

BETA = 3.5


class Branches(Problem):
    """Margins 3.5 +- (a + b)/sqrt(dim) and 3.5 +- (a - b)/sqrt(dim).

    a and b are the sums of the two halves of x.

    Attributes:
        dim: the number of inputs, which is even.

    Example:
        ```python
        print(mj.problems.Branches(40).reference_probability)
        ```
    """

    dim: int = eqx.field(static=True, converter=even_dimension)

    @property
    def reference_probability(self) -> float:
        tails = math.erfc(BETA / math.sqrt(2))
        return tails * (2 - tails)

    def trajectories(self, xs: Float[Array, "n dim"]) -> Float[Array, "n 2"]:
        """The two half-sums, over sqrt(dim)."""
        return self._samples(xs).reshape(-1, 2, self.dim // 2).sum(2) / math.sqrt(self.dim)

    def batch(self, xs: Float[Array, "n dim"]) -> Float[Array, "n 4"]:
        a, b = self.trajectories(xs).T
        return BETA + jnp.stack([a + b, -a - b, a - b, b - a], axis=1)
