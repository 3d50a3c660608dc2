"""Evidence that an estimate has missed a mode, for every method.

| part | its job |
| --- | --- |
| `ScaleDescent`, `Measurement` | bound or measure the probability behind failures of a wide prior |
| `Unexplained` | put what is left into the error bar and the status |
"""

from ._scale_descent import Measurement, ScaleDescent
from ._unexplained import LARGEST_LOG, UNCOVERED, Unexplained, contradicts, coverage, uncovered

__all__ = [
    "LARGEST_LOG",
    "UNCOVERED",
    "Measurement",
    "ScaleDescent",
    "Unexplained",
    "contradicts",
    "coverage",
    "uncovered",
]
