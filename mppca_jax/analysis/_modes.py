"""Group a result's failures into distinct modes."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import distance

from .._result import FEW_MARGINS, Result
from ..proposals import noise_edges
from ._cut_sets import cut_sets_among
from ._stored import Stored, correlation_factor, population, stored, warn_unless_ok

_MAX_CELLS = 24
_LEAST_CELL = 15
# Two cells are one mode unless the density between them falls below this share of the lower peak.
_VALLEY = 0.4
_EDGE_MARGIN = 1.3
# A share that would print as 0.0%.
_NEGLIGIBLE = 5e-4
_NO_CUT_SET = "no known cut set"


@dataclasses.dataclass(frozen=True)
class Mode:
    """One way to fail.

    Attributes:
        share: its part of the failure probability, with standard error `share_error`.
        probability: its share of the result's.
        margin: the index of the margin that it violates; of several, the likeliest.
        rank: in how many directions its failures provably differ from the prior.
        typical: a simulated failure near its middle, in the user's variables; or None if only a
            surrogate predicts this mode.
        centre: its mean, in standard normal space; of several margins, that of the likeliest.
        name: that of its margin or its series of margins, or "other" for all negligible modes.
        timing: for a series, the share of the mode in which each of its margins is the least.
        cut_set: for a system of parts, the inputs that fail it together. `name` then lists them.

    Example:
        ```python
        likeliest = mj.analysis.failure_modes(result)[0]
        print(likeliest.share, likeliest.share_error)
        ```
    """

    share: float
    share_error: float
    probability: float
    margin: int
    rank: int
    typical: Any = dataclasses.field(repr=False)
    centre: np.ndarray = dataclasses.field(repr=False)
    _typical_normal: np.ndarray = dataclasses.field(repr=False)
    name: str = ""
    timing: np.ndarray | None = dataclasses.field(repr=False, default=None)
    cut_set: tuple[str, ...] = dataclasses.field(repr=False, default=())


class Group(NamedTuple):
    """The failures of one entry of `failure_modes`."""

    name: str
    inside: np.ndarray
    timing: np.ndarray | None
    parts: tuple[str, ...] = ()


def failure_modes(result: Result) -> list[Mode]:
    """The modes, likeliest first. No simulation is run.

    Failures of different margins are different modes, except that an array of over 16 margins is
    one series, such as a margin for each time step. Within a margin, modes are the groups with a
    valley of low density between them. Those under 0.05% come last, as one entry. After a
    surrogate's run, the modes are groups of the failures that it predicts.

    For a system of parts, the modes are its cut sets, such as "pump[2] and valve[7]". A failure
    that holds several counts for the likeliest.

    Args:
        result: an estimate for a cost of inputs.

    Returns:
        A list of modes.

    Example:
        ```python
        for mode in mj.analysis.failure_modes(result):
            print(mode.name, mode.share, mode.typical)
        ```
    """
    warn_unless_ok(result)
    failures, simulated = population(result), stored(result)
    repeats, nearest = correlation_factor(result, failures.weights), slice(None)
    if failures.slots is None:
        nearest = distance.cdist(simulated.x, failures.x).argmin(axis=1)
    modes = []
    for name, inside, timing, parts in groups(result, failures):
        share = failures.weights[inside].sum()
        margin = np.argmax(np.bincount(failures.margin[inside], failures.weights[inside]))
        core = inside & (failures.margin == margin)
        x, weights = failures.x[core], failures.weights[core] / failures.weights[core].sum()
        centre = weights @ x
        variance = repeats * np.sum((failures.weights * (inside - share)) ** 2)
        # A share of about one effective sample may be anywhere unseen.
        variance += (1 / (1 + 1 / np.sum(failures.weights**2) / repeats)) ** 2
        if failures.slots is None:  # the surrogate's error may lie in any one mode
            variance += (float(result.cov) * max(share, 1 - share)) ** 2 * (share < 1 - 1e-9)
        modes.append(
            Mode(
                share=float(share),
                share_error=float(np.sqrt(variance)),
                probability=float(share * result.probability),
                margin=int(margin),
                rank=_rank(failures.x[inside], failures.weights[inside] / share, repeats),
                typical=_typical(result, simulated, core[nearest], centre),
                centre=centre,
                _typical_normal=x[_nearest(x, centre)],
                name=name,
                timing=timing,
                cut_set=parts,
            )
        )
    return modes


def series_of(result: Result) -> dict[str, range]:
    """The margins of each array that is long enough to be a series."""
    layout = result._margins or (("margins", result.margin_probabilities.shape),)
    ends = np.cumsum([0, *(math.prod(shape) for _, shape in layout)]).tolist()
    spans = zip(layout, itertools.pairwise(ends), strict=True)
    return {name: range(a, b) for (name, _), (a, b) in spans if b - a > FEW_MARGINS}


def groups(result: Result, failures: Stored) -> list[Group]:
    found, left, names = [], np.ones(len(failures.x), bool), result.margin_names
    for cut_set in cut_sets_among(result, failures):
        found.append(Group(cut_set.name, cut_set.inside, None, cut_set.parts))
        left &= ~cut_set.inside
    by_cut_sets = bool(found)
    for name, span in series_of(result).items():
        inside = left & (span.start <= failures.margin) & (failures.margin < span.stop)
        shares = np.bincount(
            failures.margin[inside] - span.start, failures.weights[inside], len(span)
        )
        if shares.any():
            found.append(Group(name, inside, shares / shares.sum()))
        left &= ~inside
    labels = failures.margin if by_cut_sets else mode_labels(result, failures, left)
    for label in np.unique(labels[left]):
        inside = left & (labels == label)
        name = names[failures.margin[inside][0]]
        found.append(Group(_NO_CUT_SET if by_cut_sets and len(names) == 1 else name, inside, None))
    found.sort(key=lambda group: -failures.weights[group.inside].sum())
    notable = [group for group in found if failures.weights[group.inside].sum() >= _NEGLIGIBLE]
    if rest := [group.inside for group in found[len(notable) :]]:
        notable.append(Group("other", np.any(rest, axis=0), None))
    return notable


def failing_steps(result: Result, failures: Stored) -> np.ndarray:
    """For each stored path of a process, counted from 1."""
    return 1 + np.argmin(np.asarray(result._path_margins)[failures.slots][:, 1:] > 0, axis=1)


def groups_of_paths(result: Result, failures: Stored) -> list[Group]:
    """A process's failures by margin, or all together if the margins are many."""
    names, steps = result.margin_names, failing_steps(result, failures)
    members = {names[margin]: failures.margin == margin for margin in np.unique(failures.margin)}
    if len(members) > FEW_MARGINS or (len(names) == 1 and not result._margins):
        members = {"all failures": np.ones(len(steps), bool)}
    found, moments = [], np.asarray(result._path_margins).shape[-1]
    for name, inside in members.items():
        shares = np.bincount(steps[inside], failures.weights[inside], moments)
        found.append(Group(name, inside, shares / shares.sum()))
    return found


