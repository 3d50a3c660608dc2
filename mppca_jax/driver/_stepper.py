"""Take a method's steps from Python, each compiled on first use and apart from the cost."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from .._names import Layout
from .._result import Result
from ..methods import Batch, CrossEntropy, Differentiate, Outcome, Think
from . import _steps
from ._job import Job
from ._progress import snapshot
from ._room import make_room

_start, _upcoming = eqx.filter_jit(_steps.start), eqx.filter_jit(_steps.upcoming)
_propose, _snapshot = eqx.filter_jit(_steps.propose), eqx.filter_jit(snapshot)
_outcome, _finish = eqx.filter_jit(_steps.outcome_of), eqx.filter_jit(_steps.finish)
_update_key = eqx.filter_jit(_steps.update_key)


# The state is donated, since a small step would otherwise spend its time copying it.
@eqx.filter_jit(donate="all-except-first")
def _take(given: tuple[Job, int, Any], carry: _steps.Carry) -> _steps.Carry:
    job, index, answer = given
    return _steps.take(job, carry, index, answer)


class Stepper:
    """A run between two steps.

    Attributes:
        pending: the samples that await their margins, or None. Their log-weights come with them,
            or None if the method has no use for this batch.
    """

    def __init__(
        self,
        job: Job,
        carry: _steps.Carry | None = None,
        pending: tuple[Array, Array | None] | None = None,
    ) -> None:
        self._begin(job, carry)
        self.pending = pending

    def _begin(self, job: Job, carry: _steps.Carry | None) -> None:
        # The steps never see the inputs, so one compiled program serves all of them.
        bare = dataclasses.replace(
            job, inputs=None, limit=0, open_ended=False, by_default=False, margin_layout=()
        )
        make_room((job.method, job.plan))
        _steps.require_memory(bare)
        self.job, self.carry = job, _start(bare) if carry is None else carry
        self._bare, self._kinds = dataclasses.replace(bare, warm_start=None), job.steps
        self._moved_on()

    def _moved_on(self) -> None:
        self._index, self._outcome = int(_upcoming(self._bare, self.carry)), None

    def end_with(self, outcome: Outcome) -> None:
        self._index, self._outcome = _steps.DONE, outcome

    @property
    def done(self) -> bool:
        return self._index == _steps.DONE and self.pending is None

    @property
    def num_evaluations(self) -> int:
        return int(self.carry.num_evaluations)

    def go_on(self, slopes: Callable[[Array, Array], Array] | None = None) -> None:
        """Take steps until one needs margins. Without `slopes`, go without gradients."""
        while not self.done and isinstance(kind := self._kinds[self._index], Think | Differentiate):
            if isinstance(kind, Think) and kind.on_host:
                self._think_on_host(kind)
            elif slopes is None or isinstance(kind, Think):
                self._take(None)
            else:
                self._take(slopes(*_propose(self._bare, self.carry, self._index)))
        if self.done and self.job.by_default and self.job.open_ended and self.outcome().status:
            self._go_on_by_sampling()

    def _think_on_host(self, step: Think) -> None:
        """Outside any compiled program, so that Ctrl-C and errors come through as they are."""
        seed = jax.random.key_data(_update_key(self._bare, self.carry))
        state = step.from_host(self.carry.state, seed)
        self.carry = dataclasses.replace(_steps.passed_over(self.carry, 0), state=state)
        self._moved_on()

    def _go_on_by_sampling(self) -> None:
        """Sampling starts afresh, so that nothing of a poor surrogate misleads it."""
        spent = self.carry
        self._begin(self.job.remade(CrossEntropy()), None)
        self.carry = dataclasses.replace(spent, state=self.carry.state)

    def samples(self) -> Array:
        """The samples to evaluate next, in standard normal space."""
        if self.pending is None:
            self.pending = _propose(self._bare, self.carry, self._index)
        return self.pending[0]

    def tell(self, margins: Any) -> None:
        """Give the margins of `samples`. The first batch settles how many each sample has."""
        assert self.pending is not None
        if self.job.unfolded and margins.shape[1] == 1:  # a checkpoint, taken up by ask and tell
            margins = margins.repeat(self.job.plan.num_margins, axis=1)
        if (width := margins.shape[1]) != (expected := self.job.plan.num_margins):
            if self.num_evaluations:
                raise ValueError(f"Earlier costs had {expected} margins each; these have {width}.")
            self._begin(self.job.planned(num_margins=width), None)
        x, log_weights = self.pending
        if log_weights is None:
            self.carry = _steps.passed_over(self.carry, len(x))
            self._moved_on()
        else:
            # A resumed run can be done before its waiting batch, which its first step still takes.
            self._index = max(self._index, 0)
            self._take(Batch(x, jax.numpy.asarray(margins), log_weights))
        self.pending = None

    def name_margins(self, layout: Layout) -> None:
        self.job = dataclasses.replace(self.job, margin_layout=layout or self.job.margin_layout)

    def _take(self, answer: Any) -> None:
        self.carry = _take((self._bare, self._index, answer), self.carry)
        self._moved_on()

    def snapshot(self) -> tuple[Any, ...]:
        return _snapshot(self._bare, self.carry)

    def outcome(self) -> Outcome:
        if self._outcome is None:
            self._outcome = _outcome(self._bare, self.carry)
        return self._outcome

    def result(self) -> Result:
        """In standard normal space."""
        return _finish(self.outcome(), dataclasses.replace(self.carry, state=None))
