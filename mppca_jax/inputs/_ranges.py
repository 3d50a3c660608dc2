"""Which of the user's numbers 32 bits cannot hold, or can hold only just."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._marginals import Continuous, Discrete, Piecewise
from ._named import Derived, Named
from ._quantiles import GRID

REMEDY = (
    "Change its units, or give its distance from a typical value; or enable float64 with "
    "jax.config.update('jax_enable_x64', True); or pass mj.blackbox(cost), which gets float64."
)
# Beyond these a cube leaves float32, and a square leaves int32.
_LARGE, _LARGE_INTEGER = 1e12, 46_340
# A spread below this share of the mean is worth fewer than 10,000 steps of float32.
_NARROW = 1e-3


def narrowed(leaf: Any) -> Any:
    """A NumPy array as a JAX array. Only the far tails of a table are ever clipped."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    if leaf.dtype.kind == "f":
        limit = float(jnp.finfo(jax.dtypes.canonicalize_dtype(leaf.dtype)).max) / 8
        leaf = np.where(np.isfinite(leaf), np.clip(leaf, -limit, limit), leaf)
    return jnp.asarray(leaf)


def _numbers(named: Named) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Each input's name, its values, and whether those are quantiles at z = -1 and 1."""
    entries = list(zip(named.layout, named.constants, strict=True))
    owners = [n for (n, shape, _), c in entries if c is None for _ in range(math.prod(shape))]
    for (name, *_), constant in entries:
        if isinstance(constant, np.ndarray):
            yield name, constant, False
    for name, step in (
        zip(named.stepped, named.steps, strict=True) if isinstance(named, Derived) else ()
    ):
        if isinstance(span := getattr(step, "span", None), np.ndarray):
            yield name, span, True
    for block, columns in named.blocks:
        if not isinstance(columns, np.ndarray):
            continue
        if isinstance(block, Discrete):
            yield owners[columns[0]], np.asarray(block.values), False
        elif isinstance(block, Continuous | Piecewise):
            for row, first in zip(*np.unique(block.rows, return_index=True), strict=True):
                knots = block.knots[row] if isinstance(block, Piecewise) else GRID
                yield (
                    owners[columns[first]],
                    np.asarray(block.tables[row])[np.searchsorted(knots, [-1, 1])],
                    True,
                )


def require_range(named: Named) -> None:
    for name, values, _ in _numbers(named):
        dtype = jax.dtypes.canonicalize_dtype(values.dtype)
        if dtype == values.dtype:
            continue
        if dtype.kind == "f":
            limits, sizes = np.finfo(dtype), np.abs(values[np.isfinite(values)])
            lost = sizes.size and (sizes.max() > limits.max / 8 or 0 < sizes.max() < limits.tiny)
        else:
            lost = np.any(values.astype(dtype) != values)
        if lost:
            worst = values.flat[np.argmax(np.abs(values))]
            raise ValueError(
                f"Input {name!r} takes the value {worst:g}, which {dtype} cannot hold. {REMEDY}"
            )


def strained(named: Named) -> list[str]:
    """The inputs that a cost could well lose to rounding, by a product or by a difference."""
    names = []
    for name, values, spread in _numbers(named):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)].astype(float))
        if values.dtype.kind != "f" or not sizes.size:
            at_risk = np.any(sizes > _LARGE_INTEGER)
        else:
            at_risk = not 1 / _LARGE < sizes.max() < _LARGE
            at_risk |= np.ptp(values) < _NARROW * sizes.max() if spread else _has_long_digits(sizes)
        names += [name] * bool(at_risk)
    return list(dict.fromkeys(names))


def _has_long_digits(sizes: np.ndarray) -> bool:
    """Whether float32 drops digits that someone typed, or those of an offset such as a date."""
    return any(
        float(str(np.float32(size))) != size and (size > 1000 or float(f"{size:.12g}") == size)
        for size in sizes[:: sizes.size // 100 + 1]
    )
