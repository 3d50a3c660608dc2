"""Lay out marginals and constants by name or as a vector. The tables are kept in 64 bits."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import _checks
from . import _masses
from ._entries import Entry
from ._marginals import Continuous, Custom, Discrete, Marginal, Normal, Piecewise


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


class Derived(Named):
    """Named values, of which some are then made into what the cost gets, in order."""

    steps: tuple[Any, ...]
    stepped: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, z: Float[Array, " dim"]) -> Any:
        return self.with_steps(super().__call__(z))

    def with_steps(self, values: dict[str, Any]) -> dict[str, Any]:
        for name, step in zip(self.stepped, self.steps, strict=True):
            values[name] = step(values[name], values)
        return values


def named(entries: Sequence[Entry], correlated: np.ndarray, as_vector: bool) -> Named:
    """`correlated` marks the standard normals that the copula ties to another."""
    uses, start = defaultdict(list), 0
    for entry in (entry for entry in entries if entry.is_random):
        columns = np.arange(start, start := start + math.prod(entry.shape))
        uses[id(entry.marginal), correlated[columns].any()].append((entry, columns))

    blocks, smooth = [], []
    for (_, tied), users in uses.items():
        (name, marginal, shape, *_), columns = users[0][0], np.concatenate([c for _, c in users])
        rows = np.arange(len(columns)) % max(math.prod(shape), 1)
        if isinstance(marginal, _masses.Table):
            blocks.append((_discrete(name, marginal, rows, tied, as_vector), columns))
        elif isinstance(marginal, Custom | Normal):
            blocks.append((marginal, columns))
        elif marginal.knots is not None:
            blocks.append((Piecewise(marginal.knots, marginal.values, rows), columns))  # pyright: ignore[reportArgumentType]
        else:
            smooth.append((marginal.values, rows, columns))
    if smooth:
        blocks.append(_continuous(*zip(*smooth, strict=True)))

    def constant(value: Any) -> Any:
        return value.astype(float) if as_vector else value

    fields = (
        tuple(blocks),
        tuple(None if entry.is_random else constant(entry.marginal) for entry in entries),
        tuple(
            (name, shape, isinstance(table, _masses.Table) and table.is_whole and not as_vector)
            for name, table, shape, *_ in entries
        ),
        as_vector,
    )
    steps = {entry.name: entry.step for entry in entries if entry.step is not None}
    for name in steps if as_vector else ():
        raise ValueError(f"Input {name!r} needs a name: give the marginals as a dict.")
    return Derived(*fields, tuple(steps.values()), tuple(steps)) if steps else Named(*fields)


def _discrete(name: str, table: _masses.Table, rows: Any, tied: bool, as_vector: bool) -> Discrete:
    if not tied:
        table = table.with_rare_values_outside()
    elif table.hidden.any():
        _checks.warn(
            f"Input {name!r} has a rare value between common ones, and failures that need it can "
            "be missed without a sign. Its correlation fixes the order: number the rare value "
            "first or last, or estimate once with the input held at that value."
        )
    values = table.values.astype(float) if as_vector else table.values
    return Discrete(values, table.edges, rows)  # pyright: ignore[reportArgumentType]


def _continuous(tables: Any, rows: Any, columns: Any) -> tuple[Continuous, Any]:
    """One block for all smooth variables, in which equal tables are held once."""
    starts = np.cumsum([0, *map(len, tables)])
    distinct, renumbered = np.unique(np.concatenate(tables), axis=0, return_inverse=True)
    rows = np.concatenate([start + own for start, own in zip(starts, rows, strict=False)])
    return Continuous(distinct, renumbered.ravel()[rows]), np.concatenate(columns)  # pyright: ignore[reportArgumentType]
