"""The steps of the default method, each a few calls on its parts.

A level or a probe is drawn and read, may give planes and components, and is weighed. Weighing
decides what the next batch is for. Chains, if called for, are reviewed once after their first pass.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._numerics import matmul, select, when
from ..diagnostics import MISSED_SHARE, Status, verdict
from ..proposals import Blend, Defended
from . import _building, _tangents
from ._base import Batch, Differentiate, Simulate, Step, Think
from ._course import CHAINS, FINAL, LEVEL, PROBE, RECALL, STOPPED, Findings, Limits, Reading
from ._fallback import Fallback
from ._fitting import MixtureMethod
from ._levels import Lesson, Levels
from ._probe import Probe
from ._records import History
from ._state import State

DRAW, READ, DIFFERENTIATE, REGRESS, PROJECT, FIT, WEIGH, MOVE, REVIEW = range(9)


class Stages(NamedTuple):
    """The steps for one plan and one choice of settings."""

    method: MixtureMethod
    elite_fraction: float
    limits: Limits
    fallback: Fallback | None
    num_planes: int
    num_gradients: int  # in one step; 0 if there are none to be had
    num_regressed: int
    num_projected: int  # for a scalar cost, which has no other source of planes

    @property
    def num_new_planes(self) -> int:
        """The most that one batch can give."""
        return self.num_gradients + self.num_regressed + self.num_projected

    def steps(self) -> dict[int, Step]:
        steps: dict[int, Step] = {
            DRAW: Simulate(self.limits.plan.batch_size, self.draw, self.count),
            READ: Think(self.read),
            FIT: Think(self.fit),
            WEIGH: Think(self.weigh),
        }
        if self.num_gradients:
            steps[DIFFERENTIATE] = Differentiate(
                self.num_gradients, self.choose, self.add_gradients
            )
        if self.num_regressed:
            steps[REGRESS] = Think(self.regress)
        if self.num_projected:
            steps[PROJECT] = Think(self.project)
        if self.fallback:
            steps[MOVE] = Simulate(self.fallback.plan.batch_size, self.propose_moves, self.move)
            steps[REVIEW] = Think(self.review)
        return dict(sorted(steps.items()))

    def _after(self, step: int, state: State) -> State:
        """Go on to the next of the steps between reading and weighing that is called for."""
        course, exact = state.course, jnp.bool_(False)
        if state.tangents is not None:
            exact = state.tangents.are_exact
        wanted = {
            DIFFERENTIATE: course.takes_gradients,
            REGRESS: course.seeks_planes,
            FIT: course.wants_a_fit(
                state.levels.arrived, exact, state.probe.doubt(state.levels.log_failure)
            ),
        }
        if self.num_projected and step < PROJECT:
            wanted[PROJECT] = course.has_gaps(state.levels.arrived) & state.components.line_a_curve
        next_step = jnp.asarray(WEIGH, int)
        for later in sorted(wanted.keys() & self.steps().keys(), reverse=True):
            next_step = jnp.where(wanted[later] & (later > step), later, next_step)
        return replace(state, step=next_step)

    def proposal(self, state: State) -> Blend:
        """The density of the next batch: for a probe, the widened prior."""
        blend = state.proposal
        if not self.limits.explores:
            return blend
        assert isinstance(state.fitted, Defended)
        wide = replace(state.fitted, prior_share=jnp.ones(()), prior_scale=state.probe.scale)
        return select(
            state.course.purpose == PROBE, Blend(wide, blend.planes, jnp.zeros(())), blend
        )

    def draw(self, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
        x = self.proposal(state).draw(key, self.limits.plan.batch_size)
        if self.limits.explores:
            x = when(state.course.purpose == RECALL, lambda _: state.probe.recall(key), x)
        return x, self.log_weights(state, x)

    def log_weights(self, state: State, x: Array) -> Array:
        plain = (state.course.level == 0) & (not self.method._is_guarded)
        log_weights = jnp.where(plain, 0, -self.proposal(state).in_rows(len(x)).log_ratio(x))
        return jnp.where(state.course.purpose == RECALL, -jnp.inf, log_weights)

    def count(self, state: State, batch: Batch, key: PRNGKeyArray) -> State:
        """Add a batch to the estimate, unless it probes. Weighing may discount it again."""
        course = replace(state.course, spent=state.course.spent + len(batch.x))
        tally = when(
            course.enters_the_estimate & ~(state.components.scouting & (course.purpose == LEVEL)),
            lambda tally: tally.add(key, batch.x, batch.margins, batch.log_weights),
            state.tally,
        )
        # When every sample of the prior fails, that batch is the estimate.
        failed = (batch.log_weights == 0) & (jnp.min(batch.margins, axis=1) <= 0)
        certain = (course.level == 0) & jnp.all(failed)
        final = (course.purpose == FINAL) | certain
        planes = 0 if state.tangents is None else jnp.sum(state.tangents.used, dtype=int)
        valid_below = jnp.where(
            course.enters_the_estimate, jnp.min(state.levels.tracks.threshold), -jnp.inf
        )
        history = tally.record(
            state.history,
            batch.margins,
            batch.log_weights,
            num_components=jnp.sum(state.components.model.weights > 0, dtype=int) + planes,
            num_evaluations=course.spent,
            valid_below=valid_below,
        )
        purpose = jnp.where(certain, STOPPED, course.purpose)
        return replace(
            state,
            step=jnp.where(final, DRAW, READ).astype(int),
            course=replace(course, purpose=purpose, level=course.level + (~final).astype(int)),
            unresolved=jnp.where(certain, Status.OK.value, state.unresolved),
            batch=batch,
            tally=tally,
            history=history,
        )

    def read(self, state: State, key: PRNGKeyArray) -> State:
        """Lower the thresholds by a level, find a probe's strays, or weigh them by a recall."""
        batch, explores, purpose = state.batch, self.limits.explores, state.course.purpose
        own = -Blend(state.fitted, None, jnp.zeros(())).log_ratio(batch.x)
        num_own, failed = (
            state.proposal.num_fitted(len(batch.x)),
            jnp.min(batch.margins, axis=1) <= 0,
        )
        levels = state.levels.lowered(batch, self.elite_fraction, explores, num_own, own)
        levels = select(purpose == LEVEL, levels, state.levels)
        probe = select(purpose == RECALL, state.probe.recalled(failed), state.probe)

        def read_probe(_: object) -> tuple[Levels, Probe, Array]:
            log_ratios = state.proposal.log_ratio(batch.x)
            seen = probe.drawn(batch.x, state.ids, failed)
            seen = seen.judged(log_ratios, jnp.where(levels.arrived, levels.log_failure, -jnp.inf))
            after = levels.sighted(batch, self.elite_fraction, seen.strays)
            return after, replace(seen, scores=after.lesson.scores), -log_ratios

        read = levels, probe, batch.log_weights
        levels, probe, urgency = when(purpose == PROBE, read_probe, read) if explores else read
        failures = jnp.where(purpose == LEVEL, levels.lesson.failures, -jnp.inf)
        reading = Reading(
            levels.arrived,
            levels.upset,
            levels.slow,
            levels.lesson.variance,
            levels.lesson.bulk_variance,
            levels.are_led_by(batch, num_own),
            state.plane_share,
            state.plane_share * (1 - state.regressed_share),
            probe.doubt(levels.log_failure),
        )
        state = replace(
            state,
            course=state.course.after(self.limits, reading),
            levels=levels,
            urgency=urgency,
            witnesses=state.witnesses.add(key, batch.x, failures, state.ids),
            probe=probe,
            history=_amended(state.history, state.course.level - 1, levels),
        )
        return self._after(READ, state)

    def _chosen(self, state: State, count: int) -> tuple[Array, Array]:
        pending = state.levels.tracks.threshold > 0
        return _tangents.chosen(state.batch, state.urgency, pending, count)

    def choose(self, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
        row, margin = self._chosen(state, self.num_gradients)
        return _tangents.picked(state.batch.x, row), margin

    def _with_planes(
        self, state: State, count: int, slopes: Callable[[Array], Array], regressed: bool
    ) -> State:
        assert state.tangents is not None
        (row, margin), batch = self._chosen(state, count), state.batch
        x, margins, ids = (_tangents.picked(a, row) for a in (batch.x, batch.margins, state.ids))
        costs = jnp.take_along_axis(margins, margin[:, None], axis=1)[:, 0]
        ceiling = jnp.logaddexp(state.witnesses.log_probability, -jnp.log(len(batch.x)))
        return replace(
            state,
            tangents=state.tangents.add(
                x, costs, slopes(margin), ids, regressed, ceiling, state.course.boldness
            ),
        )

    def add_gradients(self, state: State, slopes: Array, key: PRNGKeyArray) -> State:
        course = replace(state.course, spent=state.course.spent + self.steps()[DIFFERENTIATE].price)
        state = self._with_planes(state, len(slopes), lambda _: slopes, regressed=False)
        return self._after(DIFFERENTIATE, replace(state, course=course))

    def regress(self, state: State, key: PRNGKeyArray) -> State:
        assert state.least_squares is not None
        sums = when(
            state.course.purpose != PROBE,
            lambda sums: sums.add(state.batch.x, state.batch.margins),
            state.least_squares,
        )
        state = self._with_planes(state, self.num_regressed, sums.slopes, regressed=True)
        return self._after(REGRESS, replace(state, least_squares=sums))

    def project(self, state: State, key: PRNGKeyArray) -> State:
        """Planes through failures, which face away from the origin within the components' span."""
        assert state.tangents is not None
        row, _ = self._chosen(state, self.num_projected)
        x, margins, ids = (
            _tangents.picked(a, row) for a in (state.batch.x, state.batch.margins, state.ids)
        )
        span = state.components.span()
        slopes = jnp.where(margins <= 0, -matmul(matmul(x, span.T), span), 0)
        tangents = state.tangents.add(
            x, 0 * slopes[:, 0], slopes, ids, True, jnp.zeros(()), jnp.ones(())
        )
        return self._after(PROJECT, replace(state, tangents=tangents))

    def fit(self, state: State, key: PRNGKeyArray) -> State:
        method, levels = self.method, state.levels
        probe, level = state.probe, state.course.purpose == LEVEL
        # After a recall, the strays that the first scouts left over get scouts of their own.
        strays = jnp.where(probe.strays, 0, -jnp.inf).astype(probe.scores.dtype)
        again = Lesson(strays, probe.scores, levels.lesson.failures)
        lesson = select(state.course.purpose == RECALL, again, levels.lesson)
        x, scale = select(level, (state.batch.x, jnp.ones(())), (probe.x, probe.scale))
        components = state.components.refitted(
            method._fit, method._is_guarded, lesson, x, levels, scale, key
        )
        return replace(state, step=jnp.asarray(WEIGH, int), components=components)

    def weigh(self, state: State, key: PRNGKeyArray) -> State:
        """Build the next proposal, judge it on earlier failures, and decide what it is used for."""
        changed = (
            (state.course.purpose == LEVEL) | state.course.seeks_planes | state.components.scouting
        )
        state = when(
            changed, lambda state: _building.with_new_proposal(state, self.method, key), state
        )
        levels, witnesses, probe, before = state.levels, state.witnesses, state.probe, state.course
        # The probe's failures and the witnesses go through one compiled density.
        log_ratios, at_probe = state.log_ratios(witnesses, probe)
        probe = probe.judged(at_probe, levels.log_failure)
        doubt = jnp.where(levels.arrived, probe.doubt(levels.log_failure), 0)
        known = jnp.where(levels.arrived, levels.log_failure, levels.log_guess)
        scale, owed = probe.next_scale(known, ~levels.arrived, state.plane_offset)
        owed &= self.limits.explores
        on_trial = state.components.scouting | (
            (before.purpose == PROBE) & before.takes_gradients & (self.num_gradients > 0)
        )
        found = Findings(
            levels.arrived,
            levels.is_pending,
            levels.log_failure,
            doubt,
            probe.is_recalled,
            probe.is_crowded,
            owed,
            on_trial,
            state.has_planes,
            state.plane_share > 0.5,
        )
        course = before.decided(self.limits, found)

        counts = self.limits.explores and self.method.final_samples is None
        factor = jnp.where(levels.arrived & (course.settled > 0) & counts, before.discount, 0)
        tally = state.tally.discounted(factor).witnessed(witnesses.log_parts, -log_ratios)
        return replace(
            state,
            step=jnp.where(course.purpose == CHAINS, MOVE, DRAW).astype(int),
            course=course,
            unresolved=verdict(
                {
                    Status.NOT_CONVERGED: jnp.where(levels.arrived, owed, levels.is_pending),
                    Status.STALLED: ~jnp.any(levels.tracks.following) & (not self.limits.explores),
                    Status.MISSED_MODE: (doubt > MISSED_SHARE) | (on_trial & (course.settled == 0)),
                }
            ),
            probe=replace(probe, scale=jnp.where(course.purpose == PROBE, scale, probe.scale)),
            tally=replace(tally, doubt=doubt),
        )

    def propose_moves(self, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
        assert self.fallback and state.chains
        return self.fallback.propose(state.chains, key)

    def move(self, state: State, batch: Batch, key: PRNGKeyArray) -> State:
        assert self.fallback and state.chains
        course = state.course
        chains = self.fallback.update(state.chains, batch, course.spent, key)
        astray = self.fallback.is_astray(chains, state.levels.log_failure)
        due = ((chains.num_stored > 0) | astray) & ~course.checked_by_chains
        return replace(
            state,
            step=jnp.where(due, REVIEW, MOVE).astype(int),
            course=replace(course, spent=course.spent + len(batch.x)),
            chains=chains,
        )

    def review(self, state: State, key: PRNGKeyArray) -> State:
        """After one pass of chains, go on with them or with the proposal, whichever errs less."""
        assert self.fallback and state.chains
        plan, known = self.limits.plan, state.levels.log_failure
        witnesses = self.fallback.witnesses(state.chains, plan.batch_size)
        log_ratios = state.proposal.log_ratio(witnesses.x)
        left = (plan.budget - state.course.spent).astype(float)
        returns = self.fallback.is_beaten(state.chains, witnesses, log_ratios, known, left)
        returns &= jnp.isfinite(known)
        tally = state.tally.witnessed(witnesses.log_parts, -log_ratios)
        purpose = jnp.where(returns, FINAL, CHAINS).astype(int)
        return replace(
            state,
            step=jnp.where(returns, DRAW, MOVE).astype(int),
            course=replace(state.course, purpose=purpose, checked_by_chains=jnp.bool_(True)),
            unresolved=jnp.where(witnesses.count == 0, state.unresolved, Status.OK.value),
            tally=replace(tally, doubt=jnp.minimum(tally.doubt, MISSED_SHARE)),
        )


def _amended(history: History, row: Array, levels: Levels) -> History:
    """With what was read from a level written into its row."""
    here = jnp.arange(len(history.threshold)) == row
    values = {
        "threshold": jnp.max(levels.tracks.threshold),
        "log_probability": levels.log_probability,
        "effective_sample_size": levels.lesson.effective_size,
    }
    return replace(
        history, **{n: jnp.where(here, v, getattr(history, n)) for n, v in values.items()}
    )
