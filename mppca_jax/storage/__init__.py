"""Saved results, proposals and runs; checkpoints and their journals; and older formats."""

from ._checkpoint import Checkpoint, open_checkpoint, stored_dim
from ._files import load, save
from ._model import Model
from ._passes import open_passes

__all__ = ["Checkpoint", "Model", "load", "open_checkpoint", "open_passes", "save", "stored_dim"]
