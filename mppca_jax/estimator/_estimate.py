"""`estimate`, for a cost of inputs and for a process alike."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .. import _checks
from .._result import Result
from ..driver import warn_if_unreliable
from ..evaluation import BlackBox, flat_mesh
from ..inputs import Inputs
from ..methods import Method
from ..processes import Process, Splitting
from ..proposals import GMM, MPPCA
from ._of_inputs import estimate_of_inputs
from ._of_process import estimate_of_process
from ._request import Request


def estimate(
    cost: Callable[[Any], Any],
    inputs: int | Inputs | None = None,
    *,
    key: PRNGKeyArray,
    method: Method | Splitting | None = None,
    max_evaluations: int | None = None,
    target_cov: float | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    warm_start: MPPCA | GMM | None = None,
    assume_same_model: bool = False,
    coarse: Callable[[Any], Any] | None = None,
    coarse_evaluations: int | None = None,
) -> Result:
    """Estimate the probability that any margin of `cost` is at most 0.

    With a JAX cost and no checkpoint, this runs inside `jit`, `vmap` and `scan`, as one program.
    Outside them its steps are compiled apart from the cost, and kept for the next cost of the same
    size. A numerical outcome never raises: check `result.ok`.

    Args:
        cost: maps one sample to a margin, or to a vector or any pytree of them. It is a JAX
            function, an Equinox module or a `blackbox`. If it has a `batch` method, that is called
            on whole batches. Or it is a `process`, which runs step by step.
        inputs: the number of standard normal inputs, an `Inputs`, or an OpenTURNS distribution.
            Leave it out for a process, and for a cost that has a `dim`.
        key: a JAX random key. The same key gives the same result.
        method: by default `CrossEntropy()`. Outside `jit` and with no `mesh` or `warm_start`,
            `Surrogate()` is tried first if the budget is under 10,000, and for a black box that
            runs to a target.
        max_evaluations: alone, it is spent in whole batches. It is never exceeded. A gradient
            counts as 3.
        target_cov: stop once the standard error is this share of the probability. With neither
            limit it is 0.05, within the method's cap.
        progress: show the level, threshold, evaluations and running estimate.
        mesh: devices over which to shard the samples.
        checkpoint: a file that keeps the run as it goes, and from which it resumes.
        warm_start: the `proposal` of an earlier result, to start from.
        assume_same_model: go on from the checkpoint although the cost may have changed, as after
            mending a crash. Its stored simulations then count as the present model's.
        coarse: a cheaper cost of the same inputs, such as the model on a coarse mesh. It does the
            search and the learning, and `cost` corrects it without bias. The limits above are
            those of `cost`, of which the correction takes at most 10,000 evaluations.
        coarse_evaluations: the budget of `coarse`; by default 40 for each of `max_evaluations`,
            from 30,000 to 120,000.

    Returns:
        The probability, with its error bar and its status.

    Example:
        ```python
        found = mj.estimate(lambda x: 4 - x[0], 2, key=key, max_evaluations=24_000)
        print(found.ok, found.probability)  # about 3.2e-5
        ```
    """
    if not callable(cost):
        raise TypeError(f"cost must be a function of one sample; got {cost!r}.")
    path = None if checkpoint is None else Path(os.path.realpath(checkpoint))
    options = bool(progress), flat_mesh(mesh), path, warm_start, bool(assume_same_model)
    request = Request(
        key, method, max_evaluations, target_cov, *options, coarse, coarse_evaluations
    )
    if coarse is None and coarse_evaluations is not None:
        raise ValueError("coarse_evaluations is the budget of a coarse model; give coarse= too.")
    if coarse is not None and (is_process(cost) or is_process(coarse)):
        raise TypeError(
            "A process has no inputs to share with another model, so it takes no coarse."
        )
    if is_process(cost):
        if inputs is not None or warm_start is not None:
            raise ValueError("A process draws its own noise, so it takes no inputs or warm_start.")
        with _checks.off_the_mesh():
            return warn_if_unreliable(estimate_of_process(cost, request))  # pyright: ignore[reportArgumentType]
    if isinstance(method, Splitting):
        raise TypeError("Splitting copies episodes under way, so it needs an mj.process.")
    if (inputs := getattr(cost, "dim", None) if inputs is None else inputs) is None:
        raise TypeError(
            "estimate needs inputs: a number of standard normals, or an mj.Inputs. Only a cost "
            "that knows its own, as one from mj.keyed, mj.seeded or mj.process does, needs none."
        )
    with _checks.off_the_mesh():
        return warn_if_unreliable(estimate_of_inputs(cost, inputs, request))


def is_process(cost: Any) -> bool:
    return isinstance(cost.function if isinstance(cost, BlackBox) else cost, Process)
