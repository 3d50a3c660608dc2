"""Which inputs matter to failure."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._result import Result
from ..inputs._inputs import labels
from ._modes import mode_labels
from ._stored import correlation_factor, population


def rank_inputs(
    result: Result, groups: Mapping[str, Sequence[str | int]] | None = None
) -> dict[str, float]:
    """Each input's share of what sets failures apart, largest first. No simulation is run.

    Within each mode, an input's normal score has mean m and variance v, where the prior has 0
    and 1. Its importance is m^2 + (sqrt(v) - 1)^2, the squared Wasserstein distance between
    those two Gaussians, averaged over the modes by their shares. Opposite modes therefore add up
    and do not cancel. For one linear mode it is close to FORM's importance factor. An input that
    is correlated with one that matters also ranks high.

    Args:
        groups: names for sets of inputs, which are given by name, element ("wind[3]") or
            position. Inputs in no group are left out. By default, each named input is a group,
            and so is each element of a vector.
    """
    failures = population(result)
    scores = failures.x if result._cholesky is None else failures.x @ np.asarray(result._cholesky).T
    modes, repeats = mode_labels(result, failures), correlation_factor(result, failures.weights)
    importance = np.zeros(scores.shape[1])
    for mode in range(modes.max() + 1):
        z, weights = scores[modes == mode], failures.weights[modes == mode]
        share, weights = weights.sum(), weights / weights.sum()
        mean = weights @ z
        noise = 1.5 * repeats * np.sum(weights**2)  # what an input with no effect would score
        importance += share * (
            mean**2 + (np.sqrt(weights @ (z - mean) ** 2) - 1) ** 2 - min(noise, 1)
        )
    elements = labels(result._variables)
    members: dict[str | int, list[int]] = {name: [i] for i, name in enumerate(elements)}
    members |= {i: [i] for i in range(len(elements))}
    owners = [name for name, shape in result._variables for _ in np.ndindex(shape)]
    for name, _ in result._variables:
        members[name] = [i for i, owner in enumerate(owners) if owner == name]
    if groups is None:
        names = elements if len(result._variables) == 1 else [name for name, _ in result._variables]
        groups = {name: [name] for name in names}
    totals, grouped, counted = {}, set(), 0
    for group, names in groups.items():
        names = [names] if isinstance(names, str) else list(names)
        for name in (name for name in names if name not in members):
            raise ValueError(
                f"Group {group!r} names {name!r}, which is not an input; they are "
                f"{', '.join(elements[:20])}."
            )
        chosen = {i for name in names for i in members[name]}
        totals[group] = max(importance[list(chosen)].sum(), 0)
        grouped, counted = grouped | chosen, counted + len(chosen)
    # Noise can make a sum negative. Such inputs show as 0, so the others must not pass 1 together.
    rest = np.delete(importance, list(grouped)).sum()
    whole = max(
        sum(totals.values()) if len(grouped) == counted else importance[list(grouped)].sum(), 0
    ) + max(rest, 0)
    whole = max(whole, *totals.values(), 1e-300)
    return {
        name: float(total / whole)
        for name, total in sorted(totals.items(), key=lambda item: -item[1])
    }
