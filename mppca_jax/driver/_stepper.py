"""Take a method's steps from Python, each compiled on first use and apart from the cost."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from .._names import Layout
from .._result import Result
from ..compilation import make_room
from ..methods import Batch, CrossEntropy, Differentiate, Outcome, Think
from . import _steps
from ._calls import OUTCOME, PROPOSE, SNAPSHOT, TAKE, UPCOMING, UPDATE_KEY, Calls
from ._job import Job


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
        make_room(repr((job.method, job.plan)))
        self.job, self._kinds, self._call = job, job.steps, Calls(job)
        self.carry = self._call.start() if carry is None else carry
        self._moved_on()

    def _moved_on(self) -> None:
        self._index, self._outcome = int(self._call(UPCOMING, self.carry)), None

    def prepare(self) -> None:
        """Start to compile, once the number of margins is known."""
        self._call.prepare(self.carry)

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
                self._take(self._call.placed(slopes(*self._call(PROPOSE, self.carry, self._index))))
        if self.done and self.job.by_default and self.job.open_ended and self.outcome().status:
            self._go_on_by_sampling()

    def _think_on_host(self, step: Think) -> None:
        """Outside any compiled program, so that Ctrl-C and errors come through as they are."""
        state = step.from_host(self.carry.state, self._call(UPDATE_KEY, self.carry))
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
            self.pending = self._call(PROPOSE, self.carry, self._index)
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
        self.prepare()
        x, log_weights = self.pending
        if log_weights is None:
            self.carry = _steps.passed_over(self.carry, len(x))
            self._moved_on()
        else:
            # A resumed run can be done before its waiting batch, which its first step still takes.
            self._index = max(self._index, 0)
            self._take(Batch(x, jax.numpy.asarray(self._call.placed(margins)), log_weights))
        self.pending = None

    def name_margins(self, layout: Layout) -> None:
        self.job = dataclasses.replace(self.job, margin_layout=layout or self.job.margin_layout)

    def _take(self, answer: Any) -> None:
        self.carry = self._call(TAKE, self.carry, self._index, answer)
        self._moved_on()

    def snapshot(self) -> tuple[Any, ...]:
        return self._call(SNAPSHOT, self.carry)

    def outcome(self) -> Outcome:
        if self._outcome is None:
            self._outcome = self._call(OUTCOME, self.carry)
        return self._outcome

    def result(self) -> Result:
        """In standard normal space."""
        return self._call.finish(self.outcome(), self.carry)
