"""Compiling: users' code in bounded memory, and our own steps side by side and on disk."""

from ._bounded import bounded_jit, reason
from ._disk import SOURCE
from ._float64 import in_float64
from ._memory import kept, make_room
from ._programs import QUICK_OPTIONS, Function, call_ours, call_theirs, plainly, programs_for

__all__ = [
    "QUICK_OPTIONS",
    "SOURCE",
    "Function",
    "bounded_jit",
    "call_ours",
    "call_theirs",
    "in_float64",
    "kept",
    "make_room",
    "plainly",
    "programs_for",
    "reason",
]
