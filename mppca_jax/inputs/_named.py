"""Lay out marginals and constants by name or as a vector. The tables are kept in 64 bits."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from . import _masses, _quantiles, _scipy
from ._marginals import Continuous, Custom, Discrete, Marginal, Piecewise


class Named(eqx.Module):
    """Marginal maps applied to their columns, and the results laid out by name or as a vector."""

    blocks: tuple[tuple[Marginal, Int[Array, " n"]], ...]
    constants: tuple[Array | None, ...]
    # For each entry: its name, its shape, and whether it takes whole numbers.
    layout: tuple[tuple[str, tuple[int, ...], bool], ...] = eqx.field(static=True)
    as_vector: bool = eqx.field(static=True)

    def random_values(self, z: Float[Array, " dim"], dtype: Any = None) -> Array:
        order = jnp.argsort(jnp.concatenate([columns for _, columns in self.blocks]))
        parts = [block(z[columns]).astype(dtype or z.dtype) for block, columns in self.blocks]
        return jnp.concatenate(parts)[order]

    def __call__(self, z: Float[Array, " dim"]) -> Any:
        flat, values, start = self.random_values(z), {}, 0
        if self.as_vector and all(constant is None for constant in self.constants):
            return flat
        integers = self.random_values(z, int) if any(whole for *_, whole in self.layout) else flat
        for (name, shape, whole), constant in zip(self.layout, self.constants, strict=True):
            if constant is None:
                value = (integers if whole else flat)[start : start + math.prod(shape)]
                values[name], start = value.reshape(shape), start + value.size
            else:
                values[name] = constant
        if self.as_vector:
            return jnp.concatenate([value.astype(z.dtype).ravel() for value in values.values()])
        return values


class Entry(NamedTuple):
    """One of the user's inputs: a table, a `Custom`, or else a constant."""

    name: str
    marginal: Any
    shape: tuple[int, ...]

    @property
    def is_random(self) -> bool:
        return isinstance(self.marginal, _quantiles.Table | _masses.Table | Custom)


def entries_of(marginals: Any) -> list[Entry]:
    if isinstance(marginals, list | tuple):
        marginals = {f"x[{i}]": value for i, value in enumerate(marginals)}
    if not isinstance(marginals, Mapping):
        raise TypeError(f"marginals must be a dict or a list of distributions; got {marginals!r}.")
    # An object that is used many times is tabulated once.
    made, items = {}, list(marginals.items())
    for name, value in items:
        if not isinstance(name, str):
            raise TypeError(f"The names of inputs must be strings; got {name!r}.")
        try:
            made[id(value)] = made.get(id(value)) or _marginal(value)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Input {name!r} cannot be used: {error}.") from None
    entries = [Entry(name, *made[id(value)]) for name, value in items]
    if not any(entry.is_random and math.prod(entry.shape) for entry in entries):
        raise ValueError("marginals must hold at least one random input.")
    return entries


def _marginal(value: Any) -> tuple[Any, tuple[int, ...]]:
    if _scipy.is_unfrozen(value):
        name = getattr(value, "name", None) or value.__name__
        raise TypeError(
            f"the distribution is not frozen; give it its parameters, as in {name}(...)"
        )
    if _scipy.is_distribution(value):
        tabulate = _masses.tabulate if _scipy.is_discrete(value) else _quantiles.tabulate
        return tabulate(value), _scipy.shape_of(value)
    if callable(value):
        try:
            shape = jax.eval_shape(value, jnp.zeros(())).shape
        except jax.errors.JAXTypeError:
            raise TypeError("JAX cannot trace it; write it with jax.numpy") from None
        if shape != ():
            raise ValueError(
                "a function must map one number to one number; see Inputs.from_transform"
            )
        return Custom(value), ()
    if not isinstance(value, jax.Array) and np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(
            f"expected a univariate SciPy distribution, a number or a function; got {value!r}. "
            "For dependent inputs, give their marginals and a correlation"
        )
    return value if isinstance(value, jax.Array) else np.array(value), np.shape(value)


def named(entries: Sequence[Entry], correlated: np.ndarray, as_vector: bool) -> Named:
    """`correlated` marks the standard normals that the copula ties to another."""
    uses, start = defaultdict(list), 0
    for entry in (entry for entry in entries if entry.is_random):
        columns = np.arange(start, start := start + math.prod(entry.shape))
        uses[id(entry.marginal), correlated[columns].any()].append((entry, columns))

    blocks, smooth = [], []
    for (_, tied), users in uses.items():
        (name, marginal, shape), columns = users[0][0], np.concatenate([c for _, c in users])
        rows = np.arange(len(columns)) % max(math.prod(shape), 1)
        if isinstance(marginal, _masses.Table):
            blocks.append((_discrete(name, marginal, rows, tied, as_vector), columns))
        elif isinstance(marginal, Custom):
            blocks.append((marginal, columns))
        elif marginal.knots is not None:
            blocks.append((Piecewise(marginal.knots, marginal.values, rows), columns))  # pyright: ignore[reportArgumentType]
        else:
            smooth.append((marginal.values, rows, columns))
    if smooth:
        blocks.append(_continuous(*zip(*smooth, strict=True)))

    def constant(value: Any) -> Any:
        return value.astype(float) if as_vector else value

    return Named(
        tuple(blocks),
        tuple(None if entry.is_random else constant(entry.marginal) for entry in entries),
        tuple(
            (name, shape, isinstance(table, _masses.Table) and table.is_whole and not as_vector)
            for name, table, shape in entries
        ),
        as_vector,
    )


def _discrete(name: str, table: _masses.Table, rows: Any, tied: bool, as_vector: bool) -> Discrete:
    if not tied:
        table = table.with_rare_values_outside()
    elif table.hidden.any():
        warnings.warn(
            f"Input {name!r} has a rare value between common ones, and failures that need it can "
            "be missed without a sign. Its correlation fixes the order: number the rare value "
            "first or last, or estimate once with the input held at that value.",
            stacklevel=4,
        )
    values = table.values.astype(float) if as_vector else table.values
    return Discrete(values, table.edges, rows)  # pyright: ignore[reportArgumentType]


def _continuous(tables: Any, rows: Any, columns: Any) -> tuple[Continuous, Any]:
    """One block for all smooth variables, in which equal tables are held once."""
    starts = np.cumsum([0, *map(len, tables)])
    distinct, renumbered = np.unique(np.concatenate(tables), axis=0, return_inverse=True)
    rows = np.concatenate([start + own for start, own in zip(starts, rows, strict=False)])
    return Continuous(distinct, renumbered.ravel()[rows]), np.concatenate(columns)  # pyright: ignore[reportArgumentType]
