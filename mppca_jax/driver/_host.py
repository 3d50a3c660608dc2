"""The Python loop, for every run outside a trace."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._result import Result
from ..evaluation import BlackBox
from ..evaluation._blackbox import Workers, rows
from ..evaluation._compiled import Compiled
from ..evaluation._margins import CostError
from . import _checkpoint
from ._progress import Display
from ._run import Ledger, Run
from ._stepper import Stepper
from ._steps import Job
from ._storage import save


def run(
    cost: Any, compilable: Any, job: Job, progress: bool, checkpoint: str | os.PathLike | None
) -> Result:
    """Run a black box, or else the `compilable` form of a JAX cost."""
    is_box = isinstance(cost, BlackBox)
    job = job if is_box else job.for_cost(compilable)
    current = (
        Run._of(Stepper(job), Ledger())
        if checkpoint is None
        else _checkpoint.resume(checkpoint, job, cost)
    )
    stepper, display = current._stepper, Display(job)
    compiled = Compiled(stepper.job.view_of(compilable), job.inputs)

    def keep(finished: int = 0) -> None:
        if checkpoint is not None:
            save(checkpoint, current)
        display.count(current.num_evaluations + finished)

    with (
        contextlib.closing(display),
        Workers(cost) if is_box else contextlib.nullcontext() as workers,
    ):
        while True:
            stepper.go_on(compiled.slopes if job.plan.gradients else None)
            if progress:
                display.show(*stepper.snapshot())
            keep()  # a path that cannot be written fails before any simulation
            if stepper.done:
                return current._result()
            if workers is None:
                margins, errors, retries = compiled.margins(
                    stepper.samples(), must_run=stepper.num_evaluations == 0
                )
                stepper.tell(margins)
                ledger = current._ledger
                ledger.asked, ledger.partial = None, None
                ledger.errors, ledger.num_retries = (
                    ledger.errors + errors,
                    ledger.num_retries + retries,
                )
            else:
                # Chunks hold back an executor's workers, so they are used only where they pay.
                chunked = checkpoint is not None or cost.executor is None
                size = cost.chunk_size if chunked else stepper.job.plan.batch_size
                current._take(_simulate(current, workers, current.ask(), size, keep))


def _simulate(
    current: Run, workers: Workers, values: Any, chunk_size: int, keep: Callable[[int], None]
) -> np.ndarray:
    """The margins of the asked batch, going on from those that the run already holds."""
    ledger, plan = current._ledger, current._stepper.job.plan
    margins = np.empty((0, plan.num_margins)) if ledger.partial is None else ledger.partial
    while len(margins) < len(current._stepper.samples()):
        chunk = rows(values, slice(len(margins), len(margins) + chunk_size))
        known = current.num_evaluations > 0 or not np.isnan(margins).all()
        new, errors = workers.evaluate(chunk, margins.shape[1] if known else None)
        if not known and len(errors) == len(new) >= 16:
            raise CostError(
                f"The cost raised on all of its first {len(new)} samples, with {errors[0]}. Check "
                "that it takes one sample (or set batched=True), and that an executor can "
                "pickle it."
            )
        margins = np.concatenate(
            [margins if known else np.full((len(margins), new.shape[1]), np.nan), new]
        )
        for index, text in sorted(errors.items()):
            ledger.errors += ((jax.tree.map(lambda leaf: leaf.tolist(), rows(chunk, index)), text),)
        ledger.partial, ledger.num_retries = margins, ledger.num_retries + workers.num_retries
        workers.num_retries = 0
        keep(len(margins))
    return margins
