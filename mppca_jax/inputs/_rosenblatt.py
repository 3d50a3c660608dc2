"""An OpenTURNS joint distribution as a transform of standard normals, checked against its samples.

OpenTURNS' conditional quantiles are wrong or missing for some classes, so those get their own.
"""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from jaxtyping import Array, Float

from . import _masses
from ._on_host import Rows, on_host
from ._openturns import implementation, quantiles

# Its conditional quantiles take probabilities, which have no digits left beyond this z.
_LIMIT = 7.6
# So many of our samples and of its own are compared, on so many events. A chance that differs by
# this many standard errors is a fault: 0.1 at most, and less for a rarer event.
_OURS, _THEIRS, _EVENTS, _STANDARD_ERRORS = 1024, 8192, 600, 5.5


class _Held:
    """Keeps a checkpoint's description from looking into the object."""

    def __init__(self, joint: Any, way: Callable[[Any, np.ndarray], np.ndarray]) -> None:
        self.joint, self.way = joint, way


@dataclasses.dataclass(frozen=True, eq=False)
class Rosenblatt:
    """Each variable's quantile given those before it, on the host."""

    held: _Held
    fingerprint: np.ndarray  # some values, by which a checkpoint knows the distribution

    @classmethod
    def of(cls, joint: Any) -> "Rosenblatt":
        size, joint = joint.getDimension(), type(joint)(joint)
        z = np.sin(np.arange(1, 4 * size + 1)).reshape(4, size)
        for way in (_by_class, _from_table) if joint.isDiscrete() else (_by_class,):
            with contextlib.suppress(RuntimeError, TypeError, ValueError):  # as OpenTURNS raises
                if agrees(joint, functools.partial(way, joint)):
                    return cls(held := _Held(joint, way), cls(held, z).of_rows(z))
        raise ValueError(
            f"This {implementation(joint).getClassName()} cannot be used: OpenTURNS has no "
            "conditional quantiles for it that agree with its own samples. Build it from simpler "
            "parts, such as mj.inputs.categories for a mixture, or give mj.Inputs.from_transform."
        )

    def of_rows(self, z: np.ndarray) -> np.ndarray:
        return self.held.way(self.held.joint, z)

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return on_host(self.of_rows, len(z), tuple(range(len(z))), z)


def with_marginals(marginals: Any, z: np.ndarray) -> np.ndarray:
    return np.transpose([quantiles(*pair) for pair in zip(marginals, z.T, strict=True)])


def agrees(joint: Any, transform: Rows) -> bool:
    """Whether up to three variables lie below, or above, random bounds as often as they should."""
    size, rng = joint.getDimension(), np.random.default_rng(0)
    generator = sys.modules["openturns"].RandomGenerator
    state = generator.GetState()
    try:
        generator.SetSeed(0)
        theirs = np.array(joint.getSample(_THEIRS))
    finally:
        generator.SetState(state)
    ours = transform(scipy.special.ndtri(scipy.stats.qmc.Sobol(size, rng=rng).random(_OURS)))
    columns, signs = rng.integers(size, size=(_EVENTS, 3)), rng.choice([-1, 1], (_EVENTS, 3))
    bounds = signs * theirs[rng.integers(_THEIRS, size=(_EVENTS, 3)), columns]
    bounds += 1e-9 * (np.abs(bounds) + theirs.std(axis=0)[columns])
    bounds[::3, 1:], bounds[1::3, 2:] = np.inf, np.inf
    # On this scale a share's standard error does not depend on the share.
    first, second = (
        2 * np.arcsin(np.all(signs * x[:, columns] <= bounds, axis=2).mean(axis=0) ** 0.5)
        for x in (ours, theirs)
    )
    error = (1 / _OURS + 1 / _THEIRS) ** 0.5
    return bool(np.isfinite(ours).all() and np.abs(first - second).max() < _STANDARD_ERRORS * error)


def _by_class(joint: Any, z: np.ndarray) -> np.ndarray:
    own, u = implementation(joint), scipy.special.ndtr(np.clip(z, -_LIMIT, _LIMIT))
    match own.getClassName():
        case "MinCopula":
            return u[:, :1] + 0 * u
        case "MarshallOlkinCopula":
            return _marshall_olkin(own.getAlpha(), own.getBeta(), u)
        case "FiniteDiscreteDistribution" | "UserDefined" if z.shape[1] > 1:
            return _from_table(own, z)
        case "JointDistribution" | "ComposedDistribution":
            scores = scipy.special.ndtri(_by_class(own.getCore(), z))
            return with_marginals(own.getDistributionCollection(), np.clip(scores, -37, 8))
        case "BlockIndependentCopula":
            return _by_blocks(own.getCopulaCollection(), z)
        case "BlockIndependentDistribution":
            return _by_blocks(own.getDistributionCollection(), z)
    if z.shape[1] == 1:
        return with_marginals([joint], z)
    return np.array([joint.computeSequentialConditionalQuantile(row) for row in u.tolist()])


def _by_blocks(blocks: Any, z: np.ndarray) -> np.ndarray:
    parts = np.split(z, np.cumsum([block.getDimension() for block in blocks])[:-1], axis=1)
    return np.concatenate([_by_class(*pair) for pair in zip(blocks, parts, strict=True)], axis=1)


def _marshall_olkin(alpha: float, beta: float, uniform: np.ndarray) -> np.ndarray:
    """For C = min(u^(1 - alpha) v, u v^(1 - beta)), which has mass on the curve where they meet."""
    if not alpha * beta:
        return uniform
    u, q = uniform.T
    with np.errstate(divide="ignore"):
        below, above = q * u**alpha / np.float64(1 - alpha), q ** (1 / np.float64(1 - beta))
    curve = u ** (alpha / beta)
    return np.c_[u, np.where(below < curve, below, np.maximum(curve, above))]


def _from_table(joint: Any, z: np.ndarray) -> np.ndarray:
    def chosen(support: np.ndarray, masses: np.ndarray, z: np.ndarray) -> np.ndarray:
        x = np.empty(z.shape)
        if z.shape[1]:
            values, groups = np.unique(support[:, 0], return_inverse=True)
            chances = np.bincount(groups, masses) / masses.sum()
            table = _masses.Table(values[None], chances[None]).with_rare_values_outside()
            x[:, 0] = table.values[0, np.searchsorted(table.edges[0], z[:, 0])]
            for value in np.unique(x[:, 0]):
                rows, kept = x[:, 0] == value, support[:, 0] == value
                x[rows, 1:] = chosen(support[kept, 1:], masses[kept], z[rows, 1:])
        return x

    support, masses = np.array(joint.getSupport()), np.array(joint.getProbabilities())
    return chosen(support[masses > 0], masses[masses > 0], z)
