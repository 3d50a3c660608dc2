"""The plain cross-entropy loop: lower the threshold and refit until it is 0, and then sample."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._numerics import select, when
from ..diagnostics import Status, verdict
from ..proposals import MPPCA, Defended, Model
from ._fitting import PRIOR_SHARE, allotted, prior_share_for, public
from ._levels import Level
from ._protocol import FITTED, Batch, Outcome, Simulate, Step, Think
from ._records import History
from ._settings import DESCENDING, Settings
from ._sums import Sums, log_prior
from ._warm_start import WARM_PRIOR_SHARE, saved_components


class PlainState(eqx.Module):
    """`unresolved` says why the proposal is not to be trusted, or is OK."""

    spent: Array
    model: Model
    prior_share: Array
    batch: Batch
    level: Level
    wants_a_fit: Array
    descends: Array
    unresolved: Array
    sums: Sums
    history: History
    num_plain: Array


class Plain(NamedTuple):
    run: Settings

    def init(self) -> PlainState:
        run, plan, none = self.run, self.run.plan, jnp.zeros((), int)
        model = run.method._prior(plan, plan.batch_size)
        first = Batch.empty(plan), Level.start(plan.batch_size, plan.num_margins)
        flags = jnp.bool_(False), jnp.bool_(True), jnp.int32(Status.NOT_CONVERGED)
        records = Sums.empty(plan), run.empty_history(), none + plan.batch_size
        return PlainState(none, model, jnp.ones(()), *first, *flags, *records)

    def warm_init(self, saved: Model) -> PlainState:
        state, share = self.init(), jnp.asarray(WARM_PRIOR_SHARE, float)
        if self.run.method._is_guarded:
            assert isinstance(saved, MPPCA) and isinstance(state.model, MPPCA)
            saved = saved_components(saved, state.model)[0]
        num_plain = (0.9 * share * state.num_plain.astype(float)).astype(int)
        return replace(state, model=saved, prior_share=share, num_plain=num_plain)

    def resumed(self, so_far: Outcome, spent: Array, keeps: Array) -> PlainState:
        assert so_far.proposal is not None and so_far.history is not None
        state = self.warm_init(so_far.proposal)
        history, num_plain = (
            state.history.extended(so_far.history),
            jnp.asarray(so_far.num_plain, int),
        )
        state = replace(state, spent=spent, history=history, num_plain=num_plain)
        frozen = replace(
            state,
            prior_share=jnp.asarray(PRIOR_SHARE, float),
            descends=jnp.bool_(False),
            unresolved=so_far.unresolved,
            sums=state.sums.holding(so_far),
        )
        return select(keeps, frozen, state)

    def steps(self) -> list[Step]:
        return [
            Simulate(self.run.plan.batch_size, self._draw, self._read),
            Think(self._fit, lambda state: state.wants_a_fit),
        ]

    def usual_steps(self) -> list[int]:
        return [0, 1]

    def done(self, state: PlainState) -> Array:
        return state.sums.is_certain | self.run.method._enough(self.run.plan, state.sums)

    def finish(self, state: PlainState) -> Outcome:
        return state.sums.outcome(
            self.run.plan,
            state.unresolved,
            saw_failure=jnp.any(state.level.failures > -jnp.inf),
            num_plain=state.num_plain,
            proposal=public(self._sampler(state)),
            history=state.history,
            route=FITTED,
        )

    @staticmethod
    def progress(state: PlainState) -> tuple[Array, Array, Array]:
        return state.history.length, *state.level.progress(state.sums)

    def _sampler(self, state: PlainState) -> Defended | Model:
        return self.run.method._sampler(state.model, state.level.arrived, state.prior_share)

    def _draw(self, state: PlainState, key: PRNGKeyArray) -> tuple[Array, Array]:
        sampler = self._sampler(state)
        x = sampler.sample(key, (self.run.plan.batch_size,))
        if isinstance(sampler, Defended):
            return x, -sampler.log_ratio(x)
        return x, jnp.where(state.spent == 0, 0, log_prior(x) - sampler.log_prob(x))

    def _read(self, old: PlainState, batch: Batch, key: PRNGKeyArray) -> PlainState:
        run, spent = self.run, old.spent + len(batch.x)
        sums = old.sums.add(key, batch.x, batch.margins, batch.log_weights)
        level = when(old.descends, lambda now: now.lowered(batch, run.elite_fraction), old.level)
        is_level = old.descends & ~sums.is_certain
        history = old.history.append(
            jnp.min(batch.margins, axis=1),
            batch.log_weights,
            num_components=jnp.sum(old.model.weights > 0, dtype=int),
            num_evaluations=spent,
            valid_below=jnp.min(old.level.thresholds.value) * old.descends.astype(float),
            **select(is_level, level.columns, sums.columns),
        )
        stalled = ~jnp.any(level.thresholds.following)
        status = verdict({Status.NOT_CONVERGED: ~level.arrived, Status.STALLED: stalled})
        affords = run.affords(spent, len(batch.x), DESCENDING) & (history.length < run.max_levels)
        return replace(
            old,
            spent=spent,
            batch=batch,
            level=level,
            wants_a_fit=is_level,
            descends=is_level & ~level.arrived & affords,
            unresolved=jnp.where(old.descends, status, old.unresolved),
            sums=sums.discounted(jnp.where(is_level, 0.0, 1.0)),
            history=history,
        )

    def _fit(self, state: PlainState, key: PRNGKeyArray) -> PlainState:
        method, level = self.run.method, state.level
        fit = method._fit(key, state.batch.x, level.targets, state.model, **level.guards)
        model = allotted(fit, level) if method._is_guarded else fit.model
        return replace(
            state,
            model=select(jnp.sum(fit.sizes) > 0, model, state.model),
            prior_share=prior_share_for(level.log_known),
            wants_a_fit=jnp.bool_(False),
        )
