"""`estimate`: it checks its arguments, and runs the method as one program or from Python."""

from ._estimate import estimate, is_process
from ._of_process import process_as_it_is

__all__ = ["estimate", "is_process", "process_as_it_is"]
