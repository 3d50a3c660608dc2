"""`CrossEntropy`: its arguments and its batch sizes. It runs `default/` or `_plain.py`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks
from ..inputs import Parts
from ..proposals import GMM, MPPCA
from ._fitting import MixtureMethod
from ._plain import Plain
from ._protocol import Outcome, Plan, Step
from ._settings import Settings
from ._sizes import batch_within, require_budget
from ._thresholds import MAX_THRESHOLDS
from .default import MAX_REGRESSED_DIM, Default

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
# Small batches leave a GPU idle, so a large budget's final samples come in this many batches, or up
# to twice as many. What is left of the budget after the last is not spent.
_BULK_BATCHES = 32
# A step holds about six arrays of such a batch. A CPU gains nothing from larger ones.
_BYTES_PER_BULK_NUMBER, _CPU_BULK_NUMBERS = 128, 2**24
# A density is taken for a block of this many planes at a time.
_BLOCK = 64
# A fit of independent inputs holds about ten tables of 16 components.
_NUMBERS_PER_CELL = 160


@dataclasses.dataclass(frozen=True)
class _SharedPlan(Plan):
    """For steps that get their budget as an array, and so cannot size a batch by it."""

    final_size: int = 0


class CrossEntropy(MixtureMethod):
    """Adapt a proposal toward failure, then estimate by importance sampling on fresh samples.

    It searches for the modes of failure, learns a proposal from them, checks what that leaves
    unexplained, and samples it. Where no proposal covers the failures, it ends as subset
    simulation. `result.route` says what drew most of the estimate's samples.

    With no budget, a run ends at 200,000 evaluations or 40 batches, whichever is more. A batch is
    then 25 samples for each input, from 2,000 to 25,000. The final batches of a large budget grow
    with it, unless `num_samples` or `final_samples` is given.

    Attributes:
        num_samples: samples per level; by default chosen from the budget and the dimension.
        elite_fraction: the share of a level that sets its threshold (rho); by default 0.12.
        max_levels: the cap on levels before the final samples; by default 40.
        explore: False gives the plain loop of the paper, which only lowers a threshold and refits.
            So do `proposal="gmm"` and `guarded=False`.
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

    def __check_init__(self) -> None:
        _checks.between("elite_fraction", self.elite_fraction, 0, 1)
        _checks.one_of("explore", self.explore, [True, False])
        _checks.one_of("gradients", self.gradients, [True, False])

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

    @property
    def _explores(self) -> bool:
        return self.explore and (self._is_guarded or isinstance(self.proposal, type))

    def _way(self, plan: Plan) -> Default | Plain:
        gradients, size = self.gradients and plan.gradients, self._final_size(plan)
        run = Settings(self, plan, self.elite_fraction, self.max_levels, gradients, size)
        return Default(run) if self._explores else Plain(run)

    def _final_size(self, plan: Plan) -> int:
        """A power of two times a level's batch, so that like budgets share compiled steps."""
        if isinstance(plan, _SharedPlan):
            return plan.final_size
        if self.num_samples or self.final_samples or not self._explores:
            return plan.batch_size
        room = _CPU_BULK_NUMBERS
        if jax.default_backend() != "cpu":
            room = _checks.memory_limit() // _BYTES_PER_BULK_NUMBER
        fitting = room // (plan.batch_size * (plan.dim + plan.num_margins + _BLOCK))
        # Weights of a relative variance of 1 would meet a target with so many samples.
        samples = min(plan.budget, int(plan.target_cov**-2)) if plan.target_cov else plan.budget
        batches = min(samples // plan.batch_size // _BULK_BATCHES, fitting)
        return max(2 ** batches.bit_length() // 2, 1) * plan.batch_size

    def init(self, plan: Plan) -> Any:
        return self._way(plan).init()

    def make_steps(self, plan: Plan) -> list[Step]:
        return self._way(plan).steps()

    def done(self, plan: Plan, state: Any) -> Array:
        return self._way(plan).done(state)

    def finish(self, plan: Plan, state: Any) -> Outcome:
        return self._way(plan).finish(state)

    # The optional parts of the protocol.

    def warm_init(self, plan: Plan, proposal: MPPCA | GMM) -> Any:
        if not (self._is_guarded and isinstance(proposal, MPPCA)):
            raise ValueError("warm_start needs an MPPCA proposal and the guarded MPPCA fit.")
        return self._way(plan).warm_init(jax.tree.map(_in_default_type, proposal))

    def resumed_state(self, plan: Plan, fresh: Any, so_far: Outcome, spent: int) -> Any:
        count = jnp.asarray(spent, int)
        keeps = self._way(plan).run.keeps(so_far, count)
        way = self._way(self._shape_of(plan) or plan)
        if isinstance(way, Default):
            return way.resumed(fresh, so_far, count, keeps)
        return way.resumed(so_far, count, keeps)

    def wanted_margins(self, dim: int) -> range:
        """So many that only their least is followed, and so few that regressing them is quick."""
        wanted = self.gradients and self._explores and self.rank != 0
        return range(MAX_THRESHOLDS + 1, MAX_REGRESSED_DIM - dim if wanted else 0)

    def working_size(self, plan: Plan) -> int:
        widest = dataclasses.replace(plan, batch_size=self._final_size(plan))
        planes = min(3 * plan.dim, plan.batch_size) * self._explores
        cells = _NUMBERS_PER_CELL * plan.dim * plan.num_cells
        return super().working_size(widest) + planes * 4 * (plan.dim + planes) + cells

    def progress(self, state: Any) -> tuple[Array, Array, Array]:
        return (Default if self._explores else Plain).progress(state)

    def _knowing(self, plan: Plan, state: Any, known: Parts) -> Any:
        way = self._way(plan)
        return way.knowing(state, known) if isinstance(way, Default) else state

    def _stages(self, plan: Plan) -> list[range] | None:
        way = self._way(plan)
        return way.loops() if isinstance(way, Default) and type(self) is CrossEntropy else None

    def _usual_steps(self, plan: Plan) -> list[int]:
        return self._way(plan).usual_steps()

    def _shape_of(self, plan: Plan) -> Plan | None:
        """Its tables have the same rows for all usual budgets."""
        # A run that takes over from a surrogate has lost some of its batches.
        batches = plan.max_batches if self.num_samples else max(plan.max_batches, _BATCHES)
        if plan.batch_size >= _LADDER[0]:
            batches = min(
                max(batches, _USUAL_CAP_IN_BATCHES), max(self.max_levels, _USUAL_CAP_IN_BATCHES)
            )
        sizes = {"max_batches": batches, "target_cov": None, "final_size": self._final_size(plan)}
        return _SharedPlan(**vars(plan) | sizes) if type(self) is CrossEntropy else None


def _in_default_type(table: Array) -> Array:
    return jnp.asarray(table, {"f": float, "i": int, "b": bool}[table.dtype.kind])
