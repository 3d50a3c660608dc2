"""Simulators that run step by step, and splitting in time with a learnt score."""

from ._passes import Particles
from ._pilot import Pilot, checked, rest_of_budget, wins, with_answer
from ._plain import NUM_TRIALS, PlainPasses, examined
from ._process import Process, Shapes, process, shapes_of
from ._sizes import Sizes, Splitting, pilot_size, sizes_for
from ._splitting import Passes, as_one_scan, from_python
from ._state import State, first_state, result_of
from ._traced import TracedPasses

__all__ = [
    "NUM_TRIALS",
    "Particles",
    "Passes",
    "Pilot",
    "PlainPasses",
    "Process",
    "Shapes",
    "Sizes",
    "Splitting",
    "State",
    "TracedPasses",
    "as_one_scan",
    "checked",
    "examined",
    "first_state",
    "from_python",
    "pilot_size",
    "process",
    "rest_of_budget",
    "result_of",
    "shapes_of",
    "sizes_for",
    "wins",
    "with_answer",
]
