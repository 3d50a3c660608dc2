"""What the next batch of the default method is for. docs/method.md has this table in words."""

import enum
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...diagnostics import MISSED_SHARE

# If this share of a search's failures is unexplained, it is worth a batch to learn their weight.
NOTABLE_SHARE = 0.015


class Phase(enum.IntEnum):
    LEVEL = 0  # sample the proposal, lower the thresholds and refit
    SEARCH = 1  # sample a widened prior, to find other modes
    CONTRACTION = 2  # measure the probability behind the search's unexplained failures
    FINAL = 3  # freeze the proposal, and sample it for the estimate
    SUBSET = 4  # subset simulation, in the proposal's place
    STOPPED = 5


class Facts(NamedTuple):
    """All that the policy knows. `_deciding.py` reads them from the state."""

    reached_failure: Array
    found_nothing: Array  # the thresholds are at 0, and too few samples fail to speak of
    has_untested_parts: (
        Array  # a search has added parts to the proposal, and no level has run since
    )
    search_is_due: Array
    unexplained_share: Array  # of the search's failures; after a contraction, of the probability
    is_contracted: Array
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
    judged = facts.has_settled | ~facts.level_would_pay
    measured = facts.is_contracted | ("contraction" in without)
    suspect = judged & ~measured & (facts.unexplained_share > NOTABLE_SHARE)
    misses_modes = judged & measured & (facts.unexplained_share > MISSED_SHARE)
    rules = [
        (facts.has_untested_parts & facts.can_descend, Phase.LEVEL),
        (facts.search_is_due & facts.can_sample, Phase.SEARCH),
        (suspect & ~hopeless & facts.can_sample, Phase.CONTRACTION),
        ((hopeless | misses_modes) & facts.can_refine, Phase.SUBSET),
        (facts.found_nothing, Phase.STOPPED),
        (~facts.reached_failure & facts.can_descend, Phase.LEVEL),
        (facts.level_would_pay, Phase.LEVEL),
    ]
    phase = jnp.asarray(Phase.FINAL.value, int)
    for holds, then in reversed(rules):
        if then.name.lower() not in without:
            phase = jnp.where(holds, then.value, phase)
    return phase


def is_in(phase: Array, *among: Phase) -> Array:
    return jnp.any(phase == jnp.array([one.value for one in among], phase.dtype))
