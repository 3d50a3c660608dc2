"""From samples to margins: traced in chunks and over devices, or on the host."""

from ._blackbox import BlackBox, blackbox
from ._external import external
from ._workers import SimulatorDownError

__all__ = ["BlackBox", "SimulatorDownError", "blackbox", "external"]
