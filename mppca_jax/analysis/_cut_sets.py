"""Read a system's cut sets, and each part's importance, from its stored failures."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from .._names import labels
from .._result import Result
from ..inputs import labelled
from ..proposals import SLACKS, WithParts
from ._stored import Stored

# Cut sets are the modes only if they hold this share of the probability, and this share if none of
# their members is discrete. A smooth system has some too, which say little of how it fails.
_OF_PARTS, _OF_CONTINUOUS_INPUTS = 0.3, 0.7


class CutSet(NamedTuple):
    name: str
    parts: tuple[str, ...]
    inside: np.ndarray  # the failures that count for it


def cut_sets_among(result: Result, failures: Stored) -> list[CutSet]:
    """Those that some failure holds. A failure counts for the likeliest of its sets."""
    if not isinstance(proposal := result.proposal, WithParts) or failures.slots is None:
        return []
    sets, found = jax.device_get(proposal.cut_sets), []
    left, columns, names = (
        np.ones(len(failures.x), bool),
        failures.x.T.copy(),
        labels(result._variables),
    )
    for members, thresholds, is_step in zip(
        sets.members, sets.thresholds, sets.is_step, strict=True
    ):
        if not (used := thresholds != 0).any():
            break
        members, signs = members[used], np.sign(thresholds[used])
        heights = np.abs(thresholds[used]) - np.where(is_step[used], 0, max(SLACKS))
        inside = left & np.all(signs[:, None] * columns[members] >= heights[:, None], axis=0)
        if inside.any():
            left &= ~inside
            order = np.argsort(members)
            words = [_words(result, failures, inside, names, members[i], signs[i]) for i in order]
            found.append(CutSet(_listed(words), tuple(names[i] for i in members[order]), inside))
    has_parts = np.any(sets.is_step & (sets.thresholds != 0))
    enough = _OF_PARTS if has_parts else _OF_CONTINUOUS_INPUTS
    # Where each set is one input with a margin of its own, the margins' names say more.
    is_telling = has_parts or (len(result.margin_names) == 1 and len(found) > 1)
    return found if is_telling and failures.weights[~left].sum() >= enough else []


def fussell_vesely(result: Result, failures: Stored) -> dict[str, float]:
    """1 - P(failure | the part has its median value) / P(failure), by Bayes' rule."""
    if not isinstance(proposal := result.proposal, WithParts):
        return {}
    edges, names = np.asarray(proposal.products.edges, float), labels(result._variables)
    low = np.max(edges, axis=1, where=edges < 0, initial=-np.inf)
    high = np.min(edges, axis=1, where=edges >= 0, initial=np.inf)
    usual = failures.weights @ ((low < failures.x) & (failures.x <= high))
    shares = 1 - usual / (special.ndtr(high) - special.ndtr(low))
    order = [i for i in np.argsort(-shares, kind="stable") if proposal.products.is_discrete[i]]
    return {names[i]: float(shares[i]) for i in order}


def _words(
    result: Result, failures: Stored, inside: np.ndarray, names: list[str], member: int, sign: float
) -> str:
    """A part of two values by its name alone, and another with its mildest value that failed."""
    assert isinstance(result.proposal, WithParts) and failures.slots is not None
    products, name = result.proposal.products, names[member]
    if np.isfinite(np.asarray(products.edges)[member]).sum() == 1:
        return name
    mildest = np.argmin(np.where(inside, sign * failures.x[:, member], np.inf))
    value = _value(result, tuple(index[mildest] for index in failures.slots), name)
    if value is None or not np.asarray(products.is_discrete)[member]:
        return f"{name} {'high' if sign > 0 else 'low'}"
    return f"{name} = {value}"


def _value(result: Result, slot: tuple[int, ...], name: str) -> Any:
    """An element of a stored failure, or None if the inputs have no names."""
    if not isinstance(values := result._failure_values, dict):
        return None
    for entry in result._variables:
        if name in (own := labels((entry,))):
            return np.asarray(labelled(values[entry[0]]))[slot].ravel()[own.index(name)]
    return None


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
