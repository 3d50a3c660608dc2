"""What a method may know of the inputs: which are discrete, and which were stated together."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _checks
from .._names import Layout
from ._inputs import Inputs, discrete_blocks
from ._marginals import Discrete, Normal
from ._named import Named

# A continuous input is cut into so many cells, over normal scores within the second number. They
# are narrow enough to follow a step that the cost makes of it.
CELLS, _REACH = 128, 8
# If no input has more values than this, or than two, the tables have only so many cells.
FEW_CELLS = 8
# With fewer continuous inputs, design points are cheap and Gaussians are easy to fit.
MANY_INPUTS = 24
# Fewer discrete inputs are the conditions of a smooth system, and not its parts.
_LEAST_PARTS = 3
# The tables take some 25 kB for each input.
_MOST = 2048


class Parts(eqx.Module):
    """Each input's line of normal scores, cut into cells.

    Attributes:
        edges: between the cells, rising. A discrete input has a cell for each value, and then
            infinite edges.
        groups: the position of the first input of each one's group. A group is an array, or
            neighbours that are alike.
    """

    edges: Float[Array, "dim cells-1"]
    is_discrete: Bool[Array, " dim"]
    groups: Int[Array, " dim"]

    @property
    def has_many(self) -> Bool[Array, " dim"]:
        """Whether an input is continuous, or has so many values that it is much the same."""
        return jnp.sum(self.edges < jnp.inf, axis=1) >= FEW_CELLS

    @property
    def median_cells(self) -> Int[Array, " dim"]:
        """The cell of each input that holds its median, where a part is not broken."""
        return jnp.sum(self.edges < 0, axis=1)

    @classmethod
    def blank(cls, dim: int, num_cells: int) -> Self:
        return cls(jnp.zeros((dim, num_cells - 1)), jnp.zeros(dim, bool), jnp.zeros(dim, int))


class Known(NamedTuple):
    """The `Parts`, with what is known of them before tracing."""

    parts: Parts
    num_cells: int
    mostly_discrete: bool


def has_steps(inputs: Inputs) -> bool:
    """Whether some input takes only a few values."""
    return bool(_steps(inputs))


def _steps(inputs: Inputs) -> list[tuple[Discrete, Any]]:
    return [pair for pair in discrete_blocks(inputs) if pair[0].values.shape[1] <= CELLS]


def parts_of(inputs: Inputs, drawn: Layout = ()) -> Known | None:
    """None if there is nothing to gain. `drawn` has the groups of a simulator's own draws."""
    blocks = inputs.transform.blocks if isinstance(inputs.transform, Named) else ()
    steps = _steps(inputs)
    stated = inputs.dim if drawn else sum(len(c) for b, c in blocks if not isinstance(b, Normal))
    dim, num_discrete = inputs.dim, sum(len(columns) for _, columns in steps)
    mostly_discrete = num_discrete >= max(dim / 2, _LEAST_PARTS)
    if (stated < MANY_INPUTS and not mostly_discrete) or dim > _MOST:
        return None
    only_steps = num_discrete == dim and inputs.cholesky is None
    most = max(block.values.shape[1] for block, _ in steps) if only_steps else CELLS
    cells, xp = min(n for n in (2, FEW_CELLS, CELLS) if n >= most), _arrays_for(inputs)

    def joined(each: list[Any], fill: Any) -> Any:
        """From a table for each block, to a row for each input."""
        order = xp.argsort(xp.concatenate([columns for _, columns in blocks])) if blocks else None
        return xp.concatenate(each)[order] if blocks else fill

    grid = np.broadcast_to(np.linspace(-_REACH, _REACH, cells + 1)[1:-1], (dim, cells - 1))
    tables = [_table(xp, index, *pair, grid) for index, pair in enumerate(blocks)]
    edges = joined([own for own, _ in tables], grid)
    laws = joined([law for _, law in tables], np.arange(dim))
    if inputs.cholesky is not None:  # a tied input's value depends on other scores too
        tied = xp.sum(inputs.cholesky != 0, axis=1) > 1
        edges, laws = xp.where(tied[:, None], grid, edges), xp.where(tied, xp.abs(laws), laws)
    groups = _groups(xp, drawn or inputs.variables, laws)
    parts = Parts(jnp.asarray(edges, float), jnp.asarray(laws < 0), jnp.asarray(groups, int))
    return Known(parts, cells, mostly_discrete)


def _arrays_for(inputs: Inputs) -> Any:
    """NumPy compiles nothing."""
    return jnp if _checks.is_traced(inputs) else np


def _table(xp: Any, index: int, block: Any, columns: Any, grid: np.ndarray) -> tuple[Any, Any]:
    """The edges of a block's inputs, and a number for each one's law, below 0 if discrete."""
    count, width = len(columns), grid.shape[1]
    if isinstance(block, Discrete) and (spare := width - block.edges.shape[1]) >= 0:
        edges = xp.pad(xp.asarray(block.edges), ((0, 0), (0, spare)), constant_values=np.inf)
        return edges[block.rows], xp.full(count, -block.values.shape[1])
    return grid[:count], (index + 1) * _MOST + getattr(block, "rows", xp.zeros(count, int))


def _groups(xp: Any, variables: Layout, laws: Any) -> Any:
    """Single inputs join their neighbour if they have one law, or as many values each."""
    sizes = [math.prod(shape) for _, shape in variables]
    is_first = np.concatenate([np.arange(size) == 0 for size in sizes])
    is_single = np.repeat(np.equal(sizes, 1), sizes)
    joins = is_single & np.roll(is_single, 1) & (laws == xp.roll(laws, 1))
    begins = (is_first & ~joins) | (np.arange(len(is_first)) == 0)
    return xp.maximum.accumulate(xp.where(begins, np.arange(len(is_first)), 0))
