"""Whether the default begins with the surrogate, or samples from the start."""

from typing import Literal

from ..inputs import Inputs, has_steps
from ..methods import FEW_INPUTS, MOST_EVALUATIONS, MOST_INPUTS

DEFAULT_TARGET_COV = 0.05
# A Gaussian process needs so many evaluations for each input. Paraboloids need one gradient, and so
# many evaluations beside it.
_PER_INPUT, _BESIDE_A_GRADIENT = 4, 80
# A cheap model needs a smooth cost. With discrete inputs or a simulator's own draws it is tried
# only below this budget, where sampling would be as poor.
_SMALL_BUDGET = 2000
Kind = Literal["black box", "compiled", "traced"]


def wants_surrogate(
    inputs: Inputs,
    max_evaluations: int | None,
    target_cov: float | None,
    kind: Kind,
    told_gradients: bool = False,
    is_drawn: bool = False,
) -> bool:
    """Whether the limits suggest that evaluations are dear, and leave enough for a cheap model.

    A traced run stays one program, with no callback.
    """
    dim, budget = inputs.dim, max_evaluations or MOST_EVALUATIONS
    price = 0 if told_gradients or kind == "compiled" else dim
    least = _PER_INPUT * dim if dim <= FEW_INPUTS else price + _BESIDE_A_GRADIENT
    if kind == "traced" or dim > MOST_INPUTS or budget < least:
        return False
    if is_drawn or has_steps(inputs):
        if max_evaluations is None:
            return kind == "black box" and dim <= FEW_INPUTS
        return _PER_INPUT * dim <= budget < _SMALL_BUDGET
    is_dear = target_cov is not None and (kind == "black box" or target_cov > DEFAULT_TARGET_COV)
    return is_dear or budget < MOST_EVALUATIONS
