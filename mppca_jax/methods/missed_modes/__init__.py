"""The checks for failure modes that an estimate has missed. No other package holds one.

| check | used by |
| --- | --- |
| `Search`: failures of a widened prior that the proposal does not cover | the default |
| `Search.contracted`: how much probability those stand for | the default |
| `Unexplained`: earlier failures that the final samples could not have drawn | the default, SIS |
| `contradicts`: a second estimate that is far higher | the default's chains, SIS |
| `ScaleDescent`: a lower bound on the probability, from a widened prior | subset simulation |
| `hidden_half_spaces`: failures that a model only memorises | the surrogate |
"""

from ._half_spaces import Hidden, hidden_half_spaces
from ._scale_descent import ScaleDescent
from ._search import Search
from ._unexplained import UNCOVERED, Unexplained, contradicts, coverage, uncovered

__all__ = [
    "UNCOVERED",
    "Hidden",
    "ScaleDescent",
    "Search",
    "Unexplained",
    "contradicts",
    "coverage",
    "hidden_half_spaces",
    "uncovered",
]
