"""What a cost may return."""

from typing import Any

import numpy as np


class CostError(TypeError):
    """The cost, or what it returned, is of the wrong kind."""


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


def host_margins(costs: Any, size: int) -> np.ndarray:
    """The costs of `size` samples as a (size, margins) matrix of float64; masked ones are NaN."""
    try:
        array = np.asanyarray(costs)
    except ValueError:
        raise CostError("Every sample must have the same number of margins.") from None
    if array.shape[:1] != (size,):
        raise ValueError(
            f"Expected the costs of {size} samples, one per row; got shape {array.shape}."
        )
    check_margins(array.shape[1:], array.dtype)
    return np.asarray(np.ma.filled(array.astype(float), np.nan)).reshape(size, -1)