def _nearest(x: np.ndarray, centre: np.ndarray) -> int:
    """Nearest along the centre's own direction too: the other directions are mostly noise."""
    along = (x - centre) @ centre / max(np.linalg.norm(centre), 1)
    return int(np.argmin(np.sum((x - centre) ** 2, axis=1) + x.shape[1] * along**2))


def _typical(result: Result, simulated: Stored, inside: np.ndarray, centre: np.ndarray) -> Any:
    if not (inside.any() and simulated.slots):
        return None
    slot = tuple(index[inside][_nearest(simulated.x[inside], centre)] for index in simulated.slots)
    return jax.tree.map(lambda leaf: np.asarray(leaf[slot]), result._stored_values())


def mode_labels(result: Result, failures: Stored, wanted: np.ndarray | bool = True) -> np.ndarray:
    """For each stored failure, a number for its margin and its side of any valley."""
    labels = np.zeros(len(failures.x), int)
    repeats = min(correlation_factor(result, failures.weights), 5)
    for margin in np.unique(failures.margin[wanted]):
        inside = failures.margin == margin
        labels[inside] = labels.max() + 1 + _split(failures.x[inside], repeats)
    return np.unique(labels, return_inverse=True)[1]


def _edges(dim: int, size: float) -> tuple[float, float]:
    low, high = noise_edges(dim, jnp.asarray(size, float), _EDGE_MARGIN)
    return float(low), float(high)


