"""One round of the default method: a batch, what is learnt from it, and the next phase.

The driver goes through these steps again and again, and takes each whose condition holds.
"""

from collections.abc import Callable
from functools import partial

from jaxtyping import Array

from .._protocol import Differentiate, Simulate, Step, Think
from ..missed_modes import CLOUD, LINE
from . import _deciding, _following, _learning, _sampling
from ._policy import Phase, is_in
from ._settings import Settings
from ._state import State

Condition = Callable[[State], Array | bool]


def steps_in_a_round(run: Settings) -> dict[str, Step]:
    """The steps by name, in order, without those that the settings rule out."""

    def during(*phases: Phase, given: Condition = lambda _: True) -> Condition:
        return lambda state: is_in(state.phase, *phases) & given(state)

    def simulate(size: int, propose: Callable, update: Callable, when: Condition) -> Step | None:
        return Simulate(size, partial(propose, run), partial(update, run), when) if size else None

    def think(update: Callable, when: Condition, listed: object = True) -> Step | None:
        return Think(partial(update, run), when) if listed else None

    def following(stage: int) -> Condition:
        return during(Phase.FOLLOW, given=lambda state: state.following.follower.stage == stage)

    in_bulk, level = partial(_sampling.goes_in_bulk, run), Phase.LEVEL
    sampling = during(level, Phase.SEARCH, Phase.FINAL, given=lambda state: ~in_bulk(state))
    piloting = during(Phase.SEARCH, given=lambda state: ~state.search.had_a_pilot)
    line_size = run.plan.multiple if run.cloud_size else 0
    differentiate = Differentiate(
        run.num_gradients,
        partial(_learning.choose_for_gradients, run),
        partial(_learning.add_gradient_planes, run),
        when=during(level, given=lambda state: state.requests.wants_gradients),
    )
    wants_planes = during(level, given=lambda state: state.requests.wants_planes)
    steps = {
        "sample": simulate(run.plan.batch_size, _sampling.draw, _sampling.count, sampling),
        # Learn from a level.
        "read level": think(_learning.read_level, during(level)),
        "differentiate": differentiate if run.num_gradients else None,
        "regress": think(_learning.add_regression_planes, wants_planes, run.num_regressed),
        "fit": think(_learning.fit_components, during(level, given=_learning.wants_a_fit)),
        # Find the failures that the proposal does not explain, and follow them.
        "read search": think(_following.read_search, during(Phase.SEARCH), run.explores),
        "line": simulate(line_size, _following.propose_line, _following.take_line, following(LINE)),
        "cloud": simulate(
            run.cloud_size, _following.propose_cloud, _following.take_cloud, following(CLOUD)
        ),
        "measure": simulate(
            run.num_descending,
            _following.propose_descent,
            _following.take_descent,
            during(Phase.MEASURE),
        ),
        # Once a phase has ended, build the next proposal and ask `_policy.next_phase`.
        "decide": think(_deciding.decide, partial(_deciding.is_due, run)),
        # A search starts with a few samples that set its scale.
        "pilot": simulate(
            run.num_descending, _following.propose_pilot, _following.take_pilot, piloting
        ),
        # Subset simulation.
        "move chains": simulate(
            run.num_chains, _sampling.propose_moves, _sampling.move_chains, during(Phase.SUBSET)
        ),
        "review chains": think(_deciding.review_chains, _deciding.review_is_due, run.num_chains),
        # The final samples of a large budget.
        "sample in bulk": simulate(run.bulk_size, _sampling.draw_in_bulk, _sampling.count, in_bulk),
    }
    return {name: step for name, step in steps.items() if step}
