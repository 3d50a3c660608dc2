"""Take a method's steps from Python, each compiled on first use and apart from the cost."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._names import Layout
from .._result import Result
from ..compilation import make_room
from ..evaluation import narrowed, require_one_each
from ..inputs import exact_values
from ..methods import GRADIENT_PRICE, Batch, Differentiate, Outcome, Simulate, Think, think
from . import _steps, _variables
from ._call_log import CallLog
from ._compiled import OUTCOME, PROPOSE, SNAPSHOT, TAKE, UPCOMING, UPDATE_KEY, CompiledSteps
from ._job import Job
from ._told_gradients import ToldGradients


class Stepper:
    """A run between two steps.

    Attributes:
        pending: the samples that await their margins, or None. Their log-weights come with them,
            or None if the method has no use for this batch. Samples that await their gradients
            come with the margin of each instead.
        for_cost: sizes the job that takes over from a surrogate, if its cost is a JAX one.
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
        self.for_cost: Callable[[Job], Job] = lambda job: job

    @functools.cached_property
    def gradients(self) -> ToldGradients:
        return ToldGradients(self.job.inputs)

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
        return self.job.earlier + int(self.carry.num_evaluations)

    @property
    def wants_gradients(self) -> bool:
        """Whether the next samples are to be told their gradients."""
        step = None if self._index == _steps.DONE else self._steps[self._index]
        return self.job.told_gradients and isinstance(step, Differentiate)

    def go_on(self, slopes: Callable[[Array, Array], Array | None] | None = None) -> None:
        """Take steps until one needs to be told. Without `slopes`, go without gradients."""
        while self._index != _steps.DONE and not isinstance(
            step := self._steps[self._index], Simulate
        ):
            if isinstance(step, Think) and step.on_host:
                self._think_on_host(step)
            elif self.wants_gradients:
                if len(kept := self.kept_gradients()) < step.size:  # pyright: ignore[reportAttributeAccessIssue]
                    return
                self.tell_gradients(np.array(list(kept.values())))
            elif slopes is None or isinstance(step, Think):
                self._take(None)
            else:
                found = slopes(*self._call(PROPOSE, self.carry, self._index))
                self._take(None if found is None else self._call.placed(found))
        is_unsound = self.done and self.job.by_default and self.outcome().status
        if is_unsound and (job := self.job.after_the_surrogate(self.num_evaluations)):
            self._go_on_by_sampling(self.for_cost(job))
            self.go_on(slopes)

    def _think_on_host(self, step: Think) -> None:
        """Outside any compiled program, so that Ctrl-C and errors come through as they are."""
        state = think(step, self.carry.state, self._call(UPDATE_KEY, self.carry))
        position = jnp.asarray(self._index + 1, int)
        self._move_to(
            dataclasses.replace(_steps.counted(self.carry, 0), state=state, position=position)
        )

    def _go_on_by_sampling(self, job: Job) -> None:
        """Sampling starts afresh, so that nothing of a poor surrogate misleads it."""
        spent = self.carry
        self.log.checks = () if job.unfolded else self.log.checks  # its margins are others
        self._begin(job)
        anew = {
            name: getattr(self.carry, name) for name in ("state", "position", "num_evaluations")
        }
        self.carry = dataclasses.replace(spent, **anew)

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

    def kept_gradients(self) -> dict[int, np.ndarray]:
        """By row, those of the waiting samples that came with their margins."""
        self.samples()
        assert self.pending is not None
        return self.gradients.kept(*map(np.asarray, self.pending))

    def tell_gradients(self, gradients: np.ndarray) -> None:
        """Give that of each sample's own margin, in the user's variables."""
        slopes = self.gradients.reader.pulled_back(np.asarray(self.samples()), gradients)
        self._take(self._call.placed(jnp.asarray(narrowed(slopes))))
        self.pending, self.log.finished = None, {}

    def trial_samples(self) -> np.ndarray | None:
        """The samples by which a told gradient is checked, until it has passed."""
        is_due = self.job.told_gradients and self.log.gradient_trial >= 0
        return self.gradients.trial_samples(self.log.gradient_trial) if is_due else None

    def tell_trial(self, margins: np.ndarray, jacobian: np.ndarray) -> None:
        """Give their margins, and the first one's gradients."""
        if not np.isnan(margins).all():
            require_one_each(jacobian[None], margins.shape[1])
        trial = self.log.gradient_trial
        self.log.gradient_trial = (
            -1 if self.gradients.passes(trial, margins, jacobian) else trial + 1
        )
        self.log.num_retries += len(margins) + GRADIENT_PRICE

    def was_just_told(self, margins: np.ndarray) -> bool:
        return _digest(margins) == self.log.last_told

    def name_margins(self, layout: Layout) -> None:
        self.job = dataclasses.replace(self.job, margin_layout=layout or self.job.margin_layout)

    def _take(self, answer: Any) -> None:
        self._move_to(self._call(TAKE, self.carry, self._index, answer))

    def snapshot(self) -> tuple[Any, ...]:
        return self.num_evaluations, *self._call(SNAPSHOT, self.carry)[1:]

    def outcome(self) -> Outcome:
        if self._outcome is None:
            self._outcome = self._call(OUTCOME, self.carry)
        return self._outcome

    def result(self, from_python: bool) -> Result:
        """In the user's variables, which have 64 bits for costs that came `from_python`."""
        complete = _variables.of_black_box if from_python else _variables.of_jax_cost
        result = complete(self._call.finish(self.outcome(), self.carry), self.job.inputs)
        return dataclasses.replace(
            _steps.with_counts_of(self.job, result),
            errors=_variables.of_errors(self.log.errors, self.job.inputs),
            num_retries=self.log.num_retries,
            _margins=self.job.margin_layout,
        )


def _digest(margins: np.ndarray) -> str:
    return hashlib.sha256(margins.tobytes()).hexdigest()
