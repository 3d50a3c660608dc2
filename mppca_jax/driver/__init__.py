"""How a method's steps are driven: `_steps.py` has the loop, under `jit` and from Python alike."""

from ._call_log import CallLog
from ._choice import wants_surrogate
from ._job import MULTIPLE, Job, checked_limits, make_job
from ._one_program import run_as_one_program
from ._progress import Display
from ._run import Run, run_of, stepper_of
from ._stepper import Stepper
from ._steps import (
    Carry,
    bytes_needed,
    finish,
    require_memory,
    start,
    start_within,
    warn_if_unreliable,
)
from ._told_gradients import ToldGradients
from ._variables import with_plain_limit, with_rounding_checked, with_unsteered_noise

__all__ = [
    "MULTIPLE",
    "CallLog",
    "Carry",
    "Display",
    "Job",
    "Run",
    "Stepper",
    "ToldGradients",
    "bytes_needed",
    "checked_limits",
    "finish",
    "make_job",
    "require_memory",
    "run_as_one_program",
    "run_of",
    "start",
    "start_within",
    "stepper_of",
    "wants_surrogate",
    "warn_if_unreliable",
    "with_plain_limit",
    "with_rounding_checked",
    "with_unsteered_noise",
]
