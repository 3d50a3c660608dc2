"""The sizes of a surrogate's run, and when it leaves the rest to sampling."""

import dataclasses
import math

from .._protocol import GRADIENT_PRICE, Plan

# A Gaussian process of the values is the best model of so few inputs. Up to the second number it
# beats differences, but is too slow to try where sampling could do the job.
FEW_INPUTS, _SOME_INPUTS = 10, 20
# Sampling is seldom `ok` with fewer evaluations than these, or with fewer for each input.
_TO_SAMPLE, _TO_SAMPLE_PER_INPUT = 1200, 25
# With so many, and few inputs, it learns several modes better than a cheap model does.
_AMPLE = 2000
# A Gaussian process takes the cube of its samples in time, so it is fitted to no more than these.
MOST_FITTED = 1000
# Every sample is kept, so these bound the memory.
MOST_EVALUATIONS, MOST_INPUTS = 10_000, 1000
# A large budget's checks come in batches of this many usual ones.
_BULK = 8


def enough_to_sample(dim: int) -> int:
    return max(_TO_SAMPLE, _TO_SAMPLE_PER_INPUT * dim)


def enough_for_a_target(dim: int) -> int:
    """The evaluations by which a Gaussian process is paced, if it comes to be sure."""
    return 140 + 30 * dim


@dataclasses.dataclass(frozen=True)
class Pace:
    plan: Plan

    @property
    def is_guided(self) -> bool:
        """Whether the run begins with a coarse model or with paraboloids."""
        plan = self.plan
        most = FEW_INPUTS if plan.gradients or plan.sampling_budget >= _AMPLE else _SOME_INPUTS
        return plan.coarse or plan.dim > most

    @property
    def samples_well(self) -> bool:
        """Whether sampling should take over at the first sign of a second mode.

        A run with a target follows it instead, since sampling would spend thousands.
        """
        plan = self.plan
        return plan.sampling_budget >= _AMPLE and plan.dim <= _SOME_INPUTS and not plan.target_cov

    @property
    def small(self) -> int:
        """The size of a block of gradients, and of a guided run's first batch."""
        return max(self.plan.batch_size // 4, 1)

    @property
    def batch_sizes(self) -> list[int]:
        """Largest first. Samples that wait are simulated in the largest batches that they fill."""
        size, plan = self.plan.batch_size, self.plan
        bulk = [_BULK * size] * (plan.target_cov is None and plan.budget > 2 * MOST_FITTED)
        return sorted({*bulk, size, *[self.small, 1] * self.is_guided}, reverse=True)

    @property
    def gradient_price(self) -> int:
        """Without gradients, differences take their place."""
        return GRADIENT_PRICE if self.plan.gradients else self.plan.dim

    @property
    def evaluations(self) -> int:
        """What a guided model takes its shares of: the budget, or about what a target needs."""
        if (target := self.plan.target_cov) is None:
            return self.plan.budget
        wanted = 200 if self.plan.coarse else 200 + 4 * self.gradient_price
        return min(round(wanted * max(0.1 / target, 1)), self.plan.budget)

    def in_batches(self, size: float) -> int:
        """Rounded up to whole small batches."""
        return math.ceil(size / self.small) * self.small

    def could_sample(self, spent: int) -> bool:
        return self.plan.sampling_budget - spent >= enough_to_sample(self.plan.dim)
