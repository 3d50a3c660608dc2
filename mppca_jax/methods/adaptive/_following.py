"""The steps that find unexplained failures, follow them, and measure what is left."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, PRNGKeyArray

from ... import _random
from ..._numerics import select, when
from ...diagnostics import MISSED_SHARE
from .._protocol import Batch
from ..missed_modes import IDLE, SLACK, Follower, uncovered
from ._policy import NOTABLE_SHARE
from ._settings import DESCENDING, REFINING, Settings
from ._state import State
from .phases import Following

# Until failure is reached, following may cost as much as a level and its gradients, in batches.
# It gives exact planes, so it gets at least these evaluations.
_FAIR_PRICE, _FAIR_BATCHES = 1000, 2
# Design points that explain under this share of the failures would only lead the levels astray.
_LEAST_EXPLAINED = 0.6
# A measurement of the unexplained probability is seldom too high by more than this factor.
MEASURED_TO = 4
# Where modes are crowded, known ones hide about two thirds of the others' failures in the search.
_CROWD = MISSED_SHARE / 3
# Below any probability that a float32 run can report.
_LOG_NOTHING = -80.0


def propose_pilot(run: Settings, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    noise = _random.normal(key, (run.num_descending, run.plan.dim))
    return _aimed(state.search.ladder(len(noise))[:, None] * noise)


def take_pilot(run: Settings, state: State, batch: Batch, key: PRNGKeyArray) -> State:
    search = state.search.after_the_pilot(jnp.min(batch.margins, axis=1) <= 0)
    return replace(state, search=search, spending=state.spending.plus(len(batch.x)))


def read_search(run: Settings, state: State, key: PRNGKeyArray) -> State:
    failed = jnp.min(state.batch.margins, axis=1) <= 0
    return replace(state, search=state.search.with_batch(state.batch.x, failed))


def explained(state: State, x: Array) -> Array:
    """Whether the proposal explains failures.

    Far out, a wide component would claim them all. So would a crowd of planes, since any sample
    comes close to one of them: a plane explains only what lies beyond it, as a design point does.
    """
    proposal = select(state.search.is_near, state.proposal, state.proposal.with_unit_widths())
    known = state.levels.log_known
    covered = ~uncovered(proposal.log_ratio(x), known)
    if proposal.planes is None:
        return covered
    fitted = replace(proposal, planes=None).log_ratio(x) + jnp.log1p(-proposal.plane_share)
    beyond = proposal.planes.closeness(x) >= -SLACK
    return covered & (beyond | ~uncovered(fitted, known) | state.search.is_near)


def unexplained_share(run: Settings, state: State) -> Array:
    """Of the probability. Until it is measured, a single failure may stand for all of it."""
    search, following = state.search, state.following
    if not run.num_descending:
        return search.unexplained_share
    measured = jnp.exp(
        jnp.minimum(
            jnp.maximum(following.log_left, search.log_counted)
            - state.levels.log_known.clip(_LOG_NOTHING),
            9,
        )
    )
    return jnp.where(following.is_measured, measured, jnp.any(search.unexplained).astype(float))


def _log_notable(state: State) -> Array:
    return state.levels.log_known.clip(_LOG_NOTHING) + math.log(NOTABLE_SHARE)


def _price_of_measuring(state: State) -> Array:
    """The chains stop at the prior's scale, or once what they stand for is not notable."""
    end = jnp.maximum(state.search.log_guessed, _log_notable(state))
    return state.following.descent.price(jnp.log(state.search.unexplained_rate) - end)


def can_measure(run: Settings, state: State) -> Array:
    wanted = jnp.any(state.search.unexplained) & ~state.following.is_measured
    return wanted & (run.num_descending > 0)


def is_due(run: Settings, state: State) -> Array:
    """Whether to follow another failure: if all that wait can be followed at a fair price."""
    if not run.cloud_size:
        return jnp.bool_(False)
    following, known = state.following, jnp.isfinite(state.levels.log_known)
    waiting = jnp.sum(following.waiting(state.search), dtype=float)
    matters = ~following.is_measured | (unexplained_share(run, state) > NOTABLE_SHARE)
    # Measuring may serve as well; or before that, cheaper planes or levels that meet failures.
    has_a_rival = jnp.where(
        known,
        can_measure(run, state),
        (state.requests.wants_planes & run.has_cheaper_planes)
        | jnp.isfinite(state.levels.log_failure),
    )
    # Until failure is reached, the levels need their part of the budget too.
    room = state.spending.left_within(run, jnp.where(known, DESCENDING, REFINING))
    of_levels = max(_FAIR_PRICE, _FAIR_BATCHES * run.plan.batch_size) - following.evaluations
    fair = jnp.where(known, _price_of_measuring(state), of_levels.astype(float))
    fair = jnp.where(has_a_rival, jnp.minimum(room, fair), room)
    return (waiting > 0) & matters & (following.price_of(waiting, run.cloud_size) <= fair)


