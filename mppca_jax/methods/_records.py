"""What a run keeps for later analysis, in arrays of fixed size."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import _checks, _random
from .._numerics import Tree, argmin, by_rows

# Enough for the analysis of modes that hold a thousandth of the probability, within 32 MB.
_MAX_STORED_FAILURES = 16_384
_MAX_STORED_NUMBERS = 8_000_000


def nan_margin(like: Array) -> float:
    """What a method gets in place of NaN. Every other margin is at most half as far from 0."""
    return -float(jnp.finfo(like.dtype).max) / 8


def safe_but_for_nans(margins: Float[Array, "n margins"]) -> Bool[Array, " n"]:
    return jnp.min(jnp.where(margins == nan_margin(margins), 1, margins), axis=1) > 0


def first_to_fail(margins: Float[Array, "n margins"]) -> tuple[Int[Array, " n"], Array]:
    """Each row's first margin that fails, or else its least; by index and by value.

    Of margins over time, the first to fail is the cause, and the later ones are its aftermath.
    """
    index = argmin(jnp.maximum(margins, 0))
    return index, jnp.take_along_axis(margins, index[:, None], axis=1)[:, 0]


class History(eqx.Module):
    """One row per level, then one per final batch while there is room. Read `[:length]`.

    Attributes:
        length: the rows in use.
        threshold: the level's threshold on the cost; for `SequentialIS`, its sigma.
        log_probability: the estimated log-probability of reaching that threshold.
        effective_sample_size: of the samples that reach the threshold.
        num_components: of the proposal.
        num_evaluations: the evaluations spent so far.
        costs: the least margin of each of the row's samples, padded after `num_samples`.
        log_weights: their log importance weights.
        valid_below: the row's samples represent the prior for costs up to this value.
        shared_variance: the relative variance that all of the row's weights have in common.

    Example:
        ```python
        print(result.history)
        thresholds = result.history.threshold[: result.history.length]
        ```
    """

    length: Int[Array, ""]
    threshold: Float[Array, " rows"]
    log_probability: Float[Array, " rows"]
    effective_sample_size: Float[Array, " rows"]
    num_components: Int[Array, " rows"]
    num_evaluations: Int[Array, " rows"]
    num_samples: Int[Array, " rows"]
    costs: Float[Array, "rows samples"]
    log_weights: Float[Array, "rows samples"]
    valid_below: Float[Array, " rows"]
    shared_variance: Float[Array, " rows"]

    @classmethod
    def empty(cls, rows: int, samples: int) -> Self:
        real, whole, table = jnp.zeros(rows), jnp.zeros(rows, int), jnp.zeros((rows, samples))
        return cls(
            jnp.zeros((), int), real, real, real, whole, whole, whole, table, table, real, real
        )

    def append(self, costs: Array, log_weights: Array, **scalars: Any) -> Self:
        """Add a row, if there is room. Scalars that are left out are 0."""
        rows, samples = self.costs.shape
        padding = (0, samples - len(costs))
        row = {
            "num_samples": len(costs),
            **scalars,
            "costs": jnp.pad(costs, padding, mode="edge"),
            "log_weights": jnp.pad(log_weights, padding, constant_values=-jnp.inf),
        }
        fields = dict(vars(self))
        for name, value in row.items():
            old = fields[name]
            value = jnp.where(self.length < rows, jnp.asarray(value).astype(old.dtype), old[-1])
            fields[name] = _with_row(old, self.length, value)
        return type(self)(**fields | {"length": jnp.minimum(self.length + 1, rows)})

    def __repr__(self) -> str:
        if not eqx.is_array(self.length) or _checks.is_traced(self) or self.length.ndim:
            return super().__repr__()
        columns = {
            "threshold": (self.threshold, ".4g"),
            "probability": (np.exp(np.asarray(self.log_probability, float)), ".3g"),
            "effective size": (self.effective_sample_size, ",.0f"),
            "components": (self.num_components, ","),
            "evaluations": (self.num_evaluations, ","),
        }
        length = int(self.length)
        cells = [["row", *map(str, range(length))]] + [
            [name, *(format(value, style) for value in column.tolist()[:length])]
            for name, (column, style) in columns.items()
        ]
        aligned = ([cell.rjust(max(map(len, column))) for cell in column] for column in cells)
        return "\n".join(map("  ".join, zip(*aligned, strict=True)))

    def extended(self, other: "History") -> Self:
        """With the rows of `other`, which are no wider, while there is room."""

        def append(row: Array, history: Self) -> Self:
            columns = (name for name in vars(other) if name != "length")
            return history.append(**{name: getattr(other, name)[row] for name in columns})

        return lax.fori_loop(0, other.length, append, self)


class Failures(eqx.Module):
    """Weighted failing samples in standard normal space. An empty slot has log-weight -inf.

    Once the slots are used up, a new failure competes with the one in its slot and the winner
    carries both weights. That keeps the sample properly weighted in constant memory, and no
    sample moves between devices.

    Attributes:
        x: the samples.
        log_weights: their log-weights, up to a constant.
        margin: the index of each sample's least margin.
        unknown: whether a sample is a failure only because a margin was NaN.
        least: the value of its least margin, or NaN if that was not kept.
        first_failed: the index of its first margin that is at most 0, or -1 if that was not kept.

    Example:
        ```python
        stored = result.failures
        x = stored.x[jnp.isfinite(stored.log_weights)]
        ```
    """

    x: Float[Array, "groups batch dim"]
    log_weights: Float[Array, "groups batch"]
    margin: Int[Array, "groups batch"]
    unknown: Bool[Array, "groups batch"] | None = None
    least: Float[Array, "groups batch"] | None = None
    first_failed: Int[Array, "groups batch"] | None = None

    @classmethod
    def empty(cls, batch_size: int, dim: int, max_batches: int) -> Self:
        slots = min(_MAX_STORED_FAILURES, _MAX_STORED_NUMBERS // dim)
        shape = (max(min(-(-slots // batch_size), max_batches), 1), batch_size)
        none = jnp.full(shape, -jnp.inf, float)
        tables = (jnp.zeros(shape, kind) for kind in (int, bool, float, int))
        return cls(jnp.zeros((*shape, dim)), none, *tables)

    def resized(self, slots: tuple[int, ...]) -> Self:
        """The first slots in another shape, padded with empty ones if there are too few."""
        count = math.prod(slots)

        def resize(table: Array, fill: float) -> Array:
            rows = table.reshape(-1, *table.shape[2:])
            padding = [(0, max(count - len(rows), 0))] + [(0, 0)] * (rows.ndim - 1)
            return jnp.pad(rows, padding, constant_values=fill)[:count].reshape(
                *slots, *rows.shape[1:]
            )

        x, *rest = (resize(table, 0) for table in self._described)
        return type(self)(x, resize(self.log_weights, -jnp.inf), *rest)

    @property
    def _described(self) -> tuple[Array, ...]:
        """Every table but the weights. An older file lacks some."""
        later = (self.unknown, False), (self.least, jnp.nan), (self.first_failed, -1)
        filled = (
            jnp.full(self.margin.shape, fill, type(fill)) if table is None else table
            for table, fill in later
        )
        return self.x, self.margin, *filled

    def add(
        self, key: PRNGKeyArray, turn: Array, x: Array, margins: Array, log_weights: Array
    ) -> Self:
        """Offer the `turn`-th batch; its safe samples are ignored.

        In a batch that is several times a group's size, neighbouring rows first compete for a slot.
        """
        log_weights = jnp.where(jnp.min(margins, axis=1) <= 0, log_weights, -jnp.inf)
        if len(x) > (size := self.x.shape[1]):
            key, own = _random.split(key)
            log_weights, (x, margins) = one_of_each(own, log_weights.reshape(size, -1), x, margins)
        group, least, tables = turn % len(self.x), jnp.min(margins, axis=1), self._described
        first, _ = first_to_fail(margins)
        offer = x, argmin(margins), safe_but_for_nans(margins), least, first
        held = tuple(table[group] for table in tables)
        total, rows = offered(key, self.log_weights[group], log_weights, held, offer)
        x, margin, unknown, least, first = (
            _with_row(table, group, row) for table, row in zip(tables, rows, strict=True)
        )
        # A method's state must keep its structure, also if it made its own `Failures`.
        later = (None, None) if self.least is None else (least, first)
        return type(self)(x, _with_row(self.log_weights, group, total), margin, unknown, *later)


class Predicted(eqx.Module):
    """Weighted samples that a surrogate has judged, and that nobody has simulated.

    Attributes:
        margin: the index of each sample's least margin.
        costs: that margin's prediction, and the same two standard deviations lower and higher.
    """

    x: Any
    log_weights: Any
    margin: Any
    costs: Any


def offered(
    key: PRNGKeyArray, log_held: Array, log_offered: Array, held: Tree, offer: Tree
) -> tuple[Array, Tree]:
    """Weighted reservoir sampling (Chao 1982), with a reservoir of one sample in each row.

    A row goes to the offered sample with a chance in proportion to its weight, and the winner
    carries both weights. Gives those log-weights, and the winners' rows of each table.
    """
    total = jnp.logaddexp(log_held, log_offered)
    chance = jnp.exp(log_offered - jnp.where(jnp.isfinite(total), total, 0))
    return total, by_rows(_random.uniform(key, chance.shape) < chance, offer, held)


def one_of_each(
    key: PRNGKeyArray, log_weights: Float[Array, "slots rivals"], *tables: Array
) -> tuple[Array, list[Array]]:
    """Each slot's total log-weight, and the rows of a rival that is drawn by weight."""
    waits = -jnp.log1p(-_random.uniform(key, log_weights.shape))
    winners = jnp.argmax(log_weights - jnp.log(jnp.maximum(waits, 1e-30)), axis=1)[:, None, None]
    rivals = (table.reshape(*log_weights.shape, -1) for table in tables)
    rows = [jnp.take_along_axis(table, winners, axis=1)[:, 0] for table in rivals]
    return jax.nn.logsumexp(log_weights, axis=1), rows


def _with_row(table: Array, index: Array, row: Array) -> Array:
    """`table.at[index].set(row)` without its bounds checks: beyond the end is the last row."""
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)
