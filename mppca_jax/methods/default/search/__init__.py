"""The first stage: find the modes of failure, wherever the cost may lead."""

from ._modes import SLACK, Modes
from ._stage import Search, most_points

__all__ = ["SLACK", "Modes", "Search", "most_points"]
