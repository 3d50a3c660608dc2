"""Inputs of which one is held at a value, with the others as they are given that value."""

import dataclasses
import difflib
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._names import labels
from ._copula import GRID
from ._inputs import Inputs, continuous_marginals
from ._named import Derived, Named


class Held(Derived):
    """The held input keeps its standard normal, which then has no effect.

    Attributes:
        shift: the mean of the normal scores, given that of the held input.
        place: the entry's name, or None in a vector; and the flat position within it.
    """

    value: Array
    shift: Float[Array, " dim"]
    place: tuple[str | None, int] = eqx.field(static=True)

    def __call__(self, z: Float[Array, " dim"]) -> Any:
        values, (name, position) = Named.__call__(self, z + self.shift.astype(z.dtype)), self.place

        def with_value(array: Array) -> Array:
            array = jnp.asarray(array, self.value.dtype)
            return array.ravel().at[position].set(self.value).reshape(array.shape)

        if name is None:
            return with_value(values)
        return self.with_steps(values | {name: with_value(values[name])})


def held(inputs: Inputs, name: str, value: float) -> Inputs:
    """`name` is that of a scalar entry or of an element, random or constant."""
    if inputs.transform is None:
        inputs = Inputs([_unchanged] * inputs.dim)
    if not isinstance(named := inputs.transform, Named):
        raise ValueError(
            "Only an input that is stated by name or in a list, with a Gaussian copula at most, "
            "can be held. Make it an argument of the cost, and estimate once for each value."
        )
    elements = labels(tuple((entry, shape) for entry, shape, _ in named.layout))
    if name not in elements:
        near = difflib.get_close_matches(str(name), elements, 20, 0)
        raise ValueError(f"{name!r} is not one of the inputs' numbers, such as {', '.join(near)}.")
    owners = [(e, i, whole) for e, shape, whole in named.layout for i in range(math.prod(shape))]
    entry, position, whole = owners[elements.index(name)]
    fields: dict[str, Any] = {"steps": (), "stepped": ()}
    fields |= {field.name: getattr(named, field.name) for field in dataclasses.fields(named)}
    if entry in fields["stepped"]:
        raise ValueError(
            f"{name!r} cannot be held, since it is a field, a seed, a category or a conditional "
            "input. State it as a constant in the inputs, and hold that."
        )
    if whole and value % 1:
        raise ValueError(f"{name!r} takes whole numbers, and cannot be held at {value:g}.")
    shift, factor = _given(inputs, name, value)
    place = (None, elements.index(name)) if named.as_vector else (entry, position)
    fields |= {"value": np.array(value, int if whole else float), "shift": shift, "place": place}
    return eqx.tree_at(
        lambda inputs: (inputs.transform, inputs.cholesky),
        inputs,
        (Held(**fields), factor),
        is_leaf=lambda node: node is None,
    )


def _unchanged(z: Array) -> Array:
    return z


def _given(inputs: Inputs, name: str, value: float) -> tuple[Any, Any]:
    """The mean of the normal scores and their factor, given the held input's own score."""
    random, unmoved = labels(inputs.variables), (np.zeros(inputs.dim), inputs.cholesky)
    if inputs.cholesky is None or name not in random:
        return unmoved
    factor, column = np.asarray(inputs.cholesky, float), random.index(name)
    correlations = factor @ factor[column]
    if np.count_nonzero(np.abs(correlations) > 1e-9) == 1:
        return unmoved
    if (quantiles := continuous_marginals(inputs, GRID).get(column)) is None:
        raise ValueError(f"{name!r} is discrete and correlated with others, so it cannot be held.")
    if not quantiles.min() < value < quantiles.max():
        raise ValueError(
            f"{name!r} is correlated with others, so it can be held only at values that it takes: "
            f"between {quantiles.min():g} and {quantiles.max():g}; got {value:g}."
        )
    order = np.argsort(quantiles, kind="stable")
    score = np.interp(value, quantiles[order], GRID[order])
    return correlations * score, factor - np.outer(correlations, factor[column])
