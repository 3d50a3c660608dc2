"""The Python loop, for every run outside a trace."""

import contextlib
import os
from typing import Any

from .._result import Result
from ..driver import CallLog, Display, Job, Stepper, run_of
from ..evaluation import BlackBox, SimulatorDownError, Workers, for_inputs
from ..storage import describe, open_checkpoint
from ._sources import FromBlackBox, FromJax


def run_from_python(
    cost: Any, compilable: Any, job: Job, progress: bool, path: str | os.PathLike | None
) -> Result:
    """Run a black box, or else the `compilable` form of a JAX cost."""
    is_box = isinstance(cost, BlackBox)
    cost = for_inputs(cost, job.inputs) if is_box else cost
    job, function = (job, cost.function) if is_box else (job.for_cost(compilable), cost)
    with contextlib.ExitStack() as stack:
        checkpoint = None if path is None else stack.enter_context(open_checkpoint(path, function))
        workers = stack.enter_context(Workers(cost)) if is_box else None
        stepper = checkpoint and checkpoint.resume(job)
        if stepper is None:
            if workers:
                job = job.remade(job.method, workers.pool.workers)
            description = describe((function, job.inputs)) if checkpoint else ""
            stepper = Stepper(job, CallLog(cost_description=description))
        display = stack.enter_context(contextlib.closing(Display(job.plan.budget)))
        if workers:
            source = FromBlackBox(stepper, workers, checkpoint, display.count)
        else:
            if job.by_default:  # a checkpoint may hold another method
                job = stepper.job.for_cost(compilable)
            source = FromJax(stepper, compilable, job.plan.gradients, checkpoint is not None)
            stepper.prepare()
        try:
            if checkpoint:
                checkpoint.require_same_costs(stepper, source.again)
            while True:
                stepper.name_margins(workers.layout if workers else job.margin_layout)
                stepper.go_on(source.slopes)
                if progress:
                    display.total = stepper.job.plan.budget
                    display.show(*stepper.snapshot())
                if checkpoint:  # a path that cannot be written fails before any simulation
                    if not stepper.done:
                        stepper.samples()  # the journal refers to their rows
                    checkpoint.save(stepper)
                display.count(stepper.num_evaluations)
                if stepper.done:
                    return stepper.result(from_python=is_box)
                source.take_batch()
        except SimulatorDownError as error:
            error.run = run_of(stepper)
            error.add_note(
                f"Once it is back, call estimate again to resume from {path}."
                if checkpoint
                else "To go on later, call mj.save(path, error.run), where a console has the error "
                "as sys.last_value, and then estimate with checkpoint=path."
            )
            raise
