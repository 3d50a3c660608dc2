"""What a cost may return."""

import math
from typing import Any

import jax
import numpy as np

from .._names import Layout
from ._trees import arrays_of, is_named, is_tree


class CostError(TypeError):
    """The cost, or what it returned, is of the wrong kind."""


class SetupError(ValueError):
    """A fault in how the simulator was set up, which every sample would meet."""


def check_margins(shape: tuple[int, ...], dtype: Any) -> None:
    """Raise unless one sample's cost is a real number or a vector of them."""
    if dtype == np.bool_:
        raise CostError(
            "The cost is boolean, so it is unclear which value fails. Return a number that is at "
            "most 0 on failure: a margin if there is one, else where(failed, -1.0, 1.0)."
        )
    if np.dtype(dtype).kind in "cOSUMm":
        raise CostError(f"The cost must be a real number or a vector of margins; got type {dtype}.")
    if len(shape) > 1:
        raise CostError(
            f"The cost of one sample is a matrix of shape {shape}. Return a number or a vector of "
            "margins: flatten it with .ravel(), or take its minimum."
        )
    if shape == (0,):
        raise CostError("The cost returned no margins; return at least one number.")


def check_part(name: str, dtype: Any) -> None:
    try:
        check_margins((), dtype)
    except CostError as error:
        raise CostError(f"In the margin {name!r}: {error}") from None


def host_margins(costs: Any, size: int) -> tuple[np.ndarray, Layout]:
    """The costs of `size` samples as a (size, margins) matrix of float64, and any names.

    They come as a row or a pytree for each sample, or as a named pytree of columns.
    """
    if is_named(costs):
        return _side_by_side(arrays_of(costs, lists_are_rows=True), (size,))
    layout: Layout = ()
    if isinstance(costs, list | tuple) and any(map(is_tree, costs)):
        costs = list(costs)
        for row in (row for row, cost in enumerate(costs) if is_tree(cost)):
            costs[row], own = _side_by_side(arrays_of(costs[row]), ())
            layout = same_names(layout, own)
    return _matrix(costs, size), layout


def _side_by_side(parts: list[tuple[str, Any]], rows: tuple[int, ...]) -> tuple[np.ndarray, Layout]:
    arrays = [np.asarray(_unmasked(part)) for _, part in parts]
    check_margins((sum(array.size for array in arrays),), float)
    for (name, _), array in zip(parts, arrays, strict=True):
        check_part(name, array.dtype)
        if array.shape[: len(rows)] != rows:
            raise ValueError(
                f"Expected the margin {name!r} of {rows[0]} samples, one per row; got shape "
                f"{array.shape}."
            )
    layout = tuple((name, a.shape[len(rows) :]) for (name, _), a in zip(parts, arrays, strict=True))
    return np.concatenate([a.astype(float).reshape(*rows, -1) for a in arrays], axis=-1), layout


def same_names(known: Layout, new: Layout) -> Layout:
    """The names after seeing these. Margins without any, such as a NaN, fit all."""
    if known and new and known != new:
        raise CostError(
            "The cost must always return the same margins; got the names and shapes "
            f"{dict(known)} and {dict(new)}."
        )
    return known or new


def lacking(part: Layout, whole: Layout) -> str:
    """In words, what `part` lacks of `whole`; nothing unless it is only a part of that."""
    own, full = ({name: math.prod(shape) for name, shape in each} for each in (part, whole))
    if not own or any(size > full.get(name, 0) for name, size in own.items()):
        return ""
    return " and ".join(
        f"the margin {name!r}"
        if name not in own
        else f"{size - own[name]} of {size} {name or 'margins'}"
        for name, size in full.items()
        if own.get(name, 0) < size
    )


def _matrix(costs: Any, size: int) -> np.ndarray:
    """Masked costs are NaN."""
    try:
        array = np.asarray(_evened(_unmasked(costs)))
    except ValueError:
        raise CostError("Every sample must have the same number of margins.") from None
    if array.shape[:1] != (size,):
        raise ValueError(
            f"Expected the costs of {size} samples, one per row; got shape {array.shape}."
        )
    check_margins(array.shape[1:], array.dtype)
    return array.astype(float).reshape(size, -1)


def _unmasked(costs: Any) -> Any:
    if isinstance(costs, list | tuple):
        return [cost if type(cost) is float else _unmasked(cost) for cost in costs]
    if isinstance(costs, np.ma.MaskedArray):
        return np.ma.filled(costs.astype(float), np.nan) if np.ma.is_masked(costs) else costs.data
    return costs


def _evened(costs: Any) -> Any:
    """With a single NaN among rows of margins standing for a whole row."""
    if not isinstance(costs, list) or len({np.shape(row) for row in costs}) < 2:
        return costs
    lone = [np.size(row) == 1 and bool(np.all(np.asarray(row) != np.asarray(row))) for row in costs]
    shape = np.shape(costs[int(np.argmin(lone))])
    return [np.full(shape, np.nan) if nan else row for row, nan in zip(costs, lone, strict=True)]


def assembled(rows: list[np.ndarray], width: int | None) -> np.ndarray:
    """Each sample's margins as a matrix, where a single NaN stands for a whole row."""
    margins = np.empty((len(rows), width or 1))
    for index, row in enumerate(rows):
        margins[index] = row
    return margins


def narrowed(margins: np.ndarray) -> np.ndarray:
    """64-bit margins in JAX's type. A tiny one must not round to 0, a tie that fails."""
    limits = np.finfo(jax.dtypes.canonicalize_dtype(float))
    rounded = np.sign(margins) * np.maximum(np.abs(margins), float(limits.tiny))
    return np.clip(rounded, float(limits.min), float(limits.max)).astype(limits.dtype)


def width_of(margins: np.ndarray, known: int | None) -> int | None:
    """The number of margins after seeing these, if that is settled yet."""
    if margins.shape[1] == 1 and np.isnan(margins).all():
        return known
    if known not in (None, margins.shape[1]):
        raise CostError(
            f"The cost must always return the same number of margins; got {known} and "
            f"{margins.shape[1]}."
        )
    return margins.shape[1]
