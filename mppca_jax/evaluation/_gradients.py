"""A black box's gradients: from the user's variables and names to standard normal space."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compilation import in_float64
from ..inputs import Inputs, exact_values, on_device
from ._margins import CostError
from ._trees import arrays_of


class GradientReader:
    """Reads gradients that are laid out as `jax.jacobian` would give them.

    Attributes:
        size: how many real numbers a sample has.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        sample = exact_values(inputs, np.zeros((1, inputs.dim)))
        self._shapes = {name: leaf.shape[1:] for name, leaf in arrays_of(sample, True)}
        self._columns, self.size = {}, 0
        for name, leaf in arrays_of(sample, True):
            if leaf.dtype.kind == "f":
                self._columns[name], self.size = (
                    slice(self.size, self.size + leaf.size),
                    self.size + leaf.size,
                )

    def read(self, gradient: Any, rows: int | None) -> Float[np.ndarray, "rows margins size"]:
        """Of a batch, or of one sample if `rows` is None. An input that is left out counts as 0."""
        if rows is not None and isinstance(gradient, list | tuple) and len(gradient) == rows:
            each = [None if _is_missing(own) else self.read(own, None) for own in gradient]
            like = next((own for own in each if own is not None), np.zeros((1, 1, self.size)))
            return np.concatenate([np.nan * like if own is None else own for own in each])
        lead = () if rows is None else (rows,)
        by_margin: dict[str, np.ndarray] = {}
        for path, given in arrays_of(gradient):
            name = self._name_in(path)
            if name not in self._columns:  # an integer or a label has no slope
                continue
            table = self._checked(path, given, lead, self._shapes[name])
            empty = np.zeros((*table.shape[:2], self.size))
            whole = by_margin.setdefault(path.removesuffix(name), empty)
            if whole.shape != empty.shape:
                raise CostError(f"The gradient {path!r} is of more or fewer margins than the rest.")
            whole[..., self._columns[name]] = table
        if not by_margin:
            raise CostError("The gradient holds no number for any continuous input.")
        return np.concatenate(list(by_margin.values()), axis=1)

    def _name_in(self, path: str) -> str:
        """A path is an input's name, after that of a margin if the margins have names."""
        names = [name for name in self._shapes if f".{path}".endswith(f".{name}") or not name]
        if not names:
            raise CostError(
                f"The gradient must be a dict with the inputs' names ({', '.join(self._shapes)}); "
                f"got {repr(path) if path else 'no names'}."
            )
        return max(names, key=len)

    @staticmethod
    def _checked(
        path: str, given: Any, lead: tuple[int, ...], shape: tuple[int, ...]
    ) -> np.ndarray:
        array, place = np.asarray(given), f"The gradient {path!r}" if path else "The gradient"
        if array.dtype.kind not in "iuf":
            raise CostError(f"{place} must hold real numbers; got {given!r}.")
        fits = array.shape[: len(lead)] == lead and array.ndim >= len(lead) + len(shape)
        if not fits or array.shape[array.ndim - len(shape) :] != shape:
            raise CostError(
                f"{place} must have the shape {(*lead, *shape)}, with an axis of margins before "
                f"the input's own if there are several; got {array.shape}."
            )
        return array.reshape(math.prod(lead), -1, math.prod(shape))

    def pulled_back(
        self, x: Float[np.ndarray, "n dim"], gradients: Float[np.ndarray, "n size"]
    ) -> Float[np.ndarray, "n dim"]:
        """By the chain rule. A gradient that is not finite becomes 0."""
        gradients = np.where(np.isfinite(gradients).all(axis=1, keepdims=True), gradients, 0)
        if self._inputs.transform is None:
            return gradients
        given = np.asarray(x, float), gradients
        if (slopes := in_float64(_pulled_back, self._inputs, *given)) is None:
            slopes = _pulled_back(on_device(self._inputs), *map(jnp.asarray, given))
        return np.asarray(slopes, float)


def _is_missing(gradient: Any) -> bool:
    return gradient is None or (isinstance(gradient, float) and math.isnan(gradient))


def _pulled_back(inputs: Inputs, x: Array, gradients: Array) -> Array:
    def change(u: Array, gradient: Array) -> Array:
        real = [leaf for leaf in jax.tree.leaves(inputs(u)) if jnp.result_type(leaf).kind == "f"]
        return jnp.sum(jnp.concatenate([jnp.ravel(leaf) for leaf in real]) * gradient)

    return jax.vmap(jax.grad(change))(x, gradients)


def require_one_each(jacobians: np.ndarray, num_margins: int) -> None:
    if jacobians.shape[1] != num_margins and not np.isnan(jacobians).all():
        raise CostError(
            f"The cost has {num_margins} margins, and the gradient is of {jacobians.shape[1]}. "
            "Give one for each margin, in their order."
        )


def of_margin(jacobian: Float[np.ndarray, "margins size"], margin: int) -> np.ndarray:
    """A call that failed has one row of NaN for all of its margins."""
    return jacobian[min(margin, len(jacobian) - 1)]
