"""The Python loop for black boxes and checkpoints."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._result import Result
from ..evaluation import BlackBox, _traced
from ..evaluation._blackbox import Workers, rows
from ..evaluation._margins import CostError
from ..evaluation._snapshot import as_it_is_now
from . import _checkpoint
from ._progress import Display, snapshot
from ._run import Run
from ._steps import Job
from ._storage import save

_evaluate = eqx.filter_jit(_traced.evaluate)


def run(cost: Any, job: Job, progress: bool, checkpoint: str | os.PathLike | None) -> Result:
    is_box = isinstance(cost, BlackBox)
    if not is_box:
        job = job.with_margins(_traced.count_margins(cost, job.inputs))
    current = Run._of(job) if checkpoint is None else _checkpoint.resume(checkpoint, job, cost)
    display, traced = Display(job), None if is_box else as_it_is_now(cost, job.inputs)

    def keep(finished: int = 0) -> None:
        if checkpoint is not None:
            save(checkpoint, current)
        display.count(current.num_evaluations + finished)

    with (
        contextlib.closing(display),
        Workers(cost) if is_box else contextlib.nullcontext() as workers,
    ):
        if progress:
            display.show(*snapshot(current._job, current._carry))
        keep()  # a path that cannot be written fails now, before any simulation
        while not current.done:
            values = current.ask()
            if workers is None:
                margins = np.asarray(_evaluate(traced, job.inputs, current._ledger.asked[0]))
            else:
                # Chunks hold back an executor's workers, so they are used only where they pay.
                chunked = checkpoint is not None or cost.executor is None
                size = cost.chunk_size if chunked else job.plan.batch_size
                margins = _simulate(current, workers, values, size, keep)
            current._take(margins)
            keep()
            if progress:
                display.show(*current._snapshot)
    return current._result()


def _simulate(
    current: Run, workers: Workers, values: Any, chunk_size: int, keep: Callable[[int], None]
) -> np.ndarray:
    """The margins of the asked batch, going on from those that the run already holds."""
    ledger, plan = current._ledger, current._job.plan
    margins = np.empty((0, plan.num_margins)) if ledger.partial is None else ledger.partial
    while len(margins) < plan.batch_size:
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
