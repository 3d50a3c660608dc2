"""The Python loop, for every run outside a trace."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .._result import Result
from ..evaluation import (
    BlackBox,
    Compiled,
    Finished,
    SimulatorDownError,
    Workers,
    assembled,
    width_of,
)
from ..inputs import exact_values, on_device
from . import _checkpoint
from ._checkpoint import Checkpoint
from ._description import describe
from ._job import Job
from ._ledger import Ledger
from ._progress import Display
from ._run import Run
from ._stepper import Stepper


def run(
    cost: Any, compilable: Any, job: Job, progress: bool, path: str | os.PathLike | None
) -> Result:
    """Run a black box, or else the `compilable` form of a JAX cost."""
    is_box = isinstance(cost, BlackBox)
    job, function = (job, cost.function) if is_box else (job.for_cost(compilable), cost)
    with contextlib.ExitStack() as stack:
        checkpoint = None if path is None else stack.enter_context(_checkpoint.opened(path))
        workers = stack.enter_context(Workers(cost)) if is_box else None
        current = checkpoint and checkpoint.resume(job, function)
        if current is None:
            if workers:
                job = job.remade(job.method, workers.pool.workers)
            description = describe((function, job.inputs)) if checkpoint else ""
            current = Run._of(Stepper(job), Ledger(cost_description=description))
        stepper, display = current._stepper, stack.enter_context(contextlib.closing(Display(job)))
        if workers:
            source = _Box(current, workers, checkpoint, display.count)
        else:
            if job.by_default:  # a checkpoint may hold another method
                job = stepper.job.for_cost(compilable)
            source = _Jax(current, compilable, job.plan.gradients, checkpoint is not None)
            stepper.prepare()
        try:
            if checkpoint:
                checkpoint.require_same_costs(current, source.again)
            while True:
                stepper.name_margins(workers.layout if workers else job.margin_layout)
                stepper.go_on(source.slopes)
                if progress:
                    display.total = stepper.job.plan.budget
                    display.show(*stepper.snapshot())
                if checkpoint:  # a path that cannot be written fails before any simulation
                    if not stepper.done:
                        stepper.samples()  # the journal refers to their rows
                    checkpoint.save(current)
                display.count(current.num_evaluations)
                if stepper.done:
                    return current._result(exact=is_box)
                source.take_batch()
        except SimulatorDownError as error:
            error.run = current
            error.add_note(
                f"Once it is back, call estimate again to resume from {path}."
                if checkpoint
                else "To go on later, call mj.save(path, error.run), where a console has the error "
                "as sys.last_value, and then estimate with checkpoint=path."
            )
            raise


class _Jax:
    """Margins and slopes from a compiled cost."""

    def __init__(self, current: Run, cost: Any, gradients: bool, keeps_checks: bool) -> None:
        job = current._stepper.job
        self._run, self._keeps_checks = current, keeps_checks
        self._compiled = Compiled(job.view_of(cost), on_device(job.inputs))
        self.slopes = self._compiled.slopes if gradients else None

    def take_batch(self) -> None:
        stepper, ledger = self._run._stepper, self._run._ledger
        x = stepper.samples()
        margins, errors, retries = self._compiled.margins(x, must_run=stepper.num_evaluations == 0)
        if self._keeps_checks:
            ledger.check_by(np.asarray(x), np.asarray(margins))
        stepper.tell(margins)
        ledger.finished, ledger.errors = {}, ledger.errors + errors
        ledger.num_retries += retries

    def again(self, x: np.ndarray) -> tuple[np.ndarray, None]:
        self._run._ledger.num_retries += len(x)
        return np.asarray(self._compiled.margins(x, must_run=True)[0]), None  # pyright: ignore[reportArgumentType]


class _Box:
    """Margins from a black box, each kept as soon as it is in."""

    slopes = None

    def __init__(
        self,
        current: Run,
        workers: Workers,
        checkpoint: Checkpoint | None,
        show: Callable[[int], None],
    ) -> None:
        self._run, self._workers, self._checkpoint, self._show = current, workers, checkpoint, show
        workers.num_retries = current._ledger.num_retries

    def take_batch(self) -> None:
        current, ledger = self._run, self._run._ledger
        values, x, spent = (
            current.ask(),
            np.asarray(current._stepper.samples()),
            current.num_evaluations,
        )
        width = current._stepper.job.plan.num_margins if spent else None
        for margins in ledger.finished.values():
            width = width_of(margins[None], width)
        rows = np.setdiff1d(np.arange(len(x)), list(ledger.finished))
        try:
            with contextlib.closing(self._workers.evaluate(values, rows)) as calls:
                for finished in calls:
                    width = width_of(finished.margins, width)
                    self._keep(x, finished)
                    self._show(spent + len(ledger.finished))
        except BaseException:
            ledger.num_retries = self._workers.num_retries
            if self._checkpoint:  # so that the one file holds everything
                with contextlib.suppress(OSError):
                    self._checkpoint.save(current)
            raise
        ledger.num_retries = self._workers.num_retries
        # The order in which calls end must not show in the result.
        ledger.errors = _in_order(ledger.errors, x)
        current._take(assembled([ledger.finished[row] for row in range(len(x))], width))

    def _keep(self, x: np.ndarray, finished: Finished) -> None:
        if self._checkpoint:
            self._checkpoint.note(x, finished, self._workers.num_retries)
        self._run._ledger.add(x, *finished)

    def again(self, x: np.ndarray) -> tuple[np.ndarray, str | None]:
        values, found = exact_values(self._run._stepper.job.inputs, x), Ledger()
        for finished in self._workers.evaluate(values, np.arange(len(x))):
            found.add(x, *finished)
        self._workers.num_retries += len(x)
        self._run._ledger.num_retries = self._workers.num_retries
        margins = [found.finished[row] for row in range(len(x))]
        return assembled(margins, max(map(len, margins))), next((e for _, e in found.errors), None)


def _in_order(errors: tuple[tuple[Any, str], ...], x: np.ndarray) -> tuple[tuple[Any, str], ...]:
    """With the errors of the batch `x` sorted by row, after all earlier ones."""
    rows = {sample.tobytes(): row for row, sample in enumerate(x)} if errors else {}

    def row_of(error: tuple[Any, str]) -> int:
        return rows.get(error[0].tobytes(), -1) if isinstance(error[0], np.ndarray) else -1

    return tuple(sorted(errors, key=row_of))
