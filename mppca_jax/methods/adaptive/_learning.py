"""The steps that learn from a level: reading it, finding planes, and fitting components."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...proposals import Blend
from .._protocol import GRADIENT_PRICE
from .._records import History
from ._settings import DIFFERENTIATING, REFINING, Settings
from ._state import State
from .learning import POOR_VARIANCE, chosen, picked
from .phases import Levels


def read_level(run: Settings, state: State, key: PRNGKeyArray) -> State:
    """Lower the thresholds, keep the failures, and say which planes are wanted."""
    batch = state.batch
    own = -Blend(state.fitted, None, jnp.zeros(())).log_ratio(batch.x)
    num_own = state.proposal.num_fitted(len(batch.x))
    levels = state.levels.lowered(batch, run.elite_fraction, run.explores, num_own, own)
    requests = state.requests.after(
        arrived=levels.arrived,
        planes_lead=levels.are_led_by(batch, num_own),
        plane_share=state.plane_share,
        gradient_share=state.plane_share * (1 - state.share_of_planes("regressed")),
        variance=levels.elite.variance,
        batches_left=state.spending.batches_left(run.plan, levels.elite.variance),
        may_improve=state.spending.affords(run, DIFFERENTIATING) & ~state.trend.is_settled,
        may_pay=state.spending.affords(run, REFINING),
    )
    return replace(
        state,
        levels=levels,
        trend=state.trend.after(levels),
        following=replace(state.following, untested=jnp.bool_(False)),
        requests=requests,
        reservoir=state.reservoir.add(key, batch.x, levels.elite.failures, state.ids),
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
    return chosen(state.batch, state.levels.thresholds.value > 0, count)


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
    sums = state.least_squares.add(state.batch.x, state.batch.margins)
    state = _with_planes(state, run.num_regressed, sums.slopes, regressed=True)
    return replace(state, least_squares=sums)


def wants_a_fit(state: State) -> Array:
    """Components are fitted unless flat boundaries need none."""
    arrived, exact = state.levels.arrived, state.tangents is not None and state.tangents.are_exact
    spared = jnp.where(arrived, state.trend.variance < POOR_VARIANCE, state.spending.batches == 1)
    return ~(exact & spared)


def fit_components(run: Settings, state: State, key: PRNGKeyArray) -> State:
    components = state.components.refitted(run.method, state.batch.x, state.levels, key)
    return replace(state, components=components)
