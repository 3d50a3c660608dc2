"""Random fields and processes, by the Karhunen-Loeve expansion at their points."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Array, Float

from .. import _checks
from .._numerics import matmul
from . import _copula, _masses, _quantiles
from ._entries import entries_of
from ._marginals import Normal
from ._named import Named, named
from ._recipes import Recipe

_NONE_LEFT = 1 - 1e-9


class Expansion(eqx.Module):
    modes: Float[Array, "points rank"]
    mean: Float[Array, " points"]
    marginal: Named | None
    span: Any  # typical values, for the checks on rounding

    def __call__(self, z: Float[Array, " rank"], _: Mapping[str, Any]) -> Float[Array, " points"]:
        normal = self.mean.astype(z.dtype) + matmul(self.modes.astype(z.dtype), z)
        return normal if self.marginal is None else jax.vmap(self.marginal)(normal[:, None])[:, 0]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Field(Recipe):
    """An entry for `Inputs` that says what a truncation left out."""

    lost_variance: float = 0.0
    worst_lost_variance: float = 0.0

    @property
    def terms(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return (
            f"Field of {len(self.step.mean)} points in {self.terms} terms, which leave out "
            f"{self.lost_variance:.2%} of the variance, and {self.worst_lost_variance:.2%} at the "
            "worst point"
        )


def field(
    points: Any,
    covariance: Any,
    *,
    mean: Any = None,
    marginal: Any = None,
    terms: int | None = None,
    variance: float | None = None,
) -> Field:
    """A random field or process: an input with a value at each point.

    It takes one standard normal for each eigenvalue of the covariance above rounding, the largest
    first, so a smooth field takes far fewer than it has points.

    Args:
        points: times or places, of shape (n,) or (n, coordinates).
        covariance: a function of the distance, a function of two points, or the matrix.
        mean: a number, or one for each point; by default 0.
        marginal: in place of `mean`, the distribution of every value. `covariance` then gives the
            correlation of the underlying normal field.
        terms: keep only so many standard normals, those of the largest variance.
        variance: or keep as many as hold this share of the variance. With a `marginal`, what is
            kept is scaled up at each point, so that every value keeps that distribution.

    Returns:
        An entry for the dict of `Inputs`. Its `terms` is the number of standard normals. Its
        `lost_variance` is the share that they leave out, and `worst_lost_variance` that at the
        point where it is largest.

    Example:
        ```python
        gust = mj.inputs.field(np.arange(50), lambda dt: np.exp(-((dt / 10) ** 2)), mean=20)
        print(mj.Inputs({"gust": gust}).dim)
        ```
    """
    points = np.asarray(points, float)
    if points.ndim not in (1, 2) or not points.size or not np.all(np.isfinite(points)):
        raise ValueError(
            f"points must be finite, of shape (n,) or (n, coordinates); got {points.shape}."
        )
    size, matrix = len(points), _matrix(points, covariance)
    centre = np.asarray(0 if mean is None else mean, float)
    if centre.shape not in ((), (size,)) or not np.all(np.isfinite(centre)):
        raise ValueError(f"mean must be one finite number or {size}; got the shape {centre.shape}.")
    spread = np.sqrt(np.diag(matrix))
    # By correlations, so that a point of small variance keeps its digits.
    units = np.where(spread > 0, spread, 1)
    modes = _copula.square_root(matrix / np.outer(units, units), "The field's covariance")
    if marginal is None:
        modes, *lost = _truncated(spread[:, None] * modes, terms, variance)
        span = centre.flat[np.argmax(np.abs(centre))] + np.array([-1, 1]) * spread.max()
        step = Expansion(modes, centre + np.zeros(size), None, span)  # pyright: ignore[reportArgumentType]
        return Field(Normal(), modes.shape[1:], step, False, *lost)
    (entry,) = entries_of({"marginal": marginal})
    if (
        entry.shape
        or entry.step
        or not isinstance(entry.marginal, _quantiles.Table | _masses.Table)
    ):
        raise ValueError("marginal must be the distribution of one number.")
    if mean is not None or not np.all(spread > 0):
        raise ValueError("With a marginal, give no mean, and a positive variance at every point.")
    modes, *lost = _truncated(modes, terms, variance)
    if lost[1] > _NONE_LEFT:
        raise ValueError("So few terms leave some point with no variance; keep more.")
    modes = modes / np.linalg.norm(modes, axis=1, keepdims=True) if lost[0] else modes
    # Its values must keep their order, as those of any correlated input.
    table = named([entry], np.ones(1, bool), as_vector=True)
    step = Expansion(modes, np.zeros(size), table, entry.span)  # pyright: ignore[reportArgumentType]
    return Field(Normal(), modes.shape[1:], step, False, *lost)


def _truncated(modes: np.ndarray, terms: Any, variance: Any) -> tuple[np.ndarray, float, float]:
    """The leading terms, and the share of the variance that is lost: in all, and at worst."""
    if terms is not None and variance is not None:
        raise ValueError("Give terms or variance, not both.")
    if terms is None and variance in (None, 1):
        return modes, 0.0, 0.0
    leading = _copula.principal_columns(modes)
    shares = np.cumsum(np.sum(leading**2, axis=0)) / np.sum(leading**2)
    if terms is None:
        terms = np.searchsorted(shares, _checks.between("variance", variance, 0, 1)) + 1
    terms = _checks.count("terms", terms)
    lost, whole = np.sum(leading[:, terms:] ** 2, axis=1), np.sum(leading**2, axis=1)
    worst = np.max(lost[whole > 0] / whole[whole > 0])
    return leading[:, :terms], float(lost.sum() / whole.sum()), float(worst)


def _matrix(points: np.ndarray, covariance: Any) -> np.ndarray:
    size = len(points)
    if not callable(covariance):
        matrix = np.asarray(covariance, float)
    elif _takes_two(covariance):
        matrix = _for_pairs(covariance, points[:, None], points[None])
    else:
        rows = points.reshape(size, -1)
        matrix = _for_pairs(covariance, scipy.spatial.distance.cdist(rows, rows))
    if matrix.shape != (size, size) or not np.all(np.isfinite(matrix)):
        raise ValueError(
            f"covariance must give a finite number for each of the {size} by {size} pairs of "
            f"points; got the shape {matrix.shape}, with {np.sum(~np.isfinite(matrix))} not finite."
        )
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise ValueError("covariance must be symmetric in its two points.")
    if np.diag(matrix).min() < 0 or not np.diag(matrix).any():
        raise ValueError("covariance must be positive at distance 0; is it a variogram?")
    return matrix


def _takes_two(function: Callable[..., Any]) -> bool:
    if isinstance(function, np.ufunc):
        return function.nin == 2
    parameters = inspect.signature(function).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def _for_pairs(function: Callable[..., Any], *arguments: np.ndarray) -> np.ndarray:
    """All pairs at once if that agrees with the last row taken singly; else each pair singly."""
    arguments = np.broadcast_arrays(*arguments)
    size = len(arguments[0])

    def row(i: int) -> np.ndarray:
        return np.array([function(*(a[i, j] for a in arguments)) for j in range(size)], float)

    last = row(size - 1)
    with contextlib.suppress(Exception):
        matrix = np.asarray(function(*arguments), float)
        if matrix.shape == (size, size) and np.allclose(matrix[-1], last, 1e-6, 0):
            return matrix
    return np.array([row(i) for i in range(size)])
