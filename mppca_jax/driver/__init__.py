"""Drivers over one set of steps: the fused scan, the host loop, and ask and tell."""

from ._estimate import estimate
from ._run import Run
from ._storage import load, save

__all__ = ["Run", "estimate", "load", "save"]
