"""The cheap models of a cost. Each learns through a `Laboratory`, and ends as a `Frozen`."""

import contextlib

from .._laboratory import Laboratory, OtherQuestionError
from . import _guided, _process
from ._corrected import SCALES, TAIL
from ._frozen import Frozen, GivenUpError
from ._process import Stages, hidden_after_checks, surprises


def learnt(lab: Laboratory) -> Frozen:
    """A guided model if one suits the run; else the Gaussian process, which takes any samples."""
    with contextlib.suppress(OtherQuestionError):
        if frozen := _guided.learnt(lab):
            return frozen
    return _process.learnt(lab)


__all__ = [
    "SCALES",
    "TAIL",
    "Frozen",
    "GivenUpError",
    "Stages",
    "hidden_after_checks",
    "learnt",
    "surprises",
]
