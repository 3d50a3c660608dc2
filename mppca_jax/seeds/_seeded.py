"""`seeded`: a plain Python simulator of a generator as a black box of standard normal inputs."""

import dataclasses
import math
import warnings
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._names import Layout
from ..evaluation import BlackBox, blackbox

if TYPE_CHECKING:
    from ._generator import Site

# Runs that count the draws of each line.
_TRIALS = 16
# Where the count varies, a failing run tends to draw more: a line gets this much over its most,
# and all lines share a few more inputs.
_ROOM, _SPARE = 1.25, 8
_MOST_INPUTS = 20_000


@dataclasses.dataclass(frozen=True)
class _Steered:
    """A simulator, and which inputs each place that draws has."""

    simulate: Callable[[np.random.Generator], Any]
    spans: "dict[Site, range]"
    dim: int

    def __call__(self, x: Any) -> Any:
        from ._generator import StandIn

        if (x := np.array(x, float)).shape != (self.dim,):
            raise ValueError(
                f"This simulator has {self.dim} inputs, so a sample must have the shape "
                f"({self.dim},); got {x.shape}."
            )
        return self.simulate(StandIn(x, self.spans))


@dataclasses.dataclass(frozen=True)
class Seeded(BlackBox):
    """A black box of `dim` standard normals, which stand for a simulator's draws. See `seeded`.

    Attributes:
        variables: the name and shape of each group of inputs, in their order.
    """

    dim: int = 0
    variables: Layout = ()
    num_trials: int = _TRIALS

    def replay(self, x: Any) -> Any:
        """What the simulator returns with the draws of `x`; for a batch, a list of that."""
        x = jax.device_get(x)
        return list(map(self.replay, x)) if np.ndim(x) > 1 else self.function(x)


def seeded(
    simulate: Callable[[np.random.Generator], Any],
    *,
    executor: Any = None,
    retries: int = 2,
    timeout: float | None = None,
) -> Seeded:
    """Turn the draws of `simulate(rng)` into inputs, for `estimate(cost)`.

    The simulator is plain Python, such as a SimPy model, and takes all of its noise from the
    `numpy.random.Generator` that it is given. It is run 16 times here, to count its draws. The cost
    has the simulator's own distribution. A draw that cannot be steered gets a warning.

    Args:
        simulate: from a generator to a margin or margins.
        executor: as for `blackbox`.
        retries: as for `blackbox`.
        timeout: as for `blackbox`.

    Returns:
        A black box with `dim`, `variables` and `replay(x)`, which runs the simulator with the draws
        of the sample `x`.

    Example:
        ```python
        drawn = mj.seeded(lambda rng: 5 - rng.normal() - rng.normal())
        print(mj.estimate(drawn, key=key, max_evaluations=100))
        ```
    """
    from ._generator import SPARE, StandIn, name_of  # it imports SciPy

    if not callable(simulate):
        raise TypeError(f"simulate must be a function of a NumPy generator; got {simulate!r}.")
    box = blackbox(simulate, executor=executor, retries=retries, timeout=timeout)
    trials = [StandIn(np.zeros(0), {}, seed) for seed in range(_TRIALS)]
    for trial in trials:
        simulate(trial)
    sizes = {}
    for site in dict.fromkeys(site for trial in trials for site in trial.counts):
        counts = [trial.counts[site] for trial in trials]
        sizes[site] = math.ceil(max(counts) * (_ROOM if min(counts) < max(counts) else 1))
    noisy = sorted({name_of(site) for trial in trials for site in trial.noisy})
    if not sizes and not noisy:
        raise ValueError("The simulator draws nothing from the generator that it is given.")
    if noisy:
        warnings.warn(
            f"These draws stay noise: {'; '.join(noisy)}. They keep their distribution, but the "
            "search cannot steer them, and can miss a failure that needs a rare value of one. "
            "Draw such a number by its quantile function, from rng.random().",
            stacklevel=2,
        )
    if not sizes or any(trial.counts != trials[0].counts for trial in trials):
        sizes[SPARE] = _SPARE
    if (dim := sum(sizes.values())) > _MOST_INPUTS:
        raise ValueError(
            f"The simulator makes about {dim:,} draws, and the most that can be inputs is "
            f"{_MOST_INPUTS:,}. Shorten its run, or state it step by step with mj.process."
        )
    spans, variables, times, start = {}, [], Counter(), 0
    for site, size in ((site, size) for site, size in sizes.items() if size):
        spans[site], start = range(start, start + size), start + size
        times[name := name_of(site)] += 1
        variables.append((name if times[name] == 1 else f"{name} ({times[name]})", (size,)))
    fields: dict[str, Any] = vars(box) | {"function": _Steered(simulate, spans, dim)}
    return Seeded(**fields, dim=dim, variables=tuple(variables))
