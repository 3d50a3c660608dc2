"""How a process's budget is divided."""

import dataclasses
import math

import equinox as eqx
import jax

from .. import _checks
from ._passes import Particles
from ._resampling import MOST_PARTICLES

# With a target, a run is sized for this many evaluations, and goes on up to the cap.
_USUAL_BUDGET, _CAP = 40_000, 400_000
# Fewer passes would give a poor error bar, and smaller ones a skewed estimate.
_PASSES, _FEWEST_PASSES = 24, 16
_LEAST_LEARNING, _MOST_LEARNING = 6, 12
# A score that is learnt from fewer particles often overlooks one way to fail.
SOUND_PARTICLES = 1000
_LEAST_PARTICLES = 16
# A pass keeps its family tree, so a larger budget buys more passes and not larger ones.
_NUMBERS_IN_A_TREE, _ENOUGH_PARTICLES = 2**24, 256
# A start counts as a step. One is drawn for so many steps, which costs 2%.
_STEPS_PER_START, _MOST_STARTS = 50, 8
_MOST_PATHS, _NUMBERS_IN_PATHS, _PATH_GROUPS = 1024, 2**22, 16
# The pilot's share of the budget, the fewest evaluations that tell anything, and its largest share.
_PILOT_SHARE, _LEAST_PILOT, _MOST_PILOT_SHARE = 0.12, 2000, 0.25


class Splitting(eqx.Module):
    """Splitting in time with a learnt score. It is a method for a `process` alone.

    With no budget, a run ends at 400,000 evaluations.

    Attributes:
        num_particles: the episodes that a pass carries; by default a 16th to a 24th of the budget.

    Example:
        ```python
        walk = mj.process(
            lambda key: 0.0, lambda x, key: x + jax.random.normal(key), lambda x: 10 - x, 10
        )
        print(mj.estimate(walk, key=key, max_evaluations=24_000, method=mj.Splitting()))
        ```
    """

    num_particles: int | None = eqx.field(
        static=True,
        default=None,
        converter=_checks.optional_count("num_particles", _LEAST_PARTICLES),
    )


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The sizes of one run.

    Attributes:
        pilot: the evaluations that try importance sampling on the process's draws; 0 for none.
        price: the evaluations of one pass.
        num_learning: the first passes, which train the score and do not enter the estimate.
        slots: the shape of the table of failing paths.
    """

    budget: int
    target_cov: float | None
    pilot: int
    num_steps: int
    num_particles: int
    num_starts: int
    price: int
    num_learning: int
    max_passes: int
    slots: tuple[int, int]


def _planned(budget: int | None, target_cov: float | None) -> int:
    return budget if budget and not target_cov else min(budget or _CAP, _USUAL_BUDGET)


def pilot_size(budget: int | None, target_cov: float | None) -> int:
    planned = _planned(budget, target_cov)
    size = max(int(_PILOT_SHARE * planned), _LEAST_PILOT)
    return size * (size <= _MOST_PILOT_SHARE * planned)


def sizes_for(
    particle: Particles,
    num_steps: int,
    method: Splitting,
    limits: tuple[int | None, float | None],
    pilot: int,
    multiple: int,
) -> Sizes:
    """`limits` are the budget and the target, and the particles are a `multiple`."""
    budget, planned = limits[0] or _CAP, _planned(*limits)
    leaves = jax.tree.leaves((particle.seen, particle.margins))
    numbers = (num_steps + 1) * sum(math.prod(leaf.shape) for leaf in leaves)
    starts = min(max(num_steps // _STEPS_PER_START, 1), _MOST_STARTS)
    each = 1 + (starts - 1) / num_steps
    most = min(max(_NUMBERS_IN_A_TREE // numbers, _ENOUGH_PARTICLES), MOST_PARTICLES)
    # Each pass's price is rounded up.
    usual, largest = ((planned - pilot) // passes / each for passes in (_PASSES, _FEWEST_PASSES))
    wanted = min(max(usual, min(largest, SOUND_PARTICLES)), most)
    wanted = max(wanted, _LEAST_PARTICLES, multiple)
    count = method.num_particles or int(wanted) // multiple * multiple
    if count > MOST_PARTICLES:
        raise ValueError(f"num_particles must be at most {MOST_PARTICLES:,}; got {count:,}.")
    _checks.fits_in_memory(
        16 * numbers * count, "Give the process an observe= that returns fewer numbers."
    )
    price, least = math.ceil(count * each), _FEWEST_PASSES
    if (passes := (budget - pilot) // price) < least:
        raise ValueError(
            f"Splitting needs {least} passes of {count} particles, so max_evaluations must be at "
            f"least {least * price + pilot:,}; got {budget:,}."
        )
    learning = min(max((planned - pilot) // price // 6, _LEAST_LEARNING), _MOST_LEARNING)
    paths = min(_MOST_PATHS, _NUMBERS_IN_PATHS // numbers, planned // 50)
    slots = _PATH_GROUPS, max(paths // _PATH_GROUPS, 1)
    return Sizes(
        budget, limits[1], pilot, num_steps, count, count * starts, price, learning, passes, slots
    )
