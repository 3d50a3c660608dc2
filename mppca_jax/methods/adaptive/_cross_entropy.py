"""Cross-entropy importance sampling: the default method, but for small budgets."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ... import _checks
from ..._numerics import select
from ...diagnostics import Status
from ...proposals import BLOCK, GMM, MPPCA
from .. import _fitting
from .._protocol import (
    DESIGN_POINTS,
    FITTED,
    GRADIENT_PRICE,
    GRADIENTS,
    REGRESSION,
    Outcome,
    Plan,
    Step,
)
from .._sizes import batch_within, require_budget
from ..missed_modes import cloud_size
from . import _deciding, _starting
from ._policy import Phase, is_in
from ._round import steps_in_a_round
from ._settings import SWITCHES, Settings
from ._state import State
from .learning import MAX_REGRESSED_DIM, most_planes
from .phases import MAX_THRESHOLDS, Subset

# A run takes about five levels to reach failure, and as many batches to search and refine, so a
# budget makes this many batches, or up to two fewer to share compiled steps.
_BATCHES, _LEAST_BATCHES = 16, 14
# Fewer samples leave no elite to fit to.
_LEAST_BATCH = 40
# A mean needs some elite samples for each input. With no budget a batch has this many samples for
# each, or the least that follows. A large budget's batches stop growing at twice that.
_SAMPLES_PER_INPUT, _USUAL_BATCH, _LARGE_BATCH = 25, 2000, 5000
# The caps on a batch's samples and on its numbers, which bound the memory.
_LARGEST_BATCH, _MOST_NUMBERS = 25_000, 5e7
# With no budget a run ends at this many evaluations, or batches, whichever is more.
_USUAL_CAP, _USUAL_CAP_IN_BATCHES = 200_000, 40
# Larger batches come in few sizes, so that budgets of like size share their compiled steps. These
# are sixteenths of 10,000, 15,000, 20,000, 30,000 and so on.
_LADDER = [size * 2**power for power in range(6) for size in (624, 936)]
# A remainder of this share of the budget is too small to change the error.
_SPARE = 0.005
# No proposal holds more planes, so further slopes of one batch would be dropped.
_MOST_SLOPES = 2048
# The chains that measure: fewer die out by chance, and more would only refine a rough figure.
_DESCENDING = 16, 64
# Small batches leave a GPU idle, so a large budget's final samples come in this many batches, or up
# to twice as many. What is left of the budget after the last is not spent.
_BULK_BATCHES = 32
# A step holds about six arrays of such a batch. A CPU gains nothing from larger ones.
_BYTES_PER_BULK_NUMBER, _CPU_BULK_NUMBERS = 128, 2**24


@dataclasses.dataclass(frozen=True)
class _SharedPlan(Plan):
    """For steps that get their budget as an array, and so cannot size a batch by it."""

    bulk_size: int = 0


class CrossEntropy(_fitting.MixtureMethod):
    """Adapt a proposal toward failure, then estimate by importance sampling on fresh samples.

    The proposal mixes components fitted below a falling threshold with tangent planes: from
    gradients, from regressing the margins, or at the design points that a search leads to. Where
    no proposal covers the failures, the run goes on as subset simulation. `result.route` says
    which way it went.

    With no budget, a run ends at 200,000 evaluations or 40 batches, whichever is more. A batch is
    then 25 samples for each input, from 2,000 to 25,000. The final batches of a large budget grow
    with it, unless `num_samples` or `final_samples` is given.

    Attributes:
        num_samples: samples per level; by default chosen from the budget and the dimension.
        elite_fraction: the share of a level that sets its threshold (rho); by default 0.12.
        max_levels: the cap on levels before the final samples; by default 40.
        explore: use planes, search for other modes, refit while that pays, and turn to subset
            simulation if need be. False, or any fit but the guarded MPPCA, gives levels alone.
        gradients: differentiate a JAX cost where that pays, and read the margins behind its last
            minimum or maximum. Each gradient counts as 3 evaluations.
        proposal: "mppca"; "gmm" for full covariances; or a class of your own with `fit`,
            `log_prob` and `sample`. The last two are always fitted plainly.
        guarded: False fits by plain maximum likelihood, which collapses in high dimension.
        num_components: the most fitted components; by default 8, or two per margin up to 32.
        rank: the most directions in which a component is wide or narrow; by default 4. With 0,
            the only planes are shifted priors at design points.
        final_samples: stop the final sampling at this many, whatever the budget and target.

    Example:
        ```python
        method = mj.CrossEntropy(gradients=False)
        print(mj.estimate(cost, 2, key=key, max_evaluations=24_000, method=method))
        ```
    """

    num_samples: int | None = eqx.field(
        static=True, default=None, converter=_checks.optional_count("num_samples", 10)
    )
    elite_fraction: float = eqx.field(static=True, default=0.12)
    max_levels: int = eqx.field(static=True, default=40, converter=_checks.counter("max_levels"))
    explore: bool = eqx.field(static=True, default=True)
    gradients: bool = eqx.field(static=True, default=True, kw_only=True)
    # Parts to switch off, from `SWITCHES`, so that a benchmark can show what each is worth.
    _without: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    def __check_init__(self) -> None:
        _checks.between("elite_fraction", self.elite_fraction, 0, 1)
        _checks.one_of("explore", self.explore, [True, False])
        _checks.one_of("gradients", self.gradients, [True, False])
        for name in self._without:
            _checks.one_of("_without", name, SWITCHES)

    def schedule(self, dim: int, max_evaluations: int | None, multiple: int) -> tuple[int, int]:
        usual = _SAMPLES_PER_INPUT * dim
        most = min(max(2 * usual, _LARGE_BATCH), _LARGEST_BATCH, _MOST_NUMBERS / dim)
        if max_evaluations is None:
            wanted = max(min(max(usual, _USUAL_BATCH), most), _LEAST_BATCH)
            size = batch_within(None, wanted, multiple)
        elif fitting := [n for n in _LADDER if n <= min(max_evaluations / _LEAST_BATCHES, most)]:
            size = batch_within(None, max(fitting), multiple)
        else:
            wanted = max(min(max_evaluations / _BATCHES, most), _LEAST_BATCH)
            size = batch_within(max_evaluations, wanted, multiple, _SPARE)
        size = self.num_samples or size
        require_budget(self, max_evaluations, 2 * size)
        return size, max_evaluations or max(_USUAL_CAP, _USUAL_CAP_IN_BATCHES * size)

    def _settings(self, plan: Plan) -> Settings:
        explores, without = self.explore and self._is_guarded, {*self._without}
        subset = Subset.within(plan) if explores and "subset" not in without else None
        cloud = cloud_size(plan.dim, plan.multiple)
        possible = {
            "subset": subset is not None,
            "follow": cloud <= plan.batch_size,
            "gradients": self.gradients and plan.gradients and self.rank != 0,
            "regression": plan.num_margins > 1 and plan.dim <= MAX_REGRESSED_DIM and self.rank != 0,
        }
        without |= {name for name in SWITCHES if not (explores and possible.get(name, True))}
        # A step of gradients costs as much as a batch, and regression serves as many samples.
        slopes = min(plan.batch_size // GRADIENT_PRICE, _MOST_SLOPES)
        chains = min(max(plan.batch_size // 8, _DESCENDING[0]), _DESCENDING[1])
        slopes, chains = (n // plan.multiple * plan.multiple for n in (slopes, chains))
        return Settings(
            self,
            plan,
            self.elite_fraction,
            self.max_levels,
            explores,
            frozenset(without),
            subset,
            num_planes=most_planes(plan.dim, plan.batch_size) * explores,
            num_gradients=slopes * ("gradients" not in without),
            num_regressed=slopes * ("regression" not in without),
            cloud_size=cloud * ("follow" not in without),
            num_descending=max(chains, plan.multiple) * ("measure" not in without),
            bulk_size=self._bulk_size(plan),
        )

    def _bulk_size(self, plan: Plan) -> int:
        """A power of two times a level's batch, so that like budgets share compiled steps; or 0."""
        if isinstance(plan, _SharedPlan):
            return plan.bulk_size
        room = _CPU_BULK_NUMBERS
        if jax.default_backend() != "cpu":
            room = _checks.memory_limit() // _BYTES_PER_BULK_NUMBER
        fitting = room // (plan.batch_size * (plan.dim + plan.num_margins + BLOCK))
        batches = 2 ** min(plan.max_batches // _BULK_BATCHES, fitting).bit_length() // 2
        is_sized = self.num_samples is not None or self.final_samples is not None
        return 0 if is_sized or batches < 2 else batches * plan.batch_size

    def init(self, plan: Plan) -> State:
        return _starting.fresh(self._settings(plan), self._prior(plan, plan.batch_size))

    def make_steps(self, plan: Plan) -> list[Step]:
        return list(steps_in_a_round(self._settings(plan)).values())

    def done(self, plan: Plan, state: State) -> Array:
        enough = is_in(state.phase, Phase.FINAL) & self._enough(plan, state.sums)
        done, subset = enough | is_in(state.phase, Phase.STOPPED), self._settings(plan).subset
        if subset is None or state.subset is None:
            return done
        chained = is_in(state.phase, Phase.SUBSET) & subset.is_done(state.subset)
        return done | (chained & ~_deciding.review_is_due(state))

    def finish(self, plan: Plan, state: State) -> Outcome:
        planes = jnp.where(state.share_of_planes("regressed") > 0.5, REGRESSION, GRADIENTS)
        planes = jnp.where(state.share_of_planes("followed") > 0.5, DESIGN_POINTS, planes)
        outcome = state.sums.outcome(
            plan,
            state.unresolved,
            saw_failure=(state.reservoir.count > 0) | state.search.kept[0],
            num_plain=state.num_plain,
            detection_limit=state.search.limit,
            proposal=state.proposal.flattened(state.tangents.most if state.tangents else 0),
            history=state.history,
            route=jnp.where(state.is_mostly_planes, planes, FITTED).astype(jnp.int32),
        )
        if (subset := self._settings(plan).subset) is None or state.subset is None:
            return outcome
        missed = state.subset.reviewed & (state.unresolved == Status.MISSED_MODE.value)
        chained = subset.in_place_of(state.subset, outcome, missed)
        return select(is_in(state.phase, Phase.SUBSET), chained, outcome)

    # The optional parts of the protocol.

    def warm_init(self, plan: Plan, proposal: MPPCA | GMM) -> State:
        if not (self._is_guarded and isinstance(proposal, MPPCA)):
            raise ValueError("warm_start needs an MPPCA proposal and the guarded MPPCA fit.")
        # A saved proposal holds each component twice: itself, and its defensive one.
        wanted = min(proposal.num_components // 2, _fitting.MOST_COMPONENTS)
        run, prior = self._settings(plan), self._prior(plan, plan.batch_size, wanted)
        return _starting.warm(run, _starting.fresh(run, prior), proposal)

    def resumed_state(self, plan: Plan, fresh: State, so_far: Outcome, spent: int) -> State:
        return _starting.resumed(self._settings(plan), fresh, so_far, spent)

    def wanted_margins(self, dim: int) -> range:
        """So many that only their least is followed, and so few that regressing them is quick."""
        has_planes = self.explore and self._is_guarded and self.rank != 0
        wanted = self.gradients and has_planes
        return range(MAX_THRESHOLDS + 1, MAX_REGRESSED_DIM - dim if wanted else 0)

    def working_size(self, plan: Plan) -> int:
        run = self._settings(plan)
        slots = run.num_planes + run.num_new_planes
        widest = dataclasses.replace(plan, batch_size=run.bulk_size or plan.batch_size)
        return super().working_size(widest) + slots * (plan.batch_size + 4 * plan.dim)

    def progress(self, state: State) -> tuple[Array, Array, Array]:
        levels, sums, level = state.levels, state.sums, state.spending.batches
        log_estimate = jnp.where(
            sums.num_samples > 0, sums.log_probabilities[0], levels.log_failure
        )
        shown = level, jnp.max(levels.thresholds.value), jnp.exp(log_estimate)
        if state.subset is None:
            return shown
        depth, threshold, estimate = state.subset.progress()
        return select(is_in(state.phase, Phase.SUBSET), (level + depth, threshold, estimate), shown)

    def _usual_steps(self, plan: Plan) -> list[int]:
        run = self._settings(plan)
        names = list(steps_in_a_round(run))
        rare = {"measure", "move chains", "review chains"}
        if run.num_gradients or run.num_regressed:
            rare |= {"fit"}  # exact planes make it needless
        return [index for index, name in enumerate(names) if name not in rare]

    def _shape_of(self, plan: Plan) -> Plan | None:
        batches = plan.max_batches
        if plan.batch_size >= _LADDER[0]:
            batches = _starting.roomy(plan, self.max_levels)
        sizes = {"max_batches": batches, "target_cov": None, "bulk_size": self._bulk_size(plan)}
        shape = _SharedPlan(**vars(plan) | sizes)
        return shape if type(self) is CrossEntropy else None
