"""The steps that learn from a batch: reading it, finding planes, and fitting components."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._numerics import matmul, select, when
from ...proposals import Blend
from .._protocol import GRADIENT_PRICE
from .._records import History
from ..missed_modes import Search
from ._policy import NOTABLE_SHARE, Phase, is_in
from ._settings import DIFFERENTIATING, REFINING, Settings
from ._state import State
from .learning import POOR_VARIANCE, chosen, picked
from .phases import Elite, Levels

# If this share of a search's failures is unexplained, they are of too many modes for components.
_SWAMPED = 0.3


def read_batch(run: Settings, state: State, key: PRNGKeyArray) -> State:
    """Lower the thresholds after a level, or find and weigh a search's unexplained failures."""
    batch, level = state.batch, is_in(state.phase, Phase.LEVEL)
    own = -Blend(state.fitted, None, jnp.zeros(())).log_ratio(batch.x)
    num_own, failed = state.proposal.num_fitted(len(batch.x)), jnp.min(batch.margins, axis=1) <= 0
    levels = state.levels.lowered(batch, run.elite_fraction, run.explores, num_own, own)
    levels = select(level, levels, state.levels)
    search = select(
        is_in(state.phase, Phase.CONTRACTION), state.search.contracted(failed), state.search
    )

    def read_search(_: object) -> tuple[Levels, Search, Array]:
        log_ratios = state.proposal.log_ratio(batch.x)
        seen = search.drawn(batch.x, state.ids, failed)
        seen = seen.judged(log_ratios, jnp.where(levels.arrived, levels.log_failure, -jnp.inf))
        after = levels.after_a_search(batch, run.elite_fraction, seen.unexplained)
        return after, replace(seen, scores=after.elite.scores), -log_ratios

    searched, read = is_in(state.phase, Phase.SEARCH), (levels, search, batch.log_weights)
    levels, search, urgency = when(searched, read_search, read) if run.explores else read
    unexplained = search.unexplained_share(levels.log_failure)
    requests = state.requests.after(
        level=level,
        arrived=levels.arrived,
        planes_lead=levels.are_led_by(batch, num_own),
        found_modes=searched & (unexplained > NOTABLE_SHARE),
        plane_share=state.plane_share,
        gradient_share=state.plane_share * (1 - state.regressed_share),
        variance=levels.elite.variance,
        batches_left=state.spending.batches_left(run.plan, levels.elite.variance),
        may_improve=state.spending.affords(run, DIFFERENTIATING) & ~state.trend.is_settled,
        may_pay=state.spending.affords(run, REFINING),
    )
    failures = jnp.where(level, levels.elite.failures, -jnp.inf)
    return replace(
        state,
        levels=levels,
        trend=state.trend.after(level, levels, unexplained),
        search=search,
        requests=requests,
        urgency=urgency,
        reservoir=state.reservoir.add(key, batch.x, failures, state.ids),
        history=_amended(state.history, state.spending.batches - 1, levels),
    )


def _amended(history: History, row: Array, levels: Levels) -> History:
    """With what was read from a level written into its row."""
    here = jnp.arange(len(history.threshold)) == row
    values = {
        "threshold": jnp.max(levels.thresholds.value),
        "log_probability": levels.log_probability,
        "effective_sample_size": levels.elite.effective_size,
    }
    return replace(
        history, **{n: jnp.where(here, v, getattr(history, n)) for n, v in values.items()}
    )


def _chosen(state: State, count: int) -> tuple[Array, Array]:
    return chosen(state.batch, state.urgency, state.levels.thresholds.value > 0, count)


def _with_planes(
    state: State, count: int, slopes: Callable[[Array], Array], regressed: bool
) -> State:
    assert state.tangents is not None
    (row, margin), batch = _chosen(state, count), state.batch
    x, margins, ids = (picked(table, row) for table in (batch.x, batch.margins, state.ids))
    costs = jnp.take_along_axis(margins, margin[:, None], axis=1)[:, 0]
    ceiling = jnp.logaddexp(state.reservoir.log_probability, -jnp.log(len(batch.x)))
    boldness = state.requests.boldness(state.trend.levels_at_zero > 0)
    tangents = state.tangents.add(x, costs, slopes(margin), ids, regressed, ceiling, boldness)
    return replace(state, tangents=tangents)


def choose_for_gradients(run: Settings, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    row, margin = _chosen(state, run.num_gradients)
    return picked(state.batch.x, row), margin


def add_gradient_planes(run: Settings, state: State, slopes: Array, key: PRNGKeyArray) -> State:
    state = _with_planes(state, len(slopes), lambda _: slopes, regressed=False)
    return replace(state, spending=state.spending.plus(GRADIENT_PRICE * len(slopes)))


def add_regression_planes(run: Settings, state: State, key: PRNGKeyArray) -> State:
    assert state.least_squares is not None
    sums = when(
        ~is_in(state.phase, Phase.SEARCH),
        lambda sums: sums.add(state.batch.x, state.batch.margins),
        state.least_squares,
    )
    state = _with_planes(state, run.num_regressed, sums.slopes, regressed=True)
    return replace(state, least_squares=sums)


def wants_projected_planes(state: State) -> Array:
    """Whether the last level covered failure poorly, with components along a curved boundary."""
    poor = state.levels.arrived & (state.trend.variance > POOR_VARIANCE)
    return is_in(state.phase, Phase.LEVEL) & poor & state.components.line_a_curve


def add_projected_planes(run: Settings, state: State, key: PRNGKeyArray) -> State:
    """Planes through failures, which face away from the origin within the components' span."""
    assert state.tangents is not None
    (row, _), batch = _chosen(state, run.num_projected), state.batch
    x, margins, ids = (picked(table, row) for table in (batch.x, batch.margins, state.ids))
    span = state.components.span()
    slopes = jnp.where(margins <= 0, -matmul(matmul(x, span.T), span), 0)
    on_boundary, certain, plain = 0 * slopes[:, 0], jnp.zeros(()), jnp.ones(())
    tangents = state.tangents.add(x, on_boundary, slopes, ids, True, certain, plain)
    return replace(state, tangents=tangents)


def wants_a_fit(state: State) -> Array:
    """Components are fitted unless a search found nothing, or flat boundaries need none."""
    arrived, exact = state.levels.arrived, state.tangents is not None and state.tangents.are_exact
    share = state.search.unexplained_share(state.levels.log_failure)
    spared = jnp.where(arrived, state.trend.variance < POOR_VARIANCE, state.spending.batches == 1)
    return (
        (is_in(state.phase, Phase.LEVEL) & ~(exact & spared))
        | (is_in(state.phase, Phase.SEARCH) & (~arrived | (share > 0)))
        | (is_in(state.phase, Phase.CONTRACTION) & (share > NOTABLE_SHARE) & (share < _SWAMPED))
    )


def fit_components(run: Settings, state: State, key: PRNGKeyArray) -> State:
    levels, search = state.levels, state.search
    # After a contraction, the failures that are still unexplained get components of their own.
    left_over = jnp.where(search.unexplained, 0, -jnp.inf).astype(search.scores.dtype)
    again = Elite(left_over, search.scores, levels.elite.failures)
    elite = select(is_in(state.phase, Phase.CONTRACTION), again, levels.elite)
    x, scale = select(
        is_in(state.phase, Phase.LEVEL), (state.batch.x, jnp.ones(())), (search.x, search.scale)
    )
    components = state.components.refitted(run.method, elite, x, levels, scale, key)
    return replace(state, components=components)
