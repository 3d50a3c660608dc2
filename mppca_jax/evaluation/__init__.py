"""From samples to margins: traced in chunks and over devices, or on the host."""

from ._blackbox import BlackBox, blackbox
from ._compiled import Compiled
from ._external import Program, external, for_inputs
from ._fingerprint import GENERATORS, Fingerprint
from ._gradient_workers import GradientWorkers, workers_for
from ._gradients import GradientReader, of_margin, require_one_each
from ._margins import (
    CostError,
    assembled,
    check_margins,
    host_margins,
    narrowed,
    same_names,
    width_of,
)
from ._pools import pool_for
from ._precision import (
    NUM_SAMPLES,
    fail_in_float64,
    has_flat_parts,
    require_precision,
    ties_are_rounding,
    underflows,
)
from ._snapshot import Snapshot, as_it_is_now, inputs_as_they_are, snapshot_of
from ._traced import (
    Unfolded,
    compiled_evaluate,
    count_margins,
    evaluate,
    flat_mesh,
    inspect,
    many_samples,
    one_sample,
    replicated,
    sharded,
    slopes,
)
from ._workers import Finished, MoreMarginsError, SimulatorDownError, Workers, down

__all__ = [
    "GENERATORS",
    "NUM_SAMPLES",
    "BlackBox",
    "Compiled",
    "CostError",
    "Fingerprint",
    "Finished",
    "GradientReader",
    "GradientWorkers",
    "MoreMarginsError",
    "Program",
    "SimulatorDownError",
    "Snapshot",
    "Unfolded",
    "Workers",
    "as_it_is_now",
    "assembled",
    "blackbox",
    "check_margins",
    "compiled_evaluate",
    "count_margins",
    "down",
    "evaluate",
    "external",
    "fail_in_float64",
    "flat_mesh",
    "for_inputs",
    "has_flat_parts",
    "host_margins",
    "inputs_as_they_are",
    "inspect",
    "many_samples",
    "narrowed",
    "of_margin",
    "one_sample",
    "pool_for",
    "replicated",
    "require_one_each",
    "require_precision",
    "same_names",
    "sharded",
    "slopes",
    "snapshot_of",
    "ties_are_rounding",
    "underflows",
    "width_of",
    "workers_for",
]
