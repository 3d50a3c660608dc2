"""The steps that have samples evaluated: a batch for the present phase, or a move of the chains."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ... import _random
from ..._numerics import when
from ...diagnostics import Status
from .._protocol import Batch
from .._records import History
from .._sums import Sums
from ._policy import Phase, is_in
from ._settings import Settings, Spending
from ._state import State


def draw(run: Settings, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    """A batch of the proposal, or for a search of the widened prior."""
    size, searching = run.plan.batch_size, is_in(state.phase, Phase.SEARCH)
    x = state.proposal.draw(key, size, prior=searching if run.explores else None)
    x = x * jnp.where(searching, state.search.scale, 1)
    return x, log_weights(run, state, x)


def log_weights(run: Settings, state: State, x: Array) -> Array:
    searching = is_in(state.phase, Phase.SEARCH)
    widened = (
        x.shape[1] * jnp.log(scale := state.search.scale)
        - jnp.sum(x**2, axis=1) * (1 - scale**-2) / 2
    )
    found = when(~searching, lambda _: -state.proposal.in_rows(len(x)).log_ratio(x), widened)
    return jnp.where((state.spending.batches == 0) & (not run.method._is_guarded), 0, found)


def count(run: Settings, state: State, batch: Batch, key: PRNGKeyArray) -> State:
    """Add a batch of the proposal to the estimate. Deciding may discount it again."""
    if len(batch.x) > run.plan.batch_size:
        return _count_in_bulk(run, state, batch, key)
    spending = state.spending.plus(len(batch.x))
    from_proposal = is_in(state.phase, Phase.LEVEL, Phase.FINAL)
    sums = when(
        from_proposal,
        lambda sums: sums.add(key, batch.x, batch.margins, batch.log_weights),
        state.sums,
    )
    # When every sample of the prior fails, that batch is the estimate.
    failed = (batch.log_weights == 0) & (jnp.min(batch.margins, axis=1) <= 0)
    certain = (spending.batches == 0) & jnp.all(failed)
    final = is_in(state.phase, Phase.FINAL) | certain
    return replace(
        state,
        phase=jnp.where(certain, Phase.STOPPED.value, state.phase),
        spending=Spending(spending.evaluations, spending.batches + (~final).astype(int)),
        unresolved=jnp.where(certain, Status.OK.value, state.unresolved),
        batch=batch,
        search=state.search.after_the_prior(jnp.sum(failed & (spending.batches == 0))),
        sums=sums,
        history=_recorded(state, sums, batch, spending),
    )


def _recorded(state: State, sums: Sums, batch: Batch, spending: Spending) -> History:
    planes = 0 if state.tangents is None else jnp.sum(state.tangents.used, dtype=int)
    from_proposal = is_in(state.phase, Phase.LEVEL, Phase.FINAL)
    return sums.record(
        state.history,
        batch.margins,
        batch.log_weights,
        num_components=jnp.sum(state.components.model.weights > 0, dtype=int) + planes,
        num_evaluations=spending.evaluations,
        valid_below=jnp.where(from_proposal, jnp.min(state.levels.thresholds.value), -jnp.inf),
    )


def goes_in_bulk(run: Settings, state: State) -> Array:
    """Whether the final samples go on for so long that a large batch cannot overshoot a target."""
    if not run.bulk_size:
        return jnp.bool_(False)
    sums, target = state.sums, run.plan._target
    needed = sums.num_samples * ((sums.covs[0] / target) ** 2 - 1)
    return is_in(state.phase, Phase.FINAL) & ((target == 0) | (needed > 2 * run.bulk_size))


def draw_in_bulk(run: Settings, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    """Many batches, row by row in turn, so that each device of a mesh keeps its own rows."""
    one, keys = partial(draw, run, state), _random.split(key, run.bulk_size // run.plan.batch_size)
    # All at once would overflow a CPU's caches, and take three times as long.
    drawn = lax.map(one, keys) if jax.default_backend() == "cpu" else jax.vmap(one)(keys)
    x, log_weights = (jnp.swapaxes(part, 0, 1) for part in drawn)
    return x.reshape(run.bulk_size, -1), log_weights.ravel()


def _count_in_bulk(run: Settings, state: State, batch: Batch, key: PRNGKeyArray) -> State:
    sums = state.sums.add(key, batch.x, batch.margins, batch.log_weights)
    spending, stride = state.spending.plus(len(batch.x)), len(batch.x) // run.plan.batch_size
    history = _recorded(state, sums, jax.tree.map(lambda rows: rows[::stride], batch), spending)
    return replace(state, spending=spending, sums=sums, history=history)


def propose_moves(run: Settings, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
    assert run.subset and state.subset
    return run.subset.propose(state.subset, key)


def move_chains(run: Settings, state: State, batch: Batch, key: PRNGKeyArray) -> State:
    assert run.subset and state.subset
    subset = run.subset.update(state.subset, batch, state.spending.evaluations, key)
    return replace(state, subset=subset, spending=state.spending.plus(len(batch.x)))
