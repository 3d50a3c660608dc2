"""For a system of parts, the second stage: find its cut sets."""

from ._found import no_cut_sets
from ._stage import NOTABLE_GAIN, Cutting, System

__all__ = ["NOTABLE_GAIN", "Cutting", "System", "no_cut_sets"]
