"""The phases' own states and rules. The search and its contraction are in `missed_modes`."""

from ._level import Elite, Levels
from ._subset import Subset, SubsetPhase, beats_the_proposal
from ._thresholds import MAX_THRESHOLDS, followed
from ._trend import Trend

__all__ = [
    "MAX_THRESHOLDS",
    "Elite",
    "Levels",
    "Subset",
    "SubsetPhase",
    "Trend",
    "beats_the_proposal",
    "followed",
]
