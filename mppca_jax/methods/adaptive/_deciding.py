"""The steps that end a round: build the next proposal, judge it, and choose the next phase."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._numerics import when
from ...diagnostics import MISSED_SHARE, Status, verdict
from ._mixing import with_new_proposal
from ._policy import Facts, Phase, is_in, next_phase
from ._settings import DESCENDING, REFINING, Settings
from ._state import State
from .phases import beats_the_proposal


def decide(run: Settings, state: State, key: PRNGKeyArray) -> State:
    level, searched = is_in(state.phase, Phase.LEVEL), is_in(state.phase, Phase.SEARCH)
    changed = level | state.requests.wants_planes | state.components.untested
    state = when(changed, lambda state: with_new_proposal(state, run.method, key), state)

    # Judge the new proposal on failures that it has not drawn.
    levels, reservoir = state.levels, state.reservoir
    at_reservoir, at_search = state.log_ratios(reservoir, state.search)
    search = state.search.judged(at_search, levels.log_failure)
    unexplained = jnp.where(levels.arrived, search.unexplained_share(levels.log_failure), 0)
    known = jnp.where(levels.arrived, levels.log_failure, levels.log_guess)
    scale, reaches_further = search.next_scale(known, ~levels.arrived, state.plane_offset)
    reaches_further &= "search" not in run.without
    untested = state.components.untested | (
        searched & state.requests.wants_gradients & (run.num_gradients > 0)
    )
    state = replace(state, search=search)
    phase = next_phase(_facts(run, state, untested, reaches_further, unexplained), run.without)

    trend = state.trend.before_testing(untested)
    counts = levels.arrived & (trend.levels_at_zero > 0)
    counts &= run.explores and run.method.final_samples is None
    discount = jnp.where(level, state.trend.discount(state.spending.batches), 1)
    faults = {
        Status.NOT_CONVERGED: jnp.where(levels.arrived, reaches_further, levels.is_pending),
        Status.STALLED: ~jnp.any(levels.thresholds.following) & (not run.explores),
        Status.MISSED_MODE: (unexplained > MISSED_SHARE) | (untested & (trend.levels_at_zero == 0)),
    }
    return replace(
        state,
        phase=phase,
        trend=trend,
        search=replace(search, scale=jnp.where(is_in(phase, Phase.SEARCH), scale, search.scale)),
        unresolved=verdict(faults),
        sums=state.sums.discounted(jnp.where(counts, discount, 0)).with_unexplained(
            log_masses=reservoir.log_parts, log_weights=-at_reservoir, share=unexplained
        ),
    )


def _facts(
    run: Settings, state: State, untested: Array, reaches_further: Array, unexplained: Array
) -> Facts:
    levels, trend, spending = state.levels, state.trend, state.spending
    lost = ~levels.arrived & ~state.has_planes & (trend.slow_levels > 0)
    among_many_modes = lost & state.search.is_crowded & (trend.slow_levels > 1)
    improves = trend.may_improve & (spending.batches_left(run.plan, trend.variance) > 1)
    can_refine = spending.affords(run, REFINING)
    return Facts(
        reached_failure=levels.arrived,
        found_nothing=levels.arrived & ~jnp.isfinite(levels.log_failure) & run.explores,
        has_untested_parts=untested,
        search_is_due=reaches_further & (levels.arrived | lost),
        unexplained_share=unexplained,
        is_contracted=state.search.is_contracted,
        has_settled=trend.may_be_judged,
        subset_would_win=among_many_modes
        | beats_the_proposal(levels, trend, state.is_mostly_planes),
        level_would_pay=(improves | levels.is_pending)
        & can_refine
        & ("refinement" not in run.without),
        can_descend=spending.affords(run, DESCENDING),
        can_refine=can_refine,
        can_sample=spending.affords(run),
    )


def review_is_due(state: State) -> Array:
    assert state.subset
    return is_in(state.phase, Phase.SUBSET) & state.subset.awaits_review(state.levels.log_failure)


def review_chains(run: Settings, state: State, key: PRNGKeyArray) -> State:
    """After one pass of chains, go on with them or with the proposal, whichever errs less."""
    assert run.subset and state.subset
    known, failures = (
        state.levels.log_failure,
        run.subset.failures(state.subset, run.plan.batch_size),
    )
    log_ratios = state.proposal.log_ratio(failures.x)
    left = (run.plan.budget - state.spending.evaluations).astype(float)
    returns = run.subset.is_beaten(state.subset, failures, log_ratios, known, left)
    returns &= jnp.isfinite(known)
    return replace(
        state,
        phase=jnp.where(returns, Phase.FINAL.value, state.phase),
        subset=replace(state.subset, reviewed=jnp.bool_(True)),
        unresolved=jnp.where(failures.count == 0, state.unresolved, Status.OK.value),
        sums=state.sums.with_unexplained(
            log_masses=failures.log_parts,
            log_weights=-log_ratios,
            share=jnp.minimum(state.sums.unexplained.share, MISSED_SHARE),
        ),
    )
