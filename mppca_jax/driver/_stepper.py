"""Take a method's steps from Python, each compiled on first use and apart from the cost."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._names import Layout
from .._result import Result
from ..compilation import make_room
from ..evaluation import narrowed
from ..inputs import exact_values
from ..methods import Batch, CrossEntropy, Outcome, Simulate, Think, think
from . import _steps, _variables
from ._call_log import CallLog
from ._compiled import OUTCOME, PROPOSE, SNAPSHOT, TAKE, UPCOMING, UPDATE_KEY, CompiledSteps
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
        log: CallLog,
        carry: _steps.Carry | None = None,
        pending: tuple[Array, Array | None] | None = None,
    ) -> None:
        self._begin(job, carry)
        self.log, self.pending = log, pending

    def _begin(self, job: Job, carry: _steps.Carry | None = None) -> None:
        make_room(repr((job.method, job.plan)))
        self.job, self._steps, self._call = job, job.steps, CompiledSteps(job)
        self._move_to(self._call.start() if carry is None else carry)

    def _move_to(self, carry: _steps.Carry) -> None:
        self.carry, self._index, self._outcome = carry, int(self._call(UPCOMING, carry)), None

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
        while self._index != _steps.DONE and not isinstance(
            step := self._steps[self._index], Simulate
        ):
            if isinstance(step, Think) and step.on_host:
                self._think_on_host(step)
            elif slopes is None or isinstance(step, Think):
                self._take(None)
            else:
                self._take(self._call.placed(slopes(*self._call(PROPOSE, self.carry, self._index))))
        if self.done and self.job.by_default and self.job.open_ended and self.outcome().status:
            self._go_on_by_sampling()

    def _think_on_host(self, step: Think) -> None:
        """Outside any compiled program, so that Ctrl-C and errors come through as they are."""
        state = think(step, self.carry.state, self._call(UPDATE_KEY, self.carry))
        position = jnp.asarray(self._index + 1, int)
        self._move_to(
            dataclasses.replace(_steps.counted(self.carry, 0), state=state, position=position)
        )

    def _go_on_by_sampling(self) -> None:
        """Sampling starts afresh, so that nothing of a poor surrogate misleads it."""
        spent = self.carry
        self._begin(self.job.remade(CrossEntropy()))
        self.carry = dataclasses.replace(
            spent, state=self.carry.state, position=self.carry.position
        )

    def samples(self) -> Array:
        """The samples to evaluate next, in standard normal space."""
        if self.pending is None:
            self.pending = self._call(PROPOSE, self.carry, self._index)
        return self.pending[0]

    def values(self) -> Any:
        """The same samples in the user's variables, in 64 bits."""
        return exact_values(self.job.inputs, self.samples())

    def tell(self, margins: Any) -> None:
        """Give the margins of `samples`. The first batch settles how many each sample has."""
        assert self.pending is not None
        if self.job.unfolded and margins.shape[1] == 1:  # a checkpoint, taken up by ask and tell
            margins = margins.repeat(self.job.plan.num_margins, axis=1)
        if (width := margins.shape[1]) != (expected := self.job.plan.num_margins):
            if self.num_evaluations:
                raise ValueError(f"Earlier costs had {expected} margins each; these have {width}.")
            self._begin(self.job.planned(num_margins=width))
            self.go_on()
        self.prepare()
        x, log_weights = self.pending
        if log_weights is None:
            self._move_to(_steps.counted(self.carry, len(x)))
        else:
            # A resumed run can be done before its waiting batch, which its first step still takes.
            self._index = max(self._index, 0)
            self._take(Batch(x, jnp.asarray(self._call.placed(margins)), log_weights))
        self.pending, self.log.finished = None, {}

    def tell_from_python(self, margins: np.ndarray) -> None:
        """`tell`, for 64-bit margins."""
        self.tell(narrowed(margins))
        self.log.last_told = _digest(margins)

    def was_just_told(self, margins: np.ndarray) -> bool:
        return _digest(margins) == self.log.last_told

    def name_margins(self, layout: Layout) -> None:
        self.job = dataclasses.replace(self.job, margin_layout=layout or self.job.margin_layout)

    def _take(self, answer: Any) -> None:
        self._move_to(self._call(TAKE, self.carry, self._index, answer))

    def snapshot(self) -> tuple[Any, ...]:
        return self._call(SNAPSHOT, self.carry)

    def outcome(self) -> Outcome:
        if self._outcome is None:
            self._outcome = self._call(OUTCOME, self.carry)
        return self._outcome

    def result(self, from_python: bool) -> Result:
        """In the user's variables, which have 64 bits for costs that came `from_python`."""
        complete = _variables.of_black_box if from_python else _variables.of_jax_cost
        return dataclasses.replace(
            complete(self._call.finish(self.outcome(), self.carry), self.job.inputs),
            errors=_variables.of_errors(self.log.errors, self.job.inputs),
            num_retries=self.log.num_retries,
            _margins=self.job.margin_layout,
        )


def _digest(margins: np.ndarray) -> str:
    return hashlib.sha256(margins.tobytes()).hexdigest()
