"""Inputs that no single SciPy distribution states."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._random import scrambled
from . import _masses
from ._marginals import Normal


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """A marginal, and any step that makes the input's value from that and the earlier inputs."""

    marginal: Any = dataclasses.field(repr=False)
    shape: tuple[int, ...]
    step: Any = None
    counts: bool = False  # the step makes integers, though it hands them on as floats


def measured(data: Any) -> Recipe:
    """An input that takes each of these measurements with equal chance.

    It never goes beyond their extremes. If the failures rest on one of those, the status says so.

    Args:
        data: the measurements.

    Returns:
        An entry for `Inputs`.

    Example:
        ```python
        inputs = mj.Inputs({"strength": mj.inputs.measured([31.2, 28.4, 33.0, 29.9])})
        ```
    """
    values = np.ma.filled(np.ma.asarray(data, float), np.nan)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(
            f"data must be a vector of at least 2 measurements; got the shape {values.shape}."
        )
    for index in np.flatnonzero(~np.isfinite(values)):
        raise ValueError(f"data[{index}] is missing or infinite; leave such measurements out.")
    # Ties are not merged, so that no value counts as rare and leaves its place in the order.
    masses, kind = np.full((1, len(values)), 1 / len(values)), np.ma.asarray(data).dtype.kind
    return Recipe(_masses.Table(np.sort(values)[None], masses, kind not in "iub", True), ())


class Seeding(eqx.Module):
    """A hash of the normal's bits, which is as good as uniform under any proposal."""

    def __call__(self, z: Array, _: Mapping[str, Any]) -> Array:
        bits = lax.stop_gradient(z).astype(jnp.float32).view(jnp.uint32)
        return (scrambled(bits) >> 1).astype(int)


def seed() -> Recipe:
    """An integer from 0 to 2^31 - 1, to seed a simulator's own noise. Failures can be replayed.

    Returns:
        An entry for the dict of `Inputs`.

    Example:
        ```python
        inputs = mj.Inputs({"load": stats.norm(), "seed": mj.inputs.seed()})
        ```
    """
    return Recipe(Normal(), (), Seeding())
