"""One round of the default method: a batch, what is learnt from it, and the next phase.

The driver goes through these steps again and again, and takes each whose condition holds.
"""

from collections.abc import Callable
from functools import partial

from jaxtyping import Array

from .._protocol import Differentiate, Simulate, Step, Think
from . import _deciding, _learning, _sampling
from ._policy import Phase, is_in
from ._settings import Settings
from ._state import State


def steps_in_a_round(run: Settings) -> dict[str, Step | None]:
    """The steps by name, in order. Those that the settings rule out are None."""

    def after_a_batch(condition: Callable[[State], Array | bool]) -> Callable[[State], Array]:
        adapting = Phase.LEVEL, Phase.SEARCH, Phase.CONTRACTION
        return lambda state: is_in(state.phase, *adapting) & condition(state)

    def thinking(update: Callable[..., State], condition: Callable[..., Array | bool]) -> Think:
        return Think(partial(update, run), after_a_batch(condition))

    sample = Simulate(
        run.plan.batch_size,
        partial(_sampling.draw, run),
        partial(_sampling.count, run),
        when=lambda state: ~is_in(state.phase, Phase.SUBSET),
    )
    differentiate = Differentiate(
        run.num_gradients,
        partial(_learning.choose_for_gradients, run),
        partial(_learning.add_gradient_planes, run),
        when=after_a_batch(lambda state: state.requests.wants_gradients),
    )
    regress = thinking(_learning.add_regression_planes, lambda state: state.requests.wants_planes)
    project = thinking(_learning.add_projected_planes, _learning.wants_projected_planes)
    move_chains = Simulate(
        run.num_chains,
        partial(_sampling.propose_moves, run),
        partial(_sampling.move_chains, run),
        when=lambda state: is_in(state.phase, Phase.SUBSET),
    )
    review_chains = Think(partial(_deciding.review_chains, run), _deciding.review_is_due)
    return {
        "sample": sample,
        "read": thinking(_learning.read_batch, lambda _: True),
        "differentiate": differentiate if run.num_gradients else None,
        "regress": regress if run.num_regressed else None,
        "project": project if run.num_projected else None,
        "fit": thinking(_learning.fit_components, _learning.wants_a_fit),
        "decide": thinking(_deciding.decide, lambda _: True),  # it asks `_policy.next_phase`
        "move chains": move_chains if run.num_chains else None,
        "review chains": review_chains if run.num_chains else None,
    }
