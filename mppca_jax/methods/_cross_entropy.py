"""Cross-entropy importance sampling: the default method."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import _checks
from .._numerics import when
from .._status import Status
from ..proposals import GMM, MPPCA
from ..proposals._defended import Defended
from . import _fitting
from ._base import Outcome, Plan, batch_within, first_status, require_budget
from ._records import History
from ._search import ADAPT, FINAL, PROBE, STOPPED, Rules, Search
from ._tally import Tally, log_prior
from ._warm_start import reshaped

_LEAST_BATCH = 40
_WARM_PRIOR_SHARE = 0.3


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
        kept = self.num_components or max(_fitting.DEFAULT_COMPONENTS, proposal.num_components // 2)
        like = self._prior(plan, kept)
        if not (self.guarded and isinstance(like, MPPCA) and isinstance(proposal, MPPCA)):
            raise ValueError("warm_start needs an MPPCA proposal and the guarded MPPCA fit.")
        return self._start(plan, reshaped(proposal, like, kept), _WARM_PRIOR_SHARE)

    def _start(self, plan: Plan, model: MPPCA | GMM, prior_share: float) -> CrossEntropyState:
        history = History.empty(min(plan.max_batches, self.max_levels + 8), plan.batch_size)
        # Of a mixed batch, a tenth fewer than expected, to stay on the safe side of a random count.
        num_plain = int(plan.batch_size * (1 if prior_share == 1 else 0.9 * prior_share))
        search = Search.start(plan, model, prior_share)
        return CrossEntropyState(
            search, Tally.empty(plan, plan.batch_size), history, jnp.asarray(num_plain, int)
        )

    def _rules(self, plan: Plan) -> Rules:
        guarded = self._is_guarded
        return Rules(
            plan, self._fit, self.elite_fraction, self.max_levels, guarded, guarded and self.explore
        )

    def _current(self, search: Search) -> Defended | MPPCA | GMM:
        probing = search.stage == PROBE
        return self._sampler(
            search.model,
            search.tracks.arrived,
            jnp.where(probing, 1, search.prior_share),
            jnp.where(probing, search.probe_scale, 1),
            search.scouting & (search.stage == ADAPT),
        )

    def propose(self, plan: Plan, state: CrossEntropyState, key: PRNGKeyArray) -> Array:
        return self._current(state.search).sample(key, (plan.batch_size,))

    def log_weights(self, state: CrossEntropyState, x: Array) -> Array:
        search = state.search
        plain = (search.prior_share == 1) & (search.stage != PROBE)
        plain &= self._is_guarded | (search.level == 0)
        return jnp.where(plain, 0, log_prior(x) - self._current(search).log_prob(x))

    def update(
        self, plan: Plan, state: CrossEntropyState, x: Array, margins: Array, key: PRNGKeyArray
    ) -> CrossEntropyState:
        before, log_weights = state.search, self.log_weights(state, x)
        costs = jnp.min(margins, axis=1)
        # When every sample of the prior fails, that batch is the estimate.
        certain = (before.level == 0) & (before.prior_share == 1) & (jnp.max(costs) <= 0)
        final = (before.stage == FINAL) | certain
        search, row = when(
            ~final,
            lambda carry: carry[0].advance(self._rules(plan), x, margins, log_weights, key),
            (before, jnp.zeros(3)),
        )
        tally = when(final, lambda tally: tally.add(key, x, margins, log_weights), state.tally)
        witnesses = when(
            final & (tally.num_batches == 1),
            lambda _: self._witnesses(before),
            (tally.witness_masses, tally.witness_weights),
        )
        tally = tally.witnessed(*witnesses)
        search = dataclasses.replace(
            search,
            stage=jnp.where(certain, STOPPED, search.stage),
            unresolved=first_status((~certain, search.unresolved)),
        )
        running = jnp.array([0.0, tally.log_probabilities[0], tally.effective_sizes[0]])
        threshold, log_probability, size = jnp.where(final, running, row)
        history = state.history.append(
            costs,
            log_weights,
            threshold=threshold,
            log_probability=log_probability,
            effective_sample_size=size,
            num_components=jnp.sum(search.model.weights > 0),
            num_evaluations=(search.level + tally.num_batches) * plan.batch_size,
            valid_below=jnp.where(before.stage == PROBE, -jnp.inf, before.valid_below),
        )
        return CrossEntropyState(search, tally, history, state.num_plain)

    def _witnesses(self, search: Search) -> tuple[Array, Array]:
        # Each level, the probe aside, is a separate estimate of what the witnesses stand for.
        draws = len(search.witnesses) * jnp.maximum(search.level - 1, 1).astype(float)
        log_weights = log_prior(search.witnesses) - self._current(search).log_prob(search.witnesses)
        return search.witness_log_weights - jnp.log(draws), log_weights

    def done(self, plan: Plan, state: CrossEntropyState) -> Array:
        return (state.search.stage == STOPPED) | self._enough(plan, state.tally)

    def finish(self, plan: Plan, state: CrossEntropyState) -> Outcome:
        search, tally, sampler = state.search, state.tally, self._current(state.search)
        lost = search.lost_a_margin(tally.log_probabilities[0], tally.effective_sizes)
        return tally.outcome(
            plan,
            first_status(
                (search.unresolved != Status.OK.value, search.unresolved), (lost, Status.STALLED)
            ),
            missed=search.swamped | search.left_a_mode(tally.num_strays),
            saw_failure=jnp.max(search.witness_log_weights) > -jnp.inf,
            num_plain=state.num_plain,
            proposal=_fitting.public(sampler),
            history=state.history,
        )

    def progress(self, state: CrossEntropyState) -> tuple[Array, Array, Array]:
        search, tally = state.search, state.tally
        final = tally.num_batches > 0
        log_estimate = jnp.where(final, tally.log_probabilities[0], search.log_failure)
        return search.level, jnp.max(search.tracks.threshold), jnp.exp(log_estimate)
