"""The first state of the default method: from the prior, a saved proposal or a saved outcome."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp

from ..._numerics import select
from ...diagnostics import Status
from ...proposals import MPPCA, Model
from .._fitting import PRIOR_SHARE
from .._protocol import Batch, Outcome, Plan
from .._records import History
from .._sums import Sums
from ..missed_modes import Search
from . import _warm_start
from ._policy import Phase
from ._reservoir import Reservoir
from ._settings import Settings, Spending
from ._state import State
from .learning import Components, LeastSquares, PlaneRequests, Tangents
from .phases import Following, Levels, Trend

# The failures may have moved since a proposal was saved, so much of the first batch is the prior.
_WARM_PRIOR_SHARE = 0.3
# Of that share, this much is counted on, to stay on the safe side of a random count.
_SURELY = 0.9
# The most that saved planes get: nearly all of a frozen proposal, or half of one that adapts.
_FROZEN_PLANE_SHARE, _WARM_PLANE_SHARE = 0.9, 0.5
# Rows of the history beyond the levels: for final batches, and as many again for chains.
_SPARE_ROWS = 8
# Enough for the default cap on levels, so that all usual budgets share their compiled steps.
_USUAL_ROWS = 48
# An estimate that is not sound is given up only within this percentage of the budget, which leaves
# time to adapt again.
_STARTING_OVER = 60


def roomy(plan: Plan, max_levels: int) -> int:
    """The batches for which the tables are sized: the same for all usual budgets."""
    return min(max(plan.max_batches, _USUAL_ROWS), max(max_levels + _SPARE_ROWS, _USUAL_ROWS))


def fresh(run: Settings, prior: Model) -> State:
    plan = run.plan
    size, dim = plan.batch_size, plan.dim
    levels = Levels.start(size, plan.num_margins)
    rows = min(plan.max_batches, run.max_levels + _SPARE_ROWS)
    tangents = Tangents.empty(run.num_planes, run.num_new_planes, dim) if run.num_planes else None
    if tangents and run.method.rank == 0:  # a plane is then only a shifted prior
        tangents = eqx.tree_at(lambda t: t.planes.profile, tangents, jnp.array([0.0, 0.0, 1.0]))
    return State(
        phase=jnp.asarray(Phase.LEVEL.value, int),
        spending=Spending.start(),
        batch=Batch(jnp.zeros((size, dim)), jnp.zeros((size, plan.num_margins)), jnp.zeros(size)),
        levels=levels,
        trend=Trend.start(),
        search=Search.start(
            size if run.explores else 1, dim, "search" not in run.without, run.num_descending > 0
        ),
        following=Following.start(max(run.num_descending, 1), dim),
        subset=run.subset and run.subset.init(),
        components=Components.start(prior),
        tangents=tangents,
        least_squares=LeastSquares.empty(dim, plan.num_margins) if run.num_regressed else None,
        requests=PlaneRequests.start(),
        reservoir=Reservoir.empty(size, dim),
        fitted=run.method._sampler(prior, jnp.bool_(False), 1.0),
        plane_share=jnp.zeros(()),
        sums=Sums.empty(plan, size),
        unresolved=jnp.int32(Status.NOT_CONVERGED),
        history=History.empty(rows + _SPARE_ROWS * bool(run.subset), size),
        num_plain=jnp.asarray(size, int),
    )


def warm(run: Settings, state: State, proposal: MPPCA) -> State:
    num_plain = jnp.asarray(int(_SURELY * _WARM_PRIOR_SHARE * run.plan.batch_size), int)
    state = _sampling_from(run, state, proposal, _WARM_PRIOR_SHARE, frozen=False)
    return replace(state, num_plain=num_plain)


def resumed(run: Settings, state: State, so_far: Outcome, spent: int) -> State:
    """Go on adding to a sound estimate, or else adapt further from the proposal so far."""
    assert so_far.proposal is not None and so_far.history is not None
    spending = Spending(jnp.asarray(spent, int), so_far.history.length)
    history, num_plain = state.history.extended(so_far.history), jnp.asarray(so_far.num_plain, int)
    state = replace(state, spending=spending, history=history, num_plain=num_plain)
    adapting, frozen = (
        _sampling_from(run, state, so_far.proposal, PRIOR_SHARE, frozen) for frozen in (False, True)
    )
    faults = jnp.array([Status.NOT_CONVERGED, Status.STALLED, Status.MISSED_MODE], jnp.int32)
    unsound, thresholds = jnp.any(so_far.status == faults), state.levels.thresholds
    at_zero = replace(thresholds, value=jnp.zeros_like(thresholds.value))
    frozen = replace(
        frozen,
        phase=jnp.asarray(Phase.FINAL.value, int),
        levels=replace(state.levels, thresholds=at_zero),
        unresolved=jnp.where(unsound, so_far.status, Status.OK.value).astype(jnp.int32),
        sums=state.sums.holding(so_far),
    )
    starts_over = unsound & spending.affords(run, _STARTING_OVER)
    return select((so_far.num_samples > 0) & ~starts_over, frozen, adapting)


def _sampling_from(
    run: Settings, state: State, proposal: Model, prior_share: float, frozen: bool
) -> State:
    model, like, tangents, share = proposal, state.components.model, state.tangents, jnp.zeros(())
    if run.method._is_guarded:
        assert isinstance(proposal, MPPCA) and isinstance(like, MPPCA)
        model = _warm_start.components(proposal, like, tangents is not None, widen=not frozen)
        if tangents is not None:
            tangents, share = _warm_start.planes(proposal, tangents)
            share = jnp.minimum(share, _FROZEN_PLANE_SHARE if frozen else _WARM_PLANE_SHARE)
    fitted = run.method._sampler(model, jnp.bool_(frozen), prior_share / (1 - share))
    components = Components.start(model)
    return replace(
        state, components=components, tangents=tangents, fitted=fitted, plane_share=share
    )
