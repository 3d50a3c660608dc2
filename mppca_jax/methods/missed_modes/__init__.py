"""Follow every failure that a method does not explain, until none is left that could matter.

| part | its job |
| --- | --- |
| `Search` | find failures by their distance, and keep those that nothing explains |
| `Follower` | follow one of them to its design point, which then explains its whole mode |
| `Measurement` | follow many at once, to measure the probability that they stand for |
| `Unexplained` | put what is left into the error bar and the status |
"""

from ._following import CLOUD, IDLE, LINE, LINE_SIZE, Follower, cloud_size
from ._scale_descent import Measurement, ScaleDescent
from ._search import SLACK, Search, closeness_to
from ._unexplained import UNCOVERED, Unexplained, contradicts, coverage, uncovered

__all__ = [
    "CLOUD",
    "IDLE",
    "LINE",
    "LINE_SIZE",
    "SLACK",
    "UNCOVERED",
    "Follower",
    "Measurement",
    "ScaleDescent",
    "Search",
    "Unexplained",
    "closeness_to",
    "cloud_size",
    "contradicts",
    "coverage",
    "uncovered",
]
