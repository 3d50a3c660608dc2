"""The steps of `_steps.py` as the stepper calls them, with a run's limits as arrays if they may be.

Then runs that differ only in their budget or target share their compiled steps.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..compilation import Function, plainly, programs_for
from ..methods import Batch, Differentiate, Simulate, Think
from . import _progress, _steps
from ._job import Job
from ._steps import Carry


class _Given(eqx.Module):
    shaped: Job
    limits: tuple[Any, Any] | None

    @property
    def job(self) -> Job:
        if self.limits is None:
            return self.shaped
        return self.shaped.planned(max_batches=self.limits[0], target_cov=self.limits[1])


def _shared(function: Callable[..., Any], **options: bool) -> Function:
    @functools.wraps(function)
    def call(carry: Carry, given: _Given, *rest: Any) -> Any:
        return function(carry, given.job, *rest)

    return Function(call, **options)


_START, _FINISH = Function(_steps.start), Function(_steps.finish)
UPCOMING, OUTCOME = _shared(_steps.upcoming), _shared(_steps.outcome_of)
SNAPSHOT, UPDATE_KEY = _shared(_progress.snapshot), _shared(_steps.update_key)
PROPOSE = _shared(_steps.propose, heavy=True)
# The state is donated, since a small step would otherwise spend its time copying it.
TAKE = _shared(_steps.take, heavy=True, donates=True)


class CompiledSteps:
    """The compiled steps of one job. They never see the inputs, so they serve all of them."""

    def __init__(self, job: Job) -> None:
        bare = dataclasses.replace(
            job,
            inputs=None,
            limit=0,
            open_ended=False,
            by_default=False,
            margin_layout=(),
            drawn=(),
            surveyed=job.surveyed if job.plan.coarse else None,
            told_gradients=False,
            earlier=0,
        )
        # A class among the method's settings is the user's code, which is never kept on disk.
        holds_code = any(isinstance(value, type) for value in vars(job.method).values())
        self._programs, limits = None if holds_code else programs_for(bare), None
        self._call = self._programs or plainly
        if self._programs and (shape := job.method._shape_of(job.plan)):
            whole, real = map(jax.dtypes.canonicalize_dtype, (int, float))
            limits = np.array(job.plan.max_batches, whole), np.array(job.plan.target_cov or 0, real)
            bare, limits = dataclasses.replace(bare, plan=shape), jax.device_put(limits)
        self._bare, self._steps = bare, job.steps
        shaped = dataclasses.replace(bare, warm_start=None, parts=None, surveyed=None)
        self._given = _Given(shaped, limits)

    def start(self) -> Carry:
        if not self._programs or not self._programs.has(_START, self._bare):
            _steps.require_memory(self._bare)
        return self._call(_START, self._bare)

    def __call__(self, function: Function, carry: Carry, *rest: Any) -> Any:
        return self._call(function, carry, self._given, *rest)

    def finish(self, outcome: Any, carry: Carry) -> Any:
        # A compiled function would copy the tables, and be compiled again for each size of them.
        tables = {name: getattr(outcome, name) for name in ("proposal", "history", "failures")}
        bare = dataclasses.replace(outcome, predicted=None, **dict.fromkeys(tables))
        result = self._call(_FINISH, bare, dataclasses.replace(carry, state=None))
        return dataclasses.replace(result, _predicted=outcome.predicted, **tables)

    def placed(self, answer: Any) -> Any:
        return self._programs.placed(answer) if self._programs else answer

    def prepare(self, carry: Carry) -> None:
        """Have the steps that nearly every run takes compiled side by side."""
        job = self._given.shaped
        if not self._programs or (kind := jax.tree.structure(job)) in self._programs.prepared:
            return
        self._programs.prepared.add(kind)
        prepare = self._programs.prepare

        def like(*shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, carry.nan_example.dtype)

        for index in job.method._usual_steps(job.plan):
            step, answer, plan = self._steps[index], None, job.plan
            if isinstance(step, Simulate):
                size = step.size
                answer = Batch(like(size, plan.dim), like(size, plan.num_margins), like(size))
            elif isinstance(step, Differentiate):
                answer = like(step.size, plan.dim)
            if not isinstance(step, Think):
                prepare(PROPOSE, carry, self._given, index)
            prepare(TAKE, carry, self._given, index, answer)
        prepare(OUTCOME, carry, self._given)
