"""Learn all that a coarse model can tell, before any run of the fine one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import _checks
from .._result import Result
from ..inputs import Inputs
from ..methods import CrossEntropy, Survey, Surveyed, heaviest
from ..proposals import MPPCA
from ._request import Request

# By default it gets so many evaluations for each fine one, within these bounds. With no budget it
# gets the first.
_PER_FINE_RUN, _USUAL = 40, (30_000, 120_000)
_LEAST = 2000
# Its survey is kept whole, so that has at most so many samples, and so many numbers.
_SURVEY_SHARE, _MOST_SURVEYED, _MOST_NUMBERS = 0.5, 2**16, 2**24


def survey_of(
    estimate: Callable[[Any, Inputs, Request], Result], inputs: Inputs, request: Request
) -> Surveyed:
    """Estimate by the coarse model, and then evaluate it on samples around its failures."""
    if (budget := request.coarse_evaluations) is None:
        budget = int(np.clip(_PER_FINE_RUN * (request.max_evaluations or 0), *_USUAL))
    budget = _checks.count("coarse_evaluations", budget, _LEAST)
    size = min(int(_SURVEY_SHARE * budget), _MOST_SURVEYED, _MOST_NUMBERS // inputs.dim)

    def run(number: int, name: str, **changes: Any) -> Result:
        path = request.checkpoint and request.checkpoint.with_name(
            f"{request.checkpoint.name}.{name}"
        )
        key = jax.random.fold_in(_checks.random_key(request.key), 2**31 - number)
        own = {"key": key, "checkpoint": path, "target_cov": None, "coarse": None}
        try:
            return estimate(request.coarse, inputs, dataclasses.replace(request, **own | changes))
        except Exception as error:
            error.add_note("Raised while the coarse model was run.")
            raise

    rough = run(1, "coarse", method=CrossEntropy(), max_evaluations=min(budget - size, _USUAL[0]))
    assert isinstance(rough.proposal, MPPCA)
    start = heaviest(rough.proposal)
    survey = run(
        2, "survey", method=Survey(rough.probability), max_evaluations=size, warm_start=start
    )
    samples = survey._predicted
    assert samples is not None
    count = rough.num_evaluations + survey.num_evaluations
    return Surveyed(
        samples.x, samples.log_weights, samples.costs, start.means, start.weights, count
    )
