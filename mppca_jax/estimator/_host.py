"""The Python loop, for every run outside a trace."""

import contextlib
from typing import Any

from .._result import Result
from ..driver import CallLog, Display, Job, Stepper, run_of
from ..evaluation import BlackBox, SimulatorDownError, for_inputs, workers_for
from ..inputs import functions_of
from ..storage import Model, open_checkpoint
from ._request import Request
from ._sources import FromBlackBox, FromJax


def run_from_python(cost: Any, compilable: Any, job: Job, request: Request) -> Result:
    """Run a black box, or else the `compilable` form of a JAX cost."""
    is_box, path, checkpoint = isinstance(cost, BlackBox), request.checkpoint, None
    cost = for_inputs(cost, job.inputs) if is_box else cost
    job, function = (job, cost.function) if is_box else (job.for_cost(compilable), cost)
    # A black box that goes down hands back its run, which may then become a checkpoint.
    functions = [function if is_box else compilable, *functions_of(job.inputs)]
    model = Model(functions if is_box or path else [], path, cost.gradient if is_box else None)
    with contextlib.ExitStack() as stack:
        if path:
            opened = open_checkpoint(path, function, model, request.assume_same_model)
            checkpoint = stack.enter_context(opened)
        workers, differentiating = workers_for(cost, job.inputs, stack) if is_box else (None, None)
        stepper = checkpoint and checkpoint.resume(job)
        if stepper is None:
            job = job.remade(job.method, workers.pool.workers) if workers else job
            stepper = Stepper(job, CallLog())
        display = stack.enter_context(contextlib.closing(Display(job.plan.budget)))
        if workers:
            source = FromBlackBox(stepper, workers, differentiating, checkpoint, display.count)
        else:
            source = FromJax(stepper, compilable, checkpoint is not None)
            stepper.prepare()
        try:
            if checkpoint:
                checkpoint.require_same_costs(stepper, source.again)
            source.check_gradient()
            while True:
                stepper.name_margins(workers.layout if workers else job.margin_layout)
                stepper.go_on(source.slopes)
                if request.progress:
                    display.total = stepper.job.earlier + stepper.job.plan.budget
                    display.show(*stepper.snapshot())
                if checkpoint:  # a path that cannot be written fails before any simulation
                    if not stepper.done:
                        stepper.samples()  # the journal refers to their rows
                    checkpoint.save(stepper, ended=stepper.done)
                display.count(stepper.num_evaluations)
                if stepper.done:
                    return stepper.result(from_python=is_box)
                source.take_batch()
        except SimulatorDownError as error:
            stepper.log.model = model.record(stepper.log.model, ended=True)
            error.run = run_of(stepper)
            error.add_note(
                f"Once it is back, call estimate again to resume from {path}."
                if checkpoint
                else "To go on later, call mj.save(path, error.run), where a console has the error "
                "as sys.last_value, and then estimate with checkpoint=path."
            )
            raise
