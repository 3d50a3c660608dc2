"""Systems that engineers publish or bring, with references that owe nothing to the estimator."""

import functools
import itertools
import runpy

import numpy as np
from scipy import stats

from .common import ROOT
from .random_systems import System, lost_capacity, pass_or_fail

# The generators of the IEEE Reliability Test System of 1979: MW, how many, the chance to be down.
GENERATORS = (
    *((12, 5, 0.02), (20, 4, 0.1), (50, 6, 0.01), (76, 4, 0.02), (100, 3, 0.04)),
    *((155, 4, 0.04), (197, 3, 0.05), (350, 1, 0.08), (400, 2, 0.12)),
)


def generators():
    """They fall short of a normal load. The answer is a convolution."""
    sizes, counts, chances = map(np.array, zip(*GENERATORS, strict=True))
    load, lost = stats.norm(1800, 90), lost_capacity(GENERATORS)
    marginals = {"down": stats.bernoulli(np.repeat(chances, counts)), "load": load}
    probability = lost @ load.sf(sizes @ counts - np.arange(len(lost)))
    sizes = np.repeat(sizes, counts)
    return System(marginals, lambda v, xp: (1 - v["down"]) @ sizes - v["load"], probability)


@functools.cache
def grid():
    """That of examples/power_grid.py, summed over every set of up to three outages.

    For one such set the strains are linear in the loads, so failure is a union of half-spaces. Its
    chance comes from the sampler of Owen, Maximov and Chertkov (2019). The sum is good to 0.3%.
    """
    example, rng, total = (
        runpy.run_path(ROOT / "examples" / "power_grid.py"),
        np.random.default_rng(0),
        0,
    )
    peak, count, outage = example["PEAK"], len(example["LINES"]), example["OUTAGE"]
    for lines in (c for k in range(4) for c in itertools.combinations(range(count), k)):
        slopes = example["strains"](np.isin(np.arange(count), lines), np.diag(peak))
        lengths = np.maximum(np.linalg.norm(slopes, axis=0), 1e-12)
        offsets, normals = (1 - slopes.sum(axis=0)) / lengths / example["SPREAD"], slopes / lengths
        if (each := stats.norm.sf(offsets)).sum() > 1e-14:
            chosen = rng.choice(len(each), 200, p=each / each.sum())
            x, own = rng.normal(size=(200, len(peak))), normals.T[chosen]
            x += own * (stats.norm.isf(each[chosen] * rng.random(200)) - (x * own).sum(1))[:, None]
            union = each.sum() * np.mean(1 / np.maximum((x @ normals >= offsets).sum(axis=1), 1))
            total += union * outage ** len(lines) * (1 - outage) ** (count - len(lines))

    def cost(v, xp):
        return np.array(
            [
                example["margin"](dict(zip(v, row, strict=True)))
                for row in zip(*v.values(), strict=True)
            ]
        )

    return System(example["MARGINALS"], cost, total)


def plant():
    """A fault tree of 113 parts and about 4,000 minimal cut sets, with three shared power buses.

    Each of five functions is lost with all of its three trains, and a train with any of its parts
    or with its bus. Given the buses the trains are independent, which gives the answer.
    """
    rng = np.random.default_rng(0)
    sizes = np.array([[9, 10, 11], [8, 9, 12], [10, 10, 10], [4, 4, 3], [3, 3, 4]])
    buses = np.array([rng.permutation(3) for _ in sizes])
    chances = np.exp(rng.uniform(-10.2, -8.2, sizes.sum()))
    owners = np.eye(sizes.size)[rng.permutation(np.repeat(np.arange(sizes.size), sizes.ravel()))]
    bus = stats.bernoulli(np.array([2e-4, 3e-4, 2e-4]))
    own, total = -np.expm1(np.log1p(-chances) @ owners).reshape(sizes.shape), 0
    for state in map(np.array, itertools.product([0, 1], repeat=3)):
        lost = np.where(state[buses], 1, own).prod(axis=1)
        total += bus.pmf(state).prod() * (1 - np.prod(1 - lost))

    def cost(v, xp):
        down = (v["part"] @ owners).reshape(*v["part"].shape[:-1], *sizes.shape) + v["bus"][
            ..., buses
        ]
        return pass_or_fail((down > 0).all(-1).any(-1), xp)

    return System({"part": stats.bernoulli(chances), "bus": bus}, cost, total)
