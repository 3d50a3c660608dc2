"""Break many parts, and reduce what fails to a cut set. Each row of a batch does so on its own."""

import math
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .... import _random
from ...._numerics import by_rows, when
from ....inputs import Parts
from ....proposals import CutSets
from ..._protocol import Batch, Simulate, Think
from ..._settings import Settings
from ..._stages import Stage
from ._found import MOST_CONTINUOUS, merged, no_cut_sets
from ._neighbours import neighbours
from ._reduction import FOUND, IN_A_SUM, SAFE, SCOUTING, Reduction
from ._scouts import scouts

# A batch is this many times smaller than a later one, so that few rows find the same set at once.
_SMALLER = 72
# The stage ends once so many batches have added no more than this share to the probability.
_PATIENCE, NOTABLE_GAIN = 150, 0.005
# It may take this share of the budget, or the second in a sum. It ends by the third in any case.
_CUTTING, _IN_A_SUM, _LATEST = 0.3, 0.03, 0.55
# The system is a sum if this share as many reductions end in one as at a small set. So it is if so
# many continuous inputs each fail it alone, since the other huge terms can be learnt from those.
_MANY_SUMS, _MANY_ALONE = 0.3, 24
# Large sets are no sum while they keep to subsystems of so many parts.
_SUBSYSTEM = 9
# A set is likely from this share of the likeliest one's chance. From the second they are many.
_LIKELY, _MANY_LIKELY = 0.02, 0.35
# Scouts break so many parts that this share of them fail. Such failures have the smallest cut sets.
# After a batch the number changes by up to this much, in logs.
_FAILING, _PACE = 0.12, 0.4
# This share of the rows try the neighbours of known cut sets.
_NEIGHBOURS = 0.6


class System(eqx.Module):
    """What the stage hands on.

    Attributes:
        are_all: whether the stage ended because it found no more.
        may_lead: whether the cut sets are a better start than levels, whatever they explain.
    """

    parts: Parts
    cut_sets: CutSets
    are_all: Bool[Array, ""]
    may_lead: Bool[Array, ""]


class Cutting(Stage):
    """The cut sets so far.

    Attributes:
        began: the evaluations before this stage.
        together: for discrete parts, the pairs that share a cut set.
        num_broken: about how many parts a scout breaks.
        endings: how many bisections ended at a small set, and how many in a sum.
        margins: the least and the largest margin of a safe sample.
        last_gain: the evaluations, and the log of the sets' total chance, when that last grew.
    """

    spent: Array
    began: Array
    parts: Parts
    found: CutSets
    together: Bool[Array, "dim dim"] | None
    rows: Reduction
    num_broken: Array
    endings: Array
    margins: Array
    last_gain: Array

    @classmethod
    def empty(cls, run: Settings) -> Self:
        dim, none, x = run.plan.dim, jnp.zeros((), int), jnp.zeros((_size(run), run.plan.dim))
        rows = jax.vmap(Reduction.of)(x, x, x.astype(int), x[:, 0].astype(int))
        return cls(
            spent=none,
            began=none,
            parts=Parts.blank(dim, run.plan.num_cells),
            found=no_cut_sets(run),
            together=jnp.zeros((dim, dim), bool) if run.plan.mostly_discrete else None,
            rows=replace(rows, stage=rows.stage + SAFE),
            num_broken=jnp.ones(()),
            endings=jnp.zeros(2),
            margins=jnp.array([jnp.inf, -jnp.inf]),
            last_gain=jnp.array([0, -jnp.inf]),
        )

    def begun(self) -> Self:
        last_gain = self.last_gain.at[0].set(self.spent.astype(float))
        return replace(self, began=self.spent, last_gain=last_gain)

    @classmethod
    def steps(cls, run: Settings) -> list[Simulate | Think]:
        return [Think(_with_new_rows), Simulate(_size(run), _propose, _update)]

    def is_over(self, run: Settings) -> Array:
        share = jnp.where(self._is_a_sum & ~self.is_flat, _IN_A_SUM, _CUTTING)
        within = (self.spent + _size(run) - self.began).astype(float) <= run.part_of_budget(share)
        return self._finds_no_more | ~within | ~run.affords(self.spent, _size(run), _LATEST)

    def result(self) -> System:
        return System(self.parts, self.found, self._finds_no_more, self.is_flat | self._are_alike)

    @property
    def is_flat(self) -> Array:
        """Whether the margin says only pass or fail, so that no level leads toward failure."""
        return self.margins[0] == self.margins[1]

    @property
    def _finds_no_more(self) -> Array:
        return self.spent.astype(float) > self.last_gain[0] + _PATIENCE * len(self.rows.stage)

    @property
    def _is_a_sum(self) -> Array:
        found, (small, sums) = self.found, self.endings
        alone = found.used & ~found.is_step[:, 0] & jnp.all(found.thresholds[:, 1:] == 0, axis=1)
        return ((sums > _MANY_SUMS * small + 2) & ~self._has_subsystems) | (
            jnp.sum(alone) >= _MANY_ALONE
        )

    @property
    def _has_subsystems(self) -> Array:
        """Whether each part shares sets with only a few others. In a sum, any go together."""
        if self.together is None:
            return jnp.bool_(False)
        return self.found.used[0] & (jnp.max(jnp.sum(self.together, axis=1)) <= _SUBSYSTEM)

    @property
    def _are_alike(self) -> Array:
        """Whether many reductions ended at a likely set. In a sum, a few are far above the rest."""
        log_masses = self.found.log_masses
        likely = jnp.sum(log_masses > log_masses[0] + math.log(_LIKELY), dtype=float)
        small, sums = self.endings
        return (likely > _MANY_LIKELY * (small + sums) + 2) & (
            (small > sums) | self._has_subsystems
        )


