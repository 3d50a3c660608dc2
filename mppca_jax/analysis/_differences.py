"""A black box's design point, by its own gradient or by finite differences."""

import itertools

import numpy as np
from scipy import optimize

from ..driver import ToldGradients
from ..evaluation import GradientWorkers, Workers, assembled, of_margin
from ..inputs import Inputs, exact_values
from ..methods import GRADIENT_PRICE
from ._cutting_planes import Cells

_MAX_STEPS = 25
# The first of these steps is taken at which noise turns the gradient by less than this angle.
_STEPS, _ANGLE = (0.01, 0.03, 0.1, 0.3, 1.0), 0.02
# No margin that is known less well than this, in standard deviations, has a design point.
_COARSEST = 0.1
# Where the noise is probed, in steps. Even spacing could fall in line with the printed digits.
_PROBES = np.array([0, -2.3, -1.1, 0.7, 1.6, 2.9])


class _NoValueError(Exception):
    """The simulator gave no finite margin where the search needs one."""


class Differenced:
    """One margin in standard normal space. No point is simulated twice."""

    def __init__(self, workers: Workers, inputs: Inputs, index: int, cells: Cells) -> None:
        self._workers, self._inputs, self._index, self._cells = workers, inputs, index, cells
        self._known: dict[bytes, float] = {}
        self.step, self.tolerance, self._central = _STEPS[0], 1e-3, False

    @property
    def num_evaluations(self) -> int:
        return len(self._known) + self._workers.num_retries

    def values(self, x: np.ndarray) -> np.ndarray:
        new = np.array(list({u.tobytes(): u for u in x if u.tobytes() not in self._known}.values()))
        if len(new):
            batch = exact_values(self._inputs, new)
            for rows, answers, _ in self._workers.evaluate(batch, np.arange(len(new))):
                margins = self._margins_in(answers, new[rows])
                width = max(margins.shape[1], self._index + 1)
                for row, value in zip(rows, assembled(list(margins), width), strict=True):
                    self._known[new[row].tobytes()] = value[self._index]
        return np.array([self._known[u.tobytes()] for u in x])

    def _margins_in(self, answers: np.ndarray, x: np.ndarray) -> np.ndarray:
        return answers

    def tangent(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the differences, simulated as one batch. Discrete inputs are held."""
        moves, scores = self._directions(len(u))
        behind = u - self._central * self.step * moves
        values = self.values(np.r_[u[None], u + self.step * moves, behind])
        if not np.isfinite(values).all():
            return np.nan, np.zeros(len(u))
        rises = np.subtract(*np.split(values[1:], 2))
        return values[0], rises @ scores / ((1 + self._central) * self.step)

    def _directions(self, dim: int) -> tuple[np.ndarray, np.ndarray]:
        if self._cells.edges:
            return self._cells.other_moves, self._cells.other_scores
        return np.eye(dim), np.eye(dim)

    def choose_step(self, u: np.ndarray, toward: np.ndarray) -> None:
        """The noise is what a parabola leaves of a few values on a line through `u`."""
        moves, scores = self._directions(len(u))
        if not (direction := (scores @ toward) @ moves).any():
            return
        direction /= np.linalg.norm(direction)
        tried = []
        for step in _STEPS:
            values = self.values(u + np.outer(step * _PROBES, direction))
            if not np.isfinite(values).all():
                break
            curve = np.polyfit(_PROBES, values - values[0], 2)
            noise = np.linalg.norm(np.polyval(curve, _PROBES) - values + values[0]) / 3**0.5
            ratio = noise / abs(curve[1]) if curve[1] else np.inf
            if ratio * len(moves) ** 0.5 < _ANGLE:
                tried = [(0, step, ratio)]
                break
            # Against the rise over one step, noise shrinks as the step grows, and a kink does not.
            tried += [(ratio * step**0.5, step, ratio)] * bool(curve[1])
        if tried and (best := min(tried))[1] > _STEPS[0]:
            # Wide steps are central, which keeps a bend from turning the gradient.
            self.step, self._central = best[1], True
            self.tolerance = min(max(self.tolerance, 3 * best[1] * best[2]), _COARSEST)


class Told(Differenced):
    """The same, for a black box that gives its gradient. `workers` is `own` if it gives both."""

    def __init__(
        self, workers: Workers, own: GradientWorkers, inputs: Inputs, index: int, cells: Cells
    ) -> None:
        super().__init__(workers, inputs, index, cells)
        self._own, self._gradients, self._asked = own, {}, set()

    @property
    def num_evaluations(self) -> int:
        return super().num_evaluations + GRADIENT_PRICE * len(self._asked)

    def check_gradient(self) -> None:
        """As an estimate does. A wrong one would give a wrong point that looks converged."""
        told = ToldGradients(self._inputs)
        for trial in itertools.count():  # the last one passes or raises
            x = told.trial_samples(trial)
            if told.passes(trial, self.values(x)[:, None], self._gradient(x[0])[None]):
                return

    def tangent(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        (value,) = self.values(u[None])
        (slope,) = self._own.reader.pulled_back(u[None], self._gradient(u)[None])
        return value if np.isfinite(value) else np.nan, slope

    def _gradient(self, u: np.ndarray) -> np.ndarray:
        """In the user's variables."""
        self._asked.add(u.tobytes())
        if u.tobytes() not in self._gradients:
            values = exact_values(self._inputs, u[None])
            ((_, answers, _),) = self._own.evaluate(values, np.arange(1))
            self._keep_gradients(answers, u[None])
        return self._gradients[u.tobytes()]

    def _margins_in(self, answers: np.ndarray, x: np.ndarray) -> np.ndarray:
        if self._workers is not self._own:
            return answers
        self._keep_gradients(answers, x)
        return self._own.split(answers)[0]

    def _keep_gradients(self, answers: np.ndarray, x: np.ndarray) -> None:
        for u, jacobian in zip(x, self._own.split(answers)[1], strict=True):
            self._gradients[u.tobytes()] = of_margin(jacobian, self._index)

    def choose_step(self, u: np.ndarray, toward: np.ndarray) -> None:
        """It takes no differences."""


def search(margin: Differenced, start: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """By SLSQP: the last point with a gradient, its margin, and that gradient."""
    last = start, np.nan, np.zeros(len(start))

    def slope(u: np.ndarray) -> np.ndarray:
        nonlocal last
        value, gradient = margin.tangent(u)
        if np.isnan(value):
            raise _NoValueError
        last = u.copy(), value, gradient
        return gradient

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
                options={"maxiter": _MAX_STEPS, "ftol": margin.tolerance},
            )
            slope(found.x)
    except _NoValueError:
        pass
    return last
