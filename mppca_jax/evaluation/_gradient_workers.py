"""Run a black box's `gradient`, alone or together with its margins."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from ..inputs import Inputs
from ._blackbox import BlackBox, pair_of
from ._gradients import GradientReader, require_one_each
from ._workers import Workers


class GradientWorkers(Workers):
    """A row of its answers holds the margins, and then each one's gradient.

    The margins are 0 unless the solver gives both at once.
    """

    def __init__(self, box: BlackBox, inputs: Inputs) -> None:
        assert box.gradient is not None
        super().__init__(dataclasses.replace(box, function=box.gradient))
        self.reader = GradientReader(inputs)

    def _read(self, value: Any, size: int) -> np.ndarray:
        costs, gradient = pair_of(value) if self.box.gives_both else (None, value)
        margins = None if costs is None else super()._read(costs, size)
        if margins is not None and np.isnan(margins).all():
            return np.full((size, 1), np.nan)
        each = gradient if self.box.batched else [gradient]
        jacobians = self.reader.read([None] * size if each is None else each, size)
        margins = np.zeros(jacobians.shape[:2]) if margins is None else margins
        require_one_each(jacobians, np.size(margins, 1))
        jacobians = np.broadcast_to(jacobians, (*margins.shape, self.reader.size))
        return np.c_[margins, jacobians.reshape(size, -1)]

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The margins and the gradients in these answers. A call that failed has one NaN."""
        count, size = max(rows.shape[1] // (1 + self.reader.size), 1), self.reader.size
        rows = np.broadcast_to(rows, (len(rows), count * (1 + size)))
        return rows[:, :count].copy(), rows[:, count:].reshape(len(rows), count, size)


def workers_for(
    box: BlackBox, inputs: Inputs, stack: contextlib.ExitStack
) -> tuple[Workers, GradientWorkers | None]:
    """For the margins, and for any gradients. They are the same if the solver gives both."""
    if box.gradient is None:
        return stack.enter_context(Workers(box)), None
    differentiating = stack.enter_context(GradientWorkers(box, inputs))
    return differentiating if box.gives_both else stack.enter_context(Workers(box)), differentiating
