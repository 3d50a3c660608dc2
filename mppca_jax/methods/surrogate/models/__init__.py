"""The cheap models of a cost. Each learns through a `Laboratory`, and ends as a `Frozen`."""

import contextlib

from .._laboratory import Laboratory, OtherQuestionError
from . import _coarse, _paraboloids, _process
from ._frozen import CheapModel, Frozen, GivenUpError
from ._guided import SCALES, TAIL, stratified
from ._process import SURE, Stages, hidden_after_checks

_GUIDED: tuple[CheapModel, ...] = (_coarse.learnt, _paraboloids.learnt)


def learnt(lab: Laboratory) -> Frozen:
    """The first model that suits the run and is not refuted. The Gaussian process takes any."""
    with contextlib.suppress(OtherQuestionError):
        for model in _GUIDED:
            if frozen := model(lab):
                return frozen
    return _process.learnt(lab)


__all__ = [
    "SCALES",
    "SURE",
    "TAIL",
    "Frozen",
    "GivenUpError",
    "Stages",
    "hidden_after_checks",
    "learnt",
    "stratified",
]
