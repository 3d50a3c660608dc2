"""What is fixed for a whole run of `CrossEntropy`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..diagnostics import Status
from ..inputs import FEW_CELLS, MANY_INPUTS
from ._fitting import MixtureMethod
from ._protocol import Outcome, Plan
from ._records import History

# Reaching failure may take this share of the budget, since without it there is no estimate at all.
DESCENDING = 0.8
# A stored estimate that is not sound is given up within this share, which leaves time to adapt.
_STARTING_OVER = 0.6
# Rows of the history beyond the levels, for what follows them.
_SPARE_ROWS = 16


class Settings(NamedTuple):
    """The user's arguments, and the sizes that the driver settled."""

    method: MixtureMethod
    plan: Plan
    elite_fraction: float
    max_levels: int
    gradients: bool  # whether the cost has them, and the user allows them
    final_size: int  # of a batch of the last stage

    @property
    def has_tangents(self) -> bool:
        """Whether gradients or regression can give many modes at once."""
        return (self.gradients or self.plan.num_margins > 1) and self.method.rank != 0

    @property
    def has_parts(self) -> bool:
        """Whether the inputs are a system of parts. A user's own proposal is left to itself."""
        return self.plan.num_cells > 0 and self.method.proposal == "mppca"

    @property
    def has_no_slope_to_follow(self) -> bool:
        """Whether it is a system of discrete parts, and not a small one with continuous inputs."""
        plan = self.plan
        only_steps = plan.num_cells <= FEW_CELLS or plan.dim >= MANY_INPUTS
        return self.has_parts and plan.mostly_discrete and only_steps

    def part_of_budget(self, share: float | Array) -> Array:
        return share * jnp.asarray(self.plan.budget, float)

    def affords(self, spent: Array, size: int, share: float = 1.0) -> Array:
        """Whether `size` more evaluations fit in this share of the budget, and leave a batch."""
        within = spent.astype(float) + size <= self.part_of_budget(share)
        return within & (spent <= self.plan.budget - self.plan.batch_size - size)

    def in_rows(self, size: float) -> int:
        """Rounded down, so that a batch divides among the devices."""
        return max(int(size) // self.plan.multiple, 1) * self.plan.multiple

    def empty_history(self) -> History:
        rows = min(self.plan.max_batches, self.max_levels) + _SPARE_ROWS
        return History.empty(rows, self.plan.batch_size)

    def keeps(self, so_far: Outcome, spent: Array) -> Array:
        """Whether to go on adding to a stored estimate."""
        starts_over = so_far.unresolved != Status.OK.value
        starts_over &= self.affords(spent, self.plan.batch_size, _STARTING_OVER)
        return jnp.asarray(so_far.num_samples > 0) & ~starts_over
