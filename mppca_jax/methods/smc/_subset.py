"""Subset simulation (Au and Beck 2001), with pCN moves."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ... import _checks, _random
from ..._numerics import divide, normalize, select, sort, sums_by, when
from ...diagnostics import Status, verdict
from .._protocol import SUBSET, Method, Outcome, Plan
from .._quantiles import next_threshold
from .._records import Failures, History
from .._sizes import require_budget
from .._sums import failing
from ..missed_modes import ScaleDescent
from ._chains import Chains, chain_length, count_chains

# After this many passes without a failure, another is unlikely to find one.
_MAX_EMPTY_PASSES = 3
# The variance is that between families, and fewer than this say too little about it.
_LEAST_FAMILIES = 8


class Descent(eqx.Module):
    """One pass from the prior down to failure."""

    level: Array
    threshold: Array
    log_probability: Array  # of reaching the threshold
    roots: Array  # the first level's chain that each chain descends from
    hits: Array  # each chain's failures at this level: any, then by margin
    at_bottom: Array


class Pool(eqx.Module):
    """Sums over passes of their estimates and variances, as logs."""

    count: Array
    log_sums: Array
    log_variances: Array
    families: Array

    @property
    def log_mean(self) -> Array:
        return self.log_sums - jnp.log(self.count)


class SubsetState(eqx.Module):
    chains: Chains
    descent: Descent
    pool: Pool
    failures: Failures
    history: History
    num_batches: Array
    num_stored: Array
    stopped: Array
    check: ScaleDescent


class SubsetSimulation(Method):
    """A product of conditional probabilities, each estimated by MCMC below a falling threshold.

    It fits nothing, so it copes with very many failure modes, at a larger variance. Passes are
    repeated and averaged while the budget allows; what is left lengthens the last chains. Of
    several margins, only the least is followed. After the first pass, a few batches check that
    the cost did not lead away from a far likelier mode.

    The variance comes from the genealogy (Chan and Lai 2013): the failures are grouped by the
    first-level chain that they descend from. Those groups are nearly independent, so correlation
    within chains and between levels is both accounted for.

    With no budget, a run ends at 1,000 levels of 10,000 samples.

    Attributes:
        num_samples: samples per level; by default a sixteenth of the budget, up to 20,000.
        elite_fraction: the conditional probability of each level; by default 0.1.
        max_levels: the cap on levels in a pass; by default 40.

    Example:
        ```python
        method = mj.SubsetSimulation()
        print(mj.estimate(cost, 2, key=key, max_evaluations=24_000, method=method))
        ```
    """

    num_samples: int | None = eqx.field(
        static=True, default=None, converter=_checks.optional_count("num_samples", 10)
    )
    elite_fraction: float = eqx.field(static=True, default=0.1)
    max_levels: int = eqx.field(static=True, default=40, converter=_checks.counter("max_levels"))

    def __check_init__(self) -> None:
        _checks.between("elite_fraction", self.elite_fraction, 0, 1)

    @property
    def _length(self) -> int:
        return chain_length(self.elite_fraction)

    def schedule(self, dim: int, max_evaluations: int | None, multiple: int) -> tuple[int, int]:
        wanted = min(max_evaluations / 16 if max_evaluations else 10_000, 20_000, 5e7 / dim)
        chains = count_chains(
            self.num_samples, wanted, self.elite_fraction, max_evaluations, multiple
        )
        require_budget(self, max_evaluations, self._length * chains)
        return chains, max_evaluations or 1000 * self._length * chains

    def init(self, plan: Plan) -> SubsetState:
        none, empty = jnp.zeros((), int), jnp.full(1 + plan.num_margins, -jnp.inf, float)
        rows = min(plan.max_batches // self._length, self.max_levels)
        return SubsetState(
            Chains.start(plan, self._length),
            _top(plan),
            Pool(jnp.zeros(()), empty, empty, jnp.zeros(())),
            Failures.empty(plan.batch_size, plan.dim, plan.max_batches),
            History.empty(rows, self._length * plan.batch_size),
            none,
            none,
            jnp.bool_(False),
            ScaleDescent.idle(plan.batch_size, plan.dim),
        )

    def propose(self, plan: Plan, state: SubsetState, key: PRNGKeyArray) -> Array:
        checking = state.check.is_running
        x = when(~checking, lambda _: state.chains.propose(key), state.chains.x)
        return when(checking, lambda _: state.check.propose(key), x)

    def log_weights(self, state: SubsetState, x: Array) -> Array:
        return jnp.where(
            state.check.is_running, state.check.log_weights(x), state.descent.log_probability
        )

    def update(
        self, plan: Plan, state: SubsetState, x: Array, margins: Array, key: PRNGKeyArray
    ) -> SubsetState:
        checking = state.check.is_running
        state = dataclasses.replace(state, num_batches=state.num_batches + 1)
        state = when(~checking, lambda s: self._move(plan, s, x, margins, key), state)
        failed = jnp.min(margins, axis=1) <= 0
        check = when(checking, lambda check: check.update(x, failed, key), state.check)
        check = when(
            state.descent.at_bottom, lambda check: check.begun(_pooled(state).log_mean[0]), check
        )
        state = dataclasses.replace(state, check=check)
        return when(
            state.descent.at_bottom & ~check.is_running, lambda s: self._bottom(plan, s), state
        )

    def _move(
        self, plan: Plan, state: SubsetState, x: Array, margins: Array, key: PRNGKeyArray
    ) -> SubsetState:
        chains = state.chains.move(jnp.min(margins, axis=1) <= state.descent.threshold, x, margins)
        hits = state.descent.hits + failing(chains.margins).astype(float)
        state = dataclasses.replace(
            state,
            chains=chains,
            descent=dataclasses.replace(state.descent, hits=hits),
        )
        return when(chains.position == self._length, lambda s: self._level(plan, s, key), state)

    def _level(self, plan: Plan, state: SubsetState, key: PRNGKeyArray) -> SubsetState:
        chains, descent, costs = state.chains, state.descent, state.chains.costs
        threshold, moving = next_threshold(
            sort(costs), max(round(self.elite_fraction * len(costs)), 1), 1
        )
        room = (state.num_batches + self._length <= plan.max_batches) & (
            descent.level + 1 < self.max_levels
        )
        at_bottom = (threshold == 0) | ~moving
        elite = costs <= jnp.where(at_bottom, 0, threshold)
        log_probability = descent.log_probability + jnp.log(jnp.mean(elite.astype(float)))
        shares = _family_shares(descent.roots, jnp.ones((1, plan.batch_size)))
        row = state.history.append(
            costs,
            jnp.full_like(costs, descent.log_probability),
            threshold=threshold,
            log_probability=log_probability,
            effective_sample_size=jnp.sum(elite),
            num_evaluations=state.num_batches * plan.batch_size,
            valid_below=descent.threshold,
            shared_variance=jnp.maximum(jnp.sum(shares**2) - 1 / plan.batch_size, 0),
        )
        seed_key, store_key = _random.split(key)
        seeded, parents = chains.reseed(seed_key, elite.astype(float))
        lower = Descent(
            descent.level + 1,
            threshold,
            log_probability,
            descent.roots[parents],
            0 * descent.hits,
            at_bottom,
        )

        def store(failures: Failures) -> Failures:
            def add(row: Array, failures: Failures) -> Failures:
                log_weights = jnp.full(plan.batch_size, descent.log_probability)
                samples = chains.population[row], chains.population_margins[row]
                return failures.add(
                    _random.fold_in(store_key, row),
                    state.num_stored + row,
                    *samples,
                    log_weights,
                )

            return jax.lax.fori_loop(0, self._length, add, failures)

        ends = at_bottom | ~room
        return dataclasses.replace(
            state,
            chains=select(ends, chains, seeded),
            descent=select(ends, dataclasses.replace(descent, at_bottom=at_bottom), lower),
            failures=when(ends, store, state.failures),
            history=select(state.pool.count == 0, row, state.history),
            num_stored=state.num_stored + jnp.where(ends, self._length, 0),
            stopped=~at_bottom & ~room,
        )

    def _bottom(self, plan: Plan, state: SubsetState) -> SubsetState:
        """Stop, start another pass, or leave the chains running."""
        pool, descent = _pooled(state), state.descent
        found = jnp.isfinite(pool.log_sums[0])
        stops = state.check.contradicts | (~found & (pool.count >= _MAX_EMPTY_PASSES))
        stops |= (pool.count == 1) & (descent.level == 0) & jnp.all(state.chains.costs <= 0)
        if plan.target_cov is not None:
            stops |= plan._is_met(_covs(pool)[0]) & (pool.families >= _LEAST_FAMILIES)
        # Leave a level to spare, since the next pass may need one more than this one.
        needed = self._length * (descent.level + jnp.where(descent.level > 0, 2, 1))
        repeats = (
            ~stops
            & (state.chains.position == self._length)
            & (state.num_batches + needed <= plan.max_batches)
        )
        return dataclasses.replace(
            state,
            chains=dataclasses.replace(
                state.chains,
                position=jnp.where(repeats, 0, state.chains.position),
                step=jnp.where(repeats, 1, state.chains.step),
            ),
            descent=select(repeats, _top(plan), descent),
            pool=select(repeats, pool, state.pool),
            stopped=stops,
        )

    def done(self, plan: Plan, state: SubsetState) -> Array:
        return state.stopped

    def finish(self, plan: Plan, state: SubsetState) -> Outcome:
        unfinished = ~state.descent.at_bottom
        pool = select(unfinished & (state.pool.count > 0), state.pool, _pooled(state))
        log_probabilities, covs = pool.log_mean, _covs(pool)
        faults = {
            Status.NOT_CONVERGED: (unfinished & (state.pool.count == 0))
            | state.check.may_contradict,
            Status.NO_FAILURE_FOUND: ~jnp.isfinite(pool.log_sums[0]),
            Status.MISSED_MODE: state.check.contradicts,
            Status.TOO_FEW_FAILURES: pool.families < _LEAST_FAMILIES,
            Status.TARGET_NOT_REACHED: plan._is_missed(covs[0]),
        }
        return Outcome(
            log_probabilities[0],
            covs[0],
            verdict(faults),
            log_probabilities[1:],
            covs[1:],
            effective_sample_size=pool.families,
            num_plain=self._length * plan.batch_size,
            history=state.history,
            failures=state.failures,
            route=SUBSET,
        )

    def progress(self, state: SubsetState) -> tuple[Array, Array, Array]:
        pool = select(state.descent.at_bottom, _pooled(state), state.pool)
        return (
            state.descent.level,
            state.descent.threshold,
            divide(jnp.exp(pool.log_sums[0]), pool.count),
        )


def _top(plan: Plan) -> Descent:
    roots = jnp.arange(plan.batch_size, dtype=int)
    hits = jnp.zeros((1 + plan.num_margins, plan.batch_size))
    return Descent(
        jnp.zeros((), int),
        jnp.asarray(jnp.inf, float),
        jnp.zeros(()),
        roots,
        hits,
        jnp.bool_(False),
    )


def _family_shares(roots: Array, hits: Array) -> Array:
    return normalize(sums_by(roots, hits.T, len(roots)).T)


def _pooled(state: SubsetState) -> Pool:
    """The pool with the present pass added."""
    descent, pool = state.descent, state.pool
    chains = len(descent.roots)
    rate = divide(jnp.sum(descent.hits, axis=1), chains * state.chains.position.astype(float))
    log_estimates = descent.log_probability + jnp.log(jnp.where(rate > 1 - 1e-6, 1, rate))
    concentration = jnp.sum(_family_shares(descent.roots, descent.hits) ** 2, axis=1)
    # The last factor widens the interval as Student's t would, when few families are left.
    variance = jnp.maximum(concentration - 1 / chains, 0) * (1 + 4 * concentration)
    return Pool(
        pool.count + 1,
        jnp.logaddexp(pool.log_sums, log_estimates),
        jnp.logaddexp(pool.log_variances, 2 * log_estimates + jnp.log(variance)),
        pool.families + divide(1, concentration[0]),
    )


def _covs(pool: Pool) -> Array:
    found = jnp.isfinite(pool.log_sums)
    return jnp.where(
        found, jnp.exp(pool.log_variances / 2 - jnp.where(found, pool.log_sums, 0)), jnp.inf
    )
