"""From samples to margins: traced in chunks and over devices, or on the host."""

from ._blackbox import BlackBox, blackbox
from ._compiled import Compiled
from ._external import Program, external, for_inputs
from ._margins import CostError, assembled, host_margins, same_names, width_of
from ._precision import NUM_SAMPLES, fail_in_float64, require_precision, underflows
from ._snapshot import Snapshot, as_it_is_now, inputs_as_they_are
from ._traced import (
    Unfolded,
    compiled_evaluate,
    count_margins,
    evaluate,
    flat_mesh,
    inspect,
    one_sample,
    replicated,
    sharded,
    slopes,
)
from ._workers import Finished, MoreMarginsError, SimulatorDownError, Workers, down

__all__ = [
    "NUM_SAMPLES",
    "BlackBox",
    "Compiled",
    "CostError",
    "Finished",
    "MoreMarginsError",
    "Program",
    "SimulatorDownError",
    "Snapshot",
    "Unfolded",
    "Workers",
    "as_it_is_now",
    "assembled",
    "blackbox",
    "compiled_evaluate",
    "count_margins",
    "down",
    "evaluate",
    "external",
    "fail_in_float64",
    "flat_mesh",
    "for_inputs",
    "host_margins",
    "inputs_as_they_are",
    "inspect",
    "one_sample",
    "replicated",
    "require_precision",
    "same_names",
    "sharded",
    "slopes",
    "underflows",
    "width_of",
]
