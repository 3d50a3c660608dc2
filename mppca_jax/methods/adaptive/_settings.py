"""What is fixed for a whole run of the default method, and how its budget is shared out."""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._fitting import MixtureMethod
from .._protocol import Plan
from .phases import Subset

# The phases and sources of planes that `CrossEntropy(_without=...)` can switch off.
SWITCHES = (
    "search",
    "follow",
    "measure",
    "recount",
    "subset",
    "refinement",
    "gradients",
    "regression",
)
# The percentage of the budget within which each may happen. Without reaching failure there is no
# estimate at all. Refining must leave a third for the samples that gain from it, and gradients must
# leave room for the levels that weigh their planes.
DESCENDING, REFINING, DIFFERENTIATING = 80, 67, 55


class Settings(NamedTuple):
    """Counts are those of one step, and 0 for a step that the run cannot take."""

    method: MixtureMethod
    plan: Plan
    elite_fraction: float
    max_levels: int
    explores: bool
    without: frozenset[str]
    subset: Subset | None
    num_planes: int  # in the proposal
    num_gradients: int
    num_regressed: int
    cloud_size: int  # for following
    num_descending: int  # the chains that measure
    bulk_size: int  # a final batch of a large budget

    @property
    def num_chains(self) -> int:
        return self.subset.plan.batch_size if self.subset else 0

    @property
    def num_new_planes(self) -> int:
        """The most that one batch can give."""
        return self.num_gradients + self.num_regressed

    @property
    def has_cheaper_planes(self) -> bool:
        return self.num_new_planes > 0


class Spending(eqx.Module):
    """How much of the budget is gone."""

    evaluations: Array
    batches: Array  # those before the final ones

    @classmethod
    def start(cls) -> Self:
        return cls(jnp.zeros((), int), jnp.zeros((), int))

    def plus(self, evaluations: int) -> Self:
        return replace(self, evaluations=self.evaluations + evaluations)

    def affords(self, run: Settings, percent: int = 100) -> Array:
        """Whether one more batch fits in this part of the budget, and leaves a final one."""
        size, budget = run.plan.batch_size, run.plan.budget
        fits = self.evaluations <= jnp.minimum(_part(budget, percent), budget - size) - size
        return fits & (self.batches < run.max_levels)

    def left_within(self, run: Settings, percent: int | Array) -> Array:
        return (_part(run.plan.budget, percent) - self.evaluations).astype(float)

    def batches_left(self, plan: Plan, variance: Array) -> Array:
        """Until the budget ends, or weights of this relative variance meet the target."""
        left = (plan.budget - self.evaluations).astype(float) / plan.batch_size
        needed = variance / plan._target**2 / plan.batch_size
        return jnp.where(plan._target > 0, jnp.minimum(left, needed), left)


def _part(budget: int, percent: int | Array) -> int | Array:
    return budget // 100 * percent + budget % 100 * percent // 100  # which cannot overflow
