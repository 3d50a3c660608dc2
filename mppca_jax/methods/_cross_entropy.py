"""Cross-entropy importance sampling: the default method."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .. import _checks
from .._numerics import divide, effective_size, matmul, normalize, relative_weights, select, when
from .._status import Status
from ..proposals import GMM, MPPCA
from ..proposals._defended import Defended
from . import _fitting, _probe
from ._base import Outcome, Plan, batch_within, first_status, require_budget
from ._records import History
from ._tally import Tally, log_prior
from ._tracks import Tracks, followed

_ADAPT, _PROBE, _FINAL, _STOPPED = range(4)
_LEAST_BATCH = 40
_LEAST_FAILURES = 10
# The shares of the budget that may go to reaching threshold 0, and to refining the fit there.
_REACHING_SHARE, _REFINING_SHARE = 0.8, 0.67
_CHECKING_SHARE = 0.5  # to a second probe
_MAX_PROBES = 4
_WARM_PRIOR_SHARE = 0.3
# A component with less than this share of its margin's probability is dropped.
_LEAST_SHARE = 1e-4


class Search(eqx.Module):
    """Where the adaptation stands. It is frozen while the final samples are drawn."""

    stage: Array
    level: Array
    model: MPPCA | GMM
    tracks: Tracks
    prior_share: Array
    log_failure: Array  # the last level's estimate, or -inf if it had too few failures
    failure_rate: Array  # the share of its samples that failed
    unresolved: Array  # a status that says why the last level cannot be the final one, or OK
    probe_scale: Array  # 1 until there has been a probe
    checked: Array  # whether there has been one at the bottom
    crowded: Array  # whether the last probe was full of new failures
    num_probes: Array
    scouting: Array  # whether the model holds scouts that no level has weighed yet
    refits: Array  # levels at threshold 0 since the last new component
    refit_pays: Array
    valid_below: Array
    # For each row of the batch, the heaviest failure that any level drew there.
    witnesses: Array
    witness_log_weights: Array


class CrossEntropyState(eqx.Module):
    search: Search
    tally: Tally
    history: History
    num_plain: Array


class CrossEntropy(_fitting.MixtureMethod):
    """Lower a threshold on each margin toward 0, refitting the proposal to the samples below it.

    The estimate is then plain importance sampling on fresh samples from the frozen proposal.

    Attributes:
        num_samples: samples per level; by default chosen from the budget and the dimension.
        elite_fraction: the share of a level's samples that sets its threshold (rho).
        max_levels: the cap on levels before the final samples.
        explore: after the threshold reaches 0, probe for other modes and refit while that pays.
            Only the guarded MPPCA fit can.
        proposal: "mppca", or "gmm" for full covariances, which are always fitted plainly.
        guarded: False fits by plain maximum likelihood, which collapses in high dimension.
        num_components: the most components; by default 8, or two per margin up to 32.
        rank: the most directions in which a component is wide or narrow; by default 4.
        final_samples: stop the final sampling at this many, whatever the budget and target.
    """

    num_samples: int | None = eqx.field(
        static=True, default=None, converter=_checks.optional_count("num_samples", 10)
    )
    elite_fraction: float = eqx.field(static=True, default=0.12)
    max_levels: int = eqx.field(static=True, default=40, converter=_checks.counter("max_levels"))
    explore: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        _checks.between("elite_fraction", self.elite_fraction, 0, 1)
        _checks.one_of("explore", self.explore, [True, False])

    def schedule(self, dim: int, max_evaluations: int | None, multiple: int) -> tuple[int, int]:
        if max_evaluations is None:
            wanted = max(25 * dim, 2000)
        else:
            wanted = min(max_evaluations / 12, max(50 * dim, 5000))
        wanted = max(min(wanted, 25_000, 5e7 / dim), _LEAST_BATCH)
        size = self.num_samples or batch_within(max_evaluations, wanted, multiple)
        require_budget(self, max_evaluations, 2 * size)
        return size, max_evaluations or max(200_000, 40 * size)

    def init(self, plan: Plan) -> CrossEntropyState:
        return self._start(plan, self._prior(plan), 1.0)

    def warm_init(self, plan: Plan, proposal: MPPCA | GMM) -> CrossEntropyState:
        if not (self._is_guarded and isinstance(proposal, MPPCA)):
            raise ValueError("warm_start needs an MPPCA proposal and the guarded MPPCA fit.")
        kept = self.num_components or max(_fitting.DEFAULT_COMPONENTS, proposal.num_components // 2)
        return self._start(
            plan, _reshaped(proposal, self._prior(plan, kept), kept), _WARM_PRIOR_SHARE
        )

    def _start(self, plan: Plan, model: MPPCA | GMM, prior_share: float) -> CrossEntropyState:
        search = Search(
            stage=jnp.int32(_ADAPT),
            level=jnp.int32(0),
            model=model,
            tracks=Tracks.start(plan.num_margins),
            prior_share=jnp.asarray(prior_share, float),
            log_failure=jnp.asarray(-jnp.inf, float),
            failure_rate=jnp.zeros(()),
            unresolved=jnp.int32(Status.NOT_CONVERGED),
            probe_scale=jnp.ones(()),
            checked=jnp.bool_(False),
            crowded=jnp.bool_(False),
            num_probes=jnp.int32(0),
            scouting=jnp.bool_(False),
            refits=jnp.zeros(()),
            refit_pays=jnp.bool_(True),
            valid_below=jnp.asarray(jnp.inf, float),
            witnesses=jnp.zeros((plan.batch_size, plan.dim)),
            witness_log_weights=jnp.full(plan.batch_size, -jnp.inf, float),
        )
        history = History.empty(min(plan.max_batches, self.max_levels + 8), plan.batch_size)
        # With a tenth fewer than expected, to stay on the safe side of a random count.
        num_plain = (
            plan.batch_size if prior_share == 1 else int(0.9 * prior_share * plan.batch_size)
        )
        return CrossEntropyState(search, Tally.empty(plan), history, jnp.int32(num_plain))

    def _current(self, search: Search) -> Defended | MPPCA | GMM:
        probing = search.stage == _PROBE
        return self._sampler(
            search.model,
            search.tracks.arrived,
            jnp.where(probing, 1, search.prior_share),
            jnp.where(probing, search.probe_scale, 1),
            search.scouting & (search.stage == _ADAPT),
        )

    def propose(self, plan: Plan, state: CrossEntropyState, key: PRNGKeyArray) -> Array:
        return self._current(state.search).sample(key, (plan.batch_size,))

    def log_weights(self, state: CrossEntropyState, x: Array) -> Array:
        search = state.search
        plain = (
            (search.prior_share == 1)
            & (search.stage != _PROBE)
            & (self._is_guarded | (search.level == 0))
        )
        return jnp.where(plain, 0, log_prior(x) - self._current(search).log_prob(x))

    def update(
        self, plan: Plan, state: CrossEntropyState, x: Array, margins: Array, key: PRNGKeyArray
    ) -> CrossEntropyState:
        before, log_weights = state.search, self.log_weights(state, x)
        # When every sample of the prior fails, that batch is the estimate.
        certain = (
            (before.level == 0) & (before.prior_share == 1) & jnp.all(jnp.min(margins, axis=1) <= 0)
        )
        final = (before.stage == _FINAL) | certain
        search, row = when(
            ~final,
            lambda carry: self._level(plan, carry[0], x, margins, log_weights, key),
            (before, jnp.zeros(3)),
        )
        tally = when(final, lambda tally: tally.add(key, x, margins, log_weights), state.tally)
        search = dataclasses.replace(
            search,
            stage=jnp.where(certain, _STOPPED, search.stage),
            unresolved=jnp.where(certain, jnp.int32(Status.OK), search.unresolved),
        )
        row = jnp.where(
            final, jnp.stack([0, tally.log_probabilities[0], tally.effective_sizes[0]]), row
        )
        history = state.history.append(
            jnp.min(margins, axis=1),
            log_weights,
            threshold=row[0],
            log_probability=row[1],
            effective_sample_size=row[2],
            num_components=jnp.sum(search.model.weights > 0),
            num_evaluations=(search.level + tally.num_batches) * plan.batch_size,
            valid_below=jnp.where(before.stage == _PROBE, -jnp.inf, before.valid_below),
        )
        return CrossEntropyState(search, tally, history, state.num_plain)

    def _level(
        self,
        plan: Plan,
        search: Search,
        x: Array,
        margins: Array,
        log_weights: Array,
        key: PRNGKeyArray,
    ) -> tuple[Search, Array]:
        """One level or one probe. They share the call to the fit, which is most of the program."""
        values, probing = followed(margins), search.stage == _PROBE
        failed = jnp.min(values, axis=0) <= 0
        failure_log_weights = jnp.where(failed, log_weights, -jnp.inf)
        log_failure = jax.nn.logsumexp(failure_log_weights) - jnp.log(len(x))
        log_failure = jnp.where(
            jnp.sum(failed) >= min(_LEAST_FAILURES, len(x) // 20 + 1), log_failure, -jnp.inf
        )
        quantiles, moving, spread = search.tracks.quantiles(
            values, self.elite_fraction, self._explores
        )
        tracks, targets = search.tracks.advance(values, quantiles, moving, log_weights, log_failure)
        # A probe on the way down takes its elite. One at the bottom takes only what is new.
        early = ~search.tracks.arrived
        limits = jnp.where(probing, jnp.where(early & moving, quantiles, 0), tracks.threshold)
        sighted = novel = jnp.any(values <= limits[:, None], axis=0)

        data, previous = x, search.model
        if self._explores and isinstance(previous, MPPCA):
            data = x / jnp.where(probing, search.probe_scale, 1)
            novel = sighted & (early | ~_probe.explained(previous, x))
            targets = jnp.where(probing, jnp.where(novel, 0, -jnp.inf), targets)
            previous = _fitting.with_weights(previous, jnp.where(probing, 0, previous.weights))
        scores = jnp.clip(divide(values - limits[:, None], spread[:, None]), -10, 10)
        scores = jnp.where(spread[:, None] > 0, scores, jnp.where(values > limits[:, None], 1, -1))
        fit = self._fit(
            key,
            data,
            targets,
            previous,
            scores=scores,
            thin=tracks.arrived,
            bold=probing | (search.scouting & (jnp.sum(search.model.weights > 0) > 8)),
        )

        after = self._after_level(
            plan,
            search,
            tracks,
            fit,
            jnp.isfinite(targets).astype(float),
            failure_log_weights,
            log_failure,
        )
        if self._explores:
            after = select(
                probing,
                self._after_probe(
                    plan,
                    search,
                    fit,
                    values,
                    jnp.sum(sighted, dtype=float),
                    jnp.sum(novel & failed),
                ),
                after,
            )
        heavier = failure_log_weights > search.witness_log_weights
        after = dataclasses.replace(
            after,
            level=search.level + 1,
            witnesses=jnp.where(heavier[:, None], x, search.witnesses),
            witness_log_weights=jnp.maximum(failure_log_weights, search.witness_log_weights),
        )
        shown = after.tracks
        reached = jnp.where(
            shown.arrived, after.log_failure, jax.nn.logsumexp(shown.log_probability)
        )
        size = effective_size(relative_weights(targets))
        return after, jnp.stack([jnp.max(shown.threshold), jnp.minimum(reached, 0), size])

    @property
    def _explores(self) -> bool:
        return self.explore and self._is_guarded

    def _affords(self, plan: Plan, search: Search, share: float) -> Array:
        """Whether one more level after the present one fits in this share of the budget."""
        return search.level + 2 <= min(
            share * plan.max_batches, plan.max_batches - 1, self.max_levels
        )

    def _after_level(
        self,
        plan: Plan,
        search: Search,
        tracks: Tracks,
        fit: Any,
        elite: Array,
        failure_log_weights: Array,
        log_failure: Array,
    ) -> Search:
        failure_weights, found = relative_weights(failure_log_weights), jnp.isfinite(log_failure)
        model = fit.model
        if self._is_guarded:
            # A scout's uneven weights understate its share by orders of magnitude.
            uneven = fit.sizes < 0.2 * matmul(fit.memberships, elite)
            kept = model.weights > jnp.where(uneven, _LEAST_SHARE**2, _LEAST_SHARE)
            kept &= fit.sizes >= jnp.minimum(2, jnp.max(fit.sizes))
            # The fit gave every margin the same total; the estimate wants each mode's true share.
            shares = (
                normalize(matmul(fit.memberships, failure_weights)) + _LEAST_SHARE * model.weights
            )
            shares = jnp.where(tracks.arrived, shares, model.weights)
            # Sample a mode in proportion to the spread of its weights (Neyman allocation).
            shares *= jnp.sqrt(
                jnp.clip(divide(jnp.sum(fit.memberships, axis=1), fit.sizes), 1, 100)
            )
            model = _fitting.with_weights(model, normalize(jnp.where(kept, shares, 0)))
        model = select(jnp.sum(fit.sizes) > 0, model, search.model)

        # The next refit cuts the weights' relative variance by about this much, and costs a batch.
        refits = jnp.where(tracks.arrived, search.refits + 1, 0)
        used = model.weights > 0.003
        errors = jnp.minimum(fit.errors, 10)
        error = (
            jnp.maximum(jnp.sum(model.weights * errors), jnp.max(jnp.where(used, errors, 0)) / 2)
            + 0.1
        )
        left = (plan.max_batches - 1 - search.level).astype(float)
        if plan.target_cov is not None:
            needed = divide(plan.target_cov**-2, effective_size(failure_weights))
            left = jnp.minimum(left, jnp.maximum(needed, 4))
        refit_pays = found & (error * left > refits * (refits + 1))

        failure_rate = jnp.mean(jnp.isfinite(failure_log_weights).astype(float))
        pending = (tracks.threshold > 0) & (tracks.log_probability > log_failure + jnp.log(0.01))
        unresolved = first_status(
            (jnp.any(pending), Status.NOT_CONVERGED),
            (~jnp.any(tracks.following) & (failure_rate < self.elite_fraction / 4), Status.STALLED),
        )
        going_on = ~tracks.arrived & self._affords(plan, search, _REACHING_SHARE)
        slow, log_guess = tracks.slow_since(search.tracks, self.elite_fraction)
        scale, rare = _probe.scale_for(jnp.where(going_on, log_guess, log_failure))
        scale = jnp.where(
            found & ~going_on, scale, jnp.maximum(scale * going_on, _probe.FIRST_BLIND_SCALE)
        )
        # After an early probe, the last one is needed only if that one did not reach far enough.
        needed = (scale > 1.15 * search.probe_scale) | (search.probe_scale == 1)
        checks = ~search.checked & (rare | ~found) & self._affords(plan, search, 1)
        checks &= (
            needed
            | self._affords(plan, search, _CHECKING_SHARE)
            | (search.crowded & self._affords(plan, search, _REACHING_SHARE - 0.05))
        )
        probes = self._explores & jnp.where(going_on, slow & (search.probe_scale == 1), checks)
        refines = self._explores & refit_pays & self._affords(plan, search, _REFINING_SHARE)
        hopeless = tracks.arrived & (failure_rate == 0)
        stage = jnp.select(
            [probes, going_on | refines, hopeless], [_PROBE, _ADAPT, _STOPPED], _FINAL
        )
        return dataclasses.replace(
            search,
            stage=stage.astype(jnp.int32),
            model=model,
            tracks=tracks,
            prior_share=_fitting.prior_share_for(jnp.where(tracks.arrived, log_failure, -jnp.inf)),
            log_failure=log_failure,
            failure_rate=failure_rate,
            scouting=jnp.bool_(False),
            unresolved=unresolved,
            probe_scale=jnp.where(probes, scale, search.probe_scale),
            checked=search.checked | (probes & ~going_on),
            refits=refits,
            refit_pays=refit_pays,
            valid_below=jnp.min(tracks.threshold),
        )

    def _after_probe(
        self,
        plan: Plan,
        search: Search,
        fit: Any,
        values: Array,
        num_sighted: Array,
        num_new: Array,
    ) -> Search:
        assert isinstance(search.model, MPPCA)
        model, scouting = _probe.with_scouts(
            search.model, fit.model, fit.sizes, search.probe_scale, num_sighted
        )
        crowded = scouting & (num_new > _probe.CROWDED * plan.batch_size)
        counts = jnp.sum(values <= 0, axis=1)
        blind = search.checked & ~jnp.isfinite(search.log_failure) & ~scouting
        widens = (
            blind
            & (num_sighted < 0.05 * plan.batch_size)
            & (search.probe_scale < _probe.LAST_BLIND_SCALE)
            & self._affords(plan, search, _REACHING_SHARE)
        )
        adapts = jnp.where(
            scouting | ~search.checked,
            self._affords(plan, search, _REACHING_SHARE),
            search.refit_pays & self._affords(plan, search, _REFINING_SHARE),
        )
        hopeless = blind & (search.failure_rate == 0)
        stage = jnp.select([widens, adapts, hopeless], [_PROBE, _ADAPT, _STOPPED], _FINAL)
        return dataclasses.replace(
            search,
            stage=stage.astype(jnp.int32),
            model=model,
            tracks=select(scouting, search.tracks.resumed(counts > 0), search.tracks),
            probe_scale=jnp.where(widens, search.probe_scale + 1, search.probe_scale),
            refits=jnp.where(scouting, 0, search.refits),
            checked=search.checked & ~(crowded & (search.num_probes < _MAX_PROBES - 1)),
            crowded=crowded,
            scouting=scouting,
            num_probes=search.num_probes + 1,
        )

    def done(self, plan: Plan, state: CrossEntropyState) -> Array:
        return (state.search.stage == _STOPPED) | self._enough(plan, state.tally)

    def finish(self, plan: Plan, state: CrossEntropyState) -> Outcome:
        search, sampler = state.search, self._current(state.search)
        missed = state.tally.misses(
            search.witness_log_weights
            - jnp.log(plan.batch_size * jnp.maximum(search.level - 1, 1).astype(float)),
            log_prior(search.witnesses) - sampler.log_prob(search.witnesses),
        )
        return state.tally.outcome(
            plan,
            search.unresolved,
            missed,
            jnp.any(jnp.isfinite(search.witness_log_weights)),
            num_plain=state.num_plain,
            proposal=_fitting.public(sampler),
            history=state.history,
        )

    def progress(self, state: CrossEntropyState) -> tuple[Array, Array, Array]:
        search, tally = state.search, state.tally
        log_estimate = jnp.where(
            tally.num_batches > 0, tally.log_probabilities[0], search.log_failure
        )
        return search.level, jnp.max(search.tracks.threshold), jnp.exp(log_estimate)


def _reshaped(saved: MPPCA, like: Any, kept: int) -> MPPCA:
    """The `kept` heaviest distinct components of `saved`, in the shape of `like`.

    They are made no narrower than the noise, since the failures may have moved.
    """
    saved = jax.tree.map(lambda field: jnp.asarray(field, float), saved)
    same = jnp.all(saved.means[:, None] == saved.means, axis=2)
    first = jnp.argmax(same, axis=1) == jnp.arange(saved.num_components)
    weights = jnp.where(first, jnp.sum(jnp.where(same, saved.weights, 0), axis=1), 0)
    weights, order = lax.top_k(weights, min(kept, saved.num_components))
    count, rank = len(order), min(like.rank, saved.rank)
    noise = like.noise_variance.at[:count].set(saved.noise_variance[order])
    variances = jnp.zeros_like(like.variances).at[:count, :rank].set(saved.variances[order, :rank])
    return MPPCA(
        jnp.zeros_like(like.weights).at[:count].set(normalize(weights)),
        like.means.at[:count].set(saved.means[order]),
        like.basis.at[:count, :, :rank].set(saved.basis[order, :, :rank]),
        jnp.maximum(variances, noise[:, None]),
        noise,
    )
