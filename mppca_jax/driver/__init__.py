"""Drivers over one set of steps: the fused scan, the host loop, and ask and tell."""

from ._description import describe
from ._estimate import estimate
from ._job import make_job, wants_surrogate
from ._run import Run
from ._steps import bytes_needed
from ._storage import load, save

__all__ = [
    "Run",
    "bytes_needed",
    "describe",
    "estimate",
    "load",
    "make_job",
    "save",
    "wants_surrogate",
]
