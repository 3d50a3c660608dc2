"""The adaptation of cross-entropy: levels, probes and refits, until the proposal is frozen."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._numerics import divide, effective_size, matmul, normalize, relative_weights, select
from .._status import Status
from ..proposals import GMM, MPPCA
from ..proposals._guarded import Fit
from . import _probe
from ._base import Plan, first_status
from ._fitting import DEFAULT_COMPONENTS, prior_share_for, with_weights
from ._tally import LEAST_EFFECTIVE_SIZE
from ._tracks import Tracks, followed

ADAPT, PROBE, FINAL, STOPPED = range(4)
_LEAST_FAILURES = 10
# The share of the budget within which each kind of batch may still be drawn.
_REACHING, _PROBING_A_CROWD, _REFINING, _PROBING_AGAIN = 0.8, 0.75, 0.67, 0.5
_MAX_PROBES = 4
# Shares of a probe's samples. By design 4.5% fail in a mode as likely as the known ones.
_NOTABLE, _PLENTY, _CROWDED, _SWAMPED = 0.02, 0.05, 0.12, 0.3
# About a third of a probe's failures last as witnesses, so this share is some 4% of them.
_MANY_MODES, _STRAY_SHARE = 5, 0.015
# A component with less than this share of its margin's probability is dropped.
_LEAST_SHARE = 1e-4


class Rules(NamedTuple):
    plan: Plan
    fit: Callable[..., Fit]
    elite_fraction: float
    max_levels: int
    guarded: bool
    explores: bool


class Search(eqx.Module):
    """Where the adaptation stands."""

    stage: Array
    level: Array
    model: MPPCA | GMM
    tracks: Tracks
    prior_share: Array
    log_failure: Array  # the last level's estimate, or -inf if it had too few failures
    failure_rate: Array  # the share of its samples that failed
    unresolved: Array  # a status that says why the last level cannot be the final one, or OK
    valid_below: Array
    refits: Array  # levels at threshold 0 since the last new component
    refit_pays: Array
    num_probes: Array
    probe_scale: Array  # 1 until there has been a probe
    probe_rates: Array  # for each track, the largest share of a probe that failed
    novel_rate: Array  # the share of the last probe that failed where no component pointed
    slowed: Array  # whether any level gained less than its elite should
    checked: Array  # whether no probe at threshold 0 is owed
    crowded: Array  # whether the last probe was full of new failures, so that more may hide
    scouting: Array  # whether the model holds scouts that no level has weighed yet
    # For each row of the batch, the heaviest failure that any level drew there.
    witnesses: Array
    witness_log_weights: Array

    @classmethod
    def start(cls, plan: Plan, model: MPPCA | GMM, prior_share: float) -> Self:
        zero, none, no = jnp.zeros(()), jnp.zeros((), int), jnp.bool_(False)
        tracks = Tracks.start(plan.num_margins)
        return cls(
            stage=none + ADAPT,
            level=none,
            model=model,
            tracks=tracks,
            prior_share=zero + prior_share,
            log_failure=zero - jnp.inf,
            failure_rate=zero,
            unresolved=jnp.int32(Status.NOT_CONVERGED),
            valid_below=zero + jnp.inf,
            refits=zero,
            refit_pays=~no,
            num_probes=none,
            probe_scale=zero + 1,
            probe_rates=jnp.zeros_like(tracks.threshold),
            novel_rate=zero,
            slowed=no,
            checked=no,
            crowded=no,
            scouting=no,
            witnesses=jnp.zeros((plan.batch_size, plan.dim)),
            witness_log_weights=jnp.full(plan.batch_size, -jnp.inf, float),
        )

    def advance(
        self, rules: Rules, x: Array, margins: Array, log_weights: Array, key: PRNGKeyArray
    ) -> tuple["Search", Array]:
        """Take a level or a probe; also give its threshold, log-probability and effective size.

        The two share one call to the fit, which is most of the compiled program.
        """
        values, probing = followed(margins), self.stage == PROBE
        failed = jnp.min(values, axis=0) <= 0
        failure_log_weights = jnp.where(failed, log_weights, -jnp.inf)
        found = jnp.sum(failed, dtype=float) >= min(_LEAST_FAILURES, len(x) // 20 + 1)
        log_failure = jnp.where(
            found, jax.nn.logsumexp(failure_log_weights) - jnp.log(len(x)), -jnp.inf
        )
        quantiles, moving, spread = self.tracks.quantiles(
            values, rules.elite_fraction, rules.explores
        )
        tracks, targets = self.tracks.advance(values, quantiles, moving, log_weights, log_failure)

        # A probe on the way down takes its elite. One at the bottom takes only what is new.
        early = ~self.tracks.arrived
        limits = jnp.where(probing, jnp.where(early & moving, quantiles, 0), tracks.threshold)[
            :, None
        ]
        sighted = novel = jnp.any(values <= limits, axis=0)
        data, previous = x, self.model
        if rules.explores and isinstance(previous, MPPCA):
            data = x / jnp.where(probing, self.probe_scale, 1)
            novel = sighted & (early | ~_probe.explained(previous, x))
            targets = jnp.where(probing, jnp.where(novel, 0, -jnp.inf), targets)
            previous = with_weights(previous, jnp.where(probing, 0, previous.weights))
        scores = jnp.clip(divide(values - limits, spread[:, None]), -10, 10)
        scores = jnp.where(spread[:, None] > 0, scores, jnp.where(values > limits, 1, -1))
        many_scouts = self.scouting & (jnp.sum(self.model.weights > 0) > DEFAULT_COMPONENTS)
        fit = rules.fit(
            key,
            data,
            targets,
            previous,
            scores=scores,
            thin=tracks.arrived,
            bold=probing | many_scouts,
        )

        after = self._after_level(
            rules, tracks, fit, jnp.isfinite(targets), failure_log_weights, log_failure
        )
        if rules.explores:
            after = select(
                probing, self._after_probe(rules, fit, values, sighted, novel & failed), after
            )
        heavier = failure_log_weights > self.witness_log_weights
        after = dataclasses.replace(
            after,
            level=self.level + 1,
            witnesses=jnp.where(heavier[:, None], x, self.witnesses),
            witness_log_weights=jnp.maximum(failure_log_weights, self.witness_log_weights),
        )
        tracks = after.tracks
        reached = jnp.where(
            tracks.arrived, after.log_failure, jax.nn.logsumexp(tracks.log_probability)
        )
        size = effective_size(relative_weights(targets))
        return after, jnp.stack([jnp.max(tracks.threshold), jnp.minimum(reached, 0), size])

    @property
    def swamped(self) -> Array:
        """Whether there are more modes than the search could find.

        A probe also fails all over when the cost depends on the inputs' spread, but then the
        levels go well. Slow levels and such a probe together are the mark of very many modes.
        """
        return self.slowed & (self.novel_rate > _SWAMPED)

    def left_a_mode(self, num_strays: Array) -> Array:
        """Whether a probe's failures lie outside the proposal, in a system of many modes.

        In high dimension a probe's weights say nothing, so its failures can only be counted. Where
        modes are few, strays come from unlikely side modes. Where many matter, so may theirs.
        """
        many = jnp.sum(self.model.weights > 0.01) >= _MANY_MODES
        probe_failures = jnp.minimum(jnp.sum(self.probe_rates), 1) * len(self.witnesses)
        notable = num_strays > jnp.maximum(_STRAY_SHARE * probe_failures, _LEAST_FAILURES / 2)
        return many & (probe_failures > 0) & notable

    def lost_a_margin(self, log_probability: Array, effective_sizes: Array) -> Array:
        """Whether a margin that a probe saw failing was let go, neither sampled nor ruled out."""
        tracks = self.tracks
        sizes = effective_sizes[:1] if len(tracks.threshold) == 1 else effective_sizes[1:]
        open_question = tracks.lowest > log_probability + jnp.log(0.01)
        unsampled = ~tracks.following & (sizes < LEAST_EFFECTIVE_SIZE)
        return jnp.any(unsampled & open_question & (self.probe_rates > _NOTABLE))

    def _affords(self, rules: Rules, share: float) -> Array:
        """Whether one more level after the present one fits in this share of the budget."""
        batches = rules.plan.max_batches
        return self.level + 2 <= min(int(share * batches), batches - 1, rules.max_levels)

    def _after_level(
        self,
        rules: Rules,
        tracks: Tracks,
        fit: Fit,
        elite: Array,
        failure_log_weights: Array,
        log_failure: Array,
    ) -> "Search":
        failure_weights, found = relative_weights(failure_log_weights), jnp.isfinite(log_failure)
        model = (
            _allotted(fit, elite, failure_weights, tracks.arrived) if rules.guarded else fit.model
        )
        model = select(jnp.sum(fit.sizes) > 0, model, self.model)
        refits = jnp.where(tracks.arrived, self.refits + 1, 0)
        refit_pays = found & self._refit_pays(rules.plan, model, fit, failure_weights, refits)

        going_on = ~tracks.arrived & self._affords(rules, _REACHING)
        slow, log_guess = tracks.slow_since(self.tracks, rules.elite_fraction)
        scale, rare = _probe.scale_for(jnp.where(going_on, log_guess, log_failure))
        guessed = jnp.maximum(jnp.where(going_on, scale, 0), _probe.FIRST_BLIND_SCALE)
        scale = jnp.where(found & ~going_on, scale, guessed)
        # After an early probe, the last one is owed only if that one did not reach far enough.
        useful = rules.explores & ~self.checked & (rare | ~found)
        owed = useful & ((scale > 1.15 * self.probe_scale) | (self.probe_scale == 1))
        spare = self._affords(rules, _PROBING_AGAIN) | (
            self.crowded & self._affords(rules, _PROBING_A_CROWD)
        )
        checks = (owed | (useful & spare)) & self._affords(rules, 1)
        probes = jnp.where(going_on, rules.explores & slow & (self.probe_scale == 1), checks)
        refines = rules.explores & refit_pays & self._affords(rules, _REFINING)

        failure_rate = jnp.mean(jnp.isfinite(failure_log_weights).astype(float))
        hopeless = tracks.arrived & (failure_rate == 0)
        pending = (tracks.threshold > 0) & (tracks.log_probability > log_failure + jnp.log(0.01))
        stalled = ~jnp.any(tracks.following) & (failure_rate < rules.elite_fraction / 4)
        return dataclasses.replace(
            self,
            stage=_next_stage(probes, going_on | refines, hopeless),
            model=model,
            tracks=tracks,
            prior_share=prior_share_for(jnp.where(tracks.arrived, log_failure, -jnp.inf)),
            log_failure=log_failure,
            failure_rate=failure_rate,
            unresolved=first_status(
                (jnp.any(pending), Status.NOT_CONVERGED),
                (stalled, Status.STALLED),
                (owed & ~probes, Status.NOT_CONVERGED),
            ),
            valid_below=jnp.min(tracks.threshold),
            refits=refits,
            refit_pays=refit_pays,
            probe_scale=jnp.where(probes, scale, self.probe_scale),
            checked=self.checked | (probes & ~going_on),
            slowed=self.slowed | slow,
            scouting=jnp.bool_(False),
        )

    def _refit_pays(
        self, plan: Plan, model: MPPCA | GMM, fit: Fit, failure_weights: Array, refits: Array
    ) -> Array:
        """Whether one more fit would cut the variance by more than one more final batch.

        The weights' relative variance is about `excess` / `refits` above its floor.
        """
        errors = jnp.minimum(fit.errors, 10)
        worst = jnp.max(jnp.where(model.weights > 0.003, errors, 0))
        excess = jnp.maximum(jnp.sum(model.weights * errors), worst / 2) + 0.1
        left = (plan.max_batches - 1 - self.level).astype(float)
        if plan.target_cov is not None:
            needed = divide(plan.target_cov**-2, effective_size(failure_weights))
            left = jnp.minimum(left, jnp.maximum(needed, 4))
        return excess * left > refits * (refits + 1)

    def _after_probe(
        self, rules: Rules, fit: Fit, values: Array, sighted: Array, new: Array
    ) -> "Search":
        assert isinstance(self.model, MPPCA) and isinstance(fit.model, MPPCA)
        size, num_sighted = len(sighted), jnp.sum(sighted, dtype=float)
        model, scouting = _probe.with_scouts(
            self.model, fit.model, fit.sizes, self.probe_scale, num_sighted
        )
        novel_rate = jnp.mean(new.astype(float))
        crowded = scouting & (novel_rate > _CROWDED)
        rates = jnp.mean((values <= 0).astype(float), axis=1)
        reaches, refines = (
            self._affords(rules, _REACHING),
            self.refit_pays & self._affords(rules, _REFINING),
        )
        blind = self.checked & ~jnp.isfinite(self.log_failure) & ~scouting
        widens = (
            blind
            & reaches
            & (num_sighted < _PLENTY * size)
            & (self.probe_scale < _probe.LAST_BLIND_SCALE)
        )
        adapts = jnp.where(scouting | ~self.checked, reaches, refines)
        hopeless = blind & (self.failure_rate == 0)
        return dataclasses.replace(
            self,
            stage=_next_stage(widens, adapts, hopeless),
            model=model,
            tracks=select(scouting, self.tracks.resumed(rates > 0), self.tracks),
            refits=jnp.where(scouting, 0, self.refits),
            num_probes=self.num_probes + 1,
            probe_scale=jnp.where(widens, self.probe_scale + 1, self.probe_scale),
            probe_rates=jnp.maximum(self.probe_rates, rates),
            checked=self.checked & ~(crowded & (self.num_probes < _MAX_PROBES - 1)),
            novel_rate=novel_rate,
            crowded=crowded,
            scouting=scouting,
        )


def _next_stage(probes: Array, adapts: Array, hopeless: Array) -> Array:
    last = jnp.where(hopeless, STOPPED, FINAL)
    return jnp.where(probes, PROBE, jnp.where(adapts, ADAPT, last)).astype(int)


def _allotted(fit: Fit, elite: Array, failure_weights: Array, arrived: Array) -> MPPCA | GMM:
    """The fitted model, with the share of the next samples that each component deserves."""
    weights = fit.model.weights
    # A scout's uneven weights understate its share by orders of magnitude.
    uneven = fit.sizes < 0.2 * matmul(fit.memberships, elite.astype(float))
    kept = weights > jnp.where(uneven, _LEAST_SHARE**2, _LEAST_SHARE)
    kept &= fit.sizes >= jnp.minimum(2, jnp.max(fit.sizes))
    # The fit gave every margin the same total; the estimate wants each mode's true share.
    shares = normalize(matmul(fit.memberships, failure_weights)) + _LEAST_SHARE * weights
    shares = jnp.where(arrived, shares, weights)
    # Sample a mode in proportion to the spread of its weights (Neyman allocation).
    shares *= jnp.sqrt(jnp.clip(divide(jnp.sum(fit.memberships, axis=1), fit.sizes), 1, 100))
    return with_weights(fit.model, normalize(jnp.where(kept, shares, 0)))
