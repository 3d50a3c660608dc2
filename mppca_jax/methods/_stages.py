"""Run stages one after another, each once, as the steps of a method."""

import abc
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ._protocol import Step, Think


class Stage(eqx.Module):
    """A stage's own state, with its loop. `run` is whatever is fixed for the whole run."""

    spent: eqx.AbstractVar[Array]  # the run's evaluations so far

    @classmethod
    @abc.abstractmethod
    def empty(cls, run: Any) -> Self:
        """The state before the stage has begun."""

    @classmethod
    @abc.abstractmethod
    def steps(cls, run: Any) -> Sequence[Step]:
        """One turn of the loop. Each step sees this state alone."""

    @abc.abstractmethod
    def is_over(self, run: Any) -> Array:
        """Once this holds, the stage is never entered again."""


class Entry(NamedTuple):
    """A stage's place in a run.

    Attributes:
        begin: `begin(stages, key)` gives its first state, from the stages by name. Its own
            is there too, empty but for `spent`.
        when: `when(stages)` says whether it is taken, or passed over. By default it is taken.
    """

    name: str
    kind: type[Stage]
    begin: Callable[[dict[str, Any], PRNGKeyArray], Stage] | None = None
    when: Callable[[dict[str, Any]], Any] | None = None


class Progress(eqx.Module):
    """The state of every stage.

    Attributes:
        current: the index of the last stage that began.
        due: the same until that is over; then the index of the next, or the number of stages.
    """

    current: Array
    due: Array
    stages: dict[str, Any]


class Pipeline(NamedTuple):
    run: Any
    entries: Sequence[Entry]

    def start(self) -> Progress:
        states = {entry.name: entry.kind.empty(self.run) for entry in self.entries}
        return Progress(jnp.zeros((), int), jnp.zeros((), int), states)

    def is_in(self, progress: Progress, name: str) -> Array:
        return progress.current == self._index(name)

    def is_done(self, progress: Progress) -> Array:
        return progress.due == len(self.entries)

    def with_state(self, progress: Progress, name: str, state: Stage) -> Progress:
        """In this stage, with this state."""
        index, stages = self._index(name), progress.stages | {name: state}
        due = jnp.asarray(len(self.entries), int)
        for later in range(len(self.entries) - 1, index, -1):
            when = self.entries[later].when
            due = jnp.where(when(stages), later, due) if when else jnp.asarray(later, int)
        due = jnp.where(state.is_over(self.run), due, index)
        return Progress(jnp.asarray(index, int), due, stages)

    def steps(self) -> dict[str, Step]:
        """For each stage, a step that begins it, and then its own."""
        return {name: step for group in self._groups() for name, step in group.items()}

    def loops(self) -> list[range]:
        """The indices of `steps`, in the groups that repeat. A beginning is one of its own."""
        ends = itertools.accumulate(map(len, self._groups()), initial=0)
        return list(itertools.starmap(range, itertools.pairwise(ends)))

    def _groups(self) -> Iterator[dict[str, Step]]:
        for name, kind, begin, _ in self.entries:
            if begin:
                yield {name: self._beginning(name, begin)}
            steps = enumerate(kind.steps(self.run))
            yield {f"{name} {number}": self._lifted(name, step) for number, step in steps}

    def _index(self, name: str) -> int:
        return [entry.name for entry in self.entries].index(name)

    def _beginning(self, name: str, begin: Callable[..., Stage]) -> Think:
        def update(progress: Progress, key: PRNGKeyArray) -> Progress:
            spent = jnp.max(jnp.stack([stage.spent for stage in progress.stages.values()]))
            stages = progress.stages | {name: replace(progress.stages[name], spent=spent)}
            return self.with_state(progress, name, begin(stages, key))

        return Think(update, lambda p: (p.due == self._index(name)) & (p.current != p.due))

    def _lifted(self, name: str, step: Step) -> Step:
        def when(progress: Progress) -> Array:
            goes_on = self.is_in(progress, name) & (progress.due == progress.current)
            return goes_on & step.when(progress.stages[name])

        def update(progress: Progress, *answer: Any) -> Progress:
            state = progress.stages[name]
            state = step.update(replace(state, spent=state.spent + step.price), *answer)
            return self.with_state(progress, name, state)

        if isinstance(step, Think):
            return replace(step, update=update, when=when)

        def propose(progress: Progress, key: PRNGKeyArray) -> tuple[Array, Array]:
            return step.propose(progress.stages[name], key)

        return replace(step, propose=propose, update=update, when=when)
