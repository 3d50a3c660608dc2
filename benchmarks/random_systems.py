"""Random systems of parts with exact answers, stated through `mj.Inputs` as their owners would.

`system(family, seed)` gives one. Each has 48 or 120 inputs, so many share their compiled steps.
A cost takes the dict of inputs, for one sample or a batch, and `numpy` or `jax.numpy`.
The answers that come from a grid are good to about 0.3%.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from .grid_laws import (
    PLACES,
    capped,
    level,
    nearest,
    of_largest,
    of_sum,
    on_grid,
    repeated,
    short,
    upper_tail,
)

SIZES = 48, 120


class System(NamedTuple):
    marginals: dict
    cost: Callable
    probability: float


def many(law, count):
    """So many independent inputs with a frozen law."""
    return law.dist(*law.args, **law.kwds | {"loc": np.zeros(count, int)})


def divided(rng, dim, count):
    """`count` sizes that add up to `dim`, none of them tiny."""
    return 3 + rng.multinomial(dim - 3 * count, rng.dirichlet(np.full(count, 3)))


def rows(values, *shape):
    return values.reshape(*values.shape[:-1], *shape)


def pass_or_fail(failed, xp):
    return xp.where(failed, -1.0, 1.0)


def _total(rng, dim, wanted, laws, above):
    sizes = divided(rng, dim, len(laws))

    def law_at(step):
        each = zip(laws, sizes, strict=True)
        return of_sum(*(repeated(of_sum, on_grid(law, step), size) for law, size in each))

    limit, probability = level(law_at, wanted, above)
    marginals = {f"term{i}": many(law, sizes[i]) for i, law in enumerate(laws)}

    def cost(v, xp):
        return (limit - sum(v[name].sum(-1) for name in marginals)) * (1 if above else -1)

    return System(marginals, cost, probability)


def loads(rng, dim, wanted):
    """Skewed loads add up to too much."""
    laws = [stats.weibull_min(rng.uniform(0.9, 2), scale=rng.uniform(0.5, 2)) for _ in range(3)]
    return _total(rng, dim, wanted, laws, True)


def heavy_tails(rng, dim, wanted):
    """Claims add up to too much, mostly because one is huge."""
    laws = stats.lomax(rng.uniform(2.5, 5)), stats.lognorm(rng.uniform(0.8, 1.3))
    return _total(rng, dim, wanted, [laws[rng.integers(2)]], True)


def strengths(rng, dim, wanted):
    """Strengths add up to too little."""
    laws = [stats.weibull_min(rng.uniform(1, 3)), stats.lognorm(rng.uniform(0.3, 0.9))]
    return _total(rng, dim, wanted, laws, False)


def energy(rng, dim, wanted):
    """A sum of squares along hidden axes, a few strong and many weak."""
    counts, scales = (rng.integers(1, 7), rng.integers(5, dim // 3)), (1, rng.uniform(0.2, 0.7))
    laws = [stats.chi2(count, scale=scale) for count, scale in zip(counts, scales, strict=True)]
    limit, probability = level(lambda step: of_sum(*(on_grid(law, step) for law in laws)), wanted)
    axes = np.linalg.qr(rng.normal(size=(dim, sum(counts))))[0] * np.repeat(scales, counts) ** 0.5
    marginals = {"x": stats.norm(np.zeros(dim))}
    return System(marginals, lambda v, xp: limit - ((v["x"] @ axes) ** 2).sum(-1), probability)


def schedule(rng, dim, wanted):
    """The longest path through stages, each of which waits for its slowest chain of tasks."""
    sizes = [(a, b, dim // a // b) for a in range(2, 7) for b in range(2, 6) if dim % (a * b) == 0]
    sizes = [size for size in sizes if size[2] <= 6]
    (stages, chains, tasks), law = (
        sizes[rng.integers(len(sizes))],
        stats.lognorm(rng.uniform(0.2, 0.6)),
    )

    def law_at(step):
        chain = repeated(of_sum, on_grid(law, step), tasks)
        return repeated(of_sum, repeated(of_largest, chain, chains), stages)

    def cost(v, xp):
        return limit - rows(v["task"], stages, chains, tasks).sum(-1).max(-1).sum(-1)

    limit, probability = level(law_at, wanted)
    return System({"task": many(law, dim)}, cost, probability)


def redundancy(rng, dim, wanted):
    """Stages in series, each of which lasts as long as its best part."""
    spares, law = int(rng.integers(2, 5)), stats.weibull_min(rng.uniform(1, 3))
    mission = law.ppf((-np.expm1(np.log1p(-wanted) * spares / dim)) ** (1 / spares))

    def cost(v, xp):
        return rows(v["life"], dim // spares, spares).max(-1).min(-1) - mission

    return System({"life": many(law, dim)}, cost, wanted)


def lost_capacity(plants):
    """The chance of each whole loss, for plants as (size, how many, chance of being down)."""
    laws = [np.r_[1 - p, np.zeros(size - 1), p] for size, count, p in plants for _ in range(count)]
    return functools.reduce(np.convolve, laws)


def adequacy(rng, dim, wanted):
    """Plants of three sizes are down at random, against an uncertain load."""
    large = int(rng.integers(2, 8))
    counts, sizes = [*divided(rng, dim - 1 - large, 2), large], (2, 5, int(rng.integers(8, 20)))
    plants = list(zip(sizes, counts, rng.uniform(0.01, 0.08, 3), strict=True))
    lost = lost_capacity(plants)
    reserve = optimize.brentq(
        lambda r: lost @ stats.norm.sf(r - np.arange(len(lost)), scale=3) - wanted, 0, 2000
    )
    marginals = {f"down{size}": many(stats.bernoulli(p), count) for size, count, p in plants}

    def cost(v, xp):
        return reserve - v["load"] - sum(size * v[f"down{size}"].sum(-1) for size in sizes)

    return System(marginals | {"load": stats.norm(0, 3)}, cost, wanted)


def fault_tree(rng, dim, wanted):
    """Some subsystem loses k of its parts. The cost is only pass or fail."""
    sizes = divided(rng, dim, dim // 5)
    needed = np.minimum(rng.integers(2, 5, len(sizes)), sizes)
    each = wanted * rng.dirichlet(np.ones(len(sizes)))
    chances = stats.beta.ppf(each, needed, sizes - needed + 1)
    marginals = {f"part{i}": many(stats.bernoulli(p), sizes[i]) for i, p in enumerate(chances)}

    def cost(v, xp):
        lost = xp.stack([v[name].sum(-1) for name in marginals], -1)
        return pass_or_fail((lost >= needed).any(-1), xp)

    return System(marginals, cost, float(-np.expm1(np.log1p(-each).sum())))


def portfolio(rng, dim, wanted):
    """Too many loans default, and one common factor moves them all."""
    tie, edge, economy = rng.uniform(0.05, 0.5), rng.uniform(1.9, 2.6), np.linspace(-10, 10, 4001)
    own = np.sqrt(1 - tie**2)
    beyond = stats.binom.sf(
        np.arange(dim)[:, None], dim - 1, stats.norm.sf(edge, tie * economy, own)
    )
    chances = beyond @ stats.norm.pdf(economy) * (economy[1] - economy[0])
    most = nearest(chances, wanted)

    def cost(v, xp):
        return most + 0.5 - (tie * v["economy"][..., None] + own * v["own"] > edge).sum(-1)

    marginals = {"economy": stats.norm(), "own": stats.norm(np.zeros(dim - 1))}
    return System(marginals, cost, float(chances[most]))


def queue(rng, dim, wanted):
    """The last customer waits too long."""
    laws = stats.expon(scale=rng.uniform(1.1, 1.8)), stats.weibull_min(rng.uniform(1, 2))

    def law_at(step):
        gap, service = (short(on_grid(law, step) * (on_grid(law, step) > 1e-16)) for law in laws)
        change, wait = np.convolve(service, gap[::-1]), np.ones(1)
        for _ in range(dim // 2):
            moved = np.convolve(wait, change)
            wait = capped(np.append(moved[: len(gap)].sum(), moved[len(gap) :]))
        return wait

    def cost(v, xp):
        return limit - xp.cumsum((v["service"] - v["gap"])[..., ::-1], -1).max(-1)

    chances = upper_tail(law_at(step := 120 / PLACES))
    limit = step * (nearest(chances, wanted) + 0.5)
    marginals = {"gap": many(laws[0], dim // 2), "service": many(laws[1], dim // 2)}
    return System(marginals, cost, float(chances[nearest(chances, wanted)]))


def trains(rng, dim, wanted):
    """Some subsystem loses k of its trains, each of which needs all of its parts. Pass or fail.

    The parts are in one shuffled array, with unequal chances. It has up to 200,000 cut sets.
    """
    shape = [(2, 4, 6), (3, 4, 4), (4, 3, 4)][rng.integers(3)]
    shape = shape if dim == 48 else [(5, 4, 6), (4, 5, 6), (6, 4, 5), (3, 5, 8)][rng.integers(4)]
    needed, order = shape[1] - int(rng.integers(2)), rng.permutation(dim)
    relative = np.exp(rng.uniform(-1.5, 0, dim))

    def chance(scale):
        each = -np.expm1(np.log1p(-scale * relative[order]).reshape(shape).sum(-1))
        lost = [functools.reduce(np.convolve, np.c_[1 - row, row])[needed:].sum() for row in each]
        return -np.expm1(np.log1p(-np.array(lost)).sum())

    def cost(v, xp):
        down = rows(v["part"][..., order], *shape).max(-1)
        return pass_or_fail((down.sum(-1) >= needed).any(-1), xp)

    scale = np.exp(optimize.brentq(lambda s: np.log(chance(np.exp(s)) / wanted), -18, -2))
    return System({"part": stats.bernoulli(scale * relative)}, cost, wanted)


def pipeline(rng, dim, wanted):
    """Pumps run, are degraded or stand still, and the weakest station limits the flow."""
    pumps = int(rng.choice([3, 4, 6]))
    demand, ratio = int(rng.integers(2, 2 * pumps - 2)), rng.uniform(2, 8)

    def masses(stopped):
        return np.array([stopped, ratio * stopped, 1 - (1 + ratio) * stopped])

    def chance(stopped):
        weak = functools.reduce(np.convolve, [masses(stopped)] * pumps)[:demand].sum()
        return -np.expm1(dim // pumps * np.log1p(-weak))

    def cost(v, xp):
        return rows(v["pump"], dim // pumps, pumps).sum(-1).min(-1) - demand + 0.5

    log = optimize.brentq(lambda s: np.log(chance(np.exp(s)) / wanted), -25, -np.log(1.01 + ratio))
    law = stats.rv_discrete(values=(np.arange(3), masses(np.exp(log))))
    return System({"pump": law(loc=np.zeros(dim, int))}, cost, wanted)


def accidents(rng, dim, wanted):
    """Counts of three kinds of accident, which cost 1, 3 and 10."""
    sizes, rates, prices = (
        divided(rng, dim, 3),
        rng.uniform([0.2, 0.05, 0.005], [2, 0.4, 0.05]),
        (1, 3, 10),
    )
    counts = stats.poisson.pmf(np.arange(400), (sizes * rates)[:, None])
    spread = (np.kron(row, np.eye(price)[0]) for row, price in zip(counts, prices, strict=True))
    chances = upper_tail(of_sum(*spread))
    most = nearest(chances, wanted)
    marginals = {
        f"at{price}": many(stats.poisson(rates[i]), sizes[i]) for i, price in enumerate(prices)
    }

    def cost(v, xp):
        return most + 0.5 - sum(price * v[f"at{price}"].sum(-1) for price in prices)

    return System(marginals, cost, float(chances[most]))


def common_cause(rng, dim, wanted):
    """Too many like parts break, or else a rare event, of which the margin gives no sign."""
    needed, share = int(rng.integers(4, 12)), rng.uniform(0.2, 0.8)
    events = share * wanted * rng.dirichlet(np.ones(3))
    chance = stats.beta.ppf((1 - share) * wanted, needed, dim - 3 - needed + 1)
    marginals = {"part": many(stats.bernoulli(chance), dim - 3), "event": stats.bernoulli(events)}

    def cost(v, xp):
        return needed - 0.5 - v["part"].sum(-1) - dim * v["event"].sum(-1)

    return System(marginals, cost, float(1 - (1 - (1 - share) * wanted) * np.prod(1 - events)))


FAMILIES = {
    family.__name__: family
    for family in (
        *(loads, strengths, heavy_tails, energy, schedule, redundancy, portfolio, queue),
        *(adequacy, fault_tree, trains, pipeline, accidents, common_cause),
    )
}


def system(family, seed, dim=None, probability=None):
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    wanted = 10 ** rng.uniform(-7, -3.5)
    return FAMILIES[family](rng, dim or SIZES[seed % 2], probability or wanted)
