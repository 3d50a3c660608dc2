"""Inputs whose distribution depends on other inputs. SciPy gives their quantiles, on the host."""

import contextlib
import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from .. import _checks
from . import _scipy
from ._categories import Category, labelled
from ._marginals import Normal
from ._on_host import on_host
from ._quantiles import LIMIT
from ._recipes import Recipe

# A family that finds its upper quantiles from 1 - q has none beyond this z.
_LAST_DIGIT = 8.0


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """The user's function from parents to a distribution, which JAX must not trace."""

    function: Callable[..., Any]
    given: tuple[str, ...]

    def __call__(self, z: np.ndarray, parents: Sequence[Any]) -> np.ndarray:
        """The quantiles at `z`."""
        with _checks.without_warnings(), np.errstate(all="ignore"):
            distribution = self.function(*parents)
            lower, upper = _scipy.quantile_functions(distribution)

            def within(limit: float) -> np.ndarray:
                tail = scipy.special.ndtr(-np.minimum(np.abs(z), limit))
                return np.where(z < 0, lower(tail), upper(tail))

            values = within(LIMIT)
            sound = np.isfinite(values)
            return values if sound.all() else np.where(sound, values, within(_LAST_DIGIT))

    def of_rows(self, z: np.ndarray, parents: Sequence[np.ndarray]) -> np.ndarray:
        """All rows at once if that agrees with the extreme rows taken singly; else by parents."""
        keys = np.concatenate(
            [np.unique(p, return_inverse=True)[1].reshape(len(z), -1) for p in parents], axis=1
        )

        def of_equal(rows: np.ndarray) -> np.ndarray:
            return self(z[rows], [parent[rows[0]] for parent in parents])

        tried = np.unique([keys[:, 0].argmin(), keys[:, 0].argmax(), keys[:, -1].argmax()])
        with contextlib.suppress(Exception):
            values = self(z, parents)
            singly = np.concatenate([of_equal(row[None]) for row in tried])
            if values.shape == z.shape and np.allclose(values[tried], singly, 1e-9, 0, True):
                return values
        values, groups = np.empty_like(z), np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        for rows in np.split(np.argsort(groups), np.cumsum(np.bincount(groups))[:-1]):
            values[rows] = of_equal(rows)
        return values

    @staticmethod
    def plain(values: Sequence[Any]) -> list[Any]:
        return [np.asarray(value)[()] for value in labelled(list(values))]

    def recipe(self, typical: Sequence[Any]) -> Recipe:
        """Checked and sized at the parents' typical values."""
        parents = self.plain(typical)
        distribution = self.function(*parents)
        if not _scipy.is_distribution(distribution) or _scipy.is_unfrozen(distribution):
            raise TypeError(f"its function must return a SciPy distribution; got {distribution!r}")
        shape = _scipy.shape_of(distribution)
        span = np.array([self(np.full(shape, z), parents).flat[0] for z in (-1.0, 1.0)])
        smooth = not _scipy.is_discrete(distribution)
        listed = getattr(getattr(distribution, "dist", distribution), "xk", np.zeros(0, int))
        counts = not (smooth or listed.dtype.kind == "f" or np.any(span % 1))
        return Recipe(Normal(), shape, Conditioning(self, span if smooth else None, smooth), counts)


class Conditioning(eqx.Module):
    law: Law
    span: Any  # typical values, for the checks on rounding
    smooth: bool = eqx.field(static=True)

    def __call__(self, z: Array, values: Mapping[str, Any]) -> Array:
        law, parents = self.law, [values[name] for name in self.law.given]
        names = [parent.labels if isinstance(parent, Category) else None for parent in parents]
        parts = [z, *(jnp.asarray(p.index if isinstance(p, Category) else p) for p in parents)]
        shapes, real = [part.shape for part in parts], [part.dtype.kind == "f" for part in parts]
        sizes = list(map(math.prod, shapes))

        def quantiles(rows: np.ndarray) -> np.ndarray:
            columns = zip(np.split(rows, np.cumsum(sizes)[:-1], axis=1), shapes, real, strict=True)
            z, *given = (c.reshape(-1, *s).astype(float if r else int) for c, s, r in columns)
            given = [g if n is None else np.array(n)[g] for g, n in zip(given, names, strict=True)]
            return law.of_rows(z, given).reshape(len(rows), -1)

        smooth = tuple(np.flatnonzero(np.repeat(real, sizes) & self.smooth).tolist())
        packed = jnp.concatenate([part.astype(z.dtype).ravel() for part in parts])
        return on_host(quantiles, z.size, smooth, packed).reshape(z.shape)


def conditional(function: Callable[..., Any], given: str | Sequence[str] | None = None) -> Law:
    """An input whose SciPy distribution is `function` of earlier inputs.

    A function that also takes arrays of samples is called once for a batch, and any other once for
    each distinct sample.

    Args:
        function: from the values of earlier inputs to a SciPy distribution.
        given: the names of those inputs, in the order of its arguments; by default the names of
            its arguments that have no default.

    Returns:
        An entry for the dict of `Inputs`.

    Example:
        ```python
        period = mj.inputs.conditional(lambda height: stats.lognorm(0.1, scale=4 + height))
        inputs = mj.Inputs({"height": stats.weibull_min(1.5, scale=2.8), "period": period})
        ```
    """
    if not callable(function) or _scipy.is_distribution(function):
        raise TypeError(f"function must map earlier inputs to a distribution; got {function!r}.")
    if given is None:
        parameters = inspect.signature(function).parameters.values()
        given = [p.name for p in parameters if p.default is p.empty]
    if not given:
        raise ValueError("function must take at least one earlier input.")
    return Law(function, (given,) if isinstance(given, str) else tuple(given))
