"""The steps of the default method, each a few calls on its parts.

A level or a probe is drawn and fitted, may give planes, and is weighed. Weighing decides what the
next batch is for. Chains, if they are called for, are reviewed once after their first pass.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import _random
from .._numerics import divide, effective_size, normalize, relative_weights, select, when
from .._status import Status
from ..proposals import GMM, MPPCA
from ..proposals._blend import Blend
from ..proposals._defended import Defended
from ..proposals._planes import Planes
from . import _fitting, _tangents, _weighing
from ._base import Batch, Differentiate, Simulate, Step, Think, first_status
from ._course import CHAINS, DOUBT, FINAL, PROBE, STOPPED, Course, Findings, Limits
from ._fallback import Fallback
from ._least_squares import LeastSquares
from ._levels import Fitter, Lesson, Levels
from ._probe import Probe
from ._records import History
from ._subset import SubsetState
from ._tally import Tally
from ._tangents import Tangents
from ._witnesses import Witnesses

DRAW, READ, FIT, DIFFERENTIATE, REGRESS, WEIGH, MOVE, REVIEW = range(8)
# Witnesses worth fewer failures than this say nothing of a plane.
_FEW = 4


class State(eqx.Module):
    """The parts of a run. Those that its settings rule out are None."""

    step: Array
    course: Course
    unresolved: Array  # a status that says why the proposal is not to be trusted, or OK
    batch: Batch  # the last level or probe
    lesson: Lesson
    urgency: Array  # how much each of its samples needs a plane
    levels: Levels
    tangents: Tangents | None
    least_squares: LeastSquares | None
    fitted: Defended | MPPCA | GMM  # with the planes of `tangents`, the proposal
    plane_share: Array
    witnesses: Witnesses
    probe: Probe
    chains: SubsetState | None
    tally: Tally
    history: History
    num_plain: Array

    @property
    def proposal(self) -> Blend:
        return Blend(self.fitted, self.tangents and self.tangents.planes, self.plane_share)

    @property
    def has_planes(self) -> Array:
        return jnp.bool_(False) if self.tangents is None else self.tangents.used[0]

    @property
    def ids(self) -> Array:
        """The number within the run of each sample of `batch`."""
        size = len(self.urgency)
        return self.course.level * size + jnp.arange(size)

    def log_ratio(self, x: Array, ids: Array) -> Array:
        """log(proposal / prior) at earlier samples, each without its own plane."""
        tangents = self.tangents
        return self.proposal.log_ratio(x, tangents and (lambda index: tangents.own(index, ids)))


class Stages(NamedTuple):
    """The steps for one plan and one choice of settings."""

    limits: Limits
    fitter: Fitter
    sampler: Any  # `MixtureMethod._sampler`
    fallback: Fallback | None
    num_gradients: int  # in one step; 0 if there are none to be had
    num_regressed: int
    counts_levels: bool  # whether levels at threshold 0 enter the estimate

    def steps(self) -> dict[int, Step]:
        steps: dict[int, Step] = {
            DRAW: Simulate(self.limits.plan.batch_size, self.draw, self.count),
            READ: Think(self.read),
            FIT: Think(self.fit),
            WEIGH: Think(self.weigh),
        }
        if self.num_gradients:
            steps[DIFFERENTIATE] = Differentiate(self.num_gradients, self.choose, self.add_gradients)
        if self.num_regressed:
            steps[REGRESS] = Think(self.regress)
        if self.fallback:
            steps[MOVE] = Simulate(self.fallback.plan.batch_size, self.propose_moves, self.move)
            steps[REVIEW] = Think(self.review)
        return dict(sorted(steps.items()))

    def proposal(self, state: State) -> Blend:
        """The density of the next batch: for a probe, the widened prior."""
        if not self.limits.explores:
            return state.proposal
        assert isinstance(state.fitted, Defended)
        probing, blend = state.course.purpose == PROBE, state.proposal
        wide = replace(state.fitted, prior_share=jnp.ones(()), prior_scale=state.probe.scale)
        return Blend(select(probing, wide, state.fitted), blend.planes, jnp.where(probing, 0, blend.plane_share))

    def draw(self, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
        x = self.proposal(state).draw(key, self.limits.plan.batch_size)
        return x, self.log_weights(state, x)

    def log_weights(self, state: State, x: Array) -> Array:
        plain = (state.course.level == 0) & (not self.fitter.guarded)
        return jnp.where(plain, 0, -self.proposal(state).in_rows(len(x)).log_ratio(x))

    def count(self, state: State, batch: Batch, key: PRNGKeyArray) -> State:
        """Add a batch to the estimate, unless it is a probe. Weighing may discount it again."""
        course = replace(state.course, spent=state.course.spent + len(batch.x))
        tally = when(
            course.purpose != PROBE,
            lambda tally: tally.add(key, batch.x, batch.margins, batch.log_weights),
            state.tally,
        )
        # When every sample of the prior fails, that batch is the estimate.
        certain = (course.level == 0) & jnp.all((batch.log_weights == 0) & (jnp.min(batch.margins, 1) <= 0))
        final = (course.purpose == FINAL) | certain

        def record(history: History) -> History:
            return tally.record(history, batch.margins, batch.log_weights, **self._row(state, course))

        return replace(
            state,
            step=jnp.where(final, DRAW, READ).astype(int),
            course=replace(
                course,
                purpose=jnp.where(certain, STOPPED, course.purpose),
                level=jnp.where(final, course.level, course.level + 1),
            ),
            unresolved=first_status((~certain, state.unresolved)),
            batch=batch,
            tally=tally,
            history=when(final, record, state.history),
        )

    def _row(self, state: State, course: Course) -> dict[str, Array]:
        """What a row of the history says of the proposal that drew it."""
        planes = 0 if state.tangents is None else jnp.sum(state.tangents.used)
        valid_below = jnp.min(state.levels.tracks.threshold)
        return {
            "num_components": jnp.sum(state.levels.model.weights > 0) + planes,
            "num_evaluations": course.spent,
            "valid_below": jnp.where(course.purpose == PROBE, -jnp.inf, valid_below),
        }

    def read(self, state: State, key: PRNGKeyArray) -> State:
        """Lower the thresholds by a level, or find a probe's strays; judge if planes are due."""
        batch, levels, course, probe = state.batch, state.levels, state.course, state.probe
        probing, own = course.purpose == PROBE, Blend(state.fitted, None, jnp.zeros(()))
        num_own = state.proposal.num_fitted(len(batch.x))
        lesson = levels.lowered(self.fitter, batch, num_own, -own.log_ratio(batch.x))

        def read_probe(_: Any) -> tuple[Lesson, Probe, Array, Array]:
            seen = Probe(probe.scale, batch.x, jnp.min(batch.margins, axis=1) <= 0, state.ids)
            log_ratios = state.proposal.log_ratio(batch.x)
            strays = seen.strays(log_ratios, levels.log_failure)
            return levels.sighted(self.fitter, batch, strays), seen, -log_ratios, seen.share(strays)

        read = lesson, probe, batch.log_weights, jnp.zeros(())
        lesson, probe, urgency, strays = when(probing, read_probe, read) if self.limits.explores else read
        history = state.history.append(
            jnp.min(batch.margins, axis=1),
            batch.log_weights,
            threshold=jnp.max(lesson.tracks.threshold),
            log_probability=lesson.log_probability,
            effective_sample_size=lesson.effective_size,
            **self._row(state, course),
        )
        slow = lesson.tracks.slow_since(levels.tracks, self.fitter.elite_fraction)
        return replace(
            state,
            step=jnp.asarray(FIT, int),
            course=course.after(self.limits, lesson.tracks.arrived, slow, lesson.variance, state.plane_share, strays),
            lesson=lesson,
            urgency=urgency,
            witnesses=state.witnesses.add(key, batch.x, lesson.failures, state.ids),
            probe=probe,
            history=history,
        )

    def fit(self, state: State, key: PRNGKeyArray) -> State:
        course = state.course
        scale = jnp.where(course.purpose == PROBE, state.probe.scale, 1)
        levels = state.levels.refitted(self.fitter, state.lesson, state.batch.x, scale, key)
        step = jnp.where(course.seeks_planes, REGRESS if self.num_regressed else WEIGH, WEIGH)
        step = jnp.where(course.takes_gradients & (self.num_gradients > 0), DIFFERENTIATE, step)
        return replace(state, step=step.astype(int), levels=levels)

    def _chosen(self, state: State, count: int) -> tuple[Array, Array]:
        pending = state.levels.tracks.threshold > 0
        return _tangents.chosen(state.batch, state.urgency, pending, count)

    def choose(self, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
        row, margin = self._chosen(state, self.num_gradients)
        return _tangents.picked(state.batch.x, row), margin

    def _with_planes(self, state: State, count: int, slopes: Any, regressed: bool) -> State:
        assert state.tangents is not None
        row, margin = self._chosen(state, count)
        x, margins, ids = (_tangents.picked(a, row) for a in (state.batch.x, state.batch.margins, state.ids))
        costs = jnp.take_along_axis(margins, margin[:, None], axis=1)[:, 0]
        return replace(state, tangents=state.tangents.add(x, costs, slopes(margin), ids, regressed, state.witnesses.count > _FEW))

    def add_gradients(self, state: State, slopes: Array, key: PRNGKeyArray) -> State:
        course = replace(state.course, spent=state.course.spent + self.steps()[DIFFERENTIATE].price)
        state = self._with_planes(state, len(slopes), lambda _: slopes, regressed=False)
        step = jnp.asarray(REGRESS if self.num_regressed else WEIGH, int)
        return replace(state, step=step, course=course)

    def regress(self, state: State, key: PRNGKeyArray) -> State:
        assert state.least_squares is not None
        sums = when(
            state.course.purpose != PROBE,
            lambda sums: sums.add(state.batch.x, state.batch.margins),
            state.least_squares,
        )
        state = self._with_planes(state, self.num_regressed, sums.slopes, regressed=True)
        return replace(state, step=jnp.asarray(WEIGH, int), least_squares=sums)

    def weigh(self, state: State, key: PRNGKeyArray) -> State:
        """Build the next proposal, judge it on the witnesses, and decide what it is used for."""
        state = self._rebuilt(state, key)
        levels, witnesses, probe, course = state.levels, state.witnesses, state.probe, state.course
        arrived, log_ratios = levels.tracks.arrived, state.log_ratio(witnesses.x, witnesses.ids)
        doubt, owed, scale = jnp.zeros(()), jnp.bool_(False), probe.scale
        if self.limits.explores:
            doubt = when(
                arrived & jnp.any(probe.failed),
                lambda _: probe.share(probe.strays(state.log_ratio(probe.x, probe.ids), levels.log_failure)),
                doubt,
            )
            scale, owed = probe.next_scale(jnp.where(arrived, levels.log_failure, levels.log_guess), ~arrived)
        on_trial = (course.purpose == PROBE) & (levels.scouting | (course.seeks_planes & state.has_planes))
        found = Findings(arrived, levels.log_failure, doubt, owed, on_trial, state.has_planes)
        course = course.decided(self.limits, found)

        factor = jnp.where(arrived & ~on_trial & self.counts_levels, state.course.discount, 0)
        log_masses = witnesses.log_masses - jnp.log(jnp.maximum(witnesses.count, 1))
        return replace(
            state,
            step=jnp.where(course.purpose == CHAINS, MOVE, DRAW).astype(int),
            course=course,
            unresolved=first_status(
                (levels.is_pending | (owed & arrived), Status.NOT_CONVERGED),
                (~jnp.any(levels.tracks.following) & (not self.limits.explores), Status.STALLED),
                ((doubt > DOUBT) | on_trial, Status.MISSED_MODE),
            ),
            probe=replace(probe, scale=jnp.where(course.purpose == PROBE, scale, probe.scale)),
            tally=state.tally.discounted(factor).witnessed(log_masses, -log_ratios),
        )

    def _rebuilt(self, state: State, key: PRNGKeyArray) -> State:
        levels, witnesses, tangents = state.levels, state.witnesses, state.tangents
        arrived = levels.tracks.arrived
        prior_share = _fitting.prior_share_for(jnp.where(arrived, levels.log_failure, -jnp.inf))
        fitted = self.sampler(levels.model, arrived, prior_share, on_trial=levels.scouting)
        if tangents is None:
            return replace(state, fitted=fitted)

        # Planes that had their tries, and did not reach failure, make way for the fitted model.
        given_up = ~arrived & ~state.course.seeks_planes
        tangents = tangents.with_weights(jnp.where(given_up, 0, tangents.planes.weights))
        weighed = ~levels.scouting & (witnesses.count > _FEW)
        share = jnp.where(weighed & arrived & (state.course.purpose != PROBE), jnp.clip(state.plane_share, 0.1, 0.9), 0.5)
        share = jnp.where(tangents.used[0], share, 0)
        planes = _weighing.guessed(tangents)
        guess = (1 - share) * fitted.core.weights, replace(planes, weights=share * planes.weights)

        def improve(guess: tuple[Array, Planes]) -> tuple[Array, Planes]:
            # On the samples that it was fitted to, a mean with squared error e gains e / 2 in
            # log-density, where on fresh ones it multiplies the second moment by exp(e).
            log_ratios = fitted.component_log_ratios(witnesses.x) - 1.5 * levels.errors[:, None]
            return _weighing.improved(guess, tangents, log_ratios, prior_share, witnesses)

        weights, planes = when(weighed, improve, guess)
        tangents = tangents.thinned(key, planes)
        plane_share = (1 - prior_share) * jnp.where(arrived, jnp.minimum(jnp.sum(planes.weights), 1), share)
        fitted = replace(
            fitted,
            core=_fitting.with_weights(fitted.core, normalize(jnp.where(arrived, weights, guess[0]))),
            prior_share=prior_share / (1 - plane_share),
        )
        short = jnp.sum(jnp.where(tangents.short, tangents.planes.weights, 0)) > 0.5
        course = state.course.tried_planes(arrived, tangents.used[0], short)
        return replace(state, course=course, tangents=tangents, fitted=fitted, plane_share=plane_share)

    def propose_moves(self, state: State, key: PRNGKeyArray) -> tuple[Array, Array]:
        assert self.fallback and state.chains
        return self.fallback.propose(state.chains, key), self.fallback.log_weights(state.chains)

    def move(self, state: State, batch: Batch, key: PRNGKeyArray) -> State:
        assert self.fallback and state.chains
        course = state.course
        chains = self.fallback.update(state.chains, batch, course.spent, key)
        due = (chains.num_stored > 0) & ~course.checked_by_chains
        return replace(
            state,
            step=jnp.where(due, REVIEW, MOVE).astype(int),
            course=replace(course, spent=course.spent + len(batch.x)),
            chains=chains,
        )

    def review(self, state: State, key: PRNGKeyArray) -> State:
        """After one pass of chains, go on with them or with the proposal, whichever errs less."""
        assert self.fallback and state.chains
        plan, course, known = self.limits.plan, state.course, state.levels.log_failure
        witnesses = self.fallback.witnesses(state.chains, plan.batch_size)
        log_ratios, left = state.log_ratio(witnesses.x, witnesses.ids), plan.budget - course.spent
        returns = self.fallback.is_beaten(state.chains, witnesses, log_ratios, known, left.astype(float))
        returns &= jnp.isfinite(known) & (left >= plan.batch_size)
        log_masses = witnesses.log_masses - jnp.log(jnp.maximum(witnesses.count, 1))
        return replace(
            state,
            step=jnp.where(returns, DRAW, MOVE).astype(int),
            course=replace(course, purpose=jnp.where(returns, FINAL, CHAINS).astype(int), checked_by_chains=jnp.bool_(True)),
            unresolved=first_status((witnesses.count == 0, state.unresolved)),
            tally=state.tally.witnessed(log_masses, -log_ratios),
        )
