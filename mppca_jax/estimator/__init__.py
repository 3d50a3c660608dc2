"""`estimate`: it checks its arguments, and runs the method as one program or from Python."""

from ._estimate import estimate

__all__ = ["estimate"]
