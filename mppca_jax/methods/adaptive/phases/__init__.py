"""The phases' own states and rules. The search's is in `missed_modes`."""

from ._following import Following
from ._level import Elite, Levels
from ._subset import Subset, SubsetPhase, beats_the_proposal
from ._thresholds import MAX_THRESHOLDS, followed
from ._trend import Trend

__all__ = [
    "MAX_THRESHOLDS",
    "Elite",
    "Following",
    "Levels",
    "Subset",
    "SubsetPhase",
    "Trend",
    "beats_the_proposal",
    "followed",
]
