"""After learning, measure the probability behind the failures that the proposal does not explain.

Chains start from those that the search met, and the prior's scale is lowered to 1 in steps.
Chains lose failures that are scattered like dust, so many unexplained ones are also counted.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Self

import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray

from ... import _random
from ..._numerics import divide, select, when
from ...diagnostics import MISSED_SHARE
from .._protocol import Batch, Simulate
from .._settings import Settings
from .._stages import Stage
from ..missed_modes import Measurement, Unexplained, uncovered
from .learning import Learning, Proposal
from .search import Modes

# A share of the probability below this hardly shows in an error bar.
NOTABLE_SHARE = 0.015
# Fewer chains die out by chance, and more would only refine a rough figure.
_FEWEST, _MOST = 16, 64
# A measurement is seldom too high by more than this factor.
_MEASURED_TO = 4
# If over this share of the search's failures are unexplained, a batch is counted as well. It widens
# the prior by the second share of the search's widening, so that few modes fail together.
_MANY, _NEARER = 0.04, 1 / 3
# A sound proposal can leave so many chains uncovered by chance.
_STRAYS = 2
# Below any probability that a float32 run can report.
_LOG_NOTHING = -80.0


class Check(Stage):
    """The chains, and the proposal whose gaps they keep to.

    Attributes:
        log_known: the log-probability of the failures that the proposal has reached.
        log_measured: that of the others. Until it is measured, they may be all that matters.
        scale: that of the count, or 0 if there is to be none.
        counts: of its samples, and of the failures that the proposal does not and does cover.
    """

    spent: Array
    proposal: Proposal
    descent: Measurement
    log_known: Array
    log_measured: Array
    scale: Array
    counts: Array

    @classmethod
    def empty(cls, run: Settings) -> Self:
        proposal, descent = (
            Learning.empty(run).proposal,
            Measurement.idle(num_chains(run), run.plan.dim),
        )
        known, measured, scale = jnp.array([_LOG_NOTHING, -jnp.inf, 0])
        return cls(jnp.zeros((), int), proposal, descent, known, measured, scale, jnp.zeros(3))

    def begun(self, modes: Modes, proposal: Proposal, log_known: Array, key: PRNGKeyArray) -> Self:
        def seeded(check: Self) -> Self:
            left = modes.unexplained & ~proposal.explains(modes.x, log_known)
            count, bar = modes.count(left), check.log_known + math.log(NOTABLE_SHARE)
            log_share = jnp.log(count / modes.num_samples)
            started = replace(
                check,
                descent=check.descent.seeded(key, modes.x, left, modes.scale, log_share, bar),
                log_measured=check.log_known,
                scale=jnp.where(
                    count > _MANY * modes.num_failed, 1 + (modes.scale - 1) * _NEARER, 0
                ),
            )
            return select(count > 0, started, check)

        check = replace(self, proposal=proposal, log_known=log_known.clip(_LOG_NOTHING))
        return when(~modes.leave_only_gaps, seeded, check)

    @classmethod
    def steps(cls, run: Settings) -> list[Simulate]:
        return [Simulate(num_chains(run), _propose, partial(_update, run))]

    def is_over(self, run: Settings) -> Array:
        return ~self.has_more_to_do(run) | ~run.affords(self.spent, num_chains(run))

    def has_more_to_do(self, run: Settings) -> Array:
        counting = (self.scale > 0) & (self.counts[0] < run.plan.batch_size)
        counting &= self.log_measured < self.log_known + math.log(_MEASURED_TO * MISSED_SHARE)
        if run.has_parts:  # chains that came all the way were not lost
            counting &= ~self.descent.contradicts
        return self.descent.is_running | counting

    @property
    def unexplained_share(self) -> Array:
        log_left = jnp.maximum(self.log_measured, self.log_counted)
        return jnp.exp(jnp.minimum(log_left - self.log_known, 9))

    def ends(self, run: Settings) -> Unexplained:
        """The chains that came all the way, as failures that the estimate ought to have met."""
        descent = self.descent
        if not run.has_parts:
            return Unexplained.none(1)
        log_mass = jnp.minimum(descent.log_bound, self.log_known) - math.log(len(descent.z))
        log_masses = jnp.full(len(descent.z), jnp.where(descent.contradicts, log_mass, -jnp.inf))
        return Unexplained(log_masses, -self.proposal.log_ratio(descent.z), jnp.zeros(()))

    @property
    def log_least(self) -> Array:
        """The least that the measurement stands for."""
        return self.log_measured - math.log(_MEASURED_TO)

    @property
    def log_counted(self) -> Array:
        """The log-probability that the count leaves unexplained.

        A count overstates it as a half-space that fails as often, if the modes are many; and as its
        part of all the failures, if they are far out. So the lesser of those counts.
        """
        samples, uncovered, covered = self.counts
        as_a_half_space = log_ndtr(self.scale * ndtri(divide(uncovered, samples)))
        counted = jnp.minimum(as_a_half_space, self.log_known + jnp.log(uncovered / covered))
        return jnp.where(uncovered > 0, counted, -jnp.inf)


def num_chains(run: Settings) -> int:
    smaller = 32 if run.has_parts else 8  # nearly every run of a system has chains to follow
    return run.in_rows(min(max(run.plan.batch_size // smaller, _FEWEST), _MOST))


def _propose(check: Check, key: PRNGKeyArray) -> tuple[Array, Array]:
    """These samples stand for no probability, so a NaN among them does not matter."""
    fresh = check.scale * _random.normal(key, check.descent.z.shape)
    x = jnp.where(check.descent.is_running, check.descent.propose(key), fresh)
    return x, jnp.full(len(x), -jnp.inf, float)


def _update(run: Settings, check: Check, batch: Batch, key: PRNGKeyArray) -> Check:
    proposal, old, failed = check.proposal, check.descent, jnp.min(batch.margins, axis=1) <= 0

    def moved(old: Measurement) -> Measurement:
        stays = old.widens | ~proposal.explains(batch.x, check.log_known)
        return old.update(batch.x, failed & stays, key)

    new = when(old.is_running, moved, old)

    def judged(check: Check) -> Check:
        """These samples lie near the prior, where the proposal's widths count too."""
        x = jnp.where(old.is_running, new.z, batch.x)
        gaps = uncovered(proposal.log_ratio(x), check.log_known)
        log_measured = new.log_bound + jnp.log(jnp.mean(gaps & new.contradicts, dtype=float))
        if run.has_parts:  # most chains end where it covers, and so give a scale for the others
            odds = (jnp.sum(gaps, dtype=float) - _STRAYS).clip(0) / jnp.sum(~gaps, dtype=float)
            log_measured = jnp.minimum(log_measured, check.log_known + jnp.log(odds))
        counts = check.counts + jnp.sum(
            jnp.stack([gaps | True, failed & gaps, failed & ~gaps]), 1, dtype=float
        )
        measured, counted = replace(check, log_measured=log_measured), replace(check, counts=counts)
        return select(old.is_running, measured, counted)

    return when(~new.is_running, judged, replace(check, descent=new))
