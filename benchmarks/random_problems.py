"""Endless random problems whose probability is exact.

A problem is a union of events. Each event lives on directions of its own in standard normal space,
so the events are independent. Each margin is then distorted in a way that keeps its sign, and
scaled, so that the steepest way down need not lead to the likeliest event.

A problem is a pytree of arrays, so one compiled program serves all problems of a size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats
from scipy.stats import norm

WIDTH = 3  # the directions of one event
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(150)
_MASSES = _MASSES / _MASSES.sum()
_GRID = np.linspace(-12, 12, 4801)


def _mean(values):
    return _MASSES @ values


def _wedge(b, c):
    return np.trapezoid(norm.pdf(_GRID) * norm.sf(b + c * np.abs(_GRID)), _GRID)


def _product(b, c):
    """u v > b^2 / 2, with both positive: a hyperbola whose nearest point is at distance b."""
    u = _GRID[_GRID > 0]
    return np.trapezoid(norm.pdf(u) * norm.sf(b**2 / 2 / u), u)


def _two_lognormals(b, c):
    rest = np.maximum(np.exp(c * b) - np.exp(c * _GRID), 1e-300)
    return np.trapezoid(norm.pdf(_GRID) * norm.sf(np.log(rest) / c), _GRID)


def _count(u, xp):
    """A whole number from a standard normal one, in steps of half a deviation."""
    return xp.floor(2 * u) / 2


def _count_and_load(b, c):
    steps = np.arange(-24, 24) / 2
    return (norm.sf(steps) - norm.sf(steps + 0.5)) @ norm.sf((b - steps) / c)


def _bounded_and_load(b, c):
    return _mean(norm.sf(b - c * np.tanh(_NODES)))


# For each shape: its margin of (u, b, c, xp), its probability of (b, c), and how c is drawn.
SHAPES = {
    "half-space": (lambda u, b, c, xp: b - u[..., 0], lambda b, c: norm.sf(b), (0, 0)),
    "two sides": (lambda u, b, c, xp: b - abs(u[..., 0]), lambda b, c: 2 * norm.sf(b), (0, 0)),
    "parabola": (
        lambda u, b, c, xp: b + c * u[..., 1] ** 2 - u[..., 0],
        lambda b, c: _mean(norm.sf(b + c * _NODES**2)),
        (-0.2, 0.6),
    ),
    "corner": (
        lambda u, b, c, xp: b - xp.where(xp.arange(WIDTH) < c[:, None], u, np.inf).min(axis=-1),
        lambda b, c: norm.sf(b) ** np.ceil(c),
        (1, 3),
    ),
    "ball": (
        lambda u, b, c, xp: xp.sqrt((u[..., 0] - b) ** 2 + u[..., 1] ** 2) - c,
        lambda b, c: stats.ncx2.cdf(c**2, 2, b**2),
        (0.7, 2),
    ),
    "shell": (
        lambda u, b, c, xp: (
            b - xp.sqrt(xp.where(xp.arange(WIDTH) < c[:, None], u**2, 1e-9).sum(-1))
        ),
        lambda b, c: stats.chi.sf(b, np.ceil(c)),
        (1, 3),
    ),
    "skewed inputs": (
        lambda u, b, c, xp: (
            1 - xp.exp(c[:, None] * (u[..., :2] - b[:, None]).clip(-30, 30)).sum(-1)
        ),
        _two_lognormals,
        (0.2, 1),
    ),
    "bounded input": (
        lambda u, b, c, xp: b - c * xp.tanh(u[..., 1]) - u[..., 0],
        _bounded_and_load,
        (0.5, 3),
    ),
    "discrete input": (
        lambda u, b, c, xp: b - _count(u[..., 1], xp) - c * u[..., 0],
        _count_and_load,
        (0.3, 1.5),
    ),
    "wedge": (lambda u, b, c, xp: b + c * abs(u[..., 1]) - u[..., 0], _wedge, (-0.8, 1.5)),
    "hyperbola": (
        lambda u, b, c, xp: b / 2 - u[..., 0].clip(0) * u[..., 1] / b,
        _product,
        (0, 0),
    ),
    "slab": (
        lambda u, b, c, xp: abs(u[..., 0] - b - c / 2) - c / 2,
        lambda b, c: norm.sf(b) - norm.sf(b + c),
        (0.3, 1.5),
    ),
    "wave": (
        lambda u, b, c, xp: b + c * xp.sin(1.5 * u[..., 1]) - u[..., 0],
        lambda b, c: _mean(norm.sf(b + c * np.sin(1.5 * _NODES))),
        (0.2, 1),
    ),
    "square": (
        lambda u, b, c, xp: xp.maximum(abs(u[..., 0] - b), abs(u[..., 1])) - c,
        lambda b, c: (norm.sf(b - c) - norm.sf(b + c)) * (1 - 2 * norm.sf(c)),
        (0.7, 2),
    ),
    "ring": (
        lambda u, b, c, xp: abs(xp.hypot(u[..., 0], u[..., 1]) - b - c / 2) - c / 2,
        lambda b, c: np.exp(-(b**2) / 2) - np.exp(-((b + c) ** 2) / 2),
        (0.5, 2),
    ),
    "saddle": (
        lambda u, b, c, xp: b + c * u[..., 1] * u[..., 2] - u[..., 0],
        lambda b, c: _mean(norm.sf(b / np.hypot(1, c * _NODES))),
        (0.1, 0.5),
    ),
    "two of three": (
        lambda u, b, c, xp: b - (u.sum(-1) - u.max(-1) - u.min(-1)),
        lambda b, c: norm.sf(b) ** 2 * (3 - 2 * norm.sf(b)),
        (0, 0),
    ),
    "cubic curve": (
        lambda u, b, c, xp: b - c * u[..., 1] ** 3 - u[..., 0],
        lambda b, c: np.trapezoid(norm.pdf(_GRID) * norm.sf(b - c * _GRID**3), _GRID),
        (0.01, 0.08),
    ),
    "ellipse": (
        lambda u, b, c, xp: b - xp.sqrt(u[..., 0] ** 2 + abs(c) * u[..., 1] ** 2 + 1e-9),
        lambda b, c: np.trapezoid(
            norm.pdf(_GRID) * 2 * norm.sf(np.sqrt(np.maximum(b**2 - c * _GRID**2, 0))), _GRID
        ),
        (0.3, 0.9),
    ),
    "half shell": (
        lambda u, b, c, xp: xp.maximum(b - xp.sqrt((u**2).sum(-1) + 1e-9), -u[..., 0]),
        lambda b, c: stats.chi.sf(b, WIDTH) / 2,
        (0, 0),
    ),
    "cone": (
        lambda u, b, c, xp: b + c * xp.sqrt((u[..., 1:] ** 2).sum(-1) + 1e-9) - u[..., 0],
        lambda b, c: np.trapezoid(stats.rayleigh.pdf(_GRID) * norm.sf(b + c * _GRID), _GRID),
        (-0.5, 1.5),
    ),
    "exponential curve": (
        lambda u, b, c, xp: b - xp.exp((c * u[..., 1]).clip(-30, 30)) - u[..., 0],
        lambda b, c: np.trapezoid(norm.pdf(_GRID) * norm.sf(b - np.exp(c * _GRID)), _GRID),
        (0.2, 0.5),
    ),
}
DISTORTIONS = {
    "straight": lambda g, u, xp: g,
    "cubic": lambda g, u, xp: g + 0.3 * g.clip(-1e3, 1e3) ** 3,
    "saturating": lambda g, u, xp: xp.tanh(g / 2),
    "capped": lambda g, u, xp: xp.minimum(g, 2.0),
    "jump": lambda g, u, xp: g + xp.where(g > 0, 1.0, -1.0),
    "noise": lambda g, u, xp: g * (1 + 0.3 * xp.sin(997 * u[..., 0] + 613 * u[..., 2])),
    "steps": lambda g, u, xp: xp.ceil(2 * g) / 2,
    "pass or fail": lambda g, u, xp: xp.where(g > 0, 1.0, -1.0),
}
_SHAPES, _DISTORTIONS = list(SHAPES), list(DISTORTIONS)
# For each family: its shapes, its distortions, and its fewest and most events.
FAMILIES = {
    "plain": (_SHAPES[:6], _DISTORTIONS[:4], (1, 4)),
    "other inputs": (_SHAPES[6:9], _DISTORTIONS[:4], (1, 4)),
    "jumps and noise": (_SHAPES[:6], _DISTORTIONS[4:], (1, 4)),
    "many events": (_SHAPES[:6], _DISTORTIONS[:4], (10, 16)),
    "other shapes": (_SHAPES[9:13], _DISTORTIONS[:5], (1, 4)),
    "more shapes": (_SHAPES[13:18], _DISTORTIONS[:5], (1, 4)),
    # No rule was set or changed after a look at this one.
    "held out": (_SHAPES[18:], _DISTORTIONS[:5], (1, 4)),
}


class Problem(NamedTuple):
    """Events with a scale of 0 are absent."""

    axes: np.ndarray
    shapes: np.ndarray
    distortions: np.ndarray
    distances: np.ndarray
    parameters: np.ndarray
    scales: np.ndarray

    def margins(self, x, xp=np):
        """Of one sample, or of a row for each."""
        u = (x @ self.axes).reshape(*x.shape[:-1], -1, WIDTH)
        g = 0 * u[..., 0]
        for index, (margin, _, _) in enumerate(SHAPES.values()):
            if xp is not np or index in self.shapes:
                g = xp.where(
                    self.shapes == index, margin(u, self.distances, self.parameters, xp), g
                )
        bent = g
        for index, distort in enumerate(DISTORTIONS.values()):
            bent = xp.where(self.distortions == index, distort(g, u, xp), bent)
        return xp.where(self.scales > 0, self.scales * bent, 1e9)

    def cost(self, x):
        """As a batched black box."""
        return self.margins(x).min(axis=-1)

    def __call__(self, x):
        """As a JAX cost."""
        return self.margins(x, jnp).min()

    def without_the_first_event(self):
        return self._replace(scales=self.scales * (np.arange(len(self.scales)) > 0))

    def __str__(self):
        rows = zip(
            self.shapes, self.distortions, self.distances, self.parameters, self.scales, strict=True
        )
        return "; ".join(
            f"{_DISTORTIONS[bend]} {_SHAPES[shape]} {SHAPES[_SHAPES[shape]][1](b, c):.1e}"
            for shape, bend, b, c, scale in rows
            if scale
        )


def problem(family, seed, dim, least_events=1):
    """A problem and its probability, from 1e-7 to 1e-3. In half, every input takes part."""
    shapes, distortions, (fewest, most) = FAMILIES[family]
    rng = np.random.default_rng([seed, dim, list(FAMILIES).index(family)])
    count = rng.integers(max(fewest, least_events), most + 1)
    chances = 10 ** rng.uniform(-7, -3) * (0.1 / count + 0.9 * rng.dirichlet(np.ones(count)))
    turned = np.linalg.qr(rng.normal(size=(dim, WIDTH * most)))[0]
    axes = turned if rng.random() < 0.5 else np.eye(dim)[:, rng.permutation(dim)[: WIDTH * most]]
    rows = []
    for chance in chances:
        shape, distortion = rng.choice(shapes), rng.choice(distortions)
        _, probability, span = SHAPES[shape]
        c = rng.uniform(*span)
        b = optimize.brentq(
            lambda b, p=probability, c=c, chance=chance: p(b, c) / chance - 1, 0.1, 25, xtol=1e-9
        )
        rows.append(
            (_SHAPES.index(shape), _DISTORTIONS.index(distortion), b, c, 10 ** rng.uniform(-1, 1))
        )
    rows += [(0, 0, 1.0, 2.0, 0.0)] * (most - count)
    columns = (np.array(column) for column in zip(*rows, strict=True))
    return Problem(axes, *columns), float(-np.expm1(np.log1p(-chances).sum()))


def coarse_model(made, seed):
    """A batched cost that is shifted and blurred, and one time in three lacks one of the events."""
    rng, dim = np.random.default_rng([seed, 1]), len(made.axes)
    blur, shift = rng.uniform(0.02, 0.2), rng.uniform(0, 0.4) * rng.normal(size=dim)
    mixing = np.sqrt(1 - blur**2) * np.eye(dim) + blur / dim**0.5 * rng.normal(size=(dim, dim))
    if rng.random() < 1 / 3 and np.count_nonzero(made.scales) > 1:
        made = made.without_the_first_event()
    return lambda x: made.cost(x @ mixing + shift)
