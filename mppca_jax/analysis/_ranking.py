"""Which inputs matter to failure."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from .._names import labels
from .._result import Result
from ._cut_sets import fussell_vesely
from ._modes import mode_labels
from ._stored import correlation_factor, population, warn_unless_ok

_Groups = Mapping[str, Sequence[str | int]]
_PARTS = 20


class Ranking(dict[str, float]):
    """Shares by name, largest first, with their standard errors by name in `errors`.

    For a system of parts, `fussell_vesely` has each discrete part's importance, largest first. That
    is the share of the probability that would go if the part always had its median value.

    Example:
        ```python
        ranking = mj.analysis.rank_inputs(result)
        print(ranking["x[0]"], ranking.errors["x[0]"])
        ```
    """

    errors: dict[str, float]
    fussell_vesely: dict[str, float]


def rank_inputs(result: Result, groups: _Groups | None = None) -> Ranking:
    """Each input's share of what sets failures apart, largest first. No simulation is run.

    Within each mode, an input's normal score has mean m and variance v, where the prior has 0
    and 1. Its importance is m^2 + (sqrt(v) - 1)^2, the squared Wasserstein distance between
    those two Gaussians, averaged over the modes by their shares. Opposite modes therefore add up
    and do not cancel. For one linear mode it is close to FORM's importance factor. An input that
    is correlated with one that matters also ranks high.

    Args:
        result: an estimate for a cost of inputs.
        groups: names for sets of inputs, which are given by name, element ("wind[3]") or
            position. Inputs in no group are left out. By default, each named input is a group,
            and so is each element of a vector.

    Returns:
        The shares, by name.

    Example:
        ```python
        print(mj.analysis.rank_inputs(result, groups={"first": [0], "second": [1]}))
        ```
    """
    warn_unless_ok(result)
    return ranking_of(result, groups)


def ranking_of(result: Result, groups: _Groups | None) -> Ranking:
    failures, members = population(result), members_of(result, groups)
    scores = failures.x if result._cholesky is None else failures.x @ np.asarray(result._cholesky).T
    modes, repeats = mode_labels(result, failures), correlation_factor(result, failures.weights)

    def shares(weights: np.ndarray) -> np.ndarray:
        return _shares(_importance(scores, modes, weights, repeats), list(members.values()))

    # The jackknife, which leaves out one part of the samples at a time.
    parts = np.random.default_rng(0).permutation(len(scores)) % _PARTS
    others = [shares(failures.weights * (parts != part)) for part in range(_PARTS)]
    unseen = repeats * np.sum(failures.weights**2)
    errors = np.sqrt(repeats * (_PARTS - 1) * np.var(others, axis=0) + (unseen / (1 + unseen)) ** 2)
    values, names = shares(failures.weights), list(members)
    order = np.argsort(-values, kind="stable")
    ranking = Ranking({names[i]: float(values[i]) for i in order})
    ranking.errors = {names[i]: float(errors[i]) for i in order}
    ranking.fussell_vesely = fussell_vesely(result, failures)
    return ranking


def _importance(
    z: np.ndarray, modes: np.ndarray, weights: np.ndarray, repeats: float
) -> np.ndarray:
    shares = np.bincount(modes, weights)
    within = weights / np.maximum(shares, 1e-300)[modes]
    average = sparse.csr_array((within, (modes, np.arange(len(z)))))
    mean = average @ z
    spread = np.sqrt(np.maximum(average @ z**2 - mean**2, 0))
    noise = 1.5 * repeats * np.bincount(modes, within**2)  # what an input with no effect scores
    return shares @ (mean**2 + (spread - 1) ** 2 - np.minimum(noise, 1)[:, None])


def _shares(importance: np.ndarray, members: list[list[int]]) -> np.ndarray:
    totals = np.array([max(importance[chosen].sum(), 0) for chosen in members])
    grouped = list({index for chosen in members for index in chosen})
    # Noise can make a sum negative. Such inputs show as 0, so the others must not pass 1 together.
    apart = len(grouped) == sum(map(len, members))
    whole = totals.sum() if apart else max(importance[grouped].sum(), 0)
    whole += max(np.delete(importance, grouped).sum(), 0)
    return totals / max(whole, totals.max(initial=0), 1e-300)


def members_of(result: Result, groups: _Groups | None) -> dict[str, list[int]]:
    """The positions of each group's inputs."""
    elements = labels(result._variables)
    known: dict[str | int, list[int]] = {name: [i] for i, name in enumerate(elements)}
    known |= {i: [i] for i in range(len(elements))}
    owners = [name for name, shape in result._variables for _ in np.ndindex(shape)]
    for name, _ in result._variables:
        known[name] = [i for i, owner in enumerate(owners) if owner == name]
    if groups is None:
        names = elements if len(result._variables) == 1 else [name for name, _ in result._variables]
        groups = {name: [name] for name in names}
    members = {}
    for group, names in groups.items():
        names = [names] if isinstance(names, str) else list(names)
        for name in (name for name in names if name not in known):
            raise ValueError(
                f"Group {group!r} names {name!r}, which is not an input; they are "
                f"{', '.join(elements[:20])}."
            )
        members[group] = sorted({i for name in names for i in known[name]})
    return members
