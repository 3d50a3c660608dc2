"""Gradients that a black box or the user gives: their check at the start, and those in store."""

import math

import numpy as np
from jaxtyping import Float

from ..evaluation import CostError, GradientReader, of_margin
from ..inputs import Inputs

# A gradient is refused if it disagrees with central differences at each of these steps, in standard
# deviations. The wide one serves a noisy solver, and the narrow one a margin with kinks.
STEPS = (0.01, 0.2, 0.001)
_DIRECTIONS, _TOLERANCE = 3, 0.1
# Of many margins, a few may be at a kink.
_AGREEING = 0.9
# The last trial moves each of up to so many named inputs alone, to tell which is at fault.
_FEW_NAMES = 8
_MOST_KEPT = 2**23  # numbers


class ToldGradients:
    """Gradients that came with the margins are kept, so that no solver runs twice for them."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self.reader = inputs, GradientReader(inputs)
        self._kept: dict[bytes, np.ndarray] = {}

    def keep(self, x: np.ndarray, jacobians: Float[np.ndarray, "n margins size"]) -> None:
        self._kept |= {row.tobytes(): own for row, own in zip(x, jacobians, strict=True)}
        while len(self._kept) * jacobians[0].size > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]

    def kept(self, x: np.ndarray, margin: np.ndarray) -> dict[int, Float[np.ndarray, " size"]]:
        """By row, the gradients of these margins that are in store."""
        found = {row: self._kept.get(x[row].tobytes()) for row in range(len(x))}
        return {row: of_margin(own, margin[row]) for row, own in found.items() if own is not None}

    def _moves(self, trial: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """A typical sample, some directions from it, and any name that each has."""
        variables, rng = self._inputs.variables, np.random.default_rng(trial)
        drawn = rng.standard_normal((1 + _DIRECTIONS, self._inputs.dim))
        if not (trial == len(STEPS) - 1 and 1 < len(variables) <= _FEW_NAMES):
            return drawn[0], drawn[1:], []
        owners = np.repeat(np.arange(len(variables)), [math.prod(own) for _, own in variables])
        alone = owners == np.arange(len(variables))[:, None]
        moves = np.concatenate([alone * move for move in drawn[1:]])
        return drawn[0], moves, [name for name, _ in variables] * _DIRECTIONS

    def trial_samples(self, trial: int) -> Float[np.ndarray, "n dim"]:
        """Only the first one's gradient is needed."""
        centre, moves, _ = self._moves(trial)
        return centre + STEPS[trial] * np.r_[0 * moves[:1], moves, -moves]

    def passes(self, trial: int, margins: np.ndarray, jacobian: np.ndarray) -> bool:
        """Whether the gradient agrees. At the last trial, one that does not is an error."""
        (centre, moves, names), is_last = self._moves(trial), trial == len(STEPS) - 1
        if not np.isfinite(margins).all():  # there is nothing to hold it to
            return is_last
        seen = np.subtract(*np.split(margins[1:], 2)) / (2 * STEPS[trial])
        slopes = self.reader.pulled_back(np.tile(centre, (len(jacobian), 1)), jacobian)
        told = np.broadcast_to(moves @ slopes.T, seen.shape)
        allowed = _TOLERANCE * np.linalg.norm(seen, axis=0) + 1e-12 * np.abs(margins[0])
        excess = np.linalg.norm(seen - told, axis=0) / (allowed + 1e-300)
        if (agrees := np.mean(excess <= 1) >= _AGREEING) or not is_last:
            return bool(agrees)
        if not np.isfinite(jacobian).all():
            raise CostError("The gradient is missing or not finite at a typical sample.")
        margin = int(np.argmax(excess))
        move = int(np.argmax(np.abs(seen - told)[:, margin]))
        moved = repr(names[move]) if names else "the sample"
        which = f"margin {margin}" if len(excess) > 1 else "the margin"
        raise CostError(
            f"The gradient disagrees with the cost. When {moved} moves a little, {which} changes "
            f"at a rate of {seen[move, margin]:.4g}, and the gradient gives "
            f"{told[move, margin]:.4g}. It must be the derivative of the margin itself, by each "
            "input in that input's own units."
        )
