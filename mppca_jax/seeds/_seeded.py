"""`seeded`: a plain Python simulator of a generator as a black box of standard normal inputs."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._names import Layout
from ..evaluation import BlackBox, blackbox
from ._scores import Scores, Site, name_of

_MOST_INPUTS = 20_000


@dataclasses.dataclass(frozen=True)
class _Steered:
    """A simulator, and which inputs each place that draws has."""

    simulate: Callable[[np.random.Generator], Any]
    spans: dict[Site, range]
    dim: int

    def __call__(self, x: Any) -> Any:
        from ._generator import StandIn

        if (x := np.array(x, float)).shape != (self.dim,):
            raise ValueError(
                f"This simulator has {self.dim} inputs, so a sample must have the shape "
                f"({self.dim},); got {x.shape}."
            )
        return self.simulate(StandIn(Scores(x, self.spans)))


@dataclasses.dataclass(frozen=True)
class Seeded(BlackBox):
    """A black box of `dim` standard normals, which stand for a simulator's draws. See `seeded`.

    Attributes:
        variables: the name and shape of each group of inputs, in their order.
        noise: the places whose draws cannot be steered.
    """

    dim: int = 0
    variables: Layout = ()
    noise: tuple[str, ...] = ()
    num_trials: int = 0
    _least_dim: int = 0

    def cut_to(self, dim: int | None) -> "Seeded":
        """For samples stored before format version 8, which had no inputs for rare lines."""
        if dim is None or dim != self._least_dim:
            return self
        steered: Any = self.function
        spans = {site: range(dim)[own.start : own.stop] for site, own in steered.spans.items()}
        sizes = zip(self.variables, spans.values(), strict=True)
        variables = tuple((name, (len(span),)) for (name, _), span in sizes if span)
        function = _Steered(steered.simulate, spans, dim)
        return dataclasses.replace(self, function=function, dim=dim, variables=variables)

    def replay(self, x: Any) -> Any:
        """What the simulator returns with the draws of `x`; for a batch, a list of that."""
        x = jax.device_get(x)
        return list(map(self.replay, x)) if np.ndim(x) > 1 else self.cut_to(np.size(x))(x)


def seeded(
    simulate: Callable[[np.random.Generator], Any],
    *,
    executor: Any = None,
    retries: int = 2,
    timeout: float | None = None,
) -> Seeded:
    """Turn the draws of `simulate(rng)` into inputs, for `estimate(cost)`.

    The simulator is plain Python, such as a SimPy model, and takes all of its noise from the
    `numpy.random.Generator` that it is given. It is run 16 to 24 times here, to find its draws. The
    cost has the simulator's own distribution. A draw that cannot be steered gets a warning, and a
    rare probability is then not `ok`.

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
    from ._trials import survey  # it imports SciPy

    if not callable(simulate):
        raise TypeError(f"simulate must be a function of a NumPy generator; got {simulate!r}.")
    box = blackbox(simulate, executor=executor, retries=retries, timeout=timeout)
    # Far out a simulator may hang, and no timeout holds here.
    sizes, least_dim, noise, num_trials = survey(simulate, goes_far=timeout is None)
    if noise:
        warnings.warn(
            f"These draws stay noise: {'; '.join(noise)}. They keep their distribution, but the "
            "search cannot steer them, so a rare probability will not be ok. Draw such a number by "
            "its quantile function from rng.random(), and give a part of the model rng itself.",
            stacklevel=2,
        )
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
    fields |= {"noise": noise, "num_trials": num_trials, "_least_dim": least_dim}
    return Seeded(**fields, dim=dim, variables=tuple(variables))
