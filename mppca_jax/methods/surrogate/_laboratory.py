"""Lets a cheap model ask for simulations as if it could wait for them.

A model's learning is a plain function, which is run from its start whenever answers have come in.
What it has asked before is read from the state. Its first new question is put in line there, and
ends the call. So a model keeps no state of its own, and a stored run holds only simulations.
"""

import zlib
from typing import NoReturn

import numpy as np
import scipy
from jaxtyping import Float, Int

from .._protocol import GRADIENT_PRICE
from ._pace import Pace
from ._state import State

# In standard deviations: wide enough for a solver that prints five digits.
_DIFFERENCE = 0.05
_SAME = 1e-5  # which allows for storing in float32


class WaitingError(Exception):
    """The answer is not in yet. `state` has the question."""

    def __init__(self, state: State) -> None:
        self.state = state


class OtherQuestionError(Exception):
    """The stored answers are to other questions, as after another release has asked."""


class Laboratory:
    """Reads the simulations in their order, after the first batch.

    Attributes:
        rng: gives the same numbers in each call, so that the questions are the same too.
    """

    def __init__(self, pace: Pace, state: State) -> None:
        self.pace, self.state = pace, state
        self._row, self._gradient = pace.small, 0
        self.rng = np.random.default_rng(zlib.crc32(state.samples.x[0].astype("<f4").tobytes()))

    @property
    def x(self) -> Float[np.ndarray, "n dim"]:
        """The samples that have been read so far."""
        return self.state.samples.x[: self._row]

    @property
    def margins(self) -> Float[np.ndarray, "n margins"]:
        return self.state.samples.margins[: self._row]

    @property
    def spent(self) -> int:
        return self._row + GRADIENT_PRICE * self._gradient

    @property
    def left(self) -> int:
        return self.pace.plan.budget - self.spent

    def read_all(self) -> None:
        gradients = self.state.gradients
        self._row = int(self.state.samples.count)
        self._gradient = 0 if gradients is None else int(gradients.count)

    def simulate(self, x: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, "n margins"]:
        samples, rows = self.state.samples, slice(self._row, self._row + len(x))
        if len(x) and rows.start == samples.count:
            self.wait_for(x, beyond(x))
        _require_same(samples.x[: samples.count][rows], x)
        self._row = rows.stop
        return samples.margins[rows]

    def margins_at(self, x: Float[np.ndarray, " dim"]) -> Float[np.ndarray, " margins"]:
        """It is simulated only if it has not been."""
        alike = np.flatnonzero(np.abs(self.x[:, 0] - x[0]) < _SAME)
        for row in alike[np.all(np.abs(self.x[alike] - x) < _SAME, axis=1)]:
            return self.margins[row]
        return self.simulate(x[None])[0]

    def wait_for(self, x: Float[np.ndarray, "n dim"], log_weights: np.ndarray) -> NoReturn:
        raise WaitingError(self.state.with_waiting(x, log_weights))

    def slopes(
        self, x: Float[np.ndarray, "n dim"], margin: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n dim"]:
        """The gradient of one margin at each row, or 0 where there is none."""
        with np.errstate(invalid="ignore"):
            found = (
                self._given(x, margin) if self.pace.plan.gradients else self._by_steps(x, margin)
            )
        return np.where(np.isfinite(found).all(axis=1, keepdims=True), found, 0)

    def _given(self, x: np.ndarray, margin: np.ndarray) -> np.ndarray:
        table, rows = self.state.gradients, slice(self._gradient, self._gradient + len(x))
        assert table is not None
        if rows.start == table.count:
            table.x[rows], table.margin[rows] = x, margin
            raise WaitingError(self.state._replace(gradients=table._replace(chosen=rows.stop)))
        _require_same(table.x[: table.count][rows], x)
        self._gradient = rows.stop
        return table.slopes[rows]

    def _by_steps(self, x: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """Forward differences."""
        found = []
        for row, own in zip(x, margin, strict=True):
            value = self.margins_at(row)[own]
            found.append(self.simulate(row + _DIFFERENCE * np.eye(len(row)))[:, own] - value)
        return np.array(found) / _DIFFERENCE


def beyond(x: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, " n"]:
    """The log-weights of samples that were placed, and not drawn. See `Samples`."""
    return scipy.special.log_ndtr(-np.linalg.norm(x, axis=1))


def _require_same(stored: np.ndarray, asked: np.ndarray) -> None:
    if stored.shape != asked.shape or not np.allclose(stored, asked, atol=0.01):
        raise OtherQuestionError
