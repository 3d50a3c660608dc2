"""Where the Python loop gets a batch's margins: a compiled JAX cost, or a black box."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ..driver import CallLog, Stepper
from ..evaluation import Compiled, Finished, MoreMarginsError, Workers, assembled, width_of
from ..inputs import exact_values, on_device
from ..storage import Checkpoint


class FromJax:
    """Margins and slopes from a compiled cost."""

    def __init__(self, stepper: Stepper, cost: Any, gradients: bool, keeps_checks: bool) -> None:
        job = stepper.job
        self._stepper, self._keeps_checks = stepper, keeps_checks
        self._compiled = Compiled(job.view_of(cost), on_device(job.inputs))
        self.slopes = self._compiled.slopes if gradients else None

    def take_batch(self) -> None:
        stepper, log = self._stepper, self._stepper.log
        x = stepper.samples()
        margins, errors, retries = self._compiled.margins(x, must_run=stepper.num_evaluations == 0)
        if self._keeps_checks:
            log.check_by(np.asarray(x), np.asarray(margins))
        stepper.tell(margins)
        log.errors += errors
        log.num_retries += retries

    def again(self, x: np.ndarray) -> tuple[np.ndarray, None]:
        self._stepper.log.num_retries += len(x)
        return np.asarray(self._compiled.margins(x, must_run=True)[0]), None  # pyright: ignore[reportArgumentType]


class FromBlackBox:
    """Margins from a black box, each kept as soon as it is in."""

    slopes = None

    def __init__(
        self,
        stepper: Stepper,
        workers: Workers,
        checkpoint: Checkpoint | None,
        show: Callable[[int], None],
    ) -> None:
        self._stepper, self._workers, self._checkpoint, self._show = (
            stepper,
            workers,
            checkpoint,
            show,
        )
        workers.num_retries = stepper.log.num_retries

    def take_batch(self) -> None:
        try:
            self._take_batch()
        except MoreMarginsError:
            if self._stepper.num_evaluations:
                raise
            # The first runs had set the margins. They are made again, and now count as failed.
            log = self._stepper.log
            self._workers.num_retries += len(log.finished) + 1
            log.finished, log.errors, log.checks, self._workers.sound = {}, (), (), None
            if self._checkpoint:
                self._checkpoint.save(self._stepper)
            self.take_batch()

    def _take_batch(self) -> None:
        stepper, log = self._stepper, self._stepper.log
        values, x, spent = stepper.values(), np.asarray(stepper.samples()), stepper.num_evaluations
        width = stepper.job.plan.num_margins if spent else None
        for margins in log.finished.values():
            width = width_of(margins[None], width)
        rows = np.setdiff1d(np.arange(len(x)), list(log.finished))
        try:
            with contextlib.closing(self._workers.evaluate(values, rows)) as calls:
                for finished in calls:
                    width = width_of(finished.margins, width)
                    self._keep(x, finished)
                    self._show(spent + len(log.finished))
        except BaseException:
            log.num_retries = self._workers.num_retries
            if self._checkpoint:  # so that the one file holds everything
                with contextlib.suppress(OSError):
                    self._checkpoint.save(stepper, ended=True)
            raise
        log.num_retries = self._workers.num_retries
        # The order in which calls end must not show in the result.
        log.errors = _in_order(log.errors, x)
        stepper.tell_from_python(assembled([log.finished[row] for row in range(len(x))], width))

    def _keep(self, x: np.ndarray, finished: Finished) -> None:
        if self._checkpoint:
            self._checkpoint.note(self._stepper, x, finished, self._workers.num_retries)
        self._stepper.log.add(x, *finished)

    def again(self, x: np.ndarray) -> tuple[np.ndarray, str | None]:
        values, found = exact_values(self._stepper.job.inputs, x), CallLog()
        for finished in self._workers.evaluate(values, np.arange(len(x))):
            found.add(x, *finished)
        self._workers.num_retries += len(x)
        self._stepper.log.num_retries = self._workers.num_retries
        margins = [found.finished[row] for row in range(len(x))]
        return assembled(margins, max(map(len, margins))), next((e for _, e in found.errors), None)


def _in_order(errors: tuple[tuple[Any, str], ...], x: np.ndarray) -> tuple[tuple[Any, str], ...]:
    """With the errors of the batch `x` sorted by row, after all earlier ones."""
    rows = {sample.tobytes(): row for row, sample in enumerate(x)} if errors else {}

    def row_of(error: tuple[Any, str]) -> int:
        return rows.get(error[0].tobytes(), -1) if isinstance(error[0], np.ndarray) else -1

    return tuple(sorted(errors, key=row_of))
