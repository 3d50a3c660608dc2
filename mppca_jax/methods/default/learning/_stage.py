"""Learn in rounds: draw a batch, lower the thresholds, set the shares, and let each learner fit."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .... import _random
from ...._numerics import bulk_size, when
from ....proposals import Model
from ..._fitting import prior_share_for
from ..._levels import Level
from ..._protocol import FITTED, Batch, Differentiate, Simulate, Step, Think
from ..._records import History, one_of_each
from ..._settings import DESCENDING, Settings
from ..._stages import Stage
from ..._sums import Sums
from ..search import Modes
from ._learner import Learner, Lesson
from ._proposal import Proposal
from .learners import learners_for

# The first round gives the prior this share. It shows where each margin stands.
_FIRST_PRIOR_SHARE = 0.5
# Improving the proposal must leave a third of the budget for the samples that gain from it.
_REFINING = 0.67
# The best Gaussian beyond a plane leaves a variance of about 1, so little is to gain below this.
_WORTH_A_ROUND = 2.0
# The rounds at threshold 0 after which the variance is judged, and after which it only wanders.
_SETTLING, _MOST_REFITS = 4, 6
# A variance that falls by this factor in a round is still falling fast.
_FAST = 2
# A round understates the variance by about this factor, since heavy weights hide from one batch.
_UNDERSTATED = 3
# Setting the shares takes every density eight times, so it keeps to about so many rows of a batch,
# and to no fewer than one in so many.
_SHARING_ROWS, _MOST_RIVALS = 600, 4


class Learning(Stage):
    """The proposal so far, and how the rounds have been going.

    Attributes:
        sums: of the rounds that count in the estimate.
        due: the learners that have yet to fit to `batch`.
        promised: the relative variance of the weights, at the new shares.
        variances: the same as it was measured, in the last round and in the one before.
        bulk_variances: those without the heaviest weights.
        num_slow: the rounds that lowered the probability by less than their elite should.
    """

    spent: Array
    proposal: Proposal
    sums: Sums
    history: History
    batch: Batch
    level: Level
    due: Bool[Array, " learners"]
    goes_on: Bool[Array, ""]
    rounds_at_zero: Array
    promised: Array
    variances: Array
    bulk_variances: Array
    num_slow: Array
    num_plain: Array
    is_crowded: Array

    @classmethod
    def empty(cls, run: Settings) -> Self:
        plan, none = run.plan, jnp.zeros((), int)
        learners = tuple(kind.empty(run) for kind in learners_for(run))
        size, unknown = plan.batch_size, jnp.full(2, jnp.inf, float)
        shares, prior_share = jnp.zeros(len(learners)), jnp.asarray(_FIRST_PRIOR_SHARE, float)
        return cls(
            none,
            Proposal(learners, shares, prior_share, dim=plan.dim),
            Sums.empty(plan),
            run.empty_history(),
            Batch.empty(plan),
            Level.start(size, plan.num_margins),
            shares > 0,
            jnp.bool_(True),
            none,
            unknown[0],
            unknown,
            unknown,
            none,
            none,
            jnp.bool_(False),
        )

    def begun(self, modes: Modes) -> Self:
        crowded = replace(self, is_crowded=modes.are_crowded)
        return crowded._with_each(lambda learner: learner.given(modes))

    def warmed(self, saved: Model) -> Self:
        return self._with_each(lambda x: x.warmed(saved) if isinstance(saved, x.exported_as) else x)

    def _with_each(self, change: Callable[[Learner], Learner]) -> Self:
        proposal = self.proposal
        for index, learner in enumerate(proposal.learners):
            proposal = proposal.with_learner(index, change(learner))
        return replace(self, proposal=proposal)

    @classmethod
    def steps(cls, run: Settings) -> list[Step]:
        def draw(learning: Learning, key: PRNGKeyArray) -> tuple[Array, Array]:
            return learning.proposal.draw(key, run.plan.batch_size)

        def is_free(learning: Learning) -> Array:
            return ~jnp.any(learning.due)

        fits = [
            _fitting_step(run, index, learner.num_gradients(run))
            for index, learner in enumerate(learners_for(run))
        ]
        return [Simulate(run.plan.batch_size, draw, partial(_read, run), is_free), *fits]

    def is_over(self, run: Settings) -> Array:
        return ~self.goes_on | ~run.affords(self.spent, run.plan.batch_size)

    @property
    def is_beaten_by_chains(self) -> Array:
        """Whether subset simulation promises a smaller error than these rounds do.

        Each of its L = log10(1 / P) levels gets a share 1 / L of the samples, and adds a variance
        of 9 that correlation along the chains about triples (Au and Beck 2001).
        """
        level = self.level
        of_chains = 27 * jnp.maximum(level.log_failure / jnp.log(0.1), 1) ** 2
        slowed = self.bulk_variances[0] > self.bulk_variances[1] / _FAST
        poor = _UNDERSTATED * jnp.min(self.variances) > of_chains
        found_nothing = level.arrived & ~jnp.isfinite(level.log_failure)
        is_fitted = self.proposal.route == FITTED
        lost = ~level.arrived & (self.num_slow > 1) & is_fitted & self.is_crowded
        return found_nothing | lost | ((self.rounds_at_zero >= _SETTLING) & slowed & poor)

    def lesson(self, index: int) -> Lesson:
        share = self.proposal.shares[index]
        return Lesson(self.batch, self.level, self.promised, share, self.spent)


def _read(run: Settings, old: Learning, batch: Batch, key: PRNGKeyArray) -> Learning:
    size, level = len(batch.x), old.level.lowered(batch, run.elite_fraction, eager=True)
    prior_share = prior_share_for(level.log_known)
    key, own = _random.split(key)
    proposal, promised = when(
        jnp.isfinite(level.log_failure),
        lambda _: old.proposal.reshared(*_fewer(own, batch.x, level.failures), prior_share),
        (old.proposal.led_by(level.targets > -jnp.inf, prior_share), old.promised),
    )
    # New shares look too good on the failures that set them, so the measured variance counts too.
    # That of the first round says little, since half of it was the prior.
    both = jnp.sqrt(jnp.abs(promised * level.variance))
    promised = jnp.where(old.history.length > 0, both, promised)
    slow = level.thresholds.slow_since(old.level.thresholds, run.elite_fraction)
    new = replace(
        old,
        proposal=proposal,
        history=old.history.append(
            jnp.min(batch.margins, axis=1),
            batch.log_weights,
            num_components=old.proposal.num_components,
            num_evaluations=old.spent,
            valid_below=jnp.min(old.level.thresholds.value),
            **level.columns,
        ),
        batch=batch,
        level=level,
        rounds_at_zero=jnp.where(level.arrived, old.rounds_at_zero + 1, 0),
        promised=promised,
        variances=jnp.stack([level.variance, old.variances[0]]),
        bulk_variances=jnp.stack([size / bulk_size(level.failures) - 1, old.bulk_variances[0]]),
        num_slow=old.num_slow + slow.astype(int),
        num_plain=old.num_plain + (size * old.proposal.prior_part).astype(int),
    )
    sums = old.sums.add(key, batch.x, batch.margins, batch.log_weights)
    factor = 0.0 if run.method.final_samples else _discount(new)
    sums = sums.discounted(jnp.where(sums.is_certain, 1, factor))
    goes_on = _another_round_pays(run, new)
    wanted = [learner.wants(run, new.lesson(i)) for i, learner in enumerate(proposal.learners)]
    return replace(new, sums=sums, goes_on=goes_on, due=jnp.stack(wanted) & goes_on)


def _fewer(key: PRNGKeyArray, x: Array, log_weights: Array) -> tuple[Array, Array]:
    """Of a large batch, one row for every few. Most rows are safe, so few failures are lost."""
    rivals = min(len(x) // _SHARING_ROWS, _MOST_RIVALS)
    if rivals < 2:
        return x, log_weights
    used = len(x) - len(x) % rivals
    totals, (x,) = one_of_each(key, log_weights[:used].reshape(-1, rivals), x[:used])
    return x, totals - math.log(rivals)


def _discount(learning: Learning) -> Array:
    """The factor on the rounds so far. The one that first reached failure is dropped.

    Rounds count by the square root of their number (Owen and Zhou 2020), and for far less while the
    variance is still falling fast. That is read from the bulk of the weights, since a factor that
    saw the heaviest would favour the batches that missed them.
    """
    number, (now, before) = learning.rounds_at_zero.astype(float), learning.bulk_variances
    factor = jnp.minimum(jnp.sqrt(number / (number + 1)), _FAST * now / before)
    return jnp.nan_to_num(jnp.where(number > 1, factor, 0))


def _another_round_pays(run: Settings, learning: Learning) -> Array:
    level, plan, variance = learning.level, run.plan, learning.promised
    improves = (variance > _WORTH_A_ROUND) & (learning.rounds_at_zero < _MOST_REFITS)
    improves &= variance > plan._target**2 * plan.batch_size  # or one batch meets the target
    has_room = run.affords(learning.spent, plan.batch_size, _REFINING)
    refines = (improves | level.is_pending) & has_room
    descends = ~level.arrived & run.affords(learning.spent, plan.batch_size, DESCENDING)
    within = learning.history.length < run.max_levels
    insisting = [
        one.insists(learning.lesson(i)) for i, one in enumerate(learning.proposal.learners)
    ]
    pays = (descends | refines) & ~learning.is_beaten_by_chains
    return (pays | (jnp.any(jnp.stack(insisting)) & has_room)) & within


def _fitting_step(run: Settings, index: int, num_gradients: int) -> Step:
    """A step of its own, so that outside `jit` a fit is compiled only if it is wanted."""

    def is_due(learning: Learning) -> Array:
        return learning.due[index]

    def points(learning: Learning, key: PRNGKeyArray) -> tuple[Array, Array]:
        return learning.proposal.learners[index].gradients_at(run, learning.lesson(index))

    def fit(learning: Learning, gradients: Any, key: PRNGKeyArray) -> Learning:
        proposal = learning.proposal
        learner = proposal.learners[index].fitted(run, learning.lesson(index), key, gradients)
        due = learning.due.at[index].set(False)
        return replace(learning, proposal=proposal.with_learner(index, learner), due=due)

    if num_gradients:
        return Differentiate(num_gradients, points, fit, is_due)
    return Think(lambda learning, key: fit(learning, None, key), is_due)
