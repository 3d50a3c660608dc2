"""The loop over passes: as one `lax.scan` under a trace, and from Python outside one.

The first passes train the score. The rest keep it fixed, so their estimates are independent.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _random
from .._numerics import when
from ..compilation import Function, call_ours, call_theirs
from ._learning import trained
from ._passes import Guide, Tree
from ._pilot import Pilot, wins
from ._sizes import Sizes
from ._state import State, Summary, guide_of, mean_of_passes, meets_target, recorded

# Shows the evaluations of the passes so far, their number and the running estimate.
Show = Callable[[Any, Any, Any], None]


class Passes(Protocol):
    """Runs the passes of a process."""

    width: int  # how many it runs at once

    def tree(self, guide: Guide) -> tuple[Tree, Summary]: ...

    def summaries(self, guides: Sequence[Guide]) -> Iterable[Summary]: ...


def _review(sizes: Sizes, state: State, pilot: Pilot) -> tuple[Array, tuple[Array, Array, Array]]:
    """Whether the passes are done, and what to show."""
    done = (state.num_passes >= sizes.max_passes) | meets_target(sizes, state)
    done |= (state.num_passes >= sizes.num_learning) & wins(sizes, state, pilot)
    first = jnp.where(state.num_passes > sizes.num_learning, sizes.num_learning, 0)
    estimate = mean_of_passes(state, first, state.num_passes)[0][0]
    return done, (state.num_passes * sizes.price, state.num_passes, estimate)


def _taught(sizes: Sizes, state: State, tree: Tree) -> State:
    """The learning rate falls from pass to pass."""
    rate = 1 - 0.8 * state.num_passes.astype(float) / sizes.num_learning
    key = _random.fold_in(state.key, 2 * sizes.max_passes + state.num_passes)
    score, variance = call_ours(
        Function(trained, heavy=True, elementwise=True), state.score, tree, rate, key
    )
    return replace(state, score=score, variances=jnp.stack([state.variances[1], variance]))


def as_one_scan(
    sizes: Sizes, state: State, pilot: Pilot, passes: Passes, show: Show | None
) -> State:
    def one_pass(loop: tuple[State, Array]) -> tuple[State, Array]:
        state = loop[0]
        tree, summary = passes.tree(guide_of(sizes, state, state.num_passes))
        learns = state.num_passes < sizes.num_learning
        state = when(learns, functools.partial(_taught, sizes, tree=tree), state)
        state = recorded(sizes, state, summary)
        done, shown = _review(sizes, state, pilot)
        if show:
            jax.debug.callback(show, *shown)
        return state, done

    def turn(loop: tuple[State, Array], _: None) -> tuple[tuple[State, Array], None]:
        return when(~loop[1], one_pass, loop), None

    return lax.scan(turn, (state, jnp.bool_(False)), length=sizes.max_passes)[0][0]


def from_python(
    sizes: Sizes,
    state: State,
    pilot: Pilot,
    passes: Passes,
    show: Show | None,
    save: Callable[[State], None],
) -> State:
    def guide(index: int) -> Guide:
        return call_theirs(Function(guide_of), sizes, state, jnp.asarray(index, int))

    while True:
        done, shown = call_theirs(Function(_review), sizes, state, pilot)
        if show:
            show(*shown)
        if done:
            return state
        if (index := int(state.num_passes)) < sizes.num_learning:
            tree, summary = passes.tree(guide(index))
            state, summaries = _taught(sizes, state, tree), [summary]
        else:
            indices = range(index, min(index + passes.width, sizes.max_passes))
            summaries = passes.summaries(list(map(guide, indices)))
        for summary in summaries:
            save(state := call_theirs(Function(recorded), sizes, state, summary))
