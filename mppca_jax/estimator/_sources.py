"""Where the Python loop gets a batch's margins: a compiled JAX cost, or a black box."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from ..driver import CallLog, Stepper
from ..evaluation import (
    Compiled,
    CostError,
    Finished,
    GradientWorkers,
    MoreMarginsError,
    Workers,
    assembled,
    of_margin,
    width_of,
)
from ..inputs import exact_values, on_device
from ..storage import Checkpoint


class FromJax:
    """Margins and slopes from a compiled cost."""

    def __init__(self, stepper: Stepper, cost: Any, keeps_checks: bool) -> None:
        self._stepper, self._cost, self._keeps_checks = stepper, cost, keeps_checks
        self._inputs = on_device(stepper.job.inputs)
        stepper.for_cost = lambda job: job.for_cost(cost)
        # It is asked only at a step that takes gradients. A stored run's cost may have none.
        self._has_slopes = functools.cache(lambda: stepper.job.for_cost(cost).plan.gradients)

    @property
    def _compiled(self) -> Compiled:
        """A job that takes over from a surrogate may unfold the cost."""
        return Compiled(self._stepper.job.view_of(self._cost), self._inputs)

    def slopes(self, x: Array, margin: Array) -> Array | None:
        return self._compiled.slopes(x, margin) if self._has_slopes() else None

    def check_gradient(self) -> None:
        """JAX's own needs no check."""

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
    """Margins and gradients from a black box, each kept as soon as it is in."""

    slopes = None

    def __init__(
        self,
        stepper: Stepper,
        workers: Workers,
        differentiating: GradientWorkers | None,
        checkpoint: Checkpoint | None,
        show: Callable[[int], None],
    ) -> None:
        self._stepper, self._checkpoint, self._show = stepper, checkpoint, show
        self._workers, self._differentiating = workers, differentiating
        workers.num_retries = stepper.log.num_retries

    def check_gradient(self) -> None:
        stepper, workers = self._stepper, self._differentiating
        while workers and (x := stepper.trial_samples()) is not None:
            values, first = exact_values(stepper.job.inputs, x), np.arange(1)
            ((_, answer, error),) = workers.evaluate(values, first)
            margins, jacobians = workers.split(answer)
            skipped = int(workers is self._workers)
            found = self._simulated(x[skipped:])
            rows = [*margins[:skipped], *(found.finished[row] for row in range(len(x) - skipped))]
            stepper.log.num_retries = self._workers.num_retries
            try:
                stepper.tell_trial(assembled(rows, max(map(len, rows))), jacobians[0])
            except CostError as refusal:
                raise CostError(f"{refusal} It raised {error}") if error else refusal from None
            self._workers.num_retries = stepper.log.num_retries

    def take_batch(self) -> None:
        try:
            self._take_gradients() if self._stepper.wants_gradients else self._take_batch()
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

        def keep(finished: Finished) -> None:
            nonlocal width
            finished = self._margins_in(finished, x)
            width = width_of(finished.margins, width)
            self._note(x, finished)
            log.add(x, *finished)
            self._show(spent + len(log.finished))

        self._finish(self._workers, values, len(x), keep)
        # The order in which calls end must not show in the result.
        log.errors = _in_order(log.errors, x)
        stepper.tell_from_python(assembled([log.finished[row] for row in range(len(x))], width))

    def _take_gradients(self) -> None:
        """A gradient that cannot be had is NaN, and changes no sample's margins."""
        stepper, workers, log = self._stepper, self._differentiating, self._stepper.log
        log.finished |= stepper.kept_gradients()
        assert workers is not None and stepper.pending is not None
        x, margin = map(np.asarray, stepper.pending)

        def keep(finished: Finished) -> None:
            jacobians = workers.split(finished.margins)[1]
            own = np.array(list(map(of_margin, jacobians, margin[finished.rows])))
            self._note(x, Finished(finished.rows, own))
            log.finished.update(zip(finished.rows.tolist(), own, strict=True))

        self._finish(workers, stepper.values(), len(x), keep)
        stepper.tell_gradients(np.array([log.finished[row] for row in range(len(x))]))

    def _finish(
        self, workers: Workers, values: Any, size: int, keep: Callable[[Finished], None]
    ) -> None:
        """Make the calls that the waiting batch still lacks."""
        log = self._stepper.log
        rows = np.setdiff1d(np.arange(size), list(log.finished))
        try:
            with contextlib.closing(workers.evaluate(values, rows)) as calls:
                for finished in calls:
                    keep(finished)
        except BaseException:
            log.num_retries = self._num_retries(workers)
            if self._checkpoint:  # so that the one file holds everything
                with contextlib.suppress(OSError):
                    self._checkpoint.save(self._stepper, ended=True)
            raise
        log.num_retries = self._num_retries(workers)

    def _num_retries(self, workers: Workers) -> int:
        if workers is not self._workers:
            self._workers.num_retries += workers.num_retries
            workers.num_retries = 0
        return self._workers.num_retries

    def _margins_in(self, finished: Finished, x: np.ndarray) -> Finished:
        """Gradients that came with them are kept, in case the method asks."""
        if not isinstance(self._workers, GradientWorkers):
            return finished
        margins, jacobians = self._workers.split(finished.margins)
        self._stepper.gradients.keep(x[finished.rows], jacobians)
        return finished._replace(margins=margins)

    def _note(self, x: np.ndarray, finished: Finished) -> None:
        if self._checkpoint:
            self._checkpoint.note(self._stepper, x, finished, self._workers.num_retries)

    def _simulated(self, x: np.ndarray) -> CallLog:
        values, found = exact_values(self._stepper.job.inputs, x), CallLog()
        for finished in self._workers.evaluate(values, np.arange(len(x))):
            found.add(x, *self._margins_in(finished, x))
        return found

    def again(self, x: np.ndarray) -> tuple[np.ndarray, str | None]:
        found = self._simulated(x)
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
