"""Inputs that are labels."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .. import _checks
from . import _masses
from ._recipes import Recipe


class Category(eqx.Module):
    """The value of a `categories` input in a JAX cost, where there are no strings.

    Compare it with a label, or `choose` a number for each. A label that it lacks is an error.

    Attributes:
        index: the position of its label.
        labels: all the labels.

    Example:
        ```python
        inputs = mj.Inputs({"road": mj.inputs.categories({"dry": 0.9, "wet": 0.1})})
        road = inputs(jnp.zeros(1))["road"]
        print(road == "wet", road.choose({"dry": 0.9, "wet": 0.6}))
        ```
    """

    index: Int[Array, "..."]
    labels: tuple[str, ...] = eqx.field(static=True)

    def __eq__(self, other: object) -> Bool[Array, "..."]:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(other, Category):
            own = [self.labels.index(name) if name in self.labels else -1 for name in other.labels]
            return self.index == jnp.asarray(own, self.index.dtype)[other.index]
        _checks.one_of("A category's label", other, self.labels)
        return self.index == self.labels.index(other)

    def __ne__(self, other: object) -> Bool[Array, "..."]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~(self == other)

    def __hash__(self) -> int:
        raise TypeError("In a JAX cost, write category.choose(table) for table[category].")

    def choose(self, table: Mapping[str, Any]) -> Array:
        """The table's number or array for this label."""
        for label in (label for label in self.labels if label not in table):
            raise ValueError(f"The table has no entry for the label {label!r}.")
        return jnp.asarray([jnp.asarray(table[label], float) for label in self.labels])[self.index]

    @property
    def label(self) -> Any:
        """The label as a NumPy string, or an array of them. It needs a concrete value."""
        return np.array(self.labels)[np.asarray(self.index)]

    def __repr__(self) -> str:
        concrete = eqx.is_array(self.index) and not _checks.is_traced(self.index)
        return f"Category({self.label.tolist()!r})" if concrete else f"Category{self.labels}"


class Labelling(eqx.Module):
    labels: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, index: Array, _: Mapping[str, Any]) -> Category:
        return Category(index, self.labels)


def categories(chances: Mapping[str, float]) -> Recipe:
    """An input that takes each label with its chance.

    A black box gets the label as a string, and a JAX cost gets a `Category`.

    Args:
        chances: the chance of each label. They must sum to 1.

    Returns:
        An entry for the dict of `Inputs`.

    Example:
        ```python
        inputs = mj.Inputs({"road": mj.inputs.categories({"dry": 0.9, "wet": 0.1})})
        ```
    """
    if not (isinstance(chances, Mapping) and all(isinstance(label, str) for label in chances)):
        raise TypeError(f"chances must map labels, as strings, to numbers; got {chances!r}.")
    masses = np.array(list(chances.values()), float)
    if not (np.all(masses >= 0) and abs(masses.sum() - 1) < 1e-6):
        raise ValueError(
            f"The chances must be at least 0 and add up to 1; {masses} give {masses.sum():g}."
        )
    table = _masses.Table(np.arange(len(masses))[None], masses[None] / masses.sum())
    return Recipe(table, (), Labelling(tuple(chances)))


def labelled(values: Any) -> Any:
    """With strings in place of each `Category`."""

    def is_category(value: Any) -> bool:
        return isinstance(value, Category)

    return jax.tree.map(
        lambda leaf: np.asarray(leaf.label) if is_category(leaf) else leaf,
        values,
        is_leaf=is_category,
    )
