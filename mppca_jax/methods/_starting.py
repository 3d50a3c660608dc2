"""The first state of the default method: from the prior, a saved proposal or a saved outcome."""

from dataclasses import replace

import jax.numpy as jnp

from .._numerics import select
from ..diagnostics import Status
from ..proposals import GMM, MPPCA
from . import _warm_start
from ._base import Batch, Outcome, Plan
from ._components import Components
from ._course import FINAL, Course
from ._fitting import PRIOR_SHARE
from ._least_squares import LeastSquares
from ._levels import Levels
from ._probe import Probe
from ._records import History
from ._stages import DRAW, Stages
from ._state import State
from ._tally import Tally
from ._tangents import Tangents
from ._witnesses import Witnesses

_WARM_PRIOR_SHARE = 0.3
# Rows of the history beyond the levels: for final batches, and as many again for chains.
_SPARE_ROWS = 8
_USUAL_ROWS = 48
# An estimate in doubt is given up only if the run is within this percentage of its budget.
_STARTING_OVER = 60


def roomy(plan: Plan, max_levels: int) -> int:
    """The batches for which the tables are sized: the same for all usual budgets."""
    return min(max(plan.max_batches, _USUAL_ROWS), max(max_levels + _SPARE_ROWS, _USUAL_ROWS))


def fresh(stages: Stages, prior: MPPCA | GMM) -> State:
    plan = stages.limits.plan
    size, dim = plan.batch_size, plan.dim
    levels, spare = (
        Levels.start(size, plan.num_margins),
        stages.num_new_planes,
    )
    rows = min(plan.max_batches, stages.limits.max_levels + _SPARE_ROWS)
    return State(
        step=jnp.asarray(DRAW, int),
        batch=Batch(jnp.zeros((size, dim)), jnp.zeros((size, plan.num_margins)), jnp.zeros(size)),
        urgency=jnp.zeros(size),
        levels=levels,
        probe=Probe.empty(size, dim, len(levels.tracks.threshold)),
        tangents=Tangents.empty(stages.num_planes, spare, dim) if stages.num_planes else None,
        least_squares=LeastSquares.empty(dim, plan.num_margins) if stages.num_regressed else None,
        components=Components.start(prior),
        fitted=stages.method._sampler(prior, jnp.bool_(False), 1.0),
        plane_share=jnp.zeros(()),
        witnesses=Witnesses.empty(size, dim),
        course=Course.start(),
        unresolved=jnp.int32(Status.NOT_CONVERGED),
        tally=Tally.empty(plan, size),
        chains=stages.fallback and stages.fallback.init(),
        history=History.empty(rows + _SPARE_ROWS * bool(stages.fallback), size),
        num_plain=jnp.asarray(size, int),
    )


def warm(stages: Stages, state: State, proposal: MPPCA) -> State:
    # Of a mixed batch, a tenth fewer than expected, to stay on the safe side of a random count.
    num_plain = jnp.asarray(int(0.9 * _WARM_PRIOR_SHARE * stages.limits.plan.batch_size), int)
    state = _sampling_from(stages, state, proposal, _WARM_PRIOR_SHARE, frozen=False)
    return replace(state, num_plain=num_plain)


def resumed(stages: Stages, state: State, so_far: Outcome, spent: int) -> State:
    """Go on adding to a sound estimate, or else adapt further from the proposal so far."""
    assert so_far.proposal is not None and so_far.history is not None
    course = replace(state.course, spent=jnp.asarray(spent, int), level=so_far.history.length)
    history, num_plain = state.history.extended(so_far.history), jnp.asarray(so_far.num_plain, int)
    state = replace(state, course=course, history=history, num_plain=num_plain)
    adapting, frozen = (
        _sampling_from(stages, state, so_far.proposal, PRIOR_SHARE, frozen)
        for frozen in (False, True)
    )
    doubts = jnp.array([Status.NOT_CONVERGED, Status.STALLED, Status.MISSED_MODE], jnp.int32)
    in_doubt, tracks = jnp.any(so_far.status == doubts), state.levels.tracks
    frozen = replace(
        frozen,
        levels=replace(
            state.levels, tracks=replace(tracks, threshold=jnp.zeros_like(tracks.threshold))
        ),
        course=replace(course, purpose=jnp.asarray(FINAL, int)),
        unresolved=jnp.where(in_doubt, so_far.status, Status.OK.value).astype(jnp.int32),
        tally=state.tally.holding(so_far),
    )
    starts_over = in_doubt & course.affords(stages.limits, _STARTING_OVER)
    return select((so_far.num_samples > 0) & ~starts_over, frozen, adapting)


def _sampling_from(
    stages: Stages, state: State, proposal: MPPCA | GMM, prior_share: float, frozen: bool
) -> State:
    model, like, tangents, share = proposal, state.components.model, state.tangents, jnp.zeros(())
    if stages.method._is_guarded:
        assert isinstance(proposal, MPPCA) and isinstance(like, MPPCA)
        model = _warm_start.components(proposal, like, tangents is not None, widen=not frozen)
        if tangents is not None:
            tangents, share = _warm_start.planes(proposal, tangents)
            share = jnp.minimum(share, 0.9 if frozen else 0.5)
    fitted = stages.method._sampler(model, jnp.bool_(frozen), prior_share / (1 - share))
    components = Components.start(model)
    return replace(
        state, components=components, tangents=tangents, fitted=fitted, plane_share=share
    )