def begun(state: State) -> State:
    return replace(state, following=state.following.at_the_next(state.search))


def _aimed(x: Array) -> tuple[Array, Array]:
    """These samples stand for no probability, so a NaN among them does not matter."""
    return x, jnp.full(len(x), -jnp.inf, float)


def propose_line(run: Settings, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    return _aimed(state.following.follower.line(run.plan.multiple))


def propose_cloud(run: Settings, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    return _aimed(state.following.follower.cloud(key, run.cloud_size))


def _with_follower(state: State, follower: Follower, size: int) -> State:
    following = state.following
    following = replace(following, follower=follower, evaluations=following.evaluations + size)
    return replace(state, following=following, spending=state.spending.plus(size))


def take_cloud(run: Settings, state: State, batch: Batch, key: PRNGKeyArray) -> State:
    follower = state.following.follower.after_cloud(batch.x, jnp.min(batch.margins, axis=1))
    return _with_follower(state, follower, len(batch.x))


def take_line(run: Settings, state: State, batch: Batch, key: PRNGKeyArray) -> State:
    follower = state.following.follower.after_line(batch.x, jnp.min(batch.margins, axis=1))
    state = _with_follower(state, follower, len(batch.x))
    return when(follower.stage == IDLE, lambda state: _at_the_end(run, state), state)


def _at_the_end(run: Settings, state: State) -> State:
    """Add the design point to the proposal, and go on to the next failure if that is due."""
    assert state.tangents is not None
    follower, known = state.following.follower, state.levels.log_known
    following, search = state.following.at_the_end(state.search)
    log_mass = log_ndtr(-jnp.linalg.norm(follower.guess))
    notable = follower.found & (log_mass > known + math.log(NOTABLE_SHARE))
    state = replace(
        state,
        search=search,
        following=replace(following, untested=following.untested | notable),
        tangents=when(
            follower.found,
            lambda t: t.with_design_point(follower.guess),
            state.tangents,
        ),
    )
    return replace(
        state, following=select(is_due(run, state), begun(state).following, state.following)
    )


def concluded(state: State) -> State:
    """After following: drop design points that explain little."""
    assert state.tangents is not None
    search, following, tangents = state.search, state.following, state.tangents
    astray = ~state.levels.arrived & ~following.is_measured
    astray &= search.unexplained_share > 1 - _LEAST_EXPLAINED
    weights = jnp.where(tangents.origins.followed & astray, 0, tangents.planes.weights)
    return replace(
        state,
        search=replace(search, closeness=jnp.where(astray, -jnp.inf, search.closeness)),
        following=replace(following, untested=following.untested & ~astray),
        tangents=tangents.with_weights(weights),
    )


def measuring(state: State, key: PRNGKeyArray) -> State:
    search, following = state.search, state.following
    log_share, bar = jnp.log(search.unexplained_rate), _log_notable(state)
    descent = following.descent.seeded(
        key, search.x, search.unexplained, search.scale, log_share, bar
    )
    return replace(state, following=replace(following, descent=descent))


def with_recount(run: Settings, state: State) -> State:
    """Chains lose scattered failures, so a crowd that they may dismiss is counted nearer in."""
    search, following = state.search, state.following
    again = (search.unexplained_share > _CROWD) & ~search.is_near & following.is_measured
    again &= unexplained_share(run, state) <= MEASURED_TO * MISSED_SHARE
    again &= ~is_due(run, state) & state.spending.affords(run, DESCENDING)
    again &= "recount" not in run.without
    return replace(state, search=select(again, search.nearer(), search))


def is_left_uncounted(state: State) -> Array:
    """Whether chains found a notable mode, and no second search has counted the many others."""
    search, following = state.search, state.following
    found = following.is_measured & following.descent.contradicts
    return found & ~search.is_near & (search.unexplained_share > MISSED_SHARE)


def propose_descent(run: Settings, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    return _aimed(state.following.descent.propose(key))


def take_descent(run: Settings, state: State, batch: Batch, key: PRNGKeyArray) -> State:
    """The chains keep to unexplained failures. At the end the proposal's widths count too."""
    descent, failed = state.following.descent, jnp.min(batch.margins, axis=1) <= 0
    failed &= descent.widens | ~explained(state, batch.x)
    following = replace(state.following, descent=descent.update(batch.x, failed, key))

    def measured(following: Following) -> Following:
        log_ratios = state.proposal.log_ratio(following.descent.z)
        return following.measured(uncovered(log_ratios, state.levels.log_known))

    following = when(~following.descent.is_running, measured, following)
    return replace(state, following=following, spending=state.spending.plus(len(batch.x)))