def _size(run: Settings) -> int:
    return run.in_rows(run.plan.batch_size / _SMALLER)


def _with_new_rows(cutting: Cutting, key: PRNGKeyArray) -> Cutting:
    old, known, keys = cutting.rows, (cutting.parts, cutting.found), _random.split(key)
    size, together = len(old.stage), cutting.together
    new = scouts(*known, keys[0], cutting.num_broken, size, discrete=together is not None)
    if together is not None:
        near, is_new = neighbours(*known, together, keys[1], new)
        new = by_rows(is_new & (jnp.arange(size) < int(_NEIGHBOURS * size + 1)), near, new)
    return replace(cutting, rows=by_rows(old.has_ended, new, old))


def _propose(cutting: Cutting, key: PRNGKeyArray) -> tuple[Array, Array]:
    """These samples stand for no probability, so a NaN among them does not matter."""
    x = jax.vmap(lambda row: row.sample(cutting.parts))(cutting.rows)
    return x, jnp.full(len(x), -jnp.inf, float)


def _update(cutting: Cutting, batch: Batch, key: PRNGKeyArray) -> Cutting:
    old, costs, most = cutting.rows, jnp.min(batch.margins, axis=1), cutting.found.members.shape[1]
    rows = jax.vmap(lambda row, failed: row.after(cutting.parts, failed, most))(old, costs <= 0)
    found, is_large = rows.stage == FOUND, jnp.sum(rows.needed, axis=1) > MOST_CONTINUOUS
    endings = jnp.stack([found & ~is_large, (found & is_large) | (rows.stage == IN_A_SUM)])
    excess = jnp.where(costs <= 0, 1 / _FAILING - 1, -1).astype(float)
    excess = jnp.sum(excess, where=(old.stage == SCOUTING) & ~old.is_a_guess) / len(costs)
    num_broken = cutting.num_broken * jnp.exp(-_PACE * jnp.minimum(excess, 1))
    safe = jnp.concatenate([cutting.margins, costs])
    is_safe = (safe > 0) & jnp.isfinite(safe)
    least, largest = (
        jnp.min(jnp.where(is_safe, safe, jnp.inf)),
        jnp.max(jnp.where(is_safe, safe, 0)),
    )
    cutting = replace(
        cutting,
        rows=rows,
        num_broken=jnp.clip(num_broken, 1, 2 * batch.x.shape[1]),
        endings=cutting.endings + jnp.sum(endings & ~old.is_a_guess, axis=1, dtype=float),
        margins=jnp.stack([least, largest]),
    )
    return when(jnp.any(found), _with_new_sets, cutting)


def _with_new_sets(cutting: Cutting) -> Cutting:
    parts, old, rows, together = cutting.parts, cutting.found, cutting.rows, cutting.together
    members, thresholds = jax.vmap(lambda row: row.cut_set(parts, old.members.shape[1]))(rows)
    thresholds = jnp.where(rows.stage[:, None] == FOUND, thresholds, 0)
    found = merged(old, old.of(members, thresholds, parts.is_discrete[members]))
    if together is not None:
        named = jnp.where(thresholds != 0, members, len(together))
        together = together.at[named[..., None], named[:, None]].set(True, mode="drop")
    now = jnp.stack([cutting.spent.astype(float), jax.nn.logsumexp(found.log_masses)])
    gain = jnp.where(now[1] > cutting.last_gain[1] + NOTABLE_GAIN, now, cutting.last_gain)
    return replace(cutting, found=found, together=together, last_gain=gain)
