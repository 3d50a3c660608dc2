"""Models with a random field or a load history, each on a fine mesh and on a coarse one.

A margin takes standard normal rows and `numpy` or `jax.numpy`, so JAX can stand in for an adjoint.
Each probability is that of the fine mesh, by importance sampling, and is good to about 0.3%.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FINEST = 512


class Model(NamedTuple):
    dim: int
    probability: float
    margin: Callable
    fine_cells: int
    coarse_cells: int

    def fine(self, x, xp=np):
        return self.margin(x, self.fine_cells, xp)

    def coarse(self, x, xp=np):
        return self.margin(x, self.coarse_cells, xp)


def midpoints(cells):
    return (np.arange(cells) + 0.5) / cells


def averaged(values, cells):
    return values.reshape(*values.shape[:-1], cells, -1).mean(axis=-1)


@functools.cache
def basis(length, terms, cells):
    """Karhunen-Loeve terms of an exponential correlation on [0, 1], as rows of cell means."""
    places = midpoints(FINEST)
    variances, shapes = np.linalg.eigh(np.exp(-np.abs(np.subtract.outer(places, places)) / length))
    rows = (shapes * np.sign(shapes[0]) * np.sqrt(variances)).T
    return averaged(rows[: -terms - 1 : -1], cells)


def diffusion(x, cells, xp):
    """The end value of -(a u')' = 1, where a is lognormal with a deviation of 0.1."""
    variance = float(np.log(1.01))
    resistivity = xp.exp(variance / 2 - variance**0.5 * (x @ basis(0.01, 150, cells)))
    return 0.535 - (resistivity * (1 - midpoints(cells))).mean(axis=-1)


def seepage(x, cells, xp):
    """The flow through layers of soil, under a random head."""
    resistivity = xp.exp(-0.8 * (x[..., 1:] @ basis(0.1, 99, cells)))
    return 4 - xp.exp(0.2 * x[..., 0]) / resistivity.mean(axis=-1)


def beam(x, cells, xp):
    """The sag at midspan, by virtual work, with a random load and a random stiffness."""
    places, shapes = midpoints(cells), basis(0.1, 60, cells)
    influence = np.minimum.outer(places, places) * (1 - np.maximum.outer(places, places)) / cells
    curvature = (1 + 0.3 * x[..., :60] @ shapes) @ influence * xp.exp(-0.3 * x[..., 60:] @ shapes)
    return 2.5 - 384 / 5 * (curvature * np.minimum(places, 1 - places) / 2).mean(axis=-1)


def oscillator(x, steps, xp):
    """Where a hardening spring ends after 200 gusts, on either side."""
    dt = 10 / steps

    def step(state, gust):
        place, speed = state
        speed = speed + dt * (gust - 0.3 * speed - place - 0.1 * place**3)
        return place + dt * speed, speed

    gusts, rest = xp.moveaxis(averaged(x, steps), -1, 0), (0 * x[..., 0],) * 2
    if xp is np:
        return 1.05 - abs(functools.reduce(step, gusts, rest)[0])
    from jax import lax

    return 1.05 - abs(lax.scan(lambda *given: (step(*given), None), rest, gusts)[0][0])


def trough(x, _, xp):
    """A plane in 500 inputs that is curved sharply along one direction (Uribe et al. 2021)."""
    return 4 + 1.25 * (x[..., 0] - x[..., 1]) ** 2 - x.sum(axis=-1) / 500**0.5


MODELS = {
    "diffusion": Model(150, 1.633e-4, diffusion, FINEST, 16),
    "seepage": Model(100, 2.345e-5, seepage, FINEST, 16),
    "beam": Model(120, 7.405e-6, beam, 128, 16),
    "oscillator": Model(200, 1.125e-4, oscillator, 200, 50),
}
TROUGH = Model(500, 6.62e-6, trough, 0, 0)
