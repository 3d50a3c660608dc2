"""Judging an estimate: the tail of its weights, its interval and its status."""

from ._intervals import detection_limit, interval, reliability_index
from ._status import Status, advice
from ._verdict import LEAST_EFFECTIVE_SIZE, MISSED_SHARE, WIDEST_COV, verdict
from ._weights import HEAVY_PARETO_K, pareto_shape

__all__ = [
    "HEAVY_PARETO_K",
    "LEAST_EFFECTIVE_SIZE",
    "MISSED_SHARE",
    "WIDEST_COV",
    "Status",
    "advice",
    "detection_limit",
    "interval",
    "pareto_shape",
    "reliability_index",
    "verdict",
]