def _split(x: np.ndarray, repeats: float) -> np.ndarray:
    """Cut the samples into many cells, and join the cells that no valley separates.

    Weights are left out, since the proposal gives a small mode more than its share of samples.
    """
    if len(x) < 4 * _LEAST_CELL:
        return np.zeros(len(x), int)
    from sklearn.cluster import KMeans  # slow to import

    x = x - x.mean(axis=0)
    values, vectors = np.linalg.eigh(x.T @ x / len(x))
    bulk = np.median(values) if len(values) > 20 and len(x) > 2 * len(values) else 1
    wide = values > _edges(len(values), len(x) / repeats)[1] * max(bulk, 1)
    points = x @ (vectors if len(values) <= 3 else vectors[:, wide])
    count = (
        min(_MAX_CELLS, len(np.unique(points, axis=0)) // (2 * _LEAST_CELL)) if points.size else 0
    )
    if count < 2:
        return np.zeros(len(x), int)
    cells = KMeans(count, random_state=0).fit(points)
    centres, cell = cells.cluster_centers_, cells.predict(points)
    sizes, joined = np.bincount(cell, minlength=count), np.zeros((count, count), bool)
    for i, j in itertools.combinations(range(count), 2):
        step = centres[j] - centres[i]
        position = (points[(cell == i) | (cell == j)] - centres[i]) @ step / (step @ step)
        first, middle, last = (np.sum(np.abs(position - at) < 0.2) for at in (0, 0.5, 1))
        joined[i, j] = middle >= _VALLEY * min(first, last) and middle > 2
    groups = _join(sizes, joined)
    # A few stragglers are no evidence of a mode; they go to the nearest group that is one.
    real = np.bincount(groups, sizes)[groups] >= max(_LEAST_CELL * repeats, 0.004 * len(x))
    if not real.any():
        return np.zeros(len(x), int)
    gaps = np.linalg.norm(centres[:, None] - centres[real], axis=2)
    return groups[real][gaps.argmin(axis=1)][cell]


def _join(sizes: np.ndarray, touching: np.ndarray) -> np.ndarray:
    """For each cell, the fullest cell of its group.

    A sparse cell in a valley touches both sides, and must not join them. So the fullest pairs are
    joined first, and a pair joins two groups only if it is no valley beside their fullest cells.
    """
    peaks = np.arange(len(sizes))
    for pair in sorted(np.argwhere(touching), key=lambda pair: -sizes[pair].min()):
        lower, higher = sorted(peaks[pair], key=lambda cell: sizes[cell])
        if sizes[pair].min() >= _VALLEY * sizes[lower]:
            peaks[peaks == lower] = higher
    return peaks


def _rank(x: np.ndarray, weights: np.ndarray, repeats: float) -> int:
    """The mean's direction if it is shifted, plus the other eigenvalues beyond those of noise."""
    # Uncapped, one heavy sample would be an eigenvector of its own.
    weights = np.minimum(weights, np.quantile(weights, 0.95))
    weights = weights / weights.sum()
    size, dim = 1 / np.sum(weights**2) / repeats, x.shape[1]
    mean = weights @ x
    shifted = mean @ mean > (dim + 5 * np.sqrt(2 * dim) + 5) / size + 0.05
    offsets = x - mean
    if shifted:
        offsets = offsets @ np.linalg.svd(mean[None])[2][1:].T
    if offsets.shape[1] == 0:
        return int(shifted)
    values = np.linalg.eigvalsh((offsets.T * weights) @ offsets)
    low, high = _edges(dim, size)
    return int(shifted) + int(np.sum((values < low) & (low > 0) | (values > high)))
