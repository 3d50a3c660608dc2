"""From samples to margins: traced in chunks and over devices, or on the host."""

from ._blackbox import BlackBox, blackbox

__all__ = ["BlackBox", "blackbox"]
