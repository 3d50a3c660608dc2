"""Sequential importance sampling (Papaioannou, Papadimitriou and Straub 2016)."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, PRNGKeyArray

from ... import _checks, _random
from ..._numerics import effective_size, relative_weights, select, sort, when
from ...diagnostics import Status, verdict
from ...proposals import Model
from .. import _fitting
from .._protocol import FITTED, Outcome, Plan
from .._quantiles import has_floor
from .._records import History
from .._sizes import require_budget
from .._sums import Sums, log_prior
from ..missed_modes import contradicts
from ._chains import Chains, chain_length, count_chains

_MOVING, _FINAL, _STOPPED = range(3)
# The share of the budget that the levels may take. The rest is kept for the estimate itself.
_ADAPTING_SHARE = 0.85
# One level on a floor of the cost may be chance, and this many in a row are not.
_MAX_STALLS = 3
# Beyond this, after many levels, the chains lag their targets and their own estimate drifts far.
_TRUSTED_VARIANCE = 0.06


class Tempering(eqx.Module):
    """The present target, prior(x) Phi(-cost(x) x `sharpness`), and the model fitted so far."""

    stage: Array
    level: Array
    sharpness: Array  # 1 / sigma
    log_normalizer: Array
    variance: Array  # the relative variance of the normaliser
    stalls: Array
    unresolved: Array
    model: Model
    prior_share: Array


class SequentialState(eqx.Module):
    tempering: Tempering
    chains: Chains
    sums: Sums
    history: History
    num_batches: Array


def _log_smoothed(costs: Array, sharpness: Array) -> Array:
    """log Phi(-cost / sigma), scaled to be 0 everywhere when sigma is infinite."""
    return jnp.where(sharpness == 0, 0, log_ndtr(jnp.clip(-costs * sharpness, -1e4, 1e4)))


class SequentialIS(_fitting.MixtureMethod):
    """Move particles by MCMC through ever sharper targets prior(x) Phi(-cost(x) / sigma).

    A mixture fitted to the last particles then gives the estimate, by plain importance sampling on
    fresh samples. Of several margins, only the least is followed.

    With no budget, a run ends at 200 populations, each of 50 samples for each input, from 2,000 to
    20,000.

    Attributes:
        num_samples: particles per level; by default chosen from the budget and the dimension.
        seed_fraction: the share of the particles that start a chain (rho); by default 0.2.
        kernel: "conditional", the default, for pCN moves; or "mixture" for independent draws
            from a mixture that is refitted at each level.
        burn_in: the steps of each chain that are not recorded; by default 5.
        weight_cov: the coefficient of variation of the weights between two targets; by default 1.5.
        max_levels: the cap on levels; by default 60.

    `proposal`, `guarded`, `num_components`, `rank` and `final_samples` are as in `CrossEntropy`.

    Example:
        ```python
        method = mj.SequentialIS(kernel="mixture")  # then estimate(..., method=method)
        ```
    """

    num_samples: int | None = eqx.field(
        static=True, default=None, converter=_checks.optional_count("num_samples", 10)
    )
    seed_fraction: float = eqx.field(static=True, default=0.2)
    kernel: Literal["conditional", "mixture"] = eqx.field(static=True, default="conditional")
    burn_in: int = eqx.field(static=True, default=5, converter=_checks.counter("burn_in", 0))
    weight_cov: float = eqx.field(static=True, default=1.5)
    max_levels: int = eqx.field(static=True, default=60, converter=_checks.counter("max_levels"))

    def __check_init__(self) -> None:
        _checks.between("seed_fraction", self.seed_fraction, 0, 1)
        _checks.between("weight_cov", self.weight_cov, 0, float("inf"))
        _checks.one_of("kernel", self.kernel, ["conditional", "mixture"])

    @property
    def _length(self) -> int:
        return chain_length(self.seed_fraction)

    def schedule(self, dim: int, max_evaluations: int | None, multiple: int) -> tuple[int, int]:
        wanted = min(max(2000, 50 * dim), 20_000, 5e7 / dim, (max_evaluations or float("inf")) / 24)
        chains = count_chains(
            self.num_samples, wanted, self.seed_fraction, max_evaluations, multiple
        )
        require_budget(self, max_evaluations, (self._length + 1) * chains)
        return chains, max_evaluations or 200 * self._length * chains

    def init(self, plan: Plan) -> SequentialState:
        zero, none = jnp.zeros(()), jnp.zeros((), int)
        unresolved = jnp.int32(Status.NOT_CONVERGED)
        tempering = Tempering(
            none,
            none,
            zero,
            zero,
            zero,
            none,
            unresolved,
            self._prior(plan, self._length * plan.batch_size),
            zero + 1,
        )
        history = History.empty(
            min(plan.max_batches, self.max_levels + 8), self._length * plan.batch_size
        )
        return SequentialState(
            tempering,
            Chains.start(plan, self._length),
            Sums.empty(plan, self._length * plan.batch_size),
            history,
            none,
        )

    def _current(self, tempering: Tempering) -> Any:
        return self._sampler(tempering.model, tempering.stage != _MOVING, tempering.prior_share)

    def _from_mixture(self, tempering: Tempering) -> Array:
        return (tempering.stage == _FINAL) | ((tempering.level > 0) & (self.kernel == "mixture"))

    def _log_ratio(self, tempering: Tempering, x: Array) -> Array:
        return log_prior(x) - self._current(tempering).log_prob(x)

    def propose(self, plan: Plan, state: SequentialState, key: PRNGKeyArray) -> Array:
        mixture = self._from_mixture(state.tempering)
        x = when(~mixture, lambda _: state.chains.propose(key), state.chains.x)
        return when(mixture, lambda _: self._current(state.tempering).sample(key, (len(x),)), x)

    def update(
        self, plan: Plan, state: SequentialState, x: Array, margins: Array, key: PRNGKeyArray
    ) -> SequentialState:
        tempering, spent = state.tempering, state.num_batches + 1
        move_key, level_key = _random.split(key)
        final, zeros = tempering.stage == _FINAL, jnp.zeros(len(x))
        log_weights = when(
            self._from_mixture(tempering), lambda _: self._log_ratio(tempering, x), zeros
        )

        def move(chains: Chains) -> Chains:
            new, old = (
                _log_smoothed(jnp.min(m, 1), tempering.sharpness) for m in (margins, chains.margins)
            )
            if self.kernel == "mixture":
                old += jnp.where(tempering.level > 0, self._log_ratio(tempering, chains.x), 0)
            uniforms = _random.uniform(move_key, new.shape)
            return chains.move(uniforms < jnp.exp(new + log_weights - old), x, margins)

        def count(carry: tuple[Sums, History]) -> tuple[Sums, History]:
            sums = carry[0].add(move_key, x, margins, log_weights)
            components = jnp.sum(tempering.model.weights > 0)
            row = {"num_evaluations": spent * len(x), "num_components": components}
            return sums, sums.record(carry[1], margins, log_weights, **row)

        chains = when(~final, move, state.chains)
        # When every sample of the prior fails, its last batch is the estimate.
        certain = chains.full & (tempering.level == 0) & ~final & jnp.all(chains.costs <= 0)
        sums, history = when(final | certain, count, (state.sums, state.history))
        log_masses, final_weights = when(
            final & (sums.num_batches == 1),
            lambda _: self._last_failures(tempering, chains),
            (sums.unexplained.log_masses, sums.unexplained.log_weights),
        )
        sums = sums.with_unexplained(log_masses=log_masses, log_weights=final_weights)
        tempering, chains, history = when(
            chains.full & ~final & ~certain,
            lambda carry: self._level(plan, *carry, spent, level_key),
            (tempering, chains, history),
        )
        tempering = dataclasses.replace(
            tempering,
            stage=jnp.where(certain, _STOPPED, tempering.stage),
            unresolved=jnp.where(certain, jnp.int32(Status.OK), tempering.unresolved),
        )
        return SequentialState(tempering, chains, sums, history, spent)

    def _level(
        self,
        plan: Plan,
        now: Tempering,
        chains: Chains,
        history: History,
        spent: Array,
        key: PRNGKeyArray,
    ) -> tuple[Tempering, Chains, History]:
        fit_key, seed_key = _random.split(key)
        costs = chains.costs
        present = _log_smoothed(costs, now.sharpness)
        to_failure = jnp.where(costs <= 0, -present, -jnp.inf)
        wanted_size = len(costs) / (1 + self.weight_cov**2)
        arrived = effective_size(relative_weights(to_failure)) >= wanted_size
        sharpness = _sharpen(costs, present, now.sharpness, wanted_size)
        stalls = jnp.where(has_floor(sort(costs)), now.stalls + 1, 0)
        room = spent + self.burn_in + self._length <= int(_ADAPTING_SHARE * plan.max_batches)
        ends = arrived | ~room | (now.level + 1 >= self.max_levels) | (stalls >= _MAX_STALLS)

        log_weights = jnp.where(arrived, to_failure, _log_smoothed(costs, sharpness) - present)
        weights, repeats = relative_weights(log_weights), chains.repeats()
        log_normalizer = now.log_normalizer + jax.nn.logsumexp(log_weights) - jnp.log(len(costs))
        # Resampling gives several chains one ancestor, which about doubles their correlation.
        shared = jnp.where(now.level > 0, 2 * repeats, 1)
        model = when(
            ends | (self.kernel == "mixture"),
            lambda model: (
                self._fit(
                    fit_key, chains.samples, log_weights, model, thin=arrived, repeats=shared
                ).model
            ),
            now.model,
        )
        history = history.append(
            costs,
            now.log_normalizer - present,
            threshold=jnp.where(arrived, 0, 1 / sharpness),
            log_probability=log_normalizer,
            effective_sample_size=effective_size(weights),
            num_components=jnp.sum(model.weights > 0),
            num_evaluations=spent * plan.batch_size,
            valid_below=jnp.where(now.level == 0, jnp.inf, jnp.median(costs)),
            shared_variance=now.variance,
        )
        hopeless = stalls >= _MAX_STALLS
        after = Tempering(
            stage=jnp.select([hopeless, ends], [_STOPPED, _FINAL], _MOVING).astype(int),
            level=now.level + 1,
            # At the end these stay those of the population, on which the proposal is checked.
            sharpness=jnp.where(ends, now.sharpness, sharpness),
            log_normalizer=jnp.where(ends, now.log_normalizer, log_normalizer),
            variance=now.variance + shared * (1 / effective_size(weights) - 1 / len(costs)),
            stalls=stalls,
            unresolved=verdict(
                {Status.NO_FAILURE_FOUND: hopeless, Status.NOT_CONVERGED: ~arrived & ~hopeless}
            ),
            model=model,
            prior_share=_fitting.prior_share_for(jnp.where(arrived, log_normalizer, -jnp.inf)),
        )
        return (
            after,
            select(ends, chains, chains.reseed(seed_key, weights, self.burn_in)[0]),
            history,
        )

    def _last_failures(self, tempering: Tempering, chains: Chains) -> tuple[Array, Array]:
        """The last particles that fail: what each stands for, and its final weight."""
        costs = chains.costs
        log_masses = tempering.log_normalizer - _log_smoothed(costs, tempering.sharpness)
        log_masses = jnp.where(costs <= 0, log_masses - jnp.log(len(costs)), -jnp.inf)
        return log_masses, self._log_ratio(tempering, chains.samples)

    def done(self, plan: Plan, state: SequentialState) -> Array:
        return (state.tempering.stage == _STOPPED) | self._enough(plan, state.sums)

    def finish(self, plan: Plan, state: SequentialState) -> Outcome:
        tempering, costs = state.tempering, state.chains.costs
        # An overfitted proposal covers its own particles, but their estimate then contradicts it.
        missed = contradicts(
            jax.nn.logsumexp(state.sums.unexplained.log_masses),
            state.sums.log_probabilities[0],
            jnp.sqrt(tempering.variance + state.sums.covs[0] ** 2),
        )
        missed &= tempering.variance < _TRUSTED_VARIANCE
        return state.sums.outcome(
            plan,
            tempering.unresolved,
            missed,
            jnp.any(costs <= 0),
            num_plain=len(costs),
            proposal=_fitting.public(self._current(tempering)),
            history=state.history,
            route=FITTED,
        )

    def progress(self, state: SequentialState) -> tuple[Array, Array, Array]:
        tempering = state.tempering
        sigma = jnp.where(tempering.stage == _MOVING, 1 / tempering.sharpness, 0)
        return tempering.level, sigma, jnp.exp(state.sums.log_probabilities[0])


def _sharpen(costs: Array, present: Array, sharpness: Array, wanted_size: float) -> Array:
    """The 1/sigma at which the incremental weights have the wanted effective size."""
    magnitudes = jnp.abs(costs)
    scale = jnp.median(magnitudes)
    log_scale = jnp.log(jnp.where(scale > 0, scale, jnp.maximum(jnp.max(magnitudes), 1e-30)))
    low = jnp.maximum(
        jnp.log(sharpness), jnp.maximum(-8 - log_scale, jnp.log(jnp.finfo(costs.dtype).tiny) + 1)
    )

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        weights = relative_weights(_log_smoothed(costs, jnp.exp(middle)) - present)
        return select(
            effective_size(weights) > wanted_size, (middle, bounds[1]), (bounds[0], middle)
        )

    return jnp.exp(lax.fori_loop(0, 16, halve, (low, jnp.maximum(low + 1, 5 - log_scale)))[0])
