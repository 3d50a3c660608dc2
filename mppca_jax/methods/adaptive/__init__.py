"""The default method. Read `_round.py` first, and then `_policy.py`."""

from ._cross_entropy import CrossEntropy

__all__ = ["CrossEntropy"]
