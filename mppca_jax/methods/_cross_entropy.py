"""Cross-entropy importance sampling: the default method, but for small budgets."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import _checks, _random
from .._numerics import select, when
from ..proposals import GMM, MPPCA
from . import _fitting, _least_squares, _starting, _warm_start
from ._base import (
    FITTED,
    GRADIENT_PRICE,
    GRADIENTS,
    REGRESSION,
    Batch,
    Method,
    Outcome,
    Plan,
    Step,
    Think,
    batch_within,
    require_budget,
)
from ._course import CHAINS, FINAL, STOPPED, Limits
from ._fallback import Fallback
from ._stages import FIT, MOVE, PROJECT, REVIEW, Stages
from ._state import State
from ._tangents import most_planes
from ._tracks import MAX_TRACKS

_LEAST_BATCH = 40
# Larger batches come in few sizes, so that budgets of like size share their compiled steps. These
# are sixteenths of 10,000, 15,000, 20,000, 30,000 and so on.
_LADDER = [size * 2**power for power in range(6) for size in (624, 936)]
_MOST_SLOPES = 2048


class CrossEntropy(_fitting.MixtureMethod):
    """Adapt a proposal toward failure, then estimate by importance sampling on fresh samples.

    The proposal mixes components fitted below a falling threshold with tangent planes, from
    gradients or from regressing the margins. Where no proposal covers the failures, the run goes
    on as subset simulation. `result.route` says which way it went.

    Attributes:
        num_samples: samples per level; by default chosen from the budget and the dimension.
        elite_fraction: the share of a level's samples that sets its threshold (rho).
        max_levels: the cap on levels before the final samples.
        explore: use planes, probe for other modes, refit while that pays, and turn to subset
            simulation if need be. False, or any fit but the guarded MPPCA, gives levels alone.
        gradients: differentiate a JAX cost where that pays, and read the margins behind its last
            minimum or maximum. Each gradient counts as 3 evaluations.
        proposal: "mppca", or "gmm" for full covariances, which are always fitted plainly.
        guarded: False fits by plain maximum likelihood, which collapses in high dimension.
        num_components: the most fitted components; by default 8, or two per margin up to 32.
        rank: the most directions in which a component is wide or narrow; by default 4. Planes
            have rank 1, so 0 rules them out.
        final_samples: stop the final sampling at this many, whatever the budget and target.
    """

    num_samples: int | None = eqx.field(
        static=True, default=None, converter=_checks.optional_count("num_samples", 10)
    )
    elite_fraction: float = eqx.field(static=True, default=0.12)
    max_levels: int = eqx.field(static=True, default=40, converter=_checks.counter("max_levels"))
    explore: bool = eqx.field(static=True, default=True)
    gradients: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        _checks.between("elite_fraction", self.elite_fraction, 0, 1)
        _checks.one_of("explore", self.explore, [True, False])
        _checks.one_of("gradients", self.gradients, [True, False])

    def schedule(self, dim: int, max_evaluations: int | None, multiple: int) -> tuple[int, int]:
        most = min(max(50 * dim, 5000), 25_000, 5e7 / dim)
        if max_evaluations is None:
            size = batch_within(None, max(min(max(25 * dim, 2000), most), _LEAST_BATCH), multiple)
        elif rungs := [size for size in _LADDER if size <= min(max_evaluations / 14, most)]:
            size = batch_within(None, max(rungs), multiple)
        else:
            wanted = max(min(max_evaluations / 16, most), _LEAST_BATCH)
            size = batch_within(max_evaluations, wanted, multiple, 0.005)
        size = self.num_samples or size
        require_budget(self, max_evaluations, 2 * size)
        return size, max_evaluations or max(200_000, 40 * size)

    @property
    def _explores(self) -> bool:
        return self.explore and self._is_guarded

    @property
    def _has_planes(self) -> bool:
        return self._explores and self.rank != 0

    @property
    def _wants_gradients(self) -> bool:
        return self.gradients and self._has_planes and self._takes_own_steps

    def _wanted_parts(self, dim: int) -> range:
        """So many that only their least is followed, and so few that regressing them is quick."""
        return range(MAX_TRACKS + 1, _least_squares.MAX_DIM - dim if self._wants_gradients else 0)

    @property
    def _takes_own_steps(self) -> bool:
        """False for a subclass with its own `propose` or `update`, which must then be called."""
        own = ("propose", "update", "log_weights")
        return all(getattr(type(self), name) is getattr(CrossEntropy, name) for name in own)

    def _stages(self, plan: Plan, chains: bool = True) -> Stages:
        # A step of gradients costs as much as a batch, and regression serves as many samples.
        count = (
            min(plan.batch_size // GRADIENT_PRICE, _MOST_SLOPES) // plan.multiple * plan.multiple
        )
        regresses = self._has_planes and plan.num_margins > 1 and plan.dim <= _least_squares.MAX_DIM
        projects = self._has_planes and plan.num_margins == 1 and not plan.gradients
        fallback = Fallback.within(plan) if self._explores and chains else None
        return Stages(
            self,
            self.elite_fraction,
            Limits(plan, self.max_levels, self._explores, fallback is not None),
            fallback,
            num_planes=most_planes(plan.dim, plan.batch_size) if self._has_planes else 0,
            num_gradients=count if plan.gradients else 0,
            num_regressed=count if regresses else 0,
            num_projected=count if projects else 0,
        )

    def _steps(self, plan: Plan) -> tuple[Step, ...]:
        if not self._takes_own_steps:
            return Method._steps(self, plan)
        return tuple(self._stages(plan).steps().values())

    def _next(self, plan: Plan, state: State) -> Array | int:
        if not self._takes_own_steps:
            return 0
        return jnp.argmax(jnp.array(list(self._stages(plan).steps())) == state.step)

    def _usual_steps(self, plan: Plan) -> list[int]:
        stages = self._stages(plan)
        # Exact planes make a fit needless.
        rare = (PROJECT, MOVE, REVIEW, *[FIT] * bool(stages.num_gradients + stages.num_regressed))
        return [index for index, step in enumerate(stages.steps()) if step not in rare]

    def _shape_of(self, plan: Plan) -> Plan | None:
        batches = plan.max_batches
        if plan.batch_size >= _LADDER[0]:
            batches = _starting.roomy(plan, self.max_levels)
        shape = dataclasses.replace(plan, max_batches=batches, target_cov=None)
        return shape if type(self) is CrossEntropy else None

    def working_size(self, plan: Plan) -> int:
        stages = self._stages(plan)
        slots = stages.num_planes + stages.num_new_planes
        return super().working_size(plan) + slots * (plan.batch_size + 4 * plan.dim)

    def init(self, plan: Plan) -> State:
        return _starting.fresh(self._stages(plan), self._prior(plan))

    def warm_init(self, plan: Plan, proposal: MPPCA | GMM) -> State:
        if not (self._is_guarded and isinstance(proposal, MPPCA)):
            raise ValueError("warm_start needs an MPPCA proposal and the guarded MPPCA fit.")
        wanted = min(proposal.num_components // 2, _warm_start.MAX_COMPONENTS)
        stages, prior = (
            self._stages(plan),
            self._prior(plan, max(_fitting.DEFAULT_COMPONENTS, wanted)),
        )
        return _starting.warm(stages, _starting.fresh(stages, prior), proposal)

    def _resumed(self, plan: Plan, fresh: State, so_far: Outcome, spent: int) -> State:
        return _starting.resumed(self._stages(plan), fresh, so_far, spent)

    def propose(self, plan: Plan, state: State, key: PRNGKeyArray) -> Array:
        return self._stages(plan).draw(state, key)[0]

    def log_weights(self, state: State, x: Array) -> Array:
        return self._stages(Plan(x.shape[1], 1, len(x), 1, None)).log_weights(state, x)

    def update(
        self, plan: Plan, state: State, x: Array, margins: Array, key: PRNGKeyArray
    ) -> State:
        """A batch and the thinking that follows it: the method without gradients or chains."""
        stages = self._stages(dataclasses.replace(plan, gradients=False), chains=False)
        state = stages.count(state, Batch(x, margins, self.log_weights(state, x)), key)
        for index, step in stages.steps().items():
            if isinstance(step, Think):
                own = _random.fold_in(key, jnp.uint32(index))
                state = when(
                    state.step == index, lambda s, step=step, key=own: step.update(s, key), state
                )
        return state

    def done(self, plan: Plan, state: State) -> Array:
        purpose = state.course.purpose
        done = (purpose == STOPPED) | ((purpose == FINAL) & self._enough(plan, state.tally))
        if (fallback := self._stages(plan).fallback) is None or state.chains is None:
            return done
        return done | (
            (purpose == CHAINS) & fallback.is_done(state.chains) & (state.step != REVIEW)
        )

    def finish(self, plan: Plan, state: State) -> Outcome:
        tangents, planes = (
            state.tangents,
            jnp.where(state.regressed_share > 0.5, REGRESSION, GRADIENTS),
        )
        route = jnp.where(state.plane_share > 0.5, planes, FITTED).astype(jnp.int32)
        outcome = state.tally.outcome(
            plan,
            state.unresolved,
            saw_failure=(state.witnesses.count > 0) | jnp.any(state.probe.failed),
            num_plain=state.num_plain,
            proposal=state.proposal.flattened(tangents.most if tangents else 0),
            history=state.history,
            route=route,
        )
        fallback = self._stages(plan).fallback
        if fallback is None or state.chains is None:
            return outcome
        chained = fallback.in_place_of(state.chains, outcome)
        return select(state.course.purpose == CHAINS, chained, outcome)

    def progress(self, state: State) -> tuple[Array, Array, Array]:
        levels, tally, level = state.levels, state.tally, state.course.level
        log_estimate = jnp.where(
            tally.num_samples > 0, tally.log_probabilities[0], levels.log_failure
        )
        shown = level, jnp.max(levels.tracks.threshold), jnp.exp(log_estimate)
        if state.chains is None:
            return shown
        depth, threshold, estimate = Fallback.progress(state.chains)
        return select(state.course.purpose == CHAINS, (level + depth, threshold, estimate), shown)
