"""What the built-in problems have in common."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _checks


class Problem(eqx.Module):
    """A simulator of `dim` standard normal inputs. It fails where any margin is at most 0.

    Example:
        ```python
        problem: mj.problems.Problem = mj.problems.Branches(40)
        print(problem.dim, problem.reference_probability, problem(jnp.zeros(40)))
        ```
    """

    dim: eqx.AbstractVar[int]

    @property
    @abc.abstractmethod
    def reference_probability(self) -> float | None:
        """The failure probability, or None for settings that have no known value."""

    @abc.abstractmethod
    def batch(self, xs: Float[Array, "n dim"]) -> Float[Array, "n ..."]:
        """The margins of many samples: the tuned path, which `estimate` takes."""

    @abc.abstractmethod
    def trajectories(self, xs: Float[Array, "n dim"]) -> Float[Array, "n ..."]:
        """What the system does under each sample."""

    def __call__(self, x: Float[Array, " dim"]) -> Array:
        """The margins of one sample."""
        return self.batch(jnp.asarray(x)[None])[0]

    def _samples(self, xs: Any) -> Array:
        xs = jnp.asarray(xs)
        if xs.ndim != 2 or xs.shape[1] != self.dim:
            raise ValueError(
                f"{type(self).__name__} takes samples of dimension {self.dim}; "
                f"got samples of shape {xs.shape[1:]}."
            )
        return xs if jnp.issubdtype(xs.dtype, jnp.floating) else xs.astype(float)


class Scalar(Problem):
    """A problem whose cost is the least of another's margins, as in the paper.

    Attributes:
        problem: the other problem.

    Example:
        ```python
        print(mj.problems.Scalar(mj.problems.Branches(40))(jnp.zeros(40)))  # 3.5
        ```
    """

    problem: Problem

    @property
    def dim(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.problem.dim

    @property
    def reference_probability(self) -> float | None:
        return self.problem.reference_probability

    def batch(self, xs: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return jnp.min(self.problem.batch(xs), axis=1)

    def trajectories(self, xs: Float[Array, "n dim"]) -> Float[Array, "n ..."]:
        return self.problem.trajectories(xs)

    def __call__(self, x: Float[Array, " dim"]) -> Array:
        return jnp.min(self.problem(x))


def base_problem(problem: Problem) -> Problem:
    return problem.problem if isinstance(problem, Scalar) else problem


def even_dimension(dim: int) -> int:
    if _checks.count("dim", dim, 2) % 2:
        raise ValueError(f"dim must be even; got {dim}.")
    return int(dim)
