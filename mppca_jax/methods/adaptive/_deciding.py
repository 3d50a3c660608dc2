"""The steps that end a round: build the next proposal, judge it, and choose the next phase."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._numerics import when
from ...diagnostics import MISSED_SHARE, Status, verdict
from ..missed_modes import IDLE, uncovered
from . import _following
from ._mixing import with_new_proposal
from ._policy import NOTABLE_SHARE, Facts, Phase, is_in, next_phase
from ._settings import DESCENDING, REFINING, Settings
from ._state import State
from .phases import beats_the_proposal


def is_due(run: Settings, state: State) -> Array:
    """Whether the present phase has ended."""
    following = state.following
    measures = following.descent.is_running & state.spending.affords(run)
    return (
        is_in(state.phase, Phase.LEVEL, Phase.SEARCH)
        | (is_in(state.phase, Phase.FOLLOW) & (following.follower.stage == IDLE))
        | (is_in(state.phase, Phase.MEASURE) & ~measures)
    )


def decide(run: Settings, state: State, key: PRNGKeyArray) -> State:
    level, followed = is_in(state.phase, Phase.LEVEL), is_in(state.phase, Phase.FOLLOW)
    if run.cloud_size:
        state = when(followed, _following.concluded, state)
    state = when(level | followed, lambda state: with_new_proposal(state, run.method, key), state)
    if run.explores:
        covered = when(
            jnp.isfinite(state.levels.log_known) & state.search.kept[0],
            lambda _: _following.explained(state, state.search.x),
            jnp.zeros_like(state.search.covered),
        )
        state = replace(state, search=replace(state.search, covered=covered))
    if run.num_descending:
        state = _following.with_recount(run, state)

    facts, levels = _facts(run, state), state.levels
    phase = next_phase(facts, run.without)
    if run.cloud_size:
        state = when(is_in(phase, Phase.FOLLOW), _following.begun, state)
    if run.num_descending:
        state = when(is_in(phase, Phase.MEASURE), lambda s: _following.measuring(s, key), state)

    trend = state.trend.before_testing(facts.has_untested_modes)
    counts = levels.arrived & (trend.levels_at_zero > 0)
    counts &= run.explores and run.method.final_samples is None
    discount = jnp.where(level, state.trend.discount(state.spending.batches), 1)
    unexplained = jnp.where(levels.arrived, facts.unexplained_share, 0)
    # A measurement can be thirty times too low, so none that is notable may be left.
    tolerated = NOTABLE_SHARE if run.num_descending else MISSED_SHARE
    faults = {
        Status.NOT_CONVERGED: jnp.where(levels.arrived, facts.search_is_due, levels.is_pending),
        Status.STALLED: ~jnp.any(levels.thresholds.following) & (not run.explores),
        Status.MISSED_MODE: (facts.unexplained_share > tolerated)
        | _following.is_left_uncounted(state),
    }
    sums = state.sums.discounted(jnp.where(counts, discount, 0))
    sums = sums.with_unexplained(share=jnp.minimum(unexplained, 1))
    return replace(state, phase=phase, trend=trend, unresolved=verdict(faults), sums=sums)


def _facts(run: Settings, state: State) -> Facts:
    levels, trend, spending, search = state.levels, state.trend, state.spending, state.search
    lost = ~levels.arrived & ~state.has_planes & (trend.slow_levels > 1)
    improves = trend.may_improve & (spending.batches_left(run.plan, trend.variance) > 1)
    can_refine = spending.affords(run, REFINING)
    return Facts(
        reached_failure=levels.arrived,
        found_nothing=levels.arrived & ~jnp.isfinite(levels.log_failure) & run.explores,
        search_is_due=search.is_due,
        following_is_due=_following.is_due(run, state),
        has_untested_modes=state.following.untested,
        measuring_is_due=_following.can_measure(run, state),
        unexplained_share=_following.unexplained_share(run, state),
        has_settled=trend.may_be_judged,
        subset_would_win=(lost & search.is_crowded)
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
    # The chains go by the cost, and may miss the unexplained failures as the levels did.
    theirs = jnp.sum(jnp.where(uncovered(log_ratios, state.levels.log_known), failures.shares, 0))
    log_left = jnp.maximum(
        state.following.log_left - math.log(_following.MEASURED_TO), state.search.log_counted
    )
    measured = jnp.exp(log_left - failures.log_probability)
    left_out = measured - jnp.where(returns, 0, theirs)
    status = verdict({Status.MISSED_MODE: left_out > MISSED_SHARE})
    return replace(
        state,
        phase=jnp.where(returns, Phase.FINAL.value, state.phase),
        subset=replace(state.subset, reviewed=jnp.bool_(True)),
        unresolved=jnp.where(failures.count == 0, state.unresolved, status),
        sums=state.sums.with_unexplained(
            log_masses=failures.log_parts,
            log_weights=-log_ratios,
        ),
    )
