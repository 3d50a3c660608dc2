"""The default method. Read `_run.py` first."""

from ._run import Default
from .learning import MAX_REGRESSED_DIM

__all__ = ["MAX_REGRESSED_DIM", "Default"]
