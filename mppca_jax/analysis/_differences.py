"""A black box's design point, by finite differences."""

import numpy as np
from scipy import optimize

from ..evaluation import BlackBox, Workers, assembled
from ..inputs import Inputs, exact_values

_MAX_STEPS = 25


class _NoValueError(Exception):
    """The simulator gave no finite margin where the search needs one."""


class _Margin:
    """One margin in standard normal space. No point is simulated twice."""

    def __init__(self, workers: Workers, inputs: Inputs, index: int, step: float) -> None:
        self._workers, self._inputs, self._index, self._step = workers, inputs, index, step
        self.known: dict[bytes, float] = {}

    def values(self, x: np.ndarray) -> np.ndarray:
        new = np.array(list({u.tobytes(): u for u in x if u.tobytes() not in self.known}.values()))
        if len(new):
            batch = exact_values(self._inputs, new)
            for rows, margins, _ in self._workers.evaluate(batch, np.arange(len(new))):
                width = max(margins.shape[1], self._index + 1)
                for row, value in zip(rows, assembled(list(margins), width), strict=True):
                    self.known[new[row].tobytes()] = value[self._index]
        return np.array([self.known[u.tobytes()] for u in x])

    def tangent(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the forward differences, simulated as one batch."""
        values = self.values(np.r_[u[None], u + self._step * np.eye(len(u))])
        if not np.isfinite(values).all():
            raise _NoValueError
        return values[0], (values[1:] - values[0]) / self._step


def search(
    box: BlackBox, inputs: Inputs, starts: np.ndarray, index: int, step: float
) -> tuple[np.ndarray, float, np.ndarray, int]:
    """The last point with a gradient, its margin, that gradient, and the evaluations."""
    with Workers(box) as workers:
        margin = _Margin(workers, inputs, index, step)
        # The centre of a curved mode may be safe; a typical failure is the second choice.
        start = starts[0] if margin.values(starts[:1])[0] <= 0 else starts[1]
        last = start, np.nan, np.zeros(len(start))

        def slope(u: np.ndarray) -> np.ndarray:
            nonlocal last
            last = u.copy(), *margin.tangent(u)
            return last[2]

        def distance(u: np.ndarray) -> float:
            value = margin.values(u[None])[0] / scale
            return value if np.isfinite(value) else 1e3  # the line search then steps back

        try:
            if scale := np.linalg.norm(slope(start)):
                found = optimize.minimize(
                    lambda u: (u @ u / 2, u),
                    start,
                    jac=True,
                    method="SLSQP",
                    constraints={"type": "eq", "fun": distance, "jac": lambda u: slope(u) / scale},
                    options={"maxiter": _MAX_STEPS, "ftol": 1e-3},
                )
                slope(found.x)
        except _NoValueError:
            pass
        return *last, len(margin.known) + workers.num_retries
