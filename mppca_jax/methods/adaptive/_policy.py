"""What the next batch of the default method is for. docs/method.md has this table in words."""

import enum
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...diagnostics import MISSED_SHARE

# A share of the probability below this hardly shows in an error bar, and is not worth a batch.
NOTABLE_SHARE = 0.015


class Phase(enum.IntEnum):
    LEVEL = 0  # sample the proposal, lower the thresholds and refit
    SEARCH = 1  # sample a widened prior, to find failures of every mode
    FOLLOW = 2  # follow unexplained failures to their design points
    MEASURE = 3  # measure the probability behind those that are left
    FINAL = 4  # freeze the proposal, and sample it for the estimate
    SUBSET = 5  # subset simulation, in the proposal's place
    STOPPED = 6


class Facts(NamedTuple):
    """All that the policy knows. `_deciding.py` reads them from the state."""

    reached_failure: Array
    found_nothing: Array  # the thresholds are at 0, and too few samples fail to speak of
    search_is_due: Array
    following_is_due: Array  # unexplained failures wait, and following them is worth its price
    has_untested_modes: Array  # no level has run since following added one that matters
    measuring_is_due: Array  # the next share is not known, and chains could measure it
    unexplained_share: Array  # of the probability
    has_settled: Array  # the proposal has had the levels that it needs before it is judged
    subset_would_win: Array
    level_would_pay: Array
    # Whether one more batch fits in the part of the budget that is meant for each purpose.
    can_descend: Array
    can_refine: Array
    can_sample: Array


def next_phase(facts: Facts, without: Collection[str] = ()) -> Array:
    """The phase of the first rule that holds. Phases named in `without` are passed over."""
    hopeless = facts.found_nothing | facts.subset_would_win
    on_the_way = ~facts.reached_failure & facts.can_descend
    settling = facts.level_would_pay & ~facts.has_settled
    rules = [
        (facts.search_is_due & facts.can_sample, Phase.SEARCH),
        (facts.following_is_due, Phase.FOLLOW),
        (facts.has_untested_modes & facts.can_descend, Phase.LEVEL),
        ((on_the_way | settling) & ~hopeless, Phase.LEVEL),
        (facts.measuring_is_due & facts.can_descend, Phase.MEASURE),
        ((hopeless | (facts.unexplained_share > MISSED_SHARE)) & facts.can_refine, Phase.SUBSET),
        (facts.found_nothing, Phase.STOPPED),
        (on_the_way | facts.level_would_pay, Phase.LEVEL),
    ]
    phase = jnp.asarray(Phase.FINAL.value, int)
    for holds, then in reversed(rules):
        if then.name.lower() not in without:
            phase = jnp.where(holds, then.value, phase)
    return phase


def is_in(phase: Array, *among: Phase) -> Array:
    return jnp.any(phase == jnp.array([one.value for one in among], phase.dtype))
