"""Saved results, proposals and runs; checkpoints and their journals; and older formats."""

from ._checkpoint import Checkpoint, open_checkpoint
from ._description import describe
from ._files import load, save
from ._passes import open_passes

__all__ = ["Checkpoint", "describe", "load", "open_checkpoint", "open_passes", "save"]
